"""The controller, agents and an AC power flow, a tick at a time, with orders given in between."""

import numpy as np

from controller.ledger.booking import Bookkeeper
from controller.ledger.entries import DEVICE_SUMS
from controller.realtime.tick import Controller, TickInputs
from edge.agent import Agent
from protocol.orders import Action, Order, new_id
from rigs.bench import ieee37, steps
from simulator.inputs.profiles import TICK_S
from simulator.inputs.scenario import Scenario
from simulator.inputs.trial import prepare
from simulator.plant.feeder import Plant
from tests.released.files import ReleasedAgent


def order(action="stop", **fields):
    defaults = {"id": new_id(), "author": "ada", "reason": "works", "ts": 0.0}
    return Order(action=Action(action) if action in list(Action) else action, **defaults | fields)


class Feeder:
    """`released` is the share of agents that are the first release's."""

    def __init__(self, profile=None, *, bid=(), released=0.0, sensor=True, grid=None, **scenario):
        profile = profile or steps((200, 0.95, 0.35))
        self.trial = trial = prepare(grid or ieee37(), profile, bid, Scenario(**scenario))
        scenario = trial.scenario
        ignoring = frozenset(trial.chosen(scenario.owners.ignoring_share, purpose=3))
        self.plant = Plant(
            trial.grid, scenario.plant, sensor=sensor, ignoring=ignoring, hybrids=trial.hybrids
        )
        older = trial.chosen(released, purpose=99)
        settings = trial.device_settings(["simulated"] * len(self.plant.devices))
        self.agents = [
            (ReleasedAgent if index in older else Agent)(
                each, self.plant.devices[index].nameplate, tick_s=TICK_S, epoch=1
            )
            for index, each in enumerate(settings)
        ]
        self.controller = Controller(trial.grid, scenario.control, tick_s=TICK_S)
        self.orders = ()
        self.books = Bookkeeper(scenario.control, scenario.ledger, tick_s=TICK_S)
        self.names = [device.name for device in trial.grid.inverters]
        self.ticks, self.linked, self.alarms = 0, True, {}
        self._step_plant()
        self.run(15)
        self.alarms.clear()

    @property
    def p_kw(self):
        return 1e3 * self.plant.power_mva.real

    @property
    def export_kw(self):
        return 1e3 * self.plant.export_mw

    @property
    def ts(self):
        return self.trial.ts(self.ticks)

    def give(self, action, **fields):
        self.orders = (*self.orders, order(action, **fields))

    def lift(self):
        self.orders = ()

    def run(self, ticks, watch=lambda: None):
        """Gives what `watch` saw of the plant after each tick."""
        return np.array([self._tick() or watch() for _ in range(ticks)])

    def booked(self):
        """Each of the ledger's sums for each inverter, since this was last asked."""
        sums = sum(period.sums for period in self.books.take().periods)
        return dict(zip(DEVICE_SUMS, sums, strict=True))

    def _tick(self):
        now_s, controller, devices = self.ticks * TICK_S, self.controller, self.plant.devices
        for index, (agent, device) in enumerate(zip(self.agents, devices, strict=True)):
            telemetry, command = agent.report(device.reading(), now_s, self.ts)
            controller.inbox.accept(index, telemetry, now_s)
            if command:
                device.apply(command)
        if self.linked:
            self.tick = tick = controller.tick(
                now_s + 1, self.ts + 1, TickInputs(self.trial.slots, self.orders)
            )
            self.books.book(tick, controller.grid, self.trial.slots)
            self.alarms |= tick.alarms
            for agent, device, sent in zip(self.agents, devices, tick.incentives, strict=True):
                if command := sent and agent.respond(sent, now_s + 1):
                    device.apply(command)
        self.ticks += 1
        self._step_plant()

    def _step_plant(self):
        trial, tick = self.trial, self.ticks
        self.plant.step(trial.available_mw(tick), trial.load_share(tick), TICK_S, trial.sun(tick))
