"""`feederflex check`: how a network file was understood, in one screen."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from controller.grid.devices import SUN, Device
from controller.grid.equipment import kind_of
from controller.grid.network import Grid
from runtime.text import printable
from simulator.inputs.profiles import TICK_S
from simulator.inputs.scenario import Imperfections
from simulator.inputs.trial import SETTLING_TICKS
from simulator.plant.feeder import NoSolution, Plant

MOST_NAMES = 3
MOST_TAPS = 12  # A SCADA table needs their names.


def survey(grid: Grid) -> list[tuple[str, str]]:
    """Headings, each with a line of text. A heading is empty where the one above goes on."""
    model, limited = grid.model, grid.bus_nodes
    buses = sum(name is not None for name in model.buses.ids)
    rated = {
        each for each, has in zip(model.branches.elements, model.branches.rated, strict=True) if has
    }
    limits = Counter(
        zip(grid.v_min_pu[limited].round(3), grid.v_max_pu[limited].round(3), strict=True)
    )
    ranges = "; ".join(
        f"{low:g} to {high:g} pu" for (low, high), _ in limits.most_common(MOST_NAMES)
    )
    sections = {
        "Network": [
            f"{'balanced' if model.balanced else 'three-phase'}, {buses:,} live buses, "
            f"{_count(len(rated), 'branch', 'branches')} with a rating, fed at bus "
            f"{_some([str(meter.bus) for meter in grid.meters])}"
        ],
        "Load": [
            f"{_count(len(grid.contents.loads.names), 'load', 'loads')}, "
            f"{size(grid.load_mva.real.sum(), 'W')}"
        ],
        "Steered": list(_by_kind(grid.inverters))
        or ["nothing. Add PV to the file, or use --add-pv"],
        "Not steered": [f"{line}, as `steer` says" for line in _by_kind(grid.unsteered)],
        "Fixed": [f"{size(mw, 'W')} of other injections, which no profile scales"]
        if abs(mw := model.fixed_mva.real.sum()) > 1e-9
        else [],
        "Left out": [
            f"{_count(len(dead), 'dead bus', 'dead buses')}, and all that is connected there"
        ]
        if (dead := grid.contents.dead_buses)
        else [],
        "Taps": list(_taps(grid)),
        "Limits": [
            f"{ranges}, from {grid.limits_origin}, at "
            f"{'every bus' if model.balanced else 'the customers'}"
        ],
        "No load": [_state(grid, sun=0.0)],
        "Full sun": [_state(grid, sun=1.0)],
        "Notes": list(grid.notes),
    }
    return [
        (heading if not rank else "", printable(line))
        for heading, lines in sections.items()
        for rank, line in enumerate(lines)
    ]


def _by_kind(devices: Sequence[Device]) -> Iterator[str]:
    for kind in dict.fromkeys(map(kind_of, devices)):
        some = [device for device in devices if kind_of(device) == kind]
        steady = "" if kind in (SUN, "battery") else ", which keep the file's power"
        rating = size(sum(device.rating_mva for device in some), "VA")
        yield f"{len(some):,} {kind} of {rating}{steady}: {_some([device.name for device in some])}"


def _taps(grid: Grid) -> Iterator[str]:
    changers = grid.model.tap_changers
    if regulated := [
        f"{c.name} ({c.band.low_pu:.3f} to {c.band.high_pu:.3f} pu)" for c in changers if c.band
    ]:
        yield f"{len(regulated)} regulated: {_some(regulated, MOST_TAPS)}"
    if fixed := [
        f"{changer.name} on {changer.position}" for changer in changers if not changer.band
    ]:
        yield f"{len(fixed)} fixed: {_some(fixed, MOST_TAPS)}"


def _state(grid: Grid, sun: float) -> str:
    """With no load and no control, once regulators have settled. Wind is as in the file."""
    plant = Plant(grid, Imperfections())
    available_mw = np.where(grid.sunny, sun, 1.0) * grid.peak_mw
    regulated = any(changer.band for changer in grid.model.tap_changers)
    try:
        for _ in range(SETTLING_TICKS if regulated else 1):
            plant.step(available_mw, 0.0, TICK_S, sun)
    except NoSolution:
        return "the power flow has no solution. Check that ratings are in MVA"
    limited = grid.bus_nodes
    v_pu = plant.v_pu[limited]
    highest = int(limited[v_pu.argmax()])
    outside = np.count_nonzero(
        (v_pu > grid.v_max_pu[limited] + 1e-6) | (v_pu < grid.v_min_pu[limited])
    )
    text = f"{v_pu.min():.3f} to {v_pu.max():.3f} pu, highest at {grid.node_name(highest)}"
    if grid.model.branches.rated.any() and sun:
        fullest = int(plant.loadings.argmax())
        text += f"; loading {plant.loading_max:.0%} on {grid.element_name(fullest)}"
    return text + (f"; {outside:,} of {len(limited):,} outside the limits" if outside else "")


def _some(names: Sequence[str], most: int = MOST_NAMES) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _count(number: int, one: str, several: str) -> str:
    return f"{number:,} {one if number == 1 else several}"


def size(mega: float, unit: str) -> str:
    return f"{mega:,.2f} M{unit}" if abs(mega) >= 1 else f"{1e3 * mega:.1f} k{unit}"
