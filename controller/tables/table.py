"""A sheet with a header: columns found by name, and parsed with errors that name the row."""

import copy
import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller.tables.numbers import decimal_mark, parse_number
from controller.tables.options import DEFAULT_OPTIONS, MW_PER_UNIT, TableOptions
from controller.tables.sheet import Cell, Sheet, Source, load_sheet
from controller.tables.times import parse_moments, to_timestamps
from protocol.errors import InputError

MAX_TITLE_ROWS = 50

_TIME_NAMES = ("start", "time", "timestamp", "datetime", "date_time", "start_time")
_ALIASES = {
    "start": (*_TIME_NAMES, *(f"{name}_utc" for name in _TIME_NAMES), "date"),
    "end": ("end_time", "end_utc"),
}
_ALIASES["time"] = _ALIASES["start"]


def heading_key(heading: Cell) -> str:
    """A heading without its case and punctuation: `PV (MW)` is `pv_mw`."""
    text = unicodedata.normalize("NFKC", str(heading)).casefold()
    return re.sub(r"[\W_]+", "_", text).strip("_")


def read_table(
    source: Source, required: Sequence[str], options: TableOptions = DEFAULT_OPTIONS
) -> "Table":
    """Read a table that must have the given columns."""
    return Table(load_sheet(source, options), required, options)


class Table:
    """The rows under the first row that names all the required columns.

    A name that ends in `_mw` also finds `_kw`, `_w`, `_gw` and the bare stem.
    """

    def __init__(
        self, sheet: Sheet, required: Sequence[str], options: TableOptions = DEFAULT_OPTIONS
    ) -> None:
        self.name = sheet.name
        self._options = options
        at = _header_index(sheet, required, options)
        header = sheet.rows[at]
        self.headings = [str(cell) for cell in header]
        self._keys = [heading_key(cell) for cell in header]
        kept = [
            index
            for index, row in enumerate(sheet.rows)
            if index > at and row != header and not _is_comment(row)
        ]
        self._body = sheet.pick(kept)
        if not kept:
            raise sheet.error(at, "there are no rows under this header. Export the file again.")
        for index, row in enumerate(self._body.rows):
            if len(row) > len(header) and sheet.separator:
                raise self.error(
                    index,
                    f"{len(row)} fields under {len(header)} headings. Name every column, and "
                    "separate with semicolons if numbers have decimal commas.",
                )

    def __len__(self) -> int:
        return len(self._body.rows)

    def error(self, index: int, problem: str) -> InputError:
        return self._body.error(int(index), problem)

    def row_number(self, index: int) -> int:
        return self._body.row_numbers[index]

    def has(self, name: str) -> bool:
        return bool(_positions(self._keys, name, self._options))

    def heading(self, name: str) -> str:
        """What the file calls a column."""
        return self.headings[self._position(name)]

    def cells(self, name: str) -> list[Cell]:
        return self._column(self._position(name))

    def texts(self, name: str) -> list[str]:
        """A column in lower case, with whole numbers free of a decimal point."""
        return [
            cell.casefold() if isinstance(cell, str) else f"{cell:.12g}"
            for cell in self.cells(name)
        ]

    def numbers(self, name: str, *, blanks: bool = False) -> NDArray[np.float64]:
        """A column of finite numbers. With `blanks`, an empty cell is NaN and not an error."""
        cells = self.cells(name)
        mark = self._decimal_mark(cells)
        values = {cell: parse_number(cell, mark) for cell in dict.fromkeys(cells)}
        for cell, value in values.items():
            if value is None and not (blanks and cell == ""):
                problem = (
                    "is empty. Fill it in."
                    if cell == ""
                    else f"is {cell!r:.40}. Write a plain number, like 1{mark}5."
                )
                raise self.error(cells.index(cell), f"`{self.heading(name)}` {problem}")
        return np.array([values[cell] for cell in cells], dtype=np.float64)

    def megawatts(self, name: str, *, stated_unit: bool = True) -> NDArray[np.float64]:
        """A column of powers, in the unit that the options state or else its heading names."""
        stated = self._options.unit if stated_unit else None
        named = self._keys[self._position(name)].rpartition("_")[2]
        if named in ("kwh", "mwh", "gwh", "wh") and not stated:
            raise InputError(
                f"{self.name}: `{self.heading(name)}` is an energy, and mean power is wanted. "
                "Convert it, or for hourly slots give --unit kW or --unit MW."
            )
        unit = (stated or named).lower()
        return self.numbers(name) * MW_PER_UNIT.get(unit, 1.0)

    def times(self, name: str) -> NDArray[np.float64]:
        """A column of times in Unix seconds. Bare times of day take their day from `date`."""
        position = self._position(name)
        cells = self._column(position)
        if self.has("date") and re.match(r"\d\d?:\d\d", str(cells[0])):
            days = parse_moments(self.cells("date"), self._options.date_order, self.error)
            cells = [f"{day.date()} {cell or '?'}" for day, cell in zip(days, cells, strict=True)]
        moments = parse_moments(cells, self._options.date_order, self.error)
        in_utc = self._keys[position].endswith("utc")
        return to_timestamps(moments, "UTC" if in_utc else self._options.timezone, self.error)

    def require(self, valid: NDArray[np.bool_], name: str, problem: str) -> None:
        """Refuse the first row that is not valid, quoting its cell in the named column."""
        if not valid.all():
            index = int(np.argmin(valid))
            cell = self.cells(name)[index]
            raise self.error(index, f"`{self.heading(name)}` is {_shown(cell)}, {problem}")

    def where(self, keep: NDArray[np.bool_]) -> "Table":
        """The table with some of its rows."""
        part = copy.copy(self)
        part._body = self._body.pick(np.flatnonzero(keep).tolist())
        return part

    def only(self, name: str, area: str | None) -> "Table":
        """The rows of one area, which need not be named if the column holds no other."""
        texts = self.texts(name)
        if area is None and len(set(texts)) == 1:
            return self
        if area is None or area.casefold() not in texts:
            raise InputError(
                f"{self.name}: `{self.heading(name)}` holds "
                f"{', '.join(sorted(set(map(_shown, self.cells(name))))):.200}. Choose with --area."
            )
        return self.where(np.array(texts) == area.casefold())

    def _position(self, name: str) -> int:
        positions = _positions(self._keys, name, self._options)
        if not positions:
            raise InputError(f"{self.name}: {_missing(name, self.headings, self._options)}")
        if len(positions) > 1:
            raise InputError(
                f"{self.name}: columns {positions[0] + 1} and {positions[1] + 1} are both "
                f"`{self.headings[positions[0]]}`. Remove or rename one."
            )
        return positions[0]

    def _column(self, position: int) -> list[Cell]:
        return [row[position] if position < len(row) else "" for row in self._body.rows]

    def _decimal_mark(self, cells: list[Cell]) -> str:
        everything = itertools.chain.from_iterable(self._body.rows)
        if mark := self._options.decimal or decimal_mark(cells) or decimal_mark(everything):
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


