"""What the export should be now, and what the balancing price μ may be."""

import math
from typing import NamedTuple

from controller.realtime.memory import Rows, Saved, Stateful, Tables
from controller.settings.control import ControlSettings
from protocol.messages import Slot

SHORTEST_HORIZON_TICKS = 3  # keeps the reference from leaping in a slot's last seconds
EVENING_OUT = 0.3  # of μ's range: between an empty battery's value and a full one's


class Balance(NamedTuple):
    """μ is the dual of `export − reference = compliance·μ`, held within two bounds.

    An int in place of a float would hold a tick up while numba compiled the planner again.
    """

    reference_mw: float
    compliance: float  # 1/2γ, or 0 if the reference is to be met exactly
    price_min: float
    price_max: float

    def stored_value(self, soc: float) -> float | None:
        """What a battery should take a stored MWh to be worth, if μ is a market's price.

        Between the two imbalance prices, so that μ can move it either way. The bid counts on the
        batteries, so in meeting the bid they do what it planned, and never see it. A fuller one
        values a MWh a little less, so that they fill and empty together.
        """
        if self.compliance or self is NO_BALANCING:
            return None
        fullness = 0.5 + EVENING_OUT * (min(max(soc, 0.0), 1.0) - 0.5)
        return -(self.price_min + fullness * (self.price_max - self.price_min))


NO_BALANCING = Balance(0.0, 0.0, 0.0, 0.0)


def imbalance_prices(settings: ControlSettings, slot: Slot) -> tuple[float, float] | None:
    """The surplus value s and the shortfall price c: the slot's own, or else the settings'."""
    for source in (slot, settings):
        if source.surplus_price is not None and source.shortfall_price is not None:
            return source.surplus_price, source.shortfall_price
    return None


class Balancer(Stateful):
    """`track` weighs each moment's imbalance by γy². `settlement` steers the slot's energy."""

    def __init__(self, settings: ControlSettings, tick_s: float) -> None:
        self._settings = settings
        self._tick_s = tick_s
        self._start_ts = self._surplus_mws = 0.0  # a slot, and its energy so far beyond the bid

    def save(self) -> Tables:
        return {"slot": Rows.of({"start_ts": self._start_ts, "surplus_mws": self._surplus_mws})}

    def restore(self, saved: Saved) -> None:
        if saved.recent and (slot := saved.numbers("slot")):
            self._start_ts, self._surplus_mws = slot["start_ts"], slot["surplus_mws"]

    def update(self, slot: Slot | None, ts: float, export_mw: float | None) -> Balance:
        """Call once a tick. Time that was not metered counts as on target."""
        settings = self._settings
        if slot is None or export_mw is None or settings.gamma == 0:
            return NO_BALANCING
        if settings.balancing == "track":
            cap = float(settings.balancing_price_cap or math.inf)
            return Balance(float(slot.quantity_mw), 1 / (2 * settings.gamma), -cap, cap)

        prices = imbalance_prices(settings, slot)
        if prices is None:
            return NO_BALANCING
        if self._start_ts != slot.start_ts:
            self._start_ts, self._surplus_mws = slot.start_ts, 0.0
        self._surplus_mws += (export_mw - slot.quantity_mw) * self._tick_s
        left_s = max(slot.end_ts - ts - self._tick_s, SHORTEST_HORIZON_TICKS * self._tick_s)
        surplus, shortfall = prices
        reference_mw = slot.quantity_mw - float(self._surplus_mws) / left_s
        return Balance(reference_mw, 0.0, -float(max(shortfall, surplus)), -float(surplus))
