"""Learning each owner's response from the steps that its agent reports.

Steps are exact, so no regression is needed: one free step of q gives its slope, and two of p give
slope and threshold. A step that a bound held shows only how steep the response is at least.

A battery that goes by the controller's `stored_value` moves its thresholds with it. The model of
its owner moves them too, and so need not learn them again in each slot.
"""

import math

import numpy as np

from controller.arrays import Floats, Integers, Records
from controller.grid.flow.elimination import dot
from controller.grid.flow.powerflow import magnitude
from controller.jit import kernel
from controller.realtime.pricing.balancing import Balance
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
            owner.recent.ceiling_mw = math.nan
            continue
        stepped = not math.isnan(reading.alpha + reading.beta)
        least = NOTICEABLE * inverter.rating_mva
        if stepped and inverter.q_max_mvar > least:
            _learn_q(owner, reading, least)
        if stepped and inverter.controls_p:
            _learn_p(owner, inverter, reading, least)
        if not math.isnan(owner.recent.ceiling_mw):
            price = complex(reading.alpha, reading.beta)
            _learn_offset(
                owner,
                inverter,
                explain(owner, inverter, price) if stepped else owner.recent.plan_mva,
            )
        moved_mw = abs(inverter.p_preferred_mw - owner.recent.last_preferred_mw)
        calm = inverter.is_pv and moved_mw < CALM * inverter.rating_mva
        owner.recent.calm_ticks = owner.recent.calm_ticks + 1 if calm else 0
        owner.recent.last_preferred_mw = inverter.p_preferred_mw
        owner.recent.last_mva = complex(inverter.p_mw, inverter.q_mvar)
    _share_tariff(owners, fleet)


@kernel
def _learn_offset(owner: np.record, inverter: np.record, step_mva: complex) -> None:
    """Follow what the output does beyond the modelled step, so that no error in it can last.

    An output that has come more than half of the way is only slow. An offset for that would
    carry it past the plan at the end of a ramp.
    """
    p, q = step_mva.real, step_mva.imag
    if inverter.is_pv and p >= owner.recent.last_preferred_mw - NOTICEABLE * inverter.rating_mva:
        p = math.sqrt(max(0.0, inverter.rating_mva**2 - q * q))  # The limit is open.
    p = max(min(p, owner.recent.ceiling_mw, inverter.p_max_mw), inverter.p_min_mw)
    miss, offset = complex(inverter.p_mw - p, inverter.q_mvar - q), owner.recent.offset_mva
    way = complex(p, q) - owner.recent.last_mva
    if 2.0 * magnitude(miss) < magnitude(way) and dot(miss, way) < 0:
        miss = 0j
    obeys_again = 2.0 * magnitude(miss) < magnitude(offset)
    owner.recent.offset_mva += (PARDON_GAIN if obeys_again else OFFSET_GAIN) * (miss - offset)


@kernel
def _bounded(slope: float) -> float:
    return min(max(slope, MIN_SLOPE), MAX_SLOPE)


@kernel
def _learn_q(owner: np.record, reading: np.record, least: float) -> None:
    """q = −slope·β. A step that met a bound shows only that the slope is at least that."""
    if (
        reading.beta != 0
        and max(abs(reading.step_q_mvar), abs(reading.beta) * owner.cost.slope_q) > least
    ):
        slope = -reading.step_q_mvar / reading.beta
        if not reading.q_saturated:
            owner.cost.slope_q_known = slope >= owner.cost.slope_q / 10
            owner.cost.slope_q = _bounded(max(slope, owner.cost.slope_q / 10))
        elif slope > 1.01 * owner.cost.slope_q:
            owner.cost.slope_q = _bounded(SURPRISE * slope)


@kernel
def _circle_price(owner: np.record, inverter: np.record, reading: np.record, least: float) -> float:
    """What the circle added to α, told by how much it held q back; nan if that is unknown."""
    q = reading.step_q_mvar
    if not reading.q_saturated or inverter.q_max_mvar <= least:
        return 0.0
    if inverter.is_pv and reading.p_saturated:  # With no power, the circle has no say in it.
        return 0.0
    planned = complex(owner.recent.last_preferred_mw + reading.step_p_mw, q)
    if magnitude(planned) < inverter.rating_mva * (1.0 - 1e-6):  # It met its var limit alone.
        return 0.0
    if not least < abs(q) < inverter.q_max_mvar * (1.0 - 1e-6):
        return math.nan
    if not (owner.cost.slope_q_known or inverter.is_pv):
        return math.nan
    p = math.sqrt(max(0.0, inverter.rating_mva**2 - q * q)) if inverter.is_pv else reading.step_p_mw
    return float(p * max(0.0, -reading.beta / q - 1.0 / owner.cost.slope_q))


