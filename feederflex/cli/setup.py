"""Setting up a site: `init`, `certify` and `broker`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from feederflex.cli import terminal
from feederflex.cli.flags import networks
from protocol.errors import InputError

Folder = Annotated[Path, Argument(metavar="DIR", help="The site's folder.")]


def init(
    folder: Folder,
    case: networks.Case = None,
    network: networks.Network = None,
    add_pv: networks.AddPv = None,
    voltage_limits: networks.VoltageLimits = None,
    steer: networks.Steer = None,
    feeder: Annotated[
        str | None, Option(metavar="NAME", help="Its name in topics. By default the network's.")
    ] = None,
    tls: Annotated[
        bool, Option("--tls", help="Make a private CA, certificates and a broker's access rules.")
    ] = False,
    ca: Annotated[
        Path | None, Option(metavar="DIR", help="Like --tls, with the CA of another site.")
    ] = None,
    broker: Annotated[
        list[str] | None,
        Option(metavar="HOST[:PORT]", help="By default this machine. Repeat it for a cluster."),
    ] = None,
    gateway_per_device: Annotated[
        bool, Option("--gateway-per-device", help="As in the field. By default one serves all.")
    ] = False,
    real: Annotated[
        list[str] | None,
        Option(metavar="DEVICE=ADDRESS", help="A real inverter, on a gateway of its own."),
    ] = None,
    scada: Annotated[
        str | None,
        Option(metavar="HOST[:PORT]", help="An IEC 104 station, which the plant serves."),
    ] = None,
    modbus_port: Annotated[
        int, Option(metavar="N", min=1, max=65535, help="The simulated devices' first port.")
    ] = 15020,
) -> None:
    """Write settings for a controller, gateways and a simulated plant, which run as they are."""
    from controller.settings.bid import checked
    from controller.settings.network import Changes
    from feederflex.site import plan_site, start_commands, write_site

    plan = plan_site(
        networks.chosen(case, network) or "ieee37",
        checked(Changes, networks.changes(add_pv, voltage_limits, steer)),
        feeder=feeder,
        brokers=broker or (),
        tls=tls,
        ca_site=ca,
        gateway_per_device=gateway_per_device,
        real=real or (),
        scada=scada,
        modbus_port=modbus_port,
    )
    write_site(folder, plan)
    terminal.say(f"Wrote {folder} for the {len(plan.grid.devices)} devices of {plan.feeder}.")
    if plan.tls:
        terminal.say(f"Whoever has {folder / 'tls/ca.key'} can pose as the broker. Keep it apart.")
    terminal.say("Run each of these in a terminal of its own, in any order:")
    print("\n".join(start_commands(folder, plan)))


def certify(
    folder: Folder,
    gateways: Annotated[
        list[str] | None, Argument(metavar="GATEWAY", help="Gateways that need a certificate.")
    ] = None,
    service: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="broker, controller, standby, nightly or monitor."),
    ] = None,
    operator: Annotated[
        list[str] | None, Option(metavar="NAME", help="Someone who may give orders.")
    ] = None,
    monitor: Annotated[
        list[str] | None, Option(metavar="NAME", help="A tool that reads the feeder's topics.")
    ] = None,
    renew: Annotated[
        bool, Option("--renew", help="Give a new term to the certificates that are due.")
    ] = False,
    within: Annotated[
        int, Option(metavar="DAYS", min=0, max=36_500, help="What --renew takes to be due.")
    ] = 30,
) -> None:
    """Issue certificates, and rewrite the access rules to admit just those in the folder."""
    from feederflex import site

    names = (gateways or (), service or (), operator or (), monitor or ())
    if not renew:
        print(*site.certify(folder, *names), sep="\n")
        terminal.say("The rules take effect once the broker has them and gets SIGHUP.")
    elif any(names):
        raise InputError("--renew finds those that are due by itself. Give it no names.")
    elif written := site.renew(folder, within):
        print(*written, sep="\n")
        terminal.say(
            "Copy each over its old one, wherever that is in use. Controllers and gateways take "
            "it up within a minute. Restart a broker or a monitor."
        )
    else:
        terminal.say(f"No certificate expires within {within} days.")


def broker(
    port: Annotated[int, Option(metavar="N", min=1, max=65535, help="Its MQTT port.")] = 1883,
) -> None:
    """Run an MQTT broker for the bench: on loopback, with no access rules."""
    from runtime.embedded_broker import LOOPBACK, serve_broker
    from runtime.process import run_until_signalled

    run_until_signalled(serve_broker(port, lambda: print(f"mqtt://{LOOPBACK}:{port}", flush=True)))


COMMANDS = (init, certify, broker)
