"""The scenario file: who the owners are, how imperfect the plant is, and what goes wrong when."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from controller.settings.control import ControlSettings
from controller.settings.ledger import TYPICAL_TARIFF, LedgerSettings
from controller.settings.network import AddedBattery, MeterSettings
from edge.settings import CostSettings
from runtime.settings import NonNegative, Positive, Section, Share

FaultKind = Literal[
    "lost",  # `share` of all messages
    "late",  # `share` of all messages, by two ticks
    "doubled",
    "reordered",  # `share` of all messages come after the next one
    "cut_off",  # `devices`, or `share` of the inverters, send and hear nothing
    "meter_silent",
    "meter_stuck",  # the substations' meters repeat their powers
    "broker_down",
    "controller_down",  # it starts again from its saved state
    "overrun",  # the controller hangs
    "clock_step",  # the controller's date is off by `size` seconds
    "voltage_stuck",  # at `devices`, or at `share` of the inverters
    "voltage_offset",  # likewise, by `size` pu
    "network",  # the plant becomes the file `network`, and the controller is not told
]


class Fault(Section, frozen=True, kw_only=True):
    kind: FaultKind
    at: dt.time  # UTC, on the profile's first day
    duration_s: Positive | None = None  # without it, to the end
    share: Share = 0.2
    devices: tuple[str, ...] = ()
    size: float = 0.0
    network: Path | None = None

    def __post_init__(self) -> None:
        if self.kind in ("clock_step", "voltage_offset") and not self.size:
            raise ValueError(f"A `{self.kind}` needs a `size`")
        if self.kind == "clock_step" and not abs(self.size) <= 1e9:
            raise ValueError("Give a `clock_step` a `size` within ±1e9 seconds, or 31 years")
        if (self.kind == "network") != (self.network is not None):
            raise ValueError('`kind = "network"` and `network` go together')


class Owners(Section, frozen=True, kw_only=True):
    pv: CostSettings = CostSettings()
    # Cheaper to move than PV, so surplus goes there first. With no price it is idle.
    battery: CostSettings = CostSettings(a=0.3, wear=0.1)
    spread: Annotated[float, Meta(ge=1)] = 1.0  # each a and b is up to this factor off, either way
    c_spread: Annotated[float, Meta(ge=1)] = 1.0  # likewise for each c
    linear_share: Share = 0.0  # of the PV owners have the linear cost `linear_cost`
    linear_cost: NonNegative = 0.2
    ignoring_share: Share = 0.0  # of the inverters ignore their set-points
    steered_share: Annotated[float, Meta(gt=0, le=1)] = 1.0  # the others have no gateway


class Imperfections(Section, frozen=True, kw_only=True):
    meter_noise: Share = 0.0  # the standard deviation of every reading, as a share of it
    delay_ticks: Annotated[int, Meta(ge=0, le=100)] = 0  # before a set-point acts
    model_impedance: Positive = 1.0  # the controller's impedances, as a share of the true ones
    battery_efficiency: Annotated[float, Meta(gt=0, le=1)] = 0.9  # round trip
    var_share: Share = 1.0  # the most vars that an inverter gives, as a share of its rating
    response_s: Annotated[float, Meta(ge=0, le=3600)] = 0.0  # to 90 % of a step in a set-point
    load_noise: Annotated[float, Meta(ge=0, le=3)] = 0.0  # each load's own σ, as a share of it
    unseen_pv: Annotated[float, Meta(ge=0, le=100)] = 0.0  # beside each load, times its kW


class Hybrids(Section, frozen=True, kw_only=True):
    share: Share = 0.0  # of the PV inverters have a battery behind their own rating
    battery_share: Annotated[float, Meta(gt=0, le=1)] = 0.5  # its power, of that rating
    hours: Positive = 2.0  # its capacity, at that power


class Scenario(Section, frozen=True, kw_only=True):
    version: Literal[1] = 1
    seed: Annotated[int, Meta(ge=0)] = 0
    control: ControlSettings = ControlSettings()
    ledger: LedgerSettings = LedgerSettings()
    owners: Owners = Owners()
    plant: Imperfections = Imperfections()
    batteries: tuple[AddedBattery, ...] = ()
    meters: tuple[MeterSettings, ...] = ()
    hybrids: Hybrids = Hybrids()
    faults: tuple[Fault, ...] = ()


REAL_MONEY = Scenario(
    control=ControlSettings(balancing="settlement", typical_c=TYPICAL_TARIFF),
    ledger=LedgerSettings(payments="compensation"),
    owners=Owners(pv=CostSettings(c=TYPICAL_TARIFF)),
)
"""What `demo` runs and `init` writes: owners who lose a tariff on each MWh, and are paid for it."""
