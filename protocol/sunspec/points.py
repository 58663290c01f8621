"""A number in Modbus registers: where it is, and how it is coded."""

import math
import struct
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

LONGEST_READ = 125
INPUT_TABLE = 0x10000
"""Input registers are numbered from here, so that one integer names any register."""
UNIT_STRIDE = 0x20000
"""Likewise, the registers of another unit id are numbered from one more than that id times this."""

Registers = Mapping[int, int]
PointType = Literal["int16", "uint16", "int32", "uint32", "float32"]

_FORMATS = {
    "int16": struct.Struct(">h"),
    "uint16": struct.Struct(">H"),
    "int32": struct.Struct(">i"),
    "uint32": struct.Struct(">I"),
    "float32": struct.Struct(">f"),
}
# The values that a type can hold. The one integer that is left out means "not implemented".
_RANGES: dict[str, tuple[float, float]] = {
    "int16": (-0x7FFF, 0x7FFF),
    "uint16": (0, 0xFFFE),
    "int32": (-0x7FFF_FFFF, 0x7FFF_FFFF),
    "uint32": (0, 0xFFFF_FFFE),
    "float32": (-3.4e38, 3.4e38),
}
_POWERS_OF_TEN = {exponent & 0xFFFF: 10.0**exponent for exponent in range(-10, 11)}


RegisterAddress = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]


class Point(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """A value is the raw number times `scale`, times ten to the power at `scale_address`."""

    address: RegisterAddress  # counted from 0
    type: PointType = "uint16"
    scale: float = 1.0
    scale_address: RegisterAddress | None = None
    low_word_first: bool = False
    table: Literal["holding", "input"] = "holding"
    unit: Annotated[int, Meta(ge=0, le=255)] | None = None  # if it is not the device's own
    mask: Annotated[int, Meta(ge=1, le=0xFFFF)] | None = None  # the bits of its register
    stored: bool | None = None  # whether a write may wear the flash; None goes by what it is for
    sentinel: int | None = None  # a raw number that means unknown, besides SunSpec's

    def __post_init__(self) -> None:
        if self.scale == 0.0:
            raise ValueError("`scale` is 0. Give the value of one step of the register")
        if self.mask and self.type != "uint16":
            raise ValueError("A `mask` picks bits of a uint16. Remove the `type`")
        if self.address + len(self.cells) > INPUT_TABLE:
            raise ValueError("`address` leaves no room for two registers. Lower it")
        if len(self.span) > LONGEST_READ:
            raise ValueError("`scale_address` is too far off to be read with it. Use `scale`")

    @cached_property
    def cells(self) -> range:
        """The registers of the raw number."""
        start = self.cell(self.address)
        return range(start, start + _FORMATS[self.type].size // 2)

    @cached_property
    def scale_cell(self) -> int | None:
        return None if self.scale_address is None else self.cell(self.scale_address)

    @property
    def span(self) -> range:
        """The registers that one reply must hold: a scale factor may change at any time."""
        cells, scale_cell = self.cells, self.scale_cell
        if scale_cell is None:
            return cells
        return range(min(cells.start, scale_cell), max(cells.stop, scale_cell + 1))

    def cell(self, address: int) -> int:
        """The number of a register in this point's table and unit."""
        origin = 0 if self.unit is None else (self.unit + 1) * UNIT_STRIDE
        return origin + address + (INPUT_TABLE if self.table == "input" else 0)

    @cached_property
    def raw_range(self) -> tuple[float, float]:
        return (0, self.mask // (self.mask & -self.mask)) if self.mask else _RANGES[self.type]

    def step(self, registers: Registers) -> float | None:
        """What a raw 1 is worth, or None if the scale factor is missing or absurd."""
        scale_cell = self.scale_cell
        if scale_cell is None:
            return self.scale
        power = _POWERS_OF_TEN.get(registers.get(scale_cell, 0x8000))
        return None if power is None else power * self.scale

    def raw(self, registers: Registers) -> float | None:
        """The number before scaling, or None if it was not read or is not implemented."""
        if self.type == "uint16" and not self.mask:  # Most are, and they need no unpacking.
            word = registers.get(self.cells.start, 0xFFFF)
            return None if word == 0xFFFF or word == self.sentinel else word
        try:
            words = [registers[cell] for cell in self.cells]
        except KeyError:
            return None
        if mask := self.mask:
            return None if words[0] == self.sentinel else (words[0] & mask) // (mask & -mask)
        if self.low_word_first:
            words.reverse()
        number: float = _FORMATS[self.type].unpack(struct.pack(f">{len(words)}H", *words))[0]
        lowest, highest = _RANGES[self.type]
        return number if lowest <= number <= highest and number != self.sentinel else None

    def decode(self, registers: Registers) -> float | None:
        raw, step = self.raw(registers), self.step(registers)
        return None if raw is None or step is None else raw * step

    def encode(self, raw: float, around: int = 0) -> list[int]:
        """The words of a raw number, rounded, and clipped to what the type can hold.

        The bits outside a mask are taken from `around`.
        """
        if math.isnan(raw):
            raise ValueError("A register cannot be set to NaN")
        lowest, highest = self.raw_range
        raw = min(max(raw, lowest), highest)
        if self.mask:
            return [around & ~self.mask | round(raw) * (self.mask & -self.mask)]
        packed = _FORMATS[self.type].pack(raw if self.type == "float32" else round(raw))
        words = list(struct.unpack(f">{len(packed) // 2}H", packed))
        return words[::-1] if self.low_word_first else words
