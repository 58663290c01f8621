"""An OpenDSS circuit as our model. Start at `to_model`, below.

`script` reads the user's `files` by `syntax`, and keeps only the commands that build the circuit.
`engine` hands those to OpenDSS, in a child process. `wiring` numbers its conductors and ports,
`admittances` takes each element's own matrix from it, and `regulators`, `elements` and `shapes`
take the rest.
"""

from pathlib import Path

import numpy as np

from controller.grid.contents import Contents, finish
from controller.grid.from_opendss.admittances import draft_of
from controller.grid.from_opendss.elements import contents_of
from controller.grid.from_opendss.engine import Script, ScriptError, new_child, open_circuit
from controller.grid.from_opendss.script import read_script
from controller.grid.from_opendss.wiring import Wiring
from controller.grid.model import Model
from controller.settings.network import Changes
from protocol.errors import InputError

__all__ = ["Script", "ScriptError", "open_circuit", "read_script", "recognises", "to_model"]


def recognises(path: Path) -> bool:
    return path.suffix.lower() in (".dss", ".txt")


def to_model(script: Script, changes: Changes) -> tuple[Model, Contents]:
    return new_child(script.files[0], __name__).call(_to_model, script, changes)


def _to_model(script: Script, changes: Changes) -> tuple[Model, Contents]:
    dss = open_circuit(script, changes.switches)
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            wiring = Wiring(dss)
            contents, fixed = contents_of(dss, wiring, list(script.notes))
            return finish(draft_of(dss, wiring, script, fixed, changes, contents.notes), contents)
    except (ArithmeticError, LookupError, RuntimeError, ValueError, dss.DSSException) as error:
        raise InputError(
            f"its values give no model ({error}). Look for one that is zero or out of all "
            f"proportion, first in {dss.CktElement.Name()}, which was read last."
        ) from None
