"""What control cost, in energy and in money, and which owners bore it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from controller.pages import Block, Heading, PageTable, Text
from runtime.text import printable
from simulator.runs.results import Run

MOST_OWNERS_SHOWN = 60

_ROWS: dict[str, tuple[Callable[[Run], float | None], str]] = {
    "Sun curtailed": (lambda run: run.curtailed_share, ".1%"),
    "Worth of that energy": (lambda run: run.curtailed_value, ",.2f"),
    "Paid to owners": (lambda run: run.paid, "z,.2f"),
    "Imbalance cost": (lambda run: run.imbalance_cost, "z,.2f"),
    "Worst owner's curtailed share": (lambda run: max(run.curtailed_shares, default=0.0), ".1%"),
    "Jain's index of those shares": (lambda run: run.jain_index, ".2f"),
}


def cost_table(runs: Sequence[Run]) -> PageTable:
    """Without the rows that no run has a figure for."""
    rows = []
    for label, (figure, style) in _ROWS.items():
        values = [figure(run) for run in runs]
        if any(value is not None for value in values):
            rows.append([label, *("–" if each is None else format(each, style) for each in values)])
    return PageTable(["", *(run.label for run in runs)], rows)


def cost_blocks(runs: Sequence[Run]) -> list[Block]:
    notes = " ".join(_notes(runs))
    return [Heading("What control cost"), cost_table(runs), Text(notes)]


def owner_blocks(runs: Sequence[Run]) -> list[Block]:
    """Each PV owner's curtailed share. Of many, those who lose most under any strategy."""
    curtailing = [run for run in runs if run.curtailed_share > 0]
    if not curtailing:
        return []
    owners = [device for device in runs[0].trial.grid.inverters if device.kind == "pv"]
    shares = np.column_stack([run.curtailed_shares for run in curtailing])
    shown = np.sort(np.argsort(-shares.max(axis=1), kind="stable")[:MOST_OWNERS_SHOWN])
    rows = [[printable(owners[k].label), *(f"{share:.1%}" for share in shares[k])] for k in shown]
    blocks: list[Block] = [
        Heading("Each owner's curtailed share"),
        PageTable(["Owner", *(run.label for run in curtailing)], rows),
    ]
    if len(shown) < len(owners):
        blocks.append(Text(f"These are the {len(shown)} of {len(owners):,} who lose most."))
    return blocks


def _notes(runs: Sequence[Run]) -> list[str]:
    trial = runs[0].trial
    least, most = trial.energy_price.min(), trial.energy_price.max()
    worth = f"{least:g}" if math.isclose(least, most) else f"{least:.2f} to {most:.2f}"
    notes = [f"Money is in the currency of the prices, and a curtailed MWh is worth {worth}."]
    if any(run.paid is not None for run in runs):
        notes.append(
            f"Owners are paid by the rule {trial.scenario.ledger.payments}, and a negative sum is "
            "a charge. A strategy that keeps no ledger leaves the loss with the owners."
        )
    if runs[0].imbalance_cost is not None:
        notes.append("A negative imbalance cost is what a surplus over the bid earns.")
    if any(run.cap_share is not None for run in runs):
        notes.append(
            "The fixed cap is the highest share of every inverter's rating that holds the limits "
            "through this profile, chosen with hindsight."
        )
    return [
        *notes,
        "Jain's index is 1 if all owners lose the same share, and 1/n if one loses all.",
    ]
