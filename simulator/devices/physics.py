"""Inverters, batteries and meters as the plant sees them, with no registers and no sockets.

Each tick the plant calls `advance`, reads `p_kw` and `q_kvar`, and sets `v_pu`. On an unbalanced
feeder it also sets `phase_v_pu`, of which `v_pu` is the highest, and a meter's `phase_kva`.
"""

import math
from typing import Any, Literal

from msgspec.structs import replace

from edge.device import Command, Nameplate, Reading
from simulator.devices.converter import Converter

NOMINAL_V = 230.0
HALF_FULL = 0.5
RESOLUTION = 1e-4  # of a set-point's register, as a share of the rating

InverterControls = Literal["123", "704", "solaredge", "none"]
BatteryControls = Literal["704", "124"]


class Inverter(Converter):
    """A PV inverter.

    With `sensor`, an irradiance sensor tells the available power. Set-points act `delay_ticks`
    late, move by at most `ramp_per_s` of the rating, and act at all only while it `obeys`. One
    that `sleeps` stops in the dark; any other gives vars at night too. It gives at most
    `var_share` of its rating as vars, and goes 90 % of the way to a set-point in `response_s`.
    A limit under `stops_below` of the rating switches it off, and with less sun than `vars_above`
    of the rating it gives no vars.
    """

    def __init__(
        self,
        name: str,
        rating_kva: float,
        *,
        sensor: bool = True,
        delay_ticks: int = 0,
        ramp_per_s: float | None = None,
        obeys: bool = True,
        sleeps: bool = False,
        controls: InverterControls = "123",
        var_share: float = 1.0,
        response_s: float = 0.0,
        stops_below: float = 0.0,
        vars_above: float = 0.0,
    ) -> None:
        nameplate = _nameplate(rating_kva, controls, var_share)
        super().__init__(name, nameplate, rating_kva, delay_ticks, ramp_per_s, obeys, response_s)
        self.sensor = sensor
        self.sleeps = sleeps
        self.controls = controls
        self.available_kw = 0.0
        self.stopped = False
        self._stop_kw, self._dim_kw = stops_below * rating_kva, vars_above * rating_kva

    @property
    def asleep(self) -> bool:
        return self.stopped or (self.sleeps and self.available_kw <= 0.0)

    def advance(self, available_kw: float, dt_s: float) -> None:
        self.available_kw = available_kw
        limit_kw, self.q_kvar = self._acting(dt_s, available_kw)
        self.p_kw = available_kw if available_kw < limit_kw else limit_kw
        self.stopped = limit_kw < self._stop_kw
        if available_kw <= 0.0 or self.stopped:
            self.p_kw = 0.0
            if self.asleep:
                self.q_kvar = 0.0
        if available_kw < self._dim_kw:
            self.q_kvar = 0.0

    def reading(self) -> Reading:
        sensor_kw = self.available_kw if self.sensor else None
        reading = Reading(self.v_pu, self.p_kw, self.q_kvar, sensor_kw, None, self.asleep)
        return self._with_phases(reading) if self.phase_v_pu else reading


class Battery(Converter):
    """A battery, which loses the same share of power going in as coming out.

    With no control it gives `free_kw`, which stands for its own mode.
    """

    def __init__(
        self,
        name: str,
        rating_kva: float,
        capacity_kwh: float,
        round_trip_efficiency: float,
        soc: float = HALF_FULL,
        *,
        delay_ticks: int = 0,
        ramp_per_s: float | None = None,
        obeys: bool = True,
        controls: BatteryControls = "704",
        var_share: float = 1.0,
        response_s: float = 0.0,
    ) -> None:
        nameplate = _nameplate(rating_kva, controls, var_share, capacity_kwh)
        super().__init__(name, nameplate, 0.0, delay_ticks, ramp_per_s, obeys, response_s)
        self.capacity_kwh = capacity_kwh
        self.soc = soc
        self.controls = controls
        self._efficiency = math.sqrt(round_trip_efficiency)

    def advance(self, available_kw: float, dt_s: float) -> None:
        """Run for `dt_s`. The sun means nothing to a battery."""
        p_kw, self.q_kvar = self._acting(dt_s)
        self.run(p_kw, dt_s)

    def run(self, p_kw: float, dt_s: float) -> None:
        """Give this power, as far as its charge allows."""
        if dt_s > 0.0:
            efficiency = 1.0 / self._efficiency if p_kw > 0.0 else self._efficiency
            soc_per_kw = efficiency * dt_s / 3600.0 / self.capacity_kwh
            soc = self.soc - p_kw * soc_per_kw
            if not 0.0 <= soc <= 1.0:
                soc = min(max(soc, 0.0), 1.0)
                p_kw = (self.soc - soc) / soc_per_kw
            self.soc = soc
        self.p_kw = p_kw

    def reading(self) -> Reading:
        reading = Reading(self.v_pu, self.p_kw, self.q_kvar, None, self.soc)
        return self._with_phases(reading) if self.phase_v_pu else reading


