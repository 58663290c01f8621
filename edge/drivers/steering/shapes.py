"""The set-points that are more than one signed number."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from edge.drivers.register_map import Direction
from edge.drivers.steering.actuator import Actuator
from edge.drivers.steering.writer import Write, needed
from protocol.sunspec import Point, Registers

ROUND = 10
"""People set round limits, so we never write a raw limit that is a multiple of this. A limit that
is one must then be the installer's, and can be told from one left by our own last run."""


class Limiter(Actuator):
    """A PV limit. It rounds down, and keeps clear of round values below `open_kw`."""

    open_kw = math.inf
    _overload_kw = 0.0

    def fit(self, open_kw: float, cap_kw: float | None, found: Registers) -> None:
        """A limit that was found above 100 % goes back there whenever it is opened."""
        self.open_kw = min(open_kw, self.range_kw[1])
        self.neutral_kw = self.open_kw if cap_kw is None else min(self.open_kw, cap_kw)
        found_kw, most = self._setpoint_kw(found) or 0.0, self.control.most
        if (
            most
            and cap_kw is None
            and self.open_kw < found_kw <= 1.000001 * most * self._kw_per_unit
        ):
            self._overload_kw = found_kw

    @property
    def least_kw(self) -> float:
        return self.control.least * self._kw_per_unit

    def installers_cap_kw(self, registers: Registers) -> float | None:
        """A limit in force that we did not write."""
        control, limit_kw = self.control, self.in_force_kw(registers)
        if not limit_kw or (control.timer and control.timer.raw(registers)):
            return None
        is_round = (control.setpoint.raw(registers) or 0) % ROUND == 0
        below = limit_kw < self.open_kw - max(self.resolution_kw, 1e-6 * self.open_kw)
        return limit_kw if is_round and below else None

    def readable_state(self, registers: Registers) -> dict[int, int]:
        """A write-only limit may read as zero, which put back would stop the inverter."""
        if self.in_force_kw(registers) == 0.0:
            registers = self._without_limit(registers)
        return super().readable_state(registers)

    def as_found(self, registers: Registers) -> dict[int, int]:
        """A limit just under a round one is the parting limit of a gateway with no journal."""
        limit_kw, raw = self.in_force_kw(registers), self.control.setpoint.raw(registers) or 0
        if limit_kw and limit_kw < self.open_kw and math.ceil(raw + 1e-3) % ROUND == 0:
            registers = self._without_limit(registers)
        return self.readable_state(registers)

    def _without_limit(self, registers: Registers) -> Registers:
        cells = self.control.setpoint.cells
        return {cell: word for cell, word in registers.items() if cell not in cells}

    def _raw(self, point: Point, kw: float) -> float:
        if kw >= self.open_kw and self._overload_kw:
            return self._overload_kw / self._kw_per_step(point)
        raw = super()._raw(point, min(max(kw, 0.0), self.open_kw))
        floating = point.type == "float32"
        if not floating:
            raw = math.floor(raw + 1e-6)
        if kw < self.open_kw and round(raw) > 0 and abs(raw - round(raw / ROUND) * ROUND) < 1e-3:
            raw -= 0.01 if floating else 1
        return raw


class Window(Actuator):
    """A most discharge and a most charge, closed on one power. It must never be empty."""

    def moves(self, kw: float) -> list[Write]:
        upper, lower = self.control.values()
        writes = [self._write(upper, kw), self._write(lower, -kw)]
        return writes if self._admits(kw) else writes[::-1]

    def _admits(self, upper_kw: float) -> bool:
        """Whether the upper bound can go here before the lower one has moved."""
        charge_kw = self._kw_in(self.control.values()[1], self._held)
        return upper_kw >= -(charge_kw or 0.0)

    def _value_order(self, wanted: Registers) -> list[Point]:
        points = self.control.values()
        return points if self._admits(self._kw_in(points[0], wanted) or 0.0) else points[::-1]

    def _setpoint_kw(self, registers: Registers) -> float | None:
        upper_kw, charge_kw = (self._kw_in(point, registers) for point in self.control.values())
        return upper_kw if charge_kw is not None and upper_kw == -charge_kw else None

    def _neutral(self) -> list[Write]:
        wide = [self._write(point, self.range_kw[1]) for point in self.control.values()]
        return [*super()._neutral(), *wide]


