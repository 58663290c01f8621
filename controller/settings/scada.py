"""The `[scada]` table: an IEC 60870-5-104 station, and what each of its addresses means."""

import datetime as dt
from collections import Counter
from typing import Annotated, Literal
from urllib.parse import urlsplit

import msgspec

from controller.settings.zones import zone_named
from runtime.settings import Positive, Section

PORT = 2404
Address = Annotated[int, msgspec.Meta(ge=1, le=0xFFFFFF)]

Unit = Literal["W", "kW", "MW", "var", "kvar", "Mvar", "pu", "V", "kV", "A", "kA"]
UNITS: dict[Unit, tuple[str, float]] = {
    "W": ("p_kw", 1e-3),
    "kW": ("p_kw", 1.0),
    "MW": ("p_kw", 1e3),
    "var": ("q_kvar", 1e-3),
    "kvar": ("q_kvar", 1.0),
    "Mvar": ("q_kvar", 1e3),
    "pu": ("v_pu", 1.0),
    "V": ("v_pu", 1e-3),  # These two are between phases, and are divided by the bus's kV.
    "kV": ("v_pu", 1.0),
    "A": ("current_a", 1.0),
    "kA": ("current_a", 1e3),
}
"""Each unit's key in a meter's telemetry, and the factor between them."""


class ScadaPoint(Section, frozen=True, kw_only=True):
    """Our value is `sign` · (`scale` · the station's − `offset`)."""

    address: Address
    meter: str | None = None  # `substation`, or one of `meters`; its `unit` says what is measured
    unit: Unit | None = None
    tap: str | None = None  # a regulator's or a transformer's name, as `feederflex check` gives it
    command: Address | None = None  # of that tap's step command
    switch: str | None = None  # like `switch 3`, `line 7` or `Line.sw1`; on is closed
    sign: Literal[1, -1] = 1  # −1 where import is positive, taps count down, or on is open
    scale: Positive = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        if [self.meter, self.tap, self.switch].count(None) != 2:
            raise ValueError("Give one of `meter`, `tap` and `switch`")
        if (self.meter is None) != (self.unit is None):
            raise ValueError("`meter` and `unit` go together")
        if self.command and not self.tap:
            raise ValueError("Only a `tap` takes a `command`")

    @property
    def meaning(self) -> str:
        quantity = f" {UNITS[self.unit][0]}" if self.unit else ""
        return f"{self.meter or self.tap or self.switch}{quantity}"


class ScadaSettings(Section, frozen=True, kw_only=True):
    address: str  # HOST or HOST:PORT
    station: Annotated[int, msgspec.Meta(ge=1, le=0xFFFE)] = 1  # the common address
    commands: bool = False  # whether step commands may be sent
    select: bool = False  # select before each command
    command_type: Literal[46, 47, 59, 60] = 47  # double or step command, or each with a time tag
    timezone: str | None = None  # of the station's time tags
    interrogate_s: Positive = 10.0
    expires_s: Positive = 30.0
    step_s: Positive = 30.0  # how long a tap may take to show a step
    points: tuple[ScadaPoint, ...]

    def __post_init__(self) -> None:
        _ = self.endpoint, self.zone
        if self.expires_s <= self.interrogate_s:
            raise ValueError("Set `expires_s` above `interrogate_s`, or steady values would expire")
        addresses = [a for point in self.points for a in (point.address, point.command) if a]
        for what in (addresses, [point.meaning for point in self.points]):
            if twice := [each for each, count in Counter(what).items() if count > 1]:
                raise ValueError(f"`points` has {twice[0]} twice. Keep one")

    @property
    def zone(self) -> dt.tzinfo:
        return dt.UTC if self.timezone is None else zone_named(self.timezone)

    @property
    def endpoint(self) -> tuple[str, int]:
        try:
            parts = urlsplit(f"//{self.address}")
            if parts.hostname and parts.netloc == self.address and parts.hostname.encode("idna"):
                return parts.hostname, parts.port or PORT
        except ValueError:
            pass
        raise ValueError(f"`address` is {self.address!r}. Write HOST or HOST:PORT")
