"""The closed loop on three phases and with regulators, with OpenDSS as the plant."""

import json
import re
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
import pytest
from pytest import approx

from controller.dayahead.inputs.deliverable import deliverable_pv_mw
from controller.grid.network import build_grid, load_grid
from edge.device import Reading
from protocol.errors import InputError
from rigs.bench import TARIFFS, broken_cloud, run, steps, swing
from rigs.feeders import SENSOR_ALARMS, midday
from rigs.helpers import feederflex
from rigs.networks import with_tap_controller
from simulator.devices import Inverter, Meter
from simulator.inputs.scenario import Imperfections, Owners
from simulator.runs.study import simulate
from tests.circuits import case, circuit, write

REAL_VARS = Imperfections(var_share=0.44)
RISING = steps((5, 0.3, 0.4), (35, 1.0, 0.4))


def curtailed(done):
    return done.summary["curtailed_kwh"] / done.summary["available_kwh"]


def test_each_inverter_is_priced_by_its_phases(tmp_path):
    grid = circuit(tmp_path, add_pv=6.0)
    assert run(RISING, "none", grid=grid).v_max_pu[-1] > 1.08
    done, best = (run(RISING, s, grid=grid, plant=REAL_VARS) for s in ("lookahead", "optimum"))
    assert (done.summary["seconds_outside_limits"], done.summary["alarms"]) == (0, {})
    assert done.curtailed_mw[-1] == approx(best.curtailed_mw[-1], rel=0.05)
    _, on_a, on_b, _ = done.price[-1].real
    assert on_a > 0 > on_b  # The home on phase b lowers the voltage of phase a.
    assert swing(done, 20) < 0.01
    assert np.abs(best.power_mva.imag / grid.rating_mva).max() <= 0.4401


def test_gateways_that_give_one_voltage_still_hold_every_phase(tmp_path, monkeypatch):
    for kind in (Inverter, Meter):

        def highest_alone(device, whole=kind.reading):
            reading = whole(device)
            return Reading(reading.v_pu, reading.p_kw, reading.q_kvar, reading.available_kw)

        monkeypatch.setattr(kind, "reading", highest_alone)
    done = run(RISING, grid=circuit(tmp_path, add_pv=6.0), plant=Imperfections(load_noise=0.5))
    assert done.decided[-1].telemetry[0].v_a_pu is None
    assert (done.summary["seconds_outside_limits"], done.summary["alarms"]) == (0, {})


def test_both_transports_agree_on_opendss(tmp_path):
    grid, short = circuit(tmp_path, add_pv=6.0), steps((3, 0.3, 0.4), (5, 1.0, 0.4))
    direct, wire = (run(short, grid=grid, transport=each) for each in ("direct", "wire"))
    assert wire.decided[-1].telemetry[0].v_c_pu == approx(
        direct.decided[-1].telemetry[0].v_c_pu, abs=1e-3
    )
    assert wire.phase_range_pu == approx(direct.phase_range_pu, abs=1e-3)


def test_regulators_are_followed_and_not_fought():
    grid, sky = case("regulated"), broken_cloud(20)
    none, ours = (run(sky, s, grid=grid, plant=REAL_VARS) for s in ("none", "lookahead"))
    assert none.summary["seconds_outside_limits"] > 60
    assert ours.summary["seconds_outside_limits"] <= 10
    assert ours.summary["tap_steps"] <= none.summary["tap_steps"]
    assert ours.decided[-1].estimate.taps.tolist() == ours.positions[-1].tolist()
    assert not ours.summary["alarms"]


def test_commanded_taps_do_not_hunt_and_spare_the_sun():
    grid, sky = case("regulated"), broken_cloud(20)
    alone, commanded = (
        run(sky, grid=grid, plant=REAL_VARS, control={"taps": taps}) for taps in ("auto", "command")
    )
    assert commanded.summary["seconds_outside_limits"] == 0
    assert (np.diff(commanded.positions, axis=0) <= 0).all()  # No cloud sends a tap back.
    assert curtailed(commanded) < curtailed(alone) / 2


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_stored_tap_controller_regulates_as_in_pandapower(tmp_path, suffix):
    net, path = with_tap_controller(), tmp_path / f"net.{suffix}"
    (pandapower.to_json if suffix == "json" else pandapower.to_excel)(net, str(path))
    done = run(steps((3, 1.0, 1.0)), "none", grid=load_grid(path))
    pandapower.runpp(net, run_control=True, numba=False)
    assert net.trafo.tap_pos[0] != 0
    assert done.taps[["regulator", "position"]].values.tolist() == [["main", net.trafo.tap_pos[0]]]
    assert done.v_max_pu[-1] == approx(net.res_bus.vm_pu.max(), abs=1e-6)


