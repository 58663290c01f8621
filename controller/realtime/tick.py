"""One tick, as a pure function of state, inputs and time. It has five steps:

    telemetry → readings → estimate → orders → prices → incentives

A `Controller` belongs to one network. `Feeder` and the bench's `direct` transport both drive it.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from controller.arrays import Records
from controller.grid.network import Grid
from controller.realtime.alarms.bid_watch import BidWatch
from controller.realtime.alarms.faults import Extremes, FaultWatch, extremes
from controller.realtime.estimation.estimate import Estimate, Estimator
from controller.realtime.estimation.readings import Inbox
from controller.realtime.memory import Saved, Stateful, Tables
from controller.realtime.orders.export_cap import ExportCapAllocator
from controller.realtime.orders.first_release import forget_forced_steps
from controller.realtime.orders.limits import OrderLimits
from controller.realtime.pricing.balancing import NO_BALANCING, Balance, Balancer
from controller.realtime.pricing.gradient import Gradient
from controller.realtime.pricing.incentives import Stamp, check_prices, to_incentives
from controller.realtime.pricing.lookahead import Lookahead
from controller.realtime.pricing.strategy import (
    Prices,
    Situation,
    StrategyFactory,
    StrategyMemory,
    no_prices,
)
from controller.realtime.regulators import Regulators
from controller.realtime.summary import summarise
from controller.settings.control import ControlSettings
from protocol.messages import ControllerState, Incentive, Slot, State, Telemetry, slot_at
from protocol.orders import Order

log = logging.getLogger(__name__)

STRATEGIES: dict[str, StrategyFactory] = {"lookahead": Lookahead, "gradient": Gradient}
FIRST_TICK = 0.2  # of a tick after the start, which is as long as agents measure before one
LIFETIME_TICKS = 3  # of a reading, and of a price
PRICE_BOUND = "price_bound"  # the alarm, by which the ledger knows such ticks too
NEAR_A_BOUND = 0.5  # Bounds act on the duals, and so only roughly on any one inverter's price.


class ScadaInputs(NamedTuple):
    """What the control room knows, by name."""

    meters: Mapping[str, Telemetry] = {}  # used where no gateway speaks for the meter
    tap_positions: Mapping[str, int] = {}
    commandable: Collection[str] | None = None  # the taps that may be moved now


class TickInputs(NamedTuple):
    """All that a tick goes by, beside the telemetry in the inbox."""

    slots: Sequence[Slot] = ()
    orders: Sequence[Order] = ()  # those that stand
    garbled: Collection[int] = ()  # devices that are not silent, though nothing of theirs is read
    scada: ScadaInputs = ScadaInputs()


NO_INPUTS = TickInputs()


class Tick(NamedTuple):
    """What one tick saw and decided. Lists run over `grid.devices`; None is a silent one.

    The arrays in `estimate` are reused by the next tick. Copy what you keep.
    """

    state: ControllerState
    telemetry: list[Telemetry | None]
    incentives: list[Incentive | None]
    estimate: Estimate
    slot: Slot | None
    alarms: dict[str, str]
    tap_steps: dict[int, int]  # what each tap changer is commanded to do, by its number
    order_limits: OrderLimits | None = None  # while there are any


class _Decision(NamedTuple):
    prices: Prices
    slot: Slot | None
    balance: Balance  # as the orders leave it
    unpriced_slot: bool  # It should be balanced, and has no imbalance prices.
    tap_steps: dict[int, int]


class Controller(Stateful):
    def __init__(
        self,
        grid: Grid,
        settings: ControlSettings,
        *,
        tick_s: float,
        epoch: int = 0,
        strategy: StrategyFactory | None = None,
    ) -> None:
        self.grid, self.settings, self.tick_s, self.epoch = grid, settings, tick_s, epoch
        self.inbox = Inbox(len(grid.devices), LIFETIME_TICKS * tick_s)
        self._index_of = {device.name: index for index, device in enumerate(grid.devices)}
        self._seq = 0
        self._slots: Sequence[Slot] = ()
        self._slot: Slot | None = None
        self._goal: object = (), None  # the orders and the bid that were last priced for

        self._estimator = Estimator(grid, settings, tick_s)
        self._allocator = ExportCapAllocator(grid)
        self._balancer = Balancer(settings, tick_s)
        self._regulators = Regulators(grid, settings, tick_s)
        self._strategy = made = (strategy or STRATEGIES[settings.strategy])(grid, settings)
        self._faults, self._bid = FaultWatch(grid, settings), BidWatch(grid, settings, tick_s)
        self._parts: list[Stateful] = [
            self._estimator,
            self._allocator,
            self._balancer,
            self._regulators,
            made if isinstance(made, Stateful) else StrategyMemory(made, grid),
            self._faults,
            self._bid,
        ]

    def tick(self, now_s: float, ts: float, inputs: TickInputs = NO_INPUTS) -> Tick:
        """`now_s` is monotonic and ages the readings; `ts` is the date and picks the slot."""
        self._seq += 1
        stamp = Stamp(self._seq, ts, self.epoch, self.tick_s, ts + LIFETIME_TICKS * self.tick_s)

        telemetry, readings = self._read(now_s, inputs.scada.meters)
        estimate = self._estimator.update(readings, inputs.scada.tap_positions)
        limits = self._apply_orders(inputs.orders, telemetry, estimate)
        decision = self._price(ts, inputs, telemetry, readings, estimate, limits)
        incentives = self._address(decision, telemetry, limits, stamp)

        worst = extremes(estimate, self._estimator.sensors, self.grid.v_min_pu, self.grid.v_max_pu)
        alarms = self._fault_alarms(inputs.garbled, telemetry, estimate, worst, limits)
        alarms |= self._pricing_alarms(ts, inputs.slots, decision, estimate)
        state = summarise(stamp, readings, estimate, worst, decision.slot, decision.prices)
        state.alarms, state.orders = len(alarms), len(inputs.orders)
        return Tick(
            state,
            telemetry,
            incentives,
            estimate,
            decision.slot,
            alarms,
            decision.tap_steps,
            limits,
        )

    def save(self) -> Tables:
        return {name: rows for part in self._parts for name, rows in part.save().items()}

    def restore(self, saved: Saved) -> None:
        """All of it, or on ValueError none."""
        before = Saved(self.save())
        try:
            for part in self._parts:
                part.restore(saved)
        except (ValueError, KeyError) as error:
            for part in self._parts:
                part.restore(before)
            raise ValueError(error) from None

    def continue_from(self, other: "Controller") -> None:
        """Take the place of the controller of another network."""
        for name in self._index_of.keys() & other._index_of.keys():
            self.inbox.adopt(self._index_of[name], other.inbox, other._index_of[name])
        try:
            self.restore(Saved(other.save()))
        except ValueError as error:
            log.warning("What was learnt does not fit the new network (%s); starting afresh", error)

    def _read(
        self, now_s: float, meters: Mapping[str, Telemetry]
    ) -> tuple[list[Telemetry | None], Records]:
        stand_ins = {self._index_of[name]: told for name, told in meters.items()}
        telemetry, readings = self.inbox.fresh(now_s, stand_ins)
        forget_forced_steps(readings)
        return telemetry, readings

    def _apply_orders(
        self, orders: Sequence[Order], telemetry: list[Telemetry | None], estimate: Estimate
    ) -> OrderLimits | None:
        """With no meter to steer by, the settings' cap is shared out as an ordered one is."""
        cap_mw = None if estimate.metered else self.settings.export_cap_mw
        if orders or cap_mw is not None:
            return OrderLimits(orders, cap_mw, self.grid, self._allocator, telemetry, estimate)
        self._allocator.forget()
        return None

    def _price(
        self,
        ts: float,
        inputs: TickInputs,
        telemetry: list[Telemetry | None],
        readings: Records,
        estimate: Estimate,
        limits: OrderLimits | None,
    ) -> _Decision:
        slot, inverters = self._slot_at(inputs.slots, ts), len(self.grid.inverters)
        export_mw = estimate.export_mw if estimate.metered else None
        wanted = self._balancer.update(self._bid.within_reach(slot), ts, export_mw)
        unpriced = (
            bool(slot and estimate.metered and self.settings.gamma) and wanted is NO_BALANCING
        )
        balance, bounds = (limits.balance(wanted), limits.bounds) if limits else (wanted, None)

        # Where nobody would get the prices, the duals should outlast the silence.
        prices, taps = no_prices(inverters), None
        if any(telemetry[:inverters]) and not (bounds and bounds.local.all()):
            taps = self._regulators.outlook(estimate, inputs.scada.commandable)
            bid = slot and balance is not NO_BALANCING and (slot.quantity_mw, balance.price_max)
            goal = inputs.orders, bid or None
            unsettled, self._goal = goal != self._goal, goal
            situation = Situation(readings, estimate, balance, taps, bounds, unsettled)
            check_prices(prices := self._strategy.prices(situation), inverters)
        steps = {} if taps is None else {t: s for t, s in enumerate(taps.steps.tolist()) if s}
        return _Decision(
            limits.prices(prices) if limits else prices, slot, balance, unpriced, steps
        )

    def _address(
        self,
        decision: _Decision,
        telemetry: list[Telemetry | None],
        limits: OrderLimits | None,
        stamp: Stamp,
    ) -> list[Incentive | None]:
        incentives = to_incentives(decision.prices, telemetry, stamp, decision.balance.stored_value)
        if limits:
            limits.write_into(incentives, stamp.ts)
        return incentives

    def _fault_alarms(
        self,
        garbled: Collection[int],
        telemetry: list[Telemetry | None],
        estimate: Estimate,
        worst: Extremes,
        limits: OrderLimits | None,
    ) -> dict[str, str]:
        excused = [*garbled, *(limits.excused() if limits else ())]
        unmet = limits.unmet() if limits else None
        return self._faults.update(self._estimator, estimate, worst, telemetry, excused, unmet)

    def _pricing_alarms(
        self, ts: float, slots: Sequence[Slot], decision: _Decision, estimate: Estimate
    ) -> dict[str, str]:
        steered_to = None if decision.balance is NO_BALANCING else decision.slot
        alarms = self._bid.alarms(slots, ts, steered_to, estimate.export_mw)
        if decision.unpriced_slot:
            alarms["no_prices"] = "This slot has no imbalance prices, so balancing is off."
        if self._at_bounds(decision.prices, estimate):
            alarms[PRICE_BOUND] = "Prices are at their bounds: a limit or the bid is out of reach."
        return alarms

    def _at_bounds(self, prices: Prices, estimate: Estimate) -> bool:
        parts = prices.limits.astype(complex).view(float)  # every α and β
        charge = max(parts.max(), abs(prices.balancing_price))
        max_reward = self.settings.max_reward
        if isinstance(self._strategy, Lookahead):
            max_reward = min(max_reward, self._strategy.useful_reward(estimate.fleet))
        share = max(charge / self.settings.max_charge, -parts.min() / max_reward)
        return bool(share >= NEAR_A_BOUND)

    def _slot_at(self, slots: Sequence[Slot], ts: float) -> Slot | None:
        slot = self._slot
        if slots is not self._slots or slot is None or not slot.start_ts <= ts < slot.end_ts:
            self._slots, self._slot = slots, slot_at(slots, ts)
        return self._slot


def compile_kernels(
    grid: Grid, settings: ControlSettings, strategy: StrategyFactory | None = None
) -> None:
    """Run one tick for nothing, so that no real tick waits for numba."""
    controller = Controller(grid, settings, tick_s=1.0, strategy=strategy)
    waiting = Telemetry(seq=0, ts=0, epoch=0, kind="pv", state=State.WAITING, state_code=1)
    controller.inbox.accept(0, waiting, now_s=0.0)
    controller.tick(now_s=0.0, ts=0.0)
