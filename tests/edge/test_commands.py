"""`probe`, `commission` and `edge`, as an installer uses them."""

import asyncio
import contextlib
import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import msgspec
import pytest
from pytest import approx

from edge.device import Command
from edge.drivers import Driver
from edge.drivers.profile import built_in
from edge.settings import DeviceSettings
from edge.tools.probe import probe
from rigs.gateway import commissioned
from rigs.helpers import FEEDERFLEX, until
from runtime.embedded_broker import free_port
from simulator.devices import Bank, Battery, Faults, Inverter, SunSpecBank, serve_banks

EDGE = [sys.executable, "-m", "edge"]


async def run(*command):
    words = list(map(str, command))
    return await asyncio.to_thread(subprocess.run, words, capture_output=True, text=True)


def image(path):
    capture = json.loads(path.read_text())
    blocks = (enumerate(words, int(start)) for start, words in capture["blocks"].items())
    return Bank({cell: word for block in blocks for cell, word in block}), capture["base"]


async def test_probe_decodes_every_real_image_and_writes_nothing(real_data):
    folder = real_data / "sunspec"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        bank, base = image(folder / f"{name}.json")
        async with serve_banks({1: bank}) as port:
            given = None if base in (0, 40000, 50000) else base
            found = await probe(DeviceSettings(name="it", address=f"127.0.0.1:{port}", base=given))
        got = msgspec.to_builtins(found)
        assert {key: got[key.lower()] for key in expected} == expected, name
        assert not bank.written


@pytest.mark.parametrize(
    ("name", "nominal_v", "model", "written"),
    [
        # Offsets in the model, and raw values, for 45.5 % of the rating and -10 % as vars.
        ("fronius_symo3_float", 230, 123, {5: 45, 6: 0, 7: 0, 8: 0, 9: 1, 16: -14, 18: 0, 19: 0}
         | {20: 0, 21: 2, 22: 1}),
        ("sma_sb36_2025_full", 230, 123, {5: 4549, 15: -1000, 22: 1}),
        ("fimer_pvs", 462, 123, {5: 455, 7: 0, 9: 1, 15: -100, 19: 0, 21: 1, 22: 1}),
        ("emulated_dersec_700", 277, 704, {14: 1, 15: 455, 17: 1, 35: 1, 37: 1, 38: -1}
         | {39: -10000, 44: 1}),
    ],
)  # fmt: skip
async def test_real_inverters_get_only_the_writes_they_need(
    real_data, name, nominal_v, model, written
):
    bank, _ = image(real_data / "sunspec" / f"{name}.json")
    async with serve_banks({1: bank}) as port:
        settings = DeviceSettings(name="it", address=f"127.0.0.1:{port}", nominal_v=nominal_v)
        with contextlib.closing(Driver(settings)) as driver:
            assert 0.9 < (await driver.read()).v_pu < 1.1
            rating = driver.found.steering.nameplate.p_max_kw
            assert await driver.write(Command(0.455 * rating, -0.1 * rating))
    (start,) = (found.address for found in driver.found.survey.models if found.id == model)
    assert {cell - start: bank.words[cell] for cell in bank.written} == {
        offset: raw & 0xFFFF for offset, raw in written.items()
    }


@pytest.mark.parametrize("command", [FEEDERFLEX, EDGE])
async def test_probe_speaks_json_and_words(command):
    bank = SunSpecBank(Inverter("pv", 200))
    bank.device.advance(123.4, 0)
    async with serve_banks({7: bank}) as port:
        ask = [*command, "probe", f"127.0.0.1:{port}", "--unit", 7]
        found, words = await asyncio.gather(run(*ask, "--json"), run(*ask))
    expected = {"w": 123_400, "var": 0, "v": 230, "rating_w": 200_000}
    assert expected.items() <= json.loads(found.stdout).items()
    assert "123,400 W" in words.stdout and "power and vars" in words.stdout
    assert not bank.written


