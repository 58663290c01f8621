"""A number in Modbus registers: where it is, and how it is coded."""

import math
import struct
from collections.abc import Mapping
from typing import Literal

from protocol.settings import Port, Section

LONGEST_READ = 125
INPUT_TABLE = 0x10000
"""Input registers are numbered from here, so that one integer names any register."""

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


class Point(Section, frozen=True, kw_only=True):
    """A value is the raw number times `scale`, times ten to the power at `scale_address`."""

    address: Port  # counted from 0
    type: PointType = "uint16"
    scale: float = 1.0
    scale_address: Port | None = None
    low_word_first: bool = False
    table: Literal["holding", "input"] = "holding"

    def __post_init__(self) -> None:
        if self.scale == 0.0:
            raise ValueError("`scale` is 0. Give the value of one step of the register")
        if self.address + len(self.cells) > INPUT_TABLE:
            raise ValueError("`address` leaves no room for two registers. Lower it")
        if len(self.span) > LONGEST_READ:
            raise ValueError("`scale_address` is too far off to be read with it. Use `scale`")

    @property
    def cells(self) -> range:
        """The registers of the raw number."""
        start = self.address + (INPUT_TABLE if self.table == "input" else 0)
        return range(start, start + _FORMATS[self.type].size // 2)

    @property
    def scale_cell(self) -> int | None:
        if self.scale_address is None:
            return None
        return self.scale_address + (INPUT_TABLE if self.table == "input" else 0)

    @property
    def span(self) -> range:
        """The registers that one reply must hold: a scale factor may change at any time."""
        cells, scale_cell = self.cells, self.scale_cell
        if scale_cell is None:
            return cells
        return range(min(cells.start, scale_cell), max(cells.stop, scale_cell + 1))

    def step(self, registers: Registers) -> float | None:
        """What a raw 1 is worth, or None if the scale factor is missing or absurd."""
        scale_cell = self.scale_cell
        if scale_cell is None:
            return self.scale
        power = _POWERS_OF_TEN.get(registers.get(scale_cell, 0x8000))
        return None if power is None else power * self.scale

    def raw(self, registers: Registers) -> float | None:
        """The number before scaling, or None if it was not read or is not implemented."""
        try:
            words = [registers[cell] for cell in self.cells]
        except KeyError:
            return None
        if self.low_word_first:
            words.reverse()
        number: float = _FORMATS[self.type].unpack(struct.pack(f">{len(words)}H", *words))[0]
        lowest, highest = _RANGES[self.type]
        return number if lowest <= number <= highest else None

    def decode(self, registers: Registers) -> float | None:
        raw, step = self.raw(registers), self.step(registers)
        return None if raw is None or step is None else raw * step

    def encode(self, raw: float) -> list[int]:
        """The words of a raw number, rounded, and clipped to what the type can hold."""
        if math.isnan(raw):
            raise ValueError("A register cannot be set to NaN")
        lowest, highest = _RANGES[self.type]
        raw = min(max(raw, lowest), highest)
        packed = _FORMATS[self.type].pack(raw if self.type == "float32" else round(raw))
        words = list(struct.unpack(f">{len(packed) // 2}H", packed))
        return words[::-1] if self.low_word_first else words
