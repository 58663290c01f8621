import json
import sys

import numpy as np
import openpyxl
import pandapower
import pytest

from controller.grid.cases.ieee37 import ieee37
from controller.grid.from_pandapower.file import read_network
from controller.grid.network import build_grid, load_grid
from controller.settings.network import Changes
from protocol.errors import InputError
from rigs.networks import STOCK


def test_ieee37_has_its_18_inverters():
    grid = load_grid("ieee37")
    assert [(d.name, d.rating_mva) for d in grid.inverters[:3]] == [
        ("pv-4", 0.2), ("pv-7", 0.2), ("pv-10", 0.34),
    ]  # fmt: skip
    assert grid.rating_mva.sum() == pytest.approx(3.74)
    assert grid.load_mva.real.sum() == pytest.approx(2.457)


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_saved_network_reads_back_the_same(tmp_path, suffix):
    net, path = STOCK["cigre_mv"](), tmp_path / f"net.{suffix}"
    (pandapower.to_json if suffix == "json" else pandapower.to_excel)(net, str(path))
    original, read = build_grid(net), load_grid(path)
    assert read.inverters == original.inverters
    assert read.circuit.y_diagonal == pytest.approx(original.circuit.y_diagonal)
    assert read.load_mva == pytest.approx(original.load_mva)


@pytest.mark.parametrize("name", ["example_2.0.1", "example_3.1.2", "China_10kV_Rural"])
def test_real_files_give_the_flow_that_pandapowers_reader_gives(real_data, name):
    path = real_data / "networks" / f"{name}.json"
    ours, theirs = read_network(path), pandapower.from_json(str(path))
    for net in (ours, theirs):
        pandapower.runpp(net, numba=False)
    np.testing.assert_allclose(ours.res_bus.vm_pu.sort_index(), theirs.res_bus.vm_pu, atol=1e-9)


def test_a_file_of_pandapower_1_5_is_in_kilowatts(tmp_path):
    def table(*rows):
        return {key: {str(i): row[key] for i, row in enumerate(rows)} for key in rows[0]}

    live = {"name": None, "type": "b", "in_service": True}
    line = {"from_bus": 0, "to_bus": 1, "length_km": 1.0, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1}
    line |= {"c_nf_per_km": 0.0, "max_i_ka": 0.3, "df": 1.0, "parallel": 1}
    unit = {"bus": 1, "q_kvar": 0.0, "sn_kva": None, "scaling": 1.0, **live}
    content = {
        "parameters": {"parameter": {"name": "", "version": 1.5, "f_hz": 50.0, "sn_kva": 1000.0}},
        "bus": table(*[{"vn_kv": 20.0, **live}] * 2),
        "ext_grid": table({"bus": 0, "vm_pu": 1.0, "va_degree": 0.0, **live}),
        "line": table({**line, **live}),
        "load": table({"p_kw": 300.0, **unit}),
        "sgen": table({"p_kw": -500.0, **unit}),
        "gen": {"bus": {}, "p_kw": {}, "vm_pu": {}, "in_service": {}},
    }
    (tmp_path / "net.json").write_text(json.dumps(content))
    grid = load_grid(tmp_path / "net.json")
    assert (grid.load_mva.sum(), grid.rating_mva.sum()) == (0.3, 0.5)


