"""One tick, from telemetry to incentives, as a pure function of state, readings and time.

    telemetry → readings → estimate → orders → strategy → incentives

The MQTT service and the bench's `direct` transport both drive this class.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from controller.grid.network import Grid
from controller.realtime.estimation.alarms import Alarms, extremes
from controller.realtime.estimation.estimate import Estimate, Estimator
from controller.realtime.estimation.readings import Inbox
from controller.realtime.pricing.balancing import NO_BALANCING, Balancer
from controller.realtime.pricing.bid_watch import BidWatch
from controller.realtime.pricing.gradient import Gradient
from controller.realtime.pricing.incentives import Stamp, check_prices, to_incentives
from controller.realtime.pricing.lookahead import Lookahead
from controller.realtime.pricing.orders import OrderLimits, forget_forced_steps
from controller.realtime.pricing.planning.plan import FAR_AWAY
from controller.realtime.pricing.planning.response import saturating_price
from controller.realtime.pricing.regulators import Regulators
from controller.realtime.pricing.shares import ExportCapAllocator
from controller.realtime.pricing.strategy import (
    Memory,
    Prices,
    Situation,
    StrategyFactory,
    no_prices,
)
from controller.realtime.summary import summarise
from controller.settings.control import ControlSettings
from protocol.messages import ControllerState, Incentive, Slot, State, Telemetry, slot_at
from protocol.orders import Order

STRATEGIES: dict[str, StrategyFactory] = {"lookahead": Lookahead, "gradient": Gradient}
LIFETIME_TICKS = 3  # of a reading, and of a price
PRICE_BOUND = "price_bound"  # the alarm, by which the ledger knows such ticks too
NEAR_A_BOUND = 0.5  # Bounds act on the duals, and so only roughly on any one inverter's price.
UNMET_TICKS = 6  # before an order that is not met is an alarm, since inverters ramp
_UNREMARKABLE = Telemetry(seq=0, ts=0, epoch=0, kind="pv", state=State.WAITING, state_code=1)


class Tick(NamedTuple):
    """What one tick saw and decided. Lists run over `Controller.devices`; None is a silent one.

    The arrays in `estimate` are reused by the next tick. Copy what you keep.
    """

    state: ControllerState
    telemetry: list[Telemetry | None]
    incentives: list[Incentive | None]
    estimate: Estimate
    slot: Slot | None
    alarms: dict[str, str]
    tap_steps: dict[int, int]  # what each tap changer is commanded to do, by its number
    mandate: OrderLimits | None = None  # while orders stand


class Controller:
    def __init__(
        self,
        grid: Grid,
        settings: ControlSettings,
        *,
        tick_s: float,
        epoch: int = 0,
        strategy: StrategyFactory | None = None,
    ) -> None:
        self.grid = grid
        self.settings = settings
        self.tick_s = tick_s
        self.devices = grid.devices
        self.inbox = Inbox(len(self.devices), LIFETIME_TICKS * tick_s)
        self.strategy = (strategy or STRATEGIES[settings.strategy])(grid, settings)
        self.slots: tuple[Slot, ...] = ()
        self.orders: Sequence[Order] = ()
        """Those that stand. Whoever gives them also takes them away at their end."""
        self.garbled: set[int] = set()
        """Devices that are not silent, though nothing of theirs reaches the inbox."""
        self.epoch = epoch
        self._seq = 0
        self._slot: Slot | None = None
        self.estimator = Estimator(grid, settings, tick_s)
        self.commandable = [t for t, changer in enumerate(grid.model.tap_changers) if changer.band]
        """The tap changers that may be moved now, if the settings let us move any."""
        regulated = self.commandable or (grid.model.tap_changers and settings.taps == "command")
        self._regulators = Regulators(grid, tick_s) if regulated else None
        self._balancer = Balancer(settings, tick_s)
        self._alarms, self._bid = Alarms(grid, settings), BidWatch(grid, settings, tick_s)
        self._shares = ExportCapAllocator(grid)
        self._unmet_ticks = 0
        self._goal: object = (), None  # the orders and the bid that were last priced for

    @property
    def memory(self) -> Memory:
        strategy = getattr(self.strategy, "memory", {})
        return {**self.estimator.memory, **self._balancer.memory, **strategy}

    def take_slots(self, slots: Iterable[Slot]) -> None:
        """Add slots to the schedule, in place of those that they overlap."""
        new = list(slots)
        kept = [
            old
            for old in self.slots
            if not any(slot.start_ts < old.end_ts and old.start_ts < slot.end_ts for slot in new)
        ]
        self.slots = tuple(sorted(kept + new, key=lambda slot: slot.start_ts))
        self._slot = None

    def tick(self, now_s: float, ts: float) -> Tick:
        """`now_s` is monotonic and ages the readings; `ts` is the date and picks the slot."""
        self._seq += 1
        telemetry, readings = self.inbox.fresh(now_s)
        estimate = self.estimator.update(readings)
        slot = self._slot_at(ts)
        export_mw = estimate.export_mw if estimate.metered else None
        wanted = self._balancer.update(self._bid.within_reach(slot), ts, export_mw)
        mandate = self._mandate(telemetry, estimate)
        balance = mandate.balance(wanted) if mandate else wanted
        steered_to = None if balance is NO_BALANCING else slot
        confines = mandate.confines if mandate else None
        forget_forced_steps(readings)
        taps = None
        if any(telemetry[: len(self.grid.inverters)]) and not (confines and confines.local.all()):
            if self._regulators and self.settings.taps == "command":
                taps = self._regulators.command(estimate, self.commandable)
            elif self._regulators:
                taps = self._regulators.live_with(estimate)
            goal = self.orders, steered_to and (steered_to.quantity_mw, balance.price_max)
            unsettled, self._goal = goal != self._goal, goal
            situation = Situation(readings, estimate, balance, taps, confines, unsettled)
            prices = self.strategy.prices(situation)
            check_prices(prices, len(self.grid.inverters))
        else:  # Nobody would get the prices, and the duals should outlast the silence.
            prices = no_prices(len(self.grid.inverters))
        if mandate:
            prices = mandate.prices(prices)

        sensors = self.estimator.sensors
        worst = extremes(estimate, sensors, self.grid.v_min_pu, self.grid.v_max_pu)
        suspects = telemetry.copy()
        for index in (*self.garbled, *(mandate.excused() if mandate else ())):
            suspects[index] = _UNREMARKABLE
        alarms = self._alarms.update(estimate, worst, sensors, suspects, self.estimator.doubt)
        unmet = mandate.unmet() if mandate else None
        self._unmet_ticks = self._unmet_ticks + 1 if unmet else 0
        if self._unmet_ticks >= UNMET_TICKS:
            alarms["order_unmet"] = f"An order is not being met. {unmet}"
        if slot and estimate.metered and self.settings.gamma and wanted is NO_BALANCING:
            alarms["no_prices"] = "This slot has no imbalance prices, so balancing is off."
        alarms |= self._bid.alarms(self.slots, ts, steered_to, estimate.export_mw)
        if self._at_bounds(prices, estimate):
            alarms[PRICE_BOUND] = "Prices are at their bounds: a limit or the bid is out of reach."
        stamp = Stamp(self._seq, ts, self.epoch, self.tick_s, ts + LIFETIME_TICKS * self.tick_s)
        incentives = to_incentives(prices, telemetry, stamp, balance.stored_value)
        if mandate:
            mandate.sign(incentives, ts)
        state = summarise(stamp, readings, estimate, worst, slot, prices, len(alarms))
        state.orders = len(self.orders)
        steps = {} if taps is None else {t: s for t, s in enumerate(taps.steps.tolist()) if s}
        return Tick(state, telemetry, incentives, estimate, slot, alarms, steps, mandate)

    def _mandate(self, telemetry: list[Telemetry | None], estimate: Estimate) -> OrderLimits | None:
        if self.orders:
            return OrderLimits(self.orders, self.grid, self._shares, telemetry, estimate)
        self._shares.forget()
        return None

    def _at_bounds(self, prices: Prices, estimate: Estimate) -> bool:
        parts = prices.limits.astype(complex).view(float)  # every α and β
        charge = max(parts.max(), abs(prices.balancing_price))
        max_reward = self.settings.max_reward
        if parts.min() < 0 and isinstance(self.strategy, Lookahead):
            owners = self.memory["owners"]
            max_reward = min(max_reward, FAR_AWAY * saturating_price(owners, estimate.fleet))
        share = max(charge / self.settings.max_charge, -parts.min() / max_reward)
        return bool(share >= NEAR_A_BOUND)

    def _slot_at(self, ts: float) -> Slot | None:
        if self._slot is None or not self._slot.start_ts <= ts < self._slot.end_ts:
            self._slot = slot_at(self.slots, ts)
        return self._slot


def compile_kernels(
    grid: Grid, settings: ControlSettings, strategy: StrategyFactory | None = None
) -> None:
    """Run one tick for nothing, so that no real tick waits for numba."""
    controller = Controller(grid, settings, tick_s=1.0, strategy=strategy)
    controller.inbox.accept(0, _UNREMARKABLE, now_s=0.0)
    controller.tick(now_s=0.0, ts=0.0)
