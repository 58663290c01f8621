"""One strategy with one amount of PV, run through the moments by the bench."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from controller.grid.network import Grid
from protocol.errors import InputError
from simulator.hosting.limits import HostingLimits, Limit, levels_of
from simulator.hosting.moments import moments_of
from simulator.inputs.profiles import Profile
from simulator.inputs.scenario import Scenario
from simulator.inputs.trial import Trial, prepare
from simulator.loops.yardsticks import CAP_STEPS
from simulator.plant.feeder import NoSolution, Plant
from simulator.runs.runner import Watchers, run_trial

Outcome = Literal["fits", "limit", "curtailment", "no solution"]


@dataclass(frozen=True)
class Probe:
    strategy: str
    add_pv: float
    outcome: Outcome
    limit: Limit | None = None  # the tightest
    room_used: float = math.nan  # of that limit; over 1, it is broken
    curtailed_share: float = math.nan
    v_max_pu: float = math.nan
    loading_max: float = math.nan
    cap_share: float | None = None  # under `fixed-cap`

    @property
    def verdict(self) -> str:
        if self.outcome == "no solution":
            return "the power flow has no solution"
        if self.outcome == "limit":
            return f"breaks {self.limit}"
        curtailed = f"{self.curtailed_share:.1%} curtailed"
        return f"fits, with {curtailed}" if self.outcome == "fits" else f"too much: {curtailed}"


class ProbedFeeder:
    """The network under study, which has PV added in any amount."""

    def __init__(
        self, grid: Grid, profile: Profile, scenario: Scenario, max_curtailed: float
    ) -> None:
        self._grid, self._scenario, self._max_curtailed = grid, scenario, max_curtailed
        self._moments = moments_of(profile, grid)
        try:
            self.limits = HostingLimits(self._trial(1.0), self._moments)
        except NoSolution as error:
            raise InputError(f"{error} No PV has been added yet.") from None

    async def probe(self, strategy: str, add_pv: float) -> Probe:
        moments, levels = self._moments, []

        def watch(tick: int, plant: Plant) -> None:
            if moments.settled[tick]:
                levels.append(levels_of(plant))

        trial = self._trial(add_pv)
        if strategy == "fixed-cap":
            trial = replace(trial, cap_share=self._lowest_cap(trial))
        try:
            run = await run_trial(trial, strategy, watchers=Watchers(plant=watch))
        except NoSolution:
            return Probe(strategy, add_pv, "no solution")
        limit, room_used = self.limits.tightest(np.array(levels))
        had_mw = moments.weights @ run.available_mw[moments.settled].sum(axis=1, dtype=float)
        curtailed_share = float(moments.weights @ run.curtailed_mw[moments.settled] / (had_mw or 1))
        outcome: Outcome = "fits"
        if room_used > 1:
            outcome = "limit"
        elif curtailed_share > self._max_curtailed + 1e-6:
            outcome = "curtailment"
        return Probe(
            strategy,
            add_pv,
            outcome,
            limit,
            room_used,
            curtailed_share,
            float(run.v_max_pu[moments.settled].max()),
            float(run.loading_max[moments.settled].max()),
            run.cap_share,
        )

    def _lowest_cap(self, trial: Trial) -> float:
        """The one that curtails as much as is allowed, and so makes room for the most PV."""
        moments, rating_mw = self._moments, trial.grid.rating_mva
        ticks = np.flatnonzero(moments.settled).tolist()
        had_mw = np.array([trial.available_mw(tick) for tick in ticks])
        allowed = self._max_curtailed * (moments.weights @ had_mw).sum()
        caps = (step / CAP_STEPS for step in range(CAP_STEPS))
        lost = ((cap, (moments.weights @ (had_mw - cap * rating_mw).clip(0)).sum()) for cap in caps)
        return next((cap for cap, energy in lost if energy <= allowed), 1.0)

    def _trial(self, add_pv: float) -> Trial:
        return prepare(self._grid.changed(add_pv=add_pv), self._moments.profile, (), self._scenario)
