"""Finding out what a device is and where it keeps things. Nothing here writes."""

from collections.abc import Container, Sequence
from typing import NamedTuple, get_args

from msgspec.structs import asdict, replace

from edge.drivers.batches import pieces, snapshot
from edge.drivers.bus import DEVICE_FAILURE, DeviceError, Refused, Silent, Unit
from edge.drivers.dc_ports import label_spans
from edge.drivers.profile import DeviceProfile, Variant, choose_profile, profiles_of
from edge.drivers.register_map import Control, Rating, RegisterMap
from edge.drivers.sunspec_map import SunSpecDevice, measuring_model, standing_points
from edge.settings import DeviceKind, DeviceSettings
from protocol.sunspec import (
    BASES,
    INPUT_TABLE,
    MARKER,
    METERS,
    TEXTS,
    Point,
    SunSpecModel,
    split_devices,
    walk,
)
from protocol.sunspec.chain import COMMON

SHY_PAUSE_S = 1.0


class Survey(NamedTuple):
    """All that is known of a device before it is measured."""

    kind: DeviceKind
    profile: DeviceProfile
    map: RegisterMap
    registers: dict[int, int]  # a snapshot of its ratings and controls
    base: int | None = None
    models: Sequence[SunSpecModel] = ()  # the whole chain
    source: SunSpecModel | None = None  # the model that it is measured by
    texts: dict[str, str] | None = None  # of model 1
    notes: Sequence[str] = ()
    variants: Sequence[Variant] = ()  # those of its profile's that are in `map`

    @property
    def identity(self) -> str:
        """Its serial number, if it gave one."""
        return (self.texts or {}).get("SN", "")

    def name_of(self, cell: int) -> str:
        """A name for a register that holds when the models move."""
        for model in self.models:
            if model.address <= cell < model.end:
                return f"{model.id}+{cell - model.address}"
        return str(cell)


async def survey(
    unit: Unit,
    settings: DeviceSettings,
    named: DeviceProfile | None,
    kind: DeviceKind | None,
    changed: Container[str],
) -> Survey:
    """With no `kind`, take the device for an inverter if it is one, or else for a meter.

    `changed` names the registers that have yet to be put back.
    """
    if named and not named.sunspec:
        variants = await _variants(unit, named, changed)
        profile = choose_profile(settings, named, "").varied(variants)
        registers = await snapshot(unit, pieces(_standing(profile)), bridge=profile.read_gaps)
        kind = _true_kind(kind, profile.registers, registers)
        layout = _for_kind(profile.registers, kind)
        return Survey(kind, profile, layout, registers, variants=variants)

    base = await _find_marker(unit, BASES if settings.base is None else (settings.base,))
    models = await walk(lambda address, count: _read_header(unit, address, count), base)
    source = measuring_model(models, kind)
    if source is None:
        wanted = {None: "inverter or meter", "meter": "meter"}.get(kind, "inverter")
        found = ", ".join(str(model.id) for model in models) or "none"
        raise DeviceError(f"it has no {wanted} model (it has {found})")
    kind = "meter" if source.id in METERS else kind
    own = next(device for device in split_devices(models) if source in device)
    texts = await _read_texts(unit, own[0]) if own[0].id == COMMON else {}
    profile = choose_profile(settings, named, texts.get("Mn", ""))
    pause_s = max(profile.connect_pause_s, unit.timing.connect_pause_s)
    unit.timing = profile.timing._replace(connect_pause_s=pause_s)

    variants = await _variants(unit, profile, changed)
    profile, registers, notes = profile.varied(variants), {}, []
    for model in own if kind != "meter" else ():
        registers |= await snapshot(unit, pieces(standing_points([model])), bridge=True)
    if kind in (None, "battery", "hybrid"):
        registers |= await snapshot(unit, label_spans(own), bridge=True)
    if kind != "meter":
        try:
            registers |= await snapshot(unit, pieces(_standing(profile)), bridge=False)
        except Silent:
            await unit.read(base, len(MARKER))  # It is not merely gone.
            notes.append(
                "It does not answer reads of its maker's control registers, so it can only be "
                "monitored. Ask the maker to switch on its power control."
            )
    device = SunSpecDevice(own, registers, profile.enable != "once")

    def layout_as(kind: DeviceKind) -> RegisterMap:
        return _overlay(device.register_map(source, kind), profile.registers, registers)

    kind = _true_kind(kind, layout_as(kind or "pv"), registers)
    layout = _for_kind(layout_as(kind), kind)
    others = [other.name for other in profiles_of(texts.get("Mn", "")) if not other.sunspec]
    if others and kind != "meter" and not (layout.limit or layout.target):
        notes.append(f"It has no SunSpec controls. Try the profile {' or '.join(others)}.")
    return Survey(kind, profile, layout, registers, base, models, source, texts, notes, variants)


