"""One device behind Modbus, found again whenever it sleeps, restarts or moves its models."""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple

from edge.device import Command, Reading
from edge.drivers.bus import DEVICE_FAILURE, Bus, DeviceError, Refused, Unit
from edge.drivers.discovery import Survey, survey
from edge.drivers.profile import choose_profile, named_profile
from edge.drivers.sensing import Moved, Sensing, interpret
from edge.drivers.steering import Steering
from edge.settings import DeviceSettings
from protocol.messages import Kind

log = logging.getLogger(__name__)

RESCAN_MISSES = 3  # a device that was away for this many readings may have been replaced
RESCAN_READINGS = 120  # one that lacks a control, or makes no sense, is looked at again this often


class Found(NamedTuple):
    survey: Survey
    sensing: Sensing
    steering: Steering


class Driver:
    """`read` and `write` never raise for a device's fault. They log each new one, once."""

    def __init__(self, settings: DeviceSettings, bus: Bus | None = None) -> None:
        self.settings = settings
        self.unit = Unit(bus or Bus(settings), settings.unit)
        self.found: Found | None = None
        self.misses = 0
        self._named = named_profile(settings)
        self.unit.timing = choose_profile(settings, self._named, "").timing
        self._asleep = False
        self._readings = 0
        self._complaint = ""

    def close(self) -> None:
        self.unit.bus.close()

    async def discover(self, kind: Kind | None) -> Found:
        result = await survey(self.unit, self.settings, self._named, kind)
        ours = bool(self.found and self.found.steering.p and self.unit.writes)
        steering = Steering(self.unit, result, self.settings, limit_is_ours=ours)
        self.found = Found(result, Sensing(self.unit, result), steering)
        self._readings = 0
        return self.found

    async def measure(self, found: Found) -> Reading:
        values = await found.sensing.measure()
        return interpret(values, found.survey, found.steering.nameplate, self.settings)

    async def read(self) -> Reading | None:
        try:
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
        if self.found is None:
            return False
        actuators = self.found.steering.actuators
        refused_before = any(actuator.refused for actuator in actuators)
        try:
            await self.found.steering.apply(command)
        except DeviceError as error:
            self._note_fault(error)
            return False
        refused = any(actuator.refused for actuator in actuators)
        if refused and not refused_before:
            log.warning("%s: refuses writes. Allow Modbus control on it", self.settings.name)
        return not refused

    async def _read(self) -> Reading:
        found = self.found
        self._readings += 1
        if found is not None and not self._worth_rescanning(found):
            with contextlib.suppress(Moved):
                reading = await self.measure(found)
                if reading.asleep or not (self._asleep or self.misses >= RESCAN_MISSES):
                    return reading
        noted = found.steering.notes if found else []
        found = await self.discover(self.settings.kind)
        for note in found.steering.notes:
            if note not in noted:
                log.warning("%s: %s", self.settings.name, note)
        return await self.measure(found)

    def _worth_rescanning(self, found: Found) -> bool:
        if self._readings % RESCAN_READINGS:
            return False
        lacks_control = self.settings.kind != "meter" and len(found.steering.actuators) < 2
        return lacks_control or self.misses > 0

    def _note_fault(self, error: DeviceError) -> None:
        for actuator in self.found.steering.actuators if self.found else ():
            actuator.armed = False  # It may be restarting.
        if str(error) != self._complaint:
            self._complaint = str(error)
            log.warning("%s at %s: %s", self.settings.name, self.settings.address, error)


@contextlib.asynccontextmanager
async def watch(settings: DeviceSettings) -> AsyncIterator[Callable[[], Awaitable[Reading | None]]]:
    """A function that reads a device, and gives None while it cannot. It never writes."""
    with contextlib.closing(Driver(settings)) as driver:
        yield driver.read
