"""`state.npz`, which a restart or a standby goes on from with no jump in prices.

It is a numpy archive with no pickles. Format 2 has a JSON `header` with the schedule and the names
of each table's rows, an array for each table, and a `crc32` of all those. In format 1 only the
owners' rows had names, so its others are taken up only on the very same network.
"""

import io
import zlib
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from numpy.lib.recfunctions import rename_fields

from controller.grid.network import Grid
from controller.realtime.estimation.tap_tracking import tap_names
from controller.realtime.memory import Array, Rows, Tables, columns, require
from controller.realtime.pricing.planning.limits import row_names
from protocol.messages import Slot


class FeederState(NamedTuple):
    ts: float
    slots: tuple[Slot, ...]
    tables: Tables


class _Header(msgspec.Struct):
    version: Literal[1, 2]
    ts: float
    slots: tuple[Slot, ...]
    names: dict[str, Sequence[str]] = {}


class _FirstHeader(msgspec.Struct):
    """What format 1 had besides."""

    strategy: str
    network: str  # its digest
    inverters: list[str]
    crc32: int | None = None  # The first release wrote none.


def encode_state(state: FeederState) -> bytes:
    names = {table: rows.names for table, rows in state.tables.items()}
    header = msgspec.json.encode(_Header(2, state.ts, state.slots, names))
    arrays = {table: rows.values for table, rows in state.tables.items()}
    arrays["header"] = np.frombuffer(header, dtype=np.uint8)
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, crc32=_checksum(arrays), **arrays)
    return content.getvalue()


def decode_state(content: bytes, grid: Grid) -> FeederState:
    """Damage can make it raise anything."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = dict(archive)
    header = msgspec.json.decode(arrays["header"].tobytes(), type=_Header)
    if header.version == 1:
        tables = _upgraded(header, arrays, grid)
    else:
        require(arrays.pop("crc32") == _checksum(arrays), "its checksum is wrong")
        tables = {table: Rows(names, arrays[table]) for table, names in header.names.items()}
    require(all(s.start_ts < s.end_ts for s in header.slots), "a slot ends before it starts")
    return FeederState(header.ts, header.slots, tables)


def _upgraded(header: _Header, arrays: dict[str, Array], grid: Grid) -> Tables:
    first = msgspec.json.decode(arrays.pop("header").tobytes(), type=_FirstHeader)
    numbers = [header.ts, *(x for s in header.slots for x in (s.start_ts, s.end_ts, s.quantity_mw))]
    crc32 = zlib.crc32(" ".join(first.inverters).encode() + np.array(numbers, float).tobytes())
    require(first.crc32 in (None, _checksum(arrays, crc32)), "its checksum is wrong")

    tables = {"slot": Rows(["start_ts", "surplus_mws"], arrays["slot"])}
    if "owners" in arrays:
        owners = rename_fields(arrays["owners"], {"shown": "threshold_known"})
        tables["lookahead.costs"] = tables["lookahead.recent"] = Rows(first.inverters, owners)
    if first.network == grid.digest:
        tables["loads"] = Rows([meter.name for meter in grid.meters], arrays["load_mva"])
        for table, old, names in (
            (f"{first.strategy}.duals", "duals", row_names(grid)),
            ("taps", "taps", tap_names(grid)),
        ):
            if old in arrays and len(arrays[old]) == len(names):
                tables[table] = Rows(names, arrays[old])
    return tables


def _checksum(arrays: Mapping[str, Array], crc32: int = 0) -> int:
    """Over the whole, since the archive's own would miss a part that is gone or exchanged."""
    for table in sorted(arrays):
        for name, column in sorted(columns(arrays[table], table), key=lambda each: each[0]):
            crc32 = zlib.crc32(name.encode() + column.tobytes(), crc32)
    return crc32
