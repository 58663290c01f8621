"""Where each inverter is and where it could go, made from readings that may be missing or wrong."""

import math

import numpy as np

from controller.arrays import Records, record_type
from controller.grid.network import Grid
from controller.jit import kernel
from protocol.messages import STATE_CODES, State

MAX_OVERRATING = 2.0  # A device that reports more than this times its rating is not believed.
_ASLEEP = STATE_CODES[State.ASLEEP]

INVERTER = record_type(
    first_port=np.uint32,
    group=np.uint32,  # Inverters of one group move any one voltage the same way.
    is_pv=bool,  # any generator, as against a battery
    sunny=bool,
    measured=bool,  # otherwise p and q are a guess, and no response is expected
    absurd=bool,
    controls_p=bool,
    controls_q=bool,
    # What its own reading has beyond the estimate, at the port where that matters most.
    own_port=np.uint32,
    own_pu=float,
    p_mw=float,
    q_mvar=float,
    # The owner's envelope. Where prices cannot move p, its range is shrunk to a point.
    p_min_mw=float,
    p_preferred_mw=float,
    p_max_mw=float,
    q_max_mvar=float,
    rating_mva=float,
    nominal_mva=float,  # the rating in the network file
    peak_mw=float,  # what it has there in full sun, or steadily if the sun does not drive it
)


def new_fleet(grid: Grid) -> Records:
    fleet = np.zeros(len(grid.inverters), INVERTER)
    fleet["first_port"] = grid.inverter_nodes
    groups = [-1 if d.more_ports else grid.model.port_group[d.first_port] for d in grid.inverters]
    fleet["group"] = np.unique(groups, return_inverse=True)[1]
    fleet["sunny"], fleet["peak_mw"] = grid.sunny, grid.peak_mw
    fleet["is_pv"] = grid.pv_rating_mva > 0
    fleet["rating_mva"] = fleet["nominal_mva"] = grid.rating_mva
    return fleet


@kernel
def _known(value: float, otherwise: float) -> float:
    return otherwise if math.isnan(value) else value


@kernel
def update_fleet(fleet: Records, readings: Records) -> float:
    """Take in the readings, and give the sun. Silent PV is taken to have it, uncurtailed."""
    sun_mw = rated_mw = 0.0
    for i in range(len(fleet)):
        inverter, reading = fleet[i], readings[i]
        most = MAX_OVERRATING * inverter.nominal_mva
        asleep = reading.state_code == _ASLEEP
        p = _known(reading.p_mw, 0.0 if asleep else math.nan)
        q = _known(reading.q_mvar, 0.0)
        inverter.absurd = abs(p) > most or abs(q) > most
        inverter.measured = not (math.isnan(p) or inverter.absurd)
        awake = inverter.measured and not asleep
        inverter.controls_p = awake and reading.controls_p == 1
        inverter.controls_q = awake and reading.controls_q == 1
        inverter.q_max_mvar = min(reading.q_max_mvar, most) if awake else 0.0
        if not inverter.measured:
            continue
        inverter.p_mw, inverter.q_mvar = p, q
        inverter.rating_mva = min(_known(reading.rating_mva, inverter.nominal_mva), most)
        available = min(_known(reading.available_mw, max(p, 0.0)), most)
        if inverter.controls_p:
            inverter.p_min_mw = min(max(reading.p_min_mw, -most), 0.0)
            inverter.p_preferred_mw = available if inverter.is_pv else 0.0
            inverter.p_max_mw = available
        else:
            inverter.p_min_mw = inverter.p_preferred_mw = inverter.p_max_mw = p
        if inverter.sunny:
            sun_mw += available
            rated_mw += inverter.peak_mw

    sun = min(sun_mw / rated_mw, 1.0) if rated_mw > 0 else 0.0
    for i in range(len(fleet)):
        inverter = fleet[i]
        if not inverter.measured:
            p = sun * inverter.peak_mw if inverter.sunny else inverter.peak_mw
            inverter.p_min_mw = inverter.p_preferred_mw = inverter.p_max_mw = p
            inverter.p_mw, inverter.q_mvar = p, 0.0
    return sun
