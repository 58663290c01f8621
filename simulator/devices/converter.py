"""What inverters and batteries share: set-points, their timers, and how promptly they act."""

import math
from collections import deque

from edge.device import Command, Nameplate, Reading


class TimedSetpoint:
    """A set-point with its enable flag and its reversion timer."""

    __slots__ = ("enabled", "ramps_per_s", "remaining_s", "revert_to", "value")

    def __init__(self, value: float) -> None:
        self.value = value
        self.enabled = False
        self.remaining_s = 0.0  # 0 while no timer runs
        self.revert_to: float | None = None  # None: the control lapses
        self.ramps_per_s: tuple[float, float] | None = None  # up and down, as shares of the rating

    def set(self, value: float, enabled: bool, timer_s: float, revert_to: float | None) -> None:
        self.value, self.enabled, self.revert_to = value, enabled, revert_to
        self.remaining_s = timer_s if enabled else 0.0

    def ramp(self, last: float, wanted: float, kva_s: float) -> float:
        up, down = self.ramps_per_s or (math.inf, math.inf)
        return min(max(wanted, last - down * kva_s), last + up * kva_s) if kva_s else last

    def count_down(self, dt_s: float) -> None:
        self.remaining_s -= dt_s
        if self.remaining_s <= 0.0:
            self.remaining_s = 0.0
            self.enabled = self.revert_to is not None
            if self.revert_to is not None:
                self.value = self.revert_to


class Converter:
    """It has one control for its power, and one for its vars."""

    def __init__(
        self,
        name: str,
        nameplate: Nameplate,
        free_kw: float,
        delay_ticks: int,
        ramp_per_s: float | None,
        obeys: bool,
        response_s: float,
    ) -> None:
        if not response_s >= 0.0:
            raise ValueError(f"`response_s` is {response_s}. Give 0 or more seconds.")
        self.name = name
        self.nameplate = nameplate
        self.rating_kva = nameplate.rating_kva
        self.obeys = obeys
        self.p_kw = self.q_kvar = 0.0
        self.v_pu = 1.0
        self.phase_v_pu: tuple[float, ...] = ()
        self.p_control = TimedSetpoint(free_kw)
        self.q_control = TimedSetpoint(0.0)
        self.free_kw = free_kw  # the set-point that stands for no control
        self._late = deque([(free_kw, 0.0)] * delay_ticks)
        if ramp_per_s is not None:
            self.p_control.ramps_per_s = self.q_control.ramps_per_s = (ramp_per_s, ramp_per_s)
        self._ramped = self._lagged = (free_kw, 0.0)
        self._response_s = response_s
        self._q_max_kvar = nameplate.q_max_kvar

    @property
    def phase_kva(self) -> tuple[complex, ...]:
        """Its power, in equal parts."""
        count = len(self.phase_v_pu)
        return (complex(self.p_kw, self.q_kvar) / count,) * count if count else ()

    def apply(self, command: Command) -> None:
        """Do what a driver's writes would do."""
        timer_s, p_revert, q_revert = 0.0, None, None
        if reversion := command.reversion:
            timer_s = reversion.after_s
            if self.nameplate.has_revert_values:
                p_revert, q_revert = reversion.p_kw, reversion.q_kvar
        if command.release_p:
            self.p_control.set(self.free_kw, False, 0.0, None)
        if command.release_q:
            self.q_control.set(0.0, False, 0.0, None)
        if command.p_kw is not None:
            self.p_control.set(command.p_kw, True, timer_s, p_revert)
        if command.q_kvar is not None:
            self.q_control.set(command.q_kvar, True, timer_s, q_revert)

    def _acting(self, dt_s: float, reach_kw: float = math.inf) -> tuple[float, float]:
        """The set-points that act in this tick, within the circle. Vars have priority.

        The part of a limit above `reach_kw` does nothing, so it takes no time to come down.
        """
        p_control, q_control, rating = self.p_control, self.q_control, self.rating_kva
        if p_control.remaining_s:
            p_control.count_down(dt_s)
        if q_control.remaining_s:
            q_control.count_down(dt_s)
        p_kw = p_control.value if p_control.enabled and self.obeys else self.free_kw
        q_kvar = q_control.value if q_control.enabled and self.obeys else 0.0
        if not -self._q_max_kvar <= q_kvar <= self._q_max_kvar:
            q_kvar = math.copysign(self._q_max_kvar, q_kvar)
        if self._late:
            self._late.append((p_kw, q_kvar))
            p_kw, q_kvar = self._late.popleft()
        if p_control.ramps_per_s or q_control.ramps_per_s:
            p_kw = p_control.ramp(self._ramped[0], p_kw, rating * dt_s)
            q_kvar = q_control.ramp(self._ramped[1], q_kvar, rating * dt_s)
            self._ramped = (p_kw, q_kvar)
        if self._response_s:
            if dt_s:
                left = 0.1 ** (dt_s / self._response_s)
                p_last, q_last = self._lagged
                p_last = min(p_last, max(p_kw, reach_kw))
                self._lagged = (p_kw + left * (p_last - p_kw), q_kvar + left * (q_last - q_kvar))
            p_kw, q_kvar = self._lagged
        if p_kw * p_kw + q_kvar * q_kvar > rating * rating:
            p_kw = math.copysign(math.sqrt(max(0.0, rating * rating - q_kvar * q_kvar)), p_kw)
        return p_kw, q_kvar

    def _with_phases(self, reading: Reading) -> Reading:
        count = len(self.phase_v_pu)
        reading.phase_v_pu = self.phase_v_pu
        reading.phase_p_kw = (self.p_kw / count,) * count
        reading.phase_q_kvar = (self.q_kvar / count,) * count
        return reading
