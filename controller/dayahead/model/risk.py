"""Risk models: from samples of net output to the distribution that a bid is hedged against.

A risk model is a set of distributions, and a bid minimises the worst expected cost over the set.
For each set here, one distribution gives that cost for every bid and all imbalance prices,
so a model comes down to finding that one. docs/day-ahead-method.md has the arguments.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.settings.bid import FleetSettings, RiskModel

DEFAULT_RADIUS_SHARE = 0.002  # of capacity
CERTAIN_MW = 1e-9  # Samples that spread less than this are one value.

# Chords of this arc understate the moment model's shortfall by under 1e-5 standard deviations.
_ARC_SHARES = np.sin(np.linspace(0.0, np.pi / 2, 513)) ** 2


@dataclass(frozen=True)
class Outlook:
    """A distribution of net output: rising values, and the probability of each."""

    mw: Floats
    weights: Floats

    @cached_property
    def lines(self) -> tuple[Floats, Floats]:
        """Slopes and offsets: the expected shortfall of x is the largest slope·x − offset."""
        lines = np.zeros((2, len(self.mw) + 1))
        lines[:, 1:] = self.weights.cumsum(), (self.weights * self.mw).cumsum()
        return lines[0], lines[1]

    @property
    def mean_mw(self) -> float:
        return float(self.mw @ self.weights)

    def shortfall_mw(self, position_mw: Floats | float) -> Floats:
        slopes, offsets = self.lines
        line = np.searchsorted(self.mw, position_mw)
        return np.asarray(slopes[line] * position_mw - offsets[line])

    def imbalance_cost(
        self, position_mw: Floats | float, surplus: Floats | float, shortfall: Floats | float
    ) -> Floats:
        """The expected cost per hour of having promised a net output."""
        penalty = (shortfall - surplus) * self.shortfall_mw(position_mw)
        return np.asarray(surplus * (position_mw - self.mean_mw) + penalty)

    def quantile_mw(self, share: Floats) -> Floats:
        """The least value that this share of the outcomes does not exceed."""
        return self.mw[self.lines[0][1:-1].searchsorted(share)]


def best_share(price: Floats, surplus: Floats | float, shortfall: Floats | float) -> Floats:
    """The newsvendor's quantile at a fixed price. It is infinite where only a limit stops it."""
    spread = np.maximum(shortfall - surplus, 1e-12)
    # Where an error costs nothing either way, any bid is as good, and the median is the honest one.
    # Below zero the least is kept, since a curve cannot fall again at the prices above.
    share = np.where((spread > 1e-12) | (price <= 0), (price - surplus) / spread, 0.5)
    return np.where(price < surplus, -np.inf, np.where(price > shortfall, np.inf, share))


class Moments(NamedTuple):
    """The paper's ambiguity set, for deviations δ from the mean."""

    mean_mw: float
    mean_absolute_mw: float  # ζ₁
    variance_mw2: float  # ζ₂
    lowest_mw: float  # δ_min
    highest_mw: float  # δ_max

    @classmethod
    def of(cls, samples_mw: Floats) -> "Moments":
        mean_mw = float(samples_mw.mean())
        delta = samples_mw - mean_mw
        spreads = (np.abs(delta).mean(), (delta**2).mean(), delta.min(), delta.max())
        return cls(mean_mw, *map(float, spreads))


def outlook(
    risk: RiskModel, samples_mw: Floats, lowest_mw: float, settings: FleetSettings
) -> Outlook:
    """The worst distribution of a risk model. Net output cannot fall below `lowest_mw`."""
    least_mw, most_mw = float(samples_mw.min()), float(samples_mw.max())
    if risk == "wasserstein" and most_mw - lowest_mw >= CERTAIN_MW:
        radius_mw = settings.radius_mw
        if radius_mw is None:
            radius_mw = DEFAULT_RADIUS_SHARE * settings.capacity_mw
        return _wasserstein(samples_mw, lowest_mw, radius_mw)
    if risk == "worst-case" or most_mw - least_mw < CERTAIN_MW:
        return Outlook(np.array([least_mw]), np.ones(1))
    # `auto` differs from `empirical` in the samples that it is given.
    return _moment(Moments.of(samples_mw)) if risk == "moment" else _empirical(samples_mw)


def _empirical(samples_mw: Floats) -> Outlook:
    mw, counts = np.unique(samples_mw, return_counts=True)
    return Outlook(mw, counts / len(samples_mw))


def _wasserstein(samples_mw: Floats, lowest_mw: float, radius_mw: float) -> Outlook:
    """Spend the radius on moving the lowest samples to the bottom, where a move hurts most."""
    samples = _empirical(samples_mw)
    bottom_mw = min(lowest_mw, float(samples.mw[0]))
    work_mw = samples.weights * (samples.mw - bottom_mw)
    left_mw = radius_mw - (np.cumsum(work_mw) - work_mw)
    moved = samples.weights * np.clip(left_mw / np.maximum(work_mw, 1e-300), 0.0, 1.0)
    mw, weights = np.append(bottom_mw, samples.mw), np.append(moved.sum(), samples.weights - moved)
    return Outlook(mw[weights > 0], weights[weights > 0])


def _moment(moments: Moments) -> Outlook:
    """Let the lowest share π lie as far below the mean as the set allows, for every π.

    That depth, −E[δ; lowest π], is at most ζ₁/2, −π·δ_min, (1 − π)·δ_max and √(ζ₂·π(1 − π)).
    A two-point distribution attains the least of them. Its slope is the quantile function.
    """
    mean_mw, zeta1, zeta2, lowest, highest = moments
    half_width = np.sqrt(max(0.0, 1 - zeta1**2 / zeta2)) / 2
    kinks = [
        -zeta1 / 2 / lowest,
        1 - zeta1 / 2 / highest,
        highest / (highest - lowest),
        zeta2 / (zeta2 + lowest**2),
        highest**2 / (zeta2 + highest**2),
        0.5 - half_width,
        0.5 + half_width,
    ]
    share = np.unique(np.clip(np.append(_ARC_SHARES, kinks), 0.0, 1.0))
    share = share[np.append(np.diff(share) > 1e-9, True)]  # Near twins would make slopes noisy.
    linear = np.minimum(np.minimum(-share * lowest, (1 - share) * highest), zeta1 / 2)
    depth_mw = np.minimum(linear, np.sqrt(zeta2 * share * (1 - share)))
    mw = np.maximum.accumulate(mean_mw - np.diff(depth_mw) / np.diff(share))
    distinct = np.flatnonzero(np.append(True, np.diff(mw) > CERTAIN_MW))
    return Outlook(mw[distinct], np.add.reduceat(np.diff(share), distinct))
