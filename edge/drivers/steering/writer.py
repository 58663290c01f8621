"""Sending writes in their order, in few requests, with the journal kept ahead of them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

from edge.drivers.batches import pieces, snapshot
from edge.drivers.bus import DEVICE_FAILURE, DeviceError, Refused, Unit
from edge.drivers.discovery import Survey
from edge.drivers.journal import Journal
from protocol.sunspec import Point, Registers

HABIT = 3  # A device must refuse a style this many times running before we give it up.


class Write(NamedTuple):
    """One whole point. It is never split, since half of a new value is neither old nor new."""

    address: int
    words: tuple[int, ...]
    stored: bool = False  # it may wear the flash, and so counts against the budget
    alone: bool = False  # the device must see this state, so no later write may join it
    optional: bool = False  # a refusal is no failure

    @property
    def cells(self) -> range:
        return range(self.address, self.address + len(self.words))

    def changes(self, registers: Registers) -> bool:
        return tuple(map(registers.get, self.cells)) != self.words


def write_raw(point: Point, raw: float, held: Registers, *, stored: bool) -> Write:
    """`stored` goes by the point's purpose, and holds unless the profile knows better."""
    words = point.encode(raw, around=held.get(point.cells.start, 0))
    return Write(point.cells.start, tuple(words), stored if point.stored is None else point.stored)


def needed(writes: Iterable[Write], held: Registers, *, every: bool = False) -> list[Write]:
    """Without the writes to stored registers, or to `every` one, that would change nothing."""
    ahead, kept = dict(held), []
    for write in writes:
        if not (every or write.stored) or write.changes(ahead):
            kept.append(write)
            ahead.update(zip(write.cells, write.words, strict=True))
    return kept


class Writer:
    def __init__(self, unit: Unit, survey: Survey, journal: Journal) -> None:
        self.held = dict(survey.registers)
        """What the device holds, by the last read or write. Unknown registers are left out."""
        self.journal = journal
        self.daily_writes = survey.profile.daily_writes
        self.unit = unit
        self._survey = survey
        self._joins = survey.profile.write == "blocks"
        self._function_6 = survey.profile.write == "single"
        self._join_refusals = self._function_refusals = 0
        self._declined: set[Write] = set()
        self._blocks = [
            range(control.setpoint.cell(first), control.setpoint.cell(last) + 1)
            for control in (survey.map.limit, survey.map.target, survey.map.vars)
            if control
            for first, last in control.blocks
        ]

    def names(self, points: Iterable[Point]) -> dict[int, str]:
        """What the journal calls the registers of these points."""
        return {cell: self._survey.name_of(cell) for point in points for cell in point.cells}

    async def refresh(self, points: Sequence[Point]) -> None:
        """Read these again. One that is write-only is taken to hold what we last wrote."""
        fresh = await snapshot(self.unit, pieces(points), bridge=False)
        for point in points:
            if point.raw(fresh) is not None:
                self.held.update((cell, fresh[cell]) for cell in point.span if cell in fresh)
            elif (cell := point.cells.start) in self._survey.registers and cell not in self.held:
                raise DeviceError("it refuses to show its controls")

    def affords(self, writes: Iterable[Write], reserve: int) -> bool:
        """Whether these leave each stored register `reserve` writes of its daily budget."""
        counts = Counter(write.address for write in writes if write.stored)
        most = self.daily_writes - reserve
        today, name_of = self.journal.writes_today, self._survey.name_of
        return all(today(name_of(cell)) + count <= most for cell, count in counts.items())

    def most_writes(self, points: Iterable[Point]) -> int:
        """Of the last day, to any one of these."""
        return max(map(self.journal.writes_today, self.names(points).values()))

    def unrecorded(self, writes: Iterable[Write]) -> list[int]:
        found, name_of = self.journal.record.found, self._survey.name_of
        return [cell for write in writes for cell in write.cells if name_of(cell) not in found]

    async def record(self, found: Mapping[int, int]) -> None:
        for cell, word in found.items():
            self.journal.record.found.setdefault(self._survey.name_of(cell), word)
        await self.journal.save()

    async def write(self, writes: Sequence[Write]) -> None:
        """Stop at the first that fails. Neighbours in a row go as one request, which only skips
        states on the way."""
        wears = any(write.stored for write in writes)
        try:
            while writes:
                writes = writes[await self._write_first(writes) :]
        finally:
            if wears:
                await self.journal.save()

    async def _write_first(self, writes: Sequence[Write]) -> int:
        """Send as many from the start as go together, and say how many that was."""
        first = writes[0]
        if block := next((block for block in self._blocks if first.address in block), None):
            run = list(takewhile(lambda write: write.address in block, writes))
            as_it_is = Write(block.start, tuple(await self.unit.read(block.start, len(block))))
            await self._request([as_it_is, *run], function_6=False)
            return len(run)
        if first.optional:
            await self._offer(first)
            return 1
        count = _joinable(writes) if writes[1:] and self._joins and not self._function_6 else 1
        await self._write_run(writes[:count])
        return count

    async def _offer(self, write: Write) -> None:
        try:
            if write not in self._declined:
                await self._write_point(write)
        except Refused as refusal:
            if refusal.code != DEVICE_FAILURE:  # That one may pass.
                self._declined.add(write)

    async def _write_run(self, run: Sequence[Write]) -> None:
        if len(run) == 1:
            await self._write_point(run[0])
            return
        try:
            await self._request(run, function_6=False)
            self._join_refusals = 0
        except Refused:
            for write in run:
                await self._write_point(write)
            self._join_refusals += 1
            self._joins = self._join_refusals < HABIT

    async def _write_point(self, write: Write) -> None:
        if len(write.words) > 1:
            await self._request([write], function_6=False)
            return
        try:
            await self._request([write], function_6=self._function_6)
            self._function_refusals = 0
        except Refused:
            await self._request([write], function_6=not self._function_6)
            self._function_refusals += 1
            if self._function_refusals == HABIT:
                self._function_6, self._function_refusals = not self._function_6, 0

    async def _request(self, run: Sequence[Write], *, function_6: bool) -> None:
        words = {c: word for write in run for c, word in zip(write.cells, write.words, strict=True)}
        cells = sorted(words)
        try:
            await self.unit.write(cells[0], [words[c] for c in cells], function_6=function_6)
        except Refused:
            raise
        except BaseException:  # It may have acted all the same.
            for cell in cells:
                self.held.pop(cell, None)
            self._count(run)
            raise
        self.held.update(words)
        self._count(run)

    def _count(self, run: Sequence[Write]) -> None:
        for cell in {write.address for write in run if write.stored}:
            self.journal.count_write(self._survey.name_of(cell))


def _joinable(writes: Sequence[Write]) -> int:
    """How many from the start cover one stretch. No register is ever written just to join two."""
    cells: set[int] = set()
    longest = 1
    for count, write in enumerate(writes, start=1):
        if write.alone or write.optional:
            break
        cells.update(write.cells)
        if max(cells) - min(cells) < len(cells):
            longest = count
    return longest
