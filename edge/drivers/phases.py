"""Each phase's voltage and power, from whichever of them a device measures."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from edge.device import Phases
from edge.drivers.register_map import Measured

PLAUSIBLE_PU = (0.6, 1.4)  # protection trips an inverter well inside these
LEAST_BALANCE = 0.8  # An inverter feeds no phase that is under this share of its highest.
ROOT_3 = math.sqrt(3)

Values = dict[Measured, float]
Trio = tuple[Measured, Measured, Measured]
_TO_NEUTRAL: Trio = ("v", "v_b", "v_c")
_BETWEEN: Trio = ("v_line", "v_line_bc", "v_line_ca")
_WATTS: Trio = ("w_a", "w_b", "w_c")
_VARS: Trio = ("var_a", "var_b", "var_c")
_AMPERES: Trio = ("amps_a", "amps_b", "amps_c")


class ByPhase(NamedTuple):
    """In pu, W and var, with the device's own signs. `v_pu` is the highest phase."""

    v_pu: float | None
    phase_v_pu: Phases = ()
    phase_w: Phases = ()
    phase_var: Phases = ()


def lines_recognised(values: Values, nominal_v: float, within: float) -> Values:
    """Three volts to neutral that are this near to √3 times nominal are between phases.

    They become the lines', scaled to neutral, unless the device's own lines show them to be true.
    """
    volts = [values.get(name, 0.0) / ROOT_3 for name in _TO_NEUTRAL]
    near = all(abs(each / nominal_v - 1.0) <= within for each in volts)
    if not near or values.get("v_line", 0.0) > PLAUSIBLE_PU[1] * nominal_v:
        return values
    rest: Values = {k: value for k, value in values.items() if k not in (*_TO_NEUTRAL, "v_mean")}
    return rest | dict(zip(_BETWEEN, volts, strict=True))


def by_phase(values: Mapping[Measured, float], nominal_v: float, balance: float = 0.0) -> ByPhase:
    """A terminal with nothing on it may read anything. So a phase counts only if it is plausible,
    and at least `balance` of the highest."""

    def wired(names: Trio) -> dict[int, float]:
        found = [values.get(name, 0.0) / nominal_v for name in names]
        least_pu = max(PLAUSIBLE_PU[0], balance * max(found))
        return {phase: v_pu for phase, v_pu in enumerate(found) if v_pu >= least_pu}

    voltages = wired(_TO_NEUTRAL)
    if not voltages and (len(lines := wired(_BETWEEN)) > 1 or not values.get("v_mean")):
        voltages = lines
    if not voltages:
        known = [values[name] for name in ("v_mean", *_TO_NEUTRAL, *_BETWEEN) if name in values]
        return ByPhase(next(filter(None, known), 0.0) / nominal_v if known else None)

    # A device's only phase is its first, whichever terminal that is.
    phases = list(voltages) if len(voltages) == 1 else range(max(voltages) + 1)
    phase_v_pu = tuple(voltages.get(phase) for phase in phases)

    def pick(names: Trio) -> Phases:
        return tuple(values.get(names[phase]) if phase in voltages else None for phase in phases)

    def powers(names: Trio, total: float | None) -> Phases:
        measured = pick(names)
        if any(power is not None for power in measured):
            return measured
        return () if total is None else _shared(total, phase_v_pu, pick(_AMPERES))

    watts, vars_ = powers(_WATTS, values.get("w")), powers(_VARS, values.get("var"))
    return ByPhase(max(voltages.values()), phase_v_pu, watts, vars_)


def _shared(total: float, voltages: Phases, amperes: Sequence[float | None]) -> Phases:
    """Most inverters measure only each phase's current. Their phases have one power factor."""
    sizes = [v * abs(a) for v, a in zip(voltages, amperes, strict=True) if v and a is not None]
    if len(sizes) < len(voltages):
        return ()
    whole = sum(sizes)
    return tuple(total * (size / whole if whole else 1 / len(sizes)) for size in sizes)
