"""A battery, which takes a target. One that does not follow it is given back to its own mode."""

import math

from edge.agent import safety
from edge.agent.roles.role import Role
from edge.agent.tracking import Tracking
from edge.device import Command, Nameplate, Reading
from edge.settings import DeviceSettings

MARGIN = 1.5  # for losses, and for a state of charge that is read coarsely
ASKING = 0.005  # of the rating: a price that moves it less leaves it in its own mode
NEARLY = 0.9
BLIND_TICKS = 3  # with no reading, before it is stopped
RETRY_S = (600.0, 86_400.0)  # The wait after a failure doubles from the first to the second.
LINGER_S = (15.0, 3600.0)  # So does the time before it is given back, since flags are stored.
CALM_S = 4 * 3600.0  # Both start again after this long with no cause to double.


class Backoff:
    """A wait that doubles each time that it is needed."""

    def __init__(self, shortest_s: float, longest_s: float) -> None:
        self._shortest_s, self._longest_s = shortest_s, longest_s
        self._wait_s, self._last_s = shortest_s, -math.inf

    def next_s(self, now_s: float) -> float:
        calm = now_s - self._last_s > CALM_S + self._wait_s
        self._wait_s = self._shortest_s if calm else min(2.0 * self._wait_s, self._longest_s)
        self._last_s = now_s
        return self._wait_s


class Reach:
    """How much power a battery takes in one direction. A refusal shrinks it, for a while."""

    def __init__(self) -> None:
        self.taken_kw = 0.0  # the most that it has followed
        self._refused_kw, self._retry_s = math.inf, -math.inf
        self._backoff = Backoff(*RETRY_S)

    def refuse(self, size_kw: float, now_s: float) -> None:
        self._refused_kw, self._retry_s = size_kw, now_s + self._backoff.next_s(now_s)
        if self.taken_kw >= size_kw:
            self.taken_kw = 0.0

    def most_kw(self, now_s: float) -> float:
        """After the wait it may go halfway to what was refused, and once near that, anywhere."""
        if now_s < self._retry_s:
            return self.taken_kw
        if self.taken_kw >= NEARLY * self._refused_kw:
            return math.inf
        return (self.taken_kw + self._refused_kw) / 2.0


