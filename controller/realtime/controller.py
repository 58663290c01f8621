"""One tick, from telemetry to incentives, as a pure function of state, readings and time.

    telemetry → readings → estimate → strategy → incentives

The MQTT service and the bench's `direct` transport both drive this class.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Records
from controller.grid.devices import Device
from controller.grid.network import Grid
from controller.realtime.alarms import Alarms, Extremes, extremes
from controller.realtime.balancing import NO_BALANCING, Balancer
from controller.realtime.estimate import Estimate, Estimator
from controller.realtime.gradient import Gradient
from controller.realtime.lookahead import Lookahead
from controller.realtime.readings import Inbox
from controller.realtime.settings import ControlSettings
from controller.realtime.strategy import Memory, Prices, Situation, StrategyFactory, no_prices
from protocol.errors import FeederflexError
from protocol.messages import ControllerState, Incentive, Slot, State, Telemetry, slot_at

STRATEGIES: dict[str, StrategyFactory] = {"lookahead": Lookahead, "gradient": Gradient}
LIFETIME_TICKS = 3  # of a reading, and of a price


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


class Controller:
    def __init__(
        self,
        grid: Grid,
        settings: ControlSettings,
        *,
        tick_s: float,
        epoch: int = 0,
        voltage_meters: Sequence[Device] = (),
        strategy: StrategyFactory | None = None,
    ) -> None:
        self.grid = grid
        self.settings = settings
        self.tick_s = tick_s
        self.devices = (*grid.devices, *voltage_meters)
        self.inbox = Inbox(len(self.devices), LIFETIME_TICKS * tick_s)
        self.strategy = (strategy or STRATEGIES[settings.strategy])(grid, settings)
        self.slots: tuple[Slot, ...] = ()
        self.epoch = epoch
        self._seq = 0
        self._slot: Slot | None = None
        self._estimator = Estimator(grid, self.devices, settings.voltage_tolerance_pu)
        self._balancer = Balancer(settings, tick_s)
        self._alarms = Alarms(grid, self.devices, settings)

    @property
    def memory(self) -> Memory:
        strategy = getattr(self.strategy, "memory", {})
        return {**self._estimator.memory, **self._balancer.memory, **strategy}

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
        estimate = self._estimator.update(readings)
        slot = self._slot_at(ts)
        balance = self._balancer.update(slot, ts, estimate.export_mw if estimate.metered else None)
        if any(telemetry[: len(self.grid.inverters)]):
            prices = self.strategy.prices(Situation(readings, estimate, balance))
            _check(prices, len(self.grid.inverters))
        else:  # Nobody would get the prices, and the duals should outlast the silence.
            prices = no_prices(len(self.grid.inverters))

        sensors = self._estimator.sensors
        worst = extremes(estimate, sensors, self.grid.v_min_pu, self.grid.v_max_pu)
        alarms = self._alarms.update(estimate, worst, sensors, telemetry)
        if slot and estimate.metered and self.settings.gamma and balance is NO_BALANCING:
            alarms["no_prices"] = "This slot has no imbalance prices, so balancing is off."
        incentives = self._incentives(prices, telemetry, ts)
        state = self._state(ts, estimate, worst, slot, prices, readings, len(alarms))
        return Tick(state, telemetry, incentives, estimate, slot, alarms)

    def _slot_at(self, ts: float) -> Slot | None:
        if self._slot is None or not self._slot.start_ts <= ts < self._slot.end_ts:
            self._slot = slot_at(self.slots, ts)
        return self._slot

    def _incentives(
        self, prices: Prices, telemetry: list[Telemetry | None], ts: float
    ) -> list[Incentive | None]:
        """A meter gets a price of zero, which tells its agent when the ticks are."""
        meters = [0.0] * (len(self.devices) - len(self.grid.inverters))
        expires_ts = ts + LIFETIME_TICKS * self.tick_s
        return [
            Incentive(
                seq=self._seq,
                ts=ts,
                epoch=self.epoch,
                telemetry_seq=message.seq,
                expires_ts=expires_ts,
                tick_s=self.tick_s,
                alpha=limits.real + balancing.real,
                beta=limits.imag + balancing.imag,
                alpha_voltage=limits.real,
                alpha_balancing=balancing.real,
                beta_balancing=balancing.imag,
                headroom_kw=1e3 * headroom_mw if headroom_mw >= 0 else None,
            )
            if message is not None
            else None
            for message, limits, balancing, headroom_mw in zip(
                telemetry,
                prices.limits.tolist() + meters,
                prices.balancing.tolist() + meters,
                prices.headroom_mw.tolist() + [math.nan] * len(meters),
                strict=True,
            )
        ]

    def _state(
        self,
        ts: float,
        estimate: Estimate,
        worst: Extremes,
        slot: Slot | None,
        prices: Prices,
        readings: Records,
        alarms: int,
    ) -> ControllerState:
        export_kw = 1e3 * estimate.export_mw if estimate.metered else None
        reference_kw = None if slot is None else 1e3 * slot.quantity_mw
        heard = ~np.isnan(readings["state_code"])
        alphas = (prices.limits + prices.balancing).real[heard[: len(self.grid.inverters)]]
        silent = len(heard) - int(np.count_nonzero(heard))
        blind = silent == len(heard)
        return ControllerState(
            seq=self._seq,
            ts=ts,
            v_max_pu=None if blind else worst.v_max_pu,
            v_min_pu=None if blind else worst.v_min_pu,
            loading_max=None if blind or not len(estimate.loading) else worst.loading_max,
            export_kw=export_kw,
            reference_kw=reference_kw,
            imbalance_kw=(
                None if export_kw is None or reference_kw is None else export_kw - reference_kw
            ),
            balancing_price=prices.balancing_price,
            alpha_min=float(alphas.min()) if len(alphas) else 0.0,
            alpha_max=float(alphas.max()) if len(alphas) else 0.0,
            available_kw=1e3 * worst.available_mw,
            p_kw=1e3 * worst.p_mw,
            q_kvar=1e3 * worst.q_mvar,
            devices=len(self.devices),
            stale_devices=silent,
            alarms=alarms,
        )


def _check(prices: Prices, inverters: int) -> None:
    if not len(prices.limits) == len(prices.balancing) == len(prices.headroom_mw) == inverters:
        raise FeederflexError(f"The strategy must give a value for each of {inverters} inverters.")
    if not cmath.isfinite((prices.limits + prices.balancing).sum()):
        raise FeederflexError("The strategy gave a price that is not finite.")


def compile_kernels(
    grid: Grid, settings: ControlSettings, strategy: StrategyFactory | None = None
) -> None:
    """Run one tick for nothing, so that no real tick waits for numba."""
    controller = Controller(grid, settings, tick_s=1.0, strategy=strategy)
    telemetry = Telemetry(seq=1, ts=0, epoch=0, kind="pv", state=State.WAITING, state_code=1)
    controller.inbox.accept(0, telemetry, now_s=0.0)
    controller.tick(now_s=0.0, ts=0.0)