def test_loading_imports_no_module_that_the_file_names(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    net = ieee37()
    net.bus["zone"] = [thing] * len(net.bus)
    content = json.loads(pandapower.to_json(net))
    content["_object"]["extra"] = thing
    (tmp_path / "net.json").write_text(json.dumps(content))
    assert len(load_grid(tmp_path / "net.json").inverters) == 18
    assert "planted" not in sys.modules


def test_any_names_become_distinct_topic_names_that_switching_does_not_change():
    net = ieee37()
    net.sgen.loc[:5, "name"] = ["Müller/Roof #1", "same", "Same", None, "屋顶", "substation"]
    names = ["muller-roof-1", "same", "same-2", "pv-3", "pv-4", "pv-substation"]
    assert [device.name for device in build_grid(net).inverters[:6]] == names
    net.sgen.loc[1, "in_service"] = False
    assert build_grid(net).inverters[1].name == "same-2"


def test_inverters_behind_an_open_line_are_left_out_and_p_mw_rates_the_unrated():
    net = ieee37()
    net.line.loc[net.line.to_bus == 34, "in_service"] = False
    net.sgen.loc[0, ["sn_mva", "p_mw"]] = np.nan, 0.123
    grid = build_grid(net)
    assert (len(grid.inverters), grid.inverters[0].rating_mva) == (15, 0.123)


def test_a_default_limit_that_cannot_be_met_is_lifted_and_named():
    net = ieee37()
    net.bus["max_vm_pu"], net.ext_grid["vm_pu"] = np.nan, 1.06
    grid = build_grid(net)
    assert sorted(grid.v_max_pu) == pytest.approx([1.06] + [1.08] * 35, abs=1e-4)
    assert "--voltage-limits" in grid.notes[0]
    given = build_grid(net, changes=Changes(voltage_limits=(0.9, 1.05)))
    assert (set(given.v_max_pu), given.notes) == ({1.05}, ())


def test_bus_limits_are_used_where_they_are_set():
    net = ieee37()
    net.bus.loc[[5, 6, 7], "max_vm_pu"] = 1.1, np.nan, 2.0
    grid = build_grid(net)
    assert [grid.v_max_pu[grid.model.bus_ports(bus)[0]] for bus in (5, 6, 7)] == [1.1, 1.045, 1.045]


@pytest.mark.parametrize(
    ("table", "columns", "value", "message"),
    [
        ("line", ["r_ohm_per_km", "x_ohm_per_km"], 0.0, "line 0 has no impedance"),
        ("line", ["length_km"], np.nan, "line 0 needs a `length_km`"),
        ("load", ["bus"], 99, "load 0 has a `bus` that is not in the bus table"),
        ("load", ["p_mw"], np.nan, "load 0 has no number in `p_mw`"),
        ("ext_grid", ["in_service"], False, "no `ext_grid` is in service"),
        ("line", ["in_service"], False, "nothing is connected to the `ext_grid`"),
    ],
)
def test_a_fault_is_named_with_its_file(tmp_path, table, columns, value, message):
    net = ieee37()
    net[table].loc[0, columns] = value
    pandapower.to_json(net, str(tmp_path / "net.json"))
    with pytest.raises(InputError, match=f"net.json: {message}"):
        load_grid(tmp_path / "net.json")


def test_a_frequency_that_is_no_number_is_named():
    net = ieee37()
    net.f_hz = "60"
    with pytest.raises(InputError, match="`f_hz` is '60'"):
        build_grid(net)


@pytest.mark.parametrize("name", ["a.json", "a.xlsx", "a.p", "absent.json"])
def test_what_is_no_network_is_refused(tmp_path, name):
    if name.startswith("a."):
        (tmp_path / name).write_text("[1, 2]")
    with pytest.raises(InputError, match=name):
        load_grid(tmp_path / name)


def test_a_file_that_was_saved_again_is_refused_for_what_happened_to_it(tmp_path):
    net = pandapower.create_empty_network(name="Gärten", add_stdtypes=False)
    pandapower.create_bus(net, 0.4)
    text = pandapower.to_json(net).replace("\\u00e4", "ä")
    (tmp_path / "a.json").write_text(text, encoding="cp1252")
    with pytest.raises(InputError, match="not UTF-8 text"):
        load_grid(tmp_path / "a.json")

    pandapower.to_excel(net, str(tmp_path / "a.xlsx"))
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book["parameters"].insert_rows(1)
    book["parameters"]["A1"] = "Our feeder"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="sheet `parameters` has no `version`"):
        load_grid(tmp_path / "a.xlsx")