async def _variants(unit: Unit, profile: DeviceProfile, changed: Container[str]) -> list[Variant]:
    """Those that fit. A control is not replaced until its registers have been put back."""

    def in_use(name: str) -> bool:
        control: Control | None = getattr(profile.registers, name)
        points = control.written() if control else ()
        return any(str(point.cells.start) in changed for point in points)

    conditions = (condition for variant in profile.variants for condition in variant.when)
    registers = await snapshot(unit, pieces(conditions), bridge=profile.read_gaps)
    fitting = (variant for variant in profile.variants if variant.fits(registers))
    return [variant for variant in fitting if not any(map(in_use, variant.controls))]


def _true_kind(
    given: DeviceKind | None, layout: RegisterMap, registers: dict[int, int]
) -> DeviceKind:
    """A battery with PV behind the same rating is a hybrid, whatever the settings say."""
    has_pv = layout.battery_w or layout.pv_w
    if given is not None:
        return "hybrid" if given == "battery" and has_pv else given
    if not (layout.target and layout.soc and layout.soc.measure(registers)):
        return "pv"
    return "hybrid" if has_pv else "battery"


def _for_kind(layout: RegisterMap, kind: DeviceKind) -> RegisterMap:
    """Without the measurements that this kind has no use for, which would cost requests."""
    unused = {
        "hybrid": (),
        "battery": ("battery_w", "pv_w", "irradiance"),
    }.get(kind, ("battery_w", "pv_w", "soc"))
    return replace(layout, **dict.fromkeys(unused))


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
    places = ", ".join(map(str, bases))
    raise failure or DeviceError(f"it has no SunSpec marker at {places}, and so needs a `profile`")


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


async def _read_texts(unit: Unit, common: SunSpecModel) -> dict[str, str]:
    registers = await snapshot(unit, map(common.text_cells, TEXTS), bridge=True)
    return {name: common.text(name, registers) for name in TEXTS}


def _standing(profile: DeviceProfile) -> list[Point]:
    """The points of a profile that are read once."""
    layout = profile.registers
    candidates = [*profile.unlock, *(getattr(layout, name) for name in get_args(Rating))]
    if layout.target:
        candidates += [layout.soc, layout.v_b, layout.v_c]
    for control in filter(None, (layout.limit, layout.target, layout.vars)):
        candidates += [*control.written(), control.percent_of, control.volts]
    return [point for point in candidates if isinstance(point, Point)]


def _overlay(found: RegisterMap, given: RegisterMap, registers: dict[int, int]) -> RegisterMap:
    """What a profile gives replaces what the models give, unless this device lacks it."""

    def present(name: str, entry: object) -> bool:
        if isinstance(entry, Control):
            return entry.setpoint.cells.start in registers
        if isinstance(entry, Point) and name in get_args(Rating):
            return (entry.decode(registers) or 0.0) > 0.0
        return bool(entry)

    return replace(found, **{k: entry for k, entry in asdict(given).items() if present(k, entry)})
