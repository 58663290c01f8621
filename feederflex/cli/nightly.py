"""The commands that work on a controller's bids: `nightly` and `accept`."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feederflex.cli.flags import tables
from protocol.errors import InputError
from runtime.clock import WallClock

if TYPE_CHECKING:
    from controller.dayahead.nightly.archive import Archive
    from controller.settings import ControllerSettings
    from controller.settings.nightly import NightlySettings
    from controller.tables import TableOptions

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The controller's settings.")]


def nightly(
    config: Config,
    day: Annotated[
        str | None, typer.Option(metavar="DATE", help="The delivery day; tomorrow by default.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a bid that exists.")] = False,
) -> None:
    """Bid from the inbox once, and publish the schedule in force."""
    from controller.dayahead.nightly.from_timer import bid_once
    from controller.settings.bid import as_day

    settings, desk, archive = _open(config)
    now_ts = WallClock().now()
    for done in bid_once(desk, archive, settings.source, now_ts, day=as_day(day), force=force):
        print(done)
    _publish(settings, archive)


@tables.reads_tables()
def accept(
    config: Config,
    volumes: Annotated[
        Path, typer.Argument(metavar="FILE", help="start, quantity_mw, and the price if known.")
    ],
    *,
    options: "TableOptions",
) -> None:
    """Import the volumes that the exchange accepted. They replace the bid as the reference."""
    settings, desk, archive = _open(config)
    for day in archive.accept(volumes, desk, options):
        print(f"{day}: accepted volumes written to {archive.accepted_path(day)}")
    _publish(settings, archive)


def _open(config: Path) -> tuple["ControllerSettings", "NightlySettings", "Archive"]:
    from controller.dayahead.nightly.archive import open_archive
    from controller.settings import ControllerSettings
    from runtime.settings import load_settings

    settings = load_settings(config, ControllerSettings)
    if settings.nightly is None:
        raise InputError(f"{config}: no `[nightly]` table. Add one with `inbox` and `capacity_mw`.")
    return (
        settings,
        settings.nightly,
        open_archive(settings.nightly, settings.state_dir, settings.timezone),
    )


def _publish(settings: "ControllerSettings", archive: "Archive") -> None:
    from controller.dayahead.nightly.from_timer import publish_schedule, schedule_in_force

    clock = WallClock()
    if schedule := schedule_in_force(archive, clock.now()):
        asyncio.run(publish_schedule(schedule, settings.broker, settings.feeder, clock))
        print(f"Published the {len(schedule.slots)} slots in force.")
    else:
        print("Nothing is in force today or tomorrow, so nothing was published.")
