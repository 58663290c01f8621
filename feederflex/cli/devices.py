"""The gateway's commands. `feederflex-edge`, of the gateway-only wheel, has the same three."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edge.cli import HELP, WAIT_S

Config = Annotated[Path, Argument(help=HELP["config"])]


def edge(config: Config) -> None:
    """Run the gateway until it is stopped."""
    from edge.gateway import run_gateway

    run_gateway(config)


def probe(
    address: Annotated[str, Argument(help=HELP["address"])],
    unit: Annotated[int, Option(help=HELP["unit"])] = 1,
    as_json: Annotated[bool, Option("--json", help=HELP["json"])] = False,
    base: Annotated[int | None, Option(help=HELP["base"])] = None,
    kind: Annotated[str | None, Option(help=HELP["kind"])] = None,
    profile: Annotated[str | None, Option(help=HELP["profile"])] = None,
    baud: Annotated[int | None, Option(help=HELP["baud"])] = None,
    parity: Annotated[str | None, Option(help=HELP["parity"])] = None,
    stop_bits: Annotated[int | None, Option(help=HELP["stop-bits"])] = None,
    timeout: Annotated[float | None, Option(help=HELP["timeout"])] = None,
) -> None:
    """Read a device. Nothing is written."""
    from edge.probe import run_probe

    line = {"baud": baud, "parity": parity, "stop_bits": stop_bits, "timeout_s": timeout}
    place = {"unit": unit, "base": base, "kind": kind}
    print(run_probe(address, as_json=as_json, profile=profile, **place, **line))


def commission(
    config: Config,
    device: Annotated[str | None, Option(help=HELP["device"])] = None,
    wait: Annotated[float, Option(help=HELP["wait"])] = WAIT_S,
    unlock: Annotated[bool, Option("--unlock", help=HELP["unlock"])] = False,
) -> None:
    """Try a small step in P and Q on a gateway's devices, and undo it."""
    from edge.commission import run_commission

    run_commission(config, device=device, wait_s=wait, unlock=unlock)


COMMANDS = (edge, probe, commission)
