"""Commissioning's steps on one device. Each goes down where it can, which lowers the voltage."""

import contextlib
import math
from collections.abc import AsyncIterator, Callable

from edge.agent import safety
from edge.device import Command, Nameplate, Reading, Reversion
from edge.drivers import DeviceError, Driver
from edge.drivers.driver import Found
from edge.drivers.steering.actuator import Actuator
from edge.tools.visit import Check
from runtime.clock import Clock

STEP = 0.1  # of the rating
LEAST_REACH = 0.04  # of the rating: a battery's step shrinks with its range, but only to this
CLOSE = 0.25  # of the step: this near to its set-point, a device has followed
POLL_S = 1.0
RENEW_POLLS = 3  # between two keep-alives of a step
PV_SETTLE_S = 5.0  # for a hybrid's PV to show what a step does to it
CLEAR_PU = 0.0005  # a smaller change of voltage may be noise

REFUSED = "the write was refused. Allow Modbus control"
TOO_DARK = "too little sun. Try again above 20 % of the rating"


class StepTest:
    def __init__(
        self, driver: Driver, found: Found, clock: Clock, wait_s: float, tick_s: float
    ) -> None:
        self._driver, self._found, self._clock, self._wait_s = driver, found, clock, wait_s
        self._tick_s = tick_s
        self._steering = found.steering
        self._nameplate = found.steering.nameplate
        self._step_kw = STEP * self._nameplate.rating_kva
        self._ceiling_kw = safety.ceiling_kw(driver.settings, self._nameplate)

    async def limit(self) -> list[Check]:
        actuator = self._steering.controls.on.get("limit")
        if actuator is None:
            return [Check("power", "unknown", "no control to try")]
        from_kw = (await self._measure()).p_kw or 0.0
        to_kw = min(from_kw - self._step_kw, self._ceiling_kw)
        if to_kw < self._step_kw:
            return [Check("power", "unknown", TOO_DARK)]
        async with self._restoring(actuator):
            command = Command(to_kw, None, rearm=True)
            renewal = command if self._nameplate.lapses_s else None
            check = await self._step(
                "power", actuator, command, lambda now: now.p_kw, from_kw, to_kw, renewal
            )
        await self._until(lambda now: not self._near(now.p_kw, to_kw))
        return [check]

    async def target(self) -> list[Check]:
        """A step, or for a hybrid one each way. Then the gateway's own timer is left to run out."""
        actuator, hybrid = self._steering.controls.on.get("target"), self._nameplate.battery
        name, plate = ("battery", hybrid) if hybrid else ("power", self._nameplate)
        if actuator is None:
            return [Check(name, "unknown", "no control to try")]

        def power(reading: Reading) -> float | None:
            return reading.battery_kw if hybrid else reading.p_kw

        before = await self._measure()
        if (from_kw := power(before)) is None:
            return [Check(name, "unknown", "it does not measure its battery's power")]
        if not (targets_kw := self._targets_kw(before, from_kw, plate)):
            return [Check(name, "unknown", "its range leaves no room for a step")]
        after_s, timer = safety.timer_s(self._driver.settings, self._tick_s), actuator.control.timer
        reversion = Reversion(after_s, 0.0, 0.0) if timer else None

        def command(kw: float, rearm: bool = True) -> Command:
            part = Command(kw, None, reversion, keep_alive=True, rearm=rearm)
            return Command(None, None, battery=part) if hybrid else part

        checks, forced = [], []
        async with self._restoring(actuator):
            for to_kw in targets_kw:
                renewal = command(to_kw, rearm=False) if timer or plate.lapses_s else None
                step = self._step(name, actuator, command(to_kw), power, from_kw, to_kw, renewal)
                checks.append(await step)
                if checks[-1].verdict != "ok":
                    break
                if hybrid:
                    await self._clock.sleep_until(self._clock.monotonic() + PV_SETTLE_S)
                    forced.append(await self._measure())
                    from_kw = to_kw
            if timer and not actuator.spent and checks[-1].detail != REFUSED:
                await self._driver.write(command(to_kw))
                after_s = math.ceil(after_s / timer.scale) * timer.scale
                lapse_s = max(after_s, actuator.control.lapses_s or 0.0)
                checks.append(await self._lapse(power, to_kw, after_s, lapse_s))
        await self._until(lambda now: not self._near(power(now), to_kw))
        return [*checks, await self._pv(before, forced)] if forced else checks

    def _targets_kw(self, before: Reading, from_kw: float, plate: Nameplate) -> list[float]:
        """The first goes towards half of its charge, unless the output has no room for that."""
        settings, hybrid = self._driver.settings, self._nameplate.battery
        reach_kw = max(plate.p_max_kw, -plate.p_min_kw, LEAST_REACH * self._nameplate.rating_kva)
        self._step_kw = step_kw = min(self._step_kw, reach_kw / 2)
        room_kw = self._ceiling_kw - _pv_kw(before) if hybrid else self._ceiling_kw
        soc, targets_kw = before.soc or 0.0, []
        full = soc > (settings.soc_min + settings.soc_max) / 2
        for kw in (step_kw, -step_kw) if full else (-step_kw, step_kw):
            to_kw = 2.0 * kw if abs(kw - from_kw) < step_kw / 2 else kw
            to_kw = max(min(to_kw, plate.p_max_kw, max(room_kw, 0.0)), plate.p_min_kw)
            if min(abs(to_kw), abs(to_kw - from_kw)) >= step_kw / 2:
                targets_kw.append(to_kw)
        both_ways = hybrid and settings.soc_min < soc < settings.soc_max
        return targets_kw if both_ways else targets_kw[:1]

    async def _pv(self, before: Reading, forced: list[Reading]) -> Check:
        """A fall is the forced run's doing, and not a cloud's, if the PV comes back after it."""
        sun_kw, slack_kw = _pv_kw(before), self._step_kw / 2
        if sun_kw < 2 * self._step_kw:
            return Check("PV", "unknown", TOO_DARK)
        least_kw = min(map(_pv_kw, forced))
        detail = f"it went from {sun_kw:.4g} kW to {least_kw:.4g} while the battery was forced"
        if all(
            _pv_kw(each) > sun_kw - slack_kw or (each.p_kw or 0.0) > self._ceiling_kw - slack_kw
            for each in forced
        ):
            return Check("PV", "ok", detail)
        after, _ = await self._until(lambda now: _pv_kw(now) > least_kw + slack_kw)
        if _pv_kw(after) > least_kw + slack_kw:
            return Check("PV", "FAILED", f"{detail}, so steering the battery would cost the sun")
        return Check("PV", "unknown", f"{detail}, and stayed there. Try again in steady sun")

    async def vars(self) -> list[Check]:
        actuator = self._steering.q
        if actuator is None:
            return [Check("vars", "unknown", "no control to try")]
        before = await self._measure()
        if before.q_kvar is None:
            return [Check("vars", "unknown", "it does not measure them")]
        from_kvar = before.q_kvar
        self._step_kw = min(STEP * self._nameplate.rating_kva, self._nameplate.q_max_kvar)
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
        actuator: Actuator,
        command: Command,
        power: Callable[[Reading], float | None],
        from_kw: float,
        to_kw: float,
        renewal: Command | None,
    ) -> Check:
        if not await self._driver.write(command):
            if actuator.spent:
                return Check(name, "unknown", "it has had its writes for the day. Try tomorrow")
            return Check(name, "FAILED", REFUSED)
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
        polls = 0
        while True:
            await self._clock.sleep_until(self._clock.monotonic() + POLL_S)
            reading = await self._measure()
            took_s = self._clock.monotonic() - start_s
            if done(reading) or took_s >= self._wait_s + extra_s:
                return reading, took_s
            polls += 1
            if renewal and polls % RENEW_POLLS == 0:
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


def _pv_kw(hybrid: Reading) -> float:
    return (hybrid.p_kw or 0.0) - (hybrid.battery_kw or 0.0)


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
