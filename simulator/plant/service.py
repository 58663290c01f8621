"""`feederflex plant`: the simulated feeder on the wall clock, for any controller and gateways."""

import datetime as dt
import logging
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Literal

from controller.grid.network import load_grid
from controller.settings.network import FeederSettings
from edge.drivers import watch
from edge.settings import DeviceSettings
from protocol.errors import InputError
from protocol.messages import Period
from protocol.topics import Name
from runtime.clock import Clock, WallClock, ticks
from runtime.embedded_broker import LOOPBACK
from runtime.process import allow_sockets, notify_systemd, run_service, running
from runtime.settings import Port
from simulator.devices import serve
from simulator.inputs.profile_file import read_profile
from simulator.inputs.profiles import TICK_S, own_day, synthetic_day
from simulator.inputs.scenario import Imperfections, Scenario
from simulator.inputs.trial import prepare
from simulator.plant.feeder import Plant
from simulator.plant.station import ScadaStation

log = logging.getLogger(__name__)


class PlantSettings(FeederSettings, frozen=True, kw_only=True):
    """The plant's settings file."""

    ports: dict[Name, Port]  # each device's Modbus port; a device without one runs uncontrolled
    host: str = LOOPBACK
    step_s: Period = 1.0  # between two power flows
    profile: Path | None = None  # played in a loop; without it, its own shapes or a synthetic day
    cloudy: bool = False  # which synthetic day
    start: dt.time | None = None  # where in the profile's first day to begin, in UTC
    available: Literal["sensor", "estimated"] = "sensor"
    plant: Imperfections = Imperfections()
    real: tuple[DeviceSettings, ...] = ()  # inverters whose measured P and Q enter the power flow


class PlantService:
    def __init__(self, settings: PlantSettings, clock: Clock) -> None:
        self._settings, self._clock = settings, clock
        grid = load_grid(settings.network, settings.source.changes)
        profile = settings.profile and read_profile(settings.profile)
        day = synthetic_day(cloudy=True) if settings.cloudy else own_day(grid.contents.shapes)
        self._trial = prepare(grid, profile or day, scenario=Scenario(plant=settings.plant))
        commanded = settings.scada is not None and settings.scada.commands
        self.plant = Plant(
            grid, settings.plant, sensor=settings.available == "sensor", regulating=not commanded
        )
        self._station = ScadaStation(settings.scada, self.plant) if settings.scada else None
        self._index_of = {device.name: index for index, device in enumerate(grid.devices)}
        inverters = {device.name for device in grid.inverters}
        for key, names, known in (
            ("ports", settings.ports.keys(), self._index_of.keys()),
            ("real", {device.name for device in settings.real}, inverters),
        ):
            if unknown := names - known:
                raise InputError(
                    f"`{key}` names `{min(unknown)}`, which {grid.name} lacks. "
                    f"Its inverters have names like `{grid.inverters[0].name}`."
                )
        self._first_row = self._trial.tick_at(settings.start, "`start`") if settings.start else 0

    async def run(self) -> None:
        settings, clock = self._settings, self._clock
        allow_sockets(2 * len(settings.ports))
        self._step(0.0, 0.0)
        real = {device.name for device in settings.real}
        async with AsyncExitStack() as stack:
            for name, port in settings.ports.items():
                if name not in real:
                    device = self.plant.devices[self._index_of[name]]
                    await stack.enter_async_context(serve(device, settings.host, port))
            await stack.enter_async_context(running(*map(self._follow, settings.real)))
            if self._station:
                await stack.enter_async_context(self._station.serving())
            count = len(settings.ports.keys() - real)
            log.info("Serving %d device%s on %s", count, "s" * (count != 1), settings.host)
            notify_systemd("READY=1")
            first_s = clock.monotonic()
            async for skipped in ticks(clock, settings.step_s, first_s + settings.step_s):
                self._step(clock.monotonic() - first_s, (1 + skipped) * settings.step_s)
                if self._station:
                    await self._station.publish()
                notify_systemd("WATCHDOG=1")

    def _step(self, elapsed_s: float, dt_s: float) -> None:
        row = self._first_row + int(elapsed_s / TICK_S)
        trial = self._trial
        self.plant.step(trial.available_mw(row), trial.load_share(row), dt_s, trial.sun(row))

    async def _follow(self, device: DeviceSettings) -> None:
        """Read a real inverter, in a task of its own. While it is silent it injects nothing."""
        index = self._index_of[device.name]
        self.plant.outside_mva[index] = 0j
        async with watch(device) as read:
            async for _ in ticks(self._clock, self._settings.step_s, self._clock.monotonic()):
                reading = await read()
                power_kva = complex(reading.p_kw or 0, reading.q_kvar or 0) if reading else 0j
                self.plant.outside_mva[index] = power_kva / 1e3


def run_plant(config: Path) -> None:
    """Run the plant of a settings file, until SIGINT or SIGTERM."""
    run_service(config, PlantSettings, lambda settings: PlantService(settings, WallClock()).run())
