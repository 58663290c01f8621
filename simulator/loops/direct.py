"""The `direct` transport: the deployed controller and agents, with function calls for sockets."""

from collections.abc import Sequence
from functools import partial

from controller.realtime.feeder.view import Observer
from controller.realtime.memory import Saved, Tables
from controller.realtime.pricing.strategy import StrategyFactory
from controller.realtime.tick import FIRST_TICK, Controller, TickInputs
from edge.agent import Agent
from protocol.messages import Incentive, Telemetry
from simulator.inputs.profiles import TICK_S
from simulator.inputs.trial import Trial
from simulator.loops.faults import FaultInjector
from simulator.loops.loop import Loop, prices_of
from simulator.plant.feeder import Plant


class DirectLoop(Loop):
    def __init__(
        self,
        trial: Trial,
        plant: Plant,
        faults: FaultInjector,
        strategy: StrategyFactory,
        observe: Observer,
    ) -> None:
        self._trial, self._plant, self._faults = trial, plant, faults
        self._strategy, self._observe = strategy, observe
        settings = trial.device_settings()
        self.agents = [
            Agent(each, device.nameplate, tick_s=TICK_S, epoch=1)
            for each, device in zip(settings, plant.devices, strict=True)
        ]
        self.controller = self._new_controller(epoch=1)
        self._inputs = TickInputs(slots=trial.controller_slots)
        self._saved: tuple[Tables, float] | None = None  # and when, while the controller is down
        self._claiming = True  # A host spends its first tick on claiming the lease.
        self._now_s = 0.0

    async def react(self, tick: int) -> Sequence[complex] | None:
        faults, ts = self._faults, self._trial.ts(tick)
        quiet = faults.quiet
        self._now_s = tick * TICK_S
        self._follow_outage(ts + faults.clock_error_s)
        for index, (agent, device) in enumerate(zip(self.agents, self._plant.devices, strict=True)):
            telemetry, command = agent.report(device.reading(), self._now_s, ts)
            if command:
                self._plant.inverters[index].apply(command)
            if quiet:
                self._hear(index, telemetry)
            else:
                faults.carry(index, partial(self._hear, index, telemetry), upward=True)
        faults.release(upward=True)

        self._now_s += FIRST_TICK * TICK_S
        incentives = self._decide(ts + FIRST_TICK * TICK_S + faults.clock_error_s)
        for index, incentive in enumerate(incentives):
            if incentive and quiet:
                self._answer(index, incentive)
            elif incentive:
                faults.carry(index, partial(self._answer, index, incentive), upward=False)
        faults.release(upward=False)
        return prices_of(incentives) or None

    def _decide(self, ts: float) -> list[Incentive | None]:
        if self._saved or "overrun" in self._faults.active:
            return []
        if self._claiming:
            self._claiming = False
            return []
        decided = self.controller.tick(self._now_s, ts, self._inputs)
        self._observe(decided)
        return decided.incentives[: len(self._plant.inverters)]

    def _hear(self, index: int, telemetry: Telemetry) -> None:
        self.controller.inbox.accept(index, telemetry, self._now_s)

    def _answer(self, index: int, incentive: Incentive) -> None:
        if command := self.agents[index].respond(incentive, self._now_s):
            self._plant.inverters[index].apply(command)

    def _follow_outage(self, ts: float) -> None:
        if "controller_down" in self._faults.active:
            self._saved = self._saved or (self.controller.save(), ts)
        elif self._saved:
            self.controller = self._new_controller(self.controller.epoch + 1)
            tables, saved_ts = self._saved
            self.controller.restore(Saved(tables, abs(ts - saved_ts)))
            self._saved, self._claiming = None, True

    def _new_controller(self, epoch: int) -> Controller:
        trial = self._trial
        return Controller(
            trial.controller_grid,
            trial.scenario.control,
            tick_s=TICK_S,
            epoch=epoch,
            strategy=self._strategy,
        )
