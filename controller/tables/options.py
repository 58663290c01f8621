"""What a user can say about a table that the table does not say itself."""

import zoneinfo
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

import msgspec

from protocol.errors import InputError
from runtime.settings import Section

MW_PER_UNIT = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}


class _Options(Section, frozen=True, kw_only=True):
    """Each option is needed only where a file is ambiguous, and a message then asks for it."""

    timezone: str | None = None  # of times that have no offset
    columns: dict[str, str] = msgspec.field(default_factory=dict)  # our name → the file's
    unit: str | None = None  # of the feeder's powers: W, kW, MW or GW
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"`timezone` is {self.timezone!r}. Give a name such as Europe/Berlin or UTC"
                ) from None
        if self.unit is not None and self.unit.lower() not in MW_PER_UNIT:
            raise ValueError(f"`unit` is {self.unit!r}. Give W, kW, MW or GW")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise ValueError(
                    f"`encoding` is {self.encoding!r}. Give a name such as utf-8 or cp1252"
                ) from None

    def overlaid(self, aim: "FileOptions") -> Self:
        stated = {
            key: value for key in self.__struct_fields__ if (value := getattr(aim, key, None))
        }
        return msgspec.structs.replace(self, **stated | {"columns": self.columns | aim.columns})


class FileOptions(_Options, frozen=True, kw_only=True):
    """Options that are aimed at one file. They go before all that is known of it otherwise."""

    area: str | None = None


class TableOptions(_Options, frozen=True, kw_only=True):
    """Options for all of a command's files, and in `files` those for one alone.

    A key of `files` is the file's role, such as `prices`, or its name.
    """

    files: dict[str, FileOptions] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        # From Python, a file's options are a plain dictionary.
        self.files.update(msgspec.convert(self.files, dict[str, FileOptions]))

    def aimed_at(self, role: str, source: object) -> FileOptions:
        aim = FileOptions()
        for key, more in self.files.items():
            aim = aim.overlaid(more) if _names(key, role, source) else aim
        return aim

    def require_targets(self, sources: Mapping[str, object]) -> None:
        """Refuse options for a file that is none of these, which are given by their roles."""
        for key in self.files:
            if not any(_names(key, role, source) for role, source in sources.items()):
                remedy = f"Give a file's name, or one of {', '.join(sources)}."
                raise InputError(
                    f"Options are aimed at `{key}`, which is none of the tables. "
                    + (remedy if sources else "Leave them out.")
                )


def _names(key: str, role: str, source: object) -> bool:
    if isinstance(source, str | Path) and Path(key) in (Path(source), Path(Path(source).name)):
        return True
    return key.replace("-", "_") == role


DEFAULT_OPTIONS = TableOptions()
