"""Where a sheet's table is: under any titles, and without its units, comments and footers."""

import re
from collections.abc import Sequence

from controller.tables.cells import Cell
from controller.tables.headings import HeaderRow, heading_key
from controller.tables.numbers import parse_number
from controller.tables.options import TableOptions
from controller.tables.sheet import Sheet
from controller.tables.times import is_date, split_interval

MAX_TITLE_ROWS = 50

_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|summe|gesamt|min|minimum|max|maximum|average|avg|mean|mittelwert"
    r"|durchschnitt|base|baseload|peak|peakload|off.peak|source|quelle)\b",
    re.IGNORECASE,
)


def header_with(sheet: Sheet, names: Sequence[str]) -> list[str]:
    """The row near the top that has exactly these headings, among others. Empty if none has."""
    wanted = {heading_key(name) for name in names}
    rows = (row for row in sheet.rows[:MAX_TITLE_ROWS] if wanted <= set(map(heading_key, row)))
    return [str(cell) for cell in next(rows, [])]


def has_columns(sheet: Sheet, names: Sequence[str]) -> bool:
    return bool(header_with(sheet, names))


def find_header(
    sheet: Sheet, required: Sequence[str], options: TableOptions
) -> tuple[int, HeaderRow]:
    """The first row that names all the required columns, and its index."""
    plain = [HeaderRow(sheet.name, row, options.columns) for row in sheet.rows[:MAX_TITLE_ROWS]]
    for headers in (plain, (header.as_pandas_wrote_it() for header in plain)):
        for index, header in enumerate(headers):
            if all(map(header.has, required)):
                for name in sheet.aim.columns:
                    if not header.has_named(name):
                        raise sheet.error(index, header.missing(name))
                return index, header
    lacking = [[name for name in required if not header.has(name)] for header in plain]
    best = min(range(len(plain)), key=lambda index: (len(lacking[index]), -len(sheet.rows[index])))
    raise sheet.error(best, plain[best].missing(lacking[best][0]))


def find_body(sheet: Sheet, at: int) -> tuple[Sheet, dict[int, str]]:
    """The rows of data under a header, and by position what a row of units says of each column."""
    header = sheet.rows[at]
    kept = [
        index
        for index, row in enumerate(sheet.rows)
        if index > at and row != header and not _is_comment(row)
    ]
    units: list[Cell] = []
    if kept and _is_all_words(sheet.rows[kept[0]]):
        units = sheet.rows[kept[0]]
        kept = [index for index in kept if sheet.rows[index] != units]
    while kept and _is_footer(sheet.rows[kept[-1]]):
        kept.pop()
    if not kept:
        raise sheet.error(at, "there are no rows under this header. Export the file again.")
    for index in kept if sheet.separator else ():
        if len(sheet.rows[index]) > len(header):
            raise sheet.error(
                index,
                f"{len(sheet.rows[index])} fields under {len(header)} headings. Name every "
                "column, and separate with semicolons if numbers have decimal commas.",
            )
    return sheet.pick(kept), dict(enumerate(map(str, units)))


def _is_comment(row: list[Cell]) -> bool:
    """`# like this`, and not a row that starts with a spreadsheet's error, like `#REF!`."""
    return str(row[0]).startswith("#" if len(row) == 1 else "# ")


def _is_all_words(row: list[Cell]) -> bool:
    """Whether no cell is a value, or even looks like a damaged one."""
    return not any(_is_value(cell) or re.match(r"[\d#]", str(cell)) for cell in row)


def _is_footer(row: list[Cell]) -> bool:
    """A total or a remark. A row of data with a damaged time is neither, and is refused later."""
    label = str(next(cell for cell in row if cell != ""))
    if _SUMMARY.match(label):
        return not any(is_date(cell) for cell in row) or label.lower().startswith(("so", "qu"))
    return _is_all_words(row)


def _is_value(cell: Cell) -> bool:
    is_number = any(parse_number(cell, mark) is not None for mark in ".,")
    return is_number or is_date(split_interval(cell)[0])
