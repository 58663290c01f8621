"""The gateway against each kind of fault that real inverters are reported to show."""

import pytest
from pytest import approx

from edge.drivers import watch
from protocol.messages import State
from rigs.gateway import settings_for, wired
from simulator.devices import Faults, Inverter, Meter, SunSpecBank, serve_banks


def bank_of(maker="Feederflex", options=None, **faults):
    return SunSpecBank(Inverter("pv", 100, **options or {}), Faults(**faults), maker=maker)


async def assert_steers(rig):
    for alpha, beta in [(0.12, 0.02), (0.24, -0.04), (0, 0)]:
        got = await rig.price(alpha, beta)
        expected = approx((80 - alpha / 6e-3, -beta / 2e-3), abs=0.11)
        assert (rig.device.p_kw, rig.device.q_kvar) == expected
        assert (got.p_kw, got.q_kvar) == expected
        assert (got.state, got.v_pu) == (State.CONTROLLED, approx(1))


@pytest.mark.parametrize(
    ("bank", "settings"),
    [
        (bank_of(moving_scale_factors=True), {}),
        (bank_of(single_connection=True), {}),
        (bank_of(delay_s=0.01), {}),
        (bank_of(shy_s=0.5), {"timeout_s": 0.5}),
        (bank_of(refused_functions={16}), {}),
        (bank_of(refused_functions={6}), {}),
        (bank_of(common_length=65), {}),
        (bank_of(common_length=15), {}),
        (bank_of(end="zero"), {}),
        (bank_of(end="none"), {}),
        (bank_of(filler=300), {}),
        (bank_of(no_rating=True), {"rating_kw": 100}),
        (bank_of("SMA", unreadable_controls=True, refused_functions={6}), {}),
        (bank_of("KOSTAL Solar Electric", refused_functions={16}), {}),
        (bank_of("Fronius", needs_enable=True), {}),
        (bank_of(needs_enable=True), {"profile": "fronius"}),
        (bank_of(takes_var_reversed=True), {"var_write_sign": -1}),
        (bank_of(reads_var_reversed=True), {"var_read_sign": -1}),
        (SunSpecBank(Inverter("pv", 100), base=0), {}),
        (SunSpecBank(Inverter("pv", 100), base=50000), {}),
        (SunSpecBank(Inverter("pv", 100), base=4096), {"base": 4096}),
    ],
)
async def test_it_steers_in_spite_of(broker, bank, settings):
    async with wired(broker, bank, 80, **settings) as rig:
        await assert_steers(rig)


@pytest.mark.parametrize("night", ["zeros", "sentinels", "failure"])
async def test_a_night_has_no_writes_and_the_morning_a_new_scan(broker, night):
    bank = bank_of(options={"sleeps": True, "controls": "704"}, night=night)
    async with wired(broker, bank, 0) as rig:  # It starts in the dark.
        for filler in (10, 20):
            writes = bank.written.total()
            got = await rig.price(0.1, 0.1, count=3)
            await rig.tick(10)
            assert (got.state, got.controls_p) == (State.ASLEEP, False)
            assert (got.p_kw, got.v_pu) == ((0, 1) if night == "zeros" else (None, None))
            assert bank.written.total() == writes

            bank.faults.filler, rig.sun_kw = filler, 80
            await rig.price()
            await rig.price(count=10)  # back from its local curve, if it was on it
            await assert_steers(rig)
            assert rig.device.p_control.remaining_s > 60
            rig.sun_kw = 0
            await rig.tick()


async def test_models_that_move_by_day_are_found_again_before_any_write(broker):
    bank = bank_of()
    async with wired(broker, bank, 80) as rig:
        await rig.price(0.3)
        bank.faults.filler = 8
        await rig.tick()
        await assert_steers(rig)


@pytest.mark.parametrize("fault", ["zero_frames", "silent"])
async def test_a_bad_spell_is_reported_as_unknown_and_then_forgotten(broker, fault):
    bank = bank_of(single_connection=True)
    async with wired(broker, bank, 80, timeout_s=0.3) as rig:
        await rig.price(0.12)
        writes = bank.written.total()
        setattr(bank.faults, fault, True)
        await rig.tick()
        got = await rig.price(0.3, count=2)
        assert (got.state, got.v_pu, got.p_kw) == (State.UNREACHABLE, None, None)
        assert bank.written.total() == writes
        setattr(bank.faults, fault, False)
        await rig.tick()
        await assert_steers(rig)


