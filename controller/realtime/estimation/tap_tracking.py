"""Where the taps are: as SCADA tells, or else as the fit finds."""

from collections.abc import Mapping

import numpy as np

from controller.arrays import Floats, Records
from controller.grid.distances import Nearest
from controller.grid.flow.circuit import Flow
from controller.grid.flow.sensitivities import tap_change
from controller.grid.network import Grid
from controller.grid.taps import TapChanger, steps_towards_bands, stored_positions
from controller.realtime.memory import Rows, Saved, Stateful, Tables, require

EVIDENCE = 0.65  # of a step: over a half, so that the model's tap does not flutter
WHOLE = 0.2  # how far from a whole number of steps an outlier may be
MOST_SUSPECTS = 8  # in one round, at the cost of a solve each
OVERDUE_TICKS = 3


def tap_names(grid: Grid) -> list[str]:
    """A tap that another file has elsewhere, or with another range, is not the same."""
    return [f"{c.name} {c.position} {c.lowest} {c.highest}" for c in grid.model.tap_changers]


class TapTracker(Stateful):
    def __init__(
        self, grid: Grid, sensors: Records, nearest: Nearest, tick_s: float, *, regulating: bool
    ) -> None:
        changers = grid.model.tap_changers
        self._circuit, self._sensors = grid.circuit, sensors
        self._nearest = np.array(
            [nearest.sensor[each.port, 0] for each in changers], dtype=np.int64
        )
        self._stored = stored_positions(changers)
        self.positions = self._stored.copy()
        self._told: dict[int, int] = {}
        self._names = tap_names(grid)
        self._changers, self._tick_s = changers, tick_s
        self._steps = np.array([changer.step for changer in changers])
        self._range = [c.lowest for c in changers], [c.highest for c in changers]
        delays_s = [c.band.delay_s if c.band and regulating else np.inf for c in changers]
        self._overdue_s = np.array(delays_s) + OVERDUE_TICKS * tick_s
        self._outside_s = np.zeros(len(changers))

    def save(self) -> Tables:
        return {"taps": Rows(self._names, self.positions.copy())}

    def restore(self, saved: Saved) -> None:
        if saved.recent:
            saved.fill("taps", self._names, self.positions)
            lowest, highest = self._range
            within = (lowest <= self.positions) & (self.positions <= highest)
            require(within, "a tap is beyond its range")

    def tell(self, positions: Mapping[str, int]) -> None:
        """Take the positions that are known in this tick, by name."""
        named = enumerate(changer.name for changer in self._changers)
        self._told = {tap: positions[name] for tap, name in named if name in positions}
        self._move(np.zeros(len(self._changers)))

    def _move(self, steps: Floats) -> bool:
        """Take whole steps, within each range. Says whether any tap has moved."""
        before = self.positions.copy()
        self.positions[:] = np.clip(self.positions + steps, *self._range)
        self.positions[list(self._told)] = list(self._told.values())
        return bool((self.positions != before).any())

    def follow_fit(self, ratio_errors: Floats) -> bool:
        steps = ratio_errors / self._steps
        return self._move(np.where(np.abs(steps) > EVIDENCE, np.round(steps), 0.0))

    def follow_outliers(self, flow: Flow, v_pu: Floats) -> bool:
        """Readings that the fit has left out are believed if whole steps of one tap explain them.

        So is a tap's return to where the file has it, which the fit may take for the source's
        doing.
        """
        beyond_pu = self._sensors["last_v_pu"] - v_pu[self._sensors["port"]]
        suspects = np.abs(beyond_pu[self._nearest]) > (1 - WHOLE) * np.abs(self._steps)
        for tap in np.flatnonzero(suspects & (self._nearest >= 0))[:MOST_SUSPECTS].tolist():
            steps = self._in_steps(tap, flow, beyond_pu)
            whole = round(steps.mean()) if len(steps) else 0
            if (np.abs(steps - whole) < WHOLE).all() and self._step(tap, whole):
                return True
        for tap in self._departed()[:MOST_SUSPECTS]:
            steps = self._in_steps(tap, flow, self._sensors["raw_residual_pu"])
            home = self._changers[tap].position - int(self.positions[tap])
            if len(steps) and round(np.median(steps)) == home:
                return self._step(tap, home)
        return False

    def _in_steps(self, tap: int, flow: Flow, beyond_pu: Floats) -> Floats:
        """What each sensor beyond a tap is off by, in its steps."""
        change = np.where(np.arange(len(self._steps)) == tap, self._steps, 0.0)
        effect_pu = tap_change(self._circuit, flow, change)[self._sensors["port"]]
        witnesses = (np.abs(effect_pu) > abs(self._steps[tap]) / 2) & ~np.isnan(beyond_pu)
        return np.asarray(beyond_pu[witnesses] / effect_pu[witnesses])

    def _step(self, tap: int, steps: int) -> bool:
        changer = self._changers[tap]
        in_range = changer.lowest <= self.positions[tap] + steps <= changer.highest
        return bool(in_range) and self._move(steps * np.eye(1, len(self._steps), tap)[0])

    def follow_bands(self, regulated_pu: Floats) -> None:
        """A regulator that is overdue has stepped unseen. If it has not, the next fit says so."""
        if np.isfinite(self._overdue_s).any():
            wanted = steps_towards_bands(self._changers, self.positions, regulated_pu)
            self._outside_s = (self._outside_s + self._tick_s) * (wanted != 0)
            self._move(1.0 * wanted * (self._outside_s > self._overdue_s))

    def departures(self) -> list[tuple[TapChanger, int]]:
        """The taps that nothing should move, and that the model has had to move."""
        return [(self._changers[tap], int(self.positions[tap])) for tap in self._departed()]

    def _departed(self) -> list[int]:
        moved = (self.positions != self._stored).nonzero()[0].tolist()
        return [tap for tap in moved if tap not in self._told and not self._changers[tap].band]
