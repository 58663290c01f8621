"""Measuring a surveyed device, and judging whether the result can be believed."""

from typing import get_args

from edge.device import Nameplate, Phases, Reading
from edge.drivers.batches import Reader
from edge.drivers.bus import DeviceError, Unit
from edge.drivers.discovery import Survey
from edge.drivers.phases import LEAST_BALANCE, PLAUSIBLE_PU, Values, by_phase, lines_recognised
from edge.drivers.register_map import Measured, Quantity
from edge.settings import DeviceSettings

PLAUSIBLE_LOADING = 1.5
LARGEST_KW = 1e9
PV_EFFICIENCY = 0.98  # from DC to AC
FULL_SUN = 1000.0  # W/m²
# How near to √3 times nominal volts must be to pass for those between phases. SunSpec has points of
# its own for those, so there it takes more.
NEAR_LINES, NEAR_LINES_SUNSPEC = 0.15, 0.10


class Moved(DeviceError):
    """The models or the measurements are no longer where they were found."""


class Sensing:
    """Reads the measurements, and with them what shows that they are still in their places: the
    header of each model that is used, and what tells a variant of the measurements."""

    def __init__(self, unit: Unit, survey: Survey, nominal_v: float) -> None:
        layout, profile = survey.map, survey.profile
        self._nominal_v = nominal_v
        self._near_lines = NEAR_LINES_SUNSPEC if profile.sunspec else NEAR_LINES
        self._variants = [
            (variant, variant in survey.variants)
            for variant in profile.variants
            if not variant.controls
        ]
        self._points: dict[Measured, Quantity] = {
            name: point for name in get_args(Measured) if (point := getattr(layout, name))
        }
        limit = None if survey.kind == "battery" else layout.limit
        controls = (limit, None if survey.kind == "pv" else layout.target, layout.vars)
        used = [*self._points.values(), *(control.setpoint for control in controls if control)]
        self._headers = {
            range(model.address, model.address + 2): model
            for model in survey.models
            if any(model.address < point.cells.start < model.end for point in used)
        }
        self._spans = {name: point.spans for name, point in self._points.items()}
        spans = [*self._headers, *(span for spans in self._spans.values() for span in spans)]
        spans += [condition.span for variant, _ in self._variants for condition in variant.when]
        bridge = profile.sunspec or profile.read_gaps
        self._reader = Reader(unit, spans, bridge=bridge, longest=profile.longest_read)

    async def measure(self) -> Values:
        """The values that the device has, in its own units and signs."""
        replies = await self._reader.read()
        for span, model in self._headers.items():
            header = replies.get(span)
            if not header or (header[span[0]], header[span[1]]) != (model.id, model.length):
                raise Moved(f"model {model.id} is no longer at {model.address}")
        if not replies:
            raise DeviceError("it refuses to give any of its measurements")
        for variant, fitted in self._variants:
            seen = [each.holds(replies.get(each.span, {})) for each in variant.when]
            if None not in seen and all(seen) != fitted:
                raise Moved(f"it no longer reads as it did, by the variant {variant.name!r}")
        values: Values = {}
        for name, spans in self._spans.items():
            registers = replies.get(spans[0], {})
            if len(spans) > 1:
                registers = {c: replies[span][c] for span in spans if span in replies for c in span}
            if (value := self._points[name].measure(registers)) is not None:
                values[name] = value
        if "w" not in self._points and "w_a" in values:
            values["w"] = values["w_a"] + values.get("w_b", 0.0) + values.get("w_c", 0.0)
        return lines_recognised(values, self._nominal_v, self._near_lines)


def interpret(
    values: Values, survey: Survey, nameplate: Nameplate, settings: DeviceSettings
) -> Reading:
    """A reading in our units and signs. Raises DeviceError for one that cannot be true."""
    meter, state = survey.kind == "meter", values.get("state")
    if state in survey.map.island_states:
        raise DeviceError("it runs off the grid, so what it measures is not the feeder's")
    sign = survey.profile.meter_sign if meter else 1
    var_sign = sign if meter else survey.profile.var_read_sign
    p_kw = sign * values["w"] / 1e3 if "w" in values else None
    q_kvar = var_sign * values["var"] / 1e3 if "var" in values else None
    balance = 0.0 if meter else LEAST_BALANCE
    v_pu, phase_v_pu, phase_w, phase_var = by_phase(values, settings.nominal_v, balance)
    believable_v = v_pu is None or PLAUSIBLE_PU[0] <= v_pu <= PLAUSIBLE_PU[1]
    most_kw = PLAUSIBLE_LOADING * nameplate.rating_kva or LARGEST_KW
    if max(abs(p_kw or 0.0), abs(q_kvar or 0.0)) > most_kw:
        raise DeviceError("it reads far more power than it is rated for. Check `rating_kw`")

    phases = (phase_v_pu, _scaled(phase_w, sign / 1e3), _scaled(phase_var, var_sign / 1e3))
    # A maker's states are its PV's, and a hybrid's battery works on while it has a voltage.
    works_on = survey.kind == "hybrid" and not survey.profile.sunspec and believable_v
    if not meter and (p_kw is None or (state in survey.map.asleep_states and not works_on)):
        if not believable_v:
            return Reading(None, p_kw, q_kvar, asleep=True)
        return Reading(v_pu, p_kw, q_kvar, None, None, True, *phases)
    if p_kw is None:
        raise DeviceError("it does not know its power")
    if not v_pu and not believable_v:
        raise DeviceError("it reads 0 V")
    if not believable_v:
        raise DeviceError(f"its voltage is far from {settings.nominal_v:g} V. Check `nominal_v`")
    sensor_kw = None
    if "irradiance" in values:
        sensor_kw = (settings.array_kw or nameplate.p_max_kw) * values["irradiance"] / FULL_SUN
    soc = values["soc"] / 100.0 if 0.0 <= values.get("soc", -1.0) <= 100.0 + 1e-9 else None
    battery_kw = values["battery_w"] / 1e3 if "battery_w" in values else None
    if battery_kw is None and "pv_w" in values:
        battery_kw = p_kw - PV_EFFICIENCY * values["pv_w"] / 1e3
    return Reading(v_pu, p_kw, q_kvar, sensor_kw, soc, False, *phases, battery_kw)


def _scaled(phases: Phases, factor: float) -> Phases:
    return tuple(None if value is None else value * factor for value in phases)
