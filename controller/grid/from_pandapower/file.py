"""Reading a pandapower JSON or Excel file as data alone.

pandapower's own readers import the modules and build the objects that a file names. Here only
tables and plain values are taken. Stored objects are left out, but for the fields of tap
controllers.
"""

import contextlib
import json
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas
from pandapower.convert_format import convert_format
from pandapower.io_utils import from_dict_of_dfs

from controller.grid.from_pandapower import other_formats
from controller.tables.cells import MAX_CELLS
from controller.tables.documents import check_json
from controller.tables.workbook import LIBRARY, workbook_frames
from protocol.errors import FeederflexError, InputError
from runtime.isolation import isolated

MAX_BYTES = 500_000_000
_OBJECT_TABLES = ("characteristic", "output_writer", "protection")
_OBJECT_COLUMNS = ["object", "recycle", "q_max_characteristic", "q_min_characteristic"]
_OLD_PLACES = ("bus_geodata", "line_geodata")  # as pandapower 2 kept them
_REMEDY = "Save the network with pandapower's `to_json` or `to_excel`."


def read_network(path: Path) -> pandapower.pandapowerNet:
    if path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(f"{path}: a pickle can run code, so it is not read. {_REMEDY}")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: over {MAX_BYTES // 10**6} MB. Save one feeder in a file.")
        with quiet_pandapower():
            if path.suffix.lower() in other_formats.SUFFIXES:
                return other_formats.convert(path)
            net = _from_excel(path) if path.suffix.lower() == ".xlsx" else _from_json(path)
            controllers, net.controller = net.controller, net.controller[:0]  # They are mere data.
            convert_format(net, drop_invalid_geodata=True, donot_open_newer=False)
            net.controller = controllers
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its rights.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text. Save it as UTF-8.") from None
    except FeederflexError:
        raise
    except Exception as error:  # pandas, openpyxl and pandapower raise all kinds.
        raise InputError(f"{path}: not a pandapower network ({error}). {_REMEDY}") from None
    return net


@contextlib.contextmanager
def quiet_pandapower() -> Iterator[None]:
    """Keep pandapower's advice to programmers away from our users."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _from_json(path: Path) -> pandapower.pandapowerNet:
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES)  # A device has no size.
    check_json(path, text := raw.decode(json.detect_encoding(raw)))
    content = json.loads(text, object_hook=_plain)
    if isinstance(content, dict) and any(
        "node" in (each or ()) for each in (content, content.get("data"))
    ):
        raise InputError(f"{path}: {other_formats.POWER_GRID_MODEL}.")
    if not isinstance(content, dict) or "bus" not in content:
        raise ValueError("it has no table `bus`")
    content |= content.pop("parameters", {}).get("parameter", {})  # as 1.4 and 1.5 wrote them
    if "version" not in content:
        raise ValueError("it has no `version`, which its units depend on")
    net = pandapower.create_empty_network()
    del net["format_version"]  # Files from before it existed are converted by their `version`.
    for name, value in content.items():
        if name.startswith(("_", "res_")) or name in _OBJECT_TABLES:
            continue
        old_table = name.endswith("_cost") or isinstance(net.get(name), pandas.DataFrame)
        if old_table and isinstance(value, dict):
            value = _table(value, {})  # as pandapower 1 wrote tables
        net[name] = value
    _fix_impedances(net, content.get("characteristic"))
    return net


def _plain(item: dict[str, Any]) -> Any:
    """Turn one of pandapower's tagged JSON objects into plain data, or else into None."""
    if "_module" not in item or "_class" not in item:
        return item
    content: Any = item.get("_object")
    match item["_module"].partition(".")[0], item["_class"]:
        case "pandapower", "pandapowerNet":
            return json.loads(content, object_hook=_plain) if isinstance(content, str) else content
        case "pandapower", "Characteristic" | "SplineCharacteristic":
            return json.loads(content, object_hook=_plain)
        case "pandapower", "DiscreteTapControl" | "ContinuousTapControl":
            return {**json.loads(content, object_hook=_plain), "_class": item["_class"]}
        case "pandas", "DataFrame" if isinstance(content, str):
            return _table(json.loads(content, object_hook=_plain), item.get("dtype") or {})
        case "numpy", "bool" | "bool_":
            return str(content).lower() == "true"
        case "numpy" | "builtins", _:
            return content
    return None


def _table(content: dict[str, Any], types: dict[str, str]) -> pandas.DataFrame:
    split = content.keys() == {"columns", "index", "data"}
    by_label = (column for column in content.values() if isinstance(column, dict))
    index, columns = (
        (content["index"], content["columns"]) if split else (set().union(*by_label), content)
    )
    if len(index) * len(columns) > MAX_CELLS:  # pandas would fill in those that are left out.
        raise ValueError(f"a table has over {MAX_CELLS:,} cells")
    if split:
        table = pandas.DataFrame(content["data"], index, columns, object)
    else:
        table = pandas.DataFrame(content)
    table = table.infer_objects()
    with contextlib.suppress(TypeError, ValueError):
        table.index = table.index.astype("int64")
    for column in table.columns.intersection(list(types)):
        with contextlib.suppress(TypeError, ValueError):  # A later check names the bad cell.
            table[column] = table[column].astype(types[column])
    return table


def _from_excel(path: Path) -> pandapower.pandapowerNet:
    sheets = isolated(path, LIBRARY, ["openpyxl", "pandas"], workbook_frames, path)
    for name in ("bus", "parameters"):
        if name not in sheets:
            raise ValueError(f"it has no sheet `{name}`")
    placed = [name for name in ("bus", "line") if "geo" in sheets.get(name, ())]
    places = {name: sheets[name].pop("geo") for name in placed}
    if "parameter" in sheets["parameters"]:  # pandapower 1 wrote a row for each
        sheets["parameters"] = sheets["parameters"].T.reset_index(drop=True)
    if "version" not in sheets["parameters"] or 0 not in sheets["parameters"].index:
        raise ValueError("its sheet `parameters` has no `version` in a row that is numbered 0")
    net = pandapower.create_empty_network()
    del net["format_version"]
    tables = {
        name: table.drop(columns=_OBJECT_COLUMNS, errors="ignore")
        for name, table in sheets.items()
        if name not in (*_OBJECT_TABLES, "controller", *_OLD_PLACES)
    }
    from_dict_of_dfs(tables, net)
    if "controller" in sheets:
        stored = sheets["controller"].object.map(lambda text: json.loads(text, object_hook=_plain))
        net.controller = sheets["controller"].assign(object=stored)
    if {"x", "y"} <= set(old := sheets.get("bus_geodata", pandas.DataFrame())):
        points = old[["x", "y"]].dropna().astype(float).apply(list, axis=1, result_type="reduce")
        places["bus"] = points.map(lambda xy: json.dumps({"coordinates": xy, "type": "Point"}))
    for name, geo in places.items():
        net[name]["geo"] = geo
    if "characteristic" in sheets:
        curves = sheets["characteristic"].map(lambda text: json.loads(text, object_hook=_plain))
        _fix_impedances(net, curves)
    return net


def _fix_impedances(net: pandapower.pandapowerNet, curves: pandas.DataFrame | None) -> None:
    """pandapower 2 kept impedance by tap in objects. Write in the value at the present tap."""
    for trafos in (net.trafo, net.trafo3w):
        if curves is None or "tap_dependent_impedance" not in trafos:
            continue
        dependent = trafos[trafos.pop("tap_dependent_impedance").eq(True)]
        for column in dependent.filter(regex="_percent_characteristic$"):
            for index, number in dependent[column].dropna().items():
                curve, tap = curves.at[number, "object"], trafos.at[index, "tap_pos"]
                value = np.interp(tap, curve["x_vals"], curve["y_vals"])
                trafos.at[index, column.removesuffix("_characteristic")] = value
