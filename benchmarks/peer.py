"""`lookahead` beside the package grid-feedback-optimizer, on `ieee37` under steady sun.

Both start from no control. A step is one decision and one power flow, and ours includes the agents.
A loop has converged once its cost stays within 1 % of the optimum's, and its voltage within 0.0005
pu of the limit. The peer gets the best of a grid of step sizes; ours has no margin, as it has none.

    pip install grid-feedback-optimizer && python -m benchmarks.peer
"""

import contextlib
import io
import itertools
import time

import numpy as np
from grid_feedback_optimizer.engine.solve import solve
from grid_feedback_optimizer.models.network import Network

from benchmarks.common import row
from rigs.bench import ieee37, run, steps

PV, LOAD, STEPS = 0.9, 0.4, 400
TUNINGS = {
    "gp": [{"alpha": alpha} for alpha in (0.1, 0.2, 0.3, 0.5)],
    "pd": [
        {"alpha": alpha, "alpha_v": alpha_v}
        for alpha, alpha_v in itertools.product(
            (0.05, 0.1, 0.2), (30, 100, 300, 1000, 3000, 10_000)
        )
    ],
}


def peer_network():
    net = ieee37().net
    return Network(
        buses=[
            {"index": i, "u_rated": 4800, "u_pu_max": 1.045, "u_pu_min": 0.95} for i in range(36)
        ],
        sources=[{"index": 0, "bus": 0, "u_ref_pu": 1.02}],
        lines=[
            {
                "index": line.Index,
                "from_bus": line.from_bus - 1,
                "to_bus": line.to_bus - 1,
                "r1": line.r_ohm_per_km * line.length_km,
                "x1": line.x_ohm_per_km * line.length_km,
                "c1": 1e-9 * line.c_nf_per_km * line.length_km * 60 / 50,  # It runs at 50 Hz.
                "tan1": 0,
                "i_n": 2000,
            }
            for line in net.line.itertuples()
        ],
        loads=[
            {
                "index": x.Index,
                "bus": x.bus - 1,
                "p_norm": 1e6 * LOAD * x.p_mw,
                "q_norm": 1e6 * LOAD * x.q_mvar,
            }
            for x in net.load.itertuples()
        ],
        renew_gens=[
            {
                "index": x.Index,
                "bus": x.bus - 1,
                "p_max": 1e6 * PV * x.sn_mva,
                "s_inv": 1e6 * x.sn_mva,
                "c2_p": 3,
                "c2_q": 1,
            }
            for x in net.sgen.itertuples()
        ],
    )


def cost(power_mva):
    return (3 * (PV * ieee37().rating_mva - power_mva.real) ** 2 + power_mva.imag**2).sum(axis=-1)


def steps_to_converge(power_mva, v_max_pu, best):
    astray = np.flatnonzero((np.abs(cost(power_mva) / best - 1) > 0.01) | (v_max_pu > 1.0455))
    return astray[-1] + 1 if astray[-1] + 1 < len(v_max_pu) else np.inf


def peer_run(algorithm, tuning, count):
    started_s = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        done = solve(peer_network(), max_iter=count, tol=-1, algorithm=algorithm, **tuning)
    return done.iterations, time.perf_counter() - started_s


def peer_row(algorithm, best):
    results = []
    for tuning in TUNINGS[algorithm]:
        try:
            trace, _ = peer_run(algorithm, tuning, STEPS)
        except Exception:  # Too long a step makes its power flow diverge.
            continue
        power_mva = np.array([step["gen_update"] @ [1e-6, 1e-6j] for step in trace])
        v_max_pu = np.array([step["output_data"]["node"]["u_pu"].max() for step in trace])
        results.append((steps_to_converge(power_mva, v_max_pu, best), tuning))
    count, tuning = min(results, key=lambda result: result[0])
    bare = {**tuning, "record_iterates": False}
    step_s = (peer_run(algorithm, bare, STEPS + 1)[1] - peer_run(algorithm, bare, 1)[1]) / STEPS
    row(f"{algorithm}, {tuning}", count, f"{1e3 * step_s:.2f}")


def our_row(best):
    # The first tick is in the shade, so that settling leaves no prices and no limits behind.
    control = {"voltage_margin_pu": 0.0, "rise_allowance_pu": 1.0}
    run(steps((1, 0.1, LOAD), (2, PV, LOAD)), control=control)
    started_s = time.perf_counter()
    done = run(steps((1, 0.1, LOAD), (10 * STEPS, PV, LOAD)), control=control)
    step_s = (time.perf_counter() - started_s) / (10 * STEPS)
    count = steps_to_converge(done.power_mva[1:], done.v_max_pu[1:], best)
    row("lookahead", count, f"{1e3 * step_s:.2f}")


if __name__ == "__main__":
    optimum = cost(run(steps((1, PV, LOAD)), "optimum").power_mva[0])
    row("Method", "Steps to converge", "ms a step")
    our_row(optimum)
    for name in TUNINGS:
        peer_row(name, optimum)
