"""The bench: `demo` and `simulate`."""

import contextlib
import dataclasses
import shlex
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from feederflex.cli import terminal
from feederflex.cli.flags import networks, passed_on, tables
from feederflex.cli.flags.runs import Out, Profile, strategy_names

if TYPE_CHECKING:
    from controller.host.host import Host
    from controller.tables import TableOptions
    from simulator.runs.ledger import RunLedger
    from simulator.runs.results import Run

DEMO_YARDSTICKS = ("none", "ieee1547", "fixed-cap")


def demo(
    out: Out = Path("feederflex-demo"),
    speed: Annotated[
        float | None,
        typer.Option(metavar="X", min=0.01, help="1 is the wall clock. By default, flat out."),
    ] = None,
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Go on after the report, until Ctrl-C.")
    ] = False,
    case: Annotated[networks.CaseName, typer.Option(help="A built-in network.")] = "ieee37",
) -> None:
    """Bid for a day, then run a midday hour over real sockets and write a report."""
    terminal.say(
        "Bidding a synthetic day. The first run also compiles kernels, for a minute or two."
    )
    from controller.dayahead.bidfile import write_bid
    from simulator.demo import demo_trial
    from simulator.runs.ledger import open_ledger
    from simulator.runs.report import write_report
    from simulator.runs.runner import Watchers, run_trial
    from simulator.runs.study import make_folder

    make_folder(out)
    bid, trial = demo_trial(case)
    write_bid(bid, out / "bid.csv")
    terminal.say(f"Bid {len(bid)} hours with {bid.attrs['solver']}: {out / 'bid.csv'}")
    yardsticks = [terminal.run(run_trial(trial, name)) for name in DEMO_YARDSTICKS]
    terminal.say("The feeder starts with no control, so the first ticks may raise alarms.")

    def finish(run: "Run") -> None:
        run.write(out)
        run.paid = ledger.publish()
        write_report([*yardsticks, run], out / "report.html")
        _print_figures([*yardsticks, run], out)
        terminal.say(f"To settle the hour: feederflex settle {shlex.quote(str(out))}")
        if keep_running:
            terminal.say("Still running, on the wall clock. Ctrl-C stops it.")

    with (
        open_ledger(trial, out) as ledger,
        terminal.progress_bar(f"{len(trial.grid.inverters)} agents", trial.ticks) as count,
    ):
        introduce = partial(_introduce, ledger)
        watchers = Watchers(count, [ledger.observe], companion=introduce, finished=finish)
        terminal.run(
            run_trial(
                trial, "lookahead", "wire", speed=speed, forever=keep_running, watchers=watchers
            )
        )


@contextlib.asynccontextmanager
async def _introduce(ledger: "RunLedger", host: "Host") -> AsyncIterator[None]:
    from controller.settings.web import WebSettings
    from controller.web.server import serving_web

    broker = host.settings.broker.addresses()[0]
    watch = f"mosquitto_sub -h {broker.host} -p {broker.port} -t 'feederflex/#' -v"
    terminal.say(f"Broker: {broker}. To watch: {watch}")
    settings = WebSettings(port=0)
    async with serving_web(
        host.view, host, settings, ledger.paid_today, ledger=ledger.draft
    ) as web:
        print(f"Dashboard: {web.url}", flush=True)
        yield


@tables.reads_tables()
def simulate(
    out: Out,
    case: networks.Case = None,
    network: networks.Network = None,
    add_pv: networks.AddPv = None,
    voltage_limits: networks.VoltageLimits = None,
    steer: networks.Steer = None,
    profile: Profile = None,
    bid: Annotated[Path | None, typer.Option(metavar="FILE", help="The bid to follow.")] = None,
    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="lookahead (the default), gradient, none, ieee1547, fixed-cap or optimum. "
            "Repeat it, or use commas, to run several side by side.",
        ),
    ] = None,
    gamma: Annotated[
        float | None,
        typer.Option(metavar="X", help="The weight of imbalance: 30, or 0 for voltage alone."),
    ] = None,
    balancing: Annotated[
        Literal["track", "settlement"] | None,
        typer.Option(help="Follow the bid's power (the default), or each slot's energy."),
    ] = None,
    transport: Annotated[
        Literal["wire", "direct"], typer.Option(help="wire uses a real broker and Modbus sockets.")
    ] = "direct",
    available: Annotated[
        Literal["sensor", "estimated"], typer.Option(help="How agents know their available power.")
    ] = "sensor",
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Owners, imperfections, faults, in TOML.")
    ] = None,
    *,
    options: "TableOptions",
) -> None:
    """Run the closed loop over a profile's whole span."""
    keywords = passed_on(locals(), "out", "strategy", "transport", *networks.NAMES)
    keywords |= networks.changes(add_pv, voltage_limits, steer)
    source = networks.chosen(case, network) or "ieee37"
    from simulator.runs.study import load_trial, run_study

    trial = load_trial(network=source, **keywords)
    names = strategy_names(strategy or [trial.scenario.control.strategy])
    with terminal.progress_bar(", ".join(names), trial.ticks * len(names)) as count:
        timezone = options.timezone or "UTC"
        runs = terminal.run(run_study(trial, names, transport, out, count, timezone))
    _print_figures(runs, out)


def _print_figures(runs: Sequence["Run"], out: Path) -> None:
    from simulator.runs.costs import cost_table
    from simulator.runs.report import figures_table

    figures, costs = figures_table(runs), cost_table(runs)
    terminal.print_table(dataclasses.replace(figures, rows=[*figures.rows, *costs.rows]))
    print(f"Report: {out / 'report.html'}", flush=True)


COMMANDS = (demo, simulate)
