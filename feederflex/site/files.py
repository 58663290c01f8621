"""Writing a new site's folder."""

import os
import shlex
from pathlib import Path

from feederflex.site.certifying import BROKER, first_credentials
from feederflex.site.plan import Plan
from feederflex.site.writing import Files, create_all, renderer, writing
from protocol.errors import InputError
from protocol.messages import Schedule
from runtime.broker import is_loopback
from runtime.embedded_broker import LOOPBACK
from runtime.process import login_name

MOST_COMMANDS_SHOWN = 3  # for gateways


def write_site(folder: Path, plan: Plan) -> None:
    """Write every file of a new site, or none."""
    files = _settings(plan)
    if plan.tls:
        files |= first_credentials(plan)
    with writing(folder):
        for name, path in plan.network_files.items():
            if not ((folder / name).exists() and (folder / name).samefile(path)):
                files[name] = path.read_bytes()
        for name in files:
            if os.path.lexists(folder / name):
                raise InputError(f"{folder / name} exists, and is kept. Choose another folder.")
        create_all(folder, files)


def start_commands(folder: Path, plan: Plan) -> list[str]:
    """What to run, each in a terminal of its own."""

    def path(name: str) -> str:
        return shlex.quote(str(folder / name))

    port = plan.brokers[0].port
    if plan.tls:
        broker = (
            f"(cd {path(BROKER)} && nats-server -c nats.conf)  # or mosquitto -c mosquitto.conf"
        )
    else:
        broker = "feederflex broker" + (f" --port {port}" if port != 1883 else "")
    gateways = [f"feederflex edge {path(f'gateways/{name}.toml')}" for name in plan.gateways]
    if len(gateways) > MOST_COMMANDS_SHOWN:
        gateways = [f"{gateways[0]}  # and likewise for the other {len(gateways) - 1}"]
    return [
        broker,
        f"feederflex plant {path('plant.toml')}",
        *gateways,
        f"feederflex controller {path('controller.toml')}",
    ]


def _settings(plan: Plan) -> Files:
    render = renderer(plan)
    files = {name: render(name) for name in ("controller.toml", "plant.toml")}
    places = {device.name: device for device in plan.grid.devices}
    for turn, (gateway, devices) in enumerate(plan.gateways.items()):
        files[f"gateways/{gateway}.toml"] = render(
            "gateway.toml", gateway=gateway, devices=devices, places=places, turn=turn
        )
    if plan.tls:
        files["nightly.toml"] = render("nightly.toml")
        local = all(is_loopback(address.host) for address in plan.brokers)
        for name in ("broker/mosquitto.conf", "broker/nats.conf"):
            files[name] = render(
                Path(name).name,
                host=plan.brokers[0].host.replace("localhost", LOOPBACK) if local else "0.0.0.0",
                port=plan.brokers[0].port,
                max_bytes=Schedule.MAX_BYTES + 1024,
                user=login_name() or "mosquitto",
            )
    return files
