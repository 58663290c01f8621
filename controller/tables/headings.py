"""What a heading says: which of our columns it is, and in which unit or time zone."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from controller.tables.cells import Cell
from controller.tables.numbers import parse_number
from controller.tables.options import MW_PER_UNIT
from protocol.errors import InputError

_STARTS = (
    "start",
    "time",
    "timestamp",
    "datetime",
    "date_time",
    "start_time",
    "start_date",
    "period_start",
    "interval_start",
    "delivery_start",
    "delivery_period",
    "mtu",
    "datum_von",
)
_ALIASES = {
    "start": _STARTS,
    "time": _STARTS,
    "date": ("delivery_date", "deliverydate", "datum"),
    "hours": ("hour",),
    "repeated": ("dstflag", "repeated_hour_flag"),
    "price": ("day_ahead_price",),
    "p10_mw": ("pv_p10_mw", "pv_p10_kw", "pv_p10"),
    "p90_mw": ("pv_p90_mw", "pv_p90_kw", "pv_p90"),
}
_TIMES = ("start", "time", "end", "date")
_SPAN = "(?:period|interval|hour|delivery|date|datum|time|timestamp|datetime|slot|mtu)"
_END = "(?:end|ends|ending|ende|bis|until)"
_ZONES = {
    "UTC": "utc|gmt",
    "Europe/Brussels": "cet_cest|mez_mesz|cet|mez",
    "Europe/Athens": "eet_eest|eet",
    "Europe/Lisbon": "wet_west|wet",
}
_ANY_ZONE = rf"_(?:{'|'.join(_ZONES.values())}|cest|mesz)(?:_\d+)*$"
_CENTS = (
    r"(?:^|_)(?:ct|cts|cents?|eurocents?|ceur|øre|öre|ore|pence|[cp](?=_(?:per_)?[km]wh))(?:_|$)"
)
_POWER = r"[kmg]?wh?"


def heading_key(heading: Cell) -> str:
    """A heading without its case and punctuation: `PV (MW)` is `pv_mw`."""
    text = unicodedata.normalize("NFKC", str(heading)).casefold().replace("¢", " ct ")
    return re.sub(r"[\W_]+", "_", text).strip("_")


def says_end(heading: str) -> bool:
    """Whether a heading is that of the ends of intervals, like `period_end` or `HourEnding`."""
    key = heading_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    ends = re.search(rf"(?:^|_|{_SPAN}){_END}(?:$|_|{_SPAN})", key)
    return bool(ends) and not re.search("start|begin|from|von", key)


def named_zone(heading: str) -> tuple[str | None, bool]:
    """The zone that a heading names, and whether beyond doubt: `CET` may lack summer time."""
    for zone, names in _ZONES.items():
        if found := re.search(rf"(?:^|_)({names})$|(utc)$", heading_key(heading)):
            return zone, zone == "UTC" or "_" in found[1]
    return None, False


def power_unit(heading: str) -> str | None:
    """The unit of power or of energy that ends a heading, or stands in brackets in it."""
    words = [heading_key(heading).rpartition("_")[2], *re.findall(r"[(\[](\w+)[)\]]", heading)]
    return next((word.lower() for word in words if re.fullmatch(_POWER, word.lower())), None)


def price_factor(heading: str) -> float | None:
    """What turns a heading's prices into currency per MWh. None for cents of who knows what."""
    key = heading_key(heading).replace("k_wh", "kwh")
    per_mwh = 1000.0 if "kwh" in key else 1.0
    if re.search(_CENTS, key):
        return per_mwh / 100 if re.search("[km]wh", key) else None
    return per_mwh


class HeaderRow:
    """A row of headings. `columns` holds the user's or the publisher's for some of our names."""

    def __init__(self, file: str, row: Sequence[Cell], columns: Mapping[str, str]) -> None:
        self.headings = [str(cell) for cell in row]
        self._file = file
        self._keys = [heading_key(cell) for cell in row]
        self._named = {name: heading_key(heading) for name, heading in columns.items()}
        self._columns = columns

    def as_pandas_wrote_it(self) -> "HeaderRow":
        """The header with names for an index that has none, and for a series that has none."""
        header = HeaderRow(self._file, self.headings, self._columns)
        if self._keys[0] in ("", "unnamed_0"):
            header._keys[0] = "date"
        if [parse_number(heading, ".") for heading in self.headings[1:]] == [0]:
            header._keys[1] = "price"
        return header

    def has(self, name: str) -> bool:
        """Whether it has a column, or for the rows' starts another that tells them."""
        others = ("end", "date") if name in ("start", "time") else ()
        return any(self.positions(each) for each in (name, *others))

    def has_named(self, name: str) -> bool:
        """Whether a column is found by the heading that was given for it."""
        return any(self._keys[at].startswith(self._named[name]) for at in self.positions(name))

    def positions(self, name: str) -> list[int]:
        """Where the best spelling of a name stands.

        The options serve several files, so a file that lacks their heading is read as without.
        """
        if self._named.get(name) in self._keys:
            return [at for at, key in enumerate(self._keys) if key == self._named[name]]
        keys = [re.sub(_ANY_ZONE, "", key) for key in self._keys] if name in _TIMES else self._keys
        ends = self._named.get("end") if name != "end" else None
        for spelling in self._spellings(name):
            found = [
                at
                for at, key in enumerate(keys)
                if re.fullmatch(spelling, key) and self._keys[at] != ends
            ]
            if found:
                return self._clearest(found) if name in _TIMES else found
        return []

    def position(self, name: str) -> int:
        positions = self.positions(name)
        if not positions:
            raise InputError(f"{self._file}: {self.missing(name)}")
        if len(positions) > 1:
            first, second = (self.headings[at] for at in positions[:2])
            alike = self._keys[positions[0]] == self._keys[positions[1]]
            raise InputError(
                f"{self._file}: columns {positions[0] + 1} and {positions[1] + 1} are both "
                + (
                    f"`{first}`. Remove or rename one."
                    if alike
                    else f"`{name}`: {first!r} and {second!r}. Choose with --column {name}=HEADING."
                )
            )
        return positions[0]

    def missing(self, name: str) -> str:
        found = ", ".join(map(repr, self.headings))
        return (
            f"there is no column `{self._columns.get(name, name)}` among {found:.300}. "
            f"Name one so, or give --column {name}=HEADING."
        )

    def _spellings(self, name: str) -> list[str]:
        """Patterns of keys, the best first."""
        spellings = [re.escape(heading_key(name)), *_ALIASES.get(name, ())]
        if name == "end":
            spellings.append(rf"(?:{_SPAN}_?)*{_END}(?:_?{_SPAN})*")
        elif name.endswith("_mw"):
            stem = re.escape(name.removesuffix("_mw"))
            spellings += [*(f"{stem}_{unit}" for unit in MW_PER_UNIT), stem]
        elif name.endswith("price"):
            spellings += [rf"{stem}(?:_[^\W_]{{1,9}}){{0,3}}_[km]wh" for stem in spellings]
        if self._named.get(name):
            spellings.append(rf"{re.escape(self._named[name])}_.+")  # a heading's first words
        return spellings

    def _clearest(self, positions: list[int]) -> list[int]:
        """Of the same times in several zones, those with no zone named, or else those in UTC."""
        bare = [at for at in positions if not re.search(_ANY_ZONE, self._keys[at])]
        return bare or [at for at in positions if self._keys[at].endswith("utc")] or positions
