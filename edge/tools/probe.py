"""`probe`: say what a device is and what it reads. It never writes."""

import asyncio
import contextlib
from pathlib import Path

import msgspec

from edge.drivers import DeviceError, Driver
from edge.drivers.bus import Mismatched, Unreachable
from edge.drivers.phases import ROOT_3
from edge.settings import DeviceKind, DeviceSettings
from edge.tools.recognition import Sighting, recognise
from protocol.errors import InputError
from runtime.settings import explain

ISLAND = "It runs off the grid, and the gateway takes no reading from it meanwhile."


class Findings(msgspec.Struct, kw_only=True):
    """Values are as the device gives them, in its own signs. None means that it has none."""

    maker: str | None
    product: str | None
    firmware: str | None
    serial: str | None
    profile: str
    variants: list[str]
    unit: int
    kind: DeviceKind
    base: int | None
    models: list[int]
    model: int | None  # the one that it is measured by
    w: float | None
    var: float | None
    v: float | None  # to neutral
    v_line: float | None  # between phases, if that is what it gives; `v` is then its equivalent
    soc: float | None
    battery_w: float | None  # of a hybrid; positive discharges
    rating_w: float | None
    controls_p: bool
    controls_q: bool
    controls_battery: bool  # of a hybrid
    has_timer: bool
    has_revert_values: bool
    confirmed: list[str]  # the profile's facts that two sources agree on
    unconfirmed: list[str]
    notes: list[str]


async def probe(
    settings: DeviceSettings, kind: DeviceKind | None = None, *, any_unit: bool = False
) -> Findings:
    """With no profile in the settings, one that has no SunSpec is tried against each maker's."""
    try:
        with contextlib.closing(Driver(settings)) as driver:
            return _findings(await Sighting.of(driver, kind))
    except (Unreachable, Mismatched):
        raise
    except DeviceError:
        asks_for_one = settings.profile or settings.profile_file or settings.base is not None
        if asks_for_one or not (fits := await recognise(settings, kind, any_unit=any_unit)):
            raise
    found, others = _findings(fits[0]), [f"--profile {fit.settings.profile}" for fit in fits[1:]]
    keys = f'profile = "{found.profile}", unit = {found.unit}, kind = "{found.kind}"'
    advice = [f"Compare these values with its display. If they agree, set {keys}."]
    advice += [f"If not, try {' or '.join(others)}."] * bool(others)
    return msgspec.structs.replace(found, notes=[*advice, *found.notes])


def _findings(sighting: Sighting) -> Findings:
    settings, (survey, _, steering), values = sighting
    texts, source = survey.texts or {}, survey.source.id if survey.source else None
    # Model 701's voltage is its mean of the phases. In the others it is phase A's.
    voltages = [values.get("v"), values.get("v_mean")][:: -1 if source == 701 else 1]
    volts, line_volts = next((each for each in voltages if each is not None), None), None
    if not volts and values.get("v_line") and "v_line_bc" in values:
        volts, line_volts = values["v_line"], round(ROOT_3 * values["v_line"], 1)
    controls, profile, battery = steering.controls, survey.profile, steering.nameplate.battery
    rating_kw = controls.ratings["rating_w"] or controls.ratings["max_w"]
    return Findings(
        maker=texts.get("Mn") or profile.title or None,
        product=texts.get("Md") or None,
        firmware=texts.get("Vr") or None,
        serial=texts.get("SN") or None,
        profile=profile.name,
        variants=[variant.name for variant in survey.variants],
        unit=settings.unit,
        kind=survey.kind,
        base=survey.base,
        models=[model.id for model in survey.models],
        model=source,
        w=_tidy(values.get("w")),
        var=_tidy(values.get("var")),
        v=round(volts, 1) if volts and line_volts else _tidy(volts),
        v_line=line_volts,
        soc=_tidy(values.get("soc"), 0.01),
        battery_w=_tidy(values.get("battery_w")),
        rating_w=_tidy(rating_kw, 1e3),
        controls_p=steering.nameplate.controls_p,
        controls_q=steering.nameplate.controls_q,
        controls_battery=bool(battery and battery.controls_p),
        has_timer=steering.nameplate.has_timer,
        has_revert_values=steering.nameplate.has_revert_values,
        confirmed=list(profile.facts.confirmed),
        unconfirmed=list(profile.facts.unconfirmed),
        notes=[*controls.notes, *[ISLAND] * (values.get("state") in survey.map.island_states)],
    )


def in_words(found: Findings) -> str:
    def amount(value: float | None, unit: str, factor: float = 1.0) -> str:
        return "unknown" if value is None else f"{value * factor:,.10g} {unit}"

    rows = {"Device": " ".join(filter(None, (found.maker, found.product))) or "unnamed"}
    rows |= {"Firmware": found.firmware or "", "Serial": found.serial or ""}
    rows |= {"Kind": found.kind, "Profile": ", ".join([found.profile, *found.variants])}
    if found.base is not None:
        listed = ", ".join(map(str, found.models))
        rows["SunSpec"] = f"at {found.base}, models {listed}; measured by {found.model}"
    rows["Power"] = amount(found.w, "W")
    rows["Vars"] = amount(found.var, "var")
    rows["Voltage"] = amount(found.v, "V to neutral")
    if found.v_line:
        rows["Voltage"] += f", from {amount(found.v_line, 'V between phases')}"
    if found.kind == "hybrid":
        rows["Battery"] = amount(found.battery_w, "W")
    if found.kind in ("battery", "hybrid"):
        rows["Charge"] = amount(found.soc, "%", 100.0)
    if found.kind != "meter":
        rows["Rating"] = amount(found.rating_w, "W")
        controls = ["power"] * found.controls_p + ["battery"] * found.controls_battery
        controls += ["vars"] * found.controls_q
        rows["Controls"] = " and ".join(controls) or "none: it can only be monitored"
        if controls:
            timer = "lapses to no control" if found.has_timer else "none: it holds its set-points"
            rows["Timer"] = "reverts to values that we set" if found.has_revert_values else timer
    lines = [f"{key:10}{text}" for key, text in rows.items() if text]
    for title, facts in (
        ("Confirmed by two sources", found.confirmed),
        ("Not confirmed", found.unconfirmed),
    ):
        lines += [f"{title}:", *(f"  {fact}" for fact in facts)] if facts else []
    return "\n".join([*lines, *found.notes])


def run_probe(address: str, *, as_json: bool, profile: str | None, **flags: object) -> str:
    """The command's output. `flags` are keys of a device's settings; None leaves the default."""
    table = {key: value for key, value in flags.items() if value is not None}
    is_file = profile is not None and ("." in profile or "/" in profile)
    table |= {"name": "probe", "address": address, "profile": None if is_file else profile}
    try:
        settings = msgspec.convert(table, DeviceSettings)
    except msgspec.ValidationError as error:
        raise InputError(explain(error, DeviceSettings)) from None
    if profile and is_file:
        settings = msgspec.structs.replace(settings, profile_file=Path(profile))
    try:
        kind = settings.kind if "kind" in table else None
        findings = asyncio.run(probe(settings, kind, any_unit="unit" not in table))
    except DeviceError as error:
        raise DeviceError(
            f"{address}, unit {settings.unit}: {error}. Check the address, --unit, --base and "
            "--framing, and that the device is awake and has Modbus switched on."
        ) from None
    return msgspec.json.encode(findings).decode() if as_json else in_words(findings)


def _tidy(value: float | None, factor: float = 1.0) -> float | None:
    """Without the digits that a power of ten, or single precision, leaves behind."""
    return None if value is None else float(f"{value * factor:.7g}")
