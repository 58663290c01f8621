"""OpenDSS's language: parsing its lines, and writing a value that can be nothing but a value."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from controller.tables.encodings import western_text
from protocol.errors import InputError

_WORD = r"""
    "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}?
    | (?:[^\s,=!/]|/(?!/))+
"""
_PARAMETER = re.compile(
    rf"[\s,]*(?P<first>{_WORD})(?P<equals>\s*=\s*(?P<second>{_WORD})?)?", re.VERBOSE
)
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_PLAIN = re.compile(r"[\w.+-]+", re.ASCII)
# Even within quotes, `=` can name a file to read, and `@` a variable of OpenDSS's own.
_ACTIVE = re.compile(r"[=\x00-\x08\x0a-\x1f]|@(?<![\w.-]@)")


class Parameter(NamedTuple):
    name: str  # in lower case; empty if it goes by its position
    value: str  # with its quotes or brackets

    @property
    def bare(self) -> str:
        if closer := _CLOSERS.get(self.value[:1]):
            return self.value[1:].removesuffix(closer).strip()
        return self.value


def parameters(line: str) -> list[Parameter]:
    """Up to a comment. Brackets that are left open end with the line, as in OpenDSS."""
    found, at = [], 0
    while match := _PARAMETER.match(line, at):
        name, value = "", match["first"]
        if match["equals"]:
            name, value = Parameter("", value).bare.lower(), match["second"] or '""'
        closer = _CLOSERS.get(value[0], "")
        closed = value[1:].endswith(closer)
        found.append(Parameter(name, value if closed else value + closer))
        at = match.end()
    if found and line[at:].lstrip(", \t").startswith("="):
        raise InputError("an `=` has no name before it. Give each property a value.")
    return found


def written(value: str) -> str:
    """One value for OpenDSS: a plain word, or else within marks of which it has no closing one.

    All that comes from a user's file passes through here, also a name that OpenDSS gave back.
    """
    if _PLAIN.fullmatch(value):
        return value
    marks = next((pair for pair in _CLOSERS.items() if pair[1] not in value), None)
    if (active := _ACTIVE.search(value)) or marks is None:
        wrong = repr(active[0]) if active else "quotes and brackets"
        raise InputError(f"{value[:60]!r} is no name, number or array. Remove its {wrong}.")
    return value.join(marks)


def decoded(raw: bytes) -> str:
    """With plain spaces and line ends."""
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16", "replace") if utf16 else western_text(raw)
    text = text.rstrip("\x1a").replace("\xa0", " ").replace("\0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Those outside block comments, with their numbers."""
    in_comment = False
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        in_comment |= line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif line:
            yield number, re.sub(r"^~", "~ ", line)


def spelt_out(short: str, names: Sequence[str]) -> str | None:
    """OpenDSS takes any start of a name, for the first name that starts so."""
    if short in names:
        return short
    return next((name for name in names if short and name.startswith(short)), None)