def has_columns(sheet: Sheet, names: Sequence[str]) -> bool:
    """Whether a row near the top has exactly these headings, among others."""
    wanted = {heading_key(name) for name in names}
    return any(wanted <= set(map(heading_key, row)) for row in sheet.rows[:MAX_TITLE_ROWS])


def _shown(cell: Cell) -> str:
    """A cell for a message, in quotes if it is empty or would disturb a terminal."""
    text = str(cell)[:40]
    return text if text and text.isprintable() else repr(text)


def _is_comment(row: list[Cell]) -> bool:
    """`# like this`, and not a row that starts with a spreadsheet's error, like `#REF!`."""
    return str(row[0]).startswith("#" if len(row) == 1 else "# ")


def _positions(keys: list[str], name: str, options: TableOptions) -> list[int]:
    """Where the best spelling of a name stands in a header."""
    if name in options.columns:  # The options serve several files, so our own name stays valid.
        spellings = [heading_key(options.columns[name]), name]
    else:
        spellings = [heading_key(name), *_ALIASES.get(name, ())]
        if name.endswith("_mw"):
            stem = name.removesuffix("_mw")
            spellings += [*(f"{stem}_{unit}" for unit in MW_PER_UNIT), stem]
        if name.endswith("price"):
            spellings += [key for key in keys if re.fullmatch(rf"{name}_([a-z]{{3}}_)?mwh", key)]
    found = next((spelling for spelling in spellings if spelling in keys), None)
    return [position for position, key in enumerate(keys) if key == found]


def _header_index(sheet: Sheet, required: Sequence[str], options: TableOptions) -> int:
    lacking = []
    for index, row in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        keys = [heading_key(cell) for cell in row]
        lacking.append([name for name in required if not _positions(keys, name, options)])
        if not lacking[-1]:
            return index
    best = min(
        range(len(lacking)), key=lambda index: (len(lacking[index]), -len(sheet.rows[index]))
    )
    raise sheet.error(best, _missing(lacking[best][0], sheet.rows[best], options))


def _missing(name: str, headings: Sequence[Cell], options: TableOptions) -> str:
    found = ", ".join(repr(heading) for heading in headings)
    return (
        f"there is no column `{options.columns.get(name, name)}` among {found:.300}. "
        f"Name one so, or give --column {name}=HEADING."
    )
