"""Draw the manual's pictures anew, and print the numbers of the example in docs/concepts.md.

python -m benchmarks.pictures
"""

import asyncio
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import row
from controller import pages
from controller.ledger.settlement import settle
from rigs.bench import NOON_TS, run
from rigs.ledger import booked
from simulator.demo import demo_trial
from simulator.inputs.profiles import TICK_S, Profile
from simulator.inputs.scenario import REAL_MONEY, Imperfections
from simulator.runs.plots import SUN, overview_plot, times
from simulator.runs.runner import run_trial

PICTURES = Path(__file__).parent.parent / "docs/img"
OWNER = "pv-33"
MINUTES, SUN_SHARE = (0, 1, 9, 15), (0.3, 0.3, 0.9, 0.9)
SHOWN_MINUTES = (0, 4, 14)


def demo():
    _, trial = demo_trial()
    names = ("none", "ieee1547", "fixed-cap", "lookahead")
    runs = [asyncio.run(run_trial(trial, name)) for name in names]
    (PICTURES / "demo.png").write_bytes(overview_plot(runs).png)


def price(folder):
    """A synthetic sun comes out over `ieee37`, with voltage control alone."""
    ts = NOON_TS + 60.0 * np.array(MINUTES)
    sky = Profile(ts, np.array(SUN_SHARE), np.full(len(ts), 0.4)).resampled(TICK_S)
    sky, vars_ = sky.between(ts[0], ts[-1]), Imperfections(var_share=0.44)
    free = run(sky, "none")
    priced = booked(folder, sky, plant=vars_, control=REAL_MONEY.control)
    at = [device.name for device in priced.trial.grid.inverters].index(OWNER)
    sun_kw, kva = 1e3 * priced.available_mw[:, at], 1e3 * priced.power_mva[:, at]
    time, plot = times(priced), pages.Plot("")
    with plot.draw(3, height_in=6.4) as (voltage, prices, power):
        voltage.plot(time, free.v_pu[:, at], color=pages.GREY, label="no control")
        voltage.plot(time, priced.v_pu[:, at], color=pages.BLUE, label="with prices")
        voltage.axhline(1.045, color=pages.RED, linestyle="--", label="limit")
        voltage.set(title=f"1. The voltage at {OWNER} rises", ylabel="pu")
        prices.plot(time, priced.price[:, at].real, color=pages.BLUE, label="α, per MWh")
        prices.plot(time, priced.price[:, at].imag, color=pages.GREEN, label="β, per Mvarh")
        prices.set(title="2. Its prices follow", ylabel="euros")
        power.fill_between(time, sun_kw, color=SUN, linewidth=0, label="available")
        power.plot(time, kva.real, color=pages.BLUE, label="output, kW")
        power.plot(time, -kva.imag, color=pages.GREEN, label="absorbed, kvar")
        power.set(title="3. Its owner responds", ylabel="kW, kvar", ylim=(0, None))
        for axes in (voltage, prices, power):
            pages.legend_above(axes)
    (PICTURES / "price.png").write_bytes(plot.png)

    row("Minute", "Sun kW", "pu with no control", "pu", "α", "β", "kW", "kvar")
    for minute in SHOWN_MINUTES:
        k = round(60 * minute / TICK_S)
        both = priced.price[k, at].real, priced.price[k, at].imag, kva[k].real, kva[k].imag
        voltages = (f"{each.v_pu[k, at]:.4f}" for each in (free, priced))
        row(minute, f"{sun_kw[k]:.0f}", *voltages, *(f"{value:.1f}" for value in both))
    print(settle(folder / "ledger.sqlite").owners.set_index("device").loc[OWNER].to_string())


if __name__ == "__main__":
    demo()
    with tempfile.TemporaryDirectory() as scratch:
        price(Path(scratch))