def test_our_vars_do_not_make_a_tap_climb():
    grid, rising = build_grid(with_tap_controller()), steps((5, 0.2, 0.4), (100, 1.0, 0.4))
    none, ours = (run(rising, s, grid=grid) for s in ("none", "lookahead"))
    assert ours.positions[-1] >= none.positions[-1]  # Up is lower, on the high-voltage side.
    assert ours.summary["seconds_outside_limits"] == 0
    assert swing(ours) < 0.01


def test_the_bid_counts_on_regulators():
    grid = case("regulated")
    sun_mw, load_mw = grid.rating_mva.sum() * np.array([0.0, 0.8]), 0.4 * grid.load_mva.real.sum()
    steady = run(steps((40, 0.8, 0.4)), grid=grid)
    assert deliverable_pv_mw(grid, sun_mw, load_mw)[1] - load_mw == approx(
        steady.export_mw[-1], rel=0.02
    )


def test_a_column_replaces_the_load_for_one_load(tmp_path):
    times = pd.date_range("2026-06-21 12:00", periods=2, freq="10s", tz="UTC")
    profile = pd.DataFrame({"time": times, "pv": 0.0, "load": 0.0, "load.B": 8.0})
    arguments = {"network": write(tmp_path), "add_pv": 1, "strategy": "none"}
    assert simulate(profile=profile, **arguments).export_mw[0] == approx(-0.008, rel=0.06)
    with pytest.raises(InputError, match=r"`load\.z` names no load .* like `load\.shop`"):
        simulate(profile=profile.rename(columns={"load.B": "load.Z"}), **arguments)


def test_taps_csv_has_each_regulator_at_first_and_then_each_change(tmp_path):
    done = run(steps((3, 0.1, 0.9), (30, 1.0, 0.2)), "none", grid=case("regulated"))
    done.write(tmp_path)
    rows, summary = (
        pd.read_csv(tmp_path / "taps.csv"),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert list(rows.columns) == ["time", "regulator", "position"]
    assert rows.regulator[rows.time == "2026-06-21T12:00:00Z"].tolist() == [
        "reg_a",
        "reg_b",
        "reg_c",
    ]
    assert rows.time[3] == "2026-06-21T12:00:45Z"  # The sun comes after 15 s, and the delay is 30.
    assert summary["tap_steps"] == rows.groupby("regulator").position.diff().abs().sum() > 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["european-lv", "regulated"])
def test_the_demo_runs_on(tmp_path, name):
    done = feederflex("demo", "--case", name, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "summary.json").read_text())["seconds_outside_limits"] <= 30


def assert_few_false_alarms(done, model_share=0.01):
    """Every sensor and the model are right in these runs."""
    alarms, ticks = done.summary["alarms"], done.summary["ticks"]
    assert sum(alarms.get(kind, 0) for kind in SENSOR_ALARMS) < 0.01 * ticks
    assert alarms.get("model", 0) < model_share * ticks


@pytest.mark.slow
@pytest.mark.parametrize("name", ["IEEE 37", "IEEE 123"])
def test_the_ieee_feeders_meet_their_figures(real_data, name):
    uncontrolled = midday(real_data, name, "none").summary["tap_steps"]
    for taps, most, share in (("auto", 0.02, 1.0), ("command", 0.005, 0.2)):
        done = midday(real_data, name, control={"taps": taps})
        assert done.summary["seconds_outside_limits"] <= 30
        assert curtailed(done) <= most
        assert done.summary["tap_steps"] <= share * uncontrolled
        assert_few_false_alarms(done)
    assert_few_false_alarms(midday(real_data, name, owners=Owners(steered_share=0.5)))


@pytest.mark.slow
def test_the_european_lv_feeder_meets_its_figures(real_data):
    done = midday(real_data, "European LV")
    assert done.summary["seconds_outside_limits"] <= 250
    assert pd.DataFrame(done.v_pu).rolling(120).mean().max().max() <= 1.1
    assert_few_false_alarms(done, model_share=0.025)  # One home's load can look like a switching.


@pytest.mark.slow
def test_the_readmes_headline_row_holds(real_data):
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    row = re.search(r"\*\*Feederflex\*\* \| \*\*(\d+) s\*\* \| \*\*([\d.]+) %", readme)
    done = midday(real_data, "European LV", owners=TARIFFS["80"])
    # Room for another processor's rounding, which a closed loop carries on.
    assert done.summary["seconds_outside_limits"] == approx(float(row[1]), abs=40)
    assert 100 * curtailed(done) == approx(float(row[2]), abs=0.2)
    assert pd.DataFrame(done.v_pu).rolling(120).mean().max().max() <= 1.1
    assert_few_false_alarms(done, model_share=0.025)
