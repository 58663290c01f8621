"""What the price strategies are measured against. None sends a message."""

import asyncio
from collections.abc import Sequence

import msgspec
import numpy as np

from controller.arrays import Complexes, Flags, Floats
from controller.realtime.pricing.balancing import Balance, Balancer
from controller.realtime.pricing.optimum import Optimum
from edge.device import Command
from edge.settings import DeviceSettings
from protocol.messages import slot_at
from simulator.devices import Battery
from simulator.inputs.profiles import TICK_S
from simulator.inputs.trial import SETTLING_TICKS, Trial
from simulator.loops.faults import FaultInjector
from simulator.loops.loop import Loop
from simulator.plant.feeder import Plant

# IEEE 1547-2018's default curves for category B: pu of voltage, then shares of the rating.
VOLT_VAR = (0.92, 0.98, 1.02, 1.08), (0.44, 0.0, 0.0, -0.44)
VOLT_WATT = (1.06, 1.10), (1.0, 0.0)
VOLT_VAR_RESPONSE_S, VOLT_WATT_RESPONSE_S = 5.0, 10.0  # to 90 % of a step
LOCAL_STEP_S = 1.0  # Sampled only once a tick, these curves would hunt; real ones do not.
CAP_STEPS = 200  # between no output and the rating
ROUNDING = 1e-6


class Ieee1547:
    """Local volt-var and volt-watt, as shares of each inverter's rating."""

    def __init__(self, count: int) -> None:
        self.p_limit: Floats = np.ones(count)
        self.q: Floats = np.zeros(count)

    def follow(self, v_pu: Floats, dt_s: float) -> None:
        self.q += (np.interp(v_pu, *VOLT_VAR) - self.q) * (1 - 0.1 ** (dt_s / VOLT_VAR_RESPONSE_S))
        gain = 1 - 0.1 ** (dt_s / VOLT_WATT_RESPONSE_S)
        self.p_limit += (np.interp(v_pu, *VOLT_WATT) - self.p_limit) * gain


class Unpriced(Loop):
    """No control. A battery does what its owner wants at a price of zero, as under any strategy."""

    def __init__(self, trial: Trial, plant: Plant) -> None:
        self._trial, self._plant = trial, plant
        settings = trial.device_settings()
        self._batteries = [
            (index, inverter, settings[index])
            for index, inverter in enumerate(plant.inverters)
            if isinstance(inverter, Battery)
        ]

    async def react(self, tick: int) -> None:
        for index, p_mw in self._batteries_mw().items():
            self._plant.inverters[index].apply(Command(1e3 * p_mw, 0.0))

    def _set(self, p_limit: Floats | float, q: Floats | float = 0.0) -> None:
        """Command generators' limits and all vars, as shares of each rating."""
        grid, batteries_mw = self._trial.grid, self._batteries_mw()
        p_mw = p_limit * grid.pv_rating_mva
        p_mw[list(batteries_mw)] = list(batteries_mw.values())
        _command(self._plant, p_mw, q * grid.rating_mva)

    def _batteries_mw(self) -> dict[int, float]:
        powers_mw = {}
        for index, battery, settings in self._batteries:
            cost, (least, most) = settings.cost.for_kind("battery"), _range_mw(battery, settings)
            wanted_mw = (min(cost.c_down, 0.0) - min(cost.c_up, 0.0)) / (2 * cost.a)
            powers_mw[index] = min(max(wanted_mw, least), most)
        return powers_mw


class Ieee1547Loop(Unpriced):
    """Every inverter follows the standard's curves. A battery follows only that for vars."""

    def __init__(self, trial: Trial, plant: Plant) -> None:
        super().__init__(trial, plant)
        self._curves = Ieee1547(len(plant.inverters))

    async def react(self, tick: int) -> None:
        trial, plant, curves = self._trial, self._plant, self._curves
        for step in range(round(TICK_S / LOCAL_STEP_S)):
            if step:
                plant.step(trial.available_mw(tick), trial.load_share(tick), 0.0, trial.sun(tick))
            curves.follow(np.array([inverter.v_pu for inverter in plant.inverters]), LOCAL_STEP_S)
            self._set(curves.p_limit, curves.q)


