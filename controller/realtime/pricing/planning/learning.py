"""Learning each owner's response from the steps that its agent reports.

Steps are exact, so no regression is needed: one free step of q gives its slope, and two of p give
slope and threshold. A step that a bound held shows only how steep the response is at least.
"""

import math

import numpy as np

from controller.arrays import Records
from controller.grid.flow.elimination import dot
from controller.grid.flow.powerflow import magnitude
from controller.jit import kernel, kernel_in_place
from controller.realtime.pricing.planning.response import NOTICEABLE, explain, has_tariff

MIN_SLOPE, MAX_SLOPE = 1e-7, 1e3  # MW for each unit of price
SURPRISE = 3.0  # A guess this far above q's least slope makes β mild, and the next step free.
OFFSET_GAIN = 0.1  # slow enough not to mistake a few ticks' delay for disobedience
PARDON_GAIN = 0.5
REACH = 3.0  # times the price that an owner has refused: where it is guessed to give in wholly
CALM = 0.005  # of the rating, in a tick


@kernel
def learn(owners: Records, fleet: Records, readings: Records) -> None:
    for i in range(len(owners)):
        owner, inverter, reading = owners[i], fleet[i], readings[i]
        if not inverter.measured:
            owner.ceiling_mw = math.nan
            continue
        stepped = not math.isnan(reading.alpha + reading.beta)
        least = NOTICEABLE * inverter.rating_mva
        if stepped and inverter.q_max_mvar > least:
            _learn_q(owner, reading, least)
        if stepped and inverter.controls_p:
            _learn_p(owner, inverter, reading, least)
        if not math.isnan(owner.ceiling_mw):
            price = complex(reading.alpha, reading.beta)
            _learn_offset(
                owner, inverter, explain(owner, inverter, price) if stepped else owner.plan_mva
            )
        moved_mw = abs(inverter.p_preferred_mw - owner.last_preferred_mw)
        calm = inverter.is_pv and moved_mw < CALM * inverter.rating_mva
        owner.calm_ticks = owner.calm_ticks + 1 if calm else 0
        owner.last_preferred_mw = inverter.p_preferred_mw
        owner.last_mva = complex(inverter.p_mw, inverter.q_mvar)
    _share_tariff(owners, fleet)


@kernel_in_place
def _learn_offset(owner: np.record, inverter: np.record, step_mva: complex) -> None:
    """Follow what the output does beyond the modelled step, so that no error in it can last.

    An output that has come more than half of the way is only slow. An offset for that would
    carry it past the plan at the end of a ramp.
    """
    p, q = step_mva.real, step_mva.imag
    if inverter.is_pv and p >= owner.last_preferred_mw - NOTICEABLE * inverter.rating_mva:
        p = math.sqrt(max(0.0, inverter.rating_mva**2 - q * q))  # The limit is open.
    p = max(min(p, owner.ceiling_mw, inverter.p_max_mw), inverter.p_min_mw)
    miss, offset = complex(inverter.p_mw - p, inverter.q_mvar - q), owner.offset_mva
    way = complex(p, q) - owner.last_mva
    if 2.0 * magnitude(miss) < magnitude(way) and dot(miss, way) < 0:
        miss = 0j
    obeys_again = 2.0 * magnitude(miss) < magnitude(offset)
    owner.offset_mva += (PARDON_GAIN if obeys_again else OFFSET_GAIN) * (miss - offset)


@kernel
def _bounded(slope: float) -> float:
    return min(max(slope, MIN_SLOPE), MAX_SLOPE)


@kernel_in_place
def _learn_q(owner: np.record, reading: np.record, least: float) -> None:
    """q = −slope·β. A step that met a bound shows only that the slope is at least that."""
    if (
        reading.beta != 0
        and max(abs(reading.step_q_mvar), abs(reading.beta) * owner.slope_q) > least
    ):
        slope = -reading.step_q_mvar / reading.beta
        if not reading.q_saturated:
            owner.slope_q_known = slope >= owner.slope_q / 10
            owner.slope_q = _bounded(max(slope, owner.slope_q / 10))
        elif slope > 1.01 * owner.slope_q:
            owner.slope_q = _bounded(SURPRISE * slope)


