"""A settlement for people and for spreadsheets: tables, a page and CSV files."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from controller.files import write_atomically
from controller.ledger.settlement import Settlement
from controller.pages import Block, Heading, PageTable, Text, as_text, write_page
from protocol.errors import InputError
from runtime.text import printable

FORMAT_VERSION = 1
MOST_GAPS_SHOWN = 50

_Columns = Mapping[str, tuple[str, Callable[[Any], str]]]


def _figure(decimals: int) -> Callable[[float], str]:
    return lambda value: "–" if math.isnan(value) else f"{value:z,.{decimals}f}"


def _percent(share: float) -> str:
    return "–" if math.isnan(share) else f"{share:.0%}"


def _duration(seconds: float) -> str:
    if not seconds:
        return "–"
    minutes, second = divmod(max(1, round(seconds)), 60)
    parts = zip((*divmod(minutes, 60), second), ("h", "min", "s"), strict=True)
    return " ".join(f"{count} {unit}" for count, unit in parts if count)


_kwh, _money, _payment = _figure(1), _figure(2), _figure(4)

_SUMMARY: _Columns = {
    "bid_kwh": ("Sold day-ahead, net kWh", _kwh),
    "export_kwh": ("Metered export, net kWh", _kwh),
    "surplus_kwh": ("Surplus, kWh", _kwh),
    "shortfall_kwh": ("Shortfall, kWh", _kwh),
    "revenue": ("Day-ahead revenue", _money),
    "imbalance_cost": ("less imbalance cost", _money),
    "voltage_payment": ("less incentive payments for voltage", _money),
    "balancing_payment": ("less incentive payments for balancing", _money),
    "net": ("Net for the DSO", _money),
}
_SLOTS: _Columns = {
    "bid_kwh": ("Sold kWh", _kwh),
    "export_kwh": ("Export kWh", _kwh),
    "surplus_kwh": ("Surplus kWh", _kwh),
    "shortfall_kwh": ("Shortfall kWh", _kwh),
    "price": ("Price", _money),
    "revenue": ("Revenue", _money),
    "imbalance_cost": ("Imbalance cost", _money),
    "payment": ("Paid to owners", _money),
    "metered_s": ("Metered", _duration),
}
_OWNERS: _Columns = {
    "injected_kwh": ("Injected kWh", _kwh),
    "curtailed_kwh": ("Curtailed kWh", _kwh),
    "absorbed_kwh": ("Charged kWh", _kwh),
    "soc": ("Charge at end", _percent),
    "net_kvarh": ("Net kvarh", _kwh),
    "voltage_payment": ("Voltage", _payment),
    "balancing_payment": ("Balancing", _payment),
    "payment": ("Paid to owner", _payment),
    "gap_s": ("Gap", _duration),
}
_OVERSTATED: _Columns = {
    "overstated": ("Overstated by", _percent),
    "withheld": ("Withheld", _payment),
}
_SIGNS = "A positive payment goes to the owner, and a negative one comes from the owner."


def title(day: Settlement, owner: str | None = None) -> tuple[str, str]:
    """The title and the subtitle."""
    hours = (day.slots.end.iloc[-1] - day.slots.start.iloc[0]).total_seconds() / 3600
    what = "Settlement" if owner is None else f"Statement for {_names(_only(day, owner))[0]}"
    return (
        f"{what}, {day.day}",
        f"Feeder {day.feeder}. {hours:g} hours, in {day.timezone}. Payment rule: {day.payments}. "
        "Money is in the currency of the prices.",
    )


def overview(day: Settlement) -> list[Block]:
    """The DSO's account, each owner's totals, and the gaps."""
    return [
        Heading("The DSO"),
        _account(day),
        *map(Text, _caveats(day)),
        Heading("Owners"),
        _table("Owner", _names(day.owners), day.owners, _owner_columns(day.owners)),
        *_remarks(day, day.owners),
        *_gaps(day, day.gaps),
    ]


def statement(day: Settlement, owner: str) -> list[Block]:
    """One owner's day, slot by slot, with nothing of the others or of the bid."""
    total, rows = _only(day, owner), day.statements[day.statements.device == owner]
    both = pd.concat([rows, total])
    return [
        _table("From", [*_times(day, rows.start), "Total"], both, _owner_columns(total)),
        *_remarks(day, total),
        *_gaps(day, day.gaps[day.gaps.device.isin([owner, ""])]),
    ]


def write_files(day: Settlement, folder: Path, owner: str | None = None) -> Path:
    """Write the CSV files and the page, and return the page's path."""
    if owner is None:
        name = "settlement"
        slots = _table("From", _times(day, day.slots.start), day.slots, _SLOTS)
        blocks = [*overview(day), Heading("Slots"), slots]
        about = {"feeder": day.feeder, "day": str(day.day), "timezone": day.timezone}
        summary = {**about, "payments": day.payments, **day.summary}
        frames = {
            name: pd.DataFrame([{**summary, "format_version": FORMAT_VERSION}]),
            "slots": day.slots,
            "owners": day.owners,
            "statements": day.statements,
            "gaps": day.gaps,
        }
    else:
        name, blocks = f"statement-{owner}", statement(day, owner)
        frames = {name: day.statements[day.statements.device == owner]}
    for stem, frame in frames.items():
        write_atomically(folder / f"{stem}.csv", _csv(frame))
    write_page(folder / f"{name}.html", *title(day, owner), blocks)
    return folder / f"{name}.html"


