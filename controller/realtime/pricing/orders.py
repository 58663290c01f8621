"""What an operator's orders make of one tick. They are limits, and go before any strategy's prices.

An agent of the first release knows no limit. It is held by its headroom, and above its limit it
gets a price that no owner can refuse. That price is neither paid nor learnt from.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from controller.arrays import Flags, Floats, Records
from controller.grid.network import Grid
from controller.realtime.estimation.alarms import listed
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.pricing.balancing import NO_BALANCING, Balance
from controller.realtime.pricing.shares import TOLERANCE, ExportCapAllocator
from controller.realtime.pricing.strategy import OutputBounds, Prices
from protocol.messages import Incentive, State, Telemetry
from protocol.orders import Action, Order

FORCING_PRICE = 1e9


def forget_forced_steps(readings: Records) -> None:
    readings["alpha"][readings["alpha"] > FORCING_PRICE / 2] = np.nan


class OrderLimits:
    """The orders that stand, as they fall on each inverter in this tick."""

    def __init__(
        self,
        orders: Sequence[Order],
        grid: Grid,
        shares: ExportCapAllocator,
        telemetry: Sequence[Telemetry | None],
        estimate: Estimate,
    ) -> None:
        count = len(grid.inverters)
        self._grid, self._shares, self._estimate = grid, shares, estimate
        self._telemetry = telemetry[:count]
        self._knows = np.array([each is None or each.takes_orders for each in self._telemetry])
        self._cap_mw, self._balances, self._stops_all = math.inf, True, False
        self._own_mw, self._until_ts = np.full(count, np.inf), np.full(count, -np.inf)
        self._local, self._set_aside = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        index_of = {device.name: index for index, device in enumerate(grid.inverters)}
        for order in orders:
            if order.device is None or order.device in index_of:
                self._take(order, slice(None) if order.device is None else index_of[order.device])

        self._limit_mw = self._hold_mw = self._own_mw
        if self._cap_mw < math.inf:
            self._limit_mw = shares.limits(self._cap_mw, self._own_mw, estimate, self._knows)
            self._hold_mw = np.minimum(self._own_mw, shares.blind(self._cap_mw))
        else:
            shares.forget()
        older = ~self._knows & (self._limit_mw < np.inf)
        self._local &= ~older  # Its limit lasts only as long as its prices do.
        self._forced = older & (self._above(self._limit_mw) | (self._limit_mw == 0))
        most_mw = np.where(self._forced, 0.0, self._limit_mw)
        self.confines = OutputBounds(most_mw, self._local, self._knows)

    def _take(self, order: Order, which: int | slice) -> None:
        whole, limit_mw = order.device is None, (order.limit_kw or 0.0) / 1e3
        if order.action is Action.BALANCING_OFF:
            self._balances = False
        elif order.action is Action.LOCAL:
            self._local[which] = True
            self._set_aside[which] |= not whole
        else:
            if order.action is Action.CAP and whole:
                self._cap_mw = min(self._cap_mw, limit_mw)
            else:
                self._own_mw[which] = np.minimum(self._own_mw[which], limit_mw)
                self._stops_all |= whole
            until_ts = math.inf if order.until_ts is None else order.until_ts
            self._until_ts[which] = np.maximum(self._until_ts[which], until_ts)

    def balance(self, wanted: Balance) -> Balance:
        """No price is to strain after an export that an order forbids."""
        if self._stops_all or not self._balances or wanted is NO_BALANCING:
            return NO_BALANCING
        most_mw = self._cap_mw - self._shares.margin_mw
        return wanted._replace(reference_mw=min(wanted.reference_mw, most_mw))

    def prices(self, wanted: Prices) -> Prices:
        """None for local control, and for an older agent a headroom that ends at its limit."""
        room_mw = np.maximum(self.confines.most_mw - self._estimate.fleet["p_mw"], 0.0)
        room_mw[self._knows | (room_mw == np.inf)] = np.nan
        headroom_mw = np.where(self._local, np.nan, np.fmin(wanted.headroom_mw, room_mw))
        limits, balancing = wanted.limits * ~self._local, wanted.balancing * ~self._local
        return Prices(limits, balancing, headroom_mw, wanted.balancing_price)

    def sign(self, incentives: list[Incentive | None], ts: float) -> None:
        """Write the orders into this tick's messages."""
        ordered = np.flatnonzero(self._local | (self._limit_mw < np.inf))
        columns = (
            *(self._local, self._knows, self._forced, self._grid.pv_rating_mva > 0),
            *(1e3 * self.confines.most_mw, 1e3 * self._hold_mw, self._until_ts - ts),
        )
        rows = zip(ordered.tolist(), *(each[ordered].tolist() for each in columns), strict=True)
        for index, local, knows, forced, is_pv, limit_kw, hold_kw, hold_s in rows:
            if (sent := incentives[index]) is None or (local and not knows):
                incentives[index] = None  # An older agent goes to local control for want of prices.
                continue
            sent.local = local
            if limit_kw < math.inf:
                sent.limit_kw, sent.hold_kw = limit_kw, hold_kw
                sent.hold_s = max(hold_s, 0.0) if hold_s < math.inf else None
            if forced:  # A battery only loses its reward, or it would charge with all its might.
                sent.alpha_order = FORCING_PRICE if is_pv else max(-sent.alpha, 0.0)
                sent.alpha += sent.alpha_order

    def excused(self) -> Iterator[int]:
        """Those whose state is no fault: it was ordered, or they were taken out by name."""
        for index in np.flatnonzero(self._local | self._set_aside).tolist():
            told = self._telemetry[index]
            if self._set_aside[index] or (told and told.state is State.FALLBACK):
                yield index

    def unmet(self) -> str | None:
        """Where this tick's readings are not yet, or not, as ordered."""
        export_mw, faults = self._estimate.export_mw, []
        if export_mw > self._cap_mw + self._shares.margin_mw:
            faults.append(f"Export is {1e3 * export_mw:.0f} kW, above its cap.")
        if (above := self._above(self._own_mw)).any():
            excess_kw = 1e3 * (self._estimate.fleet["p_mw"] - self._own_mw)[above].sum()
            faults.append(f"Above the limit, by {excess_kw:.1f} kW in all: {self._names(above)}.")
        if (priced := self._local & self._are(lambda told: told.state is State.CONTROLLED)).any():
            faults.append(f"Still on their last price: {self._names(priced)}.")
        return " ".join(faults) or None

    def caveats(self) -> Iterator[str]:
        """What keeps the limits from being sure."""
        limited, fleet = self._limit_mw < np.inf, self._estimate.fleet
        steerable = self._are(lambda told: told.controls_p or told.state is State.ASLEEP)
        for which, text in (
            (~fleet["measured"], "Not heard from, so their output is unknown"),
            (fleet["measured"] & ~steerable, "Their power cannot be steered"),
            (~self._knows, "On older gateways, which drop a limit when prices stop coming"),
        ):
            if (which & limited).any():
                yield f"{text}: {self._names(which & limited)}."
        if self._stops_all and self._shares.unsteered_mw:
            unsteered_kw = 1e3 * self._shares.unsteered_mw
            yield f"Generators of up to {unsteered_kw:.0f} kW have no gateway, and run on."
        if self._cap_mw < math.inf and not self._estimate.metered:
            yield "The export is not metered, so the cap is shared out as if there were no load."

    def _above(self, limit_mw: Floats) -> Flags:
        fleet, slack_mw = self._estimate.fleet, TOLERANCE * self._grid.rating_mva
        return np.asarray(fleet["measured"] & (fleet["p_mw"] > limit_mw + slack_mw))

    def _are(self, test: Callable[[Telemetry], bool]) -> Flags:
        return np.array([told is not None and test(told) for told in self._telemetry])

    def _names(self, which: Flags) -> str:
        return listed([self._grid.inverters[index].name for index in np.flatnonzero(which)])
