"""PV and a battery behind one rating. The battery moves first, and PV is curtailed only after it.

To the controller it is PV: it prefers what it would put out in its own mode, and can go below that.
A reward makes it discharge. The controller does not expect that of PV, so it comes and goes
gradually, and is reported as more available power.
"""

import math

from edge.agent import safety
from edge.agent.roles.available import AvailablePower
from edge.agent.roles.solar import SolarRole
from edge.agent.roles.storage import StorageRole
from edge.device import Command, Nameplate, Reading, joined
from edge.settings import DeviceSettings

# As shares of the rating.
SLEWS = (0.001, 0.05)  # the least and the most by which a discharge changes in a tick
SERVING = 0.02  # a battery that does more by itself is following the home's load

REGROWTH = 1.1  # of the step, in each tick that it keeps its direction


class Discharge:
    """What a reward has added to the output. It moves to what is wanted in steps that halve at each
    turn, since many hybrids that overshoot together would swing the price for ever."""

    def __init__(self, rating_kva: float) -> None:
        self.kw = self.wanted_kw = 0.0
        self._least_kw, self._most_kw = (slew * rating_kva for slew in SLEWS)
        self._slew_kw, self._last_kw = self._most_kw, 0.0

    def advance(self, spare_kw: float) -> float:
        """One tick. Unless a price asks again before the next, nothing is wanted then."""
        gap_kw, self.wanted_kw = max(self.wanted_kw, 0.0) - self.kw, 0.0
        factor = 0.5 if gap_kw * self._last_kw < 0.0 else REGROWTH
        self._slew_kw = min(max(factor * self._slew_kw, self._least_kw), self._most_kw)
        self._last_kw = min(max(gap_kw, -self._slew_kw), self._slew_kw)
        self.kw = min(self.kw + self._last_kw, spare_kw)
        return self.kw


class HybridRole(SolarRole):
    def __init__(self, settings: DeviceSettings, nameplate: Nameplate, tick_s: float) -> None:
        super().__init__(settings, nameplate, tick_s)
        assert nameplate.battery is not None
        self._battery = StorageRole(
            safety.of_battery(settings), nameplate.battery, tick_s, rests_in_own_mode=True
        )
        most_sun_kw = nameplate.rating_kva - nameplate.battery.p_min_kw
        self._estimator = AvailablePower(most_sun_kw, most_sun_kw, nameplate.p_resolution_kw)
        self._discharge = Discharge(nameplate.rating_kva)
        self._load_kw: float | None = None  # as its own mode last showed it

    @property
    def obeys(self) -> bool:
        return super().obeys and (self._battery.obeys or self._nameplate.controls_p)

    def observe(self, reading: Reading, p_kw: float, home_kw: float | None, now_s: float) -> None:
        battery, rating_kva = self._battery, self._nameplate.rating_kva
        battery.watch(reading.battery_kw, reading.soc, now_s)
        battery_kw = reading.battery_kw
        if battery_kw is None:
            battery_kw = battery.setpoints.p_kw or 0.0
        limit_kw = self._watch_limit(p_kw, now_s)
        room_kw = math.sqrt(max(0.0, rating_kva**2 - (reading.q_kvar or 0.0) ** 2))
        limit_kw = min(self.ceiling_kw if limit_kw is None else limit_kw, room_kw)
        sun_kw = self._estimator.update(
            p_kw - battery_kw, 0.0, limit_kw - battery_kw, reading.available_kw
        )

        # Under a limit its own mode stores the surplus, which is our doing and not its preference.
        limited = p_kw > limit_kw - SERVING * rating_kva and limit_kw < self.ceiling_kw
        if battery.in_own_mode and not limited:
            self._load_kw = p_kw if abs(battery_kw) > SERVING * rating_kva else None
            battery.prefer(own_kw := battery_kw)
        else:
            load_kw = self._load_kw if home_kw is None else home_kw
            battery.prefer(0.0 if load_kw is None else load_kw - sun_kw)
            own_kw = battery.preferred_kw
        self.preferred_kw = min(sun_kw + own_kw, self.ceiling_kw)
        self.p_min_kw = min(sun_kw + battery.p_min_kw, self.preferred_kw, 0.0)
        spare_kw = battery.p_max_kw - battery.preferred_kw
        self.p_max_kw = min(self.preferred_kw + spare_kw, self.ceiling_kw)
        extra_kw = self._discharge.advance(self.p_max_kw - self.preferred_kw)
        self.available_kw = max(self.preferred_kw + extra_kw, 0.0)

    def setpoint_kw(self, p_kw: float) -> float:
        self._discharge.wanted_kw = p_kw - self.preferred_kw
        limit_kw = super().setpoint_kw(p_kw)
        return min(limit_kw + self._discharge.kw, self.ceiling_kw)

    def steer(
        self, p_kw: float, q_kvar: float, most_kw: float, bound_kw: float, now_s: float
    ) -> Command | None:
        battery = self._battery
        move_kw = (
            min(p_kw, self.preferred_kw + self._discharge.kw, self.p_max_kw) - self.preferred_kw
        )
        target_kw = battery.setpoint_kw(battery.preferred_kw + move_kw)
        part = battery.steer(target_kw, 0.0, math.inf, math.inf, now_s)
        # While the battery takes it all, the limit stays out of the way, and the sun can be seen.
        in_force_kw = battery.setpoints.p_kw
        moved_kw = 0.0 if in_force_kw is None else in_force_kw - battery.preferred_kw
        absorbed = moved_kw <= move_kw + battery.setpoints.p_band_kw and move_kw != 0.0
        limit_kw = most_kw if absorbed else max(p_kw, 0.0)
        return _with_battery(super().steer(limit_kw, q_kvar, most_kw, bound_kw, now_s), part)

    def tend(self, now_s: float) -> Command | None:
        return _with_battery(super().tend(now_s), self._battery.tend(now_s))

    def unseen(self, asleep: bool, bound_kw: float, now_s: float) -> Command | None:
        part = self._battery.unseen(asleep, bound_kw, now_s)
        return _with_battery(super().unseen(asleep, bound_kw, now_s), part)

    def confine(self, held_kw: float) -> None:
        super().confine(held_kw)
        self._battery.confine(safety.held_battery_kw(self._nameplate, held_kw))

    def doubt(self) -> None:
        super().doubt()
        self._battery.doubt()

    def declined(self, p_kw: float | None, now_s: float) -> None:
        self._battery.declined(p_kw, now_s)


def _with_battery(command: Command | None, part: Command | None) -> Command | None:
    return joined(command, part and Command(None, None, battery=part))
