"""Reading and writing in few requests, and in smaller ones where a device refuses those."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, get_args

from edge.drivers.bus import DEVICE_FAILURE, Refused, Unit
from protocol.sunspec import INPUT_TABLE, LONGEST_READ, Point, Registers

WriteStyle = Literal["blocks", "points", "single"]
"""Function 16 for neighbouring points at once, function 16 for each, or function 6."""


class Reader:
    """Reads spans of registers, each within one reply.

    With `bridge`, a request may also cover the registers between two spans.
    """

    def __init__(self, unit: Unit, spans: Iterable[range], *, bridge: bool) -> None:
        self._unit = unit
        self._batches: list[list[range]] = []
        start = stop = -LONGEST_READ
        for span in sorted(set(spans), key=lambda span: (span.start, span.stop)):
            fits = span.stop - start <= LONGEST_READ and not start < INPUT_TABLE <= span.start
            if fits and (bridge or span.start <= stop):
                self._batches[-1].append(span)
                stop = max(stop, span.stop)
            else:
                self._batches.append([span])
                start, stop = span.start, span.stop

    async def read(self) -> dict[range, Registers]:
        """The reply that holds each span. A span that the device refuses is left out."""
        replies: dict[range, Registers] = {}
        pending, kept = self._batches[::-1], []
        failure = None
        while pending:
            batch = pending.pop()
            cells = range(batch[0].start, max(span.stop for span in batch))
            try:
                words = await self._unit.read(cells.start, len(cells))
            except Refused as refusal:
                failure = refusal if refusal.code == DEVICE_FAILURE else failure
                if half := len(batch) // 2:
                    pending += [batch[half:], batch[:half]]
                    continue
            else:
                reply = dict(zip(cells, words, strict=True))
                replies.update(dict.fromkeys(batch, reply))
            kept.append(batch)
        if failure and not replies:
            raise failure
        self._batches = kept
        return replies


async def snapshot(unit: Unit, spans: Iterable[range], *, bridge: bool) -> dict[int, int]:
    """Whatever can be read of registers that stand still."""
    try:
        replies = await Reader(unit, filter(None, spans), bridge=bridge).read()
    except Refused:
        return {}
    return {cell: reply[cell] for span, reply in replies.items() for cell in span}


def pieces(points: Iterable[Point]) -> list[range]:
    """Points and their scale factors apart, since one may be readable without the other."""
    spans = []
    for point in points:
        spans.append(point.cells)
        if point.scale_cell is not None:
            spans.append(range(point.scale_cell, point.scale_cell + 1))
    return spans


class Write(NamedTuple):
    address: int
    words: tuple[int, ...]
    last: bool = False  # an enable flag, which must not act before what it enables is in place


class Writer:
    """Writes in the first style that the device takes, and keeps to that."""

    def __init__(self, unit: Unit, style: WriteStyle) -> None:
        self._unit = unit
        self._style = style

    def group(self, writes: Iterable[Write]) -> list[list[Write]]:
        """Runs of neighbouring points. No register is ever written just to join two."""
        runs: list[list[Write]] = []
        for write in sorted(writes):
            before = runs[-1][-1] if runs else None
            joins = before is not None and before.address + len(before.words) == write.address
            if joins and self._style == "blocks":
                runs[-1].append(write)
            else:
                runs.append([write])
        return runs

    async def write(self, run: Sequence[Write]) -> None:
        styles: tuple[WriteStyle, ...] = get_args(WriteStyle)
        *others, final = styles[styles.index(self._style) :]
        for style in others:
            if style == "points" and self._style == "blocks" and len(run) == 1:
                continue  # The very request that was just refused.
            try:
                await self._send(run, style)
            except Refused:
                continue
            self._style = style
            return
        await self._send(run, final)
        self._style = final

    async def _send(self, run: Sequence[Write], style: WriteStyle) -> None:
        if style == "blocks":
            await self._unit.write(run[0].address, [word for write in run for word in write.words])
            return
        for write in sorted(run, key=lambda write: write.last):
            if style == "points":
                await self._unit.write(write.address, write.words)
            else:
                for offset, word in enumerate(write.words):
                    await self._unit.write_one(write.address + offset, word)
