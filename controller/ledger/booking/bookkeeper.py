"""Which time each tick stands for, and which period it is summed into.

A reading stands for one tick from when it was taken, and is paid at the price that it answers:
the one sent a tick earlier. Time for which no new reading came is left out, and so is a gap.
"""

import math
import operator
from collections.abc import Sequence

import msgspec
import numpy as np

from controller.grid.network import Grid
from controller.ledger.booking.batch import Batch, Noted
from controller.ledger.booking.rates import hourly_rates
from controller.ledger.booking.requests import Requests
from controller.ledger.entries import Entries, Period
from controller.realtime.pricing.balancing import imbalance_prices
from controller.realtime.summary import as_shown
from controller.realtime.tick import FIRST_TICK, LIFETIME_TICKS, PRICE_BOUND, Tick
from controller.settings.control import ControlSettings
from controller.settings.ledger import LedgerSettings
from protocol.messages import Incentive, Slot, Telemetry, slot_at

READINGS_A_BATCH = 1000


class Bookkeeper:
    def __init__(self, control: ControlSettings, terms: LedgerSettings, *, tick_s: float) -> None:
        self._control = control
        self._tick_s = tick_s
        self._terms = terms
        self._entries = Entries()
        self._grid: Grid | None = None
        self._requests = Requests(0)
        self._slots: Sequence[Slot] = ()
        self._span = (0.0, 0.0)  # of the open period
        self._energy_price = 0.0  # likewise
        self._booked_until_ts = -math.inf
        # The ticks that are not summed yet. For each of their periods, its seconds by tick.
        self._noted: list[Noted] = []
        self._shares: list[tuple[Period, dict[int, float]]] = []
        # Of the tick before.
        self._readings: Sequence[Telemetry | None] = ()  # of the inverters
        self._meters: Sequence[Telemetry | None] = ()  # at the substations
        self._incentives: Sequence[Incentive | None] = ()
        self._ts = -math.inf
        self._at_bounds = False

    @property
    def ticks_held(self) -> int:
        return len(self._entries.ticks)

    @property
    def holds_an_ended_period(self) -> bool:
        periods = self._entries.periods
        return len(periods) > 1 or any(each.last_ts == each.end_ts for each in periods)

    def take(self) -> Entries:
        """Hand over all that was booked since the last time."""
        self._sum()
        taken, self._entries = self._entries, Entries()
        return taken

    def book(self, tick: Tick, grid: Grid, slots: Sequence[Slot]) -> None:
        """`grid` and `slots` are those of the controller that made the tick."""
        ts, inverters = tick.state.ts, len(grid.inverters)
        if grid is not self._grid:
            self._follow_grid(grid)
        if slots is not self._slots:
            self._follow_schedule(slots, ts)
        readings = tick.telemetry[:inverters]
        meters = tick.telemetry[inverters : inverters + len(grid.meters)]
        metered = all(meters) and all(map(operator.is_not, meters, self._meters))
        self._share_out(ts, grid, tick.state.export_kw if metered else None)

        expired = ts - self._ts >= LIFETIME_TICKS * self._tick_s
        incentives = [None] * inverters if expired else self._incentives
        fleet = tick.estimate.fleet.tobytes()
        self._noted.append(Noted(fleet, readings, incentives, self._readings, self._at_bounds))
        self._entries.ticks.append(as_shown(tick.state))
        self._readings, self._meters, self._ts = readings, meters, ts
        self._incentives, self._at_bounds = tick.incentives[:inverters], PRICE_BOUND in tick.alarms
        if len(self._noted) * inverters >= READINGS_A_BATCH:
            self._sum()

    def _share_out(self, ts: float, grid: Grid, export_kw: float | None) -> None:
        """Give a tick's time to the periods that it lies in."""
        start_ts, end_ts = self._next_span(ts)
        while start_ts < end_ts:
            period = self._period_at(start_ts, grid)
            until_ts = min(end_ts, period.end_ts)
            period.record(start_ts, until_ts, export_kw)
            if not self._shares or self._shares[-1][0] is not period:
                self._shares.append((period, {}))
            self._shares[-1][1][len(self._noted)] = until_ts - start_ts
            start_ts = until_ts

    def _sum(self) -> None:
        noted, shares = self._noted, self._shares
        if not noted:
            return
        self._noted, self._shares = [], []
        batch = Batch.of(noted)
        held = self._requests.held(batch.offer, batch.fleet, batch.limit_mw)
        for period, seconds in shares:
            rows, hours = list(seconds), np.array(list(seconds.values())) / 3600
            rates = hourly_rates(batch, held, period.energy_price or 0.0, self._terms)
            period.sums += np.einsum("t,sti->si", hours, rates[:, rows[0] : rows[-1] + 1])
            period.widen(np.fmin.reduce(batch.v_pu[rows]), np.fmax.reduce(batch.v_pu[rows]))
            for soc in batch.soc[rows] if not batch.fleet["is_pv"].all() else ():
                period.note_soc(soc)

    def _next_span(self, ts: float) -> tuple[float, float]:
        """The time that a tick's readings stand for. Jitter leaves neither gap nor overlap."""
        start_ts = ts - FIRST_TICK * self._tick_s
        end_ts = start_ts + self._tick_s
        if abs(start_ts - self._booked_until_ts) < 0.75 * self._tick_s:
            start_ts = self._booked_until_ts
        self._booked_until_ts = end_ts
        return start_ts, end_ts

    def _period_at(self, ts: float, grid: Grid) -> Period:
        if not self._span[0] <= ts < self._span[1]:
            self._span = _span_at(ts, self._slots, 60 * self._terms.slot_minutes)
            slot = slot_at(self._slots, ts)
            self._energy_price = self._terms.energy_price_at(slot.price if slot else None)
        periods = self._entries.periods
        last = periods[-1] if periods else None
        if not (
            last
            and (last.start_ts, last.end_ts) == self._span
            and last.devices is grid.inverters
            and last.energy_price == self._energy_price
        ):
            periods.append(Period(*self._span, grid.inverters, energy_price=self._energy_price))
        return periods[-1]

    def _follow_grid(self, grid: Grid) -> None:
        """Devices that stay on a reloaded network keep their last reading and price."""
        self._sum()
        before = [device.name for device in self._grid.devices] if self._grid else []
        telemetry = dict(zip(before, [*self._readings, *self._meters], strict=False))
        incentives = dict(zip(before, self._incentives, strict=False))
        self._readings = [telemetry.get(device.name) for device in grid.inverters]
        self._meters = [telemetry.get(device.name) for device in grid.meters]
        self._incentives = [incentives.get(device.name) for device in grid.inverters]
        self._requests = Requests(len(grid.inverters))
        self._grid = grid

    def _follow_schedule(self, slots: Sequence[Slot], ts: float) -> None:
        known = set(self._slots)
        self._entries.slots += [(ts, self._priced(slot)) for slot in slots if slot not in known]
        self._slots, self._span = slots, (0.0, 0.0)

    def _priced(self, slot: Slot) -> Slot:
        surplus, shortfall = imbalance_prices(self._control, slot) or (None, None)
        return msgspec.structs.replace(slot, surplus_price=surplus, shortfall_price=shortfall)


def _span_at(ts: float, slots: Sequence[Slot], period_s: float) -> tuple[float, float]:
    """Time is cut at every edge of a slot, and every `period_s`.

    So an hour that was bid whole can still be settled against volumes accepted by the quarter.
    """
    start_ts = ts // period_s * period_s
    edges = [start_ts, start_ts + period_s]
    edges += [edge for slot in slots for edge in (slot.start_ts, slot.end_ts)]
    return max(edge for edge in edges if edge <= ts), min(edge for edge in edges if edge > ts)
