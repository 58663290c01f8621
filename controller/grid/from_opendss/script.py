"""Reading a user's OpenDSS files, and keeping only what builds the circuit.

Scripts also run studies, write reports, open editors and load libraries. So no line reaches OpenDSS
as it was written: each is parsed, and only known commands and harmless properties are written out.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from controller.grid.from_opendss.engine import (
    Script,
    ScriptError,
    ScriptLine,
    carry_out,
    new_engine,
)
from controller.grid.from_opendss.syntax import Parameter, find_file, lines, parameters, spelt_out

MAX_BYTES = 500_000_000
DEEPEST = 32

_AS_WRITTEN = {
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
_FILES = {"csvfile", "sngfile", "dblfile", "pqcsvfile"}
_SILENCED = {"debugtrace", "eventlog", "memorymapping"}
_SHAPES = {"loadshape", "tshape", "priceshape"}  # whose `action` may save a file


def read_script(master: Path) -> Script:
    reader = _Reader()
    try:
        reader.read(master, [])
    except OSError as error:
        place = error.filename or master
        raise ScriptError(f"{place}: {error.strerror}. Check the path and its rights.") from None
    if not reader.dss.Basic.NumCircuits():
        raise ScriptError(f"{master}: it has no `New Circuit`. Give the circuit's master file.")
    return reader.script


class _Reader:
    """It carries each command out as it goes, since OpenDSS alone knows the properties' names."""

    def __init__(self) -> None:
        self.dss, self.script = new_engine(), Script()
        executive = self.dss.Executive
        self._verbs = [executive.Command(n + 1).lower() for n in range(executive.NumCommands())]
        self._options = [executive.Option(n + 1).lower() for n in range(executive.NumOptions())]
        self._classes = {"circuit", *(name.lower() for name in self.dss.Basic.Classes())}
        self._properties: dict[str, list[str]] = {}
        self._variables: dict[str, str] = {}
        self._object = ""  # what `~` goes on editing
        self._folder = Path()
        self._at = ScriptLine("", Path(), 0)

    def read(self, path: Path, callers: list[Path]) -> None:
        if path.resolve() in callers or len(callers) > DEEPEST:
            raise self._at.fault(f"{path.name} redirects to itself. Remove that line.")
        if path.stat().st_size > MAX_BYTES:
            raise ScriptError(f"{path}: over {MAX_BYTES // 10**6} MB. Save one feeder in a file.")
        self.script.files.append(path)
        self._folder = path.parent
        for number, line in lines(path.read_bytes()):
            self._at = ScriptLine("", path, number)
            if given := parameters(line):
                self._take(given, [*callers, path.resolve()])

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
            raise self._at.fault(
                f"`{first.value[:40]}` is no OpenDSS command. Correct or remove it."
            )
        subject = rest[0].bare if rest else ""
        if verb in ("new", "edit", "batchedit", "select"):
            self._edit("edit" if verb == "select" else verb, subject, rest[1:] * (verb != "select"))
        elif verb in ("more", "m", "~"):
            self._edit("edit", self._object, rest)
        elif verb in ("redirect", "compile"):
            folder = self._folder
            self.read(self._find(subject, ".dss"), callers)
            self._folder = folder if verb == "redirect" else self._folder
        elif verb in ("set", "solve"):
            self._set(rest)
        elif verb in ("buscoords", "latlongcoords"):
            self._places(verb, subject)
        elif verb == "var":
            self._variables |= {each.name: each.value for each in rest}
        elif verb == "cd":
            self._folder = find_file(self._folder, subject) or self._folder
        elif verb in ("clear", "clearall"):
            self._emit("clear")
        elif verb in _AS_WRITTEN and subject.lower().partition(".")[0] not in _RECORDERS:
            self._emit(verb, *map(_written, rest))
        elif verb in _RESHAPING:
            self._note(f"`{verb}` is not carried out. Save the circuit after it, and give that.")

    def _edit(self, verb: str, target: str, edits: list[Parameter]) -> None:
        kind, _, name = target.lower().partition(".")
        if kind not in self._classes or not name or '"' in name:
            raise self._at.fault(f"`{target}` is no OpenDSS object. Write it like Line.name.")
        self._object = "vsource.source" if kind == "circuit" else f"{kind}.{name}"
        if kind in _RECORDERS:
            return
        if kind == "circuit":
            if verb == "new":
                self._emit(f'new "circuit.{name}"')
            verb, kind = "edit", "vsource"
        subject = f'"{self._object}"' if verb != "batchedit" else f'"{target}"'
        self._emit(verb, subject, *self._vetted(kind, edits))

    def _vetted(self, kind: str, edits: list[Parameter]) -> Iterator[str]:
        names, place = self._property_names(kind), -1
        for edit in edits:
            name = spelt_out(edit.name, names) if edit.name else [*names, None][place + 1]
            if name is None:
                wrong = f"no property `{edit.name}`" if edit.name else "fewer properties"
                raise self._at.fault(f"a {kind} has {wrong}. Correct or remove it.")
            place = names.index(name)
            if name in _LIBRARIES:
                self._note(f"the library in `{name}` is not loaded; the built-in model is used.")
            elif name in _FILES:
                yield f'{name}="{self._data_file(edit.bare)}"'
            elif name == "action" and kind in _SHAPES:
                yield from ["action=normalize"] * edit.bare.lower().startswith("n")
            elif name not in _SILENCED:
                yield f"{name}={self._with_files(edit)}"
            like = f"{kind}.{edit.bare.lower()}" if name == "like" else None
            if name in ("normamps", "ratings") or like in self.script.rated:
                self.script.rated.add(self._object)

    def _property_names(self, kind: str) -> list[str]:
        if kind not in self._properties:
            scratch = new_engine()
            scratch.Text.Command("new circuit.scratch")
            with contextlib.suppress(scratch.DSSException):  # A control wants its element.
                scratch.Text.Command(f"new {kind}.scratch")
            scratch.Basic.SetActiveClass(kind)
            scratch.ActiveClass.First()
            self._properties[kind] = [name.lower() for name in scratch.Element.AllPropertyNames()]
        return self._properties[kind]

    def _with_files(self, edit: Parameter) -> str:
        """An array may come from a file, as in `mult=(file=shape.csv, column=2)`."""
        if "=" not in edit.bare:
            return edit.value
        first, *rest = parameters(edit.bare) or [edit]
        if first.name != "file" and spelt_out(first.name, ["dblfile", "sngfile"]) is None:
            return edit.value
        return f'[{first.name}="{self._data_file(first.bare)}" {" ".join(map(_written, rest))}]'

    def _set(self, options: list[Parameter]) -> None:
        for option in options:
            name = spelt_out(option.name, self._options)
            if name in _OPTIONS:
                self._emit("set", f"{name}={self._with_files(option)}")
            elif name == "datapath":
                self._folder = find_file(self._folder, option.bare) or self._folder

    def _places(self, verb: str, written: str) -> None:
        if find_file(self._folder, written):
            self._emit("makebuslist")
            self._emit(verb, f'"{self._data_file(written)}"')
        else:
            self._note(f"`{written}` is not there, so the dashboard has no map.")

    def _data_file(self, written: str) -> Path:
        self.script.files.append(path := self._find(written))
        return path.absolute()

    def _find(self, written: str, usual_ending: str = "") -> Path:
        for name in (written, written + usual_ending):
            if (path := find_file(self._folder, name)) and path.is_file():
                return path
        raise self._at.fault(
            f"`{written}` is not there. Put it in {self._folder}, or mend the path."
        )

    def _substituted(self, given: Parameter) -> Parameter:
        """OpenDSS never learns the variables, so it cannot expand one into what we refuse."""
        if "@" not in given.value:
            return given
        value = re.sub(r"@\w+", lambda m: self._variables.get(m[0].lower(), m[0]), given.value)
        return Parameter(given.name, (parameters(value) or [given])[0].value)

    def _emit(self, *words: str) -> None:
        command = self._at._replace(text=" ".join(words))
        carry_out(self.dss, command)
        self.script.commands.append(command)

    def _note(self, text: str) -> None:
        self.script.notes.append(f"{self._at.path.name}, line {self._at.line}: {text}")


def _written(given: Parameter) -> str:
    return f"{given.name}={given.value}" if given.name else given.value
