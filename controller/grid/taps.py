"""Tap changers, and the regulators that move them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats, Integers


@dataclass(frozen=True)
class Band:
    """A regulator steps once its voltage has been outside these bounds for `delay_s`."""

    low_pu: float
    high_pu: float
    delay_s: float


@dataclass(frozen=True)
class TapChanger:
    name: str  # in files, settings and on the dashboard
    label: str  # in messages
    position: int  # in the network file
    lowest: int
    highest: int
    step: float  # of the ratio, against that in the file
    lifts: int  # 1 if a step up lifts the regulated voltage, and −1 if it lowers it
    port: int  # where that voltage is
    band: Band | None = None  # None if no regulator moves it

    def step_towards_band(self, position: int, shown_pu: float) -> int:
        """The step that its regulator wants, and has room for: −1, 0 or 1."""
        if self.band is None:
            return 0
        wanted = self.lifts * (int(shown_pu < self.band.low_pu) - int(shown_pu > self.band.high_pu))
        return wanted if self.lowest <= position + wanted <= self.highest else 0


def stored_positions(changers: Sequence[TapChanger]) -> Integers:
    return np.array([changer.position for changer in changers], dtype=np.int64)


def ratios(changers: Sequence[TapChanger], positions: Integers) -> Floats:
    steps = np.array([changer.step for changer in changers])
    return np.asarray(1.0 + steps * (positions - stored_positions(changers)))


def steps_towards_bands(
    changers: Sequence[TapChanger], positions: Integers, shown_pu: Floats
) -> Integers:
    each = zip(changers, positions.tolist(), shown_pu.tolist(), strict=True)
    return np.array([c.step_towards_band(at, pu) for c, at, pu in each], dtype=np.int64)