class Hybrid(Inverter):
    """PV and a `battery` behind one rating and one limit. It takes an inverter's keywords too.

    In its own mode the battery serves `load_kw`, or with none stands still. It also stores what
    the limit would otherwise cost. It keeps within `bounds_kw` in any mode. One that `sheds_pv`
    takes from its array, while the battery has a target, only what goes into the battery.
    """

    def __init__(self, name: str, rating_kva: float, battery: Battery, **options: Any) -> None:
        super().__init__(name, rating_kva, **options)
        self.battery = battery
        self.load_kw: float | None = None
        self.bounds_kw = (-math.inf, math.inf)
        self.sheds_pv = False
        plate = replace(battery.nameplate, controls_q=False, q_max_kvar=0.0, q_resolution_kvar=0.0)
        self.nameplate = replace(self.nameplate, battery=plate)

    def apply(self, command: Command) -> None:
        super().apply(command)
        if command.battery:
            self.battery.apply(command.battery)

    def advance(self, available_kw: float, dt_s: float) -> None:
        battery, self.available_kw = self.battery, available_kw
        limit_kw, self.q_kvar = self._acting(dt_s, available_kw + battery.rating_kva)
        battery.free_kw = 0.0
        if self.load_kw is not None:
            battery.free_kw = min(self.load_kw, limit_kw) - available_kw
        target_kw = min(max(battery._acting(dt_s)[0], self.bounds_kw[0]), self.bounds_kw[1])
        if self.sheds_pv and battery.p_control.enabled:
            available_kw = min(available_kw, max(-target_kw, 0.0))
        battery.run(min(target_kw, max(limit_kw - available_kw, 0.0)), dt_s)
        self.p_kw = min(available_kw + battery.p_kw, limit_kw)

    def reading(self) -> Reading:
        reading = super().reading()
        reading.soc, reading.battery_kw = self.battery.soc, self.battery.p_kw
        return reading


class Meter:
    """A meter that counts export as positive. The plant sets all of its values."""

    nameplate = Nameplate()

    def __init__(self, name: str) -> None:
        self.name = name
        self.p_kw = self.q_kvar = 0.0
        self.v_pu = 1.0
        self.phase_v_pu: tuple[float, ...] = ()
        self.phase_kva: tuple[complex, ...] = ()  # kW + j kvar

    def reading(self) -> Reading:
        reading = Reading(self.v_pu, self.p_kw, self.q_kvar)
        if self.phase_v_pu:
            reading.phase_v_pu = self.phase_v_pu
            reading.phase_p_kw = tuple(kva.real for kva in self.phase_kva)
            reading.phase_q_kvar = tuple(kva.imag for kva in self.phase_kva)
        return reading


Device = Inverter | Battery | Meter


def _nameplate(
    rating_kva: float, controls: str, var_share: float, capacity_kwh: float | None = None
) -> Nameplate:
    if not 0.0 <= var_share <= 1.0:
        raise ValueError(f"`var_share` is {var_share}. Give a share of the rating, from 0 to 1.")
    steerable = controls != "none"
    return Nameplate(
        rating_kva=rating_kva,
        p_max_kw=rating_kva,
        q_max_kvar=var_share * rating_kva,
        p_min_kw=0.0 if capacity_kwh is None else -rating_kva,
        capacity_kwh=capacity_kwh,
        controls_p=steerable,
        controls_q=steerable and var_share > 0.0,
        p_resolution_kw=RESOLUTION * rating_kva,
        q_resolution_kvar=RESOLUTION * rating_kva,
        has_timer=steerable,
        has_revert_values=controls in ("704", "solaredge"),
    )
