"""OpenDSS files as their owners have them."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from controller.grid.from_opendss import files, open_circuit
from controller.grid.from_opendss.engine import new_engine
from controller.grid.from_opendss.syntax import written
from controller.grid.network import load_grid
from controller.settings.network import Changes
from protocol.errors import InputError
from runtime import isolation
from simulator.plant.opendss import IsolatedOpenDss
from simulator.runs.study import load_trial
from tests.circuits import STREET, circuit, write


def test_added_pv_is_named_after_its_load_and_sits_on_its_terminals(tmp_path):
    grid = circuit(tmp_path, add_pv=2.5)
    assert [(d.name, d.bus, grid.phases(d), 1e3 * d.rating_mva) for d in grid.inverters] == [
        ("pv-shop", "near", "a b c", approx(22.5)),
        ("pv-a", "far", "a", approx(10)),
        ("pv-b", "far", "b", approx(2.5)),
        ("pv-c", "near", "c", approx(5)),
    ]


def test_limits_are_the_circuits_unless_given_and_hold_at_customers_alone(tmp_path):
    own = circuit(tmp_path, STREET + "Set normvmaxpu=1.08")
    given = circuit(tmp_path, voltage_limits=(0.9, 1.1))
    assert (set(own.v_min_pu), set(own.v_max_pu)) == ({0.95, -np.inf}, {1.08, np.inf})
    assert set(given.v_max_pu[given.bus_nodes]) == {1.1}
    assert sorted(set(map(given.node_name, given.bus_nodes))) == [
        *(f"bus far, phase {phase}" for phase in "ab"),
        *(f"bus near, phase {phase}" for phase in "abc"),
    ]


def test_pv_systems_and_storage_are_steered(tmp_path):
    more = """
    New PVSystem.Roof bus1=far.2.4 phases=1 kv=0.231 kva=5 pmpp=4 kvarmax=2
    New Storage.Cellar bus1=near.1.2.3.4 kv=0.4 kwrated=10 kwhrated=25 %stored=40
    New InvControl.own mode=voltvar"""
    roof, cellar = circuit(tmp_path, STREET + more, add_pv=None).inverters
    assert (roof.name, roof.rating_mva, roof.p_max_mw, roof.q_max_mvar) == (
        "roof",
        0.005,
        0.004,
        0.002,
    )
    assert (cellar.kind, cellar.rating_mva, cellar.capacity_mwh) == ("battery", 0.01, 0.025)
    assert (cellar.soc, len(cellar.ports)) == (approx(0.4), 3)


def test_a_line_has_a_rating_only_if_its_files_give_one(tmp_path):
    more = """
    New Line.unrated bus1=far bus2=x
    New Line.stated bus1=far bus2=y normamps=400
    CalcVoltageBases"""
    grid = circuit(tmp_path, STREET + more)
    assert {name for _, name in grid.model.branches.elements} == {"t", "near", "far", "stated"}
    assert grid.branch_name(1) == "Line.near, phase b"


def test_a_part_of_a_circuit_or_its_folder_asks_for_the_master_file(tmp_path):
    loads = write(tmp_path, "New Load.a bus1=far kw=1", "Loads.dss")
    for path in (loads, tmp_path):
        with pytest.raises(InputError, match=r"Give .* master file\.$"):
            load_grid(path)


def test_a_comment_from_another_editor_changes_no_name(tmp_path):
    master = write(tmp_path, STREET.replace("Shop", "Müller"))
    master.write_bytes("! Straße".encode("cp1252") + master.read_bytes())
    assert load_grid(master, Changes(add_pv=1)).inverters[0].name == "pv-muller"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_load(tmp_path, encoding):
    head, loads = STREET.split("New Load.Shop")
    write(tmp_path, "New Load.Shop" + loads, "Parts/LOADS.DSS")
    write(tmp_path, "0.5\n0.25\n", "Shapes/Day One.csv")
    master = tmp_path / "circuit/master.DSS"
    master.parent.mkdir()
    text = f"""! Straße\n/* New Line.\nnonsense */\nclear{head}redirect ..\\parts\\loads.dss // both
    new loadshape.day npts=2 interval=12 mult=(file="..\\shapes\\day one.CSV")
    Load.a.kW = 6, daily=day"""
    master.write_text(text, encoding=encoding, newline="\r\n")
    grid = load_grid(master, Changes(add_pv=1))
    assert grid.load_mva.real.sum() == approx(0.018)
    assert [(shape.loads, shape.share.max()) for shape in grid.contents.shapes] == [(["a"], 0.5)]


def test_loading_runs_no_study_starts_no_program_and_writes_no_file(tmp_path, monkeypatch):
    more = """
    New Monitor.m line.near
    ~ action=save
    New EnergyMeter.m line.near
    var @how=dblsave
    New Loadshape.s npts=2 mult=[1 2] act=sngsave
    ~ action=@how
    ~ dblfile=two.dbl dblsave
    New Generator.g bus1=far kv=0.4 kw=1 debug=yes usermodel=planted.so
    Set datapath=made demand=true tracecontrol=yes recorder=yes querylog=yes editor="touch ran"
    Solve mode=yearly number=8760
    Show voltages
    ex currents
    Plot circuit
    Save circuit dir=saved
    DOScmd touch ran
    Dump
    Reduce"""
    np.array([1.0, 2.0]).tofile(tmp_path / "two.dbl")
    master = write(tmp_path, STREET + more)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    before = sorted(tmp_path.rglob("*"))
    grid = load_grid(master, Changes(add_pv=1))
    assert (sorted(tmp_path.rglob("*")), os.getcwd()) == (before, str(elsewhere))  # noqa: PTH109
    assert not any(c.text.startswith("solve") or "save" in c.text for c in grid.net.commands)
    assert "`usermodel` is not loaded" in grid.notes[0]
    assert "`reduce` is not carried out" in grid.notes[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("New Line.x bus1=far bus2=y linecode=absent", "absent"),
        ("New Line.x bus1=far bus2=y length=long", "long"),
        ("New Line.x bus1=far colour=red", "no property `colour`"),
        ("New Wire.x", "no OpenDSS object"),
        ("Frobnicate", "no OpenDSS command"),
        ("Redirect absent.dss", "`absent.dss` is not there"),
        ("Redirect MASTER.dss", "redirects to itself"),
        ("New Loadshape.s mult=(file=absent.csv)", "`absent.csv` is not there"),
        ("New Loadshape.s npts=3 csvfile=more.dss", "line 3 of more.dss has no number in column 1"),
        ("New Load.x bus1=far kv= kw=1", "`=` has no name"),
        ("New Linecode.c nphases=100000", "`nphases` is 100000. Give from 1 to 100"),
        ("New Linecode.c 5000", "`nphases` is 5000"),
        ("New Linecode.c nph=(1e3 5 *)", "Give from 1 to 100"),
        ("New Linecode.c nphases=three", "`nphases` is three"),
        ("New Loadshape.s npts=2000000000 interval=1 mult=[1 2 3]", "`npts` is 2000000000"),
        ("New Loadshape.s npts=2 mult=[1 2] npts=900", "only 2 values in `mult`"),
        ("New Loadshape.s npts=2 qmult=[1 2] npts=3 mult=[1 2 3]", "only 2 values in `qmult`"),
        ("New Loadshape.s npts=-5", "`npts` is -5"),
        ("New Transformer.x windings=100000", "`windings` is 100000"),
        ("New Transformer.x windings=1 buses=[far] kvs=[12.47] kvas=[100]", "from 2 to 100"),
        ("New LineGeometry.g nconds=100000000", "`nconds` is 100000000"),
        ("New Capacitor.c bus1=far numsteps=1000000000", "`numsteps` is 1000000000"),
        ("New RegControl.r transformer=t winding=-99999999", "OpenDSS crashed"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, line, message):
    write(tmp_path, f"! more\n\n{line}\n", "more.dss")
    with pytest.raises(InputError, match=f"^[^:]*more.dss, line 3: .*{message}"):
        circuit(tmp_path, STREET + "Redirect more.dss")


@pytest.mark.parametrize(
    "line",
    [
        'New Generator.g kv=0.4 bus1="file=a.csv ] bus1=far usermodel=m.so kw=1 !"',
        'New Loadshape.s npts=2 interval=1 mult="file=a.csv ] action=dblsave qmult=[1"',
        'New Loadshape.s npts=2 mult="file=a.csv col=1] d"',
        "New Generator.g bus1='far\" usermodel=m.so !'",
        "New 'Generator.g usermodel=m.so'",
        "New Generator.g bus1=@lastfile",
        "var @a=far'\nNew Generator.g bus1='@a usermodel=m.so'",
        'Open "Line.far 1 x"=1',
        "Set voltagebases=(11 file=a.csv)",
    ],
)
def test_no_quoting_smuggles_in_a_property(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "1\n2\n", "a.csv")
    with pytest.raises(InputError, match=r"line 1[56]: .*(takes|no name, number|than one value)"):
        circuit(tmp_path, STREET + line)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["Master.dss", "a.csv"]


@pytest.fixture(scope="module")
def engine():
    return new_engine()


@given(st.text("a1 \t,=!/@\"'()[]{}\n\0ü", min_size=1, max_size=12))
def test_opendss_takes_a_written_value_as_that_one_value(engine, value):
    try:
        engine.Parser.CmdString(f"first={written(value)} second=2")
    except InputError:
        return
    parsed = [(engine.Parser.NextParam(), engine.Parser.StrValue()) for _ in range(3)]
    assert parsed == [("first", value), ("second", "2"), ("", "")]


def test_a_quote_in_a_buss_name_stays_in_the_name_on_the_bench(tmp_path):
    more = """New Line.odd bus1=far bus2='x"y' length=0.001
    New Load.odd bus1='x"y' kv=0.4 kw=1"""
    grid = circuit(tmp_path, STREET + more)
    injection_mva = np.zeros(len(grid.load_mva), complex)
    injection_mva[list(grid.inverters[-1].ports)] = 0.002
    solution = IsolatedOpenDss(grid, regulating=False).solve(injection_mva, 0.0, 1.0)
    assert solution.export_mva.sum().real == approx(0.006, rel=0.02)


def test_data_files_give_what_opendss_would_read_and_are_read_once(tmp_path):
    write(tmp_path, '2,0.5,7\n\n"20" 1 9\n', "a.csv")
    write(tmp_path, "hour,kw\n1,0.25\n2,0.75\nThe end", "b.csv")
    np.array([3, 0.5, 9, 0.25], np.float32).tofile(tmp_path / "c.sng")
    write(tmp_path, "// east, north\nFAR, 1.5, 2\nelsewhere 3 4", "places.csv")
    shapes = [
        "npts=5 mult=(file=a.csv, col=2)",
        "npts=(1 1 +) mult=(file=b.csv 2 header=yes)",
        "npts=9 pqcsvfile=a.csv",
        "npts=1 interval=0 csvfile=a.csv",
        "npts=2 interval=0 sngfile=c.sng",
        "npts=3 mult=(sng=c.sng)",
        "npts=1 mult=[4] npts=2 pmult=[1 2]",
    ]
    more = "".join(f"New Loadshape.s{n} {shape}\n" for n, shape in enumerate(shapes))
    grid = circuit(tmp_path, f"{STREET}{more}LatLongCoords places.csv")

    def contents(dss):
        shape, found = dss.LoadShape, []
        for n in range(len(shapes)):
            shape.Name(f"s{n}")
            found.append([list(each()) for each in (shape.PMult, shape.QMult, shape.TimeArray)])
        dss.Circuit.SetActiveBus("far")
        return found, dss.Bus.X(), dss.Bus.Y()

    theirs = new_engine()
    theirs.Text.Command(f'redirect "{tmp_path / "Master.dss"}"')
    for path in tmp_path.iterdir():
        path.unlink()
    assert contents(open_circuit(grid.net)) == contents(theirs)
    assert contents(theirs)[0][0][0] == [0.5, 0, 1]
    assert "line 15: `a.csv` lacks values" in grid.notes[0]


@pytest.mark.slow
def test_a_runaway_is_stopped_and_its_line_named(tmp_path, monkeypatch):
    circuit(tmp_path)
    monkeypatch.setattr(isolation, "MAX_SECONDS", 3)
    more = f"New Load.{'a' * 60} bus1=far\nBatchEdit 'Load.(a|aa)+(a|aa)+b' kw=1"
    with pytest.raises(InputError, match=r"^[^:]*, line 16: OpenDSS was stopped after 3 s"):
        circuit(tmp_path, STREET + more)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("\n" * (files.MAX_LINES + 1), "1,000,000 lines"),
        ("Redirect huge.dss", "256 MiB"),
        ("Redirect 0.dss", "32 files deep"),
        ("var @a=1\n" + "var @a=@a@a@a@a\n" * 20, "100,000"),
    ],
    ids=["lines", "bytes", "depth", "variables"],
)
def test_a_circuit_has_limits_of_size(tmp_path, text, limit):
    with (tmp_path / "huge.dss").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    for n in range(40):
        write(tmp_path, f"Redirect {n + 1}.dss", f"{n}.dss")
    with pytest.raises(InputError, match=limit):
        circuit(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("! nothing", "no `New Circuit`"),
        (STREET + "Load.a.kv=0", r"Load\.a has no `kV`"),
        (STREET + "New RegControl.r transformer=t ptratio=0", r"no model .*ransformer\.t"),
        ("New Circuit.c", "nothing is connected"),
        (STREET + "New Isource.i bus1=far", r"Isource\.i is of a kind that is not modelled"),
    ],
)
def test_what_is_no_feeder_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"Master.dss: .*{message}"):
        circuit(tmp_path, text)


def test_without_voltage_bases_the_windings_give_them(tmp_path):
    bare = circuit(tmp_path, STREET.split("Set voltagebases")[0])
    assert bare.circuit.v_no_load == approx(circuit(tmp_path).circuit.v_no_load)


def test_with_no_profile_loads_and_pv_follow_their_own_shapes(tmp_path):
    more = """
    New Loadshape.day npts=4 interval=6 mult=[0.2 1 0.6 0.2]
    New Loadshape.kw npts=4 interval=6 mult=[1 3 1 1] useactual=yes
    New PVSystem.roof bus1=far.2.4 phases=1 kv=0.231 kva=5 pmpp=6 daily=day
    Load.a.yearly=day
    Load.c.daily=kw"""
    trial = load_trial(network=write(tmp_path, STREET + more))
    nine, noon = 3 * 720, 6 * 720
    loads_kw = 1e3 * trial.grid.contents.loads.nominal_mva.real * trial.load_share(noon)
    assert (loads_kw[1], loads_kw[3]) == (approx(4), approx(3))
    assert [1e3 * trial.available_mw(tick)[0] for tick in (nine, noon)] == approx([3.6, 5])


@pytest.mark.slow
def test_without_the_extra_it_says_which_one(tmp_path):
    code = (
        "import sys; sys.modules['opendssdirect'] = None; from feederflex.cli import main; main()"
    )
    arguments = "simulate", "--network", write(tmp_path), "--out", tmp_path
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert (done.returncode, "feederflex[opendss]" in done.stderr) == (2, True)
