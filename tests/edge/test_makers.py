"""The makers without SunSpec: our profiles against devices that were written from the facts."""

from pathlib import Path

import msgspec
import pytest
from pytest import approx

from edge.device import Command
from edge.drivers import Driver
from edge.drivers.profile import DeviceProfile, Variant, built_in
from edge.drivers.register_map import Condition, Control, Direction, Mode, Quantity, RegisterMap
from edge.settings import DeviceSettings, GatewaySettings, HomeSettings
from edge.tools.probe import in_words, probe
from rigs.devices import (
    MAKERS,
    SUNSPEC,
    WITH_BATTERY,
    battery,
    battery_of,
    inverter,
    made,
)
from rigs.gateway import Line, commissioned, driven, settings_for, stationed, units_of
from simulator.devices import Bank, Hybrid, serve_banks
from simulator.devices.makers import Growatt, Huawei, Sungrow, Victron

DOCS = Path(__file__).parents[2] / "docs"
PRICE_PER_KW = 0.006


def test_every_profile_without_sunspec_has_a_simulated_device_and_states_its_facts():
    profiles = {name: profile for name, profile in built_in().items() if not profile.sunspec}
    assert profiles.keys() == MAKERS.keys()
    assert all(each.facts.confirmed and each.facts.unconfirmed for each in profiles.values())


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("battery_kw", [-2.4, 1.2])
async def test_it_reads_what_the_device_does(name, battery_kw):
    bank, settings = made(name)
    device, store = bank.device, battery_of(bank.device)
    device.v_pu, device.phase_v_pu = 1.04, (1.02, 1.04, 0.99)
    if store:
        store.apply(Command(battery_kw, None))
    async with stationed(bank, 6, **settings | {"trust": ()}) as rig:
        got = rig.telemetry
    assert (got.v_a_pu, got.v_b_pu, got.v_c_pu) == approx(device.phase_v_pu)
    assert (got.p_kw, got.rating_kva) == approx((device.p_kw, device.rating_kva))
    assert got.soc == (0.5 if store else None)
    assert got.battery_kw == (approx(battery_kw) if isinstance(device, Hybrid) else None)


@pytest.mark.parametrize("name", [name for name in MAKERS if name != "victron"])
async def test_an_untried_control_is_never_written(name):
    bank, settings = made(name)
    async with stationed(bank, 8, **settings | {"trust": ()}) as rig:
        got = await rig.price(0.03, 0.004, count=5)
        await rig.station.leave()
    assert (got.state, bank.written) == ("monitoring", {})


@pytest.mark.parametrize("name", [name for name in WITH_BATTERY if name not in SUNSPEC])
async def test_a_battery_charges_holds_steady_discharges_and_is_given_back(name):
    bank, settings = made(name)
    store = battery_of(bank.device)
    async with stationed(bank, 4, unattended="release", **settings) as rig:
        await rig.price(2 * PRICE_PER_KW, count=2)
        for _ in range(70):  # longer than any of their timers
            await rig.price(2 * PRICE_PER_KW)
            assert store.p_kw == approx(-2, abs=0.1)
        await rig.price(-0.5 * PRICE_PER_KW, count=15)
        assert store.p_kw == approx(0.5, abs=0.1)
        await rig.station.leave()
    assert not store.p_control.enabled


@pytest.mark.parametrize("name", ["sungrow-sg", "solis"])
async def test_a_limit_is_written_only_when_it_has_work_and_opens_to_what_was_found(name):
    bank, settings = made(name)
    async with stationed(bank, 8, **settings) as rig:
        await rig.price(headroom_kw=1, count=5)
        limit = 5007 if name == "sungrow-sg" else 3051
        assert not bank.written[limit]
        assert (await rig.price(3 * PRICE_PER_KW, count=13)).p_kw == approx(5, abs=0.3)
        rig.sun_kw = 5.05
        await rig.price(count=370)
        assert (rig.device.p_control.value, bank.written[limit]) == (approx(11), 2)


async def test_a_single_phase_victron_gets_its_whole_set_point_on_that_phase():
    device = battery()
    device.phase_v_pu = (1.0,)
    async with stationed(Victron(device), profile="victron", rating_kw=5) as rig:
        got = await rig.price(-3 * PRICE_PER_KW)
    assert (got.p_a_kw, got.p_b_kw, set(rig.bank.written)) == (approx(3), None, {37})


