"""Scheduled faults: after each one ends, the loop is within its limits in 12 ticks."""

import datetime as dt

import numpy as np
import pytest

from protocol.errors import InputError
from rigs.bench import broken_cloud, flat_bid, run, steps
from simulator.inputs.scenario import Fault

FIRST, END = 12, 36  # ticks: from 12:01 for two minutes
BRIGHTENING = steps((20, 0.6, 0.4), (40, 0.95, 0.4))  # The sun jumps while the fault lasts.
STEADY = steps((60, 0.9, 0.4))
FAULTS = {
    "lost": {}, "late": {}, "doubled": {}, "reordered": {}, "cut_off": {"share": 1 / 3},
    "meter_silent": {}, "meter_stuck": {}, "broker_down": {}, "controller_down": {}, "overrun": {},
    "clock_step": {"size": -7200.0}, "voltage_stuck": {}, "voltage_offset": {"size": 0.05},
}  # fmt: skip


def fault(kind, **changes):
    return Fault(kind=kind, at=dt.time(12, 1), duration_s=120.0, **{**FAULTS[kind], **changes})


@pytest.mark.parametrize("transport", ["direct", pytest.param("wire", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", FAULTS)
def test_the_loop_recovers_from(kind, transport):
    done = run(BRIGHTENING, bid=flat_bid(1.5), transport=transport, faults=(fault(kind),))
    assert done.v_max_pu[END + 12 :].max() < 1.0452
    assert done.export_mw[END + 12 :] == pytest.approx(1.5, abs=0.02)
    assert not done.decided[-1].alarms


@pytest.mark.parametrize("seed", range(3))
def test_a_seeded_run_of_many_faults_at_once_stays_safe(seed):
    kinds = ("lost", "late", "doubled", "reordered")
    storm = [Fault(kind=kind, at=dt.time(12, 0)) for kind in kinds]
    storm.append(Fault(kind="cut_off", at=dt.time(12, 10), duration_s=600.0, share=1 / 3))
    before = run(broken_cloud(), "none").summary
    after = run(broken_cloud(), bid=flat_bid(1.5), faults=tuple(storm), seed=seed).summary
    assert after["overvoltage_pu_s"] < 0.02 * before["overvoltage_pu_s"]


def test_a_silent_meter_stops_balancing_and_not_voltage_control():
    done = run(STEADY, bid=flat_bid(1.0), faults=(fault("meter_silent"),))
    during = done.decided[END - 1]
    assert (during.state.balancing_price, during.state.export_kw) == (0, None)
    assert "meter" in during.alarms
    assert done.export_mw[END - 1] > 1.4
    assert done.v_max_pu.max() < 1.047


@pytest.mark.parametrize(
    ("size", "alarm"),
    [(0.04, "voltage_at_odds"), (-0.04, "voltage_at_odds"), (5.0, "voltage_absurd")],
)
@pytest.mark.parametrize("device", ["pv-35", "pv-13", "substation"])
def test_one_lying_gateway_neither_curtails_the_feeder_nor_blinds_it(device, size, alarm):
    done = run(STEADY, faults=(fault("voltage_offset", devices=(device,), size=size),))
    if device != "substation" or size > 1:  # It has no near neighbour, and corrects no other node.
        assert device in done.decided[END - 1].alarms[alarm]
    others = [each.name != device for each in done.trial.grid.inverters]
    curtailed_mw = (done.available_mw - done.power_mva.real)[:, others].sum(axis=1)
    assert curtailed_mw.max() < 1.05 * curtailed_mw[0]
    assert done.v_max_pu.max() < 1.0455


def test_a_stuck_voltage_is_set_aside_once_its_neighbours_move():
    stuck = Fault(kind="voltage_stuck", at=dt.time(12, 0), devices=("pv-35",))
    done = run(steps((10, 0.3, 0.4), (20, 0.9, 0.4)), faults=(stuck,))
    assert not done.decided[9].alarms
    assert "pv-35" in done.decided[-1].alarms["voltage_stuck"]
    assert done.v_max_pu.max() < 1.047


def test_an_overrun_is_skipped_and_counted_never_bunched():
    hang = Fault(kind="overrun", at=dt.time(12, 0, 10), duration_s=5.0)
    done = run(steps((6, 0.9, 0.4)), transport="wire", faults=(hang,))
    assert np.diff([tick.state.ts for tick in done.decided]).tolist() == [5, 10, 5, 5]
    assert done.decided[-1].state.missed_ticks == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"at": dt.time(3, 0)}, "is at 03:00:00, outside"), ({"devices": ("pv-99",)}, "`pv-99`")],
)
def test_a_fault_that_cannot_happen_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        run(STEADY, faults=(Fault(kind="cut_off", **{"at": dt.time(12, 1), **changes}),))
