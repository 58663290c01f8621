"""OpenDSS itself: a private instance that holds one circuit, and can start no program.

It can crash on a circuit, and not each time. So it runs only in a child from `new_child`.
"""

import importlib.util
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from controller.grid.from_opendss.syntax import written
from protocol.errors import InputError
from runtime.isolation import Child, working_on

Engine = Any
"""An instance of `opendssdirect`."""

# Nothing of theirs is simulated: protection does not trip, and we steer the inverters.
IDLE_CONTROLS = (
    "Relay", "Recloser", "Fuse", "SwtControl", "InvControl", "ExpControl", "StorageController",
    "GenDispatcher", "ESPVLControl",
)  # fmt: skip


class ScriptError(InputError):
    """It names the file and the line itself."""


class ScriptLine(NamedTuple):
    text: str
    path: Path
    line: int

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}" if self.line else str(self.path)

    def fault(self, problem: str) -> ScriptError:
        return ScriptError(f"{self.place}: {problem}")


@dataclass
class Script:
    """The commands that build a circuit, and nothing else of the user's files."""

    files: list[Path] = field(default_factory=list)  # the master file first
    commands: list[ScriptLine] = field(default_factory=list)
    rated: set[str] = field(default_factory=set)  # objects whose `normamps` is stated
    notes: list[str] = field(default_factory=list)


def new_child(master: Path, module: str) -> Child:
    """A process in which that module's functions can use OpenDSS."""
    if not importlib.util.find_spec("opendssdirect"):
        raise InputError(
            "An OpenDSS circuit needs the extra `opendss`. Run `pip install 'feederflex[opendss]'`."
        )
    return Child(master, "OpenDSS", ["opendssdirect", module])


def new_engine() -> Engine:
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)  # or a new instance would move this process
    dss = opendssdirect.NewContext()
    for allow in (dss.Basic.AllowDOScmd, dss.Basic.AllowEditor, dss.Basic.AllowForms):
        allow(False)
    return dss


def carry_out(dss: Engine, command: ScriptLine) -> None:
    working_on(command.place)
    try:
        dss.Text.Command(command.text)
    except dss.DSSException as error:
        if not dss.Basic.NumCircuits() and "circuit" in str(error).lower():
            raise command.fault("no `New Circuit` comes before it. Give the master file.") from None
        raise command.fault(f"{complaint(error)} Correct that line.") from None


def complaint(error: Exception) -> str:
    return re.sub(r"^\(#\d+\)", "", " ".join(str(error).split())).strip(" .") + "."


def open_circuit(script: Script, switches: Sequence[tuple[str, bool]] = ()) -> Engine:
    """The circuit, with taps and capacitors as its files have them, solved once as it is."""
    dss = new_engine()
    for command in script.commands:
        carry_out(dss, command)
    working_on("")
    try:
        dss.Text.Command("set mode=snapshot controlmode=off maxiterations=100 tolerance=1e-7")
        for kind in IDLE_CONTROLS:
            dss.Text.Command(f"batchedit {kind}..* enabled=no")
        for name, closed in switches:
            element = written(find_element(dss, name))
            dss.Text.Command(f"edit {element} enabled=yes")
            for terminal in (1, 2):
                dss.Text.Command(f"{'close' if closed else 'open'} {element} {terminal}")
        dss.Text.Command("makebuslist")
        if not all(_base_kv(dss, bus) for bus in dss.Circuit.AllBusNames()):
            _find_bases(dss)
        dss.Solution.Solve()
    except dss.DSSException as error:
        raise ScriptError(
            f"{script.files[0]}: OpenDSS cannot solve it. {complaint(error)}"
        ) from None
    return dss


def find_element(dss: Engine, name: str) -> str:
    """A branch or a switch that settings name, in lower case."""
    if name.lower() not in map(str.lower, dss.Circuit.AllElementNames()):
        raise InputError(f"it has no `{name}`. Write a class and a name, like `Line.l7`.")
    return name.lower()


def each(dss: Engine, kind: str) -> list[str]:
    """The names of a class's elements that are enabled."""
    dss.Basic.SetActiveClass(kind)
    names = [name for name in dss.ActiveClass.AllNames() if name != "NONE"]
    return [name for name in names if select(dss, kind, name).Enabled()]


def select(dss: Engine, kind: str, name: str) -> Any:
    dss.Circuit.SetActiveElement(f"{kind}.{name}")
    return dss.CktElement


def text(dss: Engine, name: str) -> str:
    """A property of the selected element."""
    return str(dss.Properties.Value(name)).lower()


def number(dss: Engine, name: str) -> float:
    return float(dss.Properties.Value(name))


def _base_kv(dss: Engine, bus: str) -> float:
    dss.Circuit.SetActiveBus(bus)
    return float(dss.Bus.kVBase())


def _find_bases(dss: Engine) -> None:
    """For buses that the files leave without one: from their list, or else from the windings."""
    levels = set()
    for name in each(dss, "Vsource"):
        select(dss, "Vsource", name)
        levels.add(number(dss, "basekv"))
    for name in each(dss, "Transformer"):
        dss.Transformers.Name(name)
        for winding in range(1, dss.Transformers.NumWindings() + 1):
            dss.Transformers.Wdg(winding)
            to_neutral = dss.CktElement.NumPhases() == 1 and not dss.Transformers.IsDelta()
            levels.add(dss.Transformers.kV() * (3**0.5 if to_neutral else 1.0))
    known = {bus: kv for bus in dss.Circuit.AllBusNames() if (kv := _base_kv(dss, bus))}
    dss.Text.Command(f"set voltagebases={sorted(levels)}")
    dss.Text.Command("calcvoltagebases")
    for bus, kv in known.items():
        dss.Text.Command(f"setkvbase bus={written(bus)} kvln={kv}")
