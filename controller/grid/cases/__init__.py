"""The built-in networks, which need no file of the user's."""

from pathlib import Path
from typing import Any

import msgspec

from controller.grid.from_opendss import read_script
from controller.settings.network import Changes

NAMES = ("ieee37", "european-lv", "regulated")
PV_RATIOS = {"european-lv": 7.0, "regulated": 2.0}  # Their PV is added, so `add_pv` sizes it.


def load(name: str, changes: Changes) -> tuple[Any, Changes]:
    if changes.add_pv is None:
        changes = msgspec.structs.replace(changes, add_pv=PV_RATIOS.get(name))
    if name == "regulated":
        return read_script(Path(__file__).with_name("regulated.dss")), changes
    from controller.grid.cases.european_lv import european_lv
    from controller.grid.cases.ieee37 import ieee37

    return european_lv() if name == "european-lv" else ieee37(), changes
