"""Commissioning's steps on one device. Each goes down where it can, which lowers the voltage."""

import contextlib
from collections.abc import AsyncIterator, Callable

from edge.agent import safety
from edge.device import Command, Reading, Reversion
from edge.drivers import DeviceError, Driver
from edge.drivers.driver import Found
from edge.drivers.steering.actuator import Actuator
from edge.tools.visit import Check
from runtime.clock import Clock

STEP = 0.1  # of the rating
CLOSE = 0.25  # of the step: this near to its set-point, a device has followed
POLL_S = 1.0
LAPSE_S = 10.0  # the timer that is left to run out, unless the device counts in longer steps
CLEAR_PU = 0.0005  # a smaller change of voltage may be noise

REFUSED = "the write was refused. Allow Modbus control"


class StepTest:
    def __init__(self, driver: Driver, found: Found, clock: Clock, wait_s: float) -> None:
        self._driver, self._found, self._clock, self._wait_s = driver, found, clock, wait_s
        self._steering = found.steering
        self._nameplate = found.steering.nameplate
        self._step_kw = STEP * self._nameplate.rating_kva

    async def limit(self) -> list[Check]:
        actuator = self._steering.controls.on.get("limit")
        if actuator is None:
            return [Check("power", "unknown", "no control to try")]
        from_kw = (await self._measure()).p_kw or 0.0
        ceiling_kw = safety.ceiling_kw(self._driver.settings, self._nameplate)
        to_kw = min(from_kw - self._step_kw, ceiling_kw)
        if to_kw < self._step_kw:
            return [Check("power", "unknown", "too little sun. Try again above 20 % of the rating")]
        async with self._restoring(actuator):
            command = Command(to_kw, None, rearm=True)
            check = await self._step("power", command, lambda now: now.p_kw, from_kw, to_kw)
        await self._until(lambda now: not self._near(now.p_kw, to_kw))
        return [check]

    async def target(self) -> list[Check]:
        """A step, and then a timer that runs out, as it would if the gateway died."""
        actuator, settings = self._steering.controls.on.get("target"), self._driver.settings
        hybrid = self._nameplate.battery
        name, plate = ("battery", hybrid) if hybrid else ("power", self._nameplate)
        if actuator is None:
            return [Check(name, "unknown", "no control to try")]

        def power(reading: Reading) -> float | None:
            return reading.battery_kw if hybrid else reading.p_kw

        def command(after_s: float) -> Command:
            reversion = Reversion(after_s, 0.0, 0.0) if plate.has_timer else None
            part = Command(to_kw, None, reversion, rearm=True)
            return Command(None, None, battery=part) if hybrid else part

        before = await self._measure()
        if (from_kw := power(before)) is None:
            return [Check(name, "unknown", "it does not measure its battery's power")]
        full = (before.soc or 0.0) > (settings.soc_min + settings.soc_max) / 2
        clipping = hybrid and (before.p_kw or 0.0) - from_kw > 0.7 * self._nameplate.rating_kva
        discharges = (full and not clipping) or not plate.p_min_kw
        to_kw = self._step_kw if discharges else -self._step_kw
        if abs(to_kw - from_kw) < self._step_kw / 2:
            to_kw *= 2.0
        ceiling_kw = plate.p_max_kw if hybrid else safety.ceiling_kw(settings, plate)
        to_kw = min(max(to_kw, plate.p_min_kw), ceiling_kw)
        async with self._restoring(actuator):
            checks = [await self._step(name, command(2 * self._wait_s), power, from_kw, to_kw)]
            if (timer := actuator.control.timer) and checks[0].detail != REFUSED:
                after_s = max(LAPSE_S, timer.scale)
                await self._driver.write(command(after_s))
                lapse_s = max(after_s, actuator.control.lapses_s or 0.0)
                checks.append(await self._lapse(power, to_kw, after_s, lapse_s))
        await self._until(lambda now: not self._near(power(now), to_kw))
        return checks

    async def vars(self) -> list[Check]:
        actuator = self._steering.q
        if actuator is None:
            return [Check("vars", "unknown", "no control to try")]
        before = await self._measure()
        if before.q_kvar is None:
            return [Check("vars", "unknown", "it does not measure them")]
        from_kvar = before.q_kvar
        self._step_kw = min(self._step_kw, self._nameplate.q_max_kvar)
        to_kvar = min(from_kvar, 0.0) - self._step_kw
        if to_kvar < -self._nameplate.q_max_kvar:
            to_kvar = from_kvar + self._step_kw
        async with self._restoring(actuator):
            if not await self._driver.write(Command(None, to_kvar, rearm=True)):
                return [Check("vars", "FAILED", REFUSED)]
            during, took_s = await self._until(
                lambda now: self._near(now.q_kvar, to_kvar) or self._near(now.q_kvar, -to_kvar)
            )
        after, _ = await self._until(lambda now: self._near(now.q_kvar, from_kvar))

        detail = (
            f"asked for {to_kvar:.4g} kvar, and got {during.q_kvar or 0:.4g} after {took_s:.0f} s"
        )
        reads_right = self._near(during.q_kvar, to_kvar)
        if not (reads_right or self._near(during.q_kvar, -to_kvar)):
            return [Check("vars", "FAILED", detail)]
        rise_pu = _voltage_change(before, during, after)
        acts_right = None if rise_pu is None else rise_pu * (to_kvar - from_kvar) > 0
        return [Check("vars", "ok", detail), _check_signs(reads_right, acts_right)]

    async def _step(
        self,
        name: str,
        command: Command,
        power: Callable[[Reading], float | None],
        from_kw: float,
        to_kw: float,
    ) -> Check:
        if not await self._driver.write(command):
            return Check(name, "FAILED", REFUSED)
        renewal = command if self._nameplate.lapses_s else None
        after, took_s = await self._until(lambda now: self._near(power(now), to_kw), renewal)
        detail = f"asked for {to_kw:.4g} kW from {from_kw:.4g}, and got {power(after) or 0:.4g}"
        followed = self._near(power(after), to_kw)
        return Check(name, "ok" if followed else "FAILED", f"{detail} after {took_s:.0f} s")

    async def _lapse(
        self, power: Callable[[Reading], float | None], to_kw: float, after_s: float, most_s: float
    ) -> Check:
        start_s = self._clock.monotonic()
        await self._clock.sleep_until(start_s + after_s + POLL_S)
        after, _ = await self._until(
            lambda now: not self._near(power(now), to_kw), extra_s=most_s - after_s
        )
        took_s = self._clock.monotonic() - start_s
        detail = f"{took_s:.0f} s into a timer of {after_s:g} s it gives {power(after) or 0:.4g} kW"
        if self._near(power(after), to_kw):
            return Check("lapse", "FAILED", f"{detail}, so a dead gateway would leave it running")
        return Check("lapse", "ok", detail)

    def _near(self, measured: float | None, wanted: float) -> bool:
        return measured is not None and abs(measured - wanted) <= CLOSE * self._step_kw

    async def _measure(self) -> Reading:
        return await self._driver.measure(self._found)

    async def _until(
        self, done: Callable[[Reading], bool], renewal: Command | None = None, extra_s: float = 0.0
    ) -> tuple[Reading, float]:
        """The first reading that satisfies `done`, or else the last, and how long that took."""
        start_s = self._clock.monotonic()
        while True:
            await self._clock.sleep_until(self._clock.monotonic() + POLL_S)
            reading = await self._measure()
            took_s = self._clock.monotonic() - start_s
            if done(reading) or took_s >= self._wait_s + extra_s:
                return reading, took_s
            if renewal:
                await self._driver.write(renewal)

    @contextlib.asynccontextmanager
    async def _restoring(self, actuator: Actuator) -> AsyncIterator[None]:
        """Afterwards, put this control back as it was. The journal covers a crash meanwhile."""
        steering, journal = self._steering, self._driver.journal
        await steering.look(actuator)
        before, earlier = actuator.readable_state(steering.writer.held), set(journal.record.found)
        try:
            yield
        finally:
            try:
                touched = steering.changed(actuator).keys()
                if not actuator.refused or actuator.name == "target":
                    await steering.put_back(
                        actuator, {c: before[c] for c in touched & before.keys()}
                    )
                for other in steering.controls.every.values():  # One that shares its flag.
                    if earlier.isdisjoint(steering.writer.names(other.points).values()):
                        await steering.give_back(other)
            except DeviceError as error:
                raise DeviceError(
                    f"{error}, so the trial step may be STILL IN FORCE. Run `release`"
                ) from None


def _voltage_change(before: Reading, during: Reading, after: Reading) -> float | None:
    """What the step did to the voltage, if making it and undoing it tell the same clear story."""
    if before.v_pu is None or during.v_pu is None or after.v_pu is None:
        return None
    made, undone = during.v_pu - before.v_pu, during.v_pu - after.v_pu
    clear = min(abs(made), abs(undone)) > max(CLEAR_PU, abs(made - undone))
    return made if clear else None


def _check_signs(reads_right: bool, acts_right: bool | None) -> Check:
    if acts_right is None:
        if reads_right:
            detail = "set-point and reading agree, but the voltage moved too little to confirm it"
            return Check("var signs", "unknown", detail)
        detail = "set-point and reading disagree. Reverse `var_write_sign` or `var_read_sign`"
        return Check("var signs", "FAILED", f"{detail}, whichever another meter shows to be wrong")
    faults = {"`var_write_sign`": not acts_right, "`var_read_sign`": reads_right != acts_right}
    if wrong := [key for key, is_wrong in faults.items() if is_wrong]:
        return Check("var signs", "FAILED", f"by the voltage, reverse {' and '.join(wrong)}")
    return Check("var signs", "ok", "the voltage moved as it should")
