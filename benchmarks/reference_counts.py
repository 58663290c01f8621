"""What `kernel_in_place` gains, and so whether numba's private option `_nrt` is worth its risk.

python -m benchmarks.reference_counts
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from controller import jit

TICKS = 120


def tick_s(counting):
    """The median CPU time of a tick on the European LV feeder, at a real tariff."""
    if counting:  # before any kernel is imported
        jit.kernel_in_place = jit.kernel
    from controller.grid.network import load_grid
    from controller.realtime.tick import Controller
    from rigs.bench import TARIFFS, broken_cloud, run

    tick, times_s = Controller.tick, []

    def timed(*arguments):
        started_s = time.process_time()
        done = tick(*arguments)
        times_s.append(time.process_time() - started_s)
        return done

    Controller.tick = timed
    run(broken_cloud(TICKS / 12), grid=load_grid("european-lv"), owners=TARIFFS["80"])
    return statistics.median(times_s)


def in_a_process(way):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.reference_counts", way]
        return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(tick_s(counting=sys.argv[1] == "counting"))
    else:
        counting_s, in_place_s = map(in_a_process, ("counting", "in-place"))
        print(f"Counting references in every kernel: {counting_s / in_place_s:.2f} times as long")
