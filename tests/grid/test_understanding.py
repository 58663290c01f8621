"""What a user's pandapower network is taken to mean, and how `check` says so."""

import json

import pandapower
import pandapower.networks
import pytest
from pandapower.converter.matpower import to_mpc
from pytest import approx
from typer.testing import CliRunner

from controller.grid.network import build_grid, load_grid, read_grid
from controller.settings.network import Changes
from feederflex.cli import app
from protocol.errors import InputError
from rigs.bench import run, steps
from rigs.networks import with_tap_controller
from simulator.runs.study import load_trial, simulate

NOON, NIGHT = steps((3, 1.0, 1.0)), steps((3, 0.0, 1.0))


def small():
    net = with_tap_controller()
    net.controller = net.controller[:0]
    net.sgen["p_mw"], net.ext_grid["vm_pu"] = 2.0, 1.0
    return net


def uncontrolled(net, profile, **changes):
    return run(profile, "none", grid=build_grid(net, changes=Changes(**changes)))


def their_export_mw(net):
    pandapower.runpp(net, numba=False)
    return -net.res_ext_grid.p_mw.sum()


@pytest.mark.parametrize("steer", [None, ("pv",)])
def test_wind_hydro_biomass_and_chp_keep_their_power_at_night(steer):
    net = small()
    kinds = ["WP", "Wind_MV", "Hydro_MV", "Biomass_MV", "CHP diesel", "Residential fuel cell"]
    pandapower.create_sgens(net, [2] * 6, 0.2, sn_mva=0.3, type=kinds, scaling=0.5)
    done = uncontrolled(net, NIGHT, steer=steer)
    net.sgen.loc[0, "p_mw"] = 0.0
    assert done.export_mw[0] == approx(their_export_mw(net))
    assert len(done.trial.grid.inverters) == (1 if steer else 7)


def test_steer_takes_names_too_and_refuses_strangers():
    net = small()
    pandapower.create_sgen(net, 2, 1.0, name="Barn roof")
    done = uncontrolled(net, NOON, steer=("Barn roof",))
    assert [device.name for device in done.trial.grid.inverters] == ["barn-roof"]
    assert done.export_mw[0] == approx(their_export_mw(net))
    with pytest.raises(InputError, match="`steer` names `solar`"):
        build_grid(net, changes=Changes(steer=("solar",)))


def test_an_sgen_that_takes_power_is_a_load_and_one_of_no_size_is_left_out():
    net = small()
    pandapower.create_sgens(net, [2] * 3, [-1.0, 0.0, 0.0])
    done = uncontrolled(net, NOON)
    assert done.export_mw[0] == approx(their_export_mw(net))
    assert done.trial.grid.notes == (
        "sgen 1 takes power, so it is a fixed load.",
        "sgen 2 has no rating, and is left out. Set its `sn_mva`. Likewise 1 more.",
    )


def test_a_tap_that_runpp_ignores_is_named():
    net = small()
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = None, -3.0
    assert "Set its `tap_changer_type`" in build_grid(net).notes[0]


@pytest.mark.parametrize("enforce", [False, True])
def test_a_generators_var_limits_count_as_in_runpp(enforce):
    net = small()
    pandapower.create_gen(net, 2, 0.2, 1.0, min_q_mvar=-0.1, max_q_mvar=0.1)
    pandapower.set_user_pf_options(net, enforce_q_lims=enforce)
    done = uncontrolled(net, steps((2, 0.0, 3.0), (2, 0.4, 1.0), (2, 1.0, 1.0)))
    pandapower.runpp(net, numba=False)
    assert done.v_pu[-1, 0] == approx(net.res_bus.vm_pu[2], abs=1e-6)
    assert (net.res_bus.vm_pu[2] > 1.005) == enforce


def test_an_inverters_var_limits_count():
    net = small()
    net.sgen[["p_mw", "min_q_mvar", "max_q_mvar"]] = 8.0, -0.2, 0.2
    for strategy in ("lookahead", "optimum"):
        assert run(NOON, strategy, grid=build_grid(net)).power_mva[-1, 0].imag == approx(-0.2)


@pytest.mark.parametrize("z_ohm", [0.0, 0.01, None])
def test_a_switchs_rating_is_a_limit(z_ohm):
    net = small()
    if z_ohm is None:
        pandapower.create_switch(net, 2, 0, "l", in_ka=0.02)
    else:
        net.sgen["bus"] = pandapower.create_bus(net, 20)
        pandapower.create_switch(net, 2, 3, "b", z_ohm=z_ohm, in_ka=0.02)
    assert uncontrolled(net, NOON).loading_max[0] > 1.4
    assert run(NOON, grid=build_grid(net)).loading_max[-1] == approx(0.99, abs=0.01)


