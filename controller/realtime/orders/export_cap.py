"""Sharing out an order's cap on the export, as a limit for each inverter.

No price is involved, so no owner's cost matters. The limits add up to what the cap leaves beside
the present load, so a jump in sun cannot pass it. Each inverter gets the same share of its rating,
and what one does not use goes to the others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.arrays import Flags, Floats, Records, record_type
from controller.grid.network import Grid
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.memory import Rows, Saved, Stateful, Tables
from controller.realtime.pricing.planning.limits import EXPORT_MARGIN

# As shares of the rating.
RISE = 0.02  # the room that an inverter keeps above its output, before others get the rest
TOLERANCE = 0.01  # Output this far above a limit is not following it.

# A cut saves losses, at once and then as vars are withdrawn. So it goes deeper than the excess.
LOSSES = 0.15  # of the cut
FADING = 0.6  # What is left of that caution after a tick.
CALMING = 0.97  # Room is kept for the latest drop in load to come again, and shrinks so.

_SENT = record_type(limit_mw=float, ignoring=bool)  # each inverter's last, and whether it passes it


@dataclass
class Sharing:
    """One tick's budget for the inverters that are still `free`, and the limits that it gives."""

    budget_mw: float
    cut_mw: float  # how far their output must fall; 0 unless the export is over the cap
    caution_mw: float  # the part of the cut that is for losses
    free: Flags
    limit_mw: Floats
    p_mw: Floats
    own_mw: Floats  # what other orders allow
    rating_mva: Floats

    def hold(self, which: Flags, at_mw: Floats) -> None:
        """Take some out of the sharing, counting on their present output, and share anew."""
        self._fix(which, np.minimum(at_mw, self.own_mw), self.p_mw[which].sum())

    def stop(self, which: Flags) -> None:
        """Likewise with some that go to zero, which may save more losses than was allowed for."""
        further_mw = max(LOSSES * self.p_mw[which].sum() - self.caution_mw, 0.0)
        self.caution_mw += further_mw
        self._fix(which, np.zeros_like(self.p_mw), further_mw)

    def _fix(self, which: Flags, at_mw: Floats, spent_mw: float) -> None:
        free = self.free
        self.limit_mw[which], free[which] = at_mw[which], False
        self.budget_mw -= spent_mw
        self.limit_mw[free] = _shared(
            self.budget_mw, self.p_mw[free], self.own_mw[free], self.rating_mva[free]
        )


class ExportCapAllocator(Stateful):
    def __init__(self, grid: Grid) -> None:
        self.margin_mw = EXPORT_MARGIN * float(grid.rating_mva.sum())
        self.unsteered_mw = float(
            np.maximum((grid.fixed_mva + grid.unsteered_sun_mva).real, 0).sum()
        )
        """The most that generators with no gateway inject."""
        self._rating_mva, self._names = grid.rating_mva, grid.inverter_names
        self.forget()

    def forget(self) -> None:
        """Call in a tick with no cap."""
        self._caution_mw = self._unrest_mw = 0.0
        self._before_mw = (np.nan, np.nan)  # the export, and the inverters' output
        self._sent: Records | None = None

    def save(self) -> Tables:
        if self._sent is None:
            return {}
        return {
            "cap_margins": Rows.of({"caution_mw": self._caution_mw, "unrest_mw": self._unrest_mw}),
            "cap_limits": Rows(self._names, self._sent),
        }

    def restore(self, saved: Saved) -> None:
        self.forget()
        if saved.recent and (margins := saved.numbers("cap_margins")):
            self._caution_mw, self._unrest_mw = margins["caution_mw"], margins["unrest_mw"]
            self._sent = self._unlimited()
            saved.fill("cap_limits", self._names, self._sent, may_be_unknown=["limit_mw"])

    def blind(self, cap_mw: float) -> Floats:
        """The limits that hold the cap with no readings at all: under any sun, and with no load."""
        return _fill(cap_mw - self.unsteered_mw, self._rating_mva, self._rating_mva)

    def limits(
        self, cap_mw: float, own_mw: Floats, estimate: Estimate, restrict: Callable[[Sharing], None]
    ) -> Floats:
        """Call once a tick. `restrict` takes out those that cannot be given just any limit."""
        fleet, rating_mva = estimate.fleet.view(np.ndarray), self._rating_mva
        p_mw, free = np.maximum(fleet["p_mw"], 0.0), fleet["controls_p"].copy()
        excess_mw = estimate.cautious_export_mw - cap_mw + self.margin_mw
        over = excess_mw > self.margin_mw / 2
        self._caution_mw = max(FADING * self._caution_mw, LOSSES * excess_mw)
        metered_mw = estimate.export_mw if estimate.metered else np.nan
        excess_mw += self._unrest(metered_mw, float(fleet["p_mw"].sum()))
        cut_mw = excess_mw + self._caution_mw
        budget_mw = p_mw[free].sum() - cut_mw
        limit_mw = np.minimum(self.blind(cap_mw), own_mw)
        sharing = Sharing(
            budget_mw, cut_mw * over, self._caution_mw, free, limit_mw, p_mw, own_mw, rating_mva
        )

        last = self._unlimited() if self._sent is None else self._sent
        above = free & (p_mw > last["limit_mw"] + TOLERANCE * rating_mva)
        ignoring = above & (last["ignoring"] | over)
        sharing.hold(ignoring, last["limit_mw"])
        restrict(sharing)
        self._caution_mw, self._sent = sharing.caution_mw, np.zeros(len(p_mw), _SENT)
        self._sent["limit_mw"], self._sent["ignoring"] = limit_mw, ignoring
        return limit_mw

    def _unlimited(self) -> Records:
        sent = np.zeros(len(self._names), _SENT)
        sent["limit_mw"] = np.nan
        return sent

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
