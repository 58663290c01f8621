import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.messages import Incentive, Slot, Telemetry, decode, encode, slot_at

PRICE = {
    "seq": 1, "ts": 10.0, "epoch": 1, "telemetry_seq": 4, "expires_ts": 25.0, "tick_s": 5.0,
    "alpha": 0.25, "beta": 0.1, "alpha_voltage": 0.2, "alpha_balancing": 0.05,
}  # fmt: skip


def test_keys_from_a_later_release_are_ignored():
    assert decode(json.dumps({**PRICE, "new": [1]}).encode(), Incentive).alpha == 0.25


@pytest.mark.parametrize("alpha", ["NaN", "Infinity", "1e999", "1e300", '"0.25"', "null", "true"])
def test_a_price_that_is_not_a_sane_number_is_refused(alpha):
    assert decode(json.dumps(PRICE).replace("0.25", alpha).encode(), Incentive) is None


def test_an_oversized_message_is_refused():
    assert decode(json.dumps({**PRICE, "pad": "x" * 5000}).encode(), Incentive) is None


@given(st.binary(max_size=8), st.integers(0, 170), st.sampled_from([Incentive, Telemetry]))
def test_damaged_bytes_give_none_or_a_message_that_survives_a_round_trip(noise, at, kind):
    whole = json.dumps({**PRICE, "kind": "pv", "state": "waiting", "state_code": 1}).encode()
    message = decode(whole[:at] + noise + whole[at + len(noise) :], kind)
    assert message is None or decode(encode(message), kind) == message


def test_a_slot_includes_its_start_and_not_its_end():
    slots = tuple(Slot(start_ts=t, end_ts=t + 900, quantity_mw=t) for t in (0, 900))
    assert [slot_at(slots, t) for t in (-1, 0, 900, 1800)] == [None, *slots, None]
