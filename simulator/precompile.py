"""`python -m simulator.precompile` fills the kernels' cache, so that no later command waits."""

import numpy as np

from controller.dayahead.inputs.deliverable import deliverable_pv_mw
from controller.grid.network import load_grid
from controller.realtime.tick import compile_kernels
from controller.settings.control import ControlSettings


def precompile() -> None:
    grid = load_grid("ieee37")
    compile_kernels(grid, ControlSettings(strategy="lookahead"))
    compile_kernels(grid, ControlSettings(strategy="gradient"))
    deliverable_pv_mw(grid, np.ones(1), 1.0)


if __name__ == "__main__":
    precompile()
