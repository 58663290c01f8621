"""What a user can say about a table that the table does not say itself."""

import zoneinfo
from typing import Literal

import msgspec

from protocol.settings import Section

MW_PER_UNIT = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}


class TableOptions(Section, frozen=True, kw_only=True):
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


DEFAULT_OPTIONS = TableOptions()
