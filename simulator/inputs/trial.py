"""Everything that one run on the bench is made of."""

import datetime as dt
import functools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np

from controller.arrays import Floats
from controller.grid.network import Grid
from controller.realtime.pricing.balancing import imbalance_prices
from edge.settings import CostSettings, DeviceSettings
from protocol.errors import InputError
from protocol.messages import Slot, slot_at
from simulator.inputs.columns import Columns
from simulator.inputs.profiles import TICK_S, Profile
from simulator.inputs.scenario import Scenario

log = logging.getLogger(__name__)

SETTLING_TICKS = 60  # on the profile's first row, unscored
MAX_DEVICE_TICKS = 200_000_000  # about 5 GB of results


@dataclass(frozen=True, eq=False)
class Trial:
    """Make it with `prepare`. Ticks count from the profile's first row; settling is negative.

    Beyond its last row, the profile starts again.
    """

    grid: Grid
    profile: Profile  # a row for each tick
    slots: tuple[Slot, ...] = ()
    scenario: Scenario = field(default_factory=Scenario)
    sensor: bool = True  # whether inverters tell their available power
    cap_share: float | None = None  # for `fixed-cap`, which otherwise finds one with hindsight

    @property
    def ticks(self) -> int:
        return len(self.profile.ts)

    def ts(self, tick: int) -> float:
        return float(self.profile.ts[0]) + tick * TICK_S

    def tick_at(self, time: dt.time, what: str) -> int:
        """The tick at a time of the profile's first day. `what` names the time in an error."""
        day = dt.datetime.fromtimestamp(self.ts(0), dt.UTC).date()
        tick = math.ceil((dt.datetime.combine(day, time, dt.UTC).timestamp() - self.ts(0)) / TICK_S)
        if not 0 <= tick < self.ticks:
            raise InputError(
                f"{what} is at {time}, outside {self.profile.label}. Give a time within it, in UTC."
            )
        return tick

    def available_mw(self, tick: int) -> Floats:
        return self._columns.available_mw(self._row(tick))

    def load_share(self, tick: int) -> float | Floats:
        return self._columns.load_share(self._row(tick))

    def sun(self, tick: int) -> float:
        return float(self.profile.pv[self._row(tick)])

    def _row(self, tick: int) -> int:
        return max(tick, 0) % self.ticks

    def chosen(self, share: float, purpose: int) -> list[int]:
        """A seeded choice of that share of the inverters."""
        rng = np.random.default_rng([self.scenario.seed, purpose])
        count = len(self.grid.inverters)
        return sorted(rng.permutation(count)[: round(share * count)].tolist())

    @functools.cached_property
    def hybrids(self) -> dict[int, tuple[float, float]]:
        """The inverters that are hybrids, each with its battery's kW and kWh."""
        wanted, ratings_mva = self.scenario.hybrids, self.grid.pv_rating_mva
        order = np.random.default_rng([self.scenario.seed, 7]).permutation(
            np.flatnonzero(ratings_mva)
        )
        chosen = sorted(order[: round(wanted.share * len(order))].tolist())
        powers_kw = (1e3 * wanted.battery_share * ratings_mva[chosen]).tolist()
        return {index: (kw, kw * wanted.hours) for index, kw in zip(chosen, powers_kw, strict=True)}

    def device_settings(self, addresses: Sequence[str] = ()) -> list[DeviceSettings]:
        """What an installer would write for each inverter, and then each meter."""
        grid = self.grid
        addresses = addresses or ["simulated"] * len(grid.devices)
        costs = self.costs + [CostSettings()] * (len(grid.devices) - len(self.costs))
        return [
            DeviceSettings(
                name=device.name,
                kind="hybrid" if index in self.hybrids else device.kind,
                address=address,
                v_min_pu=float(np.clip(grid.v_min_pu[device.first_port], 0.8, 0.98)),
                v_max_pu=float(np.clip(grid.v_max_pu[device.first_port], 1.01, 1.2)),
                cost=cost,
            )
            for index, (device, address, cost) in enumerate(
                zip(grid.devices, addresses, costs, strict=True)
            )
        ]

    @functools.cached_property
    def costs(self) -> list[CostSettings]:
        owners, rng = self.scenario.owners, np.random.default_rng(self.scenario.seed)
        linear = set(self.chosen(owners.linear_share, purpose=1))
        draws = np.random.default_rng([self.scenario.seed, 6]).uniform(
            -1, 1, len(self.grid.inverters)
        )
        costs = []
        for index, device in enumerate(self.grid.inverters):
            cost = owners.pv if device.kind == "pv" else owners.battery
            a, b = (owners.spread ** rng.uniform(-1, 1, 2)).tolist()
            steps = cost.step_p and cost.step_p / a, cost.step_q and cost.step_q / b
            c = owners.linear_cost if index in linear else cost.c
            c *= owners.c_spread ** float(draws[index])
            costs.append(
                msgspec.structs.replace(
                    cost, a=cost.a * a, b=cost.b * b, c=c, step_p=steps[0], step_q=steps[1]
                )
            )
        return costs

    @functools.cached_property
    def controller_grid(self) -> Grid:
        """The network as the controller believes it to be."""
        factor = self.scenario.plant.model_impedance
        return self.grid if factor == 1 else self.grid.changed(impedance=factor)

    @functools.cached_property
    def controller_slots(self) -> tuple[Slot, ...]:
        """The bid, with its first quantity held through the settling."""
        start_ts = self.ts(0)
        first = slot_at(self.slots, start_ts)
        if first is None:
            return self.slots
        replace = msgspec.structs.replace
        return (
            replace(first, start_ts=self.ts(-SETTLING_TICKS), end_ts=start_ts),
            first if first.start_ts == start_ts else replace(first, start_ts=start_ts),
            *(slot for slot in self.slots if slot.start_ts > start_ts),
        )

    @functools.cached_property
    def reference_mw(self) -> Floats:
        """The bid at each tick; nan where there is none."""
        reference = np.full(self.ticks, np.nan)
        for slot in self.slots:
            reference[self.ticks_in(slot)] = slot.quantity_mw
        return reference

    @functools.cached_property
    def energy_price(self) -> Floats:
        """What a curtailed MWh is worth at each tick."""
        terms = self.scenario.ledger
        price = np.full(self.ticks, float(terms.energy_price_at(None)))
        for slot in self.slots:
            price[self.ticks_in(slot)] = terms.energy_price_at(slot.price)
        return price

    def ticks_in(self, slot: Slot) -> slice:
        return slice(*np.searchsorted(self.profile.ts, [slot.start_ts, slot.end_ts]))

    @functools.cached_property
    def _columns(self) -> Columns:
        return Columns(self.grid, self.profile, self.scenario.plant.load_noise, self.scenario.seed)


