"""What orders do to a feeder. Every figure is the plant's, and not the controller's."""

import numpy as np
import pytest
from pytest import approx

from controller.settings.control import ControlSettings
from controller.settings.ledger import LedgerSettings
from controller.settings.network import AddedBattery
from edge.settings import CostSettings
from rigs.bench import broken_cloud, flat_bid, steps
from simulator.inputs.scenario import Hybrids, Imperfections, Owners
from tests.orders.rig import Feeder

V_MAX_PU = 1.046
REAL = Owners(pv=CostSettings(c=80))
BATTERIES = tuple(AddedBattery(bus=bus, power_mw=0.2, energy_mwh=2) for bus in (10, 30))
SHORT = {"bid": flat_bid(3.5), "batteries": BATTERIES}  # So batteries are paid to discharge.
FLEETS = {
    "cheap owners": {},
    "real owners": {"owners": REAL},
    "owners beyond any price": {"owners": Owners(pv=CostSettings(c=1e6))},
    "batteries": SHORT,
    "hybrids": {"hybrids": Hybrids(share=0.5), "owners": REAL},
    "no sensors": {"sensor": False},
    "gradient": {"control": ControlSettings(strategy="gradient")},
    "released": {"released": 1.0, "owners": REAL},
    "released, with batteries": {"released": 1.0, **SHORT},
    "half released": {"released": 0.5, "owners": Owners(pv=CostSettings(c=1e6))},
}
every_fleet = pytest.mark.parametrize("fleet", FLEETS.values(), ids=FLEETS)


def new_alarms(feeder):
    """Those of a feeder that is out of any price's reach, or noiseless, are not the order's."""
    return feeder.alarms.keys() - feeder.before


def started(profile=None, **fleet):
    feeder = Feeder(profile, **fleet)
    feeder.run(5)
    feeder.before = set(feeder.alarms)
    return feeder


@every_fleet
def test_a_stop_acts_at_the_next_tick_and_the_feeder_comes_back_within_its_limits(fleet):
    feeder = started(**fleet)
    before_kw, before_pu = feeder.p_kw.sum(), feeder.plant.device_v_pu.max()
    feeder.give("stop")
    assert feeder.run(20, lambda: feeder.p_kw.max()).max() < 0.01
    assert not new_alarms(feeder)
    assert feeder.tick.order_limits.unmet() is None
    feeder.lift()
    peaks_pu = feeder.run(15, lambda: feeder.plant.device_v_pu.max())
    assert feeder.p_kw.sum() > 0.9 * before_kw
    if "control" not in fleet:  # The paper's strategy sees a voltage only once it is there.
        assert peaks_pu.max() < max(V_MAX_PU + 0.004, before_pu)
        assert not new_alarms(feeder)


@every_fleet
def test_the_export_is_under_its_cap_in_two_ticks_and_stays_near_it(fleet):
    feeder = started(**fleet)
    assert feeder.export_kw > 1500
    feeder.give("cap", limit_kw=800)
    exports_kw = feeder.run(30, lambda: feeder.export_kw)
    assert exports_kw[1:].max() <= 800
    assert exports_kw[10:].min() > 720
    assert not new_alarms(feeder)


@every_fleet
def test_one_device_is_held_to_its_cap(fleet):
    feeder = started(**fleet)
    capped = feeder.p_kw.argmax()
    feeder.give("cap", device=feeder.names[capped], limit_kw=40)
    outputs_kw = feeder.run(15, lambda: feeder.p_kw[capped])
    assert outputs_kw.max() <= 40.01
    assert outputs_kw[-1] > (38 if "owners" in fleet else 25)  # Cheap owners also heed the voltage.
    assert not new_alarms(feeder)


@pytest.mark.parametrize("released", [0.0, 0.5])
def test_others_make_up_for_inverters_that_ignore_a_cap_and_a_stop_names_them(released):
    feeder = started(owners=Owners(ignoring_share=0.2), released=released)
    feeder.give("cap", limit_kw=800)
    exports_kw = feeder.run(40, lambda: feeder.export_kw)
    assert exports_kw[1:].max() <= 800
    assert exports_kw[-1] > 720
    assert "order_unmet" not in feeder.alarms
    feeder.give("stop")
    feeder.run(6)
    running = [name for name, kw in zip(feeder.names, feeder.p_kw, strict=True) if kw > 1]
    assert running and all(name in feeder.alarms["order_unmet"] for name in running)


@pytest.mark.parametrize("released", [0.0, 1.0])
def test_no_jump_in_sun_passes_the_cap(released):
    feeder = started(steps(*[(25, 0.2, 0.35), (3, 1.0, 0.35)] * 3), released=released)
    feeder.give("cap", limit_kw=500)
    exports_kw = feeder.run(60, lambda: feeder.export_kw)
    assert 450 < exports_kw.max() <= 500


def test_a_cap_holds_and_wastes_little_with_late_set_points_and_noise():
    feeder = started(plant=Imperfections(delay_ticks=2, meter_noise=0.001), owners=REAL)
    feeder.give("cap", limit_kw=800)
    exports_kw = feeder.run(60, lambda: feeder.export_kw)
    assert exports_kw[3:].max() <= 800
    assert exports_kw[20:].min() > 760


