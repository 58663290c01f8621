"""The pure agent, against simulated physics."""

import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from pytest import approx

from edge.settings import CostSettings
from protocol.messages import State, Telemetry, decode, encode
from protocol.owner import Envelope, owner_step
from rigs.gateway import Direct, incentive
from simulator.devices import Battery, Inverter


def pv(sun_kw=80.0, settings=None, **options):
    return Direct(Inverter("pv", 100, **options), sun_kw, **settings or {})


def test_a_charge_curtails_and_no_charge_opens_the_limit():
    rig = pv()
    assert rig.telemetry.state == State.WAITING
    got = rig.price(0.12, 0.02)
    assert (got.state, got.p_kw, got.q_kvar) == (State.CONTROLLED, approx(60), approx(-10))
    assert rig.price().p_set_kw == 100


def test_telemetry_holds_the_exact_step_whatever_headroom_and_deadband_do():
    cost = CostSettings(a=2, b=5, c=0.01)
    rig = pv(99.0, {"cost": cost})
    for alpha, beta, saturated in [(0.05, 0.1, (0, 0)), (0.0501, 0.1, (0, 0)), (0, 0.4, (0, 1))]:
        got = rig.price(alpha, beta, headroom_kw=0.0)
        envelope = Envelope(0, 0.099, 0.099, 0.1, 0.1)
        p, q = owner_step(0.099, 0, alpha, beta, cost.for_kind("pv"), envelope)
        assert (got.step_p_kw, got.step_q_kvar) == approx((1e3 * p - 99, 1e3 * q), rel=1e-9)
        assert (got.alpha, got.beta, got.p_saturated, got.q_saturated) == (alpha, beta, *saturated)
    assert rig.price(9).p_saturated


def test_short_steps_converge_on_the_best_response():
    rig = pv(settings={"cost": CostSettings(step_p=0.05, step_q=0.1)})
    assert rig.price(0.12, 0.02).step_p_kw == approx(-6)
    got = rig.price(0.12, 0.02, count=80)
    assert (got.step_p_kw, got.step_q_kvar) == approx((-20, -10))


def test_output_rises_by_the_headroom_at_most():
    rig = pv(20.0)
    rig.sun_kw = 90.0
    assert 24 < rig.price(headroom_kw=5).p_kw <= 25


@pytest.mark.parametrize(
    "fields",
    [
        {"alpha": math.nan},
        {"beta": math.inf},
        {"headroom_kw": math.nan},
        {"expires_ts": math.nan},
        {"expires_ts": 1000.5},  # expired by our own clock
        {"seq": 10},  # repeated
        {"seq": 9},  # out of order
        {"telemetry_seq": 3},  # not sent yet
        {"telemetry_seq": 0},
        {"epoch": 2, "telemetry_seq": 1},  # another controller's answer to the same telemetry
    ],
)
def test_an_invalid_incentive_is_never_acted_on(fields):
    rig = pv()
    rig.price(seq=10)
    valid = incentive(rig.telemetry, 0.3, seq=11)
    assert rig.offer(replace(valid, **fields)) is None
    assert rig.tick().alpha == 0
    assert rig.offer(valid).p_kw == approx(30)


def test_a_restarted_controller_is_followed_and_the_old_ones_stragglers_are_not():
    rig = pv()
    rig.price(0.06, seq=5000)
    straggler = incentive(rig.telemetry, 0.3, seq=5001)
    assert rig.price(0.12, epoch=2, seq=1, ts=-9e4, expires_ts=-9e4 + 15).p_kw == approx(60)
    assert rig.offer(straggler) is None


