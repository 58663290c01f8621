"""The paper's figures, redrawn from our experiments."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from controller import pages
from controller.pages import Heading, PageTable, Plot, Text, legend_above
from simulator.paper.experiments import GAMMAS, SIGMAS, TOLERATED_PU, Experiments, claims
from simulator.runs.plots import curtailment_plot, overview_plot, times
from simulator.runs.report import figures_table

WINDOW_MW = 15.0  # of the curves is shown on each side of their crossing


def _claims_table(done: Experiments) -> PageTable:
    rows = [(claim.text, "yes" if claim.held else "no", claim.evidence) for claim in claims(done)]
    return PageTable(("The paper's claim", "Held here", "Evidence"), rows, text_columns=3)


def write_report(done: Experiments, path: Path) -> None:
    runs = [done.uncontrolled, done.gradient[0.2, 30.0].run, done.lookahead]
    blocks: list[pages.Block] = [
        Text(
            "The data differ from the paper's, whose Nord Pool 2018 curves, irradiance and loads "
            "could not be had. The curves here are synthetic, and sun and load are from: "
            f"{runs[0].trial.profile.label}. The paper's controller, named gradient here, has the "
            "printed signs corrected. A claim that fails here may still hold on the paper's data. "
            f"A voltage counts as held within {TOLERATED_PU} pu of its limit."
        ),
        _claims_table(done),
        Heading("Day-ahead"),
        _curves_plot(done),
        _dispatch_plot(done),
        Heading("Real time, with σ = 20 % and γ = 30"),
        figures_table(runs),
        overview_plot(runs),
        curtailment_plot(runs),
        Heading("Incentives under the paper's controller"),
        _sigma_plot(done),
        _gamma_plot(done),
    ]
    subtitle = (
        "Guo, Han, Zhou and Hug, “Incorporate Day-ahead Robustness and Real-time Incentives for "
        "Electricity Market Design”"
    )
    pages.write_page(path, "The paper's experiments, redrawn", subtitle, blocks)


def _curves_plot(done: Experiments) -> Plot:
    bid = done.bids[0.1]
    plot = Plot("The curves near their crossing, with our order in them, for σ = 10 %.")
    with plot.draw(1, 2, height_in=3.6, share_x=False) as both:
        for axes, row in zip(
            both, (bid.quantity_mw.idxmax(), bid.quantity_mw.idxmin()), strict=True
        ):
            _draw_slot(axes, done.curves[done.curves.start == bid.start[row]], bid.loc[row])
    return plot


def _draw_slot(axes: Axes, curves: pd.DataFrame, order: pd.Series) -> None:
    ours, size_mw = "supply" if order.quantity_mw > 0 else "demand", abs(order.quantity_mw)
    shown_price = min(order.limit_price, order.clearing_price + 55)
    for side, sign, colour in (("supply", 1, pages.BLUE), ("demand", -1, pages.ORANGE)):
        rivals = curves[curves.side == side]
        blocks = sorted(zip(sign * rivals.price, rivals.quantity_mw, strict=True))
        if side == ours:  # First in a tie. A bid at the cap is drawn at the top of the picture.
            ahead = [block for block in blocks if block[0] < sign * shown_price]
            blocks.insert(len(ahead), (sign * shown_price, size_mw))
            from_mw = sum(mw for _, mw in ahead)
            span = [from_mw, from_mw + size_mw], [shown_price] * 2
            label = "our offer" if sign > 0 else f"our bid, at {order.limit_price:g}"
            axes.plot(*span, color=pages.RED, linewidth=4, zorder=3, label=label)
        prices, sizes = np.transpose(blocks)
        axes.stairs(sign * prices, np.cumsum([0, *sizes]), baseline=None, color=colour, label=side)
    cleared = curves[(curves.side == "demand") & (curves.price >= order.clearing_price)]
    crossing_mw = cleared.quantity_mw.sum()
    axes.set(
        title=f"{order.start:%H:%M}: we {'sell' if ours == 'supply' else 'buy'} {size_mw:.2f} MW",
        xlim=(crossing_mw - WINDOW_MW, crossing_mw + WINDOW_MW),
        ylim=(order.clearing_price - 60, order.clearing_price + 60),
        xlabel="MW",
        ylabel="price per MWh",
    )
    axes.legend(loc="lower left")


def _dispatch_plot(done: Experiments) -> Plot:
    plot = Plot("The net sale in each hour, for three sizes of forecast error.")
    with plot.draw() as (axes,):
        for offset, sigma in enumerate(SIGMAS, start=-1):
            bid = done.bids[sigma]
            hours = bid.start.dt.hour + 0.27 * offset
            axes.bar(hours, bid.quantity_mw, 0.27, label=f"σ = {100 * sigma:g} %")
        axes.set(title="Dispatch", xlabel="hour, UTC", ylabel="MW", xticks=bid.start.dt.hour)
        legend_above(axes)
    return plot


def _sigma_plot(done: Experiments) -> Plot:
    plot = Plot("The size of α's balancing part, for γ = 30.")
    with plot.draw() as (axes,):
        for sigma in SIGMAS:
            priced = done.gradient[sigma, 30.0]
            axes.plot(times(priced.run), priced.balancing, label=f"σ = {100 * sigma:g} %")
        axes.set(title="Balancing incentive", ylabel="per MWh")
        legend_above(axes)
    return plot


def _gamma_plot(done: Experiments) -> Plot:
    plot = Plot("α at each inverter, for σ = 20 %. A darker line is at a higher voltage.")
    with plot.draw(len(GAMMAS), height_in=6) as rows:
        for axes, gamma in zip(rows, GAMMAS, strict=True):
            run = done.gradient[0.2, gamma].run
            order = np.argsort(done.uncontrolled.v_pu.max(axis=0))
            for rank, index in enumerate(order, start=1):
                shade = pages.shade(rank / len(order))
                axes.plot(times(run), run.price.real[:, index], color=shade, linewidth=0.6)
            axes.set(title=f"γ = {gamma:g}", ylabel="per MWh")
    return plot
