"""A device's dialect, as data: a vendor's quirks, or the register map of one without SunSpec."""

import functools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta
from msgspec.structs import asdict, replace

from edge.drivers.bus import Timing
from edge.drivers.register_map import Condition, Constant, Control, Measured, RegisterMap
from edge.settings import DailyWrites, DeviceSettings, Sign
from protocol.errors import InputError
from protocol.sunspec import LONGEST_READ, Registers
from runtime.settings import NonNegative, Positive, S, Section, load_settings

WriteStyle = Literal["blocks", "points", "single"]
"""Function 16 for neighbouring points at once, function 16 for each, or function 6."""


class Setting(Constant, frozen=True, kw_only=True):
    """A constant that an installer may have set otherwise, in words that they would know."""

    name: str = ""
    meanings: tuple[str, ...] = ()  # of the values from 0 up

    def in_words(self, raw: float) -> str:
        meaning = f" ({self.meanings[int(raw)]})" if 0 <= raw < len(self.meanings) else ""
        return f"{raw:g}{meaning}"


class Facts(Section, frozen=True, kw_only=True):
    """How well a profile's entries are known. Two sources may have read the same manual."""

    confirmed: tuple[str, ...] = ()  # by two sources or more
    unconfirmed: tuple[str, ...] = ()


class Variant(Section, frozen=True, kw_only=True):
    """What differs in some models or firmware, and how to tell those from the rest."""

    name: str
    when: Annotated[tuple[Condition, ...], Meta(min_length=1)]  # all of them
    registers: RegisterMap = RegisterMap()
    without: tuple[Measured, ...] = ()

    @property
    def changes(self) -> dict[str, Any]:
        return dict.fromkeys(self.without) | _given(self.registers, RegisterMap())

    @property
    def controls(self) -> list[str]:
        """The names of those that it replaces."""
        return [name for name, entry in self.changes.items() if isinstance(entry, Control)]

    def fits(self, registers: Registers) -> bool:
        return all(condition.holds(registers) for condition in self.when)


class DeviceProfile(Section, frozen=True, kw_only=True):
    """One profile file."""

    version: Literal[1] = 1
    name: str = "sunspec"
    like: str | None = None  # a built-in profile that gives whatever this one leaves out
    title: str = ""  # the products that it is for
    makers: tuple[str, ...] = ()  # the first word of the maker's name in model 1, in lower case
    sunspec: bool = True  # if so, `registers` override what the models give

    units: tuple[Annotated[int, Meta(ge=0, le=255)], ...] = ()  # its usual ids, for `probe`
    timeout_s: Positive = 3.0
    pause_s: NonNegative = 0.0
    connect_pause_s: NonNegative = 0.0
    longest_read: Annotated[int, Meta(ge=2, le=LONGEST_READ)] = LONGEST_READ
    read_gaps: bool = False  # one read may cover the registers between two points
    readable: bool = False  # a control whose set-point cannot be read is one that it lacks
    write: WriteStyle = "blocks"
    enable: Literal["once", "always", "toggle"] = "once"
    stored_flags: bool = False  # known to be in flash, so never rewritten in case of a lapse
    daily_writes: DailyWrites = 48  # to each register that may live in flash, in any 24 hours

    var_read_sign: Sign = 1
    var_write_sign: Sign = 1
    meter_sign: Sign = 1  # -1 for a meter that counts import as positive

    registers: RegisterMap = RegisterMap()
    variants: tuple[Variant, ...] = ()
    unlock: tuple[Setting, ...] = ()  # stored settings without which controls do not work
    commit: Constant | None = None  # written after those, and only at commissioning
    commit_ok: int | None = None  # what that register reads once it has worked
    facts: Facts = Facts()

    def __post_init__(self) -> None:
        if not (self.sunspec or self.like or self.registers.w or self.registers.w_a):
            raise ValueError("A device without SunSpec needs `w` under [registers]. Add it")

    @property
    def timing(self) -> Timing:
        return Timing(self.timeout_s, self.pause_s, self.connect_pause_s)

    def varied(self, variants: Iterable[Variant]) -> "DeviceProfile":
        changes = {key: entry for variant in variants for key, entry in variant.changes.items()}
        return replace(self, registers=replace(self.registers, **changes))


@functools.cache
def built_in() -> dict[str, DeviceProfile]:
    paths = sorted(Path(__file__).with_name("profiles").glob("*.toml"))
    loaded = [DeviceProfile(), *(load_settings(path, DeviceProfile) for path in paths)]
    profiles = {profile.name: profile for profile in loaded}
    return {name: _completed(profile, profiles) for name, profile in profiles.items()}


def _given(own: S, defaults: S) -> dict[str, Any]:
    return {key: value for key, value in asdict(own).items() if value != getattr(defaults, key)}


def _completed(profile: DeviceProfile, known: dict[str, DeviceProfile]) -> DeviceProfile:
    """A register that it gives itself stands, whatever the other's variants say."""
    if profile.like is None:
        return profile
    base, own = known[profile.like], _given(profile.registers, RegisterMap())
    variants = tuple(each for each in base.variants if own.keys().isdisjoint(each.changes))
    keys = {"variants": variants} | _given(profile, DeviceProfile())
    keys |= {"name": profile.name, "registers": replace(base.registers, **own)}
    return replace(base, **keys)


def named_profile(settings: DeviceSettings) -> DeviceProfile | None:
    """The profile that the settings ask for, if they do."""
    if path := settings.profile_file:
        profile = load_settings(path, DeviceProfile)
        if profile == DeviceProfile():
            raise InputError(f"{path}: it sets nothing. Fill it in, or give the profile `sunspec`.")
        if profile.like is not None and profile.like not in built_in():
            raise InputError(
                f"{path}: `like` is {profile.like!r}. Choose one of {', '.join(built_in())}."
            )
        profile = _completed(profile, built_in())
        return replace(profile, name=path.stem) if profile.name in built_in() else profile
    if settings.profile is not None and settings.profile not in built_in():
        raise InputError(
            f"{settings.name}: there is no `profile` {settings.profile!r}. "
            f"Choose one of {', '.join(built_in())}, or give a file."
        )
    return built_in().get(settings.profile or "")


def profiles_of(maker: str) -> list[DeviceProfile]:
    first_word = re.split(r"[^a-z]", maker.lower())[0]
    return [profile for profile in built_in().values() if first_word in profile.makers]


def choose_profile(
    settings: DeviceSettings, named: DeviceProfile | None, maker: str
) -> DeviceProfile:
    """The named profile or else the maker's, with the settings' overrides."""
    known = (profile for profile in profiles_of(maker) if profile.sunspec)
    overrides = {
        key: value
        for key in ("timeout_s", "var_read_sign", "var_write_sign", "meter_sign", "daily_writes")
        if (value := getattr(settings, key)) is not None
    }
    return replace(named or next(known, DeviceProfile()), **overrides)
