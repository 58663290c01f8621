"""From the user's files to the most PV that fits under each strategy."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import pandapower

from controller.grid.network import Grid, load_grid
from controller.settings.bid import checked
from controller.settings.network import Changes
from controller.tables import DEFAULT_OPTIONS, Source, TableOptions
from protocol.errors import InputError
from runtime.settings import load_settings
from simulator.hosting.answer import Capacity, Hosting
from simulator.hosting.probe import Probe, ProbedFeeder
from simulator.inputs.profile_file import read_profile
from simulator.inputs.profiles import own_day
from simulator.inputs.scenario import Scenario
from simulator.runs.runner import check_strategy
from simulator.runs.study import complete

STRATEGIES = ("none", "ieee1547", "fixed-cap", "lookahead")
LEAST_PV, MOST_PV = 0.01, 1000.0  # times the load
STRIDE = 1.6
TOLERANCE = 0.01
DEFAULT_SCENARIO = Path(__file__).with_name("scenario.toml")


def hosting(
    *,
    network: Path | str | pandapower.pandapowerNet,
    profile: Source | None = None,
    max_curtailed: float = 0.05,
    strategy: str | Sequence[str] = STRATEGIES,
    scenario: Path | str | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
    voltage_limits: tuple[float, float] | None = None,
    steer: Sequence[str] | None = None,
    progress: Callable[[Probe], None] = lambda probe: None,
) -> Hosting:
    """Raise `add_pv` until a limit breaks, or more than `max_curtailed` of the energy is lost.

    The other keywords are those of `simulate`. `progress` is told of each amount that is tried.
    See `Hosting.summary` and `.probes`.
    """
    strategies = list(dict.fromkeys([strategy] if isinstance(strategy, str) else strategy))
    for each in strategies or [""]:
        check_strategy(each)
    if not 0 <= max_curtailed < 1:
        raise InputError(f"`max_curtailed` is {max_curtailed}. Give a share, like 0.05 for 5 %.")
    scenario = Path(scenario or DEFAULT_SCENARIO)
    chosen = _steady_scenario(scenario)
    changes = checked(Changes, {"add_pv": 1.0, "voltage_limits": voltage_limits, "steer": steer})
    grid = _with_idle_batteries(load_grid(network, changes))
    sun = own_day(grid.contents.shapes) if profile is None else read_profile(profile, options)
    feeder = ProbedFeeder(grid, sun, chosen, max_curtailed)
    capacities = complete(_search_each(feeder, strategies, progress))
    notes = feeder.limits.broken_without_sun()
    return Hosting(grid, sun.label, max_curtailed, scenario.read_bytes(), capacities, notes)


async def _search_each(
    feeder: ProbedFeeder, strategies: Sequence[str], progress: Callable[[Probe], None]
) -> list[Capacity]:
    """Each starts at what the first allows, which is nearer than a guess."""
    found: list[Capacity] = []
    for strategy in strategies:
        capacity = Capacity(strategy)
        add_pv: float | None = (found and found[0].add_pv) or 1.0
        while add_pv:
            capacity.probes.append(await feeder.probe(strategy, add_pv))
            progress(capacity.probes[-1])
            add_pv = next_amount(capacity)
        found.append(capacity)
    return found


def next_amount(capacity: Capacity) -> float | None:
    """Stride out until the answer is bracketed, and then halve the bracket. None ends the search.

    Amounts have three digits, so that `--add-pv` can repeat any of them exactly.
    """
    most, beyond = capacity.most, capacity.beyond
    if most and beyond:
        if beyond.add_pv <= most.add_pv * (1 + TOLERANCE):
            return None
        amount = math.sqrt(most.add_pv * beyond.add_pv)
    else:
        stride = STRIDE ** max(1, len(capacity.probes) - 2)
        amount = capacity.probes[-1].add_pv * (stride if most else 1 / stride**2)
    amount = float(f"{min(max(amount, LEAST_PV), MOST_PV):.3g}")
    return None if any(probe.add_pv == amount for probe in capacity.probes) else amount


def _steady_scenario(path: Path) -> Scenario:
    scenario = load_settings(path, Scenario)
    in_time = {
        "[[faults]]": scenario.faults,
        "[[batteries]]": scenario.batteries,
        "[hybrids]": scenario.hybrids.share,
    }
    for table, present in in_time.items():
        if present:
            raise InputError(
                f"{path}: `{table}` needs the order of time, and `hosting` compares steady states. "
                "Remove it here, and try it with `simulate --add-pv`."
            )
    return scenario


def _with_idle_batteries(grid: Grid) -> Grid:
    """In a steady state a battery would never fill up, so none is counted on."""
    generators = tuple(device.name for device in grid.inverters if device.kind == "pv")
    if not generators:
        raise InputError(f"{grid.name}: `steer` leaves no generator to steer. Add `pv` to it.")
    return grid.changed(steer=generators) if len(generators) < len(grid.inverters) else grid
