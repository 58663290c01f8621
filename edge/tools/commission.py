"""`commission`: make a small step with each control, check what follows, and put all back."""

import contextlib
from pathlib import Path

from edge.device import Reading
from edge.drivers import Driver
from edge.drivers.driver import Found
from edge.drivers.steering.controls import CONTROLS_OF
from edge.drivers.steering.unlock import Uncommitted
from edge.drivers.steering.unlock import unlock as switch_on
from edge.settings import ControlName, DeviceSettings
from edge.tools.trial import StepTest
from edge.tools.visit import Check, visit
from protocol.errors import FeederflexError, InputError
from runtime.clock import Clock, WallClock

USUAL_PU = (0.88, 1.12)


async def commission(
    settings: DeviceSettings,
    clock: Clock,
    *,
    wait_s: float,
    unlock: bool = False,
    state_dir: Path | None = None,
    tick_s: float = 0.0,
) -> list[Check]:
    with contextlib.closing(Driver(settings, clock=clock, state_dir=state_dir)) as driver:
        found = await driver.discover(settings.kind)
        controls = found.steering.controls
        if unlock and controls.locked:
            return await _unlock(found)
        reading = await driver.measure(found)
        if reading.asleep:
            return [Check("reading", "FAILED", "it is asleep. Try again in daylight")]
        checks = [_check_reading(reading, settings)]
        if settings.kind == "meter":
            return checks
        controls.switch_on_untried()
        checks += [Check("controls", "FAILED", note) for note in controls.notes]
        trial, kind = StepTest(driver, found, clock, wait_s, tick_s), found.survey.kind
        steps = {"limit": trial.limit, "target": trial.target, "vars": trial.vars}
        for name in CONTROLS_OF[kind]:
            results = await steps[name]()
            checks += results
            if name in controls.on:
                checks += await _record(driver, found, name, results)
        return checks


async def _unlock(found: Found) -> list[Check]:
    try:
        changes = await switch_on(found.steering.writer, found.survey.profile)
    except Uncommitted as error:
        return [Check("unlock", "FAILED", f"{error}, so the old ones were put back")]
    advice = "let it restart, then run this again. `release` puts the old settings back"
    return [
        *(Check("unlock", "ok", change) for change in changes),
        Check("unlock", "unknown", advice),
    ]


async def _record(
    driver: Driver, found: Found, name: ControlName, results: list[Check]
) -> list[Check]:
    """A control that passed may be used. A battery that failed may not, whoever made it."""
    record, controls = driver.journal.record, found.steering.controls
    verdicts = {check.verdict for check in results}
    if "FAILED" in verdicts:
        record.passed.pop(name, None)
        if name == "target" and name not in record.failed:
            record.failed.append(name)
    elif verdicts == {"ok"}:
        record.passed[name] = controls.terms(name)
        record.failed = [each for each in record.failed if each != name]
    await driver.journal.save()
    if name not in controls.untried and name not in record.failed:
        return []
    if verdicts != {"ok"}:
        return [Check(name, "unknown", "the gateway will leave this control off")]
    spared = f", with {found.survey.profile.daily_writes} writes a day" * controls.on[name].wears
    return [Check(name, "ok", f"the gateway will use this control{spared}")]


def _check_reading(reading: Reading, settings: DeviceSettings) -> Check:
    power = (
        f"{'exporting' if (reading.p_kw or 0) >= 0 else 'importing'} {abs(reading.p_kw or 0):g} kW"
    )
    if reading.v_pu is None:
        return Check("reading", "unknown", f"{power}, and no voltage")
    detail = f"{power} at {reading.v_pu:.3f} pu"
    if not USUAL_PU[0] <= reading.v_pu <= USUAL_PU[1]:
        return Check("reading", "FAILED", f"{detail}. Check `nominal_v`")
    if settings.kind == "meter":
        detail += ". If the flow is the other way, reverse `meter_sign`"
    return Check("reading", "ok", detail)


def run_commission(config: Path, *, device: str | None, wait_s: float, unlock: bool) -> None:
    """Print the checks of one device, or of all. Raises if any fails."""
    if not wait_s > 0:
        raise InputError(f"--wait is {wait_s:g}. Give a positive number of seconds.")
    failed = visit(
        config,
        device,
        lambda settings, gateway: commission(
            settings,
            WallClock(),
            wait_s=wait_s,
            unlock=unlock,
            state_dir=gateway.state_dir,
            tick_s=gateway.tick_s,
        ),
        interrupted="is as it was found",
    )
    if failed:
        raise FeederflexError(f"Commissioning failed for {', '.join(failed)}.")