class StorageRole(Role):
    """With `rests_in_own_mode`, it is steered only while a price or a limit asks for something."""

    def __init__(
        self,
        settings: DeviceSettings,
        nameplate: Nameplate,
        tick_s: float,
        *,
        rests_in_own_mode: bool,
    ) -> None:
        super().__init__(settings, nameplate, tick_s)
        self._rests_in_own_mode = rests_in_own_mode
        hours = MARGIN * safety.timer_s(settings, tick_s) / 3600.0
        self._full_kw = (nameplate.capacity_kwh or nameplate.p_max_kw) / hours  # else an hour's
        self._charge, self._discharge = Reach(), Reach()
        self._benched, self._benched_until_s = False, -math.inf
        self._bench, self._linger = Backoff(*RETRY_S), Backoff(*LINGER_S)
        self._asked_s, self._linger_s = -math.inf, 0.0
        self._blind_ticks = 0
        self._parked = False

    @property
    def obeys(self) -> bool:
        return not self._benched

    @property
    def _may_rest(self) -> bool:
        return self._rests_in_own_mode and self.setpoints.held_kw == math.inf

    @property
    def in_own_mode(self) -> bool:
        return self.setpoints.p_kw is None and (self._rests_in_own_mode or self._benched)

    def observe(self, reading: Reading, p_kw: float, home_kw: float | None, now_s: float) -> None:
        self.watch(p_kw, reading.soc, now_s)
        self.prefer(p_kw if self.in_own_mode else home_kw or 0.0)

    def watch(self, p_kw: float | None, soc: float | None, now_s: float) -> None:
        """Check that the target is followed, and find the range."""
        self._blind_ticks, self._parked = 0, False
        target_kw = self.setpoints.p_kw
        if target_kw is not None and p_kw is not None:
            if self.tracking.observe(p_kw, target_kw):
                self.setpoints.insist(now_s, lapsed=not self.tracking.ignored)
            if self.tracking.ignored:
                self._bench_it(now_s)
            elif abs(p_kw - target_kw) <= self.tracking.tolerance:
                reach = self._charge if target_kw < 0.0 else self._discharge
                reach.taken_kw = max(reach.taken_kw, abs(target_kw))
        self._benched = now_s < self._benched_until_s
        self.p_min_kw, self.p_max_kw = self._range(None if self._benched else soc, now_s)
        self.available_kw = self.p_max_kw

    def prefer(self, p_kw: float) -> None:
        self.preferred_kw = min(max(p_kw, self.p_min_kw), self.p_max_kw)

    def setpoint_kw(self, p_kw: float) -> float:
        return min(max(p_kw, self.p_min_kw), self.p_max_kw)

    def lowest_bound_kw(self) -> float:
        return self.p_min_kw  # A full battery stops charging all the same.

    def steer(
        self, p_kw: float, q_kvar: float, most_kw: float, bound_kw: float, now_s: float
    ) -> Command | None:
        if abs(p_kw - self.preferred_kw) > ASKING * self._nameplate.rating_kva:
            if self.in_own_mode and not self._benched:
                self._linger_s = self._linger.next_s(now_s)
            self._asked_s = now_s
        rests = self._may_rest and now_s >= self._asked_s + self._linger_s
        target_kw = None if rests or self._benched else p_kw
        return self.setpoints.choose(target_kw, q_kvar, self.available_kw, now_s, bound_kw)

    def tend(self, now_s: float) -> Command | None:
        """Neither giving it back nor taking it up waits for a price."""
        setpoints = self.setpoints
        if self._benched or setpoints.p_kw is None:
            p_kw, q_kvar = min(self.preferred_kw, setpoints.held_kw), setpoints.q_kvar or 0.0
            if command := self.steer(p_kw, q_kvar, math.inf, math.inf, now_s):
                return command
        return super().tend(now_s)

    def unseen(self, asleep: bool, bound_kw: float, now_s: float) -> Command | None:
        """A battery whose charge we cannot see must not go on."""
        self._blind_ticks += 1
        if self._blind_ticks < BLIND_TICKS or self._parked:
            return None
        self._parked = True
        gives_back = self._may_rest or self.setpoints.p_kw is None
        return self.setpoints.impose(None if gives_back else 0.0, now_s)

    def doubt(self) -> None:
        super().doubt()
        self._parked = False

    def declined(self, p_kw: float | None, now_s: float) -> None:
        if p_kw is None:
            self._bench_it(now_s)
            return
        (self._charge if p_kw < 0.0 else self._discharge).refuse(abs(p_kw), now_s)
        self.setpoints.p_kw = 0.0
        self.p_min_kw = max(self.p_min_kw, -self._charge.most_kw(now_s))
        self.p_max_kw = min(self.p_max_kw, self._discharge.most_kw(now_s))
        self.prefer(self.preferred_kw)

    def _bench_it(self, now_s: float) -> None:
        if not self._benched:
            self._benched, self._benched_until_s = True, now_s + self._bench.next_s(now_s)
        self.tracking = Tracking(self._nameplate.rating_kva)

    def _range(self, soc: float | None, now_s: float) -> tuple[float, float]:
        """The powers that keep the charge within its limits until a dead gateway's timer ends."""
        if soc is None:
            return 0.0, 0.0
        settings = self._settings
        least_kw = 2.0 * self.setpoints.p_band_kw  # The deadband could carry less over the limit.
        charge_kw = min((settings.soc_max - soc) * self._full_kw, self._charge.most_kw(now_s))
        discharge_kw = min((soc - settings.soc_min) * self._full_kw, self._discharge.most_kw(now_s))
        return (
            max(-charge_kw, self._nameplate.p_min_kw) if charge_kw > least_kw else 0.0,
            min(discharge_kw, self.ceiling_kw) if discharge_kw > least_kw else 0.0,
        )
