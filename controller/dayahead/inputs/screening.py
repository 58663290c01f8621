"""Stretches of a history in which the meter, and not the weather, explains the actuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Flags, Floats
from controller.dayahead.inputs.samples import History

# Powers are shares of the capacity.
BRIGHT = 0.04  # A forecast above it should show on any meter.
NOTHING = 0.0005
DEAD_HOURS = 3.0  # of bright slots
STUCK_HOURS = 4.0
STUCK_SWING = 0.1  # of the forecast, while the actuals stand still
RESCALED_FACTOR = 2.5
RESCALED_HOURS = 24.0  # A day's forecast can be that wrong, but seldom in every slot of two days.
RESCALED_BRIGHT_HOURS = 8.0


class BadRun(NamedTuple):
    slots: slice
    kind: str  # completes "the actuals are …"


def find_faults(history: History, capacity_mw: float) -> list[BadRun]:
    """Dead, stuck and rescaled stretches, in order of time. A gap does not end one."""
    faults: list[BadRun] = []
    usable = ~np.isnan(history.forecast_mw + history.actual_mw)
    for find in (_dead, _stuck, _rescaled):
        at = np.flatnonzero(usable)
        forecast, actual = (mw[at] / capacity_mw for mw in (history.forecast_mw, history.actual_mw))
        for run, kind in find(forecast, actual, history.slots.hours) if len(at) else ():
            faults.append(BadRun(slice(at[run][0], at[run][-1] + 1), kind))
            usable[faults[-1].slots] = False
    return sorted(faults, key=lambda fault: fault.slots.start)


_Found = Iterator[tuple[slice, str]]


def _dead(forecast: Floats, actual: Floats, hours: float) -> _Found:
    bright = np.append(0, np.cumsum(forecast > BRIGHT))
    firsts, ends = _runs(actual <= NOTHING)
    long = (bright[ends] - bright[firsts]) * hours >= DEAD_HOURS
    for first, end in zip(firsts[long], ends[long], strict=True):
        lit = first + np.flatnonzero(forecast[first:end] > NOTHING)
        yield slice(lit[0], lit[-1] + 1), "zero in forecast sunshine, as from a dead meter"


def _stuck(forecast: Floats, actual: Floats, hours: float) -> _Found:
    firsts, ends = _runs((np.abs(np.diff(actual)) < 1e-8) & (actual[1:] > NOTHING))
    long = (ends + 1 - firsts) * hours >= STUCK_HOURS
    for first, end in zip(firsts[long], ends[long] + 1, strict=True):
        # An inverter at its limit stands still too, but only at its highest and in sunshine.
        clipped = actual[first] >= 0.95 * actual.max() and forecast[first:end].min() > BRIGHT
        if np.ptp(forecast[first:end]) >= STUCK_SWING and not clipped:
            yield slice(first, end), "stuck at one value"


def _rescaled(forecast: Floats, actual: Floats, hours: float) -> _Found:
    bright = np.flatnonzero(forecast > BRIGHT)
    ratio = actual[bright] / forecast[bright]
    for odd in (ratio < 1 / RESCALED_FACTOR, ratio > RESCALED_FACTOR):
        for first, end in zip(*_runs(odd), strict=True):
            run = slice(bright[first], bright[end - 1] + 1)
            lasts = (run.stop - run.start) * hours >= RESCALED_HOURS
            if lasts and (end - first) * hours >= RESCALED_BRIGHT_HOURS:
                factor = actual[run].sum() / forecast[run].sum()
                yield run, f"{factor:.2g} times their forecast, as if rescaled"


def _runs(mask: Flags) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of true values starts and ends."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[0::2], edges[1::2]
