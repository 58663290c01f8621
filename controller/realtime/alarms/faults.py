"""The faults of the feeder and its devices, which are alarms once they have lasted."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, Records, record_type
from controller.grid.network import Grid
from controller.jit import kernel
from controller.realtime.alarms import listed
from controller.realtime.estimation.estimate import Estimate, Estimator
from controller.realtime.estimation.sensors import Verdict
from controller.realtime.memory import Rows, Saved, Stateful, Tables
from controller.settings.control import ControlSettings
from protocol.messages import State, Telemetry

PATIENCE_TICKS = 3  # how long a fault lasts before it is an alarm
UNMET_TICKS = 6  # likewise for an order that is not met, since inverters ramp
VOLTAGE_SLACK_PU = 0.001
LOADING_SLACK = 0.005

_UNMETERED = "Voltage control goes on. Balancing stops, and any cap counts on no load."
_SET_ASIDE = {
    Verdict.ABSURD: "Voltage readings are absurd, and set aside",
    Verdict.STUCK: "Voltage readings are stuck, and set aside",
    Verdict.AT_ODDS: "Voltage readings are at odds with their neighbours, and set aside",
}
_TROUBLED = {
    State.FALLBACK: "Agents get no valid price, and are on local control",
    State.UNREACHABLE: "Devices do not answer their gateway",
    State.CONTROL_REFUSED: "Devices do not follow their set-points",
}


_LIMITS = ("overvoltage", "undervoltage", "overload", "export_cap", "order_unmet")
_COUNTS = record_type(ticks=np.int64, absent_ticks=np.int64)


class _Fault(NamedTuple):
    text: str  # the latest
    ticks: int  # in which it was seen
    absent_ticks: int  # since it last was


class Extremes(NamedTuple):
    """A tick in a few numbers. An index is −1 where no limit is broken."""

    v_max_pu: float
    v_min_pu: float
    loading_max: float
    overvoltage_port: int
    undervoltage_port: int
    overloaded_branch: int
    rejected_readings: int
    available_mw: float
    p_mw: float
    q_mvar: float


@kernel
def extremes(estimate: Estimate, sensors: Records, low_pu: Floats, high_pu: Floats) -> Extremes:
    v_max, v_min, over, under = 0.0, np.inf, VOLTAGE_SLACK_PU, VOLTAGE_SLACK_PU
    over_port = under_port = fullest = -1
    for port in range(len(high_pu)):
        v = estimate.v_pu[port]
        if high_pu[port] < np.inf:  # not a hidden port
            v_max, v_min = max(v_max, v), min(v_min, v)
        if v - high_pu[port] > over:
            over, over_port = v - high_pu[port], port
        if low_pu[port] - v > under:
            under, under_port = low_pu[port] - v, port
    loading = 0.0
    for branch in range(len(estimate.loading)):
        if estimate.loading[branch] > loading:
            loading = estimate.loading[branch]
            fullest = branch if loading > 1 + LOADING_SLACK else -1
    rejected, available, p, q = 0, 0.0, 0.0, 0.0
    for i in range(len(sensors)):
        rejected += sensors[i].verdict > Verdict.SILENT.value
    for i in range(len(estimate.fleet)):
        inverter = estimate.fleet[i]
        rejected += inverter.absurd
        if inverter.measured:
            available += inverter.p_max_mw * inverter.is_pv
            p, q = p + inverter.p_mw, q + inverter.q_mvar
    return Extremes(
        v_max, v_min, loading, over_port, under_port, fullest, rejected, available, p, q
    )


class FaultWatch(Stateful):
    """Turns each tick's faults into alarms, keyed by their kind, once they have lasted."""

    def __init__(self, grid: Grid, settings: ControlSettings) -> None:
        self._grid = grid
        self._devices = grid.devices
        self._export_cap_mw = settings.export_cap_mw
        self._misregulated = _misregulated(grid) if settings.taps == "auto" else None
        self._faults: dict[str, _Fault] = {}

    def save(self) -> Tables:
        names = [f"{kind} {fault.text}" for kind, fault in self._faults.items()]
        counts = np.array([fault[1:] for fault in self._faults.values()], _COUNTS)
        return {"faults": Rows(names, counts)}

    def restore(self, saved: Saved) -> None:
        names = saved.tables["faults"].names if saved.recent and "faults" in saved.tables else []
        saved.fill("faults", names, counts := np.zeros(len(names), _COUNTS))
        rows = zip((name.partition(" ") for name in names), counts.tolist(), strict=True)
        self._faults = {kind: _Fault(text, *row) for (kind, _, text), row in rows}

    def update(
        self,
        estimator: Estimator,
        estimate: Estimate,
        worst: Extremes,
        telemetry: Sequence[Telemetry | None],
        excused: Collection[int],
        unmet_order: str | None,
    ) -> dict[str, str]:
        """Call once a tick. The states of the `excused` devices are no fault."""
        faults = dict(self._broken_limits(estimate, worst))
        faults.update(self._troubled_devices(telemetry, excused))
        if worst.rejected_readings:
            faults.update(self._rejected_readings(estimate, estimator.sensors))
        if not estimate.metered:
            faults["meter"] = f"No export reading from the substation. {_UNMETERED}"
        if frozen := estimator.frozen_meters.frozen:
            text = f"Power readings are stuck, and set aside: {listed(frozen)}."
            faults["meter"] = text if estimate.metered else f"{text} {_UNMETERED}"
        if estimator.model_mismatch:
            faults["model"] = estimator.model_mismatch
        if not estimate.converged:
            faults["model"] = "The network model has no solution for these readings. Check it."
        if unmet_order:
            faults["order_unmet"] = f"An order is not being met. {unmet_order}"
        if self._misregulated:
            faults["regulator"] = self._misregulated
        return self._lasting(faults)

    def _lasting(self, texts: dict[str, str]) -> dict[str, str]:
        """A limit that is broken on and off counts on, until it has held for as many ticks."""
        before = self._faults
        self._faults = {
            kind: fault._replace(absent_ticks=fault.absent_ticks + 1)
            for kind, fault in before.items()
            if kind in _LIMITS and fault.absent_ticks + 1 < PATIENCE_TICKS
        }
        for kind, text in texts.items():
            self._faults[kind] = _Fault(text, before[kind].ticks + 1 if kind in before else 1, 0)
        return {
            kind: fault.text
            for kind, fault in self._faults.items()
            if fault.ticks >= (UNMET_TICKS if kind == "order_unmet" else PATIENCE_TICKS)
        }

    def _broken_limits(self, estimate: Estimate, worst: Extremes) -> Iterator[tuple[str, str]]:
        grid, cap_mw = self._grid, self._export_cap_mw
        for kind, port, limits in (
            ("overvoltage", worst.overvoltage_port, grid.v_max_pu),
            ("undervoltage", worst.undervoltage_port, grid.v_min_pu),
        ):
            if port >= 0:
                figures = f"{estimate.v_pu[port]:.3f} pu against a limit of {limits[port]:g}"
                yield kind, f"{kind.capitalize()} at {grid.node_name(port)}: {figures}."
        if worst.overloaded_branch >= 0:
            name = grid.branch_name(worst.overloaded_branch)
            yield "overload", f"Overload on {name}: {worst.loading_max:.0%} of its limit."
        export_mw, verb = estimate.cautious_export_mw, "is" if estimate.metered else "may be"
        if cap_mw is not None and export_mw > cap_mw + LOADING_SLACK * abs(cap_mw):
            yield "export_cap", f"Export {verb} {export_mw:.3f} MW against a cap of {cap_mw:g}."

    def _troubled_devices(
        self, telemetry: Sequence[Telemetry | None], excused: Collection[int]
    ) -> Iterator[tuple[str, str]]:
        states = [None if message is None else message.state for message in telemetry]
        for index in excused:
            states[index] = State.WAITING
        for state in set(states):
            if state is None or state in _TROUBLED:
                names = self._names([i for i, other in enumerate(states) if other is state])
                text = "No recent telemetry" if state is None else _TROUBLED[state]
                yield state or "stale", f"{text}: {names}."

    def _rejected_readings(self, estimate: Estimate, sensors: Records) -> Iterator[tuple[str, str]]:
        for verdict, text in _SET_ASIDE.items():
            if which := np.unique(sensors["device"][sensors["verdict"] == verdict]).tolist():
                yield f"voltage_{verdict.name.lower()}", f"{text}: {self._names(which)}."
        if which := np.flatnonzero(estimate.fleet["absurd"]).tolist():
            text = "Power readings are far above the rating in the network, and set aside"
            yield "power_absurd", f"{text}: {self._names(which)}."

    def _names(self, which: Sequence[int]) -> str:
        return listed([self._devices[index].name for index in which])


def _misregulated(grid: Grid) -> str | None:
    """Such a regulator undoes by its taps whatever we gain by curtailing."""
    limited = grid.bus_nodes
    for changer in grid.model.tap_changers:
        ports = [changer.port] if changer.port in limited else limited
        low_pu, high_pu = grid.v_min_pu[ports].min(), grid.v_max_pu[ports].max()
        if (band := changer.band) and (band.low_pu > high_pu or band.high_pu < low_pu):
            return (
                f"{changer.label} regulates to {band.low_pu:.3f} to {band.high_pu:.3f} pu, outside "
                f"the limits of {low_pu:g} to {high_pu:g}. Inverters are curtailed against it. "
                "Change its set-point, or the limits."
            )
    return None
