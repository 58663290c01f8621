"""A study: one trial from the user's files, run under one or more strategies."""

import asyncio
import logging
import math
import tempfile
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec
import pandapower

from controller.dayahead.bidfile import read_schedule
from controller.grid.network import load_grid
from controller.realtime.pricing.strategy import StrategyFactory
from controller.realtime.tick import STRATEGIES
from controller.settings.bid import checked
from controller.settings.control import ControlSettings
from controller.settings.network import Changes
from controller.tables import DEFAULT_OPTIONS, Source, TableOptions
from protocol.errors import InputError
from runtime.settings import explain, load_settings
from simulator.inputs.profile_file import read_profile
from simulator.inputs.profiles import own_day
from simulator.inputs.scenario import Scenario
from simulator.inputs.trial import Trial, prepare
from simulator.runs.ledger import open_ledger
from simulator.runs.report import write_report
from simulator.runs.results import Run
from simulator.runs.runner import Transport, Watchers, check_strategy, run_trial

log = logging.getLogger(__name__)

T = TypeVar("T")
Available = Literal["sensor", "estimated"]


def load_trial(
    *,
    network: Path | str | pandapower.pandapowerNet = "ieee37",
    profile: Source | None = None,
    bid: Source | None = None,
    scenario: Path | str | None = None,
    gamma: float | None = None,
    balancing: Literal["track", "settlement"] | None = None,
    available: Available = "sensor",
    options: TableOptions = DEFAULT_OPTIONS,
    add_pv: float | None = None,
    voltage_limits: tuple[float, float] | None = None,
    steer: Sequence[str] | None = None,
) -> Trial:
    """`gamma` and `balancing` override the scenario's. With no profile, the network's own."""
    if available not in ("sensor", "estimated"):
        raise InputError(f"`available` is {available!r}. Give `sensor` or `estimated`.")
    chosen = Scenario() if scenario is None else load_settings(Path(scenario), Scenario)
    overrides = {"gamma": gamma, "balancing": balancing}
    control = _override(chosen.control, {k: v for k, v in overrides.items() if v is not None})
    if bid is None and (gamma or balancing):
        log.warning("With no bid there is nothing to balance; this is voltage control alone")
    changes = checked(Changes, {"add_pv": add_pv, "voltage_limits": voltage_limits, "steer": steer})
    grid = load_grid(network, changes)
    return prepare(
        grid,
        own_day(grid.contents.shapes) if profile is None else read_profile(profile, options),
        () if bid is None else read_schedule(bid, options),
        msgspec.structs.replace(chosen, control=control),
        sensor=available == "sensor",
    )


def simulate(
    *,
    network: Path | str | pandapower.pandapowerNet = "ieee37",
    profile: Source | None = None,
    bid: Source | None = None,
    strategy: str | StrategyFactory | None = None,
    gamma: float | None = None,
    balancing: Literal["track", "settlement"] | None = None,
    transport: Transport = "direct",
    available: Available = "sensor",
    scenario: Path | str | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
    add_pv: float | None = None,
    voltage_limits: tuple[float, float] | None = None,
    steer: Sequence[str] | None = None,
) -> Run:
    """Run the loop over the profile's whole span. See `Run.summary`, `.feeder` and `.devices`.

    `network` is a case's name, a pandapower or OpenDSS file, or a pandapower network. `profile`
    and `bid` are paths or data frames. `strategy` is a name, or a class that follows `Strategy`.
    """
    trial = load_trial(
        network=network,
        profile=profile,
        bid=bid,
        scenario=scenario,
        gamma=gamma,
        balancing=balancing,
        available=available,
        options=options,
        add_pv=add_pv,
        voltage_limits=voltage_limits,
        steer=steer,
    )
    return complete(run_trial(trial, strategy or trial.scenario.control.strategy, transport))


def complete(work: Coroutine[Any, Any, T]) -> T:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return asyncio.run(work)
    with ThreadPoolExecutor(1) as elsewhere:  # A notebook has an event loop running already.
        return elsewhere.submit(asyncio.run, work).result()


async def run_study(
    trial: Trial,
    strategies: Sequence[str],
    transport: Transport,
    out: Path,
    progress: Callable[[], None],
    timezone: str = "UTC",
) -> list[Run]:
    """Write one report. With several strategies, each one's files go in a folder of its name.

    A strategy that sets prices leaves a ledger, whose days are those of `timezone`.
    """
    for strategy in strategies:
        check_strategy(strategy)
    runs = []
    for strategy in strategies:
        folder = make_folder(out / strategy if len(strategies) > 1 else out)
        with open_ledger(trial, folder, timezone) as ledger:
            watchers = Watchers(progress, [ledger.observe] if strategy in STRATEGIES else [])
            runs.append(await run_trial(trial, strategy, transport, watchers=watchers))
            runs[-1].paid = ledger.publish()
        runs[-1].write(folder)
    write_report(runs, out / "report.html")
    return runs


def make_folder(path: Path) -> Path:
    """Make sure, before a long run, that its results can be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a folder that can be written.") from None
    return path


def _override(control: ControlSettings, changes: dict[str, Any]) -> ControlSettings:
    if not math.isfinite(gamma := changes.get("gamma", 0)):
        raise InputError(f"`gamma` is {gamma}. Give a finite number.")
    try:
        return msgspec.convert({**msgspec.to_builtins(control), **changes}, ControlSettings)
    except msgspec.ValidationError as error:
        raise InputError(explain(error, ControlSettings)) from None
