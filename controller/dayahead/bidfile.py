"""The files of a bid and of its orders, and the schedule that the controller takes from it."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from controller.files import write_atomically
from controller.settings.bid import ImbalanceRule
from controller.tables import DEFAULT_OPTIONS, Source, Table, TableOptions, load_sheet
from controller.tables.slots import Slots, slots_of
from controller.tables.times import iso
from protocol.errors import InputError
from protocol.messages import Slot

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
ORDERS_VERSION = 1
LARGEST_FEEDER_MW = 200.0  # Beyond it, a quantity in a file that we did not write looks like kW.
COUNTDOWN = "slots_after"  # It ends at 0, so a file that is cut anywhere shows it.


class LaterFormat(InputError):
    """A sound file, which only a later release can read."""


def read_schedule(
    source: Source,
    options: TableOptions = DEFAULT_OPTIONS,
    rule: ImbalanceRule | None = None,
    role: str = "bid",
) -> tuple[Slot, ...]:
    """Read a bid. `start` and `quantity_mw` suffice.

    Imbalance prices that it lacks follow from its day-ahead price by `rule`, or by the paper's.
    """
    table = Table(load_sheet(source, options, role), ("start", "quantity_mw"), options)
    ours = table.has("format_version")
    if ours:
        _check_version(table)
    if ours and isinstance(source, str | Path):
        _check_whole(table)
    quantity_mw = table.megawatts("quantity_mw", stated_unit=not ours)
    if not ours and table.options.unit is None:
        table.require(
            np.abs(quantity_mw) <= LARGEST_FEEDER_MW,
            "quantity_mw",
            "which looks like kW. Name the column `quantity_kw`, or give --unit.",
        )
    ts = table.times("start")
    slots, order = slots_of(table, ts)
    if table.has("end") and table.filled("end").all():
        table.require(
            np.asarray(table.lengths_s() == slots.length_s),
            "end",
            "which is not where the next slot starts. Give a row for every slot.",
        )
    price = _optional(table, "clearing_price" if table.has("clearing_price") else "price")
    surplus, shortfall = _optional(table, "surplus_price"), _optional(table, "shortfall_price")
    schedule = (
        Slot(
            start_ts=float(ts[row]),
            end_ts=float(ts[row]) + slots.length_s,
            quantity_mw=float(quantity_mw[row]),
            price=price[row],
            surplus_price=surplus[row],
            shortfall_price=shortfall[row],
        )
        for row in order
    )
    return tuple(_with_imbalance_prices(slot, rule or ImbalanceRule()) for slot in schedule)


def to_slots(bid: "pd.DataFrame") -> tuple[Slot, ...]:
    """The schedule of a bid that is still in memory."""
    return read_schedule(bid)


def write_bid(bid: "pd.DataFrame", path: Path) -> None:
    """Write a bid, so that a reader sees the whole of the old file or the whole of the new."""
    write_atomically(path, to_csv(bid))


def write_orders(slots: Slots, steps: Iterable[tuple[int, str, float, float]], path: Path) -> None:
    """Write steps, each of a slot's index, its kind of order, a price and a net sale."""
    edges = [iso(ts) for ts in (*slots.starts, slots.end_ts)]
    rows = (
        [edges[slot], edges[slot + 1], kind, _plain(price), _plain(mw), ORDERS_VERSION]
        for slot, kind, price, mw in steps
    )
    header = ["start", "end", "order", "price", "quantity_mw", "format_version"]
    write_atomically(path, _csv(header, rows))


def to_csv(frame: "pd.DataFrame") -> str:
    """A table as text. One that has a `format_version` is a bid, and gets its countdown."""
    if "format_version" in frame.columns:
        frame = frame.assign(**{COUNTDOWN: range(len(frame) - 1, -1, -1)})
    rows = (
        [iso(cell.timestamp()) if hasattr(cell, "timestamp") else cell for cell in row]
        for row in frame.itertuples(index=False, name=None)
    )
    return _csv(list(frame.columns), rows)


def write_schedule(slots: Sequence[Slot], path: Path) -> None:
    """Write slots in the bid's format, with the columns that a schedule has."""
    header = ["start", "end", "quantity_mw", "clearing_price", "surplus_price", "shortfall_price"]
    rows = (
        [
            iso(slot.start_ts),
            iso(slot.end_ts),
            slot.quantity_mw,
            slot.price,
            slot.surplus_price,
            slot.shortfall_price,
            FORMAT_VERSION,
            len(slots) - number,
        ]
        for number, slot in enumerate(slots, 1)
    )
    write_atomically(path, _csv([*header, "format_version", COUNTDOWN], rows))


def _plain(number: float) -> str:
    return np.format_float_positional(number, precision=9, trim="-")


def _csv(header: list[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def _check_version(table: Table) -> None:
    known = ~(table.numbers("format_version", blanks=True) > FORMAT_VERSION)
    try:
        table.require(
            known, "format_version", "which this release does not read. Upgrade Feederflex."
        )
    except InputError as error:
        raise LaterFormat(str(error)) from None


def _check_whole(table: Table) -> None:
    """The first release wrote no countdown, so its files show only a cut within a row."""
    if not table.has(COUNTDOWN):
        whole, remedy = table.filled("format_version")[-1], "fill in its `format_version`"
    else:
        whole = (table.numbers(COUNTDOWN, blanks=True) == 0).any()
        remedy = f"set its `{COUNTDOWN}` to 0"
    if not whole:
        raise table.error(
            len(table) - 1,
            f"the bid is cut short here. Copy it again, or if this row is the last, {remedy}.",
        )


def _optional(table: Table, name: str) -> list[float | None]:
    if not table.has(name):
        return [None] * len(table)
    return [None if math.isnan(v) else v for v in table.prices(name, blanks=True).tolist()]


def _with_imbalance_prices(slot: Slot, rule: ImbalanceRule) -> Slot:
    if slot.price is None:
        return slot
    surplus, shortfall = rule.prices(slot.price)
    return msgspec.structs.replace(
        slot,
        surplus_price=surplus if slot.surplus_price is None else slot.surplus_price,
        shortfall_price=shortfall if slot.shortfall_price is None else slot.shortfall_price,
    )
