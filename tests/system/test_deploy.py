"""The files in deploy/, as far as they can be checked with no systemd running and no engine."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from controller.settings import ControllerSettings
from edge.settings import GatewaySettings
from feederflex.operating import find_operator
from runtime.settings import load_settings
from simulator.plant.service import PlantSettings

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
SCRIPTS = Path(sys.executable).parent
PATH = f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"
SERVICES = [f"feederflex-{name}@.service" for name in ("controller", "edge", "nightly")]


def run(program, *arguments, **options):
    if not shutil.which(program, path=PATH):
        pytest.skip(f"{program} is not installed")
    done = subprocess.run(
        [program, *map(str, arguments)],
        capture_output=True,
        text=True,
        env={**os.environ, "PATH": PATH},
        **options,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def units(tmp_path):
    """The units, with this environment in place of /opt/feederflex."""
    for path in DEPLOY.glob("systemd/*@.*"):
        text = path.read_text().replace("/opt/feederflex/bin", str(SCRIPTS))
        (tmp_path / path.name).write_text(text)
    return tmp_path


@pytest.mark.parametrize("name", [*SERVICES, "feederflex-nightly@.timer"])
def test_systemd_accepts_each_unit(units, name):
    run("systemd-analyze", "verify", "--recursive-errors=no", units / name)


@pytest.mark.parametrize("name", SERVICES)
def test_each_service_is_confined_and_its_command_exists(units, name):
    run("systemd-analyze", "security", "--offline=true", "--threshold=40", units / name)
    *command, _ = shlex.split(re.search("ExecStart=(.*)", (units / name).read_text())[1])
    assert "config" in run(*command, "--help", cwd=units).lower()


def test_the_gateway_has_the_usb_serial_drivers_loaded_before_its_devices_are_allowed():
    unit = (DEPLOY / "systemd/feederflex-edge@.service").read_text()
    for key in ("Wants", "After"):
        named = " ".join(re.findall(f"(?m)^{key}=(.*)", unit)).split()
        assert {"modprobe@usbserial.service", "modprobe@cdc_acm.service"} <= set(named)


def test_the_container_gets_every_package_and_bears_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    recipe = (DEPLOY / "container/Containerfile").read_text()
    copied = {
        name for line in re.findall(r"(?m)^COPY ([^-].*) \S+$", recipe) for name in line.split()
    }
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied >= {*packages, "pyproject.toml", project["project"]["readme"]}
    assert all((ROOT / name).exists() for name in copied)
    for name in ("container/compose.yaml", "kubernetes/controller.yaml"):
        tags = re.findall(r"image: feederflex:(\S+)", (DEPLOY / name).read_text())
        assert set(tags) == {project["project"]["version"]}


@pytest.mark.slow
def test_the_compose_script_writes_a_site_for_its_containers_once(tmp_path):
    text = (DEPLOY / "container/compose.yaml").read_text()
    script = re.search(r"(?s)- \|\n(.*?)\n\n", text)[1]
    parts = {name: tmp_path / "parts" / name for name in re.findall(r":/parts/(\w+)", text)}
    for folder in (tmp_path / "site", *parts.values()):
        folder.mkdir(parents=True)
    for _ in range(2):
        run("sh", "-ec", script, cwd=tmp_path / "site")
    controller = load_settings(parts["controller"] / "controller.toml", ControllerSettings)
    plant = load_settings(parts["plant"] / "plant.toml", PlantSettings)
    gateway = load_settings(parts["gateway"] / "bench.toml", GatewaySettings)
    operator = find_operator(parts["order"] / "operator.toml")
    assert all(each.broker.tls_context() for each in (controller, gateway, operator))
    keys = {name: [key.name for key in folder.rglob("*.key")] for name, folder in parts.items()}
    assert keys == {
        "broker": ["broker.key"],
        "plant": [],
        "gateway": ["bench.key"],
        "controller": ["controller.key"],
        "order": ["operator.key"],
    }
    assert controller.broker.urls == gateway.broker.urls == ("mqtts://broker:8883",)
    assert controller.web.host == plant.host == "0.0.0.0"
    assert f':{controller.web.port}"]' in text
    addresses = {device.name: device.address for device in gateway.devices}
    assert addresses == {name: f"plant:{port}" for name, port in plant.ports.items()}


def test_compose_accepts_its_file_and_gives_the_authority_to_no_running_container():
    compose = ("docker-compose", "--file", DEPLOY / "container/compose.yaml", "--profile", "order")
    services = json.loads(run(*compose, "config", "--format", "json"))["services"]
    del services["init"]
    for name, service in services.items():
        assert {volume["source"] for volume in service["volumes"]} - {"cache"} == {name}


def test_one_word_turns_all_the_probes_to_https():
    probes = re.findall(r"httpGet: .*", (DEPLOY / "kubernetes/controller.yaml").read_text())
    schemes = [re.search(r"scheme: (.*) }", probe)[1] for probe in probes]
    assert schemes == ["&scheme HTTP", "*scheme", "*scheme"]


@pytest.mark.slow
def test_the_manifest_fits_the_schemas_of_kubernetes():
    assert "statefulset" in run(
        "kubernetes-validate", "--strict", DEPLOY / "kubernetes/controller.yaml"
    )
