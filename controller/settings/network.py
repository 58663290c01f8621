"""Which network to load, and what to change in it."""

from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

from controller.settings.control import ControlSettings
from controller.settings.scada import ScadaSettings
from protocol.topics import Name
from runtime.settings import Positive, Section, ServiceSettings

Limit = Annotated[float, msgspec.Meta(gt=0.5, lt=1.5)]
Ratio = Annotated[float, msgspec.Meta(gt=0, le=1000)]
Bus = int | str  # pandapower's index, or OpenDSS's name


class AddedBattery(Section, frozen=True, kw_only=True):
    bus: Bus
    power_mw: Positive
    energy_mwh: Positive


class MeterSettings(Section, frozen=True, kw_only=True):
    """A meter beyond the substations'. It measures its bus's voltage, and may measure a branch."""

    name: Name
    bus: Bus
    branch: str | None = None  # like `line 7` or `Line.l7`; positive flows out of it into the bus


class Changes(Section, frozen=True, kw_only=True):
    """From flags and settings, from the bench's scenario, and from SCADA."""

    add_pv: Ratio | None = None  # an inverter beside every load, of this times its kW
    voltage_limits: tuple[Limit, Limit] | None = None
    steer: tuple[str, ...] | None = None  # kinds or names; by default all
    meters: tuple[MeterSettings, ...] = ()
    switches: tuple[tuple[str, bool], ...] = ()  # whether each is closed, whatever the file says
    batteries: tuple[AddedBattery, ...] = ()
    impedance: Positive = 1.0  # scales every line's and transformer's

    def __post_init__(self) -> None:
        if self.voltage_limits and self.voltage_limits[0] >= self.voltage_limits[1]:
            raise ValueError("`voltage_limits` are the low and then the high one, like 0.9 and 1.1")


class NetworkSource(NamedTuple):
    network: Path | str
    changes: Changes
    control: ControlSettings = ControlSettings()  # which decides how much of the sun it delivers


class FeederSettings(ServiceSettings, frozen=True, kw_only=True):
    """What the settings of a controller and of a plant have in common."""

    network: Path  # a pandapower file, an OpenDSS master file, or a built-in case
    add_pv: Ratio | None = None
    voltage_limits: tuple[Limit, Limit] | None = None
    steer: tuple[str, ...] | None = None
    meters: tuple[MeterSettings, ...] = ()
    scada: ScadaSettings | None = None

    def __post_init__(self) -> None:
        _ = self.source  # Making it checks it.

    @property
    def source(self) -> NetworkSource:
        changes = Changes(
            add_pv=self.add_pv,
            voltage_limits=self.voltage_limits,
            steer=self.steer,
            meters=self.meters,
        )
        return NetworkSource(self.network, changes)