def _csv(frame: pd.DataFrame) -> str:
    frame = frame.copy()
    for name in frame.select_dtypes("float"):
        frame[name] = frame[name].round(6) + 0.0
    for name in frame.columns.intersection(["start", "end"]):
        frame[name] = _map_distinct(frame[name], lambda time: f"{time:%Y-%m-%dT%H:%M:%SZ}")
    if "label" in frame:
        frame["label"] = _map_distinct(frame.label, as_text)
    return str(frame.to_csv(index=False, lineterminator="\n"))


def _map_distinct(column: pd.Series, change: Callable[[Any], str]) -> pd.Series:
    return column.map({value: change(value) for value in column.unique()})


def _only(day: Settlement, owner: str) -> pd.DataFrame:
    rows = day.owners[day.owners.device == owner]
    if rows.empty:
        like = f" Owners have names like `{day.owners.device[0]}`." if len(day.owners) else ""
        raise InputError(f"The ledger has nothing for `{owner}` on {day.day}.{like}")
    return rows


def _names(owners: pd.DataFrame) -> list[str]:
    return [
        device if label == device else f"{printable(label)} ({device})"
        for device, label in zip(owners.device, owners.label, strict=True)
    ]


def _account(day: Settlement) -> PageTable:
    columns = {"Whole day": day.summary}
    if day.partly_metered:
        columns["Metered time"] = day.metered_summary
    rows = [
        [name, *(show(column[key]) for column in columns.values())]
        for key, (name, show) in _SUMMARY.items()
    ]
    return PageTable(["Item", *columns], rows)


def _owner_columns(owners: pd.DataFrame) -> _Columns:
    kinds = set(owners.kind)
    only_for = {"absorbed_kwh": "battery", "soc": "battery", "curtailed_kwh": "pv"}
    return {k: v for k, v in _OWNERS.items() if k not in only_for or only_for[k] in kinds}


def _table(first: str, names: list[str], frame: pd.DataFrame, columns: _Columns) -> PageTable:
    cells = [map(show, frame[key]) for key, (_, show) in columns.items()]
    header = [first, *(name for name, _ in columns.values())]
    return PageTable(header, list(zip(names, *cells, strict=True)))


def _times(day: Settlement, times: pd.Series) -> list[str]:
    """Local times. On a day when the clocks change, each has its zone."""
    ends = (day.slots.start.iloc[0], day.slots.end.iloc[-1])
    changing = len({time.tz_convert(day.timezone).utcoffset() for time in ends}) > 1
    form = "%H:%M %Z" if changing else "%H:%M"
    return [time.tz_convert(day.timezone).strftime(form) for time in times]


def _spans(day: Settlement, rows: pd.DataFrame) -> list[str]:
    starts, ends = _times(day, rows.start), _times(day, rows.end)
    return [f"{start} to {end}" for start, end in zip(starts, ends, strict=True)]


def _caveats(day: Settlement) -> list[str]:
    slots, notes = day.slots, []
    bid = slots[slots.quantity_mw.notna()]
    if day.covered != (slots.start.iloc[0], slots.end.iloc[-1]):
        (span,) = _spans(day, pd.DataFrame([day.covered], columns=["start", "end"]))
        notes.append(f"The ledger covers only {span} of this day.")
    if bid.empty:
        return [*notes, "There was no bid, so there is no revenue and no imbalance."]
    if day.partly_metered:
        notes.append("Where export was not metered, the imbalance is unknown and is left out.")
    for lacking, text in (
        (~bid.accepted, "have no accepted volume, so the bid is taken as accepted in full"),
        (bid.price.isna(), "have no day-ahead price, and are left out of the revenue"),
        (bid.shortfall_price.isna(), "have no imbalance prices, and are left out of that cost"),
    ):
        if lacking.any():
            notes.append(f"{lacking.sum()} of {len(bid)} slots {text}.")
    return notes


def _remarks(day: Settlement, owners: pd.DataFrame) -> list[Block]:
    """The terms of these owners' payments, and what in them deserves a second look."""
    blocks: list[Block] = [] if day.payments == "compensation" else [Text(_SIGNS)]
    if len(day.terms):
        least, most, for_vars = (
            " to ".join(dict.fromkeys(map(_money, (values.min(), values.max()))))
            for _, values in day.terms.items()
        )
        text = (
            f"Curtailment on request earns at least {least} per MWh. Prices count up to {most} "
            f"per MWh and {for_vars} per Mvarh. No owner is charged under `compensation`."
        )
        blocks.append(Text(text))
    if (bound := owners.bound_payment).abs().sum() > 0:
        text = (
            f"Of these payments, {_money(bound.sum())} came from ticks with prices at their "
            "bounds, when a limit or the bid could not be met."
        )
        blocks.append(Text(text))
    if len(named := owners[owners.overstated.notna()]):
        text = (
            "The available power that was reported is more than the neighbours' sun and the "
            "owner's own uncurtailed hours imply. Only that much is paid for."
        )
        table = _table("Owner", _names(named), named, _OVERSTATED)
        blocks += [Heading("Baselines that were not believed"), table, Text(text)]
    return blocks


def _gaps(day: Settlement, gaps: pd.DataFrame) -> list[Block]:
    if gaps.empty:
        return [Heading("Gaps"), Text("None.")]
    shown = gaps.head(MOST_GAPS_SHOWN)
    rows = [
        [gap.device or "the feeder", gap.reason, span, _duration(gap.seconds)]
        for gap, span in zip(shown.itertuples(), _spans(day, shown), strict=True)
    ]
    more = f" {len(gaps) - len(shown):,} more are in gaps.csv." if len(gaps) > len(shown) else ""
    return [
        Heading("Gaps"),
        PageTable(["Where", "Why", "Within", "Length"], rows, text_columns=3),
        Text(f"Nothing is counted or paid for time without readings.{more}"),
    ]
