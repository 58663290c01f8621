"""What every kind of file is read into, and how much of it there may be."""

import datetime as dt
import math
import numbers
from typing import TypeAlias

from protocol.errors import InputError

MAX_FILE_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000

Cell: TypeAlias = str | float
"""Trimmed text, which is empty for a blank, or a number that the file stored as one."""

PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"


def as_cell(value: object) -> Cell:
    if isinstance(value, str):
        return value.strip(PADDING)
    if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        try:
            return "" if math.isnan(value) else float(value)
        except OverflowError:  # JSON's integers have no limit.
            return "inf"
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return "" if value is None else str(value)


def too_large(name: str, limit: str) -> InputError:
    return InputError(f"{name}: larger than the limit of {limit}. Cut it to the days you need.")
