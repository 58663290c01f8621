"""The controller's model of each owner, and the response to a price that it predicts.

The model is the owner's own step, with a slope for p and for q and a threshold on each side of
the preferred power. An offset takes up whatever the inverter does beyond that, such as ignoring
its set-points.
"""

import math

import numpy as np

from controller.arrays import Flags, Records, record_type
from controller.jit import kernel
from controller.settings.control import ControlSettings
from protocol.owner import Cost, Envelope, owner_step

_owner_step = kernel(owner_step)

NOTICEABLE = 1e-3  # the least step that counts, as a share of the rating

STEP = record_type(alpha=float, p_mw=float, free=bool)  # free: neither a bound nor the kink held it
COST = record_type(
    c_down=float,
    c_up=float,
    slope_p=float,  # 1/2a
    slope_q=float,  # 1/2b
    stored_value=float,  # what a battery's thresholds include
    slope_q_known=bool,  # a free step has shown it
    threshold_known=bool,  # likewise, for PV
)
"""What has been learnt of an owner's cost. It holds on any network, and after any pause."""
RECENT = record_type(
    last=STEP,
    earlier=STEP,
    c_least=float,  # PV: the highest α at which it curtailed nothing
    c_most=float,  # the lowest at which it curtailed all; 0 if there is none
    guessed=bool,  # Another owner's tariff has been tried on it.
    calm_ticks=np.int64,  # since its sun last moved, or a limit was broken
    last_preferred_mw=float,
    last_mva=complex,  # its measured output
    ceiling_mw=float,  # the most that its headroom allows; nan before the first plan
    plan_mva=complex,  # the predicted step
    offset_mva=complex,
    own_price=complex,  # for a limit that only its own reading says is broken
)
"""What the next tick needs of the last few. It holds on any network, but only for minutes."""
SCRATCH = record_type(
    own_effect=complex,  # R + jX of its own voltage, once that has been needed
    damping_for_losses=complex,  # the parts of the two dampings that balancing pays for
    from_mvar=float,  # where damping counts a move of q from
    damping_p=float,
    damping_q=float,
    damped_slope_p=float,
    damped_slope_q=float,
)
"""What a plan works out from the others and from the network. It is never saved."""
# The fields that each iteration of a plan touches lie side by side, to share cache lines.
OWNER = record_type(recent=RECENT, scratch=SCRATCH, cost=COST)


def new_owners(pv: Flags, settings: ControlSettings) -> Records:
    owners = np.zeros(len(pv), OWNER)
    cost, recent = owners["cost"], owners["recent"]
    cost["slope_p"], cost["slope_q"] = 1 / (2 * settings.typical_a), 1 / (2 * settings.typical_b)
    cost["c_down"] = settings.typical_c * pv
    recent["ceiling_mw"] = recent["last"]["alpha"] = recent["earlier"]["alpha"] = np.nan
    return owners


@kernel
def has_tariff(owner: np.record, price: float) -> bool:
    """Whether its energy is worth far more than this."""
    return bool(owner.cost.c_down > 10.0 * price)


@kernel
def set_damping(owner: np.record, damping_p: float, damping_q: float) -> None:
    owner.scratch.damping_p, owner.scratch.damping_q = damping_p, damping_q
    owner.scratch.damped_slope_p = owner.cost.slope_p / (1.0 + owner.cost.slope_p * damping_p)
    owner.scratch.damped_slope_q = owner.cost.slope_q / (1.0 + owner.cost.slope_q * damping_q)


@kernel
def _best_response(
    owner: np.record, slopes: tuple[float, float], price: complex, envelope: Envelope
) -> complex:
    # The quadratic costs have no gradient at the preferred point, so a and b do not matter.
    cost = Cost(0.0, 0.0, owner.cost.c_down, owner.cost.c_up, slopes[0], slopes[1])
    p, q = _owner_step(envelope.p_preferred_mw, 0.0, price.real, price.imag, cost, envelope)
    return complex(p, q)


@kernel
def _envelope(inverter: np.record, preferred_mw: float) -> Envelope:
    p_max_mw = preferred_mw if inverter.is_pv else inverter.p_max_mw
    return Envelope(
        inverter.p_min_mw, preferred_mw, p_max_mw, inverter.q_max_mvar, inverter.rating_mva
    )


@kernel
def predict(owner: np.record, inverter: np.record, price: complex) -> complex:
    """The owner's best response if moving from where it is now cost ½·damping·distance² more."""
    pull = complex(
        owner.scratch.damping_p * (inverter.p_preferred_mw - inverter.p_mw),
        -owner.scratch.damping_q * owner.scratch.from_mvar,
    )
    envelope = _envelope(inverter, inverter.p_preferred_mw)
    slopes = owner.scratch.damped_slope_p, owner.scratch.damped_slope_q
    return _best_response(owner, slopes, price + pull, envelope)


@kernel
def explain(owner: np.record, inverter: np.record, price: complex) -> complex:
    """The step that the model now says the owner took at the last tick, for the price it had.

    Where the headroom held it back, the vars are those that the circle then left room for.
    """
    envelope = _envelope(inverter, owner.recent.last_preferred_mw)
    step = _best_response(owner, (owner.cost.slope_p, owner.cost.slope_q), price, envelope)
    if 0.0 <= owner.recent.ceiling_mw < step.real:
        room = min(
            math.sqrt(envelope.rating_mva**2 - owner.recent.ceiling_mw**2), envelope.q_max_mvar
        )
        return complex(step.real, min(max(-owner.cost.slope_q * price.imag, -room), room))
    return step


@kernel
def planned_change(owner: np.record, inverter: np.record) -> complex:
    """How the inverter's measured power should move if its owner follows the plan."""
    expected = owner.recent.plan_mva + owner.recent.offset_mva
    p = min(max(expected.real, inverter.p_min_mw), inverter.p_max_mw)
    return complex(p - inverter.p_mw, expected.imag - inverter.q_mvar if inverter.controls_q else 0)


@kernel
def saturating_price(owners: Records, fleet: Records) -> float:
    """The price at which the most reluctant owner has done all that it can."""
    price = 0.0
    for i in range(len(fleet)):
        owner, rating_mva = owners[i], fleet[i].rating_mva
        threshold = max(abs(owner.cost.c_down), abs(owner.cost.c_up))
        price = max(price, threshold + rating_mva / min(owner.cost.slope_p, owner.cost.slope_q))
    return price
