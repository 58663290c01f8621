"""The controller's speed, as ratios from one run. It needs 2 GB for the dense matrices.

python -m benchmarks.speed
"""

import multiprocessing
import resource
import statistics
import time
import warnings

import numpy as np
import pandapower

from benchmarks.common import median_s
from benchmarks.fleet import LOAD_SHARE, Fleet, sun
from controller.grid.flow.powerflow import no_load_flow
from controller.grid.flow.sensitivities import (
    slopes_at,
    voltage_gradients,
    voltage_prices,
    whole_legs,
)
from controller.grid.network import build_grid
from controller.realtime.tick import Controller, compile_kernels
from controller.settings.control import ControlSettings
from rigs.bench import ieee37, run, steps
from rigs.networks import opf_network, synthetic_tree
from simulator.inputs.profiles import synthetic_day


def prices_against_dense(nodes=10_000):
    """As `gradient` works them out in each tick. Each side has linearised beforehand."""
    grid = build_grid(synthetic_tree(nodes - 1))
    flow, r, x = no_load_flow(grid.circuit), np.empty((nodes, nodes)), np.empty((nodes, nodes))
    slopes = slopes_at(grid.circuit, flow, whole_legs(np.arange(nodes)))
    gradients = voltage_gradients(grid.circuit, flow)
    for node in range(nodes):
        rows = voltage_prices(slopes, gradients, np.eye(1, nodes, node)[0])
        r[node], x[node] = rows.real, rows.imag
    duals = np.random.default_rng(0).random(nodes)
    np.testing.assert_allclose(
        voltage_prices(slopes, gradients, duals), duals @ r + 1j * (duals @ x)
    )
    dense_s = median_s(lambda: (duals @ r, duals @ x), 15)
    ours_s = median_s(lambda: voltage_prices(slopes, gradients, duals), 1000)
    print(
        f"α and β at {nodes:,} nodes: {1e6 * ours_s:.0f} µs, against {1e3 * dense_s:.0f} ms dense: "
        f"{dense_s / ours_s:.0f} times"
    )


def tick_times(grid, ticks):
    """Seconds for each whole tick under moving sun, and the peak voltage after the first."""
    compile_kernels(grid, ControlSettings())
    controller, fleet = Controller(grid, ControlSettings(), tick_s=5.0), Fleet(grid)
    times_s, peaks_pu = [], []
    for tick in range(ticks):
        for device, telemetry in enumerate(fleet.measure(sun(tick))):
            controller.inbox.accept(device, telemetry, 5.0 * tick)
        started_s = time.perf_counter()
        decided = controller.tick(5.0 * tick, 5.0 * tick)
        times_s.append(time.perf_counter() - started_s)
        peaks_pu.append(fleet.v_pu.max())
        for device, incentive in enumerate(decided.incentives):
            fleet.answer(device, incentive)
    return times_s, max(peaks_pu[1:])


def tick_against_opf():
    ours_s = statistics.mean(tick_times(ieee37(), 2400)[0])
    nets = [opf_network(ieee37(), sun(tick), LOAD_SHARE) for tick in range(0, 13, 2)]
    theirs_s = statistics.mean(median_s(lambda n=net: pandapower.runopp(n), 3) for net in nets)
    print(
        f"A tick on ieee37: {1e6 * ours_s:.0f} µs, against {1e3 * theirs_s:.0f} ms for runopp: "
        f"{theirs_s / ours_s:.0f} times"
    )


def large_feeder(inverters):
    times_s, peak_pu = tick_times(build_grid(synthetic_tree(inverters)), 48)
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"A tick with {inverters:,} inverters: mean {1e3 * statistics.mean(times_s):.0f} ms, "
        f"longest {1e3 * max(times_s):.0f} ms; peak {peak_pu:.4f} pu; "
        f"{peak_mib:.0f} MiB with the plant",
        flush=True,
    )
    return statistics.mean(times_s)


def day_against_runpp():
    day = synthetic_day(cloudy=True)
    run(steps((2, 0.9, 0.4)))
    started_s = time.perf_counter()
    run(day)
    ours_s = time.perf_counter() - started_s

    net = opf_network(ieee37(), 0.0, 1.0)
    pandapower.runpp(net)
    started_s = time.perf_counter()
    for pv, load in zip(day.pv, day.load, strict=True):
        net.sgen["p_mw"], net.load["scaling"] = pv * net.sgen.sn_mva, load
        pandapower.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
    theirs_s = time.perf_counter() - started_s
    print(
        f"12 hours, direct: {ours_s:.1f} s, against {theirs_s:.0f} s for runpp alone: "
        f"{theirs_s / ours_s:.1f} times"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        small_s, large_s = (fresh.apply(large_feeder, (count,)) for count in (10_000, 100_000))
    print(f"Ten times the inverters take {large_s / small_s:.1f} times as long")
    prices_against_dense()
    tick_against_opf()
    day_against_runpp()
