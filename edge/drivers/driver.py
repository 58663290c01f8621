"""One device behind Modbus, found again whenever it sleeps, restarts or moves its models."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

from edge.device import Command, Reading
from edge.drivers.bus import DEVICE_FAILURE, Bus, DeviceError, Refused, Unit
from edge.drivers.discovery import Survey, survey
from edge.drivers.journal import Journal
from edge.drivers.profile import choose_profile, named_profile
from edge.drivers.sensing import Moved, Sensing, interpret
from edge.drivers.steering import Steering
from edge.drivers.steering.controls import CONTROLS_OF, Controls
from edge.drivers.steering.writer import Writer
from edge.settings import DeviceKind, DeviceSettings
from protocol.sunspec import Point
from runtime.clock import Clock, WallClock

log = logging.getLogger(__name__)

RESCAN_MISSES = 3  # a device that was away for this many readings may have been replaced
RESCAN_READINGS = 120  # one that is worth it is looked at again this often
SETTLE_POLL_S = 2.0
SETTLED = 0.005  # of the rating: output that moves less between two polls has arrived


class Found(NamedTuple):
    survey: Survey
    sensing: Sensing
    steering: Steering

    def is_like(self, other: "Found") -> bool:
        ours, theirs = (
            (each.survey.identity, each.survey.models, each.survey.map, each.steering.nameplate)
            for each in (self, other)
        )
        return ours == theirs


class Driver:
    """`read` and `write` never raise for a device's fault. They log each new one, once."""

    def __init__(
        self,
        settings: DeviceSettings,
        bus: Bus | None = None,
        *,
        clock: Clock | None = None,
        state_dir: Path | None = None,
    ) -> None:
        self.settings = settings
        self._clock = clock or WallClock()
        self.journal = Journal(self._clock, state_dir and state_dir / f"{settings.name}.json")
        self.unit = Unit(bus or Bus(settings), settings.unit)
        self.found: Found | None = None
        self.misses = 0
        self._named = named_profile(settings)
        self.unit.timing = choose_profile(settings, self._named, "").timing
        self._asleep = self._moved = False
        self._readings = 0
        self._complaint = ""
        self._reading = asyncio.Lock()

    def close(self) -> None:
        self.unit.bus.close()

    async def discover(self, kind: DeviceKind | None) -> Found:
        result = await survey(
            self.unit, self.settings, self._named, kind, self.journal.record.found
        )
        ours = bool(self.found and self.found.steering.p and self.unit.writes)
        self.journal.meet(result.identity)
        writer = Writer(self.unit, result, self.journal)
        controls = Controls(result, self.settings, writer, limit_is_ours=ours)
        if kind == "battery" and result.kind == "hybrid":
            controls.notes.append(
                'It has PV too, and is steered as a hybrid. Set `kind = "hybrid"`.'
            )
        steering = Steering(controls, writer, self.settings, self._settle)
        self.found = Found(result, Sensing(self.unit, result, self.settings.nominal_v), steering)
        self._readings, self._moved = 0, False
        return self.found

    async def measure(self, found: Found) -> Reading:
        values = await found.sensing.measure()
        return interpret(values, found.survey, found.steering.nameplate, self.settings)

    async def read(self) -> Reading | None:
        try:
            async with self._reading:  # A home's meter is read from several tasks.
                reading = await self._read()
        except DeviceError as error:
            failed = isinstance(error, Refused) and error.code == DEVICE_FAILURE
            if not failed or self.settings.kind == "meter":
                self.misses += 1
                self._note_fault(error)
                return None
            reading = Reading(None, None, None, asleep=True)  # as some inverters say at night
        if self._complaint:
            log.info("%s: answers again", self.settings.name)
        self.misses, self._asleep, self._complaint = 0, reading.asleep, ""
        return reading

    async def write(self, command: Command) -> bool:
        """True if the device took all of the command."""
        if self.found is None or self._moved:
            return False
        try:
            return await self.found.steering.apply(command)
        except DeviceError as error:
            self._note_fault(error)
            return False

    async def give_back_stranded(self) -> None:
        """Give back a battery that an earlier run steered, and that this one cannot."""
        if self.found is None or self._moved:
            return
        steering = self.found.steering
        target = steering.controls.every.get("target")
        if target and "target" not in steering.controls.on:
            try:
                await steering.give_back(target)
            except DeviceError as error:
                self._note_fault(error)

    async def _settle(self, longest_s: float) -> None:
        assert self.found is not None
        still_kva = SETTLED * self.found.steering.nameplate.rating_kva
        end_s, last = self._clock.monotonic() + longest_s, None
        while self._clock.monotonic() < end_s:
            reading = await self.measure(self.found)
            kva = complex(reading.p_kw or 0.0, reading.q_kvar or 0.0)
            if last is not None and abs(kva - last) < still_kva:
                return
            last = kva
            await self._clock.sleep_until(self._clock.monotonic() + SETTLE_POLL_S)

    async def _read(self) -> Reading:
        found = self.found
        self._readings += 1
        routine = found is not None and self._worth_rescanning(found)
        if found is not None and not routine:
            try:
                reading = await self.measure(found)
            except Moved:
                self._moved = True
            else:
                if reading.asleep or not (self._asleep or self.misses >= RESCAN_MISSES):
                    return reading
        noted = found.steering.controls.notes if found else []
        before, found = found, await self.discover(self.settings.kind)
        if before and routine and not (self.misses or self._asleep) and found.is_like(before):
            self.found = found = before  # It knows what was written, even where none can be read.
        for note in found.steering.controls.notes:
            if note not in noted:
                log.warning("%s: %s", self.settings.name, note)
        return await self.measure(found)

    def _worth_rescanning(self, found: Found) -> bool:
        """It lacks a control, or makes no sense, or has bounds that others may move."""
        if self._readings % RESCAN_READINGS:
            return False
        on, layout = found.steering.controls.on, found.survey.map
        bounds = (layout.charge_w, layout.discharge_w) if "target" in on else ()
        lacks_control = len(on) < len(CONTROLS_OF[found.survey.kind])
        return lacks_control or self.misses > 0 or any(isinstance(each, Point) for each in bounds)

    def _note_fault(self, error: DeviceError) -> None:
        for actuator in self.found.steering.controls.every.values() if self.found else ():
            actuator.known = False  # It may be restarting.
        if str(error) != self._complaint:
            self._complaint = str(error)
            log.warning("%s at %s: %s", self.settings.name, self.settings.address, error)


@contextlib.asynccontextmanager
async def watch(settings: DeviceSettings) -> AsyncIterator[Callable[[], Awaitable[Reading | None]]]:
    """A function that reads a device, and gives None while it cannot. It never writes."""
    with contextlib.closing(Driver(settings)) as driver:
        yield driver.read
