"""Excel workbooks, old and new. Their libraries are run only in a child process."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from controller.tables.cells import Cell, as_cell
from protocol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
LIBRARY = "the reader of workbooks"
MAX_UNPACKED_BYTES = 256 * 2**20
MAX_STORED_CELLS = 5_000_000
MAX_COLUMNS = 16_384  # as in Excel

_CELL_OR_ROW = re.compile(rb"<(?:\w{1,20}:)?(c|row)[\s/>]")


def check_archive(name: object, file: IO[bytes]) -> None:
    """Refuse a zip archive that holds too much, far sooner than a library would have parsed it."""

    def within(count: int, most: int, limit: str) -> None:
        if count > most:
            raise InputError(f"{name}: larger than the limit of {limit}. Save only what is needed.")

    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        within(size, MAX_UNPACKED_BYTES, f"{MAX_UNPACKED_BYTES >> 20} MiB unpacked")
        cells = 0
        for member in archive.infolist():
            with archive.open(member) as part:
                row = b""  # a letter for each of its cells so far
                while chunk := part.read(2**20):
                    tags = b"".join(_CELL_OR_ROW.findall(chunk))
                    *whole, row = (row + tags).split(b"row")
                    cells += tags.count(b"c")
                    within(max(map(len, [*whole, row])), MAX_COLUMNS, f"{MAX_COLUMNS:,} columns")
                    within(cells, MAX_STORED_CELLS, f"{MAX_STORED_CELLS:,} cells")


def workbook_rows(name: str, raw: bytes) -> Iterator[list[Cell]]:
    """The rows of the first visible sheet that holds a table."""
    try:
        for rows in _xlsx_sheets(name, raw) if raw.startswith(b"PK") else _xls_sheets(raw):
            cells = ([as_cell(value) for value in row] for row in rows)
            head = list(itertools.islice(cells, 200))
            if sum(len(row) - row.count("") > 1 for row in head) > 1:
                yield from itertools.chain(head, cells)
                return
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries raise whatever a damaged file leads them into.
        raise InputError(
            f"{name}: cannot be opened as an Excel workbook ({error}). "
            "Save it again as .xlsx without a password, or as CSV."
        ) from None
    raise InputError(f"{name}: no sheet holds a table. Put each field in a column of its own.")


def workbook_frames(path: Path) -> dict[str, "pd.DataFrame"]:
    """Each sheet of an .xlsx file, with its first column as the index and without empty rows."""
    import pandas as pd

    with path.open("rb") as file:
        check_archive(path, file)
        sheets = pd.read_excel(file, sheet_name=None, index_col=0, engine="openpyxl")
    return {name: table.dropna(how="all") for name, table in sheets.items()}


def _xlsx_sheets(name: str, raw: bytes) -> Iterator[Iterable[Iterable[object]]]:
    import openpyxl

    check_archive(name, io.BytesIO(raw))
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