@pytest.mark.parametrize(
    ("name", "profile", "figure", "value"),
    [
        ("wind_as_pv", "night", "export_mw", approx(4.404, abs=1e-3)),
        ("wind_as_pv", "night", "v_max_pu", approx(1.0628, abs=1e-4)),
        ("negative_sgen", "noon", "export_mw", approx(0.693, abs=1e-3)),
        ("asymmetric_load", "noon", "export_mw", approx(1.082, abs=1e-3)),
        ("asymmetric_sgen", "night", "v_max_pu", approx(1.0, abs=1e-3)),
        ("tap_controller", "noon", "v_max_pu", approx(1.040, abs=1e-3)),
        ("gen_q_limits", "noon", "v_max_pu", approx(1.0754, abs=1e-4)),
        ("switch_rating", "noon", "loading_max", approx(1.88, abs=0.01)),
    ],
)
@pytest.mark.slow
def test_real_files_with_no_control(real_data, name, profile, figure, value):
    folder = real_data / "faults/networks"
    done = simulate(
        network=folder / f"{name}.json", profile=folder / f"{profile}.csv", strategy="none"
    )
    assert getattr(done, figure)[-1] == value


def test_a_workbook_of_pandapower_2_is_read(real_data):
    assert read_grid(real_data / "faults/networks/pp2_geodata.xlsx").load_mva.any()


def test_a_matpower_file_goes_through_pandapowers_converter(tmp_path):
    net = pandapower.networks.case33bw()
    to_mpc(net, str(tmp_path / "case.mat"), init="flat")
    done = run(NIGHT, "none", grid=load_grid(tmp_path / "case.mat", Changes(add_pv=1)))
    assert done.export_mw[0] == approx(their_export_mw(net))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("grid.json", json.dumps({"type": "input", "data": {"node": []}}), "power-grid-model"),
        ("grid_EQ.xml", "<rdf/>", r"in one \.zip"),
        ("grid.zip", "no archive", "CGMES"),
        ("grid.mat", "no matrix", "MATPOWER"),
    ],
)
def test_for_other_formats_it_names_the_way(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_grid(tmp_path / name)


def test_a_mistyped_case_is_answered_with_the_cases():
    with pytest.raises(InputError, match=r"no such file or case.*european-lv"):
        load_grid("european_lv")


def test_check_says_in_one_screen_how_a_file_was_understood(tmp_path):
    net = small()
    net.bus["max_vm_pu"], net.ext_grid["vm_pu"] = None, 1.05
    pandapower.create_sgen(net, 2, 1.0, type="WP", name="Mill")
    pandapower.create_bus(net, 20)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    done = CliRunner().invoke(app, ["check", str(tmp_path / "net.json"), "--steer", "pv"])
    text = " ".join(done.stdout.split())
    assert len(done.stdout.splitlines()) <= 24
    for part in (
        "Steered 1 pv of 2.00 MVA: pv-0",
        "Not steered 1 wind of 1.00 MVA, which keep the file's power: mill",
        "Left out 1 dead bus,",
        "1 fixed: main on 0",
        "from the default",
        "No load 1.050 to 1.06",
        "Set your own with --voltage-limits",
    ):
        assert part in text
    net.load["p_mw"] = net.load["q_mvar"] = 0.0
    pandapower.runpp(net, numba=False)
    v_pu = net.res_bus.vm_pu
    assert f"Full sun {v_pu.min():.3f} to {v_pu.max():.3f} pu, highest at bus 2" in text


@pytest.mark.slow
@pytest.mark.parametrize("code", ["1-LV-semiurb4--2-sw", "1-MV-comm--0-sw"])
def test_simbench_runs_as_published_with_its_own_shapes(tmp_path, code):
    import simbench

    net = simbench.get_simbench_net(code)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    trial = load_trial(network=tmp_path / "net.json")
    noon = net.profiles["load"].time.tolist().index("21.06.2016 12:00")
    theirs = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    load_mw = trial.grid.loads_at(trial.load_share(6 * 720)).real.sum()
    assert load_mw == approx(theirs["load", "p_mw"].iloc[noon].sum())
    assert trial.available_mw(6 * 720).sum() == approx(
        theirs["sgen", "p_mw"].iloc[noon].sum(), rel=1e-3
    )
    hour = trial.profile.between(trial.ts(6 * 720), trial.ts(6 * 720 + 120))
    summary = run(hour, grid=trial.grid).summary
    assert (summary["seconds_outside_limits"], summary["alarms"]) == (0, {})
    assert summary["loading_max"] < 1.02
