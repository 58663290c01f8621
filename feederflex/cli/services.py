"""The long-running services on the DSO's side and on the bench."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="Its settings, in TOML.")]


def controller(config: Config) -> None:
    """Run a feeder's controller on the wall clock."""
    from controller.host.service import run_controller

    run_controller(config)


def plant(config: Config) -> None:
    """Run a simulated feeder behind Modbus ports, on the wall clock."""
    from simulator.plant.service import run_plant

    run_plant(config)


COMMANDS = (controller, plant)
