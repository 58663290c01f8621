"""PV, which takes a limit. It also stands in for any device whose power cannot be steered."""

import math

from edge.agent.roles.available import AvailablePower
from edge.agent.roles.role import Role
from edge.device import Command, Nameplate, Reading
from edge.settings import DeviceSettings

# As shares of the rating.
CURTAILING = 0.001  # a smaller step leaves the limit open
WAKING = 0.1  # Some inverters switch off under a lower limit, and stay off until it is raised.
FIRST_FLOOR = 0.02

RESTART_S = 900.0  # One that wakes this soon after its limit was raised had been stopped by it.
RETRY_S = 60.0


class SolarRole(Role):
    def __init__(self, settings: DeviceSettings, nameplate: Nameplate, tick_s: float) -> None:
        super().__init__(settings, nameplate, tick_s)
        self._estimator = AvailablePower(
            nameplate.rating_kva, self.ceiling_kw, nameplate.p_resolution_kw
        )
        self._floor_kw = nameplate.p_least_kw
        self._stopped: tuple[float, float] | None = None  # the limit then, and when it was raised
        self._unwoken = False

    def observe(self, reading: Reading, p_kw: float, home_kw: float | None, now_s: float) -> None:
        if self._nameplate.controls_p:
            limit_kw = self._watch_limit(p_kw, now_s)
            sun_kw = self._estimator.update(
                p_kw, reading.q_kvar or 0.0, limit_kw, reading.available_kw
            )
        else:
            sun_kw = max(p_kw, 0.0)
        self.available_kw = self.preferred_kw = self.p_max_kw = sun_kw

    def setpoint_kw(self, p_kw: float) -> float:
        curtails = self.preferred_kw - p_kw > CURTAILING * self._nameplate.rating_kva
        return p_kw if curtails else self.ceiling_kw

    def lowest_bound_kw(self) -> float:
        return 0.0

    def steer(
        self, p_kw: float, q_kvar: float, most_kw: float, bound_kw: float, now_s: float
    ) -> Command | None:
        if p_kw < self._floor_kw:
            p_kw = min(self._floor_kw, self.ceiling_kw, bound_kw)
        return self.setpoints.choose(p_kw, q_kvar, self.available_kw, now_s, bound_kw)

    def unseen(self, asleep: bool, bound_kw: float, now_s: float) -> Command | None:
        """Raise a limit that may be what stopped it. If that is an order's, keep it alive."""
        setpoints = self.setpoints
        limit_kw = self.found_limit_kw if setpoints.p_kw is None else setpoints.p_kw
        if not (asleep and self._nameplate.controls_p) or limit_kw is None:
            return None
        if setpoints.held_kw < WAKING * self._nameplate.rating_kva and limit_kw <= bound_kw:
            return setpoints.keep_alive(0.0, now_s)
        waking_kw = min(WAKING * self._nameplate.rating_kva, self.ceiling_kw, bound_kw)
        if limit_kw < waking_kw - setpoints.p_band_kw:
            self._stopped = (limit_kw, now_s)
        elif self._stopped and self._unwoken and now_s >= self._stopped[1] + RETRY_S:
            self._stopped = (self._stopped[0], now_s)
        else:
            return None
        self._unwoken = False
        return setpoints.impose(waking_kw, now_s)

    def doubt(self) -> None:
        super().doubt()
        self._unwoken = True

    def _watch_limit(self, p_kw: float, now_s: float) -> float | None:
        """Check that the limit is followed, and give the one that holds the output."""
        setpoints, rating_kva = self.setpoints, self._nameplate.rating_kva
        if self._stopped:
            (stopped_kw, raised_s), self._stopped = self._stopped, None
            if now_s - raised_s < RESTART_S:
                floor_kw = max(2.0 * stopped_kw, FIRST_FLOOR * rating_kva, self._floor_kw)
                self._floor_kw = min(floor_kw, max(WAKING * rating_kva, self._floor_kw))
        limit_kw = setpoints.p_kw
        if limit_kw is None:
            return None
        # A limit that is in doubt may have lapsed to a lower one, which now holds the output.
        holding_kw = p_kw if setpoints.doubtful else limit_kw
        is_open = limit_kw >= self._nameplate.p_max_kw  # Some then run above their rating.
        if self.tracking.observe(p_kw, math.inf if is_open else limit_kw, True):
            setpoints.insist(now_s, lapsed=not self.tracking.ignored)
        return holding_kw