class Spread(Actuator):
    """One set-point for each phase, in equal parts."""

    @property
    def resolution_kw(self) -> float:
        return len(self.control.values()) * super().resolution_kw

    @property
    def range_kw(self) -> tuple[float, float]:
        low, high = super().range_kw
        return low * len(self.control.values()), high * len(self.control.values())

    def moves(self, kw: float) -> list[Write]:
        """It turns round through zero, so that no two phases ever work against each other."""
        points = self.control.values()
        opposed = [point for point in points if (self._kw_in(point, self._held) or 0.0) * kw < 0.0]
        zeros = [self._write(point, 0.0) for point in opposed if len(points) > 1]
        return [*zeros, *(self._write(point, kw / len(points)) for point in points)]

    def _setpoint_kw(self, registers: Registers) -> float | None:
        return sum(self._kw_in(point, registers) or 0.0 for point in self.control.values())


class Directed(Actuator):
    """A direction, and one size or one for each way. It turns round through zero."""

    @property
    def range_kw(self) -> tuple[float, float]:
        sizes = self._sizes
        way = self._direction
        return -self._range_kw(sizes[way.charge])[1], self._range_kw(sizes[way.discharge])[1]

    def is_on(self, registers: Registers) -> bool:
        way = self._direction
        ours = way.raw(registers) in (None, way.charge, way.discharge, way.idle)
        return ours and super().is_on(registers)

    def moves(self, kw: float) -> list[Write]:
        way, sizes = self._direction, self._sizes
        now = way.raw(self._held)
        if kw == 0.0 and way.idle is not None:
            return [self._flag(way, way.idle)]
        wanted = way.charge if kw < 0.0 or (kw == 0.0 and now == way.charge) else way.discharge
        turn, size = self._flag(way, wanted), self._write(sizes[wanted], abs(kw))
        if self.control.flag_first:
            return [turn, size] if now == wanted else [*self._clearing(now, wanted), turn, size]
        shared = self.control.charge_setpoint is None
        if shared and now != wanted and (now is None or now in sizes) and self.is_on(self._held):
            return [self._write(sizes[wanted], 0.0), turn, size]
        return [size, turn]

    def undoing(self, found: Registers) -> list[Write]:
        writes, way = super().undoing(found), self._direction
        if not (writes and self.control.flag_first) or (raw := way.raw(found)) is None:
            return writes
        # Its settings too take only under a direction, so they go back while it stands at zero.
        now = way.raw(self._held)
        still = self._clearing(now, way.discharge)
        if not still and now not in self._sizes:
            still = [self._flag(way, way.discharge)]
        cells = {point.cells for point in self.control.settings()}
        settings = [write for write in writes if write.cells in cells]
        rest = [self._write_back(point, found) for point in self.control.values()]
        return needed(
            [*still, *settings, self._flag(way, raw), *filter(None, rest)], self._held, every=True
        )

    def _clearing(self, now: float | None, wanted: int) -> list[Write]:
        """Zero the sizes, which a direction would set going and which take only under one."""
        sizes = self._sizes
        zeros = needed((self._write(p, 0.0) for p in sizes.values()), self._held, every=True)
        if now in sizes or not zeros:
            return zeros
        still = (way for way in (wanted, *sizes) if sizes[way].raw(self._held) == 0)
        return [self._flag(self._direction, next(still, wanted))._replace(alone=True), *zeros]

    def _setpoint_kw(self, registers: Registers) -> float | None:
        way = self._direction
        now = way.raw(registers)
        if now is None or now not in self._sizes:
            return 0.0 if now is not None and now == way.idle else None
        size_kw = self._kw_in(self._sizes[int(now)], registers)
        return -size_kw if size_kw and now == way.charge else size_kw

    def _kw_per_step(self, point: Point) -> float:
        return self._sign * super()._kw_per_step(point)  # The sign goes into the direction.

    @property
    def _direction(self) -> Direction:
        way = self.control.direction
        assert way is not None
        return way if self._sign > 0 else replace(way, charge=way.discharge, discharge=way.charge)

    @property
    def _sizes(self) -> dict[int, Point]:
        control, way = self.control, self._direction
        charge = control.charge_setpoint or control.setpoint
        return {way.discharge: control.setpoint, way.charge: charge}


class Bounded(Directed):
    """A battery that is held still by its bounds, in its own mode, and never by a run at zero."""

    owners_bounds: Callable[[], Registers]

    def moves(self, kw: float) -> list[Write]:
        control = self.control
        if abs(kw) <= self.resolution_kw / 2:
            return [*(self._flag(bound, bound.value) for bound in control.hold), *self.stopping()]
        opened = (self._write_back(bound, self.owners_bounds(), True) for bound in control.hold)
        return [*super().moves(kw), *filter(None, opened)]

    def stopping(self) -> list[Write]:
        """Ending the run stops it, and spares the bounds."""
        way = self._direction
        return [
            self._flag(way, end.value) for end in self.control.release if end.cells == way.cells
        ]

    def _setpoint_kw(self, registers: Registers) -> float | None:
        held = all(bound.raw(registers) == bound.value for bound in self.control.hold)
        return 0.0 if held else super()._setpoint_kw(registers)
