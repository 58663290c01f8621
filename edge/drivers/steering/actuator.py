"""One set-point of one device: from kW or kvar to writes, and from a record back to as found.

Writes come in an order that may break off anywhere. Each state on the way is one that the device
takes, and lies between the old set-point and the new one, or is idle, or is the device's own mode.
"""

import math
from typing import NamedTuple

from edge.drivers.bus import DeviceError
from edge.drivers.profile import DeviceProfile
from edge.drivers.register_map import Control
from edge.drivers.steering.writer import Write, needed, write_raw
from edge.settings import ControlName
from protocol.sunspec import Point, Registers


class Unfit(DeviceError):
    """A set-point does not fit its register."""


class Lapse(NamedTuple):
    after_s: float
    to_kw: float | None  # None: to the device's own mode


class Actuator:
    """A signed set-point in one point.

    `held` is the writer's own picture of the device. `full_kw` is what 100 % means, if the
    set-point is a percentage.
    """

    neutral_kw = 0.0
    """The set-point that asks for nothing."""

    def __init__(
        self,
        name: ControlName,
        control: Control,
        profile: DeviceProfile,
        held: Registers,
        full_kw: float | None,
    ) -> None:
        self.name = name
        self.control = control
        self.points = list(control.written())
        self.known = False  # `held` is up to date for its registers
        self.armed = False  # and its modes, flags and timer are in place for `lapse`
        self.lapse: Lapse | None = None
        self.refused = False  # it does not take set-points now
        self.spent = False  # its budget of writes has run out
        self._profile = profile
        self._held = held
        self._full_kw = full_kw
        self._sign = profile.var_write_sign if name == "vars" else 1
        self._stored_flags = profile.enable == "once"

    @property
    def wears(self) -> bool:
        """Whether the set-point itself may live in flash."""
        return any(point.stored for point in self.control.values())

    @property
    def resolution_kw(self) -> float:
        point = self.control.setpoint
        return 0.0 if point.type == "float32" else abs(self._kw_per_step(point))

    @property
    def range_kw(self) -> tuple[float, float]:
        """What its registers can hold."""
        return self._range_kw(self.control.setpoint)

    def is_on(self, registers: Registers) -> bool:
        """Whether its set-point acts. A flag that cannot be read is taken to be set."""
        enable = self.control.enable
        return enable is None or enable.raw(registers) in (None, enable.value)

    def in_force_kw(self, registers: Registers) -> float | None:
        """The set-point that these registers show, if it is switched on."""
        enable = self.control.enable
        if enable and enable.raw(registers) != enable.value:
            return None
        return self._setpoint_kw(registers)

    def moves(self, kw: float) -> list[Write]:
        """The writes of the set-point alone."""
        return [self._write(self.control.setpoint, kw)]

    def stopping(self) -> list[Write]:
        """What comes first in giving back a battery that runs."""
        return self.moves(0.0)

    def plan(self, kw: float, lapse: Lapse | None, *, renew: bool, rearm: bool) -> list[Write]:
        """All that this set-point needs. `renew` restarts the timer, and `rearm` the control."""
        control, moves, flag = self.control, self.moves(kw), []
        cycles_flag = not self._stored_flags or (control.enable and control.enable.stored is False)
        needs_mode = kw < 0.0 and any(mode.to_charge for mode in control.setup)
        if self.armed and lapse == self.lapse and not (renew or cycles_flag or needs_mode):
            return moves
        standing = self._standing(kw, lapse, renew=renew)
        if control.enable:
            flag = [self._flag(control.enable, control.enable.value)]
            if self._profile.enable == "toggle":
                flag.insert(0, self._flag(control.enable, 0)._replace(alone=True))
        if control.flag_first:
            return needed([*flag, *moves, *standing], self._held)
        # A new mode must not give a meaning to a stale set-point, nor a flag to stale modes.
        writes = [*moves, *standing] if self.is_on(self._held) else [*standing, *moves]
        # A control whose timer ran out may still read as on, and wait for its flag.
        if rearm and lapse and control.timer and not self._profile.stored_flags:
            return [*needed(writes, self._held), *flag]
        return needed([*writes, *flag], self._held)

    def readable_state(self, registers: Registers) -> dict[int, int]:
        """Its registers as they are, with a set-point that cannot be read taken for neutral."""
        known = [point for point in self.points if point.raw(registers) is not None]
        state = {cell: registers[cell] for point in known for cell in point.cells}
        return _words(self._neutral()) | state

    def as_found(self, registers: Registers) -> dict[int, int]:
        """What to put back one day. A battery that was found forced is not forced again."""
        state = self.readable_state(registers)
        if self.name == "target" and self.in_force_kw(registers) is not None:
            return state | _words(self._neutral())
        return state

    def undoing(self, found: Registers) -> list[Write]:
        """The writes that put these registers back. What was off goes off before all else."""
        control, whole = self.control, {**self._held, **found}

        def back(points: list[Point], stored: bool) -> list[Write]:
            return [w for point in points if (w := self._write_back(point, found, stored))]

        flags = back(control.flags(), self._stored_flags)
        rest = [
            *back(
                [point for point in control.settings() if point is not control.timer],
                self._stored_flags,
            ),
            *back([control.timer] if control.timer else [], False),
            *back(self._value_order(whole), False),
        ]
        if not self.is_on(whole):
            return needed([*flags, *rest], self._held, every=True)
        writes = needed([*rest, *flags], self._held, every=True)
        if writes and control.enable and not self._stored_flags:
            writes.append(self._flag(control.enable, control.enable.value))
        return writes

    def mending(self, found: Registers) -> list[Write]:
        """The writes that put back the settings which `undoing` has cleared on its way."""
        cleared = (point for point in self.control.keep if point.raw(self._held) == 0)
        writes = (self._write_back(point, found, stored=True) for point in cleared)
        return needed(filter(None, writes), self._held)

    def _neutral(self) -> list[Write]:
        """The registers of a control that asks for nothing."""
        values = [self._write(point, self.neutral_kw) for point in self.control.values()]
        return values + [self._flag(constant, constant.value) for constant in self.control.release]

    def _standing(self, kw: float, lapse: Lapse | None, *, renew: bool) -> list[Write]:
        """What has to be in place for the set-point to act, and to lapse safely."""
        control, writes = self.control, []
        if control.revert and lapse:
            to_kw = self.neutral_kw if lapse.to_kw is None else lapse.to_kw
            writes.append(self._write(control.revert, to_kw, stored=self._stored_flags))
        if control.revert_enable:
            reverts = control.revert is not None and not (lapse and lapse.to_kw is None)
            writes.append(self._flag(control.revert_enable, reverts))
        modes = (mode for mode in control.setup if kw < 0.0 or not mode.to_charge)
        writes += [self._flag(mode, mode.value)._replace(optional=mode.optional) for mode in modes]
        if timer := control.timer:
            steps = math.ceil(lapse.after_s / self._step(timer)) if lapse else 0
            write = write_raw(timer, steps, self._held, stored=False)
            if (renew and lapse) or not self._stored_flags or write.changes(self._held):
                writes.append(write)
        return writes

    def _value_order(self, wanted: Registers) -> list[Point]:
        return self.control.values()

    def _setpoint_kw(self, registers: Registers) -> float | None:
        return self._kw_in(self.control.setpoint, registers)

    def _kw_in(self, point: Point, registers: Registers) -> float | None:
        raw = point.raw(registers)
        return None if raw is None else raw * self._kw_per_step(point)

    def _step(self, point: Point) -> float:
        return point.step(self._held) or point.scale

    @property
    def _kw_per_unit(self) -> float:
        if self._full_kw is not None:
            return self._full_kw / 100.0
        if self.control.volts is None:
            return 1e-3
        if not (volts := self.control.volts.decode(self._held)):
            raise Unfit("its set-point is in amperes, and it gives no voltage")
        return volts / 1e3

    def _kw_per_step(self, point: Point) -> float:
        return self._sign * self._step(point) * self._kw_per_unit

    def _range_kw(self, point: Point) -> tuple[float, float]:
        low, high = sorted(raw * self._kw_per_step(point) for raw in point.raw_range)
        most_kw = self._full_kw or math.inf
        return max(low, -most_kw), min(high, most_kw)

    def _raw(self, point: Point, kw: float) -> float:
        low, high = self._range_kw(point)
        slack = 1e-6 * abs(kw) + abs(self._kw_per_step(point)) / 2
        if not low - slack <= kw <= high + slack:
            raise Unfit(f"register {point.address} holds {low:g} to {high:g} kW, and not {kw:g}")
        return min(max(kw, low), high) / self._kw_per_step(point)

    def _write(self, point: Point, kw: float, *, stored: bool = False) -> Write:
        return write_raw(point, self._raw(point, kw), self._held, stored=stored)

    def _write_back(self, point: Point, found: Registers, stored: bool = False) -> Write | None:
        raw = point.raw(found)
        return None if raw is None else write_raw(point, raw, self._held, stored=stored)

    def _flag(self, point: Point, raw: float) -> Write:
        return write_raw(point, raw, self._held, stored=self._stored_flags)


def _words(writes: list[Write]) -> dict[int, int]:
    return {c: word for write in writes for c, word in zip(write.cells, write.words, strict=True)}
