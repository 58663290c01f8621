import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.owner import Cost, Envelope, owner_step


def best(a=3.0, b=1.0, c_down=0.0, c_up=0.0):
    return Cost(a, b, c_down, c_up, 1 / (2 * a), 1 / (2 * b))


def objective(p, q, alpha, beta, cost, envelope):
    d = p - envelope.p_preferred_mw
    linear = cost.c_down * np.maximum(0, -d) + cost.c_up * np.maximum(0, d)
    return cost.a * d**2 + linear + cost.b * q**2 + alpha * p + beta * q


def between(low, high):
    return st.integers(0, 1000).map(lambda k: low + (high - low) * k / 1000)


@st.composite
def envelopes(draw):
    p_max, q_max = draw(between(0, 0.25)), draw(between(0, 0.25))
    if draw(st.booleans()):
        return Envelope(0.0, p_max, p_max, q_max, 0.2)
    return Envelope(-draw(between(0, 0.25)), 0.0, p_max, q_max, 0.2)


costs = st.builds(best, between(0.2, 20), between(0.2, 20), between(0, 2), between(0, 2))


def test_a_charge_curtails_and_absorbs():
    p, q = owner_step(0.15, 0.0, 0.3, 0.1, best(), Envelope(0, 0.15, 0.15, 0.2, 0.2))
    assert (p, q) == pytest.approx((0.15 - 0.3 / 6, -0.1 / 2))


@given(costs, envelopes(), between(-9, 9), between(-9, 9), between(-1, 1), between(-1, 1))
def test_one_step_from_anywhere_is_feasible_and_beats_a_grid_search(
    cost, envelope, alpha, beta, p0, q0
):
    p, q = owner_step(p0, q0, alpha, beta, cost, envelope)
    assert envelope.p_min_mw <= p <= envelope.p_max_mw
    assert abs(q) <= envelope.q_max_mvar
    assert np.hypot(p, q) <= 0.2 * (1 + 1e-9)

    ps = np.linspace(max(envelope.p_min_mw, -0.2), min(envelope.p_max_mw, 0.2), 4001)
    room = np.minimum(np.sqrt(np.maximum(0, 0.2**2 - ps**2)), envelope.q_max_mvar)
    qs = np.clip(-beta / (2 * cost.b), -room, room)
    searched = objective(ps, qs, alpha, beta, cost, envelope).min()
    assert objective(p, q, alpha, beta, cost, envelope) <= searched + 1e-8


def test_small_unequal_steps_settle_on_the_optimum_on_the_circle():
    envelope = Envelope(0.0, 0.2, 0.2, 0.2, 0.2)
    p, q = 0.0, 0.0
    for _ in range(3000):
        p, q = owner_step(p, q, -0.2, 0.6, Cost(3, 1, 0, 0, 0.005, 0.2), envelope)
    assert np.hypot(p, q) == pytest.approx(0.2)
    assert (p, q) == pytest.approx(owner_step(0, 0, -0.2, 0.6, best(), envelope), abs=1e-7)
