"""How much a PV inverter could inject, which it cannot tell us while it is curtailed.

Output below the limit is the answer. Output at the limit is only a lower bound: then a sensor
gives the rest, or else the estimate creeps up, and the owner's limit with it, until output stops
following. Powers in the constants are shares of the rating.
"""

import math

AT_LIMIT = 0.002  # output this close to the limit is held by it
LARGEST_SAG = 0.03  # some inverters regulate to a little under their limit
SAG_STEP = 0.005
FIRST_PROBE = 0.001  # a tick. Probing starts gently after each sight of the truth,
PROBE_GROWTH = 1.3  # speeds up as that sight ages,
LARGEST_PROBE = 0.03  # and goes no faster than this.
CALIBRATION_RATE = 0.02
CALIBRATION_FLOOR = 0.2  # in dimmer light, a sensor and an array agree too poorly
GAINS = (0.5, 2.0)


class AvailablePower:
    """Follows one inverter, a reading at a time."""

    __slots__ = (
        "_ceiling_kw",
        "_estimate_kw",
        "_gain",
        "_last_kw",
        "_limits_kw",
        "_probe",
        "_rating_kva",
        "_sag_kw",
        "_slack_kw",
    )

    def __init__(self, rating_kva: float, ceiling_kw: float, resolution_kw: float) -> None:
        self._rating_kva = rating_kva
        self._ceiling_kw = ceiling_kw
        self._slack_kw = AT_LIMIT * rating_kva + 2.0 * resolution_kw  # a driver rounds down
        self._limits_kw = (ceiling_kw, ceiling_kw)  # of the two ticks before this one
        self._estimate_kw = self._last_kw = self._sag_kw = 0.0
        self._probe = FIRST_PROBE
        self._gain = 1.0

    def update(
        self, p_kw: float, q_kvar: float, limit_kw: float | None, sensor_kw: float | None
    ) -> float:
        """The estimate, given the output, the limit in force and what a sensor says."""
        rating = self._rating_kva
        limit_kw = self._ceiling_kw if limit_kw is None else limit_kw
        if limit_kw * limit_kw + q_kvar * q_kvar > rating * rating:
            limit_kw = math.sqrt(max(0.0, rating * rating - q_kvar * q_kvar))
        if limit_kw < self._last_kw - self._slack_kw:
            self._learn_sag(limit_kw - p_kw)

        # A raised limit may act late or ramp, so output has to be below all the recent limits,
        # and no longer climbing, before it counts as all that there is.
        reach_kw = p_kw + self._slack_kw + self._sag_kw
        before, earlier = self._limits_kw
        held = reach_kw >= limit_kw
        free = not held and reach_kw < before and reach_kw < earlier
        free = free and p_kw <= self._last_kw + self._slack_kw
        self._limits_kw = (limit_kw, before)
        self._last_kw = p_kw

        if sensor_kw is not None:
            if free and sensor_kw > CALIBRATION_FLOOR * rating and p_kw != sensor_kw * self._gain:
                self._calibrate(p_kw / sensor_kw)
            estimate_kw = sensor_kw * self._gain
        elif held:
            estimate_kw = max(self._estimate_kw, p_kw) + self._probe * rating
            self._probe = min(self._probe * PROBE_GROWTH, LARGEST_PROBE)
        elif free:
            estimate_kw, self._probe = p_kw, FIRST_PROBE
        else:
            estimate_kw = self._estimate_kw

        if estimate_kw < p_kw:
            estimate_kw = p_kw
        if estimate_kw > self._ceiling_kw:
            estimate_kw = self._ceiling_kw
        self._estimate_kw = estimate_kw = estimate_kw if estimate_kw > 0.0 else 0.0
        return estimate_kw

    def _learn_sag(self, gap_kw: float) -> None:
        """Follow the least gap seen under a limit that has just come down: clouds widen it."""
        if 0.0 <= gap_kw <= LARGEST_SAG * self._rating_kva:
            self._sag_kw = min(gap_kw, self._sag_kw + SAG_STEP * self._rating_kva)

    def _calibrate(self, ratio: float) -> None:
        if GAINS[0] <= ratio <= GAINS[1]:
            self._gain += CALIBRATION_RATE * (ratio - self._gain)
