"""The gateway service: one MQTT link, and a task for each device."""

import asyncio
import logging
import math
import os
from functools import partial
from pathlib import Path

from edge.agent import Home
from edge.device import Reading
from edge.drivers import Bus, Driver
from edge.settings import GatewaySettings
from edge.state import claimed
from edge.station import Metered, Station
from protocol.messages import Incentive, Telemetry, complaint, decode, encode
from protocol.topics import Topics
from runtime.clock import Clock, WallClock, ticks
from runtime.link import Link
from runtime.process import Progress, notify_systemd, run_service, running

log = logging.getLogger(__name__)

WATCHDOG_S = 5.0
PARTING_S = 80.0  # for all devices to reach their safe state, which one that ramps may need


class Gateway:
    """Serves the devices in its settings until it is cancelled, and then leaves them safe."""

    def __init__(self, settings: GatewaySettings, clock: Clock) -> None:
        self.ready = Progress()
        """Devices that have been discovered."""
        self.reported = Progress()
        """Cycles of measuring and publishing, with their writes, whatever the reading."""
        self.answered = Progress()
        """Incentives dealt with, with their writes, valid or not."""
        topics = Topics(settings.feeder)
        self.link = Link(
            settings.broker,
            clock,
            client_id=f"feederflex-{settings.feeder}-{settings.gateway}",
            subscriptions=[topics.incentive(settings.gateway, "+")],
            receive=self._receive,
            status_topic=topics.status(settings.gateway),
        )
        self._clock = clock
        self._garbled: set[str] = set()  # Each is logged once, and then only counted.
        self._stations: dict[str, Station] = {}
        shared = {device.address: Bus(device) for device in settings.devices if device.shares_bus}
        self._drivers = {
            device.name: Driver(
                device, shared.get(device.address), clock=clock, state_dir=settings.state_dir
            )
            for device in settings.placed_devices()
        }
        metered = None
        if home := settings.home:
            read = partial(_read_unless_away, self._drivers[home.meter])
            metered = Metered(Home(home.export_limit_kw), read)
        for driver in self._drivers.values():
            device = driver.settings
            self._stations[topics.incentive(settings.gateway, device.name)] = Station(
                driver,
                clock,
                settings.tick_s,
                partial(self._publish, topics.telemetry(settings.gateway, device.name)),
                ready=self.ready,
                reported=self.reported,
                answered=self.answered,
                metered=None if device.kind == "meter" else metered,
                state_dir=settings.state_dir,
            )

    async def run(self) -> None:
        stations = [station.run(self.link.connected) for station in self._stations.values()]
        try:
            async with running(self.link.run(), *stations):
                notify_systemd("READY=1")
                if "NOTIFY_SOCKET" not in os.environ:  # Nobody would hear the watchdog.
                    await asyncio.Event().wait()
                async for _ in ticks(self._clock, WATCHDOG_S, self._clock.monotonic()):
                    notify_systemd("WATCHDOG=1")
        finally:
            await self._part()

    async def _part(self) -> None:
        notify_systemd("STOPPING=1")
        try:
            async with asyncio.timeout(PARTING_S):
                await asyncio.gather(*(station.leave() for station in self._stations.values()))
        except TimeoutError:
            log.error("Not every device reached its safe state within %g s", PARTING_S)
        finally:
            for driver in self._drivers.values():
                driver.close()

    def _receive(self, topic: str, payload: bytes) -> None:
        if station := self._stations.get(topic):
            incentive = decode(payload, Incentive)
            if incentive is None and topic not in self._garbled:
                self._garbled.add(topic)
                log.warning("%s: a price is malformed: %s", topic, complaint(payload, Incentive))
            station.offer(incentive)

    def _publish(self, topic: str, telemetry: Telemetry) -> None:
        if (until_ts := min(self.link.credentials.ends_ts())) < math.inf:
            telemetry.certificate_until_ts = until_ts
        self.link.send(topic, encode(telemetry))


async def _read_unless_away(meter: Driver) -> Reading | None:
    """A meter that has stopped answering is left to its own station, so that it delays no other."""
    return None if meter.misses else await meter.read()


def run_gateway(config: Path) -> None:
    """Run the gateway of a settings file on the wall clock, until SIGINT or SIGTERM."""

    async def serve(settings: GatewaySettings) -> None:
        with claimed(settings, config, alone=False) as placed:
            await Gateway(placed, WallClock()).run()

    run_service(config, GatewaySettings, serve)
