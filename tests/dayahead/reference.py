"""Slow and plain answers that share no code with the product, and builders of small inputs."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linprog

CASES = Path(__file__).parent / "cases"


def starts(count, first="2026-06-21T10:00Z", step="h"):
    return pd.date_range(first, periods=count, freq=step)


def frame(first="2026-06-21T10:00Z", step="h", **columns):
    table = pd.DataFrame({name: np.atleast_1d(v) for name, v in list(columns.items())[:1]})
    return table.assign(**columns, start=starts(len(table), first, step))


def stacked(slots, columns):
    """A table with many rows a slot."""
    rows = [
        (start, *np.atleast_1d(np.array(row, object)))
        for start, slot in zip(starts(len(slots)), slots, strict=True)
        for row in slot
    ]
    return pd.DataFrame(rows, columns=["start", *columns])


def curves(*slots):
    return stacked(slots, ["side", "price", "quantity_mw"])


def random_blocks(random):
    """Prices on a coarse grid, so that orders tie, and some below zero."""
    prices = np.arange(-60, 120, 10.0) + random.choice([-50, 0, 30])
    blocks = [("supply", -500.0, 6.0), ("demand", 3000.0, 6.0)]
    for side in ("supply", "demand"):
        blocks += [(side, random.choice(prices), random.integers(1, 9) / 4) for _ in range(7)]
    return blocks


def clearing_prices(blocks, sale):
    """Every order's price at which supply and our sale can meet demand."""

    def volume(side, takes_part):
        return sum(mw for s, price, mw in blocks if s == side and takes_part(price))

    def clears(at):
        least = volume("supply", lambda p: p < at) - volume("demand", lambda p: p >= at)
        most = volume("supply", lambda p: p <= at) - volume("demand", lambda p: p > at)
        return least - 1e-9 <= -sale <= most + 1e-9

    return [price for _, price, _ in blocks if clears(price)]


def revenue(blocks, sale):
    return max((price * sale for price in clearing_prices(blocks, sale)), default=-np.inf)


def imbalance_prices(blocks):
    found = clearing_prices(blocks, 0.0)
    price = (min(found) + max(found)) / 2
    surplus = max(min(0.7 * (price - 15), price), 0)
    return surplus, max(1.7 * (price + 20), price, surplus)


def settled(position, output, surplus, shortfall):
    return np.maximum(surplus * (position - output), shortfall * (position - output))


def worst_moment_cost(samples, position, surplus, shortfall):
    """The primal moment problem, over distributions on a fine grid."""
    delta = samples - samples.mean()
    grid = np.union1d(np.linspace(delta.min(), delta.max(), 1500), [0])
    return -linprog(
        -settled(position, samples.mean() + grid, surplus, shortfall),
        A_ub=[np.abs(grid), grid**2],
        b_ub=[np.abs(delta).mean(), (delta**2).mean()],
        A_eq=[np.ones_like(grid), grid],
        b_eq=[1, 0],
    ).fun


def worst_wasserstein_cost(samples, position, surplus, shortfall, support, radius):
    """The primal transport problem: move each sample's mass anywhere on a grid."""
    grid = np.union1d(np.linspace(*support, 41), samples)
    return -linprog(
        -np.tile(settled(position, grid, surplus, shortfall), len(samples)),
        A_ub=[np.abs(samples[:, None] - grid).ravel()],
        b_ub=[radius],
        A_eq=np.kron(np.eye(len(samples)), np.ones(len(grid))),
        b_eq=np.full(len(samples), 1 / len(samples)),
    ).fun


def two_point_moment_cost(samples, positions, surplus, shortfall):
    """The same as `worst_moment_cost` for many positions, by trying two-point distributions."""
    delta = samples - samples.mean()
    if np.ptp(delta) < 1e-12:
        return settled(positions, samples[0], surplus, shortfall)
    share = np.linspace(1e-6, 1 - 1e-6, 20_001)
    lows = np.minimum.reduce(
        [
            np.full_like(share, -delta.min()),
            delta.max() * (1 - share) / share,
            np.abs(delta).mean() / 2 / share,
            np.sqrt(delta.var() * (1 - share) / share),
        ]
    )
    low, high = samples.mean() - lows, samples.mean() + lows * share / (1 - share)
    return np.array(
        [
            np.max(
                share * settled(x, low, surplus, shortfall)
                + (1 - share) * settled(x, high, surplus, shortfall)
            )
            for x in positions
        ]
    )
