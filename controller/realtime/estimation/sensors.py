"""Which voltage readings to believe, and how they correct the model.

Everything here works on residuals, reading less model. Neighbours' residuals are alike even
where their voltages are not, since errors in load and impedance shift whole branches together.
"""

import enum
import math
from collections.abc import Sequence

import numpy as np

from controller.arrays import Floats, Records, record_type
from controller.grid.devices import Device, legs_of
from controller.grid.distances import Nearest
from controller.grid.flow.circuit import Circuit
from controller.jit import kernel, kernel_in_place

NEIGHBOURS = 6  # looked at for each port, its own sensor included
ABSURD_BELOW_PU, ABSURD_ABOVE_PU = 0.7, 1.3
STUCK_TICKS = 6
STUCK_DRIFT_PU = 0.005  # more than the coarsest register's step, 1 V in 230
MODEL_ERROR = 0.5  # the share of the voltage step between two nodes that the model may miss
UNMEASURED_MARGIN = 0.05  # the share of the distance to a sensor that is kept as a margin
# What one sensor alone may add to its neighbours' voltage: this, and a share of the distance.
CREDIT_PU, CREDIT_SHARE = 0.001, 0.1
SMOOTHING = 0.1  # the weight of a change in a residual that may be noise
NOISE_BAND = 3.0  # times a sensor's usual jitter; a change beyond it is taken at once
FIRST_JITTER_PU, LEAST_JITTER_PU, JITTER_RATE = 5e-4, 1e-5, 1.05


class Verdict(enum.IntEnum):
    TRUSTED = 0
    SILENT = 1
    ABSURD = 2
    STUCK = 3
    AT_ODDS = 4


_STILLNESS: dict[str, type] = {
    "held_v_pu": float,  # its last plausible reading
    "unchanged_ticks": np.int64,
    "unanswered_pu": float,  # how far the model has moved since then
    "stuck": bool,  # until the reading changes
}
SENSOR = record_type(
    port=np.uint32,
    device=np.uint32,
    phase=np.uint32,  # which of the device's ports it is
    phases=np.uint32,
    regulated=bool,  # at a port whose voltage is held, which says little of the nodes beyond
    verdict=np.int64,
    vague=bool,  # the highest of several phases, and we guess which
    raw_residual_pu=float,  # nan unless the reading is plausible by itself
    residual_pu=float,  # smoothed; nan unless trusted
    believed_pu=float,  # the part of that which may move the prices of others
    jitter_pu=float,  # follows the median change of the residual from tick to tick
    last_v_pu=float,
    model_pu=float,  # at the last tick
    residual_at_change_pu=float,  # against the neighbours, when the reading last changed
    **_STILLNESS,
)
VERDICT = record_type(**_STILLNESS)
"""What holds of a sensor on any network. Residuals are against one model, and go with it."""


def new_sensors(circuit: Circuit, devices: Sequence[Device]) -> Records:
    """One for each port of each device."""
    legs = legs_of(devices)
    sensors, device = np.zeros(len(legs), SENSOR), legs["device"]
    sensors["port"], sensors["device"] = legs["port"], device
    sensors["phase"] = np.arange(len(legs)) - np.searchsorted(device, device)
    sensors["phases"] = np.bincount(device)[device]
    held = np.append(circuit.sources["terminal"], circuit.generators["node"])
    sensors["regulated"] = np.isin(circuit.ports["plus"][legs["port"]], held)
    sensors["raw_residual_pu"] = sensors["residual_pu"] = sensors["residual_at_change_pu"] = np.nan
    sensors["jitter_pu"], sensors["model_pu"] = FIRST_JITTER_PU, np.nan
    return sensors


def sensor_names(sensors: Records, devices: Sequence[Device]) -> list[str]:
    places = zip(sensors["device"].tolist(), sensors["phase"].tolist(), strict=True)
    return [f"{devices[device].name} {phase}" for device, phase in places]


