"""The controller's memory, saved so that a restart or a new network causes no jump in prices.

Format 1 is a numpy `.npz` archive with no pickles: a JSON `header`, and the named arrays.
"""

import hashlib
import io
import logging
import zlib
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from controller.grid.network import Grid
from controller.realtime.pricing.planning.limits import row_names
from controller.realtime.pricing.planning.response import COST
from controller.realtime.service.sanity import check_memory, columns
from controller.realtime.tick import Controller
from protocol.messages import Slot
from runtime import stored

log = logging.getLogger(__name__)

MAX_AGE_S = 300.0  # Older duals say nothing about the present sun. The bid and owners do not age.


class Header(msgspec.Struct):
    version: Literal[1]
    ts: float
    strategy: str
    network: str  # a digest
    inverters: list[str]
    slots: tuple[Slot, ...]
    crc32: int | None = None  # The first release wrote none.


class Snapshot(NamedTuple):
    header: Header
    arrays: dict[str, NDArray[Any]]


def take(controller: Controller, ts: float) -> Snapshot:
    names = [device.name for device in controller.grid.inverters]
    header = Header(
        1, ts, controller.settings.strategy, _digest(controller), names, controller.slots
    )
    return Snapshot(header, {name: array.copy() for name, array in controller.memory.items()})


def restore(controller: Controller, snapshot: Snapshot, ts: float) -> bool:
    """Take up what still holds of a snapshot. Slots that the controller has already prevail."""
    header, arrays = snapshot
    newer = controller.slots
    controller.take_slots(header.slots)
    controller.take_slots(newer)
    if header.strategy != controller.settings.strategy:
        return False
    recent = abs(ts - header.ts) <= MAX_AGE_S
    same_network = header.network == _digest(controller)
    for name, live in controller.memory.items():
        saved = arrays.get(name)
        if saved is None:
            continue
        if name == "owners":  # What was learnt of an owner holds on any network.
            row_of = {inverter: row for row, inverter in enumerate(header.inverters)}
            rows = np.array([row_of.get(device.name, -1) for device in controller.grid.inverters])
            fields = {*(live.dtype.names or ())} & {*(saved.dtype.names or ())}
            for field in fields - {"own_effect"} if recent else fields & {*COST}:
                live[field][rows >= 0] = saved[field][rows[rows >= 0]]
        elif recent and saved.shape == live.shape and (same_network or name == "slot"):
            live[...] = saved
    return recent


def carry_over(old: Controller, new: Controller) -> None:
    """From one network to another: each limit keeps its dual, and each tap its position."""
    for name, keys in (("duals", row_names), ("taps", _tap_names)):
        if name in old.memory and name in new.memory:
            value_of = dict(zip(keys(old.grid), old.memory[name].tolist(), strict=True))
            fresh = zip(keys(new.grid), new.memory[name].tolist(), strict=True)
            new.memory[name][:] = [value_of.get(key, value) for key, value in fresh]


def _tap_names(grid: Grid) -> list[Any]:
    """A tap that the new file has elsewhere is not the same."""
    return [(changer.name, changer.position) for changer in grid.model.tap_changers]


def save(snapshot: Snapshot, path: Path) -> None:
    """Replace the file in one step. It blocks, so call it outside the event loop."""
    header = replace(snapshot.header, crc32=_checksum(snapshot))
    text, content = np.frombuffer(msgspec.json.encode(header), dtype=np.uint8), io.BytesIO()
    np.savez(content, allow_pickle=False, header=text, **snapshot.arrays)
    stored.replace_file(path, content.getvalue(), lasting=False)


def load(path: Path, controller: Controller | None = None) -> Snapshot | None:
    """The saved snapshot, or None. One that is damaged, or holds nonsense, is set aside."""

    def parse(content: bytes) -> Snapshot:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = msgspec.json.decode(arrays.pop("header").tobytes(), type=Header)
        snapshot = Snapshot(header, arrays)
        if header.crc32 not in (None, _checksum(snapshot)):
            raise ValueError("its checksum is wrong")
        if any(slot.end_ts <= slot.start_ts for slot in header.slots):
            raise ValueError("a slot ends before it starts")
        if controller and header.strategy == controller.settings.strategy:
            same_network = header.network == _digest(controller)
            check_memory(arrays, controller, len(header.inverters), same_network=same_network)
        return snapshot

    try:
        return stored.load(path, parse)
    except stored.Damaged:
        return None
    except PermissionError as error:
        log.warning("%s cannot be read (%s); starting afresh", path, error.strerror)
        return None


def _checksum(snapshot: Snapshot) -> int:
    """Over the whole, since the archive's own would miss a part that is gone or exchanged."""
    header = snapshot.header
    numbers = [header.ts, *(x for s in header.slots for x in (s.start_ts, s.end_ts, s.quantity_mw))]
    crc32 = zlib.crc32(" ".join(header.inverters).encode() + np.array(numbers, float).tobytes())
    for name, array in columns(snapshot.arrays):
        crc32 = zlib.crc32(name.encode() + array.tobytes(), crc32)
    return crc32


def _digest(controller: Controller) -> str:
    circuit = controller.grid.circuit
    parts = (circuit.pattern.later, circuit.y_diagonal, controller.grid.inverter_nodes)
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
