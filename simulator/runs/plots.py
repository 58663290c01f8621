"""The plots of one or more runs of the same trial."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from controller import pages
from controller.arrays import Flags
from controller.grid.network import Grid
from controller.pages import Plot, legend_above
from runtime.text import printable
from simulator.runs.results import Run

MOST_PRICE_LINES = 24
MOST_TAP_PANELS = 8
SUN = "#f7e7b4"

_COLOURS = {
    "none": pages.GREY,
    "lookahead": pages.BLUE,
    "gradient": pages.ORANGE,
    "ieee1547": pages.PURPLE,
    "fixed-cap": pages.SKY,
    "optimum": pages.GREEN,
}


def plots_of(runs: Sequence[Run]) -> list[Plot]:
    """All that mean something for this trial."""
    plots = [overview_plot(runs), curtailment_plot(runs)]
    if runs[0].trial.grid.model.branches.rated.any():
        plots.append(_loading_plot(runs))
    if runs[0].phases:
        plots.append(_phase_plot(runs))
    if runs[0].regulators:
        plots.append(_tap_plot(runs))
    if runs[0].soc.size:
        plots.append(_charge_plot(runs))
    return plots + [_price_plot(run) for run in runs if run.price.any()]


def times(run: Run) -> NDArray[np.datetime64]:
    return run.trial.profile.ts.astype("datetime64[s]")


def overview_plot(runs: Sequence[Run]) -> Plot:
    trial, time = runs[0].trial, times(runs[0])
    control, (unit, per_mw) = trial.scenario.control, power_unit(trial.grid.rating_mva.sum())
    caption = "The feeder's highest voltage, with its lowest as a thin line, and its export."
    if trial.slots and control.balancing == "settlement":
        caption += " Prices steer the export to the bid only where that costs less than imbalance."
    plot = Plot(caption)
    with plot.draw(2, height_in=5.4) as (voltage, export):
        _voltage_range(voltage, runs, [(run.v_min_pu, run.v_max_pu) for run in runs])
        for run in runs:
            _line(export, run, per_mw * run.export_mw)
        if trial.slots:
            bid = per_mw * trial.reference_mw
            export.plot(time, bid, color=pages.INK, linestyle="--", label="bid")
        if (cap_mw := control.export_cap_mw) is not None:
            export.axhline(per_mw * cap_mw, color=pages.RED, linestyle="--", label="cap")
        _finish(voltage, "Voltage", "pu")
        _finish(export, "Export", unit)
    return plot


def _voltage_range(axes: Axes, runs: Sequence[Run], ranges_pu: Sequence[Any]) -> None:
    """Each run's lowest and highest voltage. The lower limit is drawn only if one comes near it."""
    grid = runs[0].trial.grid
    for run, (low_pu, high_pu) in zip(runs, ranges_pu, strict=True):
        _line(axes, run, high_pu)
        axes.plot(times(run), low_pu, color=colour_of(run.strategy), linewidth=0.6, alpha=0.6)
    axes.axhline(upper_limit_pu(grid), color=pages.RED, linestyle="--", label="limit")
    v_min_pu = grid.v_min_pu[_free_ports(grid)].max()
    if any((low_pu < v_min_pu + 0.02).any() for low_pu, _ in ranges_pu):
        axes.axhline(v_min_pu, color=pages.RED, linestyle="--")


def _price_plot(run: Run) -> Plot:
    count = run.price.shape[1]
    shown = np.argsort(run.v_pu.mean(axis=0))[
        np.unique(np.linspace(0, count - 1, min(count, MOST_PRICE_LINES)).round().astype(int))
    ]
    plot = Plot(
        f"Incentives under {run.strategy}, for {len(shown)} of {count} inverters; a darker line is "
        "an inverter at a higher voltage. Positive asks for less injection, negative for more."
    )
    with plot.draw(2, height_in=4.4) as both:
        for axes, values, title, unit in zip(
            both,
            (run.price.real, run.price.imag),
            (f"α under {run.strategy}", "β"),
            ("per MWh", "per Mvarh"),
            strict=True,
        ):
            for rank, index in enumerate(shown, start=1):
                shade = pages.shade(rank / len(shown))
                axes.plot(times(run), values[:, index], color=shade, linewidth=0.6)
            axes.set(title=title, ylabel=unit)
            _spread_small_values(axes, values)
    return plot


