"""When a sensor fails the model takes over, and no limit fails in silence. All is synthetic."""

import copy
import datetime as dt

import numpy as np
import pytest

from controller.grid.network import build_grid
from controller.settings.control import ControlSettings
from controller.settings.network import Changes, MeterSettings
from edge.settings import CostSettings
from protocol.messages import encode
from rigs.bench import NOON_TS, TARIFFS, broken_cloud, flat_bid, ieee37, run
from simulator.devices import Meter
from simulator.inputs.profiles import Profile
from simulator.inputs.scenario import Fault, Imperfections, Owners
from tests.circuits import case, circuit
from tests.orders.rig import order
from tests.realtime.test_feeder import NETWORKS, Loop, changed

TICKS = np.arange(200)
RAMP = np.clip((TICKS - 60) / 120, 0, 1)  # from 12:05 to 12:15
FALLING_LOAD = Profile(NOON_TS + 5 * TICKS, np.full(200, 0.95), 1 - 0.8 * RAMP, label="synthetic")
RISING_SUN = Profile(NOON_TS + 5 * TICKS, 0.3 + 0.7 * RAMP, np.full(200, 0.3), label="synthetic")
CAP = {"export_cap_mw": 1.0}
OWNERS = pytest.mark.parametrize("owners", [Owners(), TARIFFS["80"]], ids=["cheap", "tariff"])


def fault(kind, minute=2, **more):
    return (Fault(kind=kind, at=dt.time(12, minute), **more),)


@OWNERS
@pytest.mark.parametrize("minute", [2, 8])
@pytest.mark.parametrize(("kind", "most_mw"), [("meter_silent", 1.05), ("meter_stuck", 1.2)])
def test_the_settings_cap_holds_without_its_meter(kind, most_mw, minute, owners):
    done = run(FALLING_LOAD, control=CAP, owners=owners, faults=fault(kind, minute))
    last = done.decided[-1]
    assert done.export_mw.max() < most_mw
    assert done.power_mva[-1].real.sum() == pytest.approx(1.0, abs=0.02)  # as if with no load
    assert done.summary["seconds_outside_limits"] == 0
    assert "cap" in last.alarms["meter"] and ("stuck" in last.alarms["meter"]) == ("stuck" in kind)
    assert last.state.export_kw is None


def test_a_frozen_meter_lets_no_jump_in_sun_through_and_is_believed_again_when_it_moves():
    done = run(broken_cloud(18), control=CAP, faults=fault("meter_stuck", duration_s=900.0))
    assert done.export_mw.max() < 1.05 and done.summary["alarms"]["meter"] > 10
    assert done.decided[-1].state.export_kw == pytest.approx(1e3 * done.export_mw[-1])


def test_balancing_does_not_chase_a_frozen_meter():
    done = run(RISING_SUN, bid=flat_bid(1.0), faults=fault("meter_stuck"))
    assert done.decided[-1].state.balancing_price == 0 and "meter" in done.decided[-1].alarms


def test_a_coarse_meter_under_a_wandering_source_is_not_called_frozen():
    """It shows whole 50 kW, and the voltage upstream moves all readings alike."""
    loop = Loop()
    loop.sun = 0.3

    def coarse(name, told):
        steps = {key: 50.0 * round(getattr(told, key) / 50) for key in ("p_kw", "q_kvar")}
        v_pu = told.v_pu + 0.004 * float(np.sin(loop.now.monotonic_s / 50))
        return changed(told, v_pu=v_pu, **(steps if name == "substation" else {}))

    loop.tamper = coarse
    for loop.sun in np.linspace(0.3, 0.4, 100):
        assert loop.run(2).state.export_kw is not None


