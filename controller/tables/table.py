"""A sheet with a header: columns found by name, and parsed with errors that name the row."""

import copy
import itertools
import logging
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from controller.arrays import Flags, Floats
from controller.tables.cells import Cell
from controller.tables.headings import power_unit, price_factor
from controller.tables.layout import find_body, find_header
from controller.tables.numbers import decimal_mark, is_blank, parse_number
from controller.tables.options import DEFAULT_OPTIONS, MW_PER_UNIT, TableOptions
from controller.tables.sheet import Sheet, Source, load_sheet
from controller.tables.stamps import Stamps, read_stamps
from controller.tables.times import parse_moments, to_timestamps
from protocol.errors import InputError

log = logging.getLogger(__name__)

_STARTS = ("start", "time")


def read_table(
    source: Source,
    required: Sequence[str],
    options: TableOptions = DEFAULT_OPTIONS,
    role: str = "table",
) -> "Table":
    """Read a table that must have the given columns."""
    return Table(load_sheet(source, options, role), required, options)


class Table:
    """The rows under the first row that names all the required columns.

    A name that ends in `_mw` also finds `_kw`, `_w`, `_gw` and the bare stem. To require `start`
    or `time` is to require the rows' times, in whichever way the file gives them.
    """

    def __init__(
        self, sheet: Sheet, required: Sequence[str], options: TableOptions = DEFAULT_OPTIONS
    ) -> None:
        self.name = sheet.name
        self.options = options.overlaid(sheet.aim)
        at, self._header = find_header(sheet, required, self.options)
        self.headings = self._header.headings
        self._body, self._units = find_body(sheet, at)
        self._stamps: Stamps | None = None
        if start := next((name for name in _STARTS if name in required), None):
            self._stamps = read_stamps(self._body, self._header, start, self.options)
            self._drop_skipped_hour(self._stamps)

    def __len__(self) -> int:
        return len(self._body.rows)

    def error(self, index: int, problem: str) -> InputError:
        return self._body.error(int(index), problem)

    def row_number(self, index: int) -> int:
        return self._body.row_numbers[index]

    def has(self, name: str) -> bool:
        return bool(self._header.positions(name))

    def heading(self, name: str) -> str:
        """What the file calls a column."""
        return self.headings[self._header.position(name)]

    def cells(self, name: str) -> list[Cell]:
        return self._body.column(self._header.position(name))

    def texts(self, name: str) -> list[str]:
        """A column in lower case, with whole numbers free of a decimal point."""
        cells = self.cells(name)
        texts = {cell: _comparable(cell) for cell in set(cells)}
        return [texts[cell] for cell in cells]

    def numbers(self, name: str, *, blanks: bool = False) -> Floats:
        """A column of finite numbers. With `blanks`, a missing one is NaN and not an error."""
        cells = self.cells(name)
        mark = self._decimal_mark(cells)
        values = {cell: parse_number(cell, mark) for cell in dict.fromkeys(cells)}
        for cell, value in values.items():
            if value is None and not (blanks and is_blank(cell)):
                problem = (
                    "is empty. Fill it in."
                    if cell == ""
                    else f"is {cell!r:.40}. Write a plain number, like 1{mark}5."
                )
                raise self.error(cells.index(cell), f"`{self.heading(name)}` {problem}")
        return np.array([values[cell] for cell in cells], dtype=np.float64)

    def filled(self, name: str) -> Flags:
        return np.array([not is_blank(cell) for cell in self.cells(name)])

    def unit(self, name: str) -> str:
        """A column's heading, with what a row of units says of it."""
        position = self._header.position(name)
        return f"{self.headings[position]} {self._units.get(position, '')}".strip()

    def megawatts(self, name: str, *, stated_unit: bool = True, blanks: bool = False) -> Floats:
        """A column of powers, in the unit that the options state or else the file names."""
        stated = self.options.unit if stated_unit else None
        unit = (stated or power_unit(self.unit(name)) or "mw").lower()
        if unit not in MW_PER_UNIT:
            raise InputError(
                f"{self.name}: `{self.unit(name)}` is an energy, and mean power is wanted. "
                "Convert it, or for hourly slots give --unit kW or --unit MW."
            )
        return self.numbers(name, blanks=blanks) * MW_PER_UNIT[unit]

    def prices(self, name: str, *, blanks: bool = False) -> Floats:
        """A column of prices per MWh, in whole units of their currency."""
        factor = price_factor(self.unit(name))
        if factor is None:
            raise InputError(
                f"{self.name}: `{self.unit(name)}` is in cents, and does not say of what. "
                "Write ct/kWh or ct/MWh in the heading."
            )
        values = self.numbers(name, blanks=blanks)
        return values if factor == 1 else np.round(values * factor, 9)

    def times(self, name: str) -> Floats:
        """A column of times in Unix seconds."""
        if self._stamps and name in _STARTS:
            return self._stamps.starts_ts(self.error)
        moments = parse_moments(self.cells(name), self.options.date_order, self.error)
        return to_timestamps(moments, self.options.timezone, self.error)

    def lengths_s(self) -> Floats | None:
        """How long each row lasts, if the file says."""
        return self._stamps.lengths_s(self.error) if self._stamps else None

    def require(self, valid: Flags, name: str, problem: str) -> None:
        """Refuse the first row that is not valid, quoting its cell in the named column."""
        if not valid.all():
            index = int(np.argmin(valid))
            cell = self.cells(name)[index]
            raise self.error(index, f"`{self.heading(name)}` is {_shown(cell)}, {problem}")

    def where(self, keep: Flags) -> "Table":
        """The table with some of its rows."""
        part = copy.copy(self)
        part._keep(np.flatnonzero(keep).tolist())
        return part

    def with_certain_times(self) -> "Table":
        """The table without autumn's repeated hour, if rows are missing that would place it."""
        try:
            self.times("start")
        except InputError:
            if self._stamps is None or (repeated := self._stamps.repeated()).all():
                raise
            return self.where(~repeated)
        return self

    def only(self, name: str, area: str | None) -> "Table":
        """The rows of one area, which need not be named if the column holds no other."""
        texts = self.texts(name)
        if area is None and len(set(texts)) == 1:
            return self
        if area is None or _comparable(area) not in texts:
            raise InputError(
                f"{self.name}: `{self.heading(name)}` holds "
                f"{', '.join(sorted(set(map(_shown, self.cells(name))))):.200}. Choose with --area."
            )
        return self.where(np.array(texts) == _comparable(area))

    def _keep(self, rows: list[int]) -> None:
        self._body = self._body.pick(rows)
        self._stamps = self._stamps.pick(rows) if self._stamps else None

    def _drop_skipped_hour(self, stamps: Stamps) -> None:
        """Some publishers give every day 24 hours, and fill in the one that spring lacks."""
        if skipped := stamps.skipped():
            row = self._body.rows[skipped[0]]
            filled = any(parse_number(cell, mark) for cell in row for mark in ".,")
            if filled and not stamps.zone_is_known:
                log.warning(
                    "%s, row %d: the clocks of %s skip this hour, so its values are left out. "
                    "If they are real, check --timezone.",
                    self.name,
                    self.row_number(skipped[0]),
                    stamps.timezone,
                )
            self._keep(sorted(set(range(len(self))) - set(skipped)))

    def _decimal_mark(self, cells: list[Cell]) -> str:
        """What a column shows goes before an option, which may be meant for another file."""
        everything = itertools.chain.from_iterable(self._body.rows)
        if mark := decimal_mark(cells) or self.options.decimal or decimal_mark(everything):
            return mark
        for index, cell in enumerate(cells):
            plain_csv = self._body.separator == "," and "," not in str(cell)
            if not plain_csv and parse_number(cell, ".") != parse_number(cell, ","):
                raise self.error(
                    index,
                    f"{cell!r} may have a decimal mark or a thousands mark. "
                    "Give --decimal . or --decimal , to name the decimal mark.",
                )
        return "."


def _comparable(cell: Cell) -> str:
    text = (
        unicodedata.normalize("NFC", cell).casefold() if isinstance(cell, str) else f"{cell:.12g}"
    )
    return re.sub(r"^(\d+)[.,]00?$", r"\1", text)


def _shown(cell: Cell) -> str:
    """A cell for a message, in quotes if it is empty or would disturb a terminal."""
    text = str(cell)[:40]
    return text if text and text.isprintable() else repr(text)
