"""Each owner's response to prices: learnt from the steps that it reports, and then predicted.

The model is the owner's own step, with a slope for p and for q and a threshold on each side of
the preferred power. An offset takes up whatever the inverter does beyond that, such as ignoring
its set-points.
"""

import math

import numpy as np

from controller.arrays import Records, record_type
from controller.jit import kernel
from controller.realtime.settings import ControlSettings
from protocol.owner import Cost, Envelope, owner_step

_owner_step = kernel(owner_step)

MIN_SLOPE, MAX_SLOPE = 1e-7, 1e3  # MW for each unit of price
NOTICEABLE = 1e-3  # the least step that counts, as a share of the rating
OFFSET_GAIN = 0.1  # slow enough not to mistake a few ticks' delay for disobedience

OWNER = record_type(
    slope_p=float,  # 1/2a
    slope_q=float,  # 1/2b
    c_down=float,
    c_up=float,
    offset_mva=complex,
    last_alpha=float,  # the last step of p that no bound stopped, and its price
    last_step_mw=float,
    # This tick's plan.
    damping_p=float,
    damping_q=float,
    plan_mva=complex,  # the predicted step
    ceiling_mw=float,  # the limit that the agent should then write; nan before the first plan
)


def new_owners(count: int, settings: ControlSettings) -> Records:
    owners = np.zeros(count, OWNER)
    owners["slope_p"] = 1 / (2 * settings.typical_a)
    owners["slope_q"] = 1 / (2 * settings.typical_b)
    owners["ceiling_mw"] = np.nan
    return owners


@kernel
def damped_slopes(owner: np.record) -> tuple[float, float]:
    return (
        owner.slope_p / (1.0 + owner.slope_p * owner.damping_p),
        owner.slope_q / (1.0 + owner.slope_q * owner.damping_q),
    )


@kernel
def predict(owner: np.record, inverter: np.record, price: complex) -> complex:
    """The owner's best response if moving from where it is now cost ½·damping·distance² more."""
    slope_p, slope_q = damped_slopes(owner)
    envelope = Envelope(
        inverter.p_min_mw,
        inverter.p_preferred_mw,
        inverter.p_max_mw,
        inverter.q_max_mvar,
        inverter.rating_mva,
    )
    # The quadratic costs have no gradient at the preferred point, so a and b do not matter.
    p, q = _owner_step(
        inverter.p_preferred_mw,
        0.0,
        price.real + owner.damping_p * (inverter.p_preferred_mw - inverter.p_mw),
        price.imag - owner.damping_q * inverter.q_mvar,
        Cost(0.0, 0.0, owner.c_down, owner.c_up, slope_p, slope_q),
        envelope,
    )
    return complex(p, q)


@kernel
def planned_change(owner: np.record, inverter: np.record) -> complex:
    """How the inverter's measured power should move if its owner follows the plan."""
    expected = owner.plan_mva + owner.offset_mva
    p = min(max(expected.real, inverter.p_min_mw), inverter.p_max_mw)
    return complex(p - inverter.p_mw, expected.imag - inverter.q_mvar if inverter.controls_q else 0)


@kernel
def learn(owners: Records, fleet: Records, readings: Records) -> None:
    for i in range(len(owners)):
        owner, inverter, reading = owners[i], fleet[i], readings[i]
        if not inverter.measured:
            owner.ceiling_mw = math.nan
            continue
        if not math.isnan(owner.ceiling_mw):
            p = min(max(owner.ceiling_mw, inverter.p_min_mw), inverter.p_max_mw)
            miss = complex(inverter.p_mw - p, inverter.q_mvar - owner.plan_mva.imag)
            owner.offset_mva += OFFSET_GAIN * (miss - owner.offset_mva)
        if math.isnan(reading.alpha + reading.beta):
            continue
        least = NOTICEABLE * inverter.rating_mva
        if inverter.q_max_mvar > least:
            _learn_q(owner, reading, least)
        alpha = reading.alpha + _circle_price(owner, inverter, reading, least)
        if not inverter.controls_p or math.isnan(alpha):
            continue
        if abs(reading.step_p_mw) > 0:
            _learn_p(owner, reading, alpha, least)
        else:
            _learn_threshold(owner, inverter, alpha, least)


@kernel
def _bounded(slope: float) -> float:
    return min(max(slope, MIN_SLOPE), MAX_SLOPE)


@kernel
def _learn_q(owner: np.record, reading: np.record, least: float) -> None:
    """q = −slope·β. A step that met a bound shows only that the slope is at least that."""
    if (
        reading.beta != 0
        and max(abs(reading.step_q_mvar), abs(reading.beta) * owner.slope_q) > least
    ):
        slope = -reading.step_q_mvar / reading.beta
        floor = owner.slope_q if reading.q_saturated else owner.slope_q / 10
        owner.slope_q = _bounded(min(max(slope, floor), owner.slope_q * 10))


@kernel
def _circle_price(owner: np.record, inverter: np.record, reading: np.record, least: float) -> float:
    """What the apparent-power circle added to α, told by how much it held q back; nan if unknown."""
    q = reading.step_q_mvar
    if not reading.q_saturated or inverter.q_max_mvar <= least:
        return 0.0
    if not least < abs(q) < inverter.q_max_mvar * (1.0 - 1e-6):
        return math.nan
    p = math.sqrt(max(0.0, inverter.rating_mva**2 - q * q)) if inverter.is_pv else reading.step_p_mw
    return float(p * max(0.0, -reading.beta / q - 1.0 / owner.slope_q))


@kernel
def _learn_p(owner: np.record, reading: np.record, alpha: float, least: float) -> None:
    """|step| = slope·(pressure − threshold). Two steps on one side give both unknowns."""
    step, down = reading.step_p_mw, reading.step_p_mw < 0
    pressure = alpha if down else -alpha
    beyond = pressure - (owner.c_down if down else owner.c_up)
    if reading.p_saturated:
        if abs(step) <= owner.slope_p * beyond:
            return
        if beyond > 0:
            owner.slope_p = _bounded(abs(step) / beyond)
    elif step * owner.last_step_mw <= 0:
        if beyond > 0:
            owner.slope_p = _bounded(abs(step) / beyond)
        owner.last_alpha, owner.last_step_mw = alpha, step
    else:
        moved, repriced = step - owner.last_step_mw, alpha - owner.last_alpha
        if max(abs(moved), abs(repriced) * owner.slope_p) > least:
            if moved * repriced < 0:
                owner.slope_p = _bounded(-moved / repriced)
            owner.last_alpha, owner.last_step_mw = alpha, step
    _set_threshold(owner, down, pressure - abs(step) / owner.slope_p)


@kernel
def _learn_threshold(owner: np.record, inverter: np.record, alpha: float, least: float) -> None:
    """No step where one was predicted: the threshold is higher, and the next push is harder."""
    down = alpha > owner.c_down
    room = inverter.p_preferred_mw - (inverter.p_min_mw if down else inverter.p_max_mw)
    beyond = alpha - owner.c_down if down else -alpha - owner.c_up
    if min(abs(room), owner.slope_p * beyond) > least:
        _set_threshold(owner, down, alpha if down else -alpha)
        owner.slope_p = _bounded(owner.slope_p / 2)
        owner.last_step_mw = 0.0


@kernel
def _set_threshold(owner: np.record, down: bool, threshold: float) -> None:
    """The other side's threshold gives way where the cost would otherwise not be convex."""
    if down:
        owner.c_down, owner.c_up = threshold, max(owner.c_up, -threshold)
    else:
        owner.c_up, owner.c_down = threshold, max(owner.c_down, -threshold)
