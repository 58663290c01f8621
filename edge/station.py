"""One device's task: it runs the agent against the driver, on the clock."""

import asyncio
import logging
import os
import secrets
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from edge.agent import Agent, Home
from edge.device import Command, Nameplate, Reading, joined
from edge.drivers import Driver
from edge.drivers.driver import Found
from edge.holds import HoldFile
from protocol.messages import Incentive, State, Telemetry
from runtime.clock import Clock
from runtime.process import Progress
from runtime.stored import kept_aside

log = logging.getLogger(__name__)

MEASURE_AT = 0.8  # of the controller's tick after its price, and so shortly before its next one
ROUNDING_S = 1e-6  # A sum of ticks may land a hair after a clock that was stepped by them.
SHARED_BUS_RETRY_TICKS = 6  # Each try at a dead device blocks its bus for a time-out.
PARTING_TRIES = 3


class Metered(NamedTuple):
    """A home, and the way to read its meter."""

    home: Home
    read: Callable[[], Awaitable[Reading | None]]


class Station:
    """The counters are the gateway's, and `publish` sends this device's telemetry."""

    def __init__(
        self,
        driver: Driver,
        clock: Clock,
        tick_s: float,
        publish: Callable[[Telemetry], None],
        *,
        ready: Progress,
        reported: Progress,
        answered: Progress,
        metered: Metered | None = None,
        state_dir: Path | None = None,
    ) -> None:
        self._driver = driver
        self._clock = clock
        self._tick_s = tick_s
        self._publish = publish
        self._ready, self._reported, self._answered = ready, reported, answered
        self._metered = metered
        self._agent = Agent(
            driver.settings,
            Nameplate(),
            tick_s=tick_s,
            epoch=secrets.randbits(48),
            home=metered.home if metered else None,
        )
        self._hold_file = HoldFile(state_dir, driver.settings.name)
        self._hold = self._hold_file.load()
        if self._hold:
            self._agent.confinement.resume(self._hold, clock.monotonic())
            self._log_hold()
        files = filter(None, (driver.journal.path, self._hold_file.path))
        self._set_aside = [aside for path in files for aside in kept_aside(path)]
        self._found: Found | None = None
        self._state: State | None = None
        self._due_s = 0.0
        self._skips = 0
        self._pending: Command | None = None
        self._offered = self._unanswered = 0
        self._wake = asyncio.Event()

    def offer(self, incentive: Incentive | None) -> None:
        """Take an incentive, or None for a malformed one. Nothing queues: commands merge."""
        self._offered += 1
        self._unanswered += 1
        self._wake.set()
        if incentive is None:
            return
        now_s, accepted = self._clock.monotonic(), self._agent.accepted
        self._queue(self._agent.respond(incentive, now_s))
        if self._agent.accepted > accepted:
            self._due_s = now_s + MEASURE_AT * incentive.tick_s

    async def run(self, linked: asyncio.Event) -> None:
        """Work until cancelled. The first report waits for the link, but for a tick at most."""
        reading = await self._read()
        if not linked.is_set():
            until_s = self._clock.monotonic() + self._tick_s
            await self._doze(linked.wait, partial(self._clock.sleep_until, until_s))
            reading = reading and await self._read()
        self._due_s = self._clock.monotonic() + self._tick_s
        await self._report(reading)
        while True:
            self._wake.clear()
            await self._answer()
            now_s = self._clock.monotonic()
            if now_s < self._due_s - ROUNDING_S:
                await self._doze(partial(self._clock.sleep_until, self._due_s - ROUNDING_S))
                continue
            self._due_s = now_s + self._tick_s  # So late cycles are skipped, and never bunch.
            await self._report(await self._read())

    async def leave(self) -> None:
        """Put the device in its unattended state, unless it has been asleep or away all along."""
        driver, command = self._driver, self._agent.parting_command()
        changed = driver.unit.writes or driver.journal.record.found
        if command is None or not (changed or self._state in (State.WAITING, State.CONTROLLED)):
            return
        for _ in range(PARTING_TRIES):
            await driver.read()  # Its models may have moved.
            if await driver.write(command):
                return
        log.error("%s: could not be left in its safe state", driver.settings.name)

    async def _doze(self, *alarms: Callable[[], Awaitable[object]]) -> None:
        """Wait for the first of these, or for an incentive."""

        async def ring(alarm: Callable[[], Awaitable[object]]) -> None:
            await alarm()
            self._wake.set()

        tasks = [asyncio.create_task(ring(alarm)) for alarm in alarms]
        try:
            await self._wake.wait()
        finally:
            for task in tasks:
                task.cancel()

    async def _read(self) -> Reading | None:
        driver = self._driver
        if driver.misses > 1 and driver.settings.shares_bus:
            self._skips = (self._skips + 1) % SHARED_BUS_RETRY_TICKS
            if self._skips:
                return None
        self._skips = 0
        reading = await driver.read()
        if driver.found is not None and driver.found is not self._found:
            if self._found is None:
                self._ready.add()
            self._found, self._pending = driver.found, None
            steering = driver.found.steering
            limit = steering.controls.on.get("limit")
            limit_kw = limit.in_force_kw(steering.writer.held) if limit else None
            self._agent.reconnect(steering.nameplate, limit_kw)
        if reading is not None:
            await driver.give_back_stranded()
        return reading

    async def _report(self, reading: Reading | None) -> None:
        agent = self._agent
        if self._found is not None:
            steering = self._found.steering
            p, locked = steering.p or steering.battery, steering.controls.locked
            agent.refuses_p = p.refused if p else locked
            agent.refuses_q = steering.q.refused if steering.q else locked
        if self._metered and reading is not None:
            meter = await self._metered.read()
            self._metered.home.export_kw = meter.p_kw if meter else None
        telemetry, command = agent.report(reading, self._clock.monotonic(), self._clock.now())
        telemetry.writes = self._driver.unit.writes
        telemetry.dropped_messages = self._offered - agent.accepted
        if self._set_aside:
            self._set_aside = [path for path in self._set_aside if os.path.lexists(path)]
            telemetry.state_damaged = bool(self._set_aside)
        self._publish(telemetry)
        if telemetry.state != self._state:
            self._state = telemetry.state
            log.info("%s: %s", self._driver.settings.name, telemetry.state)
        if reading is None or reading.asleep:
            self._pending = None
        self._queue(command)
        await self._flush()
        self._reported.add()

    async def _answer(self) -> None:
        count, self._unanswered = self._unanswered, 0
        await self._flush()
        for _ in range(count):
            self._answered.add()

    def _queue(self, command: Command | None) -> None:
        self._pending = joined(self._pending, command)

    async def _keep_hold(self) -> None:
        confinement = self._agent.confinement
        before, self._hold = self._hold, confinement.hold(self._clock.monotonic())
        if (before and before.limit_kw) != (self._hold and self._hold.limit_kw):
            self._log_hold()
        if self._found is not None:
            self._found.steering.held_kw = confinement.held_kw
        await self._hold_file.keep(self._hold)

    def _log_hold(self) -> None:
        name, hold = self._driver.settings.name, self._hold
        if hold:
            log.info("%s: under an order, which allows %g kW without prices", name, hold.limit_kw)
        else:
            log.info("%s: no longer under an order", name)

    async def _flush(self) -> None:
        await self._keep_hold()
        command, self._pending = self._pending, None
        if command is None or (not self._skips and await self._driver.write(command)):
            return
        self._agent.doubt()
        if self._found is None:
            return
        steering = self._found.steering
        declined_kw, steering.declined_kw = steering.declined_kw, None
        # A hybrid must know at once, since its limit has to do what its battery will not.
        if declined_kw is not None or (steering.battery and steering.battery.refused):
            self._agent.declined(declined_kw, self._clock.monotonic())
