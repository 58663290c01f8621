"""All that is special about gateways of the first release, whose messages have no limit.

Such an agent is held by its headroom, and above its limit it gets a price that no owner can refuse.
That price is neither paid nor learnt from. It goes to local control only for want of prices.
"""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Flags, Floats, Records
from controller.realtime.orders.export_cap import Sharing
from controller.realtime.pricing.strategy import OutputBounds
from protocol.messages import Incentive, Telemetry

FORCING_PRICE = 1e9
CAVEAT = "On older gateways, which drop a limit when prices stop coming"


def forget_forced_steps(readings: Records) -> None:
    readings["alpha"][readings["alpha"] > FORCING_PRICE / 2] = np.nan


class FirstReleaseAdapter:
    """For one tick. Call its methods in their order."""

    def __init__(self, telemetry: Sequence[Telemetry | None], fleet: Records) -> None:
        self.which = np.array([each is not None and not each.takes_orders for each in telemetry])
        self._fleet = fleet
        self._forced = self._unpriced = np.zeros_like(self.which)

    def restrict(self, sharing: Sharing) -> None:
        """Under a cap, each can only be held where it is, or be forced to zero."""
        p_mw, limit_mw, free = sharing.p_mw, sharing.limit_mw, sharing.free
        if (older := free & self.which).any():
            due_mw = min(p_mw[older].sum() - limit_mw[older].sum(), sharing.cut_mw)
            sharing.stop(_fullest(older, p_mw, sharing.rating_mva, due_mw))
            while (held := free & self.which & (p_mw > limit_mw)).any():
                sharing.hold(held, p_mw)

    def bounds(self, limit_mw: Floats, local: Flags, above: Flags) -> OutputBounds:
        """A limit lasts only as long as prices do, so it goes before local control."""
        limited = self.which & (limit_mw < np.inf)
        self._forced = limited & (above | (limit_mw == 0))
        self._unpriced = self.which & local & ~limited
        return OutputBounds(np.where(self._forced, 0.0, limit_mw), local & ~limited, ~self.which)

    def headroom_mw(self, wanted_mw: Floats, most_mw: Floats) -> Floats:
        """It ends at the limit."""
        room_mw = np.maximum(most_mw - self._fleet["p_mw"], 0.0)
        return np.fmin(wanted_mw, np.where(self.which & (room_mw < np.inf), room_mw, np.nan))

    def write_into(self, incentives: list[Incentive | None]) -> None:
        """A battery only loses its reward, or it would charge with all its might."""
        for index in np.flatnonzero(self._forced).tolist():
            if sent := incentives[index]:
                is_pv = self._fleet["is_pv"][index]
                sent.alpha_order = FORCING_PRICE if is_pv else max(-sent.alpha, 0.0)
                sent.alpha += sent.alpha_order
        for index in np.flatnonzero(self._unpriced).tolist():
            incentives[index] = None


def _fullest(among: Flags, p_mw: Floats, rating_mva: Floats, total_mw: float) -> Flags:
    """Those with the most output for their rating, until they make up a total."""
    order = np.argsort(np.where(among, -p_mw / rating_mva, np.inf))
    chosen = np.zeros_like(among)
    chosen[order] = np.cumsum(p_mw[order]) - p_mw[order] < total_mw
    return np.asarray(chosen & among)
