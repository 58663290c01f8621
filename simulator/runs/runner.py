"""One run: the plant steps, the loop reacts, and the truth is written down."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import msgspec

from controller.grid.network import Grid
from controller.realtime.feeder.view import Observer
from controller.realtime.pricing.strategy import Prices, Situation, StrategyFactory, no_prices
from controller.realtime.tick import STRATEGIES, Tick
from controller.settings.control import ControlSettings
from protocol.errors import InputError
from runtime.clock import WallClock
from simulator.devices import HALF_FULL, Battery, Hybrid
from simulator.inputs.profiles import TICK_S
from simulator.inputs.trial import SETTLING_TICKS, Trial
from simulator.loops.direct import DirectLoop
from simulator.loops.faults import FaultInjector
from simulator.loops.loop import Loop
from simulator.loops.wire import Companion, wire_loop
from simulator.loops.yardsticks import FixedCapLoop, Ieee1547Loop, OptimumLoop, Unpriced
from simulator.plant.feeder import Plant
from simulator.runs.results import Run

Transport = Literal["direct", "wire"]

YARDSTICKS: dict[str, Callable[[Trial, Plant], Loop]] = {
    "ieee1547": Ieee1547Loop,
    "fixed-cap": FixedCapLoop,
    "optimum": OptimumLoop,
}
STRATEGY_NAMES = ("none", *STRATEGIES, *YARDSTICKS)
TICKS_BETWEEN_YIELDS = 100  # `direct` never waits, but Ctrl-C needs the event loop


@dataclass(frozen=True)
class Watchers:
    """Who follows a run as it goes."""

    progress: Callable[[], None] = lambda: None  # after each scored tick
    observers: Sequence[Observer] = ()  # of the controller's scored ticks
    companion: Companion | None = None  # runs beside the controller, on the `wire` transport
    finished: Callable[[Run], None] = lambda run: None  # after the last scored tick
    plant: Callable[[int, Plant], None] = lambda tick, plant: None  # as it is at each scored tick


class NoControl:
    """`none` over the wire: the agents report, and get a price of zero."""

    def __init__(self, grid: Grid, settings: ControlSettings) -> None:
        self._prices = no_prices(len(grid.inverters))

    def prices(self, situation: Situation) -> Prices:
        return self._prices


def check_strategy(name: str) -> None:
    if name not in STRATEGY_NAMES:
        raise InputError(f"There is no strategy `{name}`. Choose from {', '.join(STRATEGY_NAMES)}.")


async def run_trial(
    trial: Trial,
    strategy: str | StrategyFactory = "lookahead",
    transport: Transport = "direct",
    *,
    speed: float | None = None,
    forever: bool = False,
    watchers: Watchers | None = None,
) -> Run:
    """Settle, then score each tick.

    `speed` paces the run against the wall clock. With `forever` it goes on afterwards, unscored
    and at the wall clock's speed, until it is cancelled.
    """
    watchers = watchers or Watchers()
    plant, faults = _plant(trial, strategy), FaultInjector(trial)
    run = Run(
        trial, strategy if isinstance(strategy, str) else getattr(strategy, "__name__", "own")
    )
    observers: list[Observer] = []

    def observe(decided: Tick) -> None:
        for tap, tap_step in decided.tap_steps.items() if not plant.regulating else ():
            plant.physics.move_tap(tap, tap_step)
        for observer in observers:
            observer(decided)

    async def step(tick: int) -> Sequence[complex] | None:
        plant.connect(faults.network(tick))
        loop.foresee(tick)
        plant.step(trial.available_mw(tick), trial.load_share(tick), TICK_S, trial.sun(tick))
        if 0 <= tick < trial.ticks:
            run.note_plant(tick, plant)
            watchers.plant(tick, plant)
        faults.begin(tick, plant)
        return await loop.react(tick)

    async with _loop(trial, plant, faults, strategy, transport, observe, watchers) as loop:
        if isinstance(loop, FixedCapLoop):
            run.cap_share = await loop.find_share()
        for tick in range(-SETTLING_TICKS, 0):
            await step(tick)
        _refill_batteries(plant)
        observers += [run.note_alarms, *watchers.observers]
        async for tick in _paced(range(trial.ticks), speed):
            run.note_prices(tick, await step(tick))
            watchers.progress()
        observers.remove(run.note_alarms)
        watchers.finished(run)
        async for tick in _paced(itertools.count(trial.ticks) if forever else (), speed=1.0):
            await step(tick)
    return run


async def _paced(ticks: Iterable[int], speed: float | None) -> AsyncIterator[int]:
    wall = WallClock()
    started_s = wall.monotonic()
    for count, tick in enumerate(ticks):
        if speed:
            await wall.sleep_until(started_s + count * TICK_S / speed)
        elif count % TICKS_BETWEEN_YIELDS == 0:
            await asyncio.sleep(0)
        yield tick


def _plant(trial: Trial, strategy: str | StrategyFactory) -> Plant:
    scenario, imperfections = trial.scenario, trial.scenario.plant
    ignoring = frozenset(trial.chosen(scenario.owners.ignoring_share, purpose=3))
    if strategy in YARDSTICKS:  # They are what could be had from prompt, obedient inverters.
        imperfections = msgspec.structs.replace(imperfections, delay_ticks=0, response_s=0.0)
        ignoring = frozenset()
    commanded = scenario.control.taps == "command" and strategy not in ("none", *YARDSTICKS)
    return Plant(
        trial.grid,
        imperfections,
        sensor=trial.sensor,
        ignoring=ignoring,
        hybrids=trial.hybrids,
        seed=scenario.seed,
        regulating=not commanded,
    )


def _refill_batteries(plant: Plant) -> None:
    """Settling uses none of their charge."""
    for inverter, device in zip(plant.inverters, plant.grid.inverters, strict=True):
        if isinstance(inverter, Battery):
            inverter.soc = device.soc
        elif isinstance(inverter, Hybrid):
            inverter.battery.soc = HALF_FULL


@contextlib.asynccontextmanager
async def _loop(
    trial: Trial,
    plant: Plant,
    faults: FaultInjector,
    strategy: str | StrategyFactory,
    transport: Transport,
    observe: Observer,
    watchers: Watchers,
) -> AsyncIterator[Loop]:
    if transport not in get_args(Transport):
        raise InputError(f"There is no transport `{transport}`. Choose `direct` or `wire`.")
    if isinstance(strategy, str):
        check_strategy(strategy)
        if strategy in YARDSTICKS:
            yield YARDSTICKS[strategy](trial, plant)
            return
        if strategy == "none" and transport == "direct":
            yield Unpriced(trial, plant)
            return
        strategy = STRATEGIES.get(strategy, NoControl)
    if transport == "direct":
        yield DirectLoop(trial, plant, faults, strategy, observe)
    else:
        async with wire_loop(trial, plant, faults, strategy, observe, watchers.companion) as loop:
            yield loop
