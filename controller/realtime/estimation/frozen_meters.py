"""Which meters of power have frozen.

A frozen meter goes on sending, with values that no longer change. So does a coarse one on a quiet
feeder. It is taken for frozen once something else shows that its flow has moved.
"""

import itertools

import numpy as np

from controller.arrays import Floats, Records, record_type
from controller.grid.distances import from_substations
from controller.grid.flow.circuit import Flow
from controller.grid.network import Grid
from controller.realtime.estimation.loads import PEAK_LOAD, LoadEstimate
from controller.realtime.estimation.readings import READING
from controller.realtime.estimation.sensors import STUCK_TICKS
from controller.realtime.memory import Rows, Saved, Stateful, Tables

DEADBAND = 0.02  # of a zone's size, or of a branch's limit: the most that a live meter may hide
TILT_PU = 0.002  # in the residuals along a feeder, which a change of load has made

_SHOWN = ("p_mw", "q_mvar", "current_ka")
_POWERS = [name for name in READING.names or () if name.startswith(("p_", "q_", "current_"))]
_METER = record_type(**dict.fromkeys(_SHOWN, float), unchanged_ticks=np.int64, frozen=bool)


class FrozenMeters(Stateful):
    """Its meters are the substations', one for each zone, and then those of branches."""

    def __init__(self, grid: Grid, loads: LoadEstimate, sensors: Records) -> None:
        self._grid, self._loads, self._sensors = grid, loads, sensors
        self._zones = zones = len(grid.meters)
        self._names = [each.name for each in grid.meters]
        self._names += [each.meter for each in grid.metered_branches]
        row_of = {device.name: row for row, device in enumerate(grid.devices)}
        self._rows = [row_of[name] for name in self._names]
        self._meters = np.zeros(len(self._names), _METER).view(np.ndarray)
        self._heard = [False] * len(self._names)

        self._nominal_mw = np.bincount(loads.zone, grid.load_mva.real, zones)
        rated_mva = np.bincount(loads.zone[grid.inverter_nodes], grid.rating_mva, zones)
        sizes_mva = np.maximum(rated_mva, self._nominal_mw).tolist()
        sizes_mva += [min(each.limit_mva.sum(), max(sizes_mva)) for each in grid.metered_branches]
        self._deadband_mva = DEADBAND * np.array(sizes_mva)
        self._zone_of_sensor = loads.zone[sensors["port"]]
        self._depth_pu = from_substations(grid)[0][sensors["port"]]
        # As they were when each meter last changed: its zone's load or its branch's flow, and the
        # residuals. They are the model's, and go with it.
        self._then: dict[int, tuple[complex, Floats]] = {}

    @property
    def frozen(self) -> list[str]:
        return list(itertools.compress(self._names, self._meters["frozen"] & self._heard))

    def save(self) -> Tables:
        return {"meters": Rows(self._names, self._meters.copy())}

    def restore(self, saved: Saved) -> None:
        if saved.recent:
            saved.fill("meters", self._names, self._meters, may_be_unknown=_SHOWN)

    def screen(self, readings: Records) -> None:
        """Call before the estimate, to take out what is frozen. A silence changes no verdict."""
        for k, row in enumerate(self._rows):
            shown = [float(readings[name][row]) for name in _SHOWN]
            *before, ticks, frozen = self._meters[k].item()
            self._heard[k] = any(value == value for value in shown)
            if self._heard[k]:
                same = repr(shown) == repr(before)  # so that nan is like nan
                self._meters[k] = *shown, (ticks + 1) * same, frozen and same
                for name in _POWERS if frozen and same else ():
                    readings[name][row] = np.nan

    def judge(self, flow: Flow) -> float:
        """Call after the estimate. Gives the export, in MW, that unchanged meters may hide.

        Under such a meter the model books any rise in output as a rise in load.
        """
        hidden_mw = 0.0
        for k, (*_, ticks, frozen) in enumerate(self._meters.tolist()):
            if frozen or not self._heard[k]:
                continue
            now_mva = self._modelled_mva(k, flow)
            if ticks == 0 or k not in self._then:
                self._then[k] = now_mva, self._sensors["residual_pu"].copy()
                continue
            then_mva, then_pu = self._then[k]
            moved = abs(now_mva - then_mva) > self._deadband_mva[k]
            if k < self._zones:
                hidden_mw += max((now_mva - then_mva).real, 0.0)
                beyond_peak_mw = now_mva.real - (PEAK_LOAD - 1) * self._nominal_mw[k]
                moved |= beyond_peak_mw > self._deadband_mva[k] or self._tilted(k, then_pu)
            if moved and ticks >= STUCK_TICKS:
                self._meters["frozen"][k] = True
                if k < self._zones:
                    self._loads.beyond_nominal_mva[k] = then_mva
        return hidden_mw

    def _modelled_mva(self, k: int, flow: Flow) -> complex:
        if k < self._zones:
            return complex(self._loads.beyond_nominal_mva[k])
        branch = self._grid.metered_branches[k - self._zones]
        currents = branch.currents(self._grid.model, flow.v, flow.ratio)
        return complex(branch.powers_mva(currents, flow.v).sum())

    def _tilted(self, zone: int, then_pu: Floats) -> bool:
        """A change of the source's voltage moves all residuals alike, and one of load does not."""
        change_pu = self._sensors["residual_pu"] - then_pu
        known = (self._zone_of_sensor == zone) & ~np.isnan(change_pu)
        if not known.any() or not (span_pu := np.ptp(depth_pu := self._depth_pu[known])):
            return False
        depth_pu = depth_pu - depth_pu.mean()
        return bool(abs(depth_pu @ change_pu[known]) / (depth_pu @ depth_pu) * span_pu > TILT_PU)
