"""Files that are small, and would take gigabytes to read."""

import json
import zipfile

import openpyxl
import pytest

from controller.dayahead.bidfile import read_schedule
from controller.grid.network import read_grid
from controller.tables import load_sheet
from protocol.errors import InputError

READERS = pytest.mark.parametrize("read", [load_sheet, read_grid])


def workbook(folder, rows, repeats):
    openpyxl.Workbook().save(folder / "empty.xlsx")
    with (
        zipfile.ZipFile(folder / "empty.xlsx") as empty,
        zipfile.ZipFile(folder / "in.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
    ):
        for name in empty.namelist():
            head, mark, tail = empty.read(name).partition(b"</sheetData>")
            with book.open(name, "w") as part:
                part.writelines([head, *[rows] * (repeats if mark else 0), mark, tail])
    return folder / "in.xlsx"


@READERS
@pytest.mark.parametrize(
    ("rows", "repeats", "limit"),
    [
        (b"<row>" + b"<c/>" * 20_000 + b"</row>", 1, "16,384 columns"),
        pytest.param(b" " * 2**20, 257, "256 MiB unpacked", marks=pytest.mark.slow),
        pytest.param(
            b"<row>" + b"<c/>" * 10_000 + b"</row>", 501, "5,000,000 cells", marks=pytest.mark.slow
        ),
    ],
    ids=["columns", "bytes", "cells"],
)
def test_a_workbook_has_limits(tmp_path, read, rows, repeats, limit):
    with pytest.raises(InputError, match=rf"^[^:]*in\.xlsx: larger than the limit of {limit}"):
        read(workbook(tmp_path, rows, repeats))


@READERS
def test_json_has_limits(tmp_path, read):
    for text, limit in ("[" * 101 + "]" * 101, "100 deep"), ("[" + "[]," * 4_000_000, "lists"):
        (path := tmp_path / "in.json").write_text(text)
        with pytest.raises(InputError, match=rf"in\.json: .*{limit}"):
            read(path)


def test_brackets_in_a_text_are_no_nesting(tmp_path):
    (path := tmp_path / "in.json").write_text(json.dumps([{"note": (note := '"[' * 300)}]))
    assert load_sheet(path).rows == [["note"], [note]]


def test_a_sparse_table_of_a_network_is_not_filled_in(tmp_path):
    bus = {f"column {n}": {str(n): 1} for n in range(5000)}
    (path := tmp_path / "in.json").write_text(json.dumps({"version": "1.6", "bus": bus}))
    with pytest.raises(InputError, match="over 20,000,000 cells"):
        read_grid(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"start,quantity_mw\n1.1.2026 10:00{' ' * 100_000}?,1", "not a date"),
        ("<table><tr><![td>", "HTML is damaged"),
    ],
    ids=["spaces", "html"],
)
def test_what_would_stall_or_trip_a_parser_is_refused(tmp_path, text, message):
    (path := tmp_path / "in.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_schedule(path)
