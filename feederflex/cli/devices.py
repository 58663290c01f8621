"""The gateway's commands. `feederflex-edge`, of the gateway-only wheel, has the same four."""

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
    unit: Annotated[int | None, Option(help=HELP["unit"])] = None,
    as_json: Annotated[bool, Option("--json", help=HELP["json"])] = False,
    base: Annotated[int | None, Option(help=HELP["base"])] = None,
    kind: Annotated[str | None, Option(help=HELP["kind"])] = None,
    profile: Annotated[str | None, Option(help=HELP["profile"])] = None,
    baud: Annotated[int | None, Option(help=HELP["baud"])] = None,
    parity: Annotated[str | None, Option(help=HELP["parity"])] = None,
    stop_bits: Annotated[int | None, Option(help=HELP["stop-bits"])] = None,
    timeout: Annotated[float | None, Option(help=HELP["timeout"])] = None,
    framing: Annotated[str | None, Option(help=HELP["framing"])] = None,
    echo: Annotated[bool, Option("--echo", help=HELP["echo"])] = False,
    nominal_v: Annotated[float | None, Option(help=HELP["nominal-v"])] = None,
) -> None:
    """Read a device. Nothing is written."""
    from edge.tools.probe import run_probe

    line = {"baud": baud, "parity": parity, "stop_bits": stop_bits, "timeout_s": timeout}
    place = {"unit": unit, "base": base, "kind": kind, "framing": framing, "echo": echo}
    print(
        run_probe(address, as_json=as_json, profile=profile, nominal_v=nominal_v, **place, **line)
    )


def commission(
    config: Config,
    device: Annotated[str | None, Option(help=HELP["device"])] = None,
    wait: Annotated[float, Option(help=HELP["wait"])] = WAIT_S,
    unlock: Annotated[bool, Option("--unlock", help=HELP["unlock"])] = False,
) -> None:
    """Try a small step in P and Q on a gateway's devices, and undo it."""
    from edge.tools.commission import run_commission

    run_commission(config, device=device, wait_s=wait, unlock=unlock)


def release(
    config: Config, device: Annotated[str | None, Option(help=HELP["device"])] = None
) -> None:
    """Put a gateway's devices back as they were found."""
    from edge.tools.release import run_release

    run_release(config, device=device)


COMMANDS = (edge, probe, commission, release)
