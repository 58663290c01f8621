"""What is waiting to be written to the ledger. All sums add to what the ledger holds already."""

import math
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Floats
from controller.grid.devices import Device
from controller.realtime.alarms.log import Alarm
from controller.settings.ledger import Payments
from protocol.messages import ControllerState, Slot
from protocol.orders import OrderEvent

DEVICE_SUMS = (
    "metered_s",
    "injected_kwh",
    "absorbed_kwh",
    "baseline_kwh",  # what the owner would have injected with no price: 0 for a battery
    "net_kvarh",
    # Paid to the owner, for each part of the price and under each rule.
    "voltage_injection",
    "balancing_injection",
    "voltage_deviation",
    "balancing_deviation",
    "voltage_compensation",
    "balancing_compensation",
    # The part of each rule's payment that answers prices at their bounds.
    "bound_injection",
    "bound_deviation",
    "bound_compensation",
    # For the check of baselines.
    "asked_kwh",  # curtailed on request
    "asked_payment",  # the part of the compensation that is for this
    "reported_kwh",  # available, by the owner's word, even above the rating
    "implied_kwh",  # available, by the neighbours' sun
    # For a device's trend: the prices that it was sent, times hours.
    "alpha_h",
    "beta_h",
)


@dataclass
class Period:
    """Sums over a slot, or over a part of one, for one list of devices."""

    start_ts: float
    end_ts: float
    devices: tuple[Device, ...]
    first_ts: float = math.inf
    last_ts: float = -math.inf
    recorded_s: float = 0.0  # while a controller steered
    metered_s: float = 0.0  # while every substation's meter reported, too
    export_kwh: float = 0.0
    energy_price: float | None = None
    sums: Floats = field(init=False)  # a row for each of `DEVICE_SUMS`
    soc: Floats = field(init=False)  # the latest, or nan
    v_range_pu: Floats = field(init=False)  # a row of the lowest readings and one of the highest

    def __post_init__(self) -> None:
        self.sums = np.zeros((len(DEVICE_SUMS), len(self.devices)))
        self.soc = np.full(len(self.devices), np.nan)
        self.v_range_pu = np.full((2, len(self.devices)), np.nan)

    def record(self, start_ts: float, end_ts: float, export_kw: float | None) -> None:
        seconds = end_ts - start_ts
        self.first_ts, self.last_ts = min(self.first_ts, start_ts), max(self.last_ts, end_ts)
        self.recorded_s += seconds
        if export_kw is not None:
            self.metered_s += seconds
            self.export_kwh += export_kw * seconds / 3600

    def note_soc(self, soc: Floats) -> None:
        self.soc = np.where(np.isnan(soc), self.soc, soc)

    def widen(self, low_pu: Floats, high_pu: Floats) -> None:
        np.fmin(self.v_range_pu[0], low_pu, out=self.v_range_pu[0])
        np.fmax(self.v_range_pu[1], high_pu, out=self.v_range_pu[1])

    def paid(self, rule: Payments) -> float:
        rows = [DEVICE_SUMS.index(f"{part}_{rule}") for part in ("voltage", "balancing")]
        return float(self.sums[rows].sum())

    def continues(self, other: "Period") -> bool:
        same_span = (self.start_ts, self.end_ts) == (other.start_ts, other.end_ts)
        return same_span and self.devices is other.devices

    def add(self, later: "Period") -> None:
        self.first_ts = min(self.first_ts, later.first_ts)
        self.last_ts = max(self.last_ts, later.last_ts)
        self.recorded_s += later.recorded_s
        self.metered_s += later.metered_s
        self.export_kwh += later.export_kwh
        self.energy_price = later.energy_price
        self.sums += later.sums
        self.note_soc(later.soc)
        self.widen(*later.v_range_pu)


@dataclass
class Entries:
    ticks: list[ControllerState] = field(default_factory=list)
    periods: list[Period] = field(default_factory=list)
    slots: list[tuple[float, Slot]] = field(default_factory=list)  # each with when it became known
    # The latest of each alarm and order, by its id.
    alarms: dict[str, Alarm] = field(default_factory=dict)
    orders: dict[str, OrderEvent] = field(default_factory=dict)
    steering: bool = False  # so whatever stands is among them

    def __bool__(self) -> bool:
        return bool(self.ticks or self.periods or self.slots or self.alarms or self.orders)

    def add(self, later: "Entries") -> None:
        self.ticks += later.ticks
        self.slots += later.slots
        self.alarms |= later.alarms
        self.orders |= later.orders
        self.steering = later.steering
        for period in later.periods:
            if self.periods and period.continues(self.periods[-1]):
                self.periods[-1].add(period)
            else:
                self.periods.append(period)