@kernel
def _learn_p(owner: np.record, inverter: np.record, reading: np.record, least: float) -> None:
    """On each side of the preferred power, |step| = slope·(pressure − threshold)."""
    cost, recent = owner.cost, owner.recent
    step_mw, saturated = reading.step_p_mw, reading.p_saturated == 1
    alpha = reading.alpha + _circle_price(owner, inverter, reading, least)
    if math.isnan(alpha):
        if inverter.is_pv:
            _learn_at_corner(owner, inverter, reading, least)
            return
        alpha, saturated = reading.alpha, True  # The circle can only have shortened its step.
    if saturated and abs(step_mw) <= least:
        return

    down = step_mw < 0 or (step_mw == 0 and alpha > cost.c_down)
    pressure = alpha if down else -alpha
    predicted_mw = cost.slope_p * (pressure - (cost.c_down if down else cost.c_up))
    free = step_mw != 0 and not saturated
    if saturated:
        surprised = abs(step_mw) > predicted_mw + least
    else:
        surprised = step_mw == 0 and predicted_mw > least and (down or not inverter.is_pv)

    # The same surprise again means that the threshold is far off, so the next push is harder.
    if surprised and abs(step_mw - recent.last.p_mw) <= least:
        cost.slope_p = _bounded(cost.slope_p / 2)
    if _remember(owner, alpha, step_mw, free, least):
        _learn_slope(owner)
    if free or surprised:
        threshold = pressure - abs(step_mw) / cost.slope_p
        if down:  # The other threshold gives way where the cost would not be convex.
            cost.c_down, cost.c_up = threshold, max(cost.c_up, -threshold)
        else:
            cost.c_up, cost.c_down = threshold, max(cost.c_down, -threshold)
    if inverter.is_pv:
        cost.threshold_known |= free
        _bracket(owner, alpha, -step_mw, saturated, surprised)


@kernel
def _bracket(
    owner: np.record, alpha: float, curtailed_mw: float, saturated: bool, surprised: bool
) -> None:
    """At a tariff an owner curtails all or nothing, so the prices for each close in on its own.

    A step that contradicts one of them, as after a change of tariff, does away with it. Until a
    free step has shown more, the model of an owner that surprises spans the two.
    """
    cost, recent = owner.cost, owner.recent
    if curtailed_mw <= 0:
        recent.c_least = max(recent.c_least, alpha)
    elif alpha <= recent.c_least:
        recent.c_least = 0.0
    if saturated:
        recent.c_most = min(recent.c_most or alpha, alpha)
    elif alpha >= recent.c_most:
        recent.c_most = 0.0
    if not surprised or recent.last_preferred_mw <= 0:
        return
    span = recent.last_preferred_mw / cost.slope_p
    if recent.c_most > recent.c_least:
        beyond = cost.c_down < recent.c_least or cost.c_down + span > recent.c_most
        if beyond or not cost.threshold_known:
            cost.c_down, span = recent.c_least, recent.c_most - recent.c_least
    elif not cost.threshold_known:
        span = max(span, REACH * recent.c_least)
    cost.slope_p = _bounded(recent.last_preferred_mw / span)


@kernel
def _share_tariff(owners: Records, fleet: Records) -> None:
    """Neighbours often have one tariff. Once it is known, it is tried on each that it could fit."""
    for k in range(len(owners)):
        known = owners[k]
        if (
            fleet[k].is_pv
            and known.recent.last.free
            and known.recent.earlier.free
            and has_tariff(known, fleet[k].rating_mva / known.cost.slope_p)
        ):
            for i in range(len(owners)):
                owner = owners[i]
                fits = owner.recent.c_least < known.cost.c_down < (owner.recent.c_most or math.inf)
                if (
                    fleet[i].is_pv
                    and fits
                    and not (owner.cost.threshold_known or owner.recent.guessed)
                ):
                    owner.cost.c_down, owner.cost.slope_p, owner.recent.guessed = (
                        known.cost.c_down,
                        known.cost.slope_p,
                        True,
                    )
            return


