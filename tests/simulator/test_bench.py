import json

import numpy as np
import opender
import pandapower
import pandas as pd
import pytest

import feederflex
from rigs import helpers
from rigs.bench import broken_cloud, flat_bid, ieee37, run, steps
from rigs.networks import STOCK, run_pandapower, with_pv
from simulator.inputs.profiles import synthetic_day
from simulator.loops.yardsticks import Ieee1547

PROFILE = """time,pv,load,PV-35
2026-06-21T12:00:00Z,0.5,0.4,0.1
2026-06-21T12:01:00Z,1.0,0.4,0.1
2026-06-21T12:02:00Z,1.0,0.4,0.1
"""


@pytest.fixture
def profile(tmp_path):
    (tmp_path / "day.csv").write_text(PROFILE)
    return tmp_path / "day.csv"


@pytest.mark.parametrize("strategy", ["none", "gradient", "lookahead"])
def test_the_transports_agree_within_register_rounding(strategy):
    direct, wire = (
        run(broken_cloud(5), strategy, bid=flat_bid(1.8), transport=transport)
        for transport in ("direct", "wire")
    )
    assert wire.v_max_pu == pytest.approx(direct.v_max_pu, abs=3e-4)
    assert wire.export_mw == pytest.approx(direct.export_mw, abs=0.01)
    assert wire.summary["total_cost"] == pytest.approx(direct.summary["total_cost"], rel=0.01)


def test_the_plant_is_pandapowers_power_flow():
    done = run(steps((3, 0.9, 0.4)))
    net = run_pandapower(ieee37(), done.power_mva[-1].astype(complex), 0.4)
    assert done.v_max_pu[-1] == pytest.approx(net.res_bus.vm_pu.max(), abs=1e-6)
    assert done.export_mw[-1] == pytest.approx(-net.res_ext_grid.p_mw.sum(), abs=1e-6)


def test_ieee1547_follows_opender():
    der = opender.DER_PV()
    der.der_file.QV_MODE_ENABLE = der.der_file.PV_MODE_ENABLE = True
    der.der_file.NP_Q_MAX_ABS = der.der_file.NP_Q_MAX_INJ = 0.44 * der.der_file.NP_VA_MAX
    opender.DER.t_s = 0.1
    ours = Ieee1547(1)
    for v_pu in (1.0, 1.05, 1.07, 1.09, 0.95):
        for second in range(1, 31):
            ours.follow(np.array([v_pu]), 1.0)
            for _ in range(10):
                der.update_der_input(v_pu=v_pu, p_dc_pu=0.85, f=60)
                der.run()
            tolerance = 0.005 if second == 30 else 0.06
            assert ours.q[0] == pytest.approx(der.q_out_pu, abs=tolerance)
            assert min(ours.p_limit[0], 0.85) == pytest.approx(der.p_out_pu, abs=tolerance)


def test_synthetic_days_are_seeded_and_say_that_they_are_synthetic():
    first, again, other = (synthetic_day(cloudy=True, seed=seed) for seed in (1, 1, 2))
    assert (first.pv == again.pv).all()
    assert (first.pv != other.pv).any()
    assert (first.label, len(first.ts)) == ("synthetic cloudy day", 8640)
    clear = synthetic_day(cloudy=False)
    assert np.abs(np.diff(first.pv)).max() > 0.1 > 20 * np.abs(np.diff(clear.pv)).max()


@pytest.mark.slow
def test_simulate_writes_its_files_and_they_agree(tmp_path, profile):
    out = tmp_path / "out"
    result = helpers.feederflex("simulate", "--profile", profile, "--gamma", 0, "--out", out)
    assert result.returncode == 0, result.stderr
    summary, devices = (
        json.loads((out / "summary.json").read_text()),
        pd.read_csv(out / "devices.csv"),
    )
    assert ",".join(devices) == "time,device,available_kw,p_kw,q_kvar,v_pu,alpha,beta"
    assert (summary["ticks"], len(devices)) == (25, 25 * 18)
    halfway = devices[devices.time == "2026-06-21T12:00:30Z"].set_index("device").available_kw
    assert (halfway["pv-4"], halfway["pv-35"]) == (150, 20)
    lost_mw = (devices.available_kw - devices.p_kw) / 1e3
    assert summary["curtailed_kwh"] == pytest.approx(1e3 * lost_mw.sum() / 720, rel=1e-4)
    cost = (3 * lost_mw**2 + (devices.q_kvar / 1e3) ** 2).sum() / 720
    assert summary["owner_cost"] == summary["total_cost"] == pytest.approx(cost, rel=1e-4)
    assert f"{summary['v_max_pu']:.4f}" in result.stdout


@pytest.mark.slow
def test_strategies_run_side_by_side_and_users_names_stay_text(tmp_path):
    network = tmp_path / "<b>net.json"
    pandapower.to_json(with_pv(STOCK["cigre_lv"]()), str(network))
    (tmp_path / "day.csv").write_text(
        "time,pv,load\n2026-06-21T12:00Z,1,0.3\n2026-06-21T12:01Z,1,0.3"
    )
    flags = "--network", network, "--profile", "day.csv", "--strategy", "none,ieee1547,optimum"
    result = helpers.feederflex("simulate", *flags, "--out", "out", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    peaks = [
        json.loads((tmp_path / "out" / name / "summary.json").read_text())["v_max_pu"]
        for name in ("none", "ieee1547", "optimum")
    ]
    assert peaks[0] > peaks[1] > peaks[2] == pytest.approx(1.045, abs=1e-4)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;net.json" in page
    assert 'src="http' not in page


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"strategy": "best"}, "no strategy `best`"),
        ({"gamma": -1.0}, "`gamma`"),
        ({"gamma": float("inf")}, "`gamma`"),
        (
            {"bid": pd.DataFrame({"start": ["2020-01-01T00:00Z"], "quantity_mw": [1]})},
            "covers none",
        ),
        ({"network": STOCK["cigre_mv"]()}, "`pv-35` names no inverter"),
    ],
)
def test_parts_that_do_not_fit_are_refused(profile, keywords, message):
    with pytest.raises(feederflex.InputError, match=message):
        feederflex.simulate(profile=profile, **keywords)


@pytest.mark.parametrize(
    ("alphas", "message"), [(np.full(18, np.nan), "not finite"), (np.zeros(3), "each of 18")]
)
def test_a_strategy_of_ones_own_cannot_send_nonsense(profile, alphas, message):
    class Careless:
        def __init__(self, grid, settings):
            pass

        def prices(self, situation):
            return feederflex.Prices(alphas, np.zeros(18), np.zeros(18))

    with pytest.raises(feederflex.FeederflexError, match=message):
        feederflex.simulate(profile=profile, strategy=Careless)


async def test_simulate_works_inside_a_running_event_loop_as_in_a_notebook(profile):
    assert feederflex.simulate(profile=profile).summary["seconds_above_1_05"] == 0


@pytest.mark.slow
def test_reproduce_judges_each_claim(tmp_path, profile):
    rows = "".join(f"2026-06-21T{h}:00Z,{pv},0.4\n" for h, pv in (("11", 0.9), ("12", 1)))
    profile.write_text("time,pv,load\n" + rows)
    result = helpers.feederflex("reproduce", "--profile", profile, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "Held: Without control, the midday sun causes overvoltage." in result.stdout
    assert result.stdout.count("Held:") + result.stdout.count("Did not hold:") == 8
    page = (tmp_path / "feederflex-paper" / "report.html").read_text()
    assert (page.count("<img"), "The data differ" in page) == (6, True)