class FixedCapLoop(Unpriced):
    """Every generator is held to one share of its rating, and gives no vars.

    The share is the highest that holds the limits through the whole profile. No operator knows it
    beforehand, so a real cap would be lower.
    """

    share = 1.0

    async def react(self, tick: int) -> None:
        self._set(self.share)

    async def find_share(self) -> float:
        """Taps remember the higher caps before, so with regulators one cap must hold throughout."""
        trial = self._trial
        if trial.cap_share is not None:
            self.share = trial.cap_share
            return self.share
        prompt = msgspec.structs.replace(trial.scenario.plant, delay_ticks=0, response_s=0.0)
        regulated = any(changer.band for changer in trial.grid.model.tap_changers)
        while True:
            rehearsal = FixedCapLoop(trial, Plant(trial.grid, prompt))
            before, self.share = self.share, await rehearsal._rehearse(self.share)
            if self.share == before or not regulated:
                self._set(self.share)
                return self.share

    async def _rehearse(self, share: float) -> float:
        """Run through the profile from this cap, and lower it whenever a limit is broken."""
        self.share, faults = share, FaultInjector(self._trial)
        for tick in range(-SETTLING_TICKS, self._trial.ticks):
            self._plant.connect(faults.network(tick))
            if (broken := self._broken(tick, self.share, TICK_S)).any() and tick >= 0:
                self._lower(tick, broken)
            await asyncio.sleep(0)  # Ctrl-C needs the event loop.
        return self.share

    def _lower(self, tick: int, broken: Flags) -> None:
        """A limit that is broken with no output at all is not the cap's to hold."""
        curable = ~self._broken(tick, 0.0)
        while self.share > 0 and (broken & curable).any():
            self.share = (round(self.share * CAP_STEPS) - 1) / CAP_STEPS
            broken = self._broken(tick, self.share)

    def _broken(self, tick: int, share: float, dt_s: float = 0.0) -> Flags:
        """Each of the limits, under this cap."""
        trial, plant = self._trial, self._plant
        self._set(share)
        plant.step(trial.available_mw(tick), trial.load_share(tick), dt_s, trial.sun(tick))
        cap_mw = trial.scenario.control.export_cap_mw
        others = [plant.loading_max - 1, 0.0 if cap_mw is None else plant.export_mw - cap_mw]
        excess = plant.v_pu - plant.grid.v_max_pu, plant.grid.v_min_pu - plant.v_pu, others
        return np.asarray(np.concatenate(excess) > ROUNDING)


class OptimumLoop(Loop):
    """The cheapest dispatch at each tick, with no delay. It plans no battery and no tap."""

    def __init__(self, trial: Trial, plant: Plant) -> None:
        self._trial, self._plant = trial, plant
        self._settings = trial.device_settings()
        self._optimum = self._for_network()
        self._balancer = Balancer(trial.scenario.control, TICK_S)

    def foresee(self, tick: int) -> None:
        trial, plant = self._trial, self._plant
        if self._optimum.grid is not plant.grid:
            self._optimum = self._for_network()
        ts = trial.ts(tick)
        slot = slot_at(trial.controller_slots, ts)
        balance = self._balancer.update(slot, ts - TICK_S, plant.export_mw)
        p_max_mw = trial.available_mw(tick)
        p_min_mw = np.zeros_like(p_max_mw)
        for index, inverter in enumerate(plant.inverters):
            if isinstance(inverter, Battery):
                p_min_mw[index], p_max_mw[index] = _range_mw(inverter, self._settings[index])
        self._value_storage(balance)
        self._optimum.taps[:] = plant.taps
        live, power_mva = plant.live, np.zeros(len(p_max_mw), dtype=complex)
        ranges_mw = p_min_mw[live], p_max_mw[live]
        power_mva[live] = self._optimum.dispatch(*ranges_mw, *self._others_mva(tick), balance)
        _command(plant, power_mva.real, power_mva.imag)

    async def react(self, tick: int) -> Sequence[complex]:
        optimum, plant = self._optimum, self._plant
        prices = optimum.prices()
        if plant.grid.model.switched_mvar:
            optimum.taps[:] = plant.taps
            optimum.solve(plant.power_mva[plant.live], *self._others_mva(tick))
            optimum.bias_pu = plant.v_pu - optimum.v_pu
        all_prices = np.zeros_like(plant.power_mva)
        all_prices[plant.live] = prices.limits + prices.balancing
        return list(all_prices)

    def _value_storage(self, balance: Balance) -> None:
        """As the controller would tell it to those who have no value of their own."""
        values = {
            row: balance.stored_value(battery.soc) or 0.0
            for row, index in enumerate(self._plant.live)
            if isinstance(battery := self._plant.inverters[index], Battery)
            and not self._settings[index].cost.energy_value
        }
        if values:
            self._optimum.value_storage(np.array(list(values)), np.array(list(values.values())))

    def _for_network(self) -> Optimum:
        scenario, settings = self._trial.scenario, self._settings
        costs = [settings[k].cost.for_kind(settings[k].kind) for k in self._plant.live]
        return Optimum(self._plant.grid, scenario.control, costs, scenario.plant.var_share)

    def _others_mva(self, tick: int) -> tuple[Complexes, Complexes]:
        """At each port: the injections that are not steered, and the loads."""
        trial, plant = self._trial, self._plant
        injection_mva = plant.grid.model.fixed_mva + plant.unsteered_mva(trial.sun(tick))
        return injection_mva, plant.grid.loads_at(plant.shares(trial.load_share(tick)))


def _range_mw(battery: Battery, limits: DeviceSettings) -> tuple[float, float]:
    """What keeps the charge within its limits for two ticks, which leaves room for losses."""
    full_mw, rating_mw = battery.capacity_kwh * 3.6 / (2 * TICK_S), battery.rating_kva / 1e3
    room, stored = max(limits.soc_max - battery.soc, 0), max(battery.soc - limits.soc_min, 0)
    return -min(room * full_mw, rating_mw), min(stored * full_mw, rating_mw)


def _command(plant: Plant, p_mw: Floats, q_mvar: Floats) -> None:
    for inverter, p, q in zip(plant.inverters, p_mw.tolist(), q_mvar.tolist(), strict=True):
        inverter.apply(Command(1e3 * p, 1e3 * q))
