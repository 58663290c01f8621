"""What an operator's orders make of one tick. They are limits, and go before any prices."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from controller.arrays import Flags, Floats
from controller.grid.network import Grid
from controller.realtime.alarms import listed
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.orders import first_release
from controller.realtime.orders.export_cap import TOLERANCE, ExportCapAllocator
from controller.realtime.pricing.balancing import NO_BALANCING, Balance
from controller.realtime.pricing.strategy import Prices
from protocol.messages import Incentive, State, Telemetry
from protocol.orders import Action, Order


class OrderLimits:
    """The orders that stand, as they fall on each inverter in this tick."""

    def __init__(
        self,
        orders: Sequence[Order],
        further_cap_mw: float | None,
        grid: Grid,
        allocator: ExportCapAllocator,
        telemetry: Sequence[Telemetry | None],
        estimate: Estimate,
    ) -> None:
        count = len(grid.inverters)
        self._grid, self._allocator, self._estimate = grid, allocator, estimate
        self._telemetry = telemetry[:count]
        self._older = first_release.FirstReleaseAdapter(self._telemetry, estimate.fleet)
        self._cap_mw, self._balances, self._stops_all = math.inf, True, False
        self._own_mw, self._until_ts = np.full(count, np.inf), np.full(count, -np.inf)
        self._local, self._set_aside = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        index_of = {device.name: index for index, device in enumerate(grid.inverters)}
        for order in orders:
            if order.device is None or order.device in index_of:
                self._take(order, slice(None) if order.device is None else index_of[order.device])

        self._limit_mw = self._hold_mw = self._own_mw
        cap_mw = self._cap_mw if further_cap_mw is None else min(self._cap_mw, further_cap_mw)
        if cap_mw < math.inf:
            self._limit_mw = allocator.limits(cap_mw, self._own_mw, estimate, self._older.restrict)
            self._hold_mw = np.minimum(self._own_mw, allocator.blind(cap_mw))
        else:
            allocator.forget()
        self.bounds = self._older.bounds(self._limit_mw, self._local, self._above(self._limit_mw))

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
        most_mw = self._cap_mw - self._allocator.margin_mw
        return wanted._replace(reference_mw=min(wanted.reference_mw, most_mw))

    def prices(self, wanted: Prices) -> Prices:
        """None for those on local control."""
        priced = ~self.bounds.local
        headroom_mw = self._older.headroom_mw(wanted.headroom_mw, self.bounds.most_mw)
        return wanted._replace(
            limits=wanted.limits * priced,
            balancing=wanted.balancing * priced,
            headroom_mw=np.where(priced, headroom_mw, np.nan),
        )

    def write_into(self, incentives: list[Incentive | None], ts: float) -> None:
        most_mw, local, _ = self.bounds
        ordered = np.flatnonzero(local | (most_mw < np.inf))
        columns = local, 1e3 * most_mw, 1e3 * self._hold_mw, self._until_ts - ts
        rows = zip(ordered.tolist(), *(each[ordered].tolist() for each in columns), strict=True)
        for index, on_local, limit_kw, hold_kw, hold_s in rows:
            if sent := incentives[index]:
                sent.local = on_local
                if limit_kw < math.inf:
                    sent.limit_kw, sent.hold_kw = limit_kw, hold_kw
                    sent.hold_s = max(hold_s, 0.0) if hold_s < math.inf else None
        self._older.write_into(incentives)

    def excused(self) -> Iterator[int]:
        """Those whose state is no fault: it was ordered, or they were taken out by name."""
        for index in np.flatnonzero(self.bounds.local | self._set_aside).tolist():
            told = self._telemetry[index]
            if self._set_aside[index] or (told and told.state is State.FALLBACK):
                yield index

    def unmet(self) -> str | None:
        """Where this tick's readings are not yet, or not, as ordered."""
        export_mw, faults = self._estimate.cautious_export_mw, []
        if export_mw > self._cap_mw + self._allocator.margin_mw:
            verb = "is" if self._estimate.metered else "may be"
            faults.append(f"Export {verb} {1e3 * export_mw:.0f} kW, above its cap.")
        if (above := self._above(self._own_mw)).any():
            excess_kw = 1e3 * (self._estimate.fleet["p_mw"] - self._own_mw)[above].sum()
            faults.append(f"Above the limit, by {excess_kw:.1f} kW in all: {self._names(above)}.")
        if (
            priced := self.bounds.local & self._are(lambda told: told.state is State.CONTROLLED)
        ).any():
            faults.append(f"Still on their last price: {self._names(priced)}.")
        return " ".join(faults) or None

    def caveats(self) -> Iterator[str]:
        """What keeps the limits from being sure."""
        limited, fleet = self._limit_mw < np.inf, self._estimate.fleet
        steerable = self._are(lambda told: told.controls_p or told.state is State.ASLEEP)
        for which, text in (
            (~fleet["measured"], "Not heard from, so their output is unknown"),
            (fleet["measured"] & ~steerable, "Their power cannot be steered"),
            (self._older.which, first_release.CAVEAT),
        ):
            if (which & limited).any():
                yield f"{text}: {self._names(which & limited)}."
        if self._stops_all and self._allocator.unsteered_mw:
            unsteered_kw = 1e3 * self._allocator.unsteered_mw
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