@kernel_in_place
def _circle_price(owner: np.record, inverter: np.record, reading: np.record, least: float) -> float:
    """What the circle added to α, told by how much it held q back; nan if that is unknown."""
    q = reading.step_q_mvar
    if not reading.q_saturated or inverter.q_max_mvar <= least:
        return 0.0
    if inverter.is_pv and reading.p_saturated:  # With no power, the circle has no say in it.
        return 0.0
    planned = complex(owner.last_preferred_mw + reading.step_p_mw, q)
    if magnitude(planned) < inverter.rating_mva * (1.0 - 1e-6):  # It met its var limit alone.
        return 0.0
    if not least < abs(q) < inverter.q_max_mvar * (1.0 - 1e-6):
        return math.nan
    if not (owner.slope_q_known or inverter.is_pv):
        return math.nan
    p = math.sqrt(max(0.0, inverter.rating_mva**2 - q * q)) if inverter.is_pv else reading.step_p_mw
    return float(p * max(0.0, -reading.beta / q - 1.0 / owner.slope_q))


@kernel_in_place
def _learn_p(owner: np.record, inverter: np.record, reading: np.record, least: float) -> None:
    """On each side of the preferred power, |step| = slope·(pressure − threshold)."""
    step_mw, saturated = reading.step_p_mw, reading.p_saturated == 1
    alpha = reading.alpha + _circle_price(owner, inverter, reading, least)
    if math.isnan(alpha):
        if inverter.is_pv:
            _learn_at_corner(owner, inverter, reading, least)
            return
        alpha, saturated = reading.alpha, True  # The circle can only have shortened its step.
    if saturated and abs(step_mw) <= least:
        return

    down = step_mw < 0 or (step_mw == 0 and alpha > owner.c_down)
    pressure = alpha if down else -alpha
    predicted_mw = owner.slope_p * (pressure - (owner.c_down if down else owner.c_up))
    free = step_mw != 0 and not saturated
    if saturated:
        surprised = abs(step_mw) > predicted_mw + least
    else:
        surprised = step_mw == 0 and predicted_mw > least and (down or not inverter.is_pv)

    # The same surprise again means that the threshold is far off, so the next push is harder.
    if surprised and abs(step_mw - owner.last.p_mw) <= least:
        owner.slope_p = _bounded(owner.slope_p / 2)
    if _remember(owner, alpha, step_mw, free, least):
        _learn_slope(owner)
    if free or surprised:
        threshold = pressure - abs(step_mw) / owner.slope_p
        if down:  # The other threshold gives way where the cost would not be convex.
            owner.c_down, owner.c_up = threshold, max(owner.c_up, -threshold)
        else:
            owner.c_up, owner.c_down = threshold, max(owner.c_down, -threshold)
    if inverter.is_pv:
        owner.threshold_known |= free
        _bracket(owner, alpha, -step_mw, saturated, surprised)


@kernel_in_place
def _bracket(
    owner: np.record, alpha: float, curtailed_mw: float, saturated: bool, surprised: bool
) -> None:
    """At a tariff an owner curtails all or nothing, so the prices for each close in on its own.

    A step that contradicts one of them, as after a change of tariff, does away with it. Until a
    free step has shown more, the model of an owner that surprises spans the two.
    """
    if curtailed_mw <= 0:
        owner.c_least = max(owner.c_least, alpha)
    elif alpha <= owner.c_least:
        owner.c_least = 0.0
    if saturated:
        owner.c_most = min(owner.c_most or alpha, alpha)
    elif alpha >= owner.c_most:
        owner.c_most = 0.0
    if not surprised or owner.last_preferred_mw <= 0:
        return
    span = owner.last_preferred_mw / owner.slope_p
    if owner.c_most > owner.c_least:
        beyond = owner.c_down < owner.c_least or owner.c_down + span > owner.c_most
        if beyond or not owner.threshold_known:
            owner.c_down, span = owner.c_least, owner.c_most - owner.c_least
    elif not owner.threshold_known:
        span = max(span, REACH * owner.c_least)
    owner.slope_p = _bounded(owner.last_preferred_mw / span)


