"""Sharing out an order's cap on the export, as a limit for each inverter.

No price is involved, so no owner's cost matters. The limits add up to what the cap leaves beside
the present load, so a jump in sun cannot pass it. Each inverter gets the same share of its rating,
and what one does not use goes to the others.
"""

import numpy as np

from controller.arrays import Flags, Floats
from controller.grid.network import Grid
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.pricing.planning.limits import EXPORT_MARGIN

# As shares of the rating.
RISE = 0.02  # the room that an inverter keeps above its output, before others get the rest
TOLERANCE = 0.01  # Output this far above a limit is not following it.

# A cut saves losses, at once and then as vars are withdrawn. So it goes deeper than the excess.
LOSSES = 0.15  # of the cut
FADING = 0.6  # What is left of that caution after a tick.
CALMING = (
    0.97  # Room is kept for the latest drop in load to come again, and shrinks by this a tick.
)


class ExportCapAllocator:
    def __init__(self, grid: Grid) -> None:
        self.margin_mw = EXPORT_MARGIN * float(grid.rating_mva.sum())
        self.unsteered_mw = float(
            np.maximum((grid.fixed_mva + grid.unsteered_sun_mva).real, 0).sum()
        )
        """The most that generators with no gateway inject."""
        self._rating_mva = grid.rating_mva
        self._caution_mw = self._unrest_mw = 0.0
        self._before_mw = (np.nan, np.nan)  # the export, and the inverters' output
        self._last_mw = np.full(len(grid.inverters), np.inf)
        self._astray = np.zeros(len(grid.inverters), dtype=bool)

    def blind(self, cap_mw: float) -> Floats:
        """The limits that hold the cap with no readings at all: under any sun, and with no load."""
        return _fill(cap_mw - self.unsteered_mw, self._rating_mva, self._rating_mva)

    def forget(self) -> None:
        """Call in a tick with no cap."""
        self._last_mw[:], self._astray[:], self._caution_mw = np.inf, False, 0.0
        self._unrest_mw, self._before_mw = 0.0, (np.nan, np.nan)

    def limits(self, cap_mw: float, own_mw: Floats, estimate: Estimate, knows: Flags) -> Floats:
        """Call once a tick. `own_mw` is what other orders allow each inverter.

        One that `knows` no limit can only be held where it is, or be forced to zero.
        """
        fleet, rating_mva = estimate.fleet.view(np.ndarray), self._rating_mva
        p_mw, free = np.maximum(fleet["p_mw"], 0.0), fleet["controls_p"].copy()
        excess_mw = float(np.nan_to_num(estimate.export_mw - cap_mw + self.margin_mw))
        over = excess_mw > self.margin_mw / 2
        self._caution_mw = max(FADING * self._caution_mw, LOSSES * excess_mw)
        excess_mw += self._unrest(estimate.export_mw, float(fleet["p_mw"].sum()))
        cut_mw = excess_mw + self._caution_mw
        budget_mw = p_mw[free].sum() - cut_mw
        limit_mw = np.minimum(self.blind(cap_mw), own_mw)
        if not estimate.metered:
            budget_mw = min(budget_mw, limit_mw[free].sum())

        def settle(which: Flags, at_mw: Floats, counting_mw: Floats) -> None:
            """Take some out of the sharing, and share the rest anew."""
            nonlocal budget_mw
            limit_mw[which], free[which] = at_mw[which], False
            budget_mw -= counting_mw[which].sum()
            limit_mw[free] = _shared(budget_mw, p_mw[free], own_mw[free], rating_mva[free])

        above = free & (p_mw > self._last_mw + TOLERANCE * rating_mva)
        self._astray = above & (self._astray | over)
        settle(self._astray, np.minimum(self._last_mw, own_mw), p_mw)
        if (older := free & ~knows).any():
            due_mw = min(p_mw[older].sum() - limit_mw[older].sum(), cut_mw) if over else 0.0
            forced = _fullest(older, p_mw, rating_mva, due_mw)
            self._caution_mw = max(self._caution_mw, LOSSES * p_mw[forced].sum())
            budget_mw -= excess_mw + self._caution_mw - cut_mw
            settle(forced, 0.0 * p_mw, 0.0 * p_mw)
            while (held := free & ~knows & (p_mw > limit_mw)).any():
                settle(held, np.minimum(p_mw, own_mw), p_mw)
        self._last_mw = limit_mw.copy()
        return limit_mw

    def _unrest(self, export_mw: float, output_mw: float) -> float:
        """The largest recent rise in the export that the inverters' output does not explain."""
        rise_mw, change_mw = np.subtract((export_mw, output_mw), self._before_mw)
        surprise_mw = rise_mw - change_mw - max(LOSSES * abs(change_mw), self._caution_mw)
        self._before_mw = export_mw, output_mw
        self._unrest_mw = float(np.fmax(CALMING * self._unrest_mw, surprise_mw))
        return self._unrest_mw


def _shared(budget_mw: float, p_mw: Floats, own_mw: Floats, rating_mva: Floats) -> Floats:
    """First what each could use in the next tick, and then what is left."""
    most_mw = np.minimum(own_mw, rating_mva)
    used_mw = _fill(budget_mw, np.minimum(p_mw + RISE * rating_mva, most_mw), rating_mva)
    return used_mw + _fill(budget_mw - used_mw.sum(), most_mw - used_mw, rating_mva)


def _fill(budget_mw: float, most_mw: Floats, rating_mva: Floats) -> Floats:
    """min(most, level·rating), at the level where that adds up to the budget."""
    if budget_mw >= most_mw.sum() or not len(most_mw):
        return most_mw.copy()
    order = np.argsort(most_mw / rating_mva)
    full_mw = np.cumsum(most_mw[order]) - most_mw[order]
    level = ((budget_mw - full_mw) / np.cumsum(rating_mva[order][::-1])[::-1]).max()
    return np.asarray(np.minimum(most_mw, max(level, 0.0) * rating_mva))


def _fullest(among: Flags, p_mw: Floats, rating_mva: Floats, total_mw: float) -> Flags:
    """Those with the most output for their rating, until they make up a total."""
    order = np.argsort(np.where(among, -p_mw / rating_mva, np.inf))
    chosen = np.zeros_like(among)
    chosen[order] = np.cumsum(p_mw[order]) - p_mw[order] < total_mw
    return np.asarray(chosen & among)
