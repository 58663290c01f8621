"""The day's accounts, and the description of the messages: `settle` and `asyncapi`."""

import datetime as dt
import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from feederflex.cli import terminal


def settle(
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="SOURCE",
            help="A results folder, a ledger, or a controller's settings. "
            "By default this folder, or else feederflex-demo.",
        ),
    ] = None,
    day: Annotated[
        dt.datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="By default the last one."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write CSV files and an HTML page here.")
    ] = None,
    owner: Annotated[
        str | None, typer.Option(metavar="NAME", help="One device's statement, slot by slot.")
    ] = None,
    payments: Annotated[
        Literal["injection", "deviation", "compensation"] | None,
        typer.Option(
            help="Pay on all output, on output less available, or for what was asked for. "
            "By default as booked."
        ),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The day's zone. By default the ledger's.")
    ] = None,
) -> None:
    """Settle a day: the DSO's revenue and costs, and what each owner is paid."""
    from controller.ledger import settlement, statement
    from controller.ledger.locate import find_ledger
    from controller.pages import Heading, PageTable, Text

    ledger = find_ledger(source)
    terminal.say(f"Ledger: {ledger}")
    settled = settlement.settle(ledger, day and day.date(), timezone=timezone, payments=payments)
    page = out and statement.write_files(settled, out, owner)
    print(*statement.title(settled, owner), sep="\n")
    for block in statement.statement(settled, owner) if owner else statement.overview(settled):
        match block:
            case Heading(text):
                print(f"\n{text}")
            case Text(text):
                print(text)
            case PageTable():
                terminal.print_table(block)
    if page:
        print(f"\nPage: {page}")


def asyncapi() -> None:
    """Print the AsyncAPI 3 document of the MQTT topics, as JSON."""
    from controller.integrations.asyncapi import document

    print(json.dumps(document(), indent=2))


COMMANDS = (settle, asyncapi)