def test_a_slow_meter_is_not_called_frozen(monkeypatch):
    """As SCADA's, it gives a new value every 25 s."""
    whole, readings = Meter.reading, []

    def slow(meter):
        readings.append(whole(meter))
        return readings[(len(readings) - 1) // 5 * 5]

    monkeypatch.setattr(Meter, "reading", slow)
    done = run(broken_cloud(10), plant=Imperfections(load_noise=0.3))
    assert "meter" not in done.summary["alarms"]


def frozen_at(p_kw, device="substation"):
    return lambda name, told: (
        changed(told, p_kw=p_kw, q_kvar=0.0) if name == device else encode(told)
    )


@NETWORKS
def test_an_ordered_cap_holds_with_a_frozen_meter_also_on_a_new_network(network):
    loop = Loop()
    loop.tamper = frozen_at(400.0)
    loop.run(3)
    loop.feeder.give(order("cap", limit_kw=500, ts=loop.now.ts), loop.now.ts)
    for loop.sun in np.linspace(0.9, 0.85, 15):
        loop.run()
    assert "stuck" in loop.feeder.alarms.texts["meter"] and loop.plant.export_mw < 0.5
    loop.switch(network())
    assert "stuck" in loop.run().alarms["meter"]


def test_a_meter_that_never_moved_is_frozen_if_no_load_could_explain_it(tmp_path):
    """The sun is steady, and the street gives 64 kW beside a nominal load of 16."""
    loop = Loop(grid := circuit(tmp_path, voltage_limits=(0.8, 1.2)))
    loop.sun, loop.tamper = 1.0, frozen_at(5.0)
    loop.run(2)
    loop.feeder.give(order("cap", limit_kw=5.5, ts=loop.now.ts), loop.now.ts)
    assert "stuck" in loop.run(12).alarms["meter"]
    assert loop.plant.export_mw < 0.0055 < 0.1 * grid.peak_mw.sum()


def test_a_frozen_branch_meter_does_not_hide_a_loading():
    net = copy.deepcopy(ieee37().net)
    net.line["max_i_ka"], net.line["max_loading_percent"] = 0.5, 100.0
    head = MeterSettings(name="head", bus=int(net.line.from_bus[0]), branch="line 0")
    loop = Loop(build_grid(net, changes=Changes(meters=(head,))))
    loop.sun, loop.tamper = 0.3, frozen_at(100.0, "head")
    loop.run(2)
    for loop.sun in np.linspace(0.3, 0.7, 15):
        tick = loop.run()
    assert "head" in tick.alarms["meter"] and tick.state.export_kw is not None
    assert tick.state.loading_max == pytest.approx(loop.plant.loading_max, rel=0.02)


@OWNERS
@pytest.mark.parametrize("share", [0.8, 1.0])
def test_the_model_holds_the_voltage_when_most_readings_freeze(share, owners):
    done = run(RISING_SUN, owners=owners, faults=fault("voltage_stuck", share=share))
    assert done.v_max_pu.max() < 1.05 and done.v_max_pu[-1] < 1.046
    assert "voltage_stuck" in done.decided[-1].alarms
    assert (
        not {"voltage_at_odds", "model"} & done.summary["alarms"].keys()
    )  # No live one is blamed.


def test_a_stuck_reading_is_not_believed_again_for_having_been_silent():
    outage = Fault(kind="cut_off", at=dt.time(12, 12), duration_s=30.0, share=1.0)
    done = run(RISING_SUN, faults=(*fault("voltage_stuck", share=1.0), outage))
    assert done.v_max_pu[-30:].max() < 1.047


@pytest.mark.parametrize("period", [2, 3])
def test_a_limit_that_is_broken_on_and_off_raises_one_alarm(period):
    loop = Loop(ignoring=range(18))
    loop.sun = 0.3
    loop.run(2)
    for tick in range(25):
        loop.sun = 0.3 if tick % period else 0.9
        loop.run()
    loop.sun = 0.3
    loop.switch(ieee37())
    assert "overvoltage" in loop.run().alarms
    loop.run(3)
    told = [what for what, kind in loop.events if kind == "overvoltage"]
    assert told == ["raised", "cleared"]


def test_owners_whose_long_steps_swing_over_the_limit_raise_its_alarm():
    done = run(RISING_SUN, owners=Owners(pv=CostSettings(step_p=0.33, step_q=0.99)))
    outside_ticks = done.summary["seconds_outside_limits"] / 5
    assert done.summary["alarms"].get("overvoltage", 0) >= outside_ticks - 5


def test_a_regulator_that_is_set_beyond_a_limit_is_named(tmp_path):
    text = case("regulated").net.files[0].read_text().replace("vreg=123 band=2", "vreg=127 band=1")
    grid = circuit(tmp_path, text, add_pv=1.0, voltage_limits=(0.95, 1.05))
    assert "RegControl.reg_a regulates to 1.05" in Loop(grid).run(5).alarms["regulator"]
    assert "regulator" not in Loop(grid, ControlSettings(taps="command")).run(5).alarms
