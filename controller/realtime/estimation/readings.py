"""The latest telemetry of each device, and the table that kernels read it from."""

import operator
from collections.abc import Mapping

import numpy as np

from controller.arrays import Records, record_type
from protocol.messages import Telemetry

# Each column, the key of the telemetry that it comes from, and the factor between them.
_COLUMNS = {
    "v_pu": ("v_pu", 1.0),
    "p_mw": ("p_kw", 1e-3),
    "q_mvar": ("q_kvar", 1e-3),
    "current_ka": ("current_a", 1e-3),
    "available_mw": ("available_kw", 1e-3),
    "p_min_mw": ("p_min_kw", 1e-3),
    "rating_mva": ("rating_kva", 1e-3),
    "q_max_mvar": ("q_max_kvar", 1e-3),
    "controls_p": ("controls_p", 1.0),
    "controls_q": ("controls_q", 1.0),
    "alpha": ("alpha", 1.0),
    "beta": ("beta", 1.0),
    "soc": ("soc", 1.0),
    "stored_value": ("stored_value", 1.0),
    "step_p_mw": ("step_p_kw", 1e-3),
    "step_q_mvar": ("step_q_kvar", 1e-3),
    "p_saturated": ("p_saturated", 1.0),
    "q_saturated": ("q_saturated", 1.0),
    "state_code": ("state_code", 1.0),
    **{f"v_{phase}_pu": (f"v_{phase}_pu", 1.0) for phase in "abc"},
    **{f"p_{phase}_mw": (f"p_{phase}_kw", 1e-3) for phase in "abc"},
    **{f"q_{phase}_mvar": (f"q_{phase}_kvar", 1e-3) for phase in "abc"},
}
READING = record_type(**dict.fromkeys(_COLUMNS, float))
"""One device's telemetry in MW, with nan for what is unknown or has expired."""

_values = operator.attrgetter(*(key for key, _ in _COLUMNS.values()))
_FACTORS = np.array([factor for _, factor in _COLUMNS.values()])


class Inbox:
    """Holds one message a device, however many arrive. Every reading expires."""

    def __init__(self, devices: int, lifetime_s: float) -> None:
        self._lifetime_s = lifetime_s
        self._latest: list[Telemetry | None] = [None] * devices
        self._expires_s = np.full(devices, -np.inf)
        self._table = np.zeros((devices, len(_COLUMNS)))  # filled on arrival, to spare the tick

    def accept(self, device: int, telemetry: Telemetry, now_s: float) -> bool:
        """Keep a message, unless it is a repeat or was overtaken."""
        last = self._latest[device]
        if (
            last is not None
            and telemetry.seq <= last.seq
            and telemetry.epoch == last.epoch
            and now_s < self._expires_s[device]
        ):
            return False
        self._latest[device] = telemetry
        self._expires_s[device] = now_s + self._lifetime_s
        self._table[device] = _values(telemetry)
        return True

    def latest(self, device: int, now_s: float) -> Telemetry | None:
        return self._latest[device] if now_s < self._expires_s[device] else None

    def adopt(self, device: int, other: "Inbox", there: int) -> None:
        """Take what the inbox of another network holds of a device. It grows no younger."""
        self._latest[device], self._table[device] = other._latest[there], other._table[there]
        self._expires_s[device] = other._expires_s[there]

    def fresh(
        self, now_s: float, stand_ins: Mapping[int, Telemetry] | None = None
    ) -> tuple[list[Telemetry | None], Records]:
        """What has not expired, or else its stand-in: as messages, and as a table of `READING`."""
        telemetry, table = self._latest.copy(), self._table * _FACTORS
        for device in np.flatnonzero(self._expires_s <= now_s).tolist():
            telemetry[device] = other = stand_ins.get(device) if stand_ins else None
            table[device] = np.array(_values(other), dtype=float) * _FACTORS if other else np.nan
        return telemetry, table.view(READING)[:, 0]
