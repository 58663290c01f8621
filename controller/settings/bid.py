"""The settings of a bid. Flags, keyword arguments and the keys of `[nightly]` share these names."""

import datetime as dt
import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from protocol.errors import InputError
from runtime.settings import NonNegative, Positive, Section, Share, explain

FINEST_STEP = 1e-6  # of quantities and of prices, as they are written

RiskModel = Literal["moment", "wasserstein", "empirical", "worst-case", "auto"]
Formulation = Literal["compact", "kkt"]
SolverName = Literal["auto", "cbc", "highs"]
Prices = NDArray[np.float64]
Step = Annotated[float, msgspec.Meta(ge=FINEST_STEP)]
Count = Annotated[int, msgspec.Meta(ge=1, le=100_000)]


class ImbalanceRule(Section, frozen=True, kw_only=True):
    """How imbalance prices follow from the day-ahead price. The defaults are the paper's."""

    surplus_factor: NonNegative = 0.7
    surplus_offset: float = 15.0
    shortfall_factor: NonNegative = 1.7
    shortfall_offset: float = 20.0
    premium: NonNegative = 0.0  # paid on top for each MWh of PV, and so lost by curtailing

    def prices(self, price: float) -> tuple[float, float]:
        """What a MWh of surplus earns, and what a MWh of shortfall costs."""
        surplus, shortfall = self.prices_at(np.asarray(price))
        return float(surplus), float(shortfall)

    def prices_at(self, price: Prices) -> tuple[Prices, Prices]:
        """The same for many prices.

        The paper's two lines cross at −44.5, below which a bid could earn without limit. So no
        imbalance beats the market here, and surplus never costs more than curtailing it would.
        """
        surplus = np.minimum(self.surplus_factor * (price - self.surplus_offset), price)
        surplus = np.maximum(surplus, 0.0 - self.premium)
        shortfall = self.shortfall_factor * (price + self.shortfall_offset)
        return surplus, np.maximum(np.maximum(shortfall, price), surplus)


class FleetSettings(ImbalanceRule, frozen=True, kw_only=True):
    """What a bid and a backtest have in common."""

    capacity_mw: Annotated[float, msgspec.Meta(gt=0, le=1e6)]
    pv_scale: Positive = 1.0  # multiplies the PV in the files, to fit a region's data to a feeder
    load_mw: NonNegative | None = None  # a constant load, in place of the column
    transmission_mw: NonNegative | None = None  # the most to sell, and the most to buy
    export_mw: NonNegative | None = None  # the most to sell
    import_mw: NonNegative | None = None  # the most to buy
    floor: float | None = None  # the least price at which to sell
    area: str | None = None  # the price area, in a file that has several

    radius_mw: NonNegative | None = None  # of the Wasserstein ball; by default 0.2 % of capacity
    history_days: Count = 60  # how far back to look for slots that resemble this one
    analogues: Count = 60  # how many of them to take
    bias_hours: Annotated[float, msgspec.Meta(ge=0, le=8760)] = 24.0  # of recent error to go by
    trust_history: bool = False  # keep actuals that look dead, stuck or rescaled

    price_cap: float | None = None  # the most at which to buy
    lowest_price: float = -500.0  # that the exchange takes
    lot_mw: Step = FINEST_STEP
    price_tick: Step = FINEST_STEP
    max_steps: Annotated[int, msgspec.Meta(ge=3)] = 50  # in one slot's curve

    battery_mw: NonNegative = 0.0
    battery_mwh: NonNegative = 0.0
    battery_efficiency: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.9  # round trip
    battery_wear: NonNegative = 0.0  # currency per MWh discharged
    battery_reserve: Share = 0.0  # of power and of energy, kept for balancing
    battery_soc: Share = 0.5  # at the start and at the end
    battery_blocks: bool = False  # order its plan as a pair of linked blocks, apart from the curves

    solver: SolverName = "auto"
    time_limit_s: Positive = 300.0  # for each solve

    def __post_init__(self) -> None:
        if (self.battery_mw > 0) != (self.battery_mwh > 0):
            raise ValueError("A battery needs both `battery_mw` and `battery_mwh`")
        if abs(self.battery_soc - 0.5) > (1 - self.battery_reserve) / 2 + 1e-12:
            raise ValueError("`battery_soc` lies within `battery_reserve`. Move it towards 0.5")

    @property
    def battery_one_way(self) -> float:
        """The efficiency of charging, and that of discharging."""
        return math.sqrt(self.battery_efficiency)

    @property
    def stored_range_mwh(self) -> tuple[float, float]:
        """Half of the reserve is kept at each end."""
        kept_mwh = self.battery_reserve * self.battery_mwh / 2
        return kept_mwh, self.battery_mwh - kept_mwh

    @property
    def first_stored_mwh(self) -> float:
        return self.battery_soc * self.battery_mwh

    @property
    def line_range_mw(self) -> tuple[float, float]:
        """The least and the largest net sale that the connection allows."""
        bought, sold = (
            min(mw for mw in (own_mw, self.transmission_mw, math.inf) if mw is not None)
            for own_mw in (self.import_mw, self.export_mw)
        )
        return -bought, sold


class BidSettings(FleetSettings, frozen=True, kw_only=True):
    """Everything about a bid except its input files."""

    risk: RiskModel = "moment"
    sigma: Share | None = None  # of the PV forecast's error, as a share of capacity
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    price_margin: NonNegative = 10.0  # PV is still offered at an expected price this far too low

    formulation: Formulation = "compact"
    market_scale: Positive = 1.0  # multiplies the rivals' volumes

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius_mw is not None and self.risk != "wasserstein":
            raise ValueError("`radius_mw` has no effect unless `risk` is wasserstein")


class BacktestSettings(FleetSettings, frozen=True, kw_only=True):
    """Everything about a backtest except its input files and its days."""

    gate_hour: Annotated[float, msgspec.Meta(ge=0, lt=24)] = 12.0  # local, on the day before
    meter_delay_hours: Annotated[float, msgspec.Meta(ge=0, le=8760)] = 0.0

    def bidding(self, risk: RiskModel) -> BidSettings:
        shared = {name: getattr(self, name) for name in FleetSettings.__struct_fields__}
        radius_mw = self.radius_mw if risk == "wasserstein" else None
        return checked(BidSettings, shared | {"risk": risk, "radius_mw": radius_mw})


def as_day(day: dt.date | str | None) -> dt.date | None:
    try:
        return dt.date.fromisoformat(day) if isinstance(day, str) else day
    except ValueError:
        raise InputError(f"{day!r} is not a day. Write it like 2026-06-21.") from None


S = TypeVar("S", bound=Section)


def checked(kind: type[S], values: Mapping[str, Any]) -> S:
    """Settings from flags or keyword arguments, checked like a file. None means the default."""
    given = {key: value for key, value in values.items() if value is not None}
    for key, value in given.items():
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            if not math.isfinite(value):
                raise InputError(f"`{key}` is {value}. Give a finite number.")
            given[key] = int(value) if isinstance(value, numbers.Integral) else float(value)
    try:
        return msgspec.convert(given, kind)
    except msgspec.ValidationError as error:
        raise InputError(explain(error, kind)) from None
