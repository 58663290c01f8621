"""The answer in words, tables and a plot."""

from pathlib import Path

from matplotlib.axes import Axes

from controller import pages
from controller.files import write_atomically
from controller.pages import Block, PageTable, Plot, Text, as_text
from simulator.hosting.answer import Capacity, Hosting
from simulator.runs.plots import colour_of, power_unit, upper_limit_pu
from simulator.runs.results import label_of
from simulator.runs.survey import size

NEAR = 0.85  # of a limit's room


def introduction(found: Hosting) -> str:
    existing = f", beyond the {size(found.existing_mw, 'W')} it has" if found.existing_mw else ""
    return (
        f"The PV that {found.grid.name} can take beside its {size(found.load_mw, 'W')} of "
        f"load{existing}, with at most {100 * found.max_curtailed:g}% of the energy curtailed. "
        f"Sun and load: {found.profile_label}."
    )


def tables(found: Hosting) -> list[PageTable]:
    amounts, reasons = [], []
    for each in found.capacities:
        curtailed = f"{each.most.curtailed_share:.1%}" if each.most else "–"
        amounts.append([_label(each), _added(found, each), f"{each.add_pv:g}", curtailed])
        reasons.append([_label(each), _reason(each)])
    return [
        PageTable(["", "Added PV", "--add-pv", "Curtailed"], amounts),
        PageTable(["", "What stops more"], reasons, text_columns=2),
    ]


def write_results(found: Hosting, folder: Path) -> None:
    """Write `report.html`, `hosting.csv`, `probes.csv` and `scenario.toml`."""
    write_atomically(folder / "scenario.toml", found.scenario_toml.decode())
    for name, rows in (("hosting", found.summary), ("probes", found.probes)):
        rows["place"] = [place and as_text(place) for place in rows.place]
        write_atomically(folder / f"{name}.csv", rows.round(6).to_csv(index=False))
    method = (
        "PV is added beside every load, in proportion to it. Limits are judged in steady states, "
        "and batteries stand idle. To see an amount through passing clouds, run feederflex "
        "simulate on the same network and limits, with its --add-pv and the scenario.toml beside "
        "this page."
    )
    blocks: list[Block] = [*tables(found), *map(Text, found.notes), plot(found), Text(method)]
    title = f"Hosting capacity of {found.grid.name}"
    pages.write_page(folder / "report.html", title, introduction(found), blocks)


def plot(found: Hosting) -> Plot:
    picture = Plot(
        "The most PV that fits, and how each strategy fares as PV is added. A dot is an amount "
        "that fits, and a cross one that does not."
    )
    rated = bool(found.grid.model.branches.rated.any())
    most = max(each.add_pv for each in found.capacities)
    unit, per_mw = power_unit((most or 1.0) * found.load_mw)
    per_ratio, probes, widest = per_mw * found.load_mw, found.probes, 1.5 * most or 1.05
    with picture.draw(3 + rated, height_in=6.2 + 1.8 * rated) as (bars, *panels):
        _bars(bars, found, per_ratio)
        figures = (
            ("Curtailed energy", "%", "curtailed_share", 100, found.max_curtailed),
            ("Highest voltage", "pu", "v_max_pu", 1, upper_limit_pu(found.grid)),
            ("Highest loading", "%", "loading_max", 100, 1.0),
        )
        for axes, (title, y_unit, column, scale, limit) in zip(panels, figures, strict=False):
            for strategy, tried in probes[probes.add_pv <= widest].groupby("strategy", sort=False):
                x, y, fits = (
                    per_ratio * tried.add_pv,
                    scale * tried[column],
                    tried.outcome == "fits",
                )
                axes.plot(x, y, color=colour_of(strategy))
                axes.plot(x[fits], y[fits], "o", color=colour_of(strategy), markersize=4)
                axes.plot(x[~fits], y[~fits], "x", color=colour_of(strategy), markersize=5)
            axes.axhline(scale * limit, color=pages.RED, linestyle="--", zorder=1)
            axes.set(title=title, ylabel=y_unit)
        panels[-1].set(xlabel=f"Added PV, {unit}", xlim=(0, per_ratio * widest))
    return picture


def _bars(axes: Axes, found: Hosting, per_ratio: float) -> None:
    capacities = found.capacities[::-1]
    bars = axes.barh(
        [_label(each) for each in capacities],
        [per_ratio * each.add_pv for each in capacities],
        color=[colour_of(each.strategy) for each in capacities],
    )
    axes.bar_label(bars, [_added(found, each) for each in capacities], padding=4)
    axes.grid(axis="y", visible=False)
    axes.set_title("PV that fits")


def _label(capacity: Capacity) -> str:
    return label_of(capacity.strategy, capacity.most.cap_share if capacity.most else None)


def _added(found: Hosting, capacity: Capacity) -> str:
    if not capacity.most:
        return "none"
    return ("" if capacity.beyond else "over ") + size(capacity.add_pv * found.load_mw, "W")


def _reason(capacity: Capacity) -> str:
    beyond = capacity.beyond
    if not beyond:
        return "Nothing, up to the most that can be tried"
    if beyond.outcome == "no solution":
        return "The power flow has no solution"
    if beyond.outcome == "limit":
        return f"It would break {beyond.limit}"
    already = "" if capacity.most else f" of {beyond.curtailed_share:.1%} already"
    if beyond.room_used < NEAR:
        return f"Curtailment{already}, though no limit is near"
    return f"Curtailment{already}, to hold {beyond.limit}"
