import stat
import tomllib
from pathlib import Path

import pandapower
import pytest
from typer.testing import CliRunner

from controller.grid.cases.ieee37 import ieee37
from controller.grid.network import load_grid
from controller.realtime.feeder.gateways import Routes
from controller.settings import ControllerSettings
from edge.settings import GatewaySettings
from feederflex.cli import app
from feederflex.site import certify
from protocol.errors import InputError
from protocol.topics import Topics
from runtime.clock import ManualClock
from runtime.settings import load_settings
from simulator.plant.service import PlantService, PlantSettings

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("feederflex.cli.start_logging", lambda **_: None)


def init(*arguments):
    result = CliRunner().invoke(app, ["init", *arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout.splitlines()


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def read_site(folder):
    """The three kinds of settings, checked against each other."""
    folder = Path(folder)
    controller = load_settings(folder / "controller.toml", ControllerSettings)
    plant = load_settings(folder / "plant.toml", PlantSettings)
    paths = sorted(folder.glob("gateways/*.toml"))
    gateways = {path.stem: load_settings(path, GatewaySettings) for path in paths}
    PlantService(plant, ManualClock())

    routes = Routes(controller, load_grid(controller.network).devices)
    served = {name: f"127.0.0.1:{port}" for name, port in plant.ports.items()}
    served |= {device.name: device.address for device in plant.real}
    pairs = [(each, device) for each in gateways.values() for device in each.devices]
    assert not routes.unknown
    assert sorted(routes.device_of_topic) == sorted(
        Topics(each.feeder).telemetry(each.gateway, device.name) for each, device in pairs
    )
    assert {device.name: device.address for _, device in pairs} == served
    for each in (controller, *gateways.values()):
        each.broker.tls_context()
    return controller, plant, gateways


def test_the_bench_is_four_commands_and_is_the_example_in_deploy():
    assert init("my site") == [
        "feederflex broker",
        "feederflex plant 'my site/plant.toml'",
        "feederflex edge 'my site/gateways/bench.toml'",
        "feederflex controller 'my site/controller.toml'",
    ]
    assert len(read_site("my site")[2]["bench"].devices) == 19
    example = contents(DEPLOY / "bench")
    assert contents("my site") == {name: example[name] for name in example if ".toml" in name}


def test_the_field_has_a_gateway_a_device_spread_over_the_brokers():
    brokers = ("--broker", "a.example.net", "--broker", "[2001:db8::1]:9000")
    init("site", "--gateway-per-device", "--tls", "--feeder", "north", *brokers)
    controller, _, gateways = read_site("site")
    assert (controller.feeder, len(gateways)) == ("north", 19)
    urls = ("mqtts://a.example.net:8883", "mqtts://[2001:db8::1]:9000")
    assert (gateways["pv-4"].broker.urls, gateways["pv-7"].broker.urls) == (urls, urls[::-1])
    assert load_settings(Path("site/nightly.toml"), ControllerSettings).nightly.capacity_mw == 3.74
    keys = list(Path("site").rglob("*.key"))
    assert len(keys) == 19 + 7
    assert {stat.S_IMODE(key.stat().st_mode) for key in keys} == {0o600}


def test_a_real_inverter_gets_its_own_gateway_and_no_simulated_port():
    init("site", "--real", 'pv-7=/dev/serial/by-id/a "b"\\c')
    _, plant, gateways = read_site("site")
    assert [device.name for device in gateways["pv-7"].devices] == ["pv-7"]
    assert plant.real[0].address == '/dev/serial/by-id/a "b"\\c'
    assert "pv-7" not in plant.ports


@pytest.mark.parametrize("flags", [(), ("--tls",)])
def test_every_key_in_a_comment_is_one_that_is_accepted(flags):
    init("site", *flags)
    kinds = {"controller": ControllerSettings, "plant": PlantSettings}
    for path in Path("site").rglob("*.toml"):
        lines = path.read_text().splitlines()
        lines = [line[2:] if line[:2] == "# " and is_toml(line[2:]) else line for line in lines]
        if path.stem not in ("nightly", "operator"):
            assert lines != path.read_text().splitlines()
            path.write_text("\n".join(lines))
            load_settings(path, kinds.get(path.stem, GatewaySettings))


def is_toml(line):
    try:
        return bool(tomllib.loads(line))
    except tomllib.TOMLDecodeError:
        return False


def test_a_network_is_copied_and_its_names_stay_text():
    net = ieee37()
    labels = ['Roof"\n[[devices]]\rname = "x"\x7f\u2028{{ 1 + 1 }}', "bench", "monitor", "ca"]
    net.sgen.loc[:3, "name"] = labels
    pandapower.create_storage(net, 30, 0.0, 0.4, sn_mva=0.2, name="Größer Speicher")
    pandapower.to_json(net, "Süd 2.json")
    init("site", "--network", "Süd 2.json", "--real", "bench=192.0.2.1", "--tls")
    assert Path("site/network.json").read_bytes() == Path("Süd 2.json").read_bytes()
    controller, _, gateways = read_site("site")
    assert (controller.feeder, list(gateways)) == ("sud-2", ["bench-rest", "bench"])
    assert gateways["bench-rest"].devices[-2].kind == "battery"
    text = Path("site/gateways/bench-rest.toml").read_text(encoding="utf-8")
    assert '200 kVA: Roof" [[devices]] name = "x"' in text
    assert "{{ 1 + 1 }}" in text

    init("field", "--network", "Süd 2.json", "--gateway-per-device", "--tls")
    assert {"monitor", "ca"} < read_site("field")[2].keys()


def test_a_network_that_is_in_its_place_already_is_no_obstacle():
    pandapower.to_json(ieee37(), "network.json")
    init(".", "--network", "network.json")
    read_site(".")


def test_nothing_is_written_if_one_file_exists():
    Path("site").mkdir()
    Path("site/plant.toml").write_text("mine")
    with pytest.raises(InputError, match=r"site/plant\.toml exists"):
        init("site", "--tls")
    assert contents("site") == {"plant.toml": b"mine"}


def test_nothing_stays_if_one_file_cannot_be_written():
    Path("site").mkdir()
    Path("site/gateways").write_text("mine")
    with pytest.raises(InputError, match="site/gateways: File exists"):
        init("site")
    assert contents("site") == {"gateways": b"mine"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--case ieee37 --network a.json", "not both"),
        ("--network a.json", "a.json"),
        ("--feeder North/1", "--feeder is 'North/1'"),
        ("--broker mqtt.example.net", "Add --tls"),
        ("--tls --broker mqtts://a", "HOST:PORT"),
        ("--tls --broker a:70000", "HOST:PORT"),
        ("--tls --broker a..b", "HOST:PORT"),
        ("--ca elsewhere", "elsewhere/tls/ca.crt"),
        ("--real pv-5=192.0.2.1", "like pv-4="),
        ("--real substation=192.0.2.1", "like pv-4="),
        ("--real pv-4=a:b", "is not an address"),
        ("--real pv-4=192.0.2.1 --real pv-7=192.0.2.1", "repeats"),
        ("--modbus-port 65530", "do not fit"),
    ],
)
def test_bad_flags_are_named(flags, message):
    with pytest.raises(InputError, match=message):
        init("site", *flags.split())
    assert not Path("site").exists()


@pytest.mark.parametrize(
    ("gateways", "services", "message"),
    [
        (["new", "bench"], [], "delete both"),
        (["../tls/x"], [], "A name has"),
        (["controller"], [], "--service"),
        ([], ["ca"], "Give one of broker, controller"),
    ],
)
def test_certify_refuses_and_changes_nothing(gateways, services, message):
    init("site", "--tls")
    before = contents("site")
    with pytest.raises(InputError, match=message):
        certify(Path("site"), gateways, services)
    assert contents("site") == before


def test_revoking_needs_no_key_but_issuing_does():
    init("site", "--tls")
    Path("site/tls/ca.key").unlink()
    Path("site/gateways/bench.crt").unlink()
    certify(Path("site"))
    assert "bench" not in Path("site/broker/mosquitto.acl").read_text()
    with pytest.raises(InputError, match=r"ca\.key: missing"):
        certify(Path("site"), ["new"])