@pytest.mark.parametrize("options", [{}, {"delay_ticks": 2}])
@pytest.mark.parametrize("pu_at_full_sun", [0.07, 0.15])
def test_without_prices_it_settles_under_the_limit_and_does_not_hunt(options, pu_at_full_sun):
    rig, volts = pv(100.0, **options), []
    rig.price()
    assert rig.tick(2).state == State.CONTROLLED
    for _ in range(150):
        rig.device.v_pu = 1.02 + pu_at_full_sun * (rig.device.p_kw + rig.device.q_kvar / 2) / 100
        volts.append(rig.device.v_pu)
        before = rig.device.p_kw, rig.device.q_kvar
        rig.tick()
        assert (rig.device.p_kw, rig.device.q_kvar) == approx(before, abs=7)
    assert (rig.telemetry.state, rig.telemetry.alpha) == (State.FALLBACK, None)
    assert max(volts[60:]) < 1.05 and max(volts[100:]) - min(volts[100:]) < 0.001


def test_it_supports_a_low_voltage_and_returns_to_prices_smoothly():
    rig = pv()
    rig.price(0.42)
    rig.device.v_pu = 0.94
    assert rig.tick(120).q_kvar == approx(44, abs=0.3)
    path = [rig.telemetry, *(rig.price(0.3, 0.04) for _ in range(15))]
    assert (path[1].state, path[-1].p_kw, path[-1].q_kvar) == ("controlled", approx(30), -20)
    for before, after in itertools.pairwise(path):
        assert (after.p_kw, after.q_kvar) == approx((before.p_kw, before.q_kvar), abs=10.001)


@given(
    st.lists(
        st.tuples(
            st.floats(0, 110), st.none() | st.floats(-1, 1), st.floats(0, 200), st.floats(0.9, 1.1)
        ),
        max_size=40,
    ),
    st.booleans(),
)
def test_nothing_takes_a_limit_above_the_sites_cap(story, sensor):
    rig = pv(95.0, {"cap_kw": 70}, sensor=sensor)
    for rig.sun_kw, alpha, headroom_kw, rig.device.v_pu in story:
        got = rig.tick(4) if alpha is None else rig.price(alpha, alpha, headroom_kw=headroom_kw)
        assert got.p_kw <= 70 and got.available_kw <= 70
        assert decode(encode(got), Telemetry) == got
    limits = [command.p_kw for command in (*rig.commands, rig.agent.parting_command())]
    assert all(0 <= limit <= 70 for limit in limits if limit is not None)


def test_the_deadband_leans_to_the_safe_side():
    rig = pv()
    writes = rig.price(0.12, 0.02).writes
    assert rig.price(0.12 - 6e-4, 0.02 - 2e-4).writes == writes  # 0.1 kW and kvar the easy way
    assert rig.price(0.12 + 6e-4, 0.02 + 2e-4).writes == writes + 2


def test_a_limit_far_above_the_output_is_left_until_it_must_come_down():
    rig = pv(20.0)
    writes = rig.price(headroom_kw=50).writes
    assert rig.price(headroom_kw=58).writes == writes
    assert rig.price(headroom_kw=40).p_set_kw <= 60


def test_keep_alives_pass_the_deadband_and_hold_the_timer_off():
    rig = pv(controls="704")
    assert {rig.price(0.06).p_kw for _ in range(100)} == {70}
    assert [command.keep_alive for command in rig.commands] == [True] * 13


@pytest.mark.parametrize("sleeps", [True, False])
def test_nothing_is_written_at_night_and_timers_are_armed_on_waking(sleeps):
    rig = pv(controls="704", sleeps=sleeps)
    rig.price(0.06)
    rig.sun_kw = 0.0
    rig.tick()
    rig.commands.clear()
    for tick in range(100):
        rig.price(0.01 * tick, headroom_kw=100 - tick)
    assert not rig.commands
    assert (rig.telemetry.state == State.ASLEEP) == sleeps
    rig.sun_kw = 80.0
    assert rig.price(0.06, count=2).p_kw == approx(70)
    assert rig.commands[0].rearm and rig.device.p_control.remaining_s > 100