@pytest.mark.slow  # It keeps to the pauses that each maker needs.
@pytest.mark.parametrize("name", MAKERS)
async def test_probe_recognises_it_and_writes_nothing(name):
    bank, _ = made(name)
    bank.device.advance(6, 5)
    async with serve_banks(units_of(bank)) as port:
        found = await probe(DeviceSettings(name="it", address=f"127.0.0.1:{port}"), any_unit=True)
    kind = settings_for(bank.device).kind
    assert (found.profile, found.kind, found.w) == (name, kind, approx(1e3 * bank.device.p_kw))
    assert f'profile = "{name}"' in found.notes[0] and found.unconfirmed[0] in in_words(found)
    assert not any(each.written for each in units_of(bank).values())


@pytest.mark.parametrize(("make", "name"), [(Huawei, "huawei"), (Growatt, "growatt")])
async def test_one_without_a_battery_is_not_taken_for_a_hybrid(make, name):
    bank = make(inverter())
    bank.device.advance(6, 5)
    settings = settings_for(bank.device, unit=bank.unit, profile=name)
    found = await Driver(settings, Line(settings, bank)).discover(None)
    assert (found.survey.kind, (await found.sensing.measure())["w"]) == ("pv", 6000)


@pytest.mark.parametrize("name", MAKERS)
async def test_commissioning_switches_on_what_it_has_tried(name, tmp_path, monkeypatch):
    bank, settings = made(name)
    monkeypatch.setattr("edge.drivers.driver.Bus", lambda settings: Line(settings, bank))
    settings, before = settings | {"trust": ()}, dict(bank.words)
    checks = await commissioned(bank, 2e-3, state_dir=tmp_path, **settings)
    assert "FAILED" not in {check.verdict for check in checks.values()}
    assert bank.written and all(bank.words[cell] == before[cell] for cell in bank.written)
    async with stationed(bank, 8, state_dir=tmp_path, **settings) as rig:
        got = await rig.price()
    assert (got.controls_p, got.controls_q) == (
        True,
        name in ("huawei", "sungrow-sg", "growatt-tlx"),
    )


async def test_vars_stay_off_until_the_voltage_has_confirmed_their_sign(tmp_path):
    bank, settings = Sungrow(inverter()), {"profile": "sungrow-sg", "state_dir": tmp_path}
    await commissioned(bank, 0.0, **settings)
    async with stationed(bank, 8, **settings) as rig:
        assert (rig.telemetry.controls_p, rig.telemetry.controls_q) == (True, False)
    await commissioned(bank, 2e-3, **settings)
    async with stationed(bank, 8, var_write_sign=-1, **settings) as rig:  # That was not tried.
        assert not rig.telemetry.controls_q


DEYE_LIKE = """sunspec = false
[registers]
w = { address = 0, high_address = 7, type = "int32" }
soc = { address = 1 }
rating_w = 5000
[registers.target]
setpoint = { address = 2, type = "int16" }
volts = { address = 3, scale = 0.1 }
enable = { address = 4, mask = 0b100 }
"""


async def test_words_apart_amperes_and_single_bits(tmp_path):
    (tmp_path / "map.toml").write_text(DEYE_LIKE)
    bank = Bank({0: 0xFFFF, 7: 0xFFFF, 1: 50, 2: 0, 3: 500, 4: 0b1001})
    async with driven(bank, kind="battery", profile_file=tmp_path / "map.toml") as driver:
        assert (await driver.read()).p_kw == -0.001
        assert await driver.write(Command(2, None))
        assert (bank.words[2], bank.words[4]) == (40, 0b1101)
        bank.words[4] |= 0b10
        assert await driver.write(Command(None, None, release_p=True))
    assert (bank.words[2], bank.words[4]) == (0, 0b1011)


async def test_a_profile_may_give_only_what_differs_from_a_built_in_one(tmp_path):
    (tmp_path / "mine.toml").write_text('like = "sungrow-sg"\nregisters.rating_w = 8000')
    async with stationed(Sungrow(inverter()), 6, profile_file=tmp_path / "mine.toml") as rig:
        assert (rig.telemetry.p_kw, rig.telemetry.rating_kva) == (6, 8)


@pytest.mark.parametrize(
    ("section", "pages"),
    [
        *(
            (each, ["profiles"])
            for each in (
                DeviceProfile,
                Variant,
                RegisterMap,
                Control,
                Quantity,
                Direction,
                Mode,
                Condition,
            )
        ),
        *(
            (each, ["gateway", "devices"])
            for each in (DeviceSettings, GatewaySettings, HomeSettings)
        ),
    ],
)
def test_every_key_is_documented(section, pages):
    text = " ".join((DOCS / f"{page}.md").read_text() for page in pages)
    keys = {field.name for field in msgspec.structs.fields(section)}
    assert {key for key in keys if key not in text and key[:-2] + "_a" not in text} == set()