@pytest.mark.parametrize(
    ("arguments", "code", "complaint"),
    [
        (["probe", "http://x"], 2, "not an address"),
        (["probe", "127.0.0.1:1", "--unit", 300], 2, "unit"),
        (["probe", "127.0.0.1:1", "--profile", "acme"], 2, "fronius"),
        (["probe", f"127.0.0.1:{free_port()}"], 1, "no connection"),
        (["edge", "nowhere.toml"], 2, "nowhere.toml"),
    ],
    ids=["address", "unit", "profile", "absent", "config"],
)
async def test_a_mistake_gets_one_line(arguments, code, complaint):
    result = await run(*EDGE, *arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (code, "", 1)
    assert complaint in result.stderr


@pytest.mark.parametrize(
    "bank",
    [
        SunSpecBank(Inverter("pv", 100)),
        SunSpecBank(Inverter("pv", 100, controls="704", delay_ticks=3)),
        SunSpecBank(Inverter("pv", 100, controls="solaredge")),
        SunSpecBank(Inverter("pv", 100), Faults(needs_enable=True), maker="Fronius"),
        SunSpecBank(Battery("store", 100, 200, 0.9)),
        SunSpecBank(Battery("store", 100, 200, 0.9, soc=0.9, controls="124")),
    ],
)
async def test_commissioning_passes_and_restores_every_register(bank):
    before = dict(bank.words)
    checks = await commissioned(bank)
    assert [check.verdict for check in checks.values()] == ["ok"] * (4 + ("lapse" in checks))
    assert ("lapse" in checks) == isinstance(bank.device, Battery)
    assert bank.written and all(bank.words[cell] == before[cell] for cell in bank.written)
    assert not (bank.device.p_control.enabled or bank.device.q_control.enabled)


async def test_commissioning_restores_a_cap_and_leaves_unreadable_controls_open():
    capped = SunSpecBank(Inverter("pv", 100))
    capped.write(capped.point(123, "WMaxLimPct").address, [7000, 0, 0, 0, 1])
    assert (await commissioned(capped, cap_kw=70))["power"].verdict == "ok"
    assert capped.device.p_kw == 70
    blind = SunSpecBank(Inverter("pv", 100), Faults(unreadable_controls=True), maker="SMA")
    assert (await commissioned(blind))["power"].verdict == "ok"
    assert (blind.device.p_kw, blind.device.q_kvar) == (80, 0)


@pytest.mark.parametrize(
    ("takes", "reads", "advice"),
    [
        (True, False, "reverse `var_write_sign`"),
        (False, True, "reverse `var_read_sign`"),
        (True, True, "reverse `var_write_sign` and `var_read_sign`"),
    ],
)
async def test_commissioning_names_the_sign_that_is_wrong(takes, reads, advice):
    faults = Faults(takes_var_reversed=takes, reads_var_reversed=reads)
    check = (await commissioned(SunSpecBank(Inverter("pv", 100), faults)))["var signs"]
    assert check.verdict == "FAILED" and check.detail.endswith(advice)


async def test_commissioning_claims_no_more_than_it_saw():
    stiff = await commissioned(SunSpecBank(Inverter("pv", 100)), pu_per_kvar=0)
    assert stiff["var signs"].verdict == "unknown"
    deaf = await commissioned(SunSpecBank(Inverter("pv", 100, obeys=False)))
    assert (deaf["power"].verdict, deaf["vars"].verdict) == ("FAILED", "FAILED")
    shut = await commissioned(SunSpecBank(Inverter("pv", 100), Faults(refused_functions={6, 16})))
    assert "refused" in shut["power"].detail


async def test_a_solaredge_is_unlocked_only_when_asked():
    bank = SunSpecBank(Inverter("pv", 100, controls="solaredge"), Faults(locked=True))
    assert "--unlock" in (await commissioned(bank))["controls"].detail
    assert not bank.written
    await commissioned(bank, unlock=True)
    assert (await commissioned(bank))["power"].verdict == "ok"


@contextlib.asynccontextmanager
async def started(command, bank, folder, broker):
    bank.device.advance(80, 0)
    async with serve_banks({1: bank}) as port:
        config = folder / "gateway.toml"
        config.write_text(
            f'feeder = "f"\ngateway = "g"\ntick_s = 0.05\nbroker.urls = ["{broker.urls[0]}"]\n'
            f'[[devices]]\nname = "pv"\naddress = "127.0.0.1:{port}"\nsafe_kw = 25\n'
        )
        process = await asyncio.create_subprocess_exec(*FEEDERFLEX, command, config)
        try:
            await until(lambda: bank.device.p_control.enabled)
            yield process
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()


async def test_sigterm_leaves_the_safe_state(tmp_path, broker):
    bank = SunSpecBank(Inverter("pv", 100))
    async with started("edge", bank, tmp_path, broker) as process:
        process.terminate()
        assert await process.wait() == 0
    assert bank.device.p_control.value == approx(25, abs=0.02)


async def test_an_interrupted_commissioning_undoes_its_step(tmp_path, broker):
    bank = SunSpecBank(Inverter("pv", 100))
    async with started("commission", bank, tmp_path, broker) as process:
        process.send_signal(signal.SIGINT)
        assert await process.wait() == 1
    assert not bank.device.p_control.enabled


async def test_the_gateway_wheel_holds_the_gateway_alone_and_runs(tmp_path):
    source = Path(__file__).parents[2] / "deploy" / "edge"
    built = await run(sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, source)
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("feederflex_edge-*-py3-none-any.whl")
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    (info,) = site.glob("*.dist-info")
    assert {path.name for path in site.iterdir()} == {"edge", "protocol", "runtime", info.name}
    assert "feederflex-edge = edge.cli:main" in (info / "entry_points.txt").read_text()
    script = (
        f"import sys; sys.path.insert(0, {str(site)!r})\n"
        "import edge.cli, edge.gateway, edge.tools.commission, edge.tools.probe\n"
        "assert edge.__file__.startswith(sys.path[0]) and 'numpy' not in sys.modules\n"
        "print(*edge.drivers.profile.built_in())"
    )
    assert (await run(sys.executable, "-c", script)).stdout.split() == list(built_in())
