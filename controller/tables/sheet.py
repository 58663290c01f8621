"""From a file or a data frame to rows of cells, whatever the encoding and the separator."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Union

from controller.tables import documents, workbook
from controller.tables.cells import (
    MAX_CELLS,
    MAX_FILE_BYTES,
    MAX_ROWS,
    PADDING,
    Cell,
    as_cell,
    too_large,
)
from controller.tables.encodings import decode
from controller.tables.options import DEFAULT_OPTIONS, FileOptions, TableOptions
from protocol.errors import InputError
from runtime.isolation import isolated

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = Union[str, Path, "pd.DataFrame", "pd.Series"]

_STATED_SEPARATOR = re.compile(r'"?sep=([;,|\t])"?[;,]*(?=[\r\n])')  # Excel's own first line
_PACKED_ROW = re.compile(r'[\w ]{1,99}(;"[\w ]{1,99}")+;?')  # like 50Hertz's header


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, each with the number that the user's editor shows."""

    name: str
    rows: list[list[Cell]]
    row_numbers: list[int]
    separator: str | None = None  # None unless the file is CSV
    aim: FileOptions = field(default_factory=FileOptions)

    def pick(self, indices: list[int]) -> "Sheet":
        rows, numbers = [self.rows[i] for i in indices], [self.row_numbers[i] for i in indices]
        return replace(self, rows=rows, row_numbers=numbers)

    def column(self, position: int) -> list[Cell]:
        return [row[position] if position < len(row) else "" for row in self.rows]

    def error(self, index: int, problem: str) -> InputError:
        return InputError(f"{self.name}, row {self.row_numbers[index]}: {problem}")


def load_sheet(
    source: Source,
    options: TableOptions = DEFAULT_OPTIONS,
    role: str = "table",
    unpack: documents.Unpack | None = None,
) -> Sheet:
    """Read a file, by its content and not its suffix.

    `role` says which of a command's files it is. `unpack` knows a publisher's JSON or XML.
    """
    aim = options.aimed_at(role, source)
    if not isinstance(source, str | Path):
        return _collect(f"the {role.replace('_', ' ')} data frame", _frame_rows(source), aim)
    name, raw = str(source), _read_bytes(Path(source))
    if raw.startswith(workbook.SIGNATURES):
        return isolated(name, workbook.LIBRARY, ["openpyxl"], _workbook_sheet, name, raw, aim)
    text = decode(name, raw, aim.encoding or options.encoding)
    if documents.is_document(text):
        rows = ([as_cell(value) for value in row] for row in documents.rows(name, text, unpack))
        return _collect(name, enumerate(rows), aim)
    stated = _STATED_SEPARATOR.match(text)
    text = text[stated.end() :] if stated else text
    separator = stated[1] if stated else _separator(text)
    return _collect(name, _text_rows(name, text, separator), aim, separator)


def _workbook_sheet(name: str, raw: bytes, aim: FileOptions) -> Sheet:
    return _collect(name, enumerate(workbook.workbook_rows(name, raw), 1), aim)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its rights.") from None
    if len(raw) > MAX_FILE_BYTES:
        raise too_large(str(path), f"{MAX_FILE_BYTES >> 20} MiB")
    return raw


def _collect(
    name: str,
    numbered: Iterable[tuple[int, list[Cell]]],
    aim: FileOptions,
    separator: str | None = None,
) -> Sheet:
    sheet = Sheet(name, [], [], separator, aim)
    cells = 0
    for number, row in numbered:
        cells += len(row)
        if number > MAX_ROWS or cells > MAX_CELLS:
            raise too_large(name, f"{MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        while row and row[-1] == "":
            row.pop()
        if len(row) == 1 and _PACKED_ROW.fullmatch(packed := str(row[0])):
            row = list(next(csv.reader([packed.rstrip(";")], delimiter=";")))
        if row:
            sheet.rows.append(row)
            sheet.row_numbers.append(number)
    if not sheet.rows:
        raise InputError(f"{name}: there is nothing in it. Export it again.")
    return sheet


def _separator(text: str) -> str:
    """The comma comes last, since it may be the decimal mark. What is quoted does not count."""
    lines = [line.strip() for line in text[:50_000].splitlines() if line.strip()][:200]
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    lines = [rest or line for rest, line in zip(bare, lines, strict=True)]  # Or quoted as a whole.
    counts = {mark: sum(mark in line for line in lines) for mark in ";\t|,"}
    if (
        len({line.count(",") for line in lines[-counts["|"] - 1 :]}) == 1
        and counts[","] > counts["|"]
    ):
        counts["|"] = 0  # The header has the commas too, so the bars stand in cells, as in BZN|CH.
    return next(mark for mark, count in counts.items() if 2 * count > max(counts.values()) - 1)


def _text_rows(name: str, text: str, separator: str) -> Iterator[tuple[int, list[Cell]]]:
    if text.count("\n") > MAX_ROWS:
        raise too_large(name, f"{MAX_ROWS:,} rows")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if len(row) == 1 and separator in row[0] and "\n" not in row[0]:
                row = next(csv.reader(row, delimiter=separator))  # A line quoted as a whole.
            yield number, [cell.strip(PADDING) for cell in row]
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: {error}. Look for an unclosed quote.") from None


def _frame_rows(data: Union["pd.DataFrame", "pd.Series"]) -> Iterator[tuple[int, list[Cell]]]:
    frame = data.to_frame() if data.ndim == 1 else data
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    elif frame.index.dtype.kind == "M" and not {"start", "time"} & set(frame.columns):
        frame = frame.reset_index(names="start")
    yield 0, [str(column) for column in frame.columns]
    for number, row in enumerate(frame.itertuples(index=False, name=None), 1):
        yield number, [as_cell(value) for value in row]
