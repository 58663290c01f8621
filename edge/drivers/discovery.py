"""Finding out what a device is and where it keeps things. Nothing here writes."""

from collections.abc import Sequence
from typing import NamedTuple, get_args

from msgspec.structs import asdict, replace

from edge.drivers.batches import pieces, snapshot
from edge.drivers.bus import DEVICE_FAILURE, DeviceError, Refused, Silent, Unit
from edge.drivers.profile import Control, Profile, Rating, RegisterMap, choose_profile
from edge.drivers.sunspec_map import SunSpecDevice, measuring_model, standing_points
from edge.settings import DeviceSettings
from protocol.messages import Kind
from protocol.sunspec import (
    BASES,
    INPUT_TABLE,
    MARKER,
    METERS,
    TEXTS,
    Model,
    Point,
    split_devices,
    walk,
)
from protocol.sunspec.chain import COMMON

SHY_PAUSE_S = 1.0


class Survey(NamedTuple):
    """All that is known of a device before it is measured."""

    kind: Kind
    profile: Profile
    map: RegisterMap
    registers: dict[int, int]  # a snapshot of its ratings and controls
    base: int | None = None
    models: Sequence[Model] = ()  # the whole chain
    source: Model | None = None  # the model that it is measured by
    texts: dict[str, str] | None = None  # of model 1


async def survey(
    unit: Unit, settings: DeviceSettings, named: Profile | None, kind: Kind | None
) -> Survey:
    """With no `kind`, take the device for an inverter if it is one, or else for a meter."""
    if named and not named.sunspec:
        profile = choose_profile(settings, named, "")
        registers = await snapshot(unit, pieces(_standing(profile)), bridge=False)
        return Survey(kind or "pv", profile, profile.registers, registers)

    base = await _find_marker(unit, BASES if settings.base is None else (settings.base,))
    models = await walk(lambda address, count: _read_header(unit, address, count), base)
    source = measuring_model(models, kind)
    if source is None:
        wanted = {None: "inverter or meter", "meter": "meter"}.get(kind, "inverter")
        found = ", ".join(str(model.id) for model in models) or "none"
        raise DeviceError(f"it has no {wanted} model (it has {found})")
    kind = kind or ("meter" if source.id in METERS else "pv")
    own = next(device for device in split_devices(models) if source in device)
    texts = await _read_texts(unit, own[0]) if own[0].id == COMMON else {}
    profile = choose_profile(settings, named, texts.get("Mn", ""))
    pause_s = max(profile.connect_pause_s, unit.timing.connect_pause_s)
    unit.timing = profile.timing._replace(connect_pause_s=pause_s)

    registers = {}
    for model in own if kind != "meter" else ():
        registers |= await snapshot(unit, pieces(standing_points([model])), bridge=True)
    found_map = SunSpecDevice(own, registers, profile.enable != "once").register_map(source, kind)
    if kind != "meter":
        registers |= await snapshot(unit, pieces(_standing(profile)), bridge=False)
    merged = _overlay(found_map, profile.registers, registers)
    return Survey(kind, profile, merged, registers, base, models, source, texts)


async def _find_marker(unit: Unit, bases: Sequence[int]) -> int:
    failure: DeviceError | None = None
    for base in bases:
        try:
            if base + len(MARKER) < INPUT_TABLE and await _read_first(unit, base) == MARKER:
                return base
        except Refused as refusal:
            failure = failure or (refusal if refusal.code == DEVICE_FAILURE else None)
        except Silent as silence:  # Some devices ignore an address that they do not have.
            failure = failure or silence
    raise failure or DeviceError(f"it has no SunSpec marker at {', '.join(map(str, bases))}")


async def _read_first(unit: Unit, base: int) -> list[int]:
    """Some devices drop a request that comes right after connecting. Learn to wait for those."""
    try:
        return await unit.read(base, len(MARKER))
    except Silent:
        if unit.timing.connect_pause_s:
            raise
    unit.timing = unit.timing._replace(connect_pause_s=SHY_PAUSE_S)
    return await unit.read(base, len(MARKER))


async def _read_header(unit: Unit, address: int, count: int) -> list[int] | None:
    """Silence may be the end of a chain that has no end marker, but only if it is repeated."""
    for _ in range(2):
        try:
            return await unit.read(address, count)
        except Refused:
            return None
        except Silent:
            continue
    return None


async def _read_texts(unit: Unit, common: Model) -> dict[str, str]:
    registers = await snapshot(unit, map(common.text_cells, TEXTS), bridge=True)
    return {name: common.text(name, registers) for name in TEXTS}


def _standing(profile: Profile) -> list[Point]:
    """The points of a profile that are read once."""
    layout = profile.registers
    candidates = [*profile.unlock, *(getattr(layout, name) for name in get_args(Rating))]
    for control in filter(None, (layout.limit, layout.target, layout.vars)):
        candidates += [*control.written(), control.percent_of]
    return [point for point in candidates if isinstance(point, Point)]


def _overlay(found: RegisterMap, given: RegisterMap, registers: dict[int, int]) -> RegisterMap:
    """What a profile gives replaces what the models give, unless this device lacks it."""

    def present(name: str, entry: object) -> bool:
        if isinstance(entry, Control):
            return entry.setpoint.address in registers
        if isinstance(entry, Point) and name in get_args(Rating):
            return (entry.decode(registers) or 0.0) > 0.0
        return bool(entry)

    return replace(found, **{k: entry for k, entry in asdict(given).items() if present(k, entry)})
