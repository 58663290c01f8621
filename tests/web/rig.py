"""A real controller service on a real broker, with simulated devices, one tick at a time."""

import contextlib
import functools
from pathlib import Path

import msgspec

from controller.grid.network import load_grid
from controller.host.host import Host
from controller.host.service import Service
from controller.realtime.tick import FIRST_TICK
from controller.settings import ControllerSettings
from controller.settings.web import WebSettings
from controller.web.users import User, write_users
from edge.agent import Agent
from protocol.messages import encode
from protocol.orders import Order, new_id
from rigs.helpers import until
from runtime.clock import ManualClock
from runtime.process import running
from simulator.inputs.profiles import SYNTHETIC_DAY, TICK_S, synthetic_day
from simulator.inputs.trial import prepare
from simulator.plant.feeder import Plant

NOON_TS = SYNTHETIC_DAY.timestamp() + 12 * 3600
PASSWORD = "correct horse battery"


def midday(grid=None, slots=(), scenario=None, seconds=3600):
    profile = synthetic_day(cloudy=True, seed=3).between(NOON_TS, NOON_TS + seconds)
    return prepare(grid or load_grid("ieee37"), profile, slots, scenario)


@functools.cache
def _users():
    operator = User.new("operator", PASSWORD)
    return {"ada": operator, "vic": msgspec.structs.replace(operator, role="viewer")}


def with_users(folder, **more):
    """The `[web]` settings of a dashboard with the operator ada and the viewer vic."""
    write_users(_users(), folder / "users.toml")
    return WebSettings(port=0, users_file=folder / "users.toml", **more)


def order(field, action, **more):
    given = {"author": "ada", "reason": "Work on the line", **more}
    return Order(id=new_id(), action=action, ts=field.clock.now(), **given)


class Field:
    """The plant and its agents. Telemetry is handed to each service as its link would hand it."""

    def __init__(self, trial, broker, state_dir):
        self.trial, self.broker, self.state_dir = trial, broker, state_dir
        self.clock = ManualClock(trial.ts(0))
        self.plant = Plant(trial.grid, trial.scenario.plant)
        settings = trial.device_settings(["simulated"] * len(self.plant.devices))
        self.agents = [
            Agent(each, device.nameplate, tick_s=TICK_S, epoch=1)
            for each, device in zip(settings, self.plant.devices, strict=True)
        ]
        self.services = []
        self.silent = set()
        self.unreachable = set()
        self.ticks = 0

    def settings(self, **changes):
        return ControllerSettings(
            **{
                "feeder": "north",
                "network": Path("ieee37"),
                "state_dir": self.state_dir,
                **changes,
            },
            broker=self.broker,
        )

    def service(self, **changes):
        service = Host(self.settings(**changes), self.trial.grid, self.clock)
        service.publish_slots(self.trial.slots)
        return service

    def whole_service(self, **changes):
        """As `feederflex controller` runs it, with its ledger and all else."""
        service = Service(self.settings(**changes), self.clock)
        service.publish_slots(self.trial.slots)
        return service

    @contextlib.asynccontextmanager
    async def run(self, service):
        async with running(service.run()):
            await service.link.connected.wait()
            self.services.append(service)
            try:
                yield service
            finally:
                self.services.remove(service)

    async def step(self, ticks=1):
        for _ in range(ticks):
            self._report()
            counts = [service.view.ticked.count for service in self.services]
            self.clock.advance(FIRST_TICK * TICK_S)
            for service, count in zip(self.services, counts, strict=True):
                await service.view.ticked.reached(count + 1)
                await until(lambda lease=service.feeder.lease: not lease.unanswered)
                if service.view.steering:
                    self._respond(service)
            self.clock.advance((1 - FIRST_TICK) * TICK_S)
            self.ticks += 1

    def _report(self):
        trial, plant, clock = self.trial, self.plant, self.clock
        plant.step(trial.available_mw(self.ticks), trial.load_share(self.ticks), TICK_S)
        for agent, device, place in zip(
            self.agents, plant.devices, trial.grid.devices, strict=True
        ):
            reading = None if place.name in self.unreachable else device.reading()
            telemetry, command = agent.report(reading, clock.monotonic(), clock.now())
            if command:
                device.apply(command)
            for service in self.services if place.name not in self.silent else ():
                topic = service.view.topics.telemetry(place.name, place.name)
                service.link.receive(topic, encode(telemetry))

    def _respond(self, service):
        names = (device.name for device in service.view.grid.devices)
        sent = dict(zip(names, service.feeder.last_tick.incentives, strict=True))
        for index, place in enumerate(self.trial.grid.inverters):
            incentive = sent.get(place.name)
            command = incentive and self.agents[index].respond(incentive, self.clock.monotonic())
            if command:
                self.plant.inverters[index].apply(command)
