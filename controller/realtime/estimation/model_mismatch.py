"""Whether the readings contradict the network file, and where.

Loads that are as uncertain as ours can explain most of what a switching does to the voltages. But
they cannot do it in one tick, so a sudden shift counts as well as a residual that nothing explains.
"""

import numpy as np

from controller.arrays import Floats, Records, record_type
from controller.grid.distances import Nearest, from_substations
from controller.grid.network import Grid
from controller.jit import kernel
from controller.realtime.estimation.sensors import Verdict
from controller.realtime.estimation.tap_tracking import TapTracker
from controller.realtime.memory import Rows, Saved, Stateful, Tables

UNEXPLAINED_PU = 0.012  # what the fit may leave of a residual
WITNESSES = 3  # sensors that must shift together
LEAST_SHIFT_PU = 0.004
CAPACITOR_PU = 0.02  # more, where capacitors switch by themselves
MODEL_SHARE = 0.35  # of a modelled change, that wrong impedances may leave in a residual
UNUSUAL = 3.0  # times the largest shift that the feeder's loads have lately made
WARM_TICKS, MEMORY_TICKS = 24, 720

_EVENT = record_type(before_pu=float, shift_pu=float)  # of each sensor's residual


class MismatchDetector(Stateful):
    def __init__(self, grid: Grid, sensors: Records, names: list[str], nearest: Nearest) -> None:
        self._grid, self._sensors, self._names = grid, sensors, names
        self._depth_pu = from_substations(grid)[0][sensors["port"]]
        self._first_below = [nearest.sensor[each.port, 0] for each in grid.model.tap_changers]
        self._least_pu = LEAST_SHIFT_PU + CAPACITOR_PU * bool(grid.model.switched_mvar)
        self._last = np.full((2, len(sensors)), np.nan)  # each sensor's residual, and the model
        self._shift_pu = np.zeros(len(sensors))
        self._usual_pu, self._ticks = 0.0, 0
        self._event: Records | None = None
        self._new_model = False

    def save(self) -> Tables:
        usual = {"usual_shift": Rows.of({"usual_pu": self._usual_pu, "ticks": self._ticks})}
        return usual | ({} if self._event is None else {"shift": Rows(self._names, self._event)})

    def restore(self, saved: Saved) -> None:
        if saved.recent and (usual := saved.numbers("usual_shift")):
            self._usual_pu, self._ticks = usual["usual_pu"], int(usual["ticks"])
            event = np.zeros(len(self._names), _EVENT)
            found = saved.fill("shift", self._names, event, may_be_unknown=["before_pu"])
            self._event, self._new_model = event if found.any() else None, True

    def update(self, observations: Records, model_pu: Floats, taps: TapTracker) -> str | None:
        """Call once a tick, after the fit. Gives the alarm's text."""
        sensors = self._sensors
        shift_pu, worst, odd = _survey(sensors, observations, model_pu, self._last, self._shift_pu)
        shifted = self._follow_shifts(shift_pu)
        for changer, position in taps.departures():
            return (
                f"The readings put {changer.label} on tap {position}, and the network file on "
                f"{changer.position}. The model follows the readings."
            )
        if odd:
            for changer, sensor in zip(
                self._grid.model.tap_changers, self._first_below, strict=True
            ):
                if sensor >= 0 and sensors[sensor].verdict == Verdict.AT_ODDS:
                    return (
                        f"The voltage at {self._place(sensor)} contradicts the network file. "
                        f"Either {changer.label} is on another tap, or the reading is wrong."
                    )
        if not shifted and abs(left_pu := observations[worst].left) > UNEXPLAINED_PU:
            return (
                f"No load explains the voltage at {self._place(worst)}, which is {left_pu:+.3f} pu "
                "from the model's. Check the network file's switches around it."
            )
        return shifted

    def _follow_shifts(self, shift_pu: float) -> str | None:
        """An unusual shift stands until the residuals are three quarters of the way back.

        A new network, whose impedances may be as wrong as the old one's, need explain only half.
        """
        self._ticks += 1
        residuals_pu = self._last[0]
        unusual = shift_pu > max(self._least_pu, UNUSUAL * self._usual_pu)
        if not unusual or self._ticks <= WARM_TICKS:
            self._usual_pu = max(shift_pu, self._usual_pu * (1 - 1 / MEMORY_TICKS))
        elif self._event is None:
            self._event = np.zeros(len(residuals_pu), _EVENT)
            self._event["before_pu"] = residuals_pu - self._shift_pu
            self._event["shift_pu"] = self._shift_pu
        left, self._new_model = 1 / 2 if self._new_model else 1 / 4, False
        if self._event is None:
            return None
        event_pu = self._event["shift_pu"]
        if np.nansum((residuals_pu - self._event["before_pu"] - left * event_pu) * event_pu) <= 0:
            self._event = None
            return None
        sizes_pu = np.abs(event_pu)
        first = int(np.argmin(np.where(sizes_pu > 0.7 * sizes_pu.max(), self._depth_pu, np.inf)))
        return (
            f"Voltages at and beyond {self._place(first)} have shifted by "
            f"{event_pu[first]:+.3f} pu against the model. Was something switched?"
        )

    def _place(self, sensor: int) -> str:
        return self._grid.node_name(int(self._sensors[sensor].port))


@kernel
def _survey(
    sensors: Records, observations: Records, model_pu: Floats, last: Floats, shift_pu: Floats
) -> tuple[float, int, bool]:
    """Fill `shift_pu` with each residual's change, and move `last` on.

    Gives the shift that enough sensors witness, the worst fitted sensor, and whether any is at
    odds.
    """
    largest, worst, odd = np.zeros(WITNESSES), 0, False
    for i in range(len(sensors)):
        sensor, modelled_pu = sensors[i], model_pu[sensors[i].port]
        change_pu = sensor.believed_pu - last[0, i]
        shift_pu[i] = 0.0 if np.isnan(change_pu) or sensor.unchanged_ticks else change_pu
        size_pu = abs(shift_pu[i]) - MODEL_SHARE * abs(modelled_pu - last[1, i])
        for rank in range(WITNESSES):
            if size_pu > largest[rank]:
                largest[rank], size_pu = size_pu, largest[rank]
        last[0, i], last[1, i] = sensor.believed_pu, modelled_pu
        worst = i if abs(observations[i].left) > abs(observations[worst].left) else worst
        odd |= sensor.verdict == Verdict.AT_ODDS.value
    return largest[-1], worst, odd
