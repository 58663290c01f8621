"""Each port's voltage limits: the user's, or else the file's, or else a default."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Flags, Floats
from controller.grid.contents import Contents
from controller.grid.devices import Device, legs_of
from controller.grid.flow.measurements import sizes
from controller.grid.flow.powerflow import no_load_flow
from controller.grid.flow.sensitivities import voltage_change
from controller.grid.model import Model

DEFAULT_V_MIN_PU, DEFAULT_V_MAX_PU = 0.95, 1.045  # The upper one leaves some room below 1.05.
UNMOVED_PU = 1e-4
ROOM_PU = 0.02  # above its no-load voltage, for a port that the default would leave none


class VoltageLimits(NamedTuple):
    """They are infinite at a port that has none."""

    low_pu: Floats
    high_pu: Floats
    origin: str
    notes: list[str]


def voltage_limits(
    model: Model,
    contents: Contents,
    inverters: Sequence[Device],
    given: tuple[float, float] | None,
) -> VoltageLimits:
    limited = _limited(model, contents, inverters)
    notes = []
    if given:
        low, high = (np.full(len(limited), limit) for limit in given)
        origin = "`voltage_limits`"
    else:
        unset = np.isnan(contents.v_max_pu) & limited
        default, lifted = _default_v_max_pu(model, inverters)
        low = np.nan_to_num(contents.v_min_pu, nan=DEFAULT_V_MIN_PU)
        high = np.where(unset, default, contents.v_max_pu)
        origin = contents.limits_from
        if unset.any():
            origin = "the default" if unset[limited].all() else f"{origin}, or else the default"
        if (lifted := lifted & unset).any():
            notes.append(
                f"With no load and no PV, it is at up to {high[lifted].max() - ROOM_PU:.3f} pu, so "
                f"the default limit of {DEFAULT_V_MAX_PU} cannot be met. There the limit is "
                f"{ROOM_PU} pu above that voltage instead. Set your own with --voltage-limits."
            )
    return VoltageLimits(
        np.where(limited, low, -np.inf), np.where(limited, high, np.inf), origin, notes
    )


def _limited(model: Model, contents: Contents, inverters: Sequence[Device]) -> Flags:
    """Every bus of a balanced network. On three phases, the customers' terminals."""
    if model.balanced:
        return np.array([name is not None for name in model.buses.ids])
    limited = np.zeros(len(model.port_bus), dtype=bool)
    limited[contents.loads.legs["port"]] = limited[legs_of(inverters)["port"]] = True
    return limited


def _default_v_max_pu(model: Model, inverters: Sequence[Device]) -> tuple[Floats, Flags]:
    """The default, and where it had to be lifted so as not to cost all of the PV.

    A port that no inverter can move may stay as high as its source or its taps hold it.
    """
    flow = no_load_flow(model.circuit)
    full_mva = np.array([device.rating_mva * (1 + 1j) for device in inverters], dtype=complex)
    swing_pu = voltage_change(model.circuit, flow, legs_of(inverters), full_mva)
    no_load_pu, unmoved = sizes(model.voltages, flow.v, flow.ratio), np.abs(swing_pu) < UNMOVED_PU
    regulated = any(changer.band for changer in model.tap_changers)
    lifted = ~unmoved & (no_load_pu > DEFAULT_V_MAX_PU) & (not regulated)
    held_pu = np.where(unmoved, no_load_pu, np.where(lifted, no_load_pu + ROOM_PU, 0.0))
    return np.maximum(held_pu, DEFAULT_V_MAX_PU), lifted
