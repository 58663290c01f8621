"""The report on one or more runs of the same trial."""

from collections.abc import Sequence
from pathlib import Path

from controller import pages
from controller.pages import Block, PageTable
from simulator.runs.costs import cost_blocks, owner_blocks
from simulator.runs.plots import plots_of, upper_limit_pu
from simulator.runs.results import SLACK_PU, Run

_FIGURES = {
    "v_max_pu": ("Highest voltage, pu", ".4f"),
    "v_min_pu": ("Lowest voltage, pu", ".4f"),
    "overvoltage_pu_s": ("Overvoltage, pu·s", ",.2f"),
    "seconds_above_1_05": ("Time above 1.05 pu, s", ",.0f"),
    "seconds_outside_limits": (f"Time over {SLACK_PU} pu outside, s", ",.0f"),
    "tap_steps": ("Tap steps", ",d"),
    "loading_max": ("Highest loading", ".1%"),
    "available_kwh": ("Available, kWh", ",.0f"),
    "curtailed_kwh": ("Curtailed, kWh", ",.0f"),
    "imbalance_rms_kw": ("Imbalance, kW rms", ",.0f"),
    "imbalance_kwh": ("Imbalance, kWh", ",.0f"),
    "owner_cost": ("Owners' cost", ",.3f"),
    "total_cost": ("Total cost, with γy²", ",.3f"),
}


def figures_table(runs: Sequence[Run]) -> PageTable:
    """The runs side by side, without the rows that mean nothing for this trial."""
    trial, summaries = runs[0].trial, [run.summary for run in runs]
    idle = set() if trial.slots else {"imbalance_rms_kw", "imbalance_kwh", "total_cost"}
    if trial.scenario.control.balancing == "settlement":
        idle.add("total_cost")  # γ has no part in it.
    if not trial.grid.model.branches.rated.any():
        idle.add("loading_max")
    if upper_limit_pu(trial.grid) >= 1.05:  # The next row then says all that there is to say.
        idle.add("seconds_above_1_05")
    if not runs[0].regulators:
        idle.add("tap_steps")
    rows = [
        [label, *(format(summary[key], style) for summary in summaries)]
        for key, (label, style) in _FIGURES.items()
        if key not in idle
    ]
    return PageTable(["", *(run.label for run in runs)], rows)


def write_report(runs: Sequence[Run], path: Path) -> None:
    trial = runs[0].trial
    blocks: list[Block] = [figures_table(runs), *cost_blocks(runs)]
    blocks += [*plots_of(runs), *owner_blocks(runs)]

    control = trial.scenario.control
    balancing = "voltage control alone"
    if trial.slots and control.gamma:
        balancing = f"γ = {control.gamma:g}" if control.balancing == "track" else "settlement"
    subtitle = (
        f"{len(trial.grid.inverters)} inverters, {trial.profile.label}, {balancing}. "
        "Values are the simulated plant's true ones, and times are UTC."
    )
    pages.write_page(path, f"Feederflex on {trial.grid.name}", subtitle, blocks)
