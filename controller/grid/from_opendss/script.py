"""Reading a user's OpenDSS files, and keeping only what builds the circuit.

Scripts also run studies, write reports, open editors and load libraries. So no line reaches OpenDSS
as it was written: each is parsed, and only known commands and harmless properties are written out,
with names from OpenDSS's own lists and with values that have been through `written`.
"""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

from controller.grid.from_opendss.engine import (
    Script,
    ScriptError,
    ScriptLine,
    carry_out,
    new_child,
    new_engine,
)
from controller.grid.from_opendss.files import BINARY, Files, find_file
from controller.grid.from_opendss.syntax import Parameter, parameters, spelt_out, written
from protocol.errors import InputError

DEEPEST = 32
MAX_POINTS = 2_000_000
MAX_VARIABLE = 100_000  # characters that variables may add to a value

# OpenDSS allocates or indexes by these without a look.
_COUNTS = {
    "phases": (1, 100), "nphases": (1, 100), "nconds": (1, 100), "windings": (2, 100),
    "numsteps": (1, 1000), "seasons": (0, 1000), "shots": (0, 1000), "numharm": (0, 1000),
    "nvariables": (0, 1000), "npts": (0, MAX_POINTS), "terminal": (1, 100),
}  # fmt: skip
_KEPT = {
    "enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "makebuslist",
    "reprocessbuses", "setbusxy", "setloadandgenkv",
}  # fmt: skip
# Left out like any study, but with a warning, since the circuit would have been another.
_RESHAPING = {
    "allocateloads", "estimate", "reduce", "remove", "makeposseq", "rephase", "reconductor",
    "distribute",
}  # fmt: skip
_OPTIONS = {
    "defaultbasefrequency", "basefrequency", "frequency", "voltagebases", "loadmult", "genmult",
    "normvminpu", "normvmaxpu", "earthmodel", "allocationfactors", "cfactors", "%normal",
    "longlinecorrection", "allowduplicates",
}  # fmt: skip
_RECORDERS = {"monitor", "energymeter", "sensor", "fault"}
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_SILENCED = {
    "debugtrace", "eventlog", "memorymapping", "userdata", "shaftdata", "dynadata", "expression",
}  # fmt: skip
_SHAPES = {"loadshape", "tshape", "priceshape"}  # whose `action` may save a file
_FILES = {"csvfile", "pqcsvfile", *BINARY}
_COLUMNS = {  # the arrays that such a file fills
    "loadshape": ["mult"], "tshape": ["temp"], "priceshape": ["price"],
    "growthshape": ["year", "mult"], "xycurve": ["xarray", "yarray"],
    "spectrum": ["harmonic", "%mag", "angle"],
}  # fmt: skip
_ARRAYS = {"pmult", "qmult", "hour"}.union(*_COLUMNS.values())


def read_script(master: Path) -> Script:
    return new_child(master, __name__).call(_read_script, master)


def _read_script(master: Path) -> Script:
    reader = _Reader(master)
    try:
        reader.read(master, [])
    except ScriptError:
        raise
    except InputError as error:
        raise reader.at.fault(str(error)) from None
    except OSError as error:
        raise reader.at.fault(f"{error.strerror}. Check the path and its rights.") from None
    reader.check_arrays()
    if not reader.dss.Basic.NumCircuits():
        raise ScriptError(f"{master}: it has no `New Circuit`. Give the circuit's master file.")
    return reader.script