def test_room_is_kept_for_a_restless_load():
    feeder = started(steps(*[(2, 0.95, 0.35), (2, 0.95, 0.38)] * 30))
    feeder.give("cap", limit_kw=800)
    feeder.run(15)
    assert 780 < feeder.run(60, lambda: feeder.export_kw).max() <= 805


def test_a_cap_is_shared_by_rating():
    feeder = started(owners=Owners(spread=5))
    feeder.give("cap", limit_kw=200)
    feeder.run(20)
    assert np.ptp(feeder.p_kw / feeder.trial.grid.rating_mva / 1e3) < 0.01


@pytest.mark.parametrize(
    "fleet", [{}, SHORT, FLEETS["hybrids"]], ids=["pv", "batteries", "hybrids"]
)
def test_without_prices_a_stop_holds_until_its_end(fleet):
    feeder = started(**fleet)
    feeder.give("stop", until_ts=feeder.ts + 300)
    feeder.run(1)
    feeder.linked = False
    assert feeder.run(59, lambda: feeder.p_kw.max()).max() < 0.01
    feeder.run(60)
    assert feeder.p_kw.sum() > 1000


def test_without_prices_a_cap_holds_though_the_load_goes():
    feeder = started(steps((30, 0.95, 0.6), (70, 0.95, 0.0)))
    feeder.give("cap", limit_kw=800)
    feeder.run(3)
    feeder.linked = False
    assert 750 < feeder.run(70, lambda: feeder.export_kw).max() <= 800


@pytest.mark.parametrize(("released", "ticks"), [(0.0, 2), (1.0, 4)])
@pytest.mark.parametrize("device", [None, "pv-36"])
def test_local_control_is_ordered_and_lifted_with_no_alarm(device, released, ticks):
    feeder = started(steps((200, 0.7, 0.35)), released=released)
    feeder.give("local", device=device)

    def local():
        told = zip(feeder.names, feeder.tick.telemetry, strict=False)
        return [name for name, each in told if each.state == "fallback"]

    feeder.run(ticks)
    assert local() == ([device] if device else feeder.names)
    feeder.run(30)
    assert not new_alarms(feeder)
    feeder.lift()
    feeder.run(15)
    assert not local() and not new_alarms(feeder)


@pytest.mark.parametrize("released", [0.0, 1.0])
def test_a_stop_goes_before_local_control(released):
    feeder = started(released=released)
    feeder.give("local")
    feeder.run(6)
    feeder.give("stop")
    assert feeder.run(30, lambda: feeder.p_kw.max())[10 if released else 0 :].max() < 0.01


def test_with_balancing_off_the_bid_is_left_alone():
    feeder, free = started(bid=flat_bid(1.0)), started()
    assert feeder.export_kw == approx(1000, abs=50)
    feeder.give("balancing-off")
    feeder.run(2)
    assert feeder.tick.state.balancing_price == 0
    assert feeder.export_kw == approx(free.export_kw, rel=0.03)
    assert not feeder.run(10, lambda: len(new_alarms(feeder))).any()


@pytest.mark.parametrize("released", [0.0, 1.0])
@pytest.mark.parametrize("given", [{"action": "stop"}, {"action": "cap", "limit_kw": 300}], ids=str)
def test_ordered_curtailment_is_paid_as_energy_and_teaches_no_cost(given, released):
    terms = LedgerSettings(payments="compensation")
    feeder = started(owners=REAL, ledger=terms, released=released, bid=flat_bid(2.0))
    learnt = feeder.controller.save()["lookahead.costs"].values
    feeder.give(**given)
    feeder.run(1)
    feeder.booked()
    lost_kw = feeder.run(36, lambda: 1e3 * feeder.plant.available_mw.sum() - feeder.p_kw.sum())
    lost_mwh, booked = lost_kw.mean() * 36 * 5 / 3.6e6, feeder.booked()
    assert booked["asked_payment"].sum() == approx(80 * lost_mwh, rel=0.02)
    for rule in ("compensation", "deviation", "injection"):
        paid = booked[f"voltage_{rule}"] + booked[f"balancing_{rule}"]
        assert np.abs(paid).sum() < 1.1 * 80 * lost_mwh
    owners, recent = (
        feeder.controller.save()[f"lookahead.{t}"].values for t in ("costs", "recent")
    )
    for field, truth in (("slope_p", 0.5 / REAL.pv.a), ("c_down", REAL.pv.c)):
        assert (abs(owners[field] - truth) <= abs(learnt[field] - truth) + 0.01 * truth).all()
    assert np.abs(recent["offset_mva"]).max() < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("released", [0.0, 0.5, 1.0])
def test_under_broken_cloud_the_cap_and_the_voltage_both_hold(released):
    feeder = started(broken_cloud(), owners=REAL, released=released)
    feeder.give("cap", limit_kw=1200)
    feeder.run(1)
    seen = feeder.run(330, lambda: (feeder.export_kw, feeder.plant.device_v_pu.max()))
    assert seen[:, 0].max() <= (1.03 if released else 1.0) * 1200  # Their vars move the losses.
    assert seen[:, 1].max() < V_MAX_PU + 0.002
    assert not new_alarms(feeder)
