"""The flags that say how to read a table, for every command that reads one."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from protocol.errors import InputError

if TYPE_CHECKING:
    from controller.tables import TableOptions

Timezone = Annotated[
    str | None, Option(metavar="ZONE", help="Zone of times with no offset, like Europe/Berlin.")
]
Column = Annotated[
    list[str] | None,
    Option(metavar="NAME=HEADING", help="What a file calls a column. May be repeated."),
]
Unit = Annotated[
    str | None, Option(metavar="W|kW|MW|GW", help="Unit of the feeder's powers in the files.")
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None, Option(help="How to read a date like 01/02/2026.")
]
Decimal = Annotated[
    Literal[".", ","] | None, Option(help="The decimal mark, where a file leaves it in doubt.")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The files' encoding, like cp1251.")]

NAMES = ("timezone", "column", "unit", "date_order", "decimal", "encoding")


def table_options(flags: Mapping[str, Any]) -> "TableOptions":
    """The options from a command's arguments, of which those in `NAMES` are looked at."""
    from controller.dayahead.settings import checked
    from controller.tables import TableOptions

    columns = {}
    for pair in flags.get("column") or ():
        name, _, heading = pair.partition("=")
        if not heading:
            raise InputError(f"--column {pair}: write NAME=HEADING, like pv_mw=Forecast.")
        columns[name.strip().lower()] = heading
    given = {name: flags.get(name) for name in NAMES if name != "column"}
    return checked(TableOptions, {**given, "columns": columns})


def keywords(flags: Mapping[str, Any], *left_out: str) -> dict[str, Any]:
    """A command's arguments as keywords, with the table flags gathered in `options`."""
    others = {name: value for name, value in flags.items() if name not in (*NAMES, *left_out)}
    return {**others, "options": table_options(flags)}