class _Reader:
    """It carries each command out as it goes, since OpenDSS alone knows the properties' names."""

    def __init__(self, master: Path) -> None:
        self._files = Files(master.parent, self._note)
        self.dss, self.script = new_engine(), Script(self._files.paths)
        self.at = ScriptLine("", master, 0)
        executive = self.dss.Executive
        self._verbs = [executive.Command(n + 1).lower() for n in range(executive.NumCommands())]
        self._options = [executive.Option(n + 1).lower() for n in range(executive.NumOptions())]
        self._classes = {"circuit", *(name.lower() for name in self.dss.Basic.Classes())}
        self._scratch = new_engine()  # for what only OpenDSS can tell
        self._scratch.Text.Command("new circuit.scratch")
        self._properties: dict[str, list[str]] = {}
        self._variables: dict[str, str] = {}
        self._object = ""  # what `~` goes on editing
        self._points: dict[str, int] = {}  # by shape or curve
        self._filled: dict[str, dict[str, int]] = {}  # its points when each array was given
        self._sized_at: dict[str, ScriptLine] = {}
        self._timed: dict[str, bool] = {}  # whether a shape's file has a column of hours

    def read(self, path: Path, callers: list[Path]) -> None:
        if path.resolve() in callers:
            raise InputError(f"{path.name} redirects to itself. Remove that line.")
        if len(callers) > DEEPEST:
            raise InputError(f"it redirects over {DEEPEST} files deep. Do so from the master file.")
        self._files.folder, callers = path.parent, [*callers, path.resolve()]
        for number, line in self._files.lines(path):
            self.at = ScriptLine("", path, number)
            if given := parameters(line):
                self._take(given, callers)

    def _take(self, given: list[Parameter], callers: list[Path]) -> None:
        first, rest = given[0], [self._substituted(each) for each in given[1:]]
        if first.name:  # like `Line.one.length=5`
            target, _, name = first.name.rpartition(".")
            if target and "." not in target:
                target = f"{self._object.partition('.')[0]}.{target}"
            edits = [self._substituted(Parameter(name, first.value)), *rest]
            self._edit("edit", target or self._object, edits)
            return
        verb = spelt_out(first.bare.lower(), self._verbs)
        if verb is None:
            raise InputError(f"`{first.value[:40]}` is no OpenDSS command. Correct or remove it.")
        subject = rest[0].bare if rest else ""
        if verb in ("new", "edit", "batchedit", "select"):
            self._edit("edit" if verb == "select" else verb, subject, rest[1:] * (verb != "select"))
        elif verb in ("more", "m", "~"):
            self._edit("edit", self._object, rest)
        elif verb in ("redirect", "compile"):
            folder = self._files.folder
            self.read(self._files.find(subject, ".dss"), callers)
            self._files.folder = folder if verb == "redirect" else self._files.folder
        elif verb in ("set", "solve"):
            self._set(rest)
        elif verb in ("buscoords", "latlongcoords"):
            self._places(verb, subject)
        elif verb == "var":
            self._variables |= {each.name: each.value for each in rest}
        elif verb == "cd":
            self._files.move_to(subject)
        elif verb in ("clear", "clearall"):
            self._emit("clear")
            self._filled.clear()
        elif verb in _KEPT and subject.lower().partition(".")[0] not in _RECORDERS:
            self._emit(verb, *map(_written, rest))
        elif verb in _RESHAPING:
            self._note(f"`{verb}` is not carried out. Save the circuit after it, and give that.")

    def _edit(self, verb: str, target: str, edits: list[Parameter]) -> None:
        kind, _, name = target.lower().partition(".")
        if kind not in self._classes or not name or '"' in name:
            raise InputError(f"`{target}` is no OpenDSS object. Write it like Line.name.")
        self._object = "vsource.source" if kind == "circuit" else f"{kind}.{name}"
        if kind in _RECORDERS:
            return
        if kind == "circuit":
            if verb == "new":
                self._emit("new", written(f"circuit.{name}"))
            verb, kind = "edit", "vsource"
        subject = written(target if verb == "batchedit" else self._object)
        self._emit(verb, subject, *self._vetted(kind, edits))

    def _vetted(self, kind: str, edits: list[Parameter]) -> Iterator[str]:
        names, place = self._property_names(kind), -1
        for edit in edits:
            name = spelt_out(edit.name, names) if edit.name else [*names, None][place + 1]
            if name is None:
                wrong = f"no property `{edit.name}`" if edit.name else "fewer properties"
                raise InputError(f"a {kind} has {wrong}. Correct or remove it.")
            place = names.index(name)
            if name in _LIBRARIES:
                self._note(f"the library in `{name}` is not loaded; the built-in model is used.")
            elif name in _FILES:
                yield from self._table_file(kind, name, edit.bare)
            elif name == "action" and kind in _SHAPES:
                yield from ["action=normalize"] * edit.bare.lower().startswith("n")
            elif name in _COUNTS:
                yield f"{name}={self._count(name, edit)}"
            elif name not in _SILENCED:
                yield from self._property(name, edit)
            self._remember(kind, name, edit)

    def _remember(self, kind: str, name: str, edit: Parameter) -> None:
        like = f"{kind}.{edit.bare.lower()}" if name == "like" else ""
        if name in ("normamps", "ratings") or like in self.script.rated:
            self.script.rated.add(self._object)
        if like in self._points:
            self._points[self._object] = self._points[like]
            self._filled[self._object] = dict(self._filled.get(like, {}))
            self._timed[self._object] = self._timed.get(like, False)
        elif name in ("npts", "numharm"):
            self._points[self._object], self._sized_at[self._object] = (
                self._count(name, edit),
                self.at,
            )
        elif kind in _SHAPES and name.endswith("interval"):
            self._timed[self._object] = self._number(edit) == 0
        elif name in _ARRAYS:
            self._fill(name)

    def _fill(self, array: str) -> None:
        if points := self._points.get(self._object):
            self._filled.setdefault(self._object, {})[array.replace("pmult", "mult")] = points

    def check_arrays(self) -> None:
        """Where `npts` has grown past an array, OpenDSS would read stray memory."""
        for name, filled in self._filled.items():
            for array, points in filled.items():
                if points < self._points[name]:
                    complaint = (
                        f"{name} has only {points} values in `{array}`. Give it again after `npts`."
                    )
                    raise self._sized_at[name].fault(complaint)

    def _count(self, name: str, edit: Parameter) -> int:
        least, most = _COUNTS[name]
        if not least <= (count := self._number(edit)) <= most:
            raise InputError(f"`{name}` is {edit.value[:40]}. Give from {least} to {most:,}.")
        return round(count)

    def _number(self, given: Parameter) -> float:
        """It may be a sum in reverse Polish notation, like `(24 60 *)`."""
        with contextlib.suppress(ValueError):
            return float(given.bare)
        with contextlib.suppress(self.dss.DSSException):  # Its bare parser crashes on a typo.
            self._scratch.Text.Command(f"edit vsource.source angle={written(given.bare or '?')}")
            self._scratch.Vsources.First()
            return float(self._scratch.Vsources.AngleDeg())
        return math.nan

    def _property_names(self, kind: str) -> list[str]:
        if kind not in self._properties:
            scratch = self._scratch
            with contextlib.suppress(scratch.DSSException):  # A control wants its element.
                scratch.Text.Command(f"new {kind}.scratch")
            scratch.Basic.SetActiveClass(kind)
            scratch.ActiveClass.First()
            self._properties[kind] = [name.lower() for name in scratch.Element.AllPropertyNames()]
        return self._properties[kind]

    def _property(self, name: str, edit: Parameter) -> Iterator[str]:
        """An array may come from a file, as in `mult=(file=shape.csv, column=2, header=yes)`."""
        first, *rest = (parameters(edit.bare) if "=" in edit.bare else []) or [Parameter("", "")]
        form = spelt_out(first.name, ["file", *BINARY])
        if form is None:
            yield f"{name}={written(edit.bare)}"
            return
        column, header = 1, False
        for each in rest:
            option = spelt_out(each.name or "column", ["column", "header"])
            if option == "column" and re.fullmatch("[1-9][0-9]{0,5}", each.bare):
                column = int(each.bare)
            elif option == "header":
                header = each.bare.lower().startswith(("y", "t"))
            else:
                raise InputError("an array's file takes only `column` and `header`. Correct it.")
        most = self._points.get(self._object, MAX_POINTS)
        (values,) = self._files.columns(first.bare, form, [column - 1], most, header=header)
        yield from self._arrays({name: values}, whole=name in ("mult", "pmult"))

    def _table_file(self, kind: str, form: str, file: str) -> Iterator[str]:
        timed = self._timed.get(self._object, False)
        names = ["hour"] * timed + _COLUMNS[kind] + ["qmult"] * (form == "pqcsvfile")
        most = self._points.get(self._object, MAX_POINTS)
        columns = self._files.columns(file, form, range(len(names)), most)
        yield from self._arrays(dict(zip(names, columns, strict=True)), whole=True)

    def _arrays(self, arrays: dict[str, list[float]], *, whole: bool) -> Iterator[str]:
        """A shape that is `whole` in its file ends where that does."""
        for name, values in arrays.items():
            if whole and len(values) < self._points.get(self._object, 0):
                self._points[self._object] = len(values)
                yield f"{'numharm' if name == 'harmonic' else 'npts'}={len(values)}"
            if values:
                self._fill(name)
                yield f"{name}=[{' '.join(map(repr, values))}]"

    def _set(self, options: list[Parameter]) -> None:
        self._object, editing = "", self._object  # An option's array is no object's.
        for option in options:
            name = spelt_out(option.name, self._options)
            if name in _OPTIONS:
                self._emit("set", *self._property(name, option))
            elif name == "datapath":
                self._files.move_to(option.bare)
        self._object = editing

    def _places(self, verb: str, file: str) -> None:
        if not find_file(self._files.folder, file):
            self._note(f"`{file}` is not there, so the dashboard has no map.")
            return
        self._emit("makebuslist")
        for bus, place in self._files.places(file, set(self.dss.Circuit.AllBusNames())):
            x, y = place if verb == "buscoords" else reversed(place)
            self._emit("setbusxy", f"bus={written(bus)} x={x} y={y}")

    def _substituted(self, given: Parameter) -> Parameter:
        """OpenDSS never learns the variables, so it cannot expand one into what we refuse."""
        if "@" not in given.value:
            return given
        parts = re.split(r"(@\w+)", given.value)
        parts[1::2] = [self._variables.get(name.lower(), name) for name in parts[1::2]]
        if sum(map(len, parts)) > len(given.value) + MAX_VARIABLE:
            raise InputError(f"its variables hold over {MAX_VARIABLE:,} characters. Use a file.")
        value, *more = parameters("".join(parts)) or [given]
        if more or value.name:
            raise InputError(f"`{given.value[:40]}` stands for more than one value. Correct it.")
        return Parameter(given.name, value.value)

    def _emit(self, *words: str) -> None:
        command = self.at._replace(text=" ".join(words))
        carry_out(self.dss, command)
        self.script.commands.append(command)

    def _note(self, text: str) -> None:
        self.script.notes.append(f"{self.at.path.name}, line {self.at.line}: {text}")


def _written(given: Parameter) -> str:
    if not re.fullmatch("[a-z]*", given.name):
        raise InputError(f"that command takes no `{given.name[:40]}`. Correct or remove it.")
    return f"{given.name}={written(given.bare)}".removeprefix("=")
