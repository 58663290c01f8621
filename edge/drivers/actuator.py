"""One set-point of one device: from kW or kvar to the registers that must be written."""

import math

from edge.drivers.batches import Write
from edge.drivers.profile import Control
from protocol.sunspec import Point, Registers

ROUND = 10
"""People set round limits, so we never write a raw limit that is a multiple of this. A limit that
is one must then be the installer's, and can be told from one left by our own last run."""


class Actuator:
    """`full_kw` is what 100 % means, if the set-point is a percentage."""

    def __init__(
        self, control: Control, registers: Registers, full_kw: float | None, sign: int = 1
    ) -> None:
        self.control = control
        self.armed = False  # its modes and flags are known to be in place
        self.refused = False
        self._registers = registers
        self._percent = full_kw is not None
        self._kw_per_unit = sign * (1e-3 if full_kw is None else full_kw / 100.0)

    @property
    def resolution_kw(self) -> float:
        point = self.control.setpoint
        return 0.0 if point.type == "float32" else abs(self._step(point) * self._kw_per_unit)

    def setpoint_writes(self, kw: float) -> list[Write]:
        writes = [self._write(self.control.setpoint, kw)]
        if self.control.mirror:
            writes.append(self._write(self.control.mirror, -kw))
        return writes

    def timer_writes(self, after_s: float) -> list[Write]:
        timer = self.control.timer
        return [write_raw(timer, math.ceil(after_s / self._step(timer)))] if timer else []

    def standing_writes(self, revert_kw: float | None) -> list[Write]:
        """What has to be in place, once, for the set-point to act and to lapse safely."""
        control = self.control
        writes = [write_raw(constant, constant.value) for constant in control.setup]
        if control.revert and revert_kw is not None:
            writes.append(self._write(control.revert, revert_kw))
        if control.enable:
            writes.append(write_raw(control.enable, control.enable.value)._replace(last=True))
        return writes

    def in_force_kw(self, registers: Registers) -> float | None:
        """The set-point that these registers show, if it is switched on."""
        enable, setpoint = self.control.enable, self.control.setpoint
        raw = setpoint.raw(registers)
        if raw is None or (enable and enable.raw(registers) != enable.value):
            return None
        return raw * self._step(setpoint) * self._kw_per_unit

    def _step(self, point: Point) -> float:
        return point.step(self._registers) or point.scale

    def _raw(self, point: Point, kw: float) -> float:
        value = kw / self._kw_per_unit
        return (min(max(value, -100.0), 100.0) if self._percent else value) / self._step(point)

    def _write(self, point: Point, kw: float) -> Write:
        return write_raw(point, self._raw(point, kw))


class Limiter(Actuator):
    """A PV limit. It rounds down, and keeps clear of round values below `open_kw`."""

    def __init__(
        self, control: Control, registers: Registers, full_kw: float | None, open_kw: float
    ) -> None:
        super().__init__(control, registers, full_kw)
        self._open_kw = open_kw

    def installers_cap_kw(self) -> float | None:
        """A limit that was in force when the device was found, and that we did not write."""
        control, registers = self.control, self._registers
        limit_kw = self.in_force_kw(registers)
        if not limit_kw or (control.timer and control.timer.raw(registers)):
            return None
        is_round = (control.setpoint.raw(registers) or 0) % ROUND == 0
        below = limit_kw < self._open_kw - max(self.resolution_kw, 1e-6 * self._open_kw)
        return limit_kw if is_round and below else None

    def _write(self, point: Point, kw: float) -> Write:
        raw = self._raw(point, max(kw, 0.0))
        floating = point.type == "float32"
        if not floating:
            raw = math.floor(raw + 1e-6)
        if kw < self._open_kw and round(raw) > 0 and abs(raw - round(raw / ROUND) * ROUND) < 1e-3:
            raw -= 0.01 if floating else 1
        return write_raw(point, raw)


def write_raw(point: Point, raw: float) -> Write:
    return Write(point.address, tuple(point.encode(raw)))