def _spread_small_values(axes: Axes, prices: NDArray[np.floating]) -> None:
    """Rewards in a cloud can be a hundred times the usual charges, and would flatten them."""
    typical = np.median(np.abs(prices[prices != 0])) if prices.any() else 0.0
    if np.abs(prices).max() > 30 * typical > 0:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylabel(f"{axes.get_ylabel()}, log scale")


def curtailment_plot(runs: Sequence[Run]) -> Plot:
    plot = Plot("The sun that the inverters had, and how much of it was curtailed.")
    with plot.draw() as (axes,):
        unit, per_mw = power_unit(runs[0].trial.grid.rating_mva.sum())
        available = per_mw * runs[0].available_mw.sum(axis=1)
        axes.fill_between(times(runs[0]), available, color=SUN, linewidth=0, label="available")
        for run in runs:
            if run.strategy != "none":
                _line(axes, run, per_mw * run.curtailed_mw)
        axes.set_ylim(bottom=0)
        _finish(axes, "Curtailment", unit)
    return plot


def _loading_plot(runs: Sequence[Run]) -> Plot:
    plot = Plot("The fullest line or transformer, as a share of its limit.")
    with plot.draw() as (axes,):
        for run in runs:
            _line(axes, run, 100 * run.loading_max)
        axes.axhline(100, color=pages.RED, linestyle="--", label="limit")
        _finish(axes, "Loading", "%")
    return plot


def _phase_plot(runs: Sequence[Run]) -> Plot:
    phases = runs[0].phases
    plot = Plot("The customers' highest and lowest voltage on each phase, or between two phases.")
    with plot.draw(len(phases), height_in=0.6 + 1.7 * len(phases)) as panels:
        for column, (axes, phase) in enumerate(zip(panels, phases, strict=True)):
            axes.sharey(panels[0])
            _voltage_range(axes, runs, [run.phase_range_pu[:, column].T for run in runs])
            title = f"Phase {phase}" if len(phase) == 1 else f"Between {' and '.join(phase)}"
            axes.set(title=title, ylabel="pu")
        legend_above(panels[0])
    return plot


def _tap_plot(runs: Sequence[Run]) -> Plot:
    names, count = runs[0].regulators[:MOST_TAP_PANELS], len(runs[0].regulators)
    which = "each regulator" if len(names) == count else f"{len(names)} of {count} regulators"
    plot = Plot(f"The tap of {which}. Lines on the same tap are drawn a little apart.")
    with plot.draw(len(names), height_in=0.8 + 1.4 * len(names)) as panels:
        for column, (axes, name) in enumerate(zip(panels, names, strict=True)):
            axes.sharey(panels[0])
            for rank, run in enumerate(runs):
                apart = 0.5 * (rank - (len(runs) - 1) / 2) / len(runs)
                _line(axes, run, run.positions[:, column] + apart, drawstyle="steps-post")
            axes.set(title=f"Regulator {printable(name)}", ylabel="tap")
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        legend_above(panels[0])
    return plot


def _charge_plot(runs: Sequence[Run]) -> Plot:
    plot = Plot("The batteries' state of charge: the mean, and the range between them.")
    with plot.draw() as (axes,):
        for run in runs:
            percent = 100 * run.soc
            _line(axes, run, percent.mean(axis=1))
            band = percent.min(axis=1), percent.max(axis=1)
            axes.fill_between(
                times(run), *band, color=colour_of(run.strategy), alpha=0.2, linewidth=0
            )
        axes.set_ylim(0, 100)
        _finish(axes, "State of charge", "%")
    return plot


def _line(axes: Axes, run: Run, values: NDArray[Any], **style: Any) -> None:
    width = 1.4 if run.trial.ticks < 2000 else 0.8
    axes.plot(
        times(run), values, color=colour_of(run.strategy), label=run.label, linewidth=width, **style
    )


def _finish(axes: Axes, title: str, unit: str) -> None:
    axes.set(title=title, ylabel=unit)
    legend_above(axes)


def colour_of(strategy: str) -> str:
    return _COLOURS.get(strategy, pages.INK)


def power_unit(size_mw: float) -> tuple[str, float]:
    """The unit for a feeder of this size, and how many of it make a MW."""
    return ("MW", 1.0) if size_mw >= 1 else ("kW", 1e3)


def upper_limit_pu(grid: Grid) -> float:
    """The lowest one, apart from the sources' own."""
    return float(grid.v_max_pu[_free_ports(grid)].min())


def _free_ports(grid: Grid) -> Flags:
    return ~np.isin(grid.circuit.ports["plus"], grid.circuit.sources["held"])
