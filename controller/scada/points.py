"""What a station has said, in our units and signs, and whether it still holds. It does no I/O."""

import logging
import math

from controller.grid.network import Grid
from controller.scada.iec104 import Value
from controller.settings.scada import UNITS, ScadaPoint, ScadaSettings
from protocol.errors import InputError

log = logging.getLogger(__name__)

CLOCK_ERROR_S = 30.0  # that a station's clock is allowed
WESTMOST_ZONE_S = 12 * 3600.0


class Points:
    """Times are monotonic, and a `ts` is a date."""

    def __init__(self, settings: ScadaSettings) -> None:
        self._settings = settings
        self._point_at = {point.address: point for point in settings.points}
        self._values: dict[ScadaPoint, tuple[float, float]] = {}  # each with when it expires
        self._event_ts: dict[ScadaPoint, float | None] = {}  # of each one's value
        self._warned = False
        self.switches: dict[str, bool] = {}
        """Whether each is closed. With no news, a switch is where it last was."""

    def hear(self, value: Value, now_s: float, ts: float) -> ScadaPoint | None:
        """Gives the point, if it is one of ours and has a good value."""
        if (point := self._point_at.get(value.address)) is None:
            return None
        if self._is_old(point, value, ts):
            if not self._warned:
                log.warning("SCADA: passing over old events. If they are new, check `timezone`")
            self._warned = True
            return None
        self._event_ts[point] = value.event_ts
        if value.number is None:
            self._values.pop(point, None)
            return None
        ours = point.sign * (point.scale * value.number - point.offset)
        self._values[point] = ours, now_s + self._settings.expires_s
        if point.switch:
            self.switches[point.switch.lower()] = bool(value.number) == (point.sign > 0)
        return point

    def forget(self) -> None:
        self._values.clear()

    def fresh(self, now_s: float) -> dict[ScadaPoint, float]:
        return {point: value for point, (value, until_s) in self._values.items() if now_s < until_s}

    def _is_old(self, point: ScadaPoint, value: Value, ts: float) -> bool:
        """A station buffers events while the link is down, and sends them afterwards."""
        allowed_s = CLOCK_ERROR_S + (0.0 if self._settings.timezone else WESTMOST_ZONE_S)
        oldest_ts = max(ts - allowed_s, self._event_ts.get(point) or -math.inf)
        return value.event_ts is not None and value.event_ts < oldest_ts


def per_unit(point: ScadaPoint, grid: Grid) -> tuple[str, float]:
    """The telemetry key of a meter's point, and the factor that gives its value there."""
    key, factor = UNITS[point.unit or "pu"]
    if point.unit in ("V", "kV"):
        port = next(device.first_port for device in grid.devices if device.name == point.meter)
        factor /= grid.model.buses.kv[grid.model.port_bus[port]]
    return key, factor


def check_points(settings: ScadaSettings, grid: Grid) -> None:
    meters = [meter.name for meter in grid.meters] + [meter.name for meter in grid.changes.meters]
    taps = [changer.name for changer in grid.model.tap_changers]
    for point in settings.points:
        for key, name, known in (("meter", point.meter, meters), ("tap", point.tap, taps)):
            if name is not None and name not in known:
                like = f"Give one of {', '.join(known[:8])}." if known else "Remove that point."
                raise InputError(
                    f"`scada`: address {point.address} names the {key} `{name}`, which "
                    f"{grid.name} lacks. {like}"
                )
        if point.switch and point.switch.lower() not in grid.contents.closed:
            like = next(iter(grid.contents.closed))
            raise InputError(
                f"`scada`: address {point.address} names `{point.switch}`, which {grid.name} "
                f"lacks. Write a switch, a line or a transformer like `{like}`."
            )
