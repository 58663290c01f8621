"""The controller as steps of input, time and expected output."""

import copy
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.grid.network import build_grid
from controller.realtime.service import snapshot
from controller.realtime.tick import Controller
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


def overvoltage_tick(subject, seq):
    for device in range(len(subject.grid.inverters)):
        subject.inbox.accept(device, telemetry(seq), 5.0 * seq)
    return subject.tick(5.0 * seq + 1, 5.0 * seq + 1)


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


def test_a_new_bid_replaces_only_the_slots_that_it_overlaps():
    subject = controller()
    subject.take_slots(Slot(start_ts=t, end_ts=t + 3600, quantity_mw=1) for t in (0, 3600))
    assert subject.tick(0, 10).state.reference_kw == 1000
    subject.take_slots(Slot(start_ts=t, end_ts=t + 900, quantity_mw=2) for t in range(0, 3600, 900))
    references = [subject.tick(0, ts).state.reference_kw for ts in (10, 3600, 7200)]
    assert references == [2000, 1000, None]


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
    subject.take_slots([Slot(start_ts=0, end_ts=3600, quantity_mw=1.0)])
    subject.inbox.accept(18, telemetry(p_kw=1500.0, v_pu=1.02), 0.0)
    overvoltage_tick(subject, 1)
    for seq, (device, lie) in enumerate(lies, start=2):
        subject.inbox.accept(device, telemetry(seq, **{"alpha": 0.1, "beta": 0.1, **lie}), 5.0)
        tick = subject.tick(6.0, 6.0)
        assert decode(encode(tick.state), ControllerState) == tick.state
        for incentive in tick.incentives:
            assert decode(encode(incentive), Incentive) == incentive
            assert math.hypot(incentive.alpha, incentive.beta) < 1e5


class TestSavedState:
    @pytest.fixture
    def saved(self, tmp_path):
        self.first = controller("gradient")
        self.first.take_slots([Slot(start_ts=0, end_ts=9000, quantity_mw=1.5)])
        for seq in range(1, 11):
            overvoltage_tick(self.first, seq)
        snapshot.save(snapshot.take(self.first, ts=51.0), tmp_path / "state.npz")
        return tmp_path / "state.npz"

    def test_prices_go_on_as_if_there_had_been_no_restart(self, saved):
        second = controller("gradient")
        assert snapshot.restore(second, snapshot.load(saved), ts=55.0)
        unbroken, resumed = (overvoltage_tick(c, 11).state for c in (self.first, second))
        assert resumed.alpha_max == pytest.approx(unbroken.alpha_max)
        assert resumed.alpha_max > 5 * overvoltage_tick(controller("gradient"), 11).state.alpha_max

    def test_old_duals_are_discarded_and_the_bid_is_kept(self, saved):
        second = controller("gradient")
        assert not snapshot.restore(second, snapshot.load(saved), ts=1000.0)
        assert not second.memory["duals"].any()
        assert second.slots == self.first.slots

    def test_what_owners_cost_is_kept_at_any_age(self):
        first, second = controller(), controller()
        overvoltage_tick(first, 1)
        first.memory["owners"]["c_down"], first.memory["owners"]["offset_mva"] = 80.0, 0.1
        assert not snapshot.restore(second, snapshot.take(first, 0.0), ts=86_400.0)
        assert (second.memory["owners"]["c_down"] == 80).all()
        assert not second.memory["owners"]["offset_mva"].any()
        assert not second.memory["duals"].any()

    @pytest.mark.parametrize("keep", [0, 10, 900, -30])
    def test_a_damaged_file_is_passed_over(self, saved, keep):
        saved.write_bytes(saved.read_bytes()[:keep])
        assert snapshot.load(saved) is None

    def test_format_1_is_a_json_header_and_named_arrays(self, saved):
        with np.load(saved) as archive:
            assert set(archive) == {"header", "duals", "load_mva", "slot"}
            header = json.loads(archive["header"].tobytes())
        assert set(header) == {
            "version",
            "ts",
            "strategy",
            "network",
            "inverters",
            "slots",
            "crc32",
        }
        assert header["version"] == 1

    def test_on_another_network_owners_are_kept_by_name_and_duals_are_not(self):
        first = controller()
        overvoltage_tick(first, 1)
        first.memory["owners"]["slope_p"] = np.arange(1, 19)
        net = copy.deepcopy(ieee37().net)
        net.sgen.loc[0, "in_service"] = False
        second = controller(grid=build_grid(net))
        snapshot.restore(second, snapshot.take(first, 0.0), 0.0)
        assert second.memory["owners"]["slope_p"].tolist() == list(range(2, 19))
        assert first.memory["duals"].any()
        assert not second.memory["duals"].any()


def test_settlement_with_no_imbalance_prices_says_so_and_does_not_balance():
    subject = Controller(ieee37(), ControlSettings(balancing="settlement"), tick_s=5.0)
    subject.take_slots([Slot(start_ts=0, end_ts=3600, quantity_mw=3.0)])
    subject.inbox.accept(18, telemetry(p_kw=1500.0, v_pu=1.02), 5.0)
    tick = overvoltage_tick(subject, 1)
    assert ("no_prices" in tick.alarms, tick.state.balancing_price) == (True, 0)
