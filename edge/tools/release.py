"""`release`: put back everything that a gateway or `commission` has changed on a device."""

import contextlib
from pathlib import Path

from edge.device import Command
from edge.drivers import Driver
from edge.drivers.driver import Found
from edge.drivers.steering.unlock import relock
from edge.settings import DeviceSettings
from edge.tools.visit import Check, visit
from protocol.errors import FeederflexError
from runtime.clock import Clock, WallClock


async def release(settings: DeviceSettings, clock: Clock, state_dir: Path | None) -> list[Check]:
    with contextlib.closing(Driver(settings, clock=clock, state_dir=state_dir)) as driver:
        journal = driver.journal
        if not journal.record.found:
            return [Check("release", "ok", f"nothing to put back, by the journals in {state_dir}")]
        device = journal.record.device
        found = await driver.discover(settings.kind)
        if device and (identity := found.survey.identity) not in ("", device):
            detail = f"the journal is of {device}, and this is {identity}. Check the address"
            return [Check("release", "FAILED", detail)]
        return await put_all_back(found)


async def put_all_back(found: Found) -> list[Check]:
    survey, _, steering = found
    checks = []
    await steering.ease(Command(None, None, release_p=True, release_q=True))
    for name, actuator in steering.controls.every.items():
        if changed := steering.changed(actuator):
            await steering.give_back(actuator)
            checks.append(Check(name, "ok", f"{len(changed)} registers are as they were found"))
    if await relock(steering.writer, survey.profile):
        checks.append(Check("unlock", "ok", "undone. It may stop for about a minute"))
    if left := steering.writer.journal.record.found:
        words = ", ".join(f"{name} was {word}" for name, word in left.items())
        detail = f"this profile does not reach these registers, so set them by hand: {words}"
        checks.append(Check("release", "FAILED", detail))
    return checks


def run_release(config: Path, *, device: str | None) -> None:
    """Release one device, or all. Raises if any is not as it was found."""
    failed = visit(
        config,
        device,
        lambda settings, gateway: release(settings, WallClock(), gateway.state_dir),
        interrupted="may be only partly put back. Run this again",
    )
    if failed:
        raise FeederflexError(f"{', '.join(failed)} could not be put back. Run this again.")
