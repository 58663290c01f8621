"""From a file or a data frame to rows of cells, whatever the encoding and the separator."""

import codecs
import csv
import datetime as dt
import io
import itertools
import math
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from controller.tables.options import DEFAULT_OPTIONS, TableOptions
from protocol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MAX_FILE_BYTES = 64 * 2**20
MAX_UNPACKED_BYTES = 256 * 2**20  # of a workbook, which is a zip archive
MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000

Source: TypeAlias = Union[str, Path, "pd.DataFrame"]
Cell: TypeAlias = str | float
"""Trimmed text, which is empty for a blank, or a number that a workbook stored as one."""

_PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, each with the number that the user's editor shows."""

    name: str
    rows: list[list[Cell]]
    row_numbers: list[int]
    separator: str | None = None  # None for a workbook or a data frame

    def pick(self, indices: list[int]) -> "Sheet":
        rows, numbers = [self.rows[i] for i in indices], [self.row_numbers[i] for i in indices]
        return Sheet(self.name, rows, numbers, self.separator)

    def error(self, index: int, problem: str) -> InputError:
        return InputError(f"{self.name}, row {self.row_numbers[index]}: {problem}")


def load_sheet(
    source: Source, options: TableOptions = DEFAULT_OPTIONS, role: str = "table"
) -> Sheet:
    """Read a file, by its content and not its suffix. `role` names a data frame in messages."""
    if not isinstance(source, str | Path):
        return _collect(f"the {role} data frame", _frame_rows(source))
    name, raw = str(source), _read_bytes(Path(source))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(name, raw)
    text = _decode(name, raw, options.encoding)
    separator = _separator(text)
    return _collect(name, _text_rows(name, text, separator), separator)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its rights.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise _too_large(str(path), f"{MAX_FILE_BYTES >> 20} MiB")
    return raw


def _too_large(name: str, limit: str) -> InputError:
    return InputError(f"{name}: larger than the limit of {limit}. Cut it to the days you need.")


def _collect(
    name: str, numbered: Iterable[tuple[int, list[Cell]]], separator: str | None = None
) -> Sheet:
    sheet = Sheet(name, [], [], separator)
    cells = 0
    for number, row in numbered:
        cells += len(row)
        if number > MAX_ROWS or cells > MAX_CELLS:
            raise _too_large(name, f"{MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        while row and row[-1] == "":
            row.pop()
        if row:
            sheet.rows.append(row)
            sheet.row_numbers.append(number)
    if not sheet.rows:
        raise InputError(f"{name}: there is nothing in it. Export it again.")
    return sheet


def _decode(name: str, raw: bytes, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    stated = marked or encoding
    for codec in [stated] if stated else _likely_encodings(raw):
        try:
            text = raw.decode(codec)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(
        f"{name}: neither {stated or 'plain'} text nor an Excel workbook. "
        "Save it as CSV in UTF-8, or give --encoding."
    )


def _likely_encodings(raw: bytes) -> list[str]:
    """A wrong code page can garble a heading, which is then not found, but never a digit."""
    head = raw[:2000]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    japanese = ["cp932"] if re.search(rb"(?:[\x81-\x9f][\x40-\xfc]){3}", head) else []
    return ["utf-8", *japanese, "cp1252", "latin-1"]


def _separator(text: str) -> str:
    """The comma comes last, since it may be the decimal mark."""
    lines = [line for line in text[:50_000].splitlines() if line.strip()][:200]
    counts = {mark: sum(mark in line.strip() for line in lines) for mark in ";\t|,"}
    return next(mark for mark, count in counts.items() if 2 * count > max(counts.values()) - 1)


def _text_rows(name: str, text: str, separator: str) -> Iterator[tuple[int, list[Cell]]]:
    if text.count("\n") > MAX_ROWS:
        raise _too_large(name, f"{MAX_ROWS:,} rows")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if len(row) == 1 and separator in row[0] and "\n" not in row[0]:
                row = next(csv.reader(row, delimiter=separator))  # A line quoted as a whole.
            yield number, [cell.strip(_PADDING) for cell in row]
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: {error}. Look for an unclosed quote.") from None


def _workbook(name: str, raw: bytes) -> Sheet:
    """The first visible sheet that holds a table."""
    try:
        for rows in _xlsx_sheets(name, raw) if raw.startswith(b"PK") else _xls_sheets(raw):
            cells = ([_cell(value) for value in row] for row in rows)
            head = list(itertools.islice(cells, 200))
            if sum(len(row) - row.count("") > 1 for row in head) > 1:
                return _collect(name, enumerate(itertools.chain(head, cells), 1))
    except InputError:
        raise
    except Exception as error:  # The libraries raise whatever a damaged file leads them into.
        raise InputError(
            f"{name}: cannot be opened as an Excel workbook ({error}). "
            "Save it again as .xlsx without a password, or as CSV."
        ) from None
    raise InputError(f"{name}: no sheet holds a table. Put each field in a column of its own.")


def _xlsx_sheets(name: str, raw: bytes) -> Iterator[Iterable[Iterable[object]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise _too_large(name, f"{MAX_UNPACKED_BYTES >> 20} MiB unpacked")
    with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # Some writers state a size that cuts the table short.
            yield sheet.iter_rows(values_only=True)


def _xls_sheets(raw: bytes) -> Iterator[Iterable[Iterable[object]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return "#N/A" if cell.ctype in (xlrd.XL_CELL_ERROR, xlrd.XL_CELL_BOOLEAN) else cell.value

    for sheet in book.sheets():
        if not sheet.visibility:
            yield (map(value, row) for row in sheet.get_rows())


def _frame_rows(frame: "pd.DataFrame") -> Iterator[tuple[int, list[Cell]]]:
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    elif frame.index.dtype.kind == "M" and not {"start", "time"} & set(frame.columns):
        frame = frame.reset_index(names="start")
    yield 0, [str(column) for column in frame.columns]
    for number, row in enumerate(frame.itertuples(index=False, name=None), 1):
        yield number, [_cell(value) for value in row]


def _cell(value: object) -> Cell:
    if isinstance(value, str):
        return value.strip(_PADDING)
    if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return "" if value is None else str(value)