def prepare(
    grid: Grid,
    profile: Profile,
    slots: tuple[Slot, ...] = (),
    scenario: Scenario | None = None,
    *,
    sensor: bool = True,
) -> Trial:
    """Check that the parts of a run fit together, and add the scenario's batteries."""
    scenario = scenario or Scenario()
    if (profile.ts[-1] - profile.ts[0]) / TICK_S * (len(grid.inverters) + 10) > MAX_DEVICE_TICKS:
        raise InputError(f"{profile.label}: too long for one run on {grid.name}. Split it.")
    trial = Trial(_equipped(grid, scenario), profile.resampled(TICK_S), slots, scenario, sensor)
    trial.available_mw(0)  # checks the profile's columns

    unbid = np.isnan(trial.reference_mw)
    if slots and unbid.all():
        raise InputError(
            f"{profile.label}: the bid covers none of its time. Check both files' dates and zones."
        )
    if slots and unbid.mean() > 0.001:
        log.warning("The bid misses %.0f %% of the profile; no balancing there", 100 * unbid.mean())
    control = scenario.control
    if control.balancing == "settlement" and not all(imbalance_prices(control, s) for s in slots):
        raise InputError(
            "`settlement` needs imbalance prices. Give the bid a `clearing_price` column, or set "
            "`surplus_price` and `shortfall_price` under [control] in the scenario."
        )
    return trial


def _equipped(grid: Grid, scenario: Scenario) -> Grid:
    """With the scenario's batteries and meters, and with gateways at its share of the inverters."""
    try:
        if scenario.batteries or scenario.meters:
            grid = grid.changed(
                batteries=scenario.batteries, meters=(*grid.changes.meters, *scenario.meters)
            )
    except InputError as error:
        raise InputError(f"{grid.name}: {error}") from None
    if (share := scenario.owners.steered_share) < 1:
        order = np.random.default_rng([scenario.seed, 5]).permutation(len(grid.inverters))
        kept = order[: max(1, round(share * len(order)))]
        grid = grid.changed(steer=tuple(grid.inverters[index].name for index in kept))
    return grid
