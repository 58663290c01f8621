"""The owner's projected gradient step, in plain scalar Python.

The agent calls it as it is, and numba compiles it so that the controller can predict the agent.
So it is one function that calls no other. Powers are in MW and Mvar, costs in currency per hour.

With d = p − p_preferred, the owner minimises

    a·d² + c_down·max(0, −d) + c_up·max(0, d) + b·q²  +  α·p + β·q

A PV owner prefers all the available power, so only d ≤ 0 occurs. A battery prefers to be idle.
"""

import math
from typing import NamedTuple


class Cost(NamedTuple):
    """The owner's private cost, and the size of the steps that the agent takes down it.

    Steps of 1/2a and 1/2b land on the owner's best response at once.
    """

    a: float
    b: float
    c_down: float
    c_up: float
    step_p: float
    step_q: float


class Envelope(NamedTuple):
    """Where the device can operate now. It needs p_min ≤ p_preferred ≤ p_max, and p_min ≤ 0."""

    p_min_mw: float
    p_preferred_mw: float
    p_max_mw: float
    q_max_mvar: float
    rating_mva: float


def owner_step(
    p_mw: float, q_mvar: float, alpha: float, beta: float, cost: Cost, envelope: Envelope
) -> tuple[float, float]:
    """Step from (p, q) down the cost plus the prices, and project onto the envelope."""
    a, b, c_down, c_up, step_p, step_q = cost
    p_min, p_preferred, p_max, q_max, rating = envelope

    p_free = p_mw - step_p * (2.0 * a * (p_mw - p_preferred) + alpha)
    q_free = q_mvar - step_q * (2.0 * b * q_mvar + beta)

    # The linear costs put a kink at the preferred power: stay on the side that the step favours.
    if p_max > p_preferred and p_free - step_p * c_up > p_preferred:
        p_free, p_low, p_high = p_free - step_p * c_up, p_preferred, p_max
    else:
        p_free, p_low, p_high = p_free + step_p * c_down, p_min, p_preferred

    p = min(max(p_free, p_low), p_high)
    q = min(max(q_free, -q_max), q_max)
    if p * p + q * q <= rating * rating:
        return p, q

    # Project onto the circle in the metric of the steps. The paper projects in the plain metric,
    # whose fixed point is not the optimum unless the two steps are equal. With the circle's
    # multiplier ν, each coordinate shrinks by 1 + ν·step. The reciprocal of the radius is concave
    # in ν, so Newton's method on it rises to the root without overshooting.
    nu = 0.0
    for _ in range(30):
        shrink_p, shrink_q = 1.0 / (1.0 + nu * step_p), 1.0 / (1.0 + nu * step_q)
        p, q = p_free * shrink_p, q_free * shrink_q
        radius = math.sqrt(p * p + q * q)
        if radius <= rating * (1.0 + 1e-10) or rating <= 0.0:
            break
        slope = (p * p * step_p * shrink_p + q * q * step_q * shrink_q) / (radius * radius)
        nu += (radius / rating - 1.0) / slope

    # If the circle's nearest point lies beyond a bound, the answer is where the two meet.
    if abs(q) > q_max:
        q = math.copysign(q_max, q)
        p = math.copysign(math.sqrt(max(0.0, rating * rating - q * q)), p)
    p = min(max(p, p_low, -rating), p_high, rating)
    q_room = min(math.sqrt(rating * rating - p * p), q_max)
    return p, min(max(q_free, -q_room), q_room)
