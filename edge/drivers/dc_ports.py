"""The DC side of a SunSpec inverter, which tells a hybrid's PV from its battery.

Models 160 and 714 repeat a group of points for each port. The second says what a port is for. The
first only names it, and Fronius calls a battery's two `StCha` and `StDisCha`.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from msgspec.structs import asdict, replace

from edge.drivers.register_map import Quantity, Term
from protocol.sunspec import LONGEST_READ, Point, Registers, SunSpecModel
from protocol.sunspec.chain import text_in
from protocol.sunspec.points import PointType

NAME_LENGTH = 8
PORT_TYPES: dict[int | None, Literal["pv", "battery"]] = {0: "pv", 1: "battery"}  # of model 714


class PortOffsets(NamedTuple):
    """Offsets in the model, and then in a port."""

    scale: int
    first_port: int
    port_length: int
    label: range
    power: int
    power_type: PointType


LAYOUTS = {
    160: PortOffsets(4, 10, 20, range(1, 1 + NAME_LENGTH), 11, "uint16"),
    714: PortOffsets(17, 20, 25, range(1), 12, "int16"),
}


class Ports(NamedTuple):
    pv_w: Quantity | None
    battery_w: Quantity | None


def label_spans(models: Sequence[SunSpecModel]) -> list[range]:
    """The registers that `find_ports` needs read."""
    return [label for _, label, _ in _ports(models)]


def find_ports(models: Sequence[SunSpecModel], registers: Registers) -> Ports:
    found: dict[str | None, list[Point]] = {}
    for model, label, power in _ports(models):
        if label.start not in registers:
            continue
        name = text_in(label, registers).lower()
        if model.id == 714:
            found.setdefault(PORT_TYPES.get(registers[label.start]), []).append(power)
        elif name.startswith(("stcha", "stdischa")):
            sign = -1.0 if name.startswith("stcha") else 1.0
            found.setdefault("battery", []).append(replace(power, scale=sign))
        elif not name.startswith("bat"):
            found.setdefault("pv", []).append(power)
    return Ports(_total(found.get("pv")), _total(found.get("battery")))


def _ports(models: Sequence[SunSpecModel]) -> Iterator[tuple[SunSpecModel, range, Point]]:
    """The ports of the first such model that one read can cover with their scale factor."""
    for model in [model for model in models if model.id in LAYOUTS][:1]:
        layout = LAYOUTS[model.id]
        end = min(model.end, model.address + layout.scale + LONGEST_READ)
        first, length = model.address + layout.first_port, layout.port_length
        for start in range(first, end - length + 1, length):
            power = Point(
                address=start + layout.power,
                type=layout.power_type,
                scale_address=model.address + layout.scale,
            )
            yield model, range(start + layout.label.start, start + layout.label.stop), power


def _total(points: list[Point] | None) -> Quantity | None:
    if not points:
        return None
    return Quantity(**asdict(points[0]), plus=tuple(Term(**asdict(each)) for each in points[1:]))
