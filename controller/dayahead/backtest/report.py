"""A backtest's files: two tables, and a page with plots."""

from pathlib import Path

import numpy as np
import pandas as pd

from controller import pages
from controller.dayahead.backtest.replay import FORECAST, PERFECT, RISK_MODELS
from controller.dayahead.backtest.summary import CONFIDENCE, WORST_SHARE
from controller.dayahead.backtest.walk import Backtest
from controller.files import write_atomically

_COLOURS = dict(zip((FORECAST, *RISK_MODELS), (pages.INK, *pages.COLOURS), strict=False))
_WORST = f"worst {100 * WORST_SHARE:g} % of days"


def to_csv(table: pd.DataFrame) -> str:
    return str(table.to_csv(index=False, float_format="%.2f", lineterminator="\n"))


def write_report(result: Backtest, folder: Path) -> Path:
    """Write `summary.csv`, `days.csv` and `report.html`, and return the page's path."""
    write_atomically(folder / "summary.csv", to_csv(result.summary))
    write_atomically(folder / "days.csv", to_csv(result.days))
    cost = result.days.pivot(index="day", columns="strategy", values="imbalance_cost")
    savings, totals = _tables(result.summary)
    blocks: list[pages.Block] = [
        savings,
        pages.Text(
            "A saving is against bidding the forecast, in the currency of the prices. Its "
            f"{100 * CONFIDENCE:g} % interval is in brackets, and one that holds 0 shows no "
            "saving. No share is given where the forecast's cost may be nothing."
        ),
        totals,
        pages.Text(
            "Imbalance cost is the revenue lost against perfect foresight. The last two columns "
            f"are daily means over each strategy's {_WORST}."
        ),
        _accumulated(cost),
        _spread(cost),
        pages.Heading("Assumptions"),
        *map(pages.Text, result.assumptions),
    ]
    subtitle = f"{cost.index[0]} to {cost.index[-1]}, {len(cost)} days"
    pages.write_page(folder / "report.html", "Day-ahead backtest", subtitle, blocks)
    return folder / "report.html"


def _tables(summary: pd.DataFrame) -> tuple[pages.PageTable, pages.PageTable]:
    """The savings, and the money that they come from."""
    names = {FORECAST: "bid the forecast", PERFECT: "perfect foresight"}
    savings = [
        [
            row.strategy,
            _with_interval("{:z,.0f}", row.saving, row.saving_low, row.saving_high),
            _with_interval(
                "{:z.1f} %", row.saving_percent, row.saving_low_percent, row.saving_high_percent
            ),
        ]
        for row in summary.itertuples()
        if row.strategy not in names
    ]
    money = summary[["revenue", "imbalance_cost", "worst_days_cost", "worst_days_revenue"]]
    totals = [
        [names.get(name, name), *(f"{value:z,.0f}" for value in values)]
        for name, values in zip(summary["strategy"], money.to_numpy(), strict=True)
    ]
    header = ["Strategy", "Revenue", "Imbalance cost", "Cost, worst days", "Revenue, worst days"]
    return (
        pages.PageTable(["Risk model", "Saving", "Share of the forecast's cost"], savings),
        pages.PageTable(header, totals),
    )


def _with_interval(form: str, value: float, low: float, high: float) -> str:
    if np.isnan(value):
        return "none"
    return (form if np.isnan(low) else f"{form} ({form} to {form})").format(value, low, high)


def _accumulated(cost: pd.DataFrame) -> pages.Plot:
    plot = pages.Plot("A saving is what a risk model has earned beyond bidding the forecast.")
    with plot.draw(2, height_in=5.6) as (total, saved):
        for name, colour in _COLOURS.items():
            total.plot(cost.index, cost[name].cumsum(), color=colour, label=name)
            saved.plot(cost.index, (cost[FORECAST] - cost[name]).cumsum(), color=colour)
        total.set_title("Imbalance cost so far")
        saved.set_title("Saving so far")
        pages.legend_above(total)
    return plot


def _spread(cost: pd.DataFrame) -> pages.Plot:
    plot = pages.Plot(f"Each strategy's days, the costliest first. The {_WORST} are shaded.")
    with plot.draw() as (axes,):
        edges = np.linspace(0, 100, len(cost) + 1)
        for name, colour in _COLOURS.items():
            axes.stairs(np.sort(cost[name])[::-1], edges, baseline=None, color=colour, label=name)
        axes.axvspan(0, 100 * WORST_SHARE, color=pages.GREY, alpha=0.2, linewidth=0)
        axes.set_title("Imbalance cost of a day")
        axes.set_xlabel("% of days")
        pages.legend_above(axes)
    return plot
