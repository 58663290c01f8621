"""Reading a TOML settings file into typed sections, with errors that name the key."""

import codecs
import difflib
import math
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import msgspec.inspect

from protocol.errors import InputError
from protocol.topics import NAME_PATTERN, NAME_RULE

MAX_BYTES = 8 * 2**20
DEEPEST = 32  # brackets, and the dots of a key

_TEXT_OR_MARK = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'''
    r"""|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*|[][{}.,\n]""",
    re.DOTALL,
)

Positive = Annotated[float, msgspec.Meta(gt=0)]
NonNegative = Annotated[float, msgspec.Meta(ge=0)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
Port = Annotated[int, msgspec.Meta(ge=0, le=65535)]


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of settings. Check relations between keys in `__post_init__`, by ValueError."""


class ServiceSettings(Section, frozen=True, kw_only=True):
    """What the settings file of every long-running service has."""

    version: Literal[1] = 1
    log_json: bool = False


S = TypeVar("S", bound=Section)


def load_settings(path: Path, kind: type[S]) -> S:
    """Read and check a settings file. Relative paths in it start from its own folder."""

    def resolve(wanted: type, value: object) -> Path:
        if wanted is not Path or not isinstance(value, str) or not value or "\0" in value:
            raise TypeError("Expected a path in quotes")
        try:
            return path.parent / Path(value).expanduser()
        except RuntimeError:
            raise ValueError("There is no such user's home. Write the path in full") from None

    table = _read_toml(path)
    for key, value in _leaves(table, ""):
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{path}: `{key}` is {value}. Give a finite number.")
        if isinstance(value, int) and value.bit_length() > 64:
            raise InputError(f"{path}: `{key}` has more than 64 bits. Give a smaller number.")
    try:
        return msgspec.convert(table, kind, dec_hook=resolve)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {explain(error, kind)}") from None


def explain(error: msgspec.ValidationError, kind: type[Section]) -> str:
    """msgspec's complaint in the words of a settings file, with a remedy."""
    problem, _, place = str(error).partition(" - at ")
    place = place.replace("$.", "")
    where = f" in {place}" if place else ""
    fields = list(_fields(msgspec.inspect.type_info(kind)))
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem):
        close = difflib.get_close_matches(unknown[1], {field.name for field in fields})
        if unknown[1] in close:
            remedy = "It belongs under another heading."
        else:
            remedy = f"Did you mean `{close[0]}`?" if close else "Remove it."
        return f"unknown key `{unknown[1]}`{where}. {remedy}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"the key `{missing[1]}` is missing{where}. Add it."
    if choice := re.fullmatch(r"Invalid enum value (.*)", problem):
        if place == "`version`":
            return "`version` is not one that this release reads. Upgrade Feederflex."
        key = re.split(r"[.`]", place)[-2]
        allowed = {repr(v) for field in fields if field.name == key for v in _choices(field.type)}
        problem = f"{choice[1]} is not one of {', '.join(sorted(allowed))}"
    if NAME_PATTERN[:10] in problem:
        problem = NAME_RULE
    return f"bad value{where}. {problem.rstrip('.')}."


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its rights.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB. Check that it is the right file.")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
        _check_nesting(path, text)
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
    except ValueError as error:  # of syntax, or a number of thousands of digits
        raise InputError(f"{path}: {error}. {_syntax_remedy(text, str(error))}") from None


def _check_nesting(path: Path, text: str) -> None:
    """tomllib has no limit: it recurses into brackets, and a long key costs it gigabytes."""
    line, depth, opened = 1, 0, [0]
    for token in _TEXT_OR_MARK.finditer(text):
        mark = token[0]
        depth += mark in ("[", "{", ".")
        if depth > DEEPEST:
            raise InputError(f"{path}, line {line}: nested over {DEEPEST} deep. Correct that line.")
        if mark in ("[", "{"):
            opened.append(depth)
        elif mark in ("]", "}") and opened[1:]:
            depth = opened.pop() - 1
        elif mark in (",", "\n"):
            depth = opened[-1]
        line += mark.count("\n")


def _syntax_remedy(text: str, problem: str) -> str:
    """Text from a web page or a word processor has spaces and quotes that only look like TOML's."""
    if place := re.search(r"at line (\d+), column (\d+)", problem):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not found.isascii():
            return f"It has a {unicodedata.name(found, 'character').lower()} there. Type it anew."
    return "Correct the TOML syntax there."


def _leaves(value: object, key: str) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _leaves(item, f"{key}[{index}]")
    else:
        yield key, value


def _choices(info: msgspec.inspect.Type) -> Iterator[object]:
    for member in info.types if isinstance(info, msgspec.inspect.UnionType) else (info,):
        if isinstance(member, msgspec.inspect.LiteralType):
            yield from member.values


def _fields(info: msgspec.inspect.Type) -> Iterator[msgspec.inspect.Field]:
    """Every key that may occur anywhere in a settings type."""
    match info:
        case msgspec.inspect.StructType():
            for field in info.fields:
                yield field
                yield from _fields(field.type)
        case msgspec.inspect.UnionType():
            for member in info.types:
                yield from _fields(member)
        case msgspec.inspect.CollectionType():
            yield from _fields(info.item_type)
        case msgspec.inspect.DictType():
            yield from _fields(info.value_type)
