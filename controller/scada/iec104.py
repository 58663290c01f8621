"""The few messages of IEC 60870-5-104 that we use, to and from hat-drivers' own."""

import datetime as dt
import importlib
import math
from typing import Any, NamedTuple

from controller.settings.scada import ScadaSettings
from protocol.errors import InputError

STATION_INTERROGATION = 20
CONFIRMATION, TERMINATION, INTERROGATED = 7, 10, 20  # causes of transmission
_EVENTS = (3, 11, 12)  # spontaneous, or after a command. Any other cause gives the present value.
_UNKNOWN = {44: "type", 45: "cause", 46: "common address", 47: "object address"}


class Value(NamedTuple):
    address: int
    number: float | None  # None if the station does not vouch for it; 1 is on
    event_ts: float | None = None  # of a change, by the station's clock


class TapCommand(NamedTuple):
    address: int
    higher: bool
    select: bool


def library(part: str = "iec104") -> Any:
    try:
        return importlib.import_module(f"hat.drivers.{part}")
    except ImportError:
        raise InputError(
            "`[scada]` needs the extra `scada`. Run `pip install 'feederflex[scada]'`."
        ) from None


def cause_of(message: Any) -> int:
    return int(getattr(message.cause, "value", message.cause))


def refusal_of(reply: Any) -> str | None:
    """Of a command or an interrogation, as the end of a sentence about it."""
    if (cause := cause_of(reply)) in _UNKNOWN:
        return f"was refused: the station does not know its {_UNKNOWN[cause]} (cause {cause})"
    return "was refused" if reply.is_negative_confirm else None


def value_of(message: Any, zone: dt.tzinfo) -> Value | None:
    """Of a measurement, a step position or a switch's state. None while a tap is moving."""
    hat, data, number = library(), message.data, math.nan
    if isinstance(data, hat.FloatingData | hat.ScaledData | hat.NormalizedData):
        number = float(data.value.value)
    elif isinstance(data, hat.StepPositionData):
        if data.value.transient:
            return None
        number = float(data.value.value)
    elif isinstance(data, hat.SingleData | hat.DoubleData):
        number = {"ON": 1.0, "OFF": 0.0}.get(data.value.name, math.nan)
    good = abs(number) < 1e12 and _is_vouched_for(data.quality)
    event_ts = _ts_of(message.time, zone) if cause_of(message) in _EVENTS else None
    return Value(message.io_address, number if good else None, event_ts)


def step_of(message: Any) -> TapCommand | None:
    """What a step command or a double command says to a tap."""
    hat, command = library(), message.command
    if not isinstance(command, hat.RegulatingCommand | hat.DoubleCommand):
        return None
    higher = {"HIGHER": True, "ON": True, "LOWER": False, "OFF": False}.get(command.value.name)
    return None if higher is None else TapCommand(message.io_address, higher, command.select)


def interrogation(station: int) -> Any:
    hat = library()
    activation = hat.CommandReqCause.ACTIVATION
    return hat.InterrogationMsg(False, 0, station, STATION_INTERROGATION, False, activation)


def step_command(step: TapCommand, settings: ScadaSettings, ts: float) -> Any:
    hat, kind = library(), settings.command_type
    if kind in (46, 59):
        command = hat.DoubleCommand(hat.DoubleValue["ON" if step.higher else "OFF"], step.select, 0)
    else:
        way = hat.RegulatingValue["HIGHER" if step.higher else "LOWER"]
        command = hat.RegulatingCommand(way, step.select, 0)
    tag = _tag(dt.datetime.fromtimestamp(ts, settings.zone)) if kind in (59, 60) else None
    activation = hat.CommandReqCause.ACTIVATION
    return hat.CommandMsg(False, 0, settings.station, step.address, command, False, tag, activation)


def _is_vouched_for(quality: Any) -> bool:
    """A substituted value is an operator's, who often blocks the point so that it stays."""
    flags = {name for name, is_set in quality._asdict().items() if is_set}
    return (flags - {"blocked"} == {"substituted"}) or not flags


def _ts_of(tag: Any, zone: dt.tzinfo) -> float | None:
    """The library's own conversions take a tag to be in this machine's zone."""
    if tag is None or tag.invalid:
        return None
    try:
        date = 2000 + tag.years, tag.months, tag.day_of_month
        minute = dt.datetime(*date, tag.hours, tag.minutes, tzinfo=zone, fold=1 - tag.summer_time)
    except ValueError:
        return None
    return minute.timestamp() + float(tag.milliseconds) / 1000


def _tag(at: dt.datetime) -> Any:
    hat = library()
    return hat.Time(
        size=hat.TimeSize.SEVEN,
        milliseconds=1000 * at.second + at.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=at.minute,
        summer_time=bool(at.dst()),
        hours=at.hour,
        day_of_week=at.isoweekday(),
        day_of_month=at.day,
        months=at.month,
        years=at.year % 100,
    )
