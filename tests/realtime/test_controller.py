"""The controller as steps of input, time and expected output."""

import math

from hypothesis import given, settings
from hypothesis import strategies as st

from controller.realtime.tick import NO_INPUTS, Controller, TickInputs
from controller.settings.control import ControlSettings
from protocol.messages import ControllerState, Incentive, Slot, State, Telemetry, decode, encode
from rigs.bench import ieee37


def telemetry(seq=1, **changes):
    fields = {
        "ts": 0.0, "epoch": 1, "kind": "pv", "state": State.CONTROLLED, "state_code": 0,
        "v_pu": 1.06, "p_kw": 150.0, "q_kvar": 0.0, "available_kw": 150.0, "rating_kva": 200.0,
        "q_max_kvar": 200.0, "controls_p": True, "controls_q": True,
    }  # fmt: skip
    return Telemetry(seq=seq, **{**fields, **changes})


def controller(strategy="lookahead", grid=None):
    return Controller(grid or ieee37(), ControlSettings(strategy=strategy), tick_s=5.0)


def overvoltage_tick(subject, seq, inputs=NO_INPUTS):
    for device in range(len(subject.grid.inverters)):
        subject.inbox.accept(device, telemetry(seq), 5.0 * seq)
    return subject.tick(5.0 * seq + 1, 5.0 * seq + 1, inputs)


def test_a_reading_expires_after_three_ticks():
    subject = controller()
    subject.inbox.accept(0, telemetry(seq=7), now_s=0.0)
    assert subject.tick(11.0, 0.0).incentives[0].telemetry_seq == 7
    expired = subject.tick(16.0, 0.0)
    assert expired.incentives == [None] * 19
    assert (expired.state.stale_devices, expired.state.v_max_pu) == (19, None)


def test_repeats_and_overtaken_messages_are_refused_but_a_restarted_agent_is_heard():
    inbox = controller().inbox
    arrivals = [telemetry(5), telemetry(5), telemetry(4), telemetry(1, epoch=2)]
    assert [inbox.accept(0, each, 0.0) for each in arrivals] == [True, False, False, True]


NUMBERS = st.one_of(st.floats(-1e12, 1e12), st.floats(-300, 300), st.just(0.0))
SIZES = NUMBERS.map(abs)
WILD = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(("v_pu", "p_kw", "q_kvar", "alpha", "beta"), st.none() | NUMBERS),
        **dict.fromkeys(("p_min_kw", "step_p_kw", "step_q_kvar"), NUMBERS),
        **dict.fromkeys(("available_kw", "rating_kva"), st.none() | SIZES),
        **dict.fromkeys(("controls_p", "controls_q", "p_saturated", "q_saturated"), st.booleans()),
        "q_max_kvar": SIZES,
    },
)


@settings(max_examples=150)
@given(
    st.sampled_from(["lookahead", "gradient"]),
    st.lists(st.tuples(st.integers(0, 18), WILD), max_size=12),
)
def test_no_telemetry_that_decodes_can_make_a_message_that_does_not(strategy, lies):
    subject = controller(strategy)
    bid = TickInputs(slots=[Slot(start_ts=0, end_ts=3600, quantity_mw=1.0)])
    subject.inbox.accept(18, telemetry(p_kw=1500.0, v_pu=1.02), 0.0)
    overvoltage_tick(subject, 1, bid)
    for seq, (device, lie) in enumerate(lies, start=2):
        subject.inbox.accept(device, telemetry(seq, **{"alpha": 0.1, "beta": 0.1, **lie}), 5.0)
        tick = subject.tick(6.0, 6.0, bid)
        assert decode(encode(tick.state), ControllerState) == tick.state
        for incentive in tick.incentives:
            assert decode(encode(incentive), Incentive) == incentive
            assert math.hypot(incentive.alpha, incentive.beta) < 1e5


def test_settlement_with_no_imbalance_prices_says_so_and_does_not_balance():
    subject = Controller(ieee37(), ControlSettings(balancing="settlement"), tick_s=5.0)
    bid = TickInputs(slots=[Slot(start_ts=0, end_ts=3600, quantity_mw=3.0)])
    subject.inbox.accept(18, telemetry(p_kw=1500.0, v_pu=1.02), 5.0)
    tick = overvoltage_tick(subject, 1, bid)
    assert ("no_prices" in tick.alarms, tick.state.balancing_price) == (True, 0)