@kernel_in_place
def _share_tariff(owners: Records, fleet: Records) -> None:
    """Neighbours often have one tariff. Once it is known, it is tried on each that it could fit."""
    for k in range(len(owners)):
        known = owners[k]
        if (
            fleet[k].is_pv
            and known.last.free
            and known.earlier.free
            and has_tariff(known, fleet[k].rating_mva / known.slope_p)
        ):
            for i in range(len(owners)):
                owner = owners[i]
                fits = owner.c_least < known.c_down < (owner.c_most or math.inf)
                if fleet[i].is_pv and fits and not (owner.threshold_known or owner.guessed):
                    owner.c_down, owner.slope_p, owner.guessed = known.c_down, known.slope_p, True
            return


@kernel_in_place
def _learn_at_corner(
    owner: np.record, inverter: np.record, reading: np.record, least: float
) -> None:
    """Where the circle meets the var limit, its price is only known to lie in a range.

    So the owner's marginal cost is at least α, and at most α plus the most of that range.
    """
    curtailed_mw, q = -reading.step_p_mw, reading.step_q_mvar
    marginal = owner.c_down + curtailed_mw / owner.slope_p
    if marginal < reading.alpha - least / owner.slope_p:
        if not (owner.last.free and owner.earlier.free):  # The next push is harder.
            owner.slope_p, owner.c_down = _bounded(owner.slope_p / 2), reading.alpha
            _bracket(owner, reading.alpha, 0.0, False, True)
        owner.c_down = reading.alpha - curtailed_mw / owner.slope_p
    elif curtailed_mw > least and abs(q) > least:
        p = owner.last_preferred_mw - curtailed_mw
        most = reading.alpha + p * max(0.0, -reading.beta / q - 1.0 / owner.slope_q)
        if marginal > most * (1.0 + 1e-6):
            if owner.c_down >= most:
                floor = owner.c_least if owner.c_least < most else 0.0
                owner.c_down = max(most - curtailed_mw / owner.slope_p, floor)
            owner.slope_p = _bounded(curtailed_mw / (most - owner.c_down))


@kernel_in_place
def _remember(owner: np.record, alpha: float, step_mw: float, free: bool, least: float) -> bool:
    """Keep this step and the latest unlike it. False if it is a free one that tells nothing new."""
    last, earlier = owner.last, owner.earlier
    unlike = abs(step_mw - last.p_mw) > least
    if free and last.free:
        unlike |= abs(alpha - last.alpha) * owner.slope_p > least
        if not unlike:
            return False
    if unlike:
        earlier.alpha, earlier.p_mw, earlier.free = last.alpha, last.p_mw, last.free
    last.alpha, last.p_mw, last.free = alpha, step_mw, free
    return True


@kernel_in_place
def _learn_slope(owner: np.record) -> None:
    """The secant between two steps is the slope, or less if a bound or the kink came between."""
    last, earlier = owner.last, owner.earlier
    secant = (earlier.p_mw - last.p_mw) / (last.alpha - earlier.alpha)
    if not 0 < secant < math.inf:
        return
    one_side = last.p_mw * earlier.p_mw > 0
    shorter_is_free = last.free if abs(last.p_mw) < abs(earlier.p_mw) else earlier.free
    if one_side and last.free and earlier.free:
        owner.slope_p = _bounded(secant)
    elif shorter_is_free or not one_side:  # Otherwise it was the bound that moved.
        owner.slope_p = _bounded(max(secant, owner.slope_p))