@kernel_in_place
def _neighbours_median(
    sensors: Records, nearest: Nearest, own: int, ordered: Floats
) -> tuple[float, float]:
    """The median residual around a sensor, and how far away the voters reach.

    The sensor votes too, so that with two neighbours one liar still cannot carry the vote.
    With fewer there is no majority, and the sensor is believed. One that is stuck has no vote.
    """
    port = sensors[own].port
    ordered[0] = sensors[own].raw_residual_pu
    voters, distance_pu = 1, 0.0
    for rank in range(NEIGHBOURS):
        other = nearest.sensor[port, rank]
        if other < 0 or other == own or voters == 5:
            continue
        if sensors[other].stuck or math.isnan(sensors[other].raw_residual_pu):
            continue
        place = voters
        while place > 0 and ordered[place - 1] > sensors[other].raw_residual_pu:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = sensors[other].raw_residual_pu
        voters += 1
        if voters <= 3:
            distance_pu = nearest.distance_pu[port, rank]
    if voters < 3:
        return sensors[own].raw_residual_pu, 0.0
    return (ordered[(voters - 1) // 2] + ordered[voters // 2]) / 2, distance_pu


@kernel_in_place
def _voltage(sensors: Records, own: int, reading: np.record, model_pu: Floats) -> float:
    """A device on several phases may give only the highest, which we take to be the model's."""
    sensor = sensors[own]
    by_phase = reading.v_a_pu, reading.v_b_pu, reading.v_c_pu
    sensor.vague = sensor.phases > 1 and math.isnan(by_phase[0] + by_phase[1])
    if not sensor.vague:
        return float(by_phase[sensor.phase % 3] if sensor.phases > 1 else reading.v_pu)
    highest = first = own - sensor.phase
    for other in range(first, first + sensor.phases):
        if model_pu[sensors[other].port] > model_pu[sensors[highest].port]:
            highest = other
    return float(reading.v_pu) if highest == own else math.nan


@kernel
def _follow_stillness(sensor: np.record, v_pu: float) -> None:
    """The model alone can show a reading to be stuck, since its neighbours may all be stuck too."""
    if v_pu != sensor.held_v_pu:
        sensor.held_v_pu, sensor.unchanged_ticks = v_pu, 0
        sensor.unanswered_pu, sensor.stuck = 0.0, False
        return
    sensor.unchanged_ticks += 1
    drifted = abs(sensor.unanswered_pu) > (1.0 + MODEL_ERROR) * STUCK_DRIFT_PU
    sensor.stuck |= drifted and sensor.unchanged_ticks >= STUCK_TICKS


@kernel
def judge(
    sensors: Records,
    nearest: Nearest,
    readings: Records,
    model_pu: Floats,
    tolerance_pu: float,
    stepped: bool,
) -> None:
    """Give each sensor its verdict, and each trusted one its residual.

    If a tap has `stepped` in the model, its move is no evidence: the step may be a wrong guess.
    """
    some_stuck = False
    for i in range(len(sensors)):
        sensor = sensors[i]
        v_pu = _voltage(sensors, i, readings[sensor.device], model_pu)
        plausible = ABSURD_BELOW_PU < v_pu < ABSURD_ABOVE_PU
        residual = v_pu - model_pu[sensor.port] if plausible else math.nan
        if abs(residual - sensor.raw_residual_pu) > sensor.jitter_pu:
            sensor.jitter_pu *= JITTER_RATE
        elif plausible:
            sensor.jitter_pu = max(sensor.jitter_pu / JITTER_RATE, LEAST_JITTER_PU)
        if not (stepped or math.isnan(sensor.model_pu)):
            sensor.unanswered_pu += model_pu[sensor.port] - sensor.model_pu
        sensor.model_pu = model_pu[sensor.port]
        sensor.raw_residual_pu, sensor.last_v_pu = residual, v_pu
        if plausible:
            _follow_stillness(sensor, v_pu)
            some_stuck |= sensor.stuck
        else:
            sensor.verdict = Verdict.SILENT.value if math.isnan(v_pu) else Verdict.ABSURD.value

    scratch = np.empty(NEIGHBOURS)
    for i in range(len(sensors)):
        sensor = sensors[i]
        residual, most_pu = sensor.raw_residual_pu, math.inf
        if not math.isnan(residual):
            median, distance_pu = _neighbours_median(sensors, nearest, i, scratch)
            if distance_pu:
                most_pu = median + CREDIT_PU + CREDIT_SHARE * distance_pu
            unreferenced = math.isnan(sensor.residual_at_change_pu)
            if sensor.unchanged_ticks == 0 or sensor.regulated or unreferenced:
                sensor.residual_at_change_pu = residual - median
            drifted = abs(residual - median - sensor.residual_at_change_pu) > STUCK_DRIFT_PU
            sensor.stuck |= drifted and sensor.unchanged_ticks >= STUCK_TICKS
            if sensor.stuck:
                sensor.verdict = Verdict.STUCK.value
            elif (
                abs(residual - median)
                > (1 + sensor.vague) * tolerance_pu + MODEL_ERROR * distance_pu
            ):
                sensor.verdict = Verdict.AT_ODDS.value
            else:
                sensor.verdict = Verdict.TRUSTED.value
        if some_stuck and sensor.unchanged_ticks >= STUCK_TICKS:
            residual += sensor.unanswered_pu  # It may be the next, so the model moves it.
        if sensor.verdict != Verdict.TRUSTED.value:
            sensor.residual_pu = math.nan
        elif math.isnan(sensor.residual_pu):
            sensor.residual_pu = residual
        else:
            # Only residuals are smoothed, so the estimate follows the inverters with no lag.
            change, band = residual - sensor.residual_pu, NOISE_BAND * sensor.jitter_pu
            sensor.residual_pu += change - (1.0 - SMOOTHING) * min(max(change, -band), band)
        sensor.believed_pu = min(sensor.residual_pu, most_pu + NOISE_BAND * sensor.jitter_pu)


@kernel
def correct(
    sensors: Records, nearest: Nearest, model_pu: Floats, fitted_pu: Floats, fleet: Records
) -> tuple[Floats, Floats]:
    """Shift each modelled voltage by the fit, and by what that left at the nearest sensor.

    Gives the voltages, and the margin that each needs for want of a sensor.
    """
    v_pu, margin_pu = np.empty_like(model_pu), np.zeros(len(model_pu))
    total, trusted = 0.0, 0
    for i in range(len(sensors)):
        if sensors[i].verdict == Verdict.TRUSTED.value:
            total += sensors[i].believed_pu - fitted_pu[sensors[i].port]
            trusted += 1
    for port in range(len(v_pu)):
        residual = total / max(trusted, 1)
        for rank in range(NEIGHBOURS):
            sensor = nearest.sensor[port, rank]
            if sensor < 0:
                break
            if sensors[sensor].regulated and sensors[sensor].port != port:
                continue
            margin_pu[port] = UNMEASURED_MARGIN * nearest.distance_pu[port, rank]
            if sensors[sensor].verdict == Verdict.TRUSTED.value:
                residual = sensors[sensor].believed_pu - fitted_pu[sensors[sensor].port]
                break
        v_pu[port] = model_pu[port] + fitted_pu[port] + residual
    _note_own_readings(sensors, model_pu, v_pu, fleet)
    return v_pu, margin_pu


@kernel_in_place
def _note_own_readings(sensors: Records, model_pu: Floats, v_pu: Floats, fleet: Records) -> None:
    """Keep what is not believed of each inverter's readings: its highest, or else its lowest."""
    worst_pu = 0.0
    for i in range(len(sensors)):
        sensor = sensors[i]
        if sensor.device >= len(fleet):
            return
        inverter, reading_pu = fleet[sensor.device], sensor.last_v_pu
        if sensor.phase == 0:
            inverter.own_pu = worst_pu = 0.0
        if sensor.verdict == Verdict.TRUSTED.value:
            if sensor.believed_pu == sensor.residual_pu:
                continue
            reading_pu = model_pu[sensor.port] + sensor.residual_pu
        beyond_pu = reading_pu - v_pu[sensor.port]
        badness_pu = reading_pu if beyond_pu > 0 else ABSURD_BELOW_PU / reading_pu
        if reading_pu > ABSURD_BELOW_PU and badness_pu > worst_pu:
            inverter.own_port, inverter.own_pu, worst_pu = sensor.port, beyond_pu, badness_pu
