"""Where a device keeps each thing. A profile gives this, or the SunSpec models do."""

from collections.abc import Iterator
from typing import Literal

from protocol.sunspec import Point, Registers
from runtime.settings import NonNegative, Port, Positive, Section

LONGEST_WRITE = 123

Rating = Literal[
    "rating_w", "max_w", "max_va", "max_var", "charge_w", "discharge_w", "capacity_wh"
]  # fmt: skip
Measured = Literal[
    "w", "w_a", "w_b", "w_c", "var", "var_a", "var_b", "var_c", "amps_a", "amps_b", "amps_c",
    "v", "v_b", "v_c", "v_mean", "v_line", "v_line_bc", "v_line_ca",
    "battery_w", "pv_w", "soc", "irradiance", "state",
]  # fmt: skip


class Constant(Point, frozen=True, kw_only=True):
    """A point and the raw value that it must hold."""

    value: float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_fits(self, "value", self.value)


class Condition(Constant, frozen=True, kw_only=True):
    """A test of a raw number: that it is within these bounds, or with none that it is `value`."""

    above: float | None = None
    below: float | None = None

    def holds(self, registers: Registers) -> bool | None:
        """None if the point is unknown."""
        if (raw := self.raw(registers)) is None:
            return None
        if self.above is None and self.below is None:
            return raw == self.value
        return (self.above is None or raw > self.above) and (self.below is None or raw < self.below)


class Mode(Constant, frozen=True, kw_only=True):
    """A constant that must be in place for a set-point to act."""

    optional: bool = False  # some firmware lacks or refuses it, and does without
    to_charge: bool = False  # only a negative set-point needs it


class Term(Point, frozen=True, kw_only=True):
    """A part of a sum."""

    optional: bool = False  # it counts as zero where it is unknown


class Quantity(Point, frozen=True, kw_only=True):
    """A measurement, which may take more than one point."""

    high_address: Port | None = None  # its high word, where `address` has only the low one
    negative_if: Condition | tuple[Condition, ...] | None = None  # any one; its sign is elsewhere
    plus: tuple[Term, ...] = ()  # a negative `scale` makes a difference
    prefer: Point | None = None  # stands for all of these, where it holds anything but zero

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.high_address is not None and len(self.cells) != 2:
            raise ValueError("`high_address` is for a value of two registers. Give its `type`")

    @property
    def spans(self) -> list[range]:
        """The registers that must be read, each span within one reply."""
        others = [point.span for point in (*self._signs, *self.plus, self.prefer) if point]
        if self.high_address is None:
            return [self.span, *others]
        cells = (self.cells.start, self.cell(self.high_address))
        return [*(range(cell, cell + 1) for cell in cells), *others]

    def measure(self, registers: Registers) -> float | None:
        """None if any part that it needs is unknown."""
        if self.prefer and (preferred := self.prefer.decode(registers)):
            return preferred
        own = registers
        if self.high_address is not None:
            low, high = self.cells.start, self.cell(self.high_address)
            order = (low, high) if self.low_word_first else (high, low)
            own = {to: registers[at] for to, at in zip(self.cells, order, strict=True) if at in own}
        if (total := self.decode(own)) is None:
            return None
        if self.negative_if and total * self.scale > 0.0:  # A negative number is no mere size.
            signs = {sign.holds(registers) for sign in self._signs}
            if signs == {None}:
                return None
            total = -abs(total) if True in signs else abs(total)
        for term in self.plus:
            if (part := term.decode(registers)) is None and not term.optional:
                return None
            total += part or 0.0
        return total

    @property
    def _signs(self) -> tuple[Condition, ...]:
        signs = self.negative_if or ()
        return signs if isinstance(signs, tuple) else (signs,)


class Direction(Point, frozen=True, kw_only=True):
    """A register that says which way power or vars go, while the set-point is only a size."""

    charge: int
    discharge: int
    idle: int | None = None  # without one, a size of zero holds it still

    def __post_init__(self) -> None:
        super().__post_init__()
        if len({self.charge, self.discharge, self.idle}) < 3:
            raise ValueError("`charge`, `discharge` and `idle` must differ. Correct one")
        for key in ("charge", "discharge", "idle"):
            _check_fits(self, key, getattr(self, key) or 0)


