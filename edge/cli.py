"""The `feederflex-edge` command: the gateway's four commands, with no dependency for parsing."""

import argparse
import io
import logging
import sys
from pathlib import Path

from protocol.errors import FeederflexError, InputError
from runtime.process import start_logging

# Shared with the `feederflex` command, so that the two read alike.
HELP = {
    "config": "The gateway's settings file.",
    "address": "HOST:PORT, or a serial port such as /dev/ttyUSB0.",
    "unit": "The Modbus unit id. By default 1, and then those of the makers without SunSpec.",
    "json": "Print JSON, and not words.",
    "base": "The address of the SunSpec marker, if it is not 40000, 0 or 50000.",
    "kind": "pv, battery, hybrid or meter. By default an inverter is looked for, then a meter.",
    "profile": "A vendor profile's name, or a TOML file. By default the maker's.",
    "baud": "The serial line's speed; 9600 by default.",
    "parity": "The serial line's parity: N (the default), E or O.",
    "stop-bits": "The serial line's stop bits: 1 (the default) or 2.",
    "framing": "At HOST:PORT: tcp (the default), or rtu for a serial converter.",
    "echo": "The RS-485 adapter sends each request back before the reply.",
    "timeout": "Seconds to wait for each reply.",
    "nominal-v": "The grid's volts to neutral, to tell those between phases; 230 by default.",
    "device": "Only the device of this name.",
    "wait": "Seconds that a device gets to follow a step.",
    "unlock": "Switch on a SolarEdge's power control, until `release`. It stops for a minute.",
}
WAIT_S = 60.0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="feederflex-edge", description="The Feederflex gateway.")
    commands = parser.add_subparsers(dest="command", required=True)

    edge = commands.add_parser("edge", help="Run the gateway until it is stopped.")
    edge.add_argument("config", type=Path, help=HELP["config"])

    probe = commands.add_parser("probe", help="Read a device. Nothing is written.")
    probe.add_argument("address", help=HELP["address"])
    probe.add_argument("--json", action="store_true", help=HELP["json"])
    for flag in ("unit", "base", "baud", "stop-bits"):
        probe.add_argument(f"--{flag}", type=int, help=HELP[flag])
    for flag in ("kind", "profile", "parity", "framing"):
        probe.add_argument(f"--{flag}", help=HELP[flag])
    probe.add_argument("--echo", action="store_true", help=HELP["echo"])
    for flag in ("timeout", "nominal-v"):
        probe.add_argument(f"--{flag}", type=float, help=HELP[flag])

    check = commands.add_parser("commission", help="Try a small step in P and Q, and undo it.")
    check.add_argument("config", type=Path, help=HELP["config"])
    check.add_argument("--device", help=HELP["device"])
    check.add_argument("--wait", type=float, default=WAIT_S, help=HELP["wait"])
    check.add_argument("--unlock", action="store_true", help=HELP["unlock"])

    release = commands.add_parser("release", help="Put the devices back as they were found.")
    release.add_argument("config", type=Path, help=HELP["config"])
    release.add_argument("--device", help=HELP["device"])
    return parser


def _run(given: argparse.Namespace) -> None:
    if given.command == "edge":
        from edge.gateway import run_gateway

        run_gateway(given.config)
    elif given.command == "probe":
        from edge.tools.probe import run_probe

        keys = ("unit", "base", "kind", "profile", "baud", "parity", "stop_bits", "framing", "echo")
        flags = {key: getattr(given, key) for key in (*keys, "nominal_v")}
        print(run_probe(given.address, as_json=given.json, timeout_s=given.timeout, **flags))
    elif given.command == "release":
        from edge.tools.release import run_release

        run_release(given.config, device=given.device)
    else:
        from edge.tools.commission import run_commission

        run_commission(given.config, device=given.device, wait_s=given.wait, unlock=given.unlock)


def main() -> None:
    given = _parser().parse_args()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A device's own words may be in any script.
        sys.stdout.reconfigure(errors="backslashreplace")
    start_logging(level=logging.WARNING)
    try:
        _run(given)
    except FeederflexError as error:
        print(f"feederflex-edge: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
