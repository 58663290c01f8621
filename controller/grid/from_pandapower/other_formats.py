"""Networks of other tools: through pandapower's converters, or else the way to convert them."""

import importlib.util
from pathlib import Path

import pandapower

from controller.tables.workbook import check_archive
from protocol.errors import FeederflexError, InputError
from runtime.isolation import isolated

SUFFIXES = (".m", ".mat", ".zip", ".xml")
POWER_GRID_MODEL = (
    "it is a power-grid-model file, for which pandapower has no converter. Export the network from "
    "the tool that made it, as pandapower, OpenDSS or CGMES, or build it with `pandapower.create_*`"
)


def convert(path: Path) -> pandapower.pandapowerNet:
    suffix = path.suffix.lower()
    if suffix == ".xml":
        raise InputError(
            f"{path}: CGMES is several files. Put EQ, SSH and TP in one .zip, and give that."
        )
    needed = {".m": "matpowercaseframes", ".zip": "lxml"}.get(suffix)
    if needed and not importlib.util.find_spec(needed):
        raise InputError(
            f"{path}: pandapower needs a library to convert it. Run `pip install {needed}`."
        )
    try:
        if suffix == ".zip":
            from pandapower.converter.cim.cim2pp.from_cim import from_cim

            with path.open("rb") as file:
                check_archive(path, file)
            return from_cim([str(path)], ignore_errors=False)
        return isolated(path, "the reader of MATPOWER files", [], _from_matpower, path)
    except FeederflexError:
        raise
    except Exception as error:  # The converters raise all kinds.
        kind = "CGMES" if suffix == ".zip" else "MATPOWER"
        raise InputError(
            f"{path}: pandapower cannot convert it from {kind} ({error}). Convert it with "
            "`pandapower.converter` and its options, and save that with `to_json`."
        ) from None


def _from_matpower(path: Path) -> pandapower.pandapowerNet:
    from pandapower.converter.matpower import from_mpc

    return from_mpc(str(path))
