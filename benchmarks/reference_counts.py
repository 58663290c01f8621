"""What `kernel_in_place` gains, and so whether numba's private option `_nrt` is worth its risk.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.reference_counts
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from controller import jit

MINUTES = 5


def tick_s(counting):
    """The median CPU time of a tick on EPRI's circuit 5, with its 1,379 inverters."""
    if counting:  # before any kernel is imported
        jit.kernel_in_place = jit.kernel
    from benchmarks.common import real_data
    from controller.realtime.tick import Controller
    from rigs.bench import broken_cloud, run
    from rigs.feeders import feeder

    tick, times_s = Controller.tick, []

    def timed(*arguments):
        started_s = time.process_time()
        done = tick(*arguments)
        times_s.append(time.process_time() - started_s)
        return done

    Controller.tick = timed
    run(broken_cloud(MINUTES), grid=feeder(real_data(), "EPRI circuit 5"))
    return statistics.median(times_s)


def in_a_process(way):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.reference_counts", way]
        return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(tick_s(counting=sys.argv[1] == "counting"))
    else:
        with ThreadPoolExecutor() as both:
            counting_s, in_place_s = both.map(in_a_process, ("counting", "in-place"))
        print(f"Counting references in every kernel: {counting_s / in_place_s:.2f} times as long")
