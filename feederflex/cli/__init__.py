"""The `feederflex` command. Each module here parses flags and prints; the work is elsewhere.

Commands import what they need when they run, so that `--help`, `edge` and `probe` start fast
and without numpy.
"""

import logging
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from feederflex.cli import (
    alarms,
    bench,
    check,
    dayahead,
    devices,
    hosting,
    ledger,
    order,
    paper,
    services,
    setup,
    users,
)
from protocol.errors import FeederflexError, InputError
from runtime.process import start_logging

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"feederflex {version('feederflex')}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Bid a PV feeder into the day-ahead market, then steer it with real-time prices."""
    start_logging(level=logging.WARNING)


for _module in (
    check,
    hosting,
    bench,
    paper,
    dayahead,
    services,
    order,
    devices,
    setup,
    ledger,
    alarms,
    users,
):
    for _command in _module.COMMANDS:
        app.command()(_command)


def main() -> None:
    try:
        app(prog_name="feederflex")
    except FeederflexError as error:
        print(f"feederflex: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
