"""A tick on EPRI's circuit 5, against OpenDSS's own power flow of it, in the same run.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.scale.large_circuit
"""

import itertools
import statistics
import time
from unittest import mock

from benchmarks.common import median_s, real_data
from controller.grid.from_opendss import open_circuit
from controller.realtime.tick import Controller, compile_kernels
from controller.settings.control import ControlSettings
from rigs.bench import run
from rigs.feeders import feeder
from simulator.inputs.profile_file import read_profile
from simulator.inputs.scenario import Imperfections

MINUTES = 30


def bare_solve_s(grid):
    """With no inverters and no controls, at OpenDSS's usual tolerance, as the load moves by 2 %."""
    dss, levels = open_circuit(grid.net), itertools.cycle((0.5, 0.51))
    dss.Text.Command("set tolerance=0.0001")

    def solve():
        dss.Solution.LoadMult(next(levels))
        dss.Solution.Solve()

    return median_s(solve, 200)


if __name__ == "__main__":
    grid = feeder(real_data(), "EPRI circuit 5")
    compile_kernels(grid, ControlSettings())
    day = read_profile(real_data() / "profiles/midday.csv")
    part, ticks_s, tick = day.between(day.ts[-1] - 60 * MINUTES, day.ts[-1]), [], Controller.tick

    def timed(*arguments):
        started_s = time.process_time()
        decided = tick(*arguments)
        ticks_s.append(time.process_time() - started_s)
        return decided

    for strategy in ("none", "lookahead"):
        with mock.patch.object(Controller, "tick", timed):
            s = run(part, strategy, grid=grid, plant=Imperfections(var_share=0.44)).summary
        print(
            f"{strategy}: {s['seconds_outside_limits']:.0f} s outside, peak {s['v_max_pu']:.4f} "
            "pu, "
            f"loading {s['loading_max']:.0%}, {s['curtailed_kwh'] / s['available_kwh']:.2%} "
            "curtailed,",
            f"alarms {s['alarms']}",
        )
    mean_s, solve_s = statistics.mean(ticks_s), bare_solve_s(grid)
    print(
        f"A tick with {len(grid.inverters):,} inverters: mean {1e3 * mean_s:.1f} ms, longest "
        f"{1e3 * max(ticks_s):.0f} ms. A bare solve: {1e3 * solve_s:.2f} ms. "
        f"Ratio {mean_s / solve_s:.1f}"
    )
