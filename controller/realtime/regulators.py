"""Living with voltage regulators, or commanding their taps.

Both go by the *natural* voltages: those that there would be if no inverter answered a price.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Integers, record_type
from controller.grid.flow.measurements import sizes
from controller.grid.flow.sensitivities import moved, port_changes, respond, slopes_at, tap_change
from controller.grid.network import Grid
from controller.grid.taps import steps_towards_bands
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.memory import Rows, Saved, Stateful, Tables, require
from controller.settings.control import ControlSettings

BAND_MARGIN = 0.1  # the share of a band that is kept clear at each edge
GUARD_PU = 0.004  # A tap is commanded when a natural voltage comes this near its limit,
CLEAR_PU = 0.015  # and the best step is judged by all that are this near.
WORTHWHILE = 0.2  # A step must remove this share of that crowding, or all of one port's.
STEP_S = 10.0  # A tap changer takes this long.
REVERSAL_S = 900.0  # A tap is not sent back sooner, unless a limit is broken.


class TapOutlook(NamedTuple):
    """What the regulators are about to do, and what prices must not make them do."""

    steps: Integers  # for each tap changer: what we command now
    ahead_pu: Floats  # at each port: the effect of the steps that are due by the next tick
    low_pu: Floats  # for each regulator: the range in which prices must keep its voltage
    high_pu: Floats


class Regulators(Stateful):
    def __init__(self, grid: Grid, settings: ControlSettings, tick_s: float) -> None:
        self._grid, self._tick_s, self._commanding = grid, tick_s, settings.taps == "command"
        self._changers = changers = grid.model.tap_changers
        self._banded = np.flatnonzero([changer.band is not None for changer in changers])
        bands = [changer.band for changer in changers if changer.band]
        self._low_pu, self._high_pu, self._delay_s = np.reshape(
            [(band.low_pu, band.high_pu, band.delay_s) for band in bands], (-1, 3)
        ).T
        self._ratio_steps = np.array([changer.step for changer in changers])
        self._names = [changer.name for changer in changers]
        # The way that each wants to go, or was last sent, and for how long that has been so.
        self._steps = np.zeros(len(changers), record_type(wanted=np.int64, waited_s=float))
        self._wanted, self._waited_s = self._steps["wanted"], self._steps["waited_s"]

    def save(self) -> Tables:
        return {"tap_steps": Rows(self._names, self._steps.copy())}

    def restore(self, saved: Saved) -> None:
        if saved.age_s < REVERSAL_S:
            saved.fill("tap_steps", self._names, self._steps)
            require(np.abs(self._wanted) <= 1, "a tap has taken more than a step")

    def outlook(self, estimate: Estimate, commandable: Container[str] | None) -> TapOutlook | None:
        """Call once a tick. None on a feeder where no tap moves."""
        if self._commanding and self._changers:
            return self._command(estimate, commandable)
        return self._live_with(estimate) if len(self._banded) else None

    def _live_with(self, estimate: Estimate) -> TapOutlook:
        """Prices may not take a regulated voltage further out of its band than it naturally is.

        Otherwise a regulator would answer our vars by raising its tap.
        """
        wanted = steps_towards_bands(self._changers, estimate.taps, estimate.regulated_pu)
        self._waited_s[:] = np.where(wanted == self._wanted, self._waited_s, 0.0) + self._tick_s
        self._wanted[:] = wanted
        due = np.zeros_like(wanted)
        due[self._banded] = wanted[self._banded] * (self._waited_s[self._banded] >= self._delay_s)

        natural_pu = self._natural(estimate)[1][self._banded]
        margin_pu = BAND_MARGIN * (self._high_pu - self._low_pu)
        low_pu = np.minimum(self._low_pu + margin_pu, natural_pu - 1e-4)
        high_pu = np.maximum(self._high_pu - margin_pu, natural_pu + 1e-4)
        return TapOutlook(np.zeros_like(due), self._effect_pu(estimate, due), low_pu, high_pu)

    def _command(self, estimate: Estimate, commandable: Container[str] | None) -> TapOutlook:
        """At most one step a tick: the one that most relieves the natural voltages.

        Unless it is told which taps are `commandable`, those of the regulators are.
        """
        self._waited_s += self._tick_s
        natural_pu = self._natural(estimate)[0]
        best, best_pu = np.zeros_like(self._wanted), np.zeros_like(natural_pu)
        if self._crowding(natural_pu, GUARD_PU):
            least = self._crowding(natural_pu, CLEAR_PU)
            least -= min(WORTHWHILE * least, (CLEAR_PU - GUARD_PU) ** 2)
            broken = bool(self._crowding(estimate.v_pu, 0.0))
            for tap, changer in enumerate(self._changers):
                if not (changer.band if commandable is None else changer.name in commandable):
                    continue
                unit = (np.arange(len(best)) == tap) * 1
                effect_pu = self._effect_pu(estimate, unit)
                for step in (-1, 1):
                    rest_s = REVERSAL_S if step == -self._wanted[tap] and not broken else STEP_S
                    rested = self._waited_s[tap] >= rest_s or not self._wanted[tap]
                    crowding = self._crowding(natural_pu + step * effect_pu, CLEAR_PU)
                    room = changer.lowest <= estimate.taps[tap] + step <= changer.highest
                    if rested and room and crowding < least:
                        least, best, best_pu = crowding, step * unit, step * effect_pu
        self._wanted[best != 0], self._waited_s[best != 0] = best[best != 0], 0.0
        free = np.full(len(self._banded), np.inf)
        return TapOutlook(best, best_pu, -free, free)

    def _crowding(self, v_pu: Floats, room_pu: float) -> float:
        """The sum of the squares by which voltages come nearer to their limits than this."""
        grid = self._grid
        beyond_pu = np.maximum(v_pu - grid.v_max_pu, grid.v_min_pu - v_pu) + room_pu
        return float(np.square(np.maximum(beyond_pu, 0.0)).sum())

    def _natural(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """At each port, and as each regulator sees it."""
        grid, fleet, flow = self._grid, estimate.fleet, estimate.flow
        undone_mva: Complexes = (
            fleet["p_preferred_mw"] - fleet["p_mw"] - 1j * fleet["q_mvar"] * fleet["controls_q"]
        )
        unknowns = np.empty_like(flow.v)
        respond(slopes_at(grid.circuit, flow, grid.legs), undone_mva, unknowns)
        before, after = (
            sizes(grid.model.regulated, v, flow.ratio)
            for v in (estimate.v, estimate.v + moved(flow, unknowns))
        )
        return estimate.v_pu + port_changes(
            grid.circuit, flow, unknowns
        ), estimate.regulated_pu + after - before

    def _effect_pu(self, estimate: Estimate, steps: Integers) -> Floats:
        if not steps.any():
            return np.zeros_like(estimate.v_pu)
        return tap_change(self._grid.circuit, estimate.flow, steps * self._ratio_steps)
