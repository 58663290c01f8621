"""Walking a device's chain of models, which real devices get wrong in several ways."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from protocol.sunspec.models import POINTS, TEXTS
from protocol.sunspec.points import INPUT_TABLE, Point, Registers

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
COMMON = 1
COMMON_LENGTHS = (66, 65)  # with and without its pad
MOST_MODELS = 100

Read = Callable[[int, int], Awaitable[Sequence[int] | None]]
"""Takes an address and a count. Gives the registers, or None if the device has none there."""


class SunSpecModel(NamedTuple):
    """One link of the chain. `address` is that of its ID, and `length` leaves out the header."""

    id: int
    address: int
    length: int

    @property
    def end(self) -> int:
        return self.address + 2 + self.length

    def point(self, name: str) -> Point | None:
        """Where a point is, or None if this model lacks it or is too short to hold it."""
        if name not in POINTS.get(self.id, ()):
            return None
        offset, kind, scale_offset = POINTS[self.id][name]
        last = max(offset + kind.endswith("32"), scale_offset or 0)
        if self.address + last >= self.end:
            return None
        scale_address = None if scale_offset is None else self.address + scale_offset
        return Point(address=self.address + offset, type=kind, scale_address=scale_address)

    def text_cells(self, name: str) -> range:
        start, stop = (self.address + offset for offset in (TEXTS[name].start, TEXTS[name].stop))
        return range(start, min(stop, self.end))

    def text(self, name: str, registers: Registers) -> str:
        """A string of model 1."""
        return text_in(self.text_cells(name), registers)


def text_in(cells: range, registers: Registers) -> str:
    """A string, made safe to print. What follows a NUL is stale memory."""
    octets = b"".join(registers.get(cell, 0).to_bytes(2) for cell in cells)
    text = octets.partition(b"\0")[0].decode(errors="replace")
    return "".join(letter for letter in text if letter.isprintable()).strip()


async def walk(read: Read, base: int) -> list[SunSpecModel]:
    """The models after the marker at `base`, as far as they can be followed."""
    models: list[SunSpecModel] = []
    model = await _header(read, base + len(MARKER))
    while model is not None and model.id != END and len(models) < MOST_MODELS:
        following = await _header(read, model.end)
        if model.id == COMMON and not _is_known(following):
            model, following = await _mend_common(read, model) or (model, following)
        models.append(model)
        model = following
    return models


def split_devices(models: Sequence[SunSpecModel]) -> list[list[SunSpecModel]]:
    """One chain may hold several devices, such as an inverter and its meter."""
    devices: list[list[SunSpecModel]] = []
    for model in models:
        if model.id == COMMON or not devices:
            devices.append([])
        devices[-1].append(model)
    return devices


async def _header(read: Read, address: int) -> SunSpecModel | None:
    words = await read(address, 2) if address + 2 <= INPUT_TABLE else None
    if not words or words[0] == 0:
        return None
    model = SunSpecModel(words[0], address, words[1])
    return model if model.id == END or model.end <= INPUT_TABLE else None


async def _mend_common(
    read: Read, common: SunSpecModel
) -> tuple[SunSpecModel, SunSpecModel | None] | None:
    """Model 1's length is often wrong. Try the standard's two before giving up."""
    for length in COMMON_LENGTHS:
        mended = common._replace(length=length)
        if mended != common and _is_known(following := await _header(read, mended.end)):
            return mended, following
    return None


def _is_known(model: SunSpecModel | None) -> bool:
    """Whether a header is in one of the standard's ranges, and not data taken for one."""
    if model is None or model.id == END:
        return model is not None and model.length == 0
    in_range = model.id < 20 or 100 < model.id < 1000 or model.id >= 63000
    return in_range and 0 < model.length < 2000
