"""What the readings show of a switching that the controller is not told of, on SimBench's MV-rural.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.switching
"""

import copy
import datetime as dt
import logging
import tempfile
from pathlib import Path

import numpy as np
import pandapower

from benchmarks.common import real_data, row
from controller.grid.network import load_grid
from rigs.bench import run
from simulator.inputs.profile_file import read_profile
from simulator.inputs.profiles import TICK_S
from simulator.inputs.scenario import Fault, Imperfections

AT = 30  # the tick of the switching


def changed(net, table, rows, **columns):
    other = copy.deepcopy(net)
    for column, value in columns.items():
        other[table].loc[rows, column] = value
    return other


def switchings(net):
    tap_up = {"tap_pos": net.trafo.tap_pos - 1, "tap_changer_type": "Ratio"}
    yield "A tap step", changed(net, "trafo", net.trafo.index, **tap_up)
    yield "A tripped transformer", changed(net, "trafo", net.trafo.index[0], in_service=False)
    for switch in net.switch.index[~net.switch.closed]:
        yield f"A ring closed at switch {switch}", changed(net, "switch", switch, closed=True)


def standing(done):
    return np.array(["model" in tick.alarms for tick in done.decided])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    folder = real_data() / "faults/networks"
    grid, sky = load_grid(folder / "rural.json"), read_profile(folder / "clear10.csv")
    at = dt.datetime.fromtimestamp(sky.ts[0] + AT * TICK_S, dt.UTC).time()
    unswitched = run(sky, grid=grid)
    with tempfile.TemporaryDirectory() as scratch:
        files = {"A back-feed": folder / "rural_backfed.json"}
        for name, net in switchings(grid.net):
            pandapower.to_json(net, str(files.setdefault(name, Path(scratch, f"{name}.json"))))
        row("Switching", "Largest change of a reading, pu", "Tick of the alarm", "Highest loading")
        for name, file in files.items():
            done = run(sky, grid=grid, faults=(Fault(kind="network", at=at, network=file),))
            alarmed = np.flatnonzero(standing(done)[AT:])
            row(
                *(name, f"{np.abs(done.v_pu[AT] - unswitched.v_pu[AT]).max():.5f}"),
                *(alarmed[0] + 1 if len(alarmed) else "none", f"{done.loading_max[-1]:.0%}"),
            )
    noisy = run(sky, grid=grid, plant=Imperfections(load_noise=0.7))
    moved_pu = np.abs(np.diff(noisy.v_pu[AT:], axis=0)).max(axis=1)
    print(
        f"With load noise of σ = 0.7, the alarm stands in {standing(noisy).mean():.1%} of "
        f"{len(moved_pu) + AT + 1} ticks, and some reading moves by {np.median(moved_pu):.5f} pu "
        "in the median tick."
    )