async def test_a_write_that_gets_no_answer_is_sent_again(broker):
    bank = bank_of()
    async with wired(broker, bank, 80, timeout_s=0.3) as rig:
        await rig.price()
        bank.faults.silent = True
        await rig.price(0.3)
        bank.faults.silent = False
        await rig.tick()
        assert (await rig.price(0.3)).p_kw == approx(30, abs=0.03)


async def test_a_second_client_is_turned_away_and_the_gateway_goes_on(broker):
    async with wired(broker, bank_of(single_connection=True), 80) as rig:
        async with watch(settings_for(rig.device, rig.port)) as read:
            assert await read() is None
        await assert_steers(rig)


async def test_refused_writes_are_a_state_of_their_own_until_they_are_allowed(broker):
    bank = bank_of(refused_functions={6, 16})
    async with wired(broker, bank, 80) as rig:
        got = await rig.price(0.3)
        assert (got.state, got.controls_p, got.writes) == (State.CONTROL_REFUSED, False, 0)
        bank.faults.refused_functions = set()
        await assert_steers(rig)


async def test_a_locked_solaredge_is_never_unlocked_by_the_gateway(broker):
    bank = bank_of(options={"controls": "solaredge"}, locked=True)
    async with wired(broker, bank, 80) as rig:
        assert (await rig.price(0.3)).state == State.CONTROL_REFUSED
    assert not bank.written


async def test_writes_that_are_accepted_and_ignored_are_found_out(broker):
    async with wired(broker, bank_of(options={"obeys": False}), 80) as rig:
        assert (await rig.price(0.3, count=8)).state == State.CONTROL_REFUSED


async def test_a_slow_ramp_is_waited_for(broker):
    async with wired(broker, bank_of(options={"ramp_per_s": 0.002}), 99) as rig:
        assert {(await rig.price(0.18)).state for _ in range(32)} == {State.CONTROLLED}
        assert rig.device.p_kw == approx(69, abs=0.03)


async def test_a_limit_that_lapsed_unseen_is_judged_by_the_output_and_renewed(broker):
    bank = bank_of(hides_lapse=True, needs_enable=True)
    async with wired(broker, bank, 80, unattended="release") as rig:
        await rig.price(0.3)
        rig.device.advance(80, 600)
        assert (await rig.price(0.3)).p_kw == 80
        assert (await rig.price(0.3, count=4)).p_kw == approx(30, abs=0.03)


async def test_only_set_points_are_cycled_and_nothing_else_is_ever_touched(broker):
    bank = bank_of("SMA", refused_functions={6})
    for _ in range(2):  # A restart finds the flags in place.
        async with wired(broker, bank, 80) as rig:
            for tick in range(10):
                await rig.price(0.1 + 0.01 * tick, 0.01 * tick)
            assert 20 <= rig.telemetry.writes <= 23
    counts = {"WMaxLimPct": 22, "VArWMaxPct": 22, "WMaxLim_Ena": 1, "VArPct_Ena": 1}
    counts["VArPct_Mod"] = 1
    assert bank.written == {bank.point(123, name).address: n for name, n in counts.items()}


async def test_a_fronius_gets_its_limit_and_its_flag_in_one_request(broker):
    bank = bank_of("Fronius", needs_enable=True)
    async with wired(broker, bank, 80) as rig:
        writes = (await rig.price(0.1)).writes
        assert (await rig.price(0.2)).writes == writes + 1


async def test_a_flag_can_be_toggled_for_a_device_that_needs_it(broker, tmp_path):
    (tmp_path / "odd.toml").write_text('enable = "toggle"')
    bank = bank_of(needs_enable=True)
    async with wired(broker, bank, 80, profile_file=tmp_path / "odd.toml") as rig:
        await assert_steers(rig)
        assert bank.written[bank.point(123, "WMaxLim_Ena").address] == 6


async def test_a_device_with_no_rating_is_only_monitored(broker, caplog):
    async with wired(broker, bank_of(no_rating=True), 80) as rig:
        assert (await rig.price(0.3)).state == State.MONITORING
    assert "rating_kw" in caplog.text


@pytest.mark.parametrize("settings", [{"nominal_v": 120}, {"rating_kw": 10}])
async def test_a_reading_at_odds_with_the_settings_is_dropped(broker, settings, caplog):
    async with wired(broker, bank_of(), 80, **settings) as rig:
        assert (await rig.price(0.3, count=2)).state == State.UNREACHABLE
    assert caplog.text.count(*settings) == 1


async def test_a_fronius_meter_is_turned_round():
    bank = SunSpecBank(Meter("meter"), Faults(counts_import=True), maker="Fronius")
    bank.device.p_kw = 12
    async with serve_banks({1: bank}) as port, watch(settings_for(bank.device, port)) as read:
        assert (await read()).p_kw == 12
