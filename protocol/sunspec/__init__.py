"""SunSpec as the driver and the simulated devices both know it: points, models and the chain."""

from protocol.sunspec.chain import BASES, END, MARKER, SunSpecModel, split_devices, walk
from protocol.sunspec.models import INVERTERS, METERS, POINTS, TEXTS
from protocol.sunspec.points import INPUT_TABLE, LONGEST_READ, UNIT_STRIDE, Point, Registers

__all__ = [
    "BASES",
    "END",
    "INPUT_TABLE",
    "INVERTERS",
    "LONGEST_READ",
    "MARKER",
    "METERS",
    "POINTS",
    "TEXTS",
    "UNIT_STRIDE",
    "Point",
    "Registers",
    "SunSpecModel",
    "split_devices",
    "walk",
]
