"""Two controllers on one broker, tick by tick."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.realtime.feeder.lease import Lease

TICK_S = 5.0


def play(*connected_at_tick, phase_s=1.0, epochs=(1, 2)):
    """Each tick says which of the two reach the broker. Gives who steered at each tick."""
    leases = [Lease(epoch, TICK_S) for epoch in epochs]
    steered = []
    for tick, connected in enumerate(connected_at_tick):
        holders = ""
        for name, lease, now_s in zip("ab", leases, (0.0, phase_s), strict=True):
            now_s += tick * TICK_S
            claim = lease.renew(now_s, ts=0.0)
            if name in connected:
                holders += name * lease.holding
                for other, listener in zip("ab", leases, strict=True):
                    if claim and other in connected:
                        listener.hear(claim, now_s)
        steered.append(holders)
    return steered


@pytest.mark.parametrize("epochs", [(1, 2), (2, 1)])
def test_a_newcomer_stands_by_and_takes_over_within_three_ticks_of_the_leases_end(epochs):
    steered = play(*["a"] * 3, *["ab"] * 3, *["b"] * 6, *["ab"] * 4, epochs=epochs)
    assert steered == ["", *"aaaaa", "", "", "", *"bbbbbbb"]


@given(st.integers(1, 49), st.permutations([1, 2]), st.integers(0, 3))
def test_two_that_start_together_never_both_steer(tenths, epochs, head_start):
    steered = play(*["a"] * head_start, *["ab"] * 6, phase_s=tenths / 10, epochs=epochs)
    assert "ab" not in steered
    assert steered[-3:] in (["a"] * 3, ["b"] * 3)


def test_a_clean_stop_hands_over_at_once():
    first, second = Lease(1, TICK_S), Lease(2, TICK_S)
    for now_s in (0.0, 5.0):
        claim = first.renew(now_s, 0.0)
        first.hear(claim, now_s)
        second.hear(claim, now_s)
    assert second.renew(6.0, 0.0) is None
    second.hear(first.release(0.0), 7.0)
    assert second.renew(11.0, 0.0) is not None
