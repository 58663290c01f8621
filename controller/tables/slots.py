"""Rows in order of time: their spacing, and values over evenly spaced slots."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.tables.table import Table
from controller.tables.times import iso
from protocol.errors import InputError

SLOT_LENGTHS_S = (3600, 1800, 900, 300)


@dataclass(frozen=True)
class Slots:
    """Consecutive slots of one length."""

    first_ts: float
    length_s: float
    count: int

    @property
    def end_ts(self) -> float:
        return self.first_ts + self.count * self.length_s

    @property
    def hours(self) -> float:
        """The length of one slot."""
        return self.length_s / 3600

    @property
    def starts(self) -> NDArray[np.float64]:
        return self.first_ts + self.length_s * np.arange(self.count, dtype=np.float64)

    def within(self, first_ts: float, end_ts: float) -> "Slots":
        """Those of the slots that lie wholly in a span."""
        first = max(0, math.ceil((first_ts - self.first_ts) / self.length_s))
        end = min(self.count, math.floor((end_ts - self.first_ts) / self.length_s))
        return Slots(self.first_ts + first * self.length_s, self.length_s, max(0, end - first))

    def __str__(self) -> str:
        return f"{iso(self.first_ts)} to {iso(self.end_ts)}"


@dataclass(frozen=True)
class Series:
    """One value a slot. `name` says where it came from."""

    name: str
    slots: Slots
    values: NDArray[np.float64]

    def over(self, slots: Slots) -> NDArray[np.float64]:
        """The mean over each of some other slots, which may be longer or shorter."""
        require_cover(self.name, self.slots, slots.first_ts, slots.end_ts)
        offset_s = round(slots.first_ts - self.slots.first_ts)
        grain_s = math.gcd(offset_s, round(slots.length_s), round(self.slots.length_s))
        grains = np.arange(offset_s, offset_s + round(slots.count * slots.length_s), grain_s)
        values = self.values[grains // round(self.slots.length_s)]
        return np.asarray(
            values.reshape(slots.count, round(slots.length_s) // grain_s).mean(axis=1)
        )


@dataclass(frozen=True)
class Timeline:
    """The slots of a table with one row a slot, which makes a series of any of its columns."""

    name: str
    slots: Slots
    order: NDArray[np.intp]

    @classmethod
    def of(cls, table: Table) -> "Timeline":
        return cls(table.name, *slots_of(table, table.times("start")))

    def series(self, column: NDArray[np.float64]) -> Series:
        return Series(self.name, self.slots, column[self.order])


def require_cover(name: str, slots: Slots, first_ts: float, end_ts: float) -> None:
    if first_ts < slots.first_ts or end_ts > slots.end_ts:
        missing_ts = first_ts if first_ts < slots.first_ts else max(first_ts, slots.end_ts)
        raise InputError(
            f"{name}: nothing for {iso(missing_ts)}; it runs from {slots}. "
            "Add the missing slots, or check --day and --timezone."
        )


def in_order(table: Table, ts: NDArray[np.float64]) -> NDArray[np.intp]:
    """The order that sorts rows of any regular spacing. Duplicates and gaps are refused."""
    order = np.argsort(ts, kind="stable")
    steps_s = np.round(np.diff(ts[order]), 3)
    if len(steps_s) and steps_s.min() == 0:
        first, second = order[np.argmin(steps_s) :][:2]
        raise table.error(
            second,
            f"{iso(ts[first])} is already in row {table.row_number(first)}. Keep one row for each "
            "time; if the clocks change then, add UTC offsets.",
        )
    if len(steps_s):
        lengths_s, counts = np.unique(steps_s, return_counts=True)
        _require_spacing(table, ts, order, float(lengths_s[np.argmax(counts)]))
    return order


def slots_of(table: Table, ts: NDArray[np.float64]) -> tuple[Slots, NDArray[np.intp]]:
    """The market slots of a table with one row a slot, and the order that sorts its rows."""
    order = in_order(table, ts)
    return _slots(table, ts, order), order


def grouped_slots(table: Table, ts: NDArray[np.float64]) -> tuple[Slots, list[NDArray[np.intp]]]:
    """The market slots of a table with many rows a slot, and the rows of each."""
    order = np.argsort(ts, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(ts[order])) + 1)
    return _slots(table, ts, np.array([rows[0] for rows in groups])), groups


def _slots(table: Table, ts: NDArray[np.float64], order: NDArray[np.intp]) -> Slots:
    first_ts = float(ts[order[0]])
    if len(order) > 1:
        length_s = min(float(np.diff(ts[order]).min()), SLOT_LENGTHS_S[0])
    elif table.has("end"):
        length_s = float(table.times("end")[order[0]]) - first_ts
    else:  # A lone slot is the longest that can start at its time.
        length_s = next((length for length in SLOT_LENGTHS_S if first_ts % length == 0), 0)
    if length_s not in SLOT_LENGTHS_S:
        odd = order[np.argmin(np.diff(ts[order])) + 1] if len(order) > 1 else order[0]
        raise table.error(
            odd, f"{iso(ts[odd])} does not fit slots of 5, 15, 30 or 60 minutes. Correct the time."
        )
    _require_spacing(table, ts, order, length_s)
    return Slots(first_ts, length_s, len(order))


def _require_spacing(
    table: Table, ts: NDArray[np.float64], order: NDArray[np.intp], step_s: float
) -> None:
    uneven = np.flatnonzero(np.abs(np.diff(ts[order]) - step_s) > 2e-3)
    if len(uneven):
        before, after = order[uneven[0]], order[uneven[0] + 1]
        spacing = f"{step_s / 60:g} min" if step_s >= 60 else f"{step_s:g} s"
        raise table.error(
            after,
            f"a gap or an uneven step: {iso(ts[after])} follows {iso(ts[before])}, where "
            f"{iso(ts[before] + step_s)} is due. Give one row every {spacing}.",
        )