@kernel
def _learn_at_corner(
    owner: np.record, inverter: np.record, reading: np.record, least: float
) -> None:
    """Where the circle meets the var limit, its price is only known to lie in a range.

    So the owner's marginal cost is at least α, and at most α plus the most of that range.
    """
    cost, recent = owner.cost, owner.recent
    curtailed_mw, q = -reading.step_p_mw, reading.step_q_mvar
    marginal = cost.c_down + curtailed_mw / cost.slope_p
    if marginal < reading.alpha - least / cost.slope_p:
        if not (recent.last.free and recent.earlier.free):  # The next push is harder.
            cost.slope_p, cost.c_down = _bounded(cost.slope_p / 2), reading.alpha
            _bracket(owner, reading.alpha, 0.0, False, True)
        cost.c_down = reading.alpha - curtailed_mw / cost.slope_p
    elif curtailed_mw > least and abs(q) > least:
        p = recent.last_preferred_mw - curtailed_mw
        most = reading.alpha + p * max(0.0, -reading.beta / q - 1.0 / cost.slope_q)
        if marginal > most * (1.0 + 1e-6):
            if cost.c_down >= most:
                floor = recent.c_least if recent.c_least < most else 0.0
                cost.c_down = max(most - curtailed_mw / cost.slope_p, floor)
            cost.slope_p = _bounded(curtailed_mw / (most - cost.c_down))


@kernel
def _remember(owner: np.record, alpha: float, step_mw: float, free: bool, least: float) -> bool:
    """Keep this step and the latest unlike it. False if it is a free one that tells nothing new."""
    last, earlier = owner.recent.last, owner.recent.earlier
    unlike = abs(step_mw - last.p_mw) > least
    if free and last.free:
        unlike |= abs(alpha - last.alpha) * owner.cost.slope_p > least
        if not unlike:
            return False
    if unlike:
        earlier.alpha, earlier.p_mw, earlier.free = last.alpha, last.p_mw, last.free
    last.alpha, last.p_mw, last.free = alpha, step_mw, free
    return True


@kernel
def _learn_slope(owner: np.record) -> None:
    """The secant between two steps is the slope, or less if a bound or the kink came between."""
    last, earlier = owner.recent.last, owner.recent.earlier
    secant = (earlier.p_mw - last.p_mw) / (last.alpha - earlier.alpha)
    if not 0 < secant < math.inf:
        return
    one_side = last.p_mw * earlier.p_mw > 0
    shorter_is_free = last.free if abs(last.p_mw) < abs(earlier.p_mw) else earlier.free
    if one_side and last.free and earlier.free:
        owner.cost.slope_p = _bounded(secant)
    elif shorter_is_free or not one_side:  # Otherwise it was the bound that moved.
        owner.cost.slope_p = _bounded(max(secant, owner.cost.slope_p))


def value_as_reported(owners: Records, batteries: Integers, readings: Records) -> None:
    """For learning from the owners' last steps. One that took no step stays as it was."""
    if not len(batteries):
        return
    stepped = batteries[~np.isnan(readings["alpha"][batteries])]
    revalue(owners, stepped, np.nan_to_num(readings["stored_value"][stepped]))


def value_as_sent(
    owners: Records, batteries: Integers, readings: Records, balance: Balance
) -> None:
    """For planning the next. An owner is taken to go by the value until it steps without it."""
    if not len(batteries):
        return
    told = readings[batteries]
    goes_by_it = ~np.isnan(told["stored_value"]) | np.isnan(told["alpha"])
    goes_by_it &= ~np.isnan(told["soc"])
    values = [balance.stored_value(soc) or 0.0 for soc in told["soc"][goes_by_it].tolist()]
    revalue(owners, batteries[goes_by_it], np.array(values))


def revalue(owners: Records, batteries: Integers, values: Floats) -> None:
    rise = values - owners["cost"]["stored_value"][batteries]
    owners["cost"]["stored_value"][batteries] = values
    owners["cost"]["c_up"][batteries] += rise
    owners["cost"]["c_down"][batteries] -= rise
    owners["recent"]["last"]["alpha"][batteries] -= rise
    owners["recent"]["earlier"]["alpha"][batteries] -= rise
