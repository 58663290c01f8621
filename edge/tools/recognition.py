"""Which built-in profile fits a device without SunSpec. It only reads.

Few such devices name themselves in a place that is known. So a profile fits where its registers
hold a mains voltage and a sane power, and the best is the one that finds the most values.
"""

import contextlib
import math
from typing import NamedTuple

from msgspec.structs import replace

from edge.drivers import Bus, DeviceError, Driver
from edge.drivers.bus import Silent
from edge.drivers.driver import Found
from edge.drivers.phases import Values
from edge.drivers.profile import DeviceProfile, built_in
from edge.settings import DeviceKind, DeviceSettings
from protocol.sunspec import Point

MAINS_V = (90.0, 520.0)
MOST_KW = 500.0  # for one that states no rating
MOST_LOADING = 1.5
GLANCE_S = 1.5  # for the first answer, unless a time-out is given
MOST_SILENCES = 2  # A unit that has never answered is then taken not to exist.


class Sighting(NamedTuple):
    """A device as one profile sees it."""

    settings: DeviceSettings
    found: Found
    values: Values

    @classmethod
    async def of(cls, driver: Driver, kind: DeviceKind | None) -> "Sighting":
        found = await driver.discover(kind)
        return cls(driver.settings, found, await found.sensing.measure())

    @property
    def score(self) -> int:
        ratings = self.found.steering.controls.ratings
        most_kw = MOST_LOADING * ratings["rating_w"] if ratings["rating_w"] else MOST_KW
        if abs(self.values.get("w", math.inf)) > 1e3 * most_kw:
            return 0
        return sum(map(bool, (*self.values.values(), *ratings.values())))


async def recognise(
    settings: DeviceSettings, kind: DeviceKind | None, *, any_unit: bool
) -> list[Sighting]:
    """One for each profile that fits, the best first. With `any_unit`, try the usual ids too."""
    profiles = [profile for profile in built_in().values() if not profile.sunspec]
    usual = sorted({unit for profile in profiles for unit in profile.units} - {settings.unit})
    if settings.speaks_rtu:  # There, 0 addresses every device and none answers.
        usual = [unit for unit in usual if unit]
    with contextlib.closing(Bus(settings)) as bus:
        for unit in [settings.unit, *usual * any_unit]:
            likely = [each for each in profiles if unit == settings.unit or unit in each.units]
            if fits := await _fits(replace(settings, unit=unit), kind, likely, bus):
                return sorted(fits, key=lambda fit: -fit.score)
    return []


async def _fits(
    settings: DeviceSettings, kind: DeviceKind | None, profiles: list[DeviceProfile], bus: Bus
) -> list[Sighting]:
    fits, answered, silences = [], False, 0
    # A device that needs a pause after connecting must get it, whichever profile asks first.
    for profile in sorted(profiles, key=lambda profile: -profile.connect_pause_s):
        driver = Driver(replace(settings, profile=profile.name), bus)
        try:
            if await _sees_mains(driver, profile):
                fits.append(await Sighting.of(driver, kind))
        except Silent:
            silences += 1
            if silences == MOST_SILENCES and not answered:
                break
            continue
        except DeviceError:
            pass
        answered = True
    return [fit for fit in fits if fit.score]


async def _sees_mains(driver: Driver, profile: DeviceProfile) -> bool:
    """One request rules most profiles out. A device with one phase may show it elsewhere."""
    timing, layout = driver.unit.timing, profile.registers
    driver.unit.timing = timing._replace(timeout_s=driver.settings.timeout_s or GLANCE_S)
    volts = await _volts(driver, layout.v) or await _volts(driver, layout.v_c)
    for variant in profile.variants:
        volts = max(volts, await _volts(driver, variant.registers.v))
    driver.unit.timing = timing
    return MAINS_V[0] <= volts <= MAINS_V[1]


async def _volts(driver: Driver, point: Point | None) -> float:
    if point is None:
        return 0.0
    words = await driver.unit.read(point.cells.start, len(point.cells))
    return point.decode(dict(zip(point.cells, words, strict=True))) or 0.0
