"""Hybrids in the closed loop, under a controller that takes them for PV."""

import pytest
from pytest import approx

from rigs.bench import flat_bid, run, steps
from simulator.inputs.scenario import Hybrids

NOON = steps((40, 0.95, 0.35))


def test_they_hold_the_voltage_by_storing_what_pv_would_curtail():
    plain, stored = run(NOON), run(NOON, hybrids=Hybrids(share=1))
    assert stored.summary["seconds_outside_limits"] == 0
    assert stored.summary["curtailed_kwh"] < 0.1 * plain.summary["curtailed_kwh"]
    assert -stored.hybrid_battery_mw[-1].sum() == approx(plain.curtailed_mw[-1], rel=0.15)


def test_they_discharge_towards_a_bid_that_the_sun_cannot_meet():
    dusk, ask = steps((60, 0.2, 0.35)), {"bid": flat_bid(0.5), "control": {"gamma": 30}}
    plain, stored = run(dusk, **ask), run(dusk, hybrids=Hybrids(share=0.5), **ask)
    assert stored.summary["imbalance_rms_kw"] < 0.5 * plain.summary["imbalance_rms_kw"]
    assert stored.export_mw[-30:].max() - stored.export_mw[-30:].min() < 0.02


@pytest.mark.slow
def test_the_wire_agrees():
    direct, wire = (
        run(NOON, transport=way, hybrids=Hybrids(share=0.5)) for way in ("direct", "wire")
    )
    assert wire.export_mw[-1] == approx(direct.export_mw[-1], abs=0.01)
    assert wire.hybrid_battery_mw[-1] == approx(direct.hybrid_battery_mw[-1], abs=0.003)