class Control(Section, frozen=True, kw_only=True):
    """The registers of one set-point, which is in W or var unless it is a percentage."""

    setpoint: Point
    percent_of: Rating | Point | None = None
    volts: Point | None = None  # the set-point is in amperes at this voltage
    least: NonNegative = 0.0  # a lower limit would stop it; in the set-point's unit
    most: Positive | None = None  # a percentage above 100 that it may hold when it is open

    # At most one of these three.
    mirror: Point | None = None  # takes the set-point's negative
    direction: Direction | None = None
    spread: tuple[Point, ...] = ()  # the set-points of its second and third phase
    charge_setpoint: Point | None = None  # with a direction, if charging has a size of its own
    hold: tuple[Constant, ...] = ()  # with a direction: bounds that stand in for a run at zero

    enable: Constant | None = None
    flag_first: bool = False  # set-points take only once the flag, or the direction, is set
    setup: tuple[Mode, ...] = ()  # written before the enable flag
    release: tuple[Constant, ...] = ()  # what gives it back, where what was found would not
    keep: tuple[Point, ...] = ()  # other settings, which giving it back may clear
    blocks: tuple[tuple[Port, Port], ...] = ()  # the first and last of those that go only whole

    timer: Point | None = None  # seconds until the set-point lapses; 0 is never
    revert: Point | None = None  # what it lapses to, in the set-point's unit
    revert_enable: Point | None = None  # 1 lapses to that value, and 0 to no control
    lapses_s: Positive | None = None  # it lapses after this long, whatever the timer
    settle_s: NonNegative = 0.0  # `setup` speeds its ramps up, and they need this long to finish

    untried: tuple[Literal["sign", "scale", "storage"], ...] = ()  # off until commissioned

    def __post_init__(self) -> None:
        if any(point.table == "input" for point in self.written()):
            raise ValueError("An input register cannot be written. Remove its `table`")
        if sum(map(bool, (self.mirror, self.direction, self.spread))) > 1:
            raise ValueError("Give only one of `mirror`, `direction` and `spread`")
        if self.charge_setpoint and not self.direction:
            raise ValueError("`charge_setpoint` needs a `direction`. Add it")
        released = [constant.cells for constant in self.release]
        if self.hold and not (self.direction and self.direction.cells in released):
            raise ValueError("`hold` needs a `direction`, and a `release` of it. Add them")
        if not all(0 <= last - first < LONGEST_WRITE for first, last in self.blocks):
            raise ValueError("Give each of `blocks` as its first and last address, of one request")
        if self.volts and self.percent_of:
            raise ValueError("Give `volts` or `percent_of`, not both")
        if len(self.spread) > 2:
            raise ValueError("`spread` is for a second and a third phase. Shorten it")
        own = {point.cells for point in self.written()}
        if any(constant.cells not in own for constant in self.release):
            raise ValueError("`release` may name only registers that the control writes")

    def values(self) -> list[Point]:
        points = (self.setpoint, self.mirror, self.charge_setpoint, *self.spread)
        return [point for point in points if point is not None]

    def flags(self) -> list[Point]:
        return [point for point in (self.enable, self.direction) if point is not None]

    def settings(self) -> list[Point]:
        points = (*self.setup, *self.hold, self.timer, self.revert_enable, self.revert)
        return [point for point in points if point is not None]

    def written(self) -> Iterator[Point]:
        yield from (*self.values(), *self.settings(), *self.flags(), *self.keep)


class RegisterMap(Section, frozen=True, kw_only=True):
    """Where a device keeps each thing, in W, var, V, A, Wh, per cent and W/m²."""

    w: Quantity | None = None  # without it, the sum of the phases
    var: Quantity | None = None
    v: Quantity | None = None  # phase to neutral
    v_b: Quantity | None = None
    v_c: Quantity | None = None
    v_mean: Quantity | None = None  # of the phases
    v_line: Quantity | None = None  # A to B, with no neutral; scaled to phase to neutral
    v_line_bc: Quantity | None = None
    v_line_ca: Quantity | None = None
    w_a: Quantity | None = None
    w_b: Quantity | None = None
    w_c: Quantity | None = None
    var_a: Quantity | None = None
    var_b: Quantity | None = None
    var_c: Quantity | None = None
    amps_a: Quantity | None = None  # Without a phase's power, its current gives its share.
    amps_b: Quantity | None = None
    amps_c: Quantity | None = None
    battery_w: Quantity | None = None  # of a hybrid; positive discharges
    pv_w: Quantity | None = None  # of a hybrid that does not measure its battery
    soc: Quantity | None = None
    irradiance: Quantity | None = None  # in the plane of the array
    state: Quantity | None = None
    asleep_states: tuple[int, ...] = ()
    island_states: tuple[int, ...] = ()  # it runs off the grid

    rating_w: Point | Positive | None = None  # on the nameplate
    max_w: Point | Positive | None = None  # as the installer set it
    max_va: Point | Positive | None = None
    max_var: Point | Positive | None = None
    charge_w: Point | Positive | None = None
    discharge_w: Point | Positive | None = None
    capacity_wh: Point | Positive | None = None

    limit: Control | None = None  # of PV, or of all that a hybrid puts out
    target: Control | None = None  # of a battery; positive discharges
    vars: Control | None = None

    def __post_init__(self) -> None:
        if self.limit and self.limit.direction:
            raise ValueError("Only `target` and `vars` may have a `direction`. Remove it")


def _check_fits(point: Point, key: str, raw: float) -> None:
    lowest, highest = point.raw_range
    if not lowest <= raw <= highest:
        raise ValueError(f"`{key}` is {raw:g}, which its register cannot hold. Check the `type`")