def test_ignored_set_points_are_reported_and_pardoned():
    rig = pv(obeys=False)
    got = rig.price(0.3, 0.04, count=200)
    assert (got.state, got.controls_p, got.controls_q) == (State.CONTROL_REFUSED, False, False)
    assert 2 <= sum(command.rearm for command in rig.commands) <= 6
    rig.device.obeys = True
    assert rig.price(0.3, 0.04, count=12).state == State.CONTROLLED


def test_a_slow_ramp_is_not_taken_for_a_refusal():
    rig = pv(99.0, ramp_per_s=0.05 / 60)
    assert {rig.price(0.3, 0.04).state for _ in range(150)} == {State.CONTROLLED}
    assert rig.telemetry.p_kw == approx(49)


@pytest.mark.parametrize("options", [{}, {"delay_ticks": 2}, {"ramp_per_s": 0.001}])
def test_the_estimate_finds_the_sun_behind_a_limit(options):
    rig = pv(30.0, sensor=False, **options)
    assert rig.price(count=3).available_kw == 30
    rig.price(0.06)
    rig.sun_kw = 80.0
    late = [rig.price(0.06) for _ in range(400)][200:]
    assert 65 < min(got.p_kw for got in late) < 76  # With a sensor it would be a steady 70.


def test_an_inverter_that_runs_under_its_limit_is_not_ratcheted_down():
    rig = pv(sensor=False)
    apply = rig.device.apply
    rig.device.apply = lambda new: apply(replace(new, p_kw=new.p_kw and new.p_kw - 1.5))
    assert min([rig.price(0.06).p_kw for _ in range(300)][100:]) > 60


def test_a_sensor_is_calibrated_while_the_inverter_runs_free():
    rig = pv(60.0)
    reading = rig.device.reading
    rig.device.reading = lambda: replace(reading(), available_kw=1.2 * rig.sun_kw)
    rig.price(count=300)
    assert rig.price(0.12, count=5).available_kw == approx(60, abs=0.1)


def test_a_device_with_no_controls_is_monitored():
    rig = pv(controls="none")
    got = rig.price(0.3, count=5)
    assert (got.state, got.p_kw, got.controls_p, rig.commands) == (State.MONITORING, 80, False, [])


@pytest.mark.parametrize(("alpha", "p_kw"), [(-0.37, 20), (-0.2, 0), (-0.09, -10)])
def test_a_battery_weighs_the_price_against_its_energy_and_its_wear(alpha, p_kw):
    cost = CostSettings(energy_value=0.2, wear=0.05)
    assert Direct(Battery("b", 100, 200, 0.9), cost=cost).price(alpha).p_kw == approx(p_kw)


@pytest.mark.parametrize(("alpha", "limit"), [(9, 0.8), (-9, 0.2)])
@pytest.mark.parametrize("ticks", [5, 20, 400])
def test_charge_stays_within_its_limits_even_if_the_gateway_dies(alpha, limit, ticks):
    rig = Direct(Battery("b", 100, 20, 0.85), soc_min=0.2, soc_max=0.8)
    assert rig.price(alpha, count=ticks).p_saturated
    for _ in range(50):
        rig.device.advance(0, 5)
    assert 0.2 <= rig.device.soc <= 0.8 and rig.device.p_kw == 0
    assert ticks < 400 or rig.device.soc == approx(limit, abs=0.005)


def test_after_a_cloud_the_estimate_catches_up_within_a_few_ticks():
    rig = pv(90.0, sensor=False)
    for rig.sun_kw in (90.0, 90.0, 60.0, 30.0, 30.0, 30.0, 30.0):
        rig.price(0.03)
    rig.sun_kw = 90.0
    assert rig.price(0.03, count=8).p_kw > 80


def test_a_cloud_does_not_wind_the_local_limit_up():
    rig = pv()
    rig.price(0.18)
    rig.sun_kw = 20.0
    rig.tick(100)
    rig.sun_kw = 100.0
    assert rig.tick().p_kw == approx(50)
    assert rig.tick(200).p_kw > 99
