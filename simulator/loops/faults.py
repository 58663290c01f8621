"""The scenario's faults, tick by tick. Both transports pass their messages through here."""

import math
import random
from collections.abc import Callable

from controller.grid.network import Grid, read_grid
from protocol.errors import InputError
from simulator.inputs.profiles import TICK_S
from simulator.inputs.scenario import Fault, FaultKind
from simulator.inputs.trial import Trial
from simulator.plant.feeder import Plant, show_voltage

LATE_TICKS = 2
STUCK = {"voltage_stuck": ("v_pu", "phase_v_pu"), "meter_stuck": ("p_kw", "q_kvar", "phase_kva")}

Delivery = Callable[[], None]


class FaultInjector:
    def __init__(self, trial: Trial) -> None:
        self.active: dict[FaultKind, Fault] = {}
        self._trial = trial
        self._plan = [
            (*_span(trial, fault), fault, _victims(trial, fault, number))
            for number, fault in enumerate(trial.scenario.faults)
        ]
        self._networks = {
            each: _network(trial, each) for each in trial.scenario.faults if each.network
        }
        self._random = random.Random(trial.scenario.seed)
        self._tick = 0
        self._cut_off: set[int] = set()
        self._stuck: dict[tuple[int, str], object] = {}
        self._held: list[tuple[float, bool, Delivery]] = []

    @property
    def quiet(self) -> bool:
        """Whether messages may pass unseen in this tick."""
        return not (self.active or self._held)

    @property
    def clock_error_s(self) -> float:
        return self.active["clock_step"].size if "clock_step" in self.active else 0.0

    def network(self, tick: int) -> Grid:
        """The plant's network in this tick."""
        standing = [
            each for first, end, each, _ in self._plan if each.network and first <= tick < end
        ]
        return (
            self._networks[max(standing, key=lambda each: each.at)]
            if standing
            else self._trial.grid
        )

    def begin(self, tick: int, plant: Plant) -> None:
        """Settle which faults act in this tick, and spoil the plant's readings accordingly."""
        if not self._plan:
            return
        self._tick, self.active, self._cut_off = tick, {}, set()
        stuck = {}
        for first, end, fault, victims in self._plan:
            if not first <= tick < end:
                continue
            self.active[fault.kind] = fault
            for index in victims:
                device = plant.devices[index]
                if fault.kind in STUCK:
                    for name in STUCK[fault.kind]:
                        stuck[index, name] = self._stuck.get((index, name), getattr(device, name))
                        setattr(device, name, stuck[index, name])
                elif fault.kind == "voltage_offset":
                    show_voltage(device, device.v_pu + fault.size)
                else:
                    self._cut_off.add(index)
        self._stuck = stuck

    def carry(self, device: int, deliver: Delivery, *, upward: bool) -> None:
        """Deliver a message from or to a device: now, later, twice or never."""
        if device in self._cut_off or "broker_down" in self.active or self._strikes("lost"):
            return
        if self._strikes("late"):
            self._held.append((self._tick + LATE_TICKS, upward, deliver))
        elif self._strikes("reordered"):
            self._held.append((self._tick + 1, upward, deliver))
        else:
            deliver()
            if self._strikes("doubled"):
                deliver()

    def release(self, *, upward: bool) -> None:
        """Deliver the held messages that are due, after this tick's own."""
        held, self._held = self._held, []
        for due, direction, deliver in held:
            if direction == upward and due <= self._tick:
                deliver()
            else:
                self._held.append((due, direction, deliver))

    def _strikes(self, kind: FaultKind) -> bool:
        return kind in self.active and self._random.random() < self.active[kind].share


def _span(trial: Trial, fault: Fault) -> tuple[int, float]:
    """A fault's first tick, and the first after it."""
    first = trial.tick_at(fault.at, f"The scenario's `{fault.kind}`")
    return first, first + fault.duration_s / TICK_S if fault.duration_s else math.inf


def _network(trial: Trial, fault: Fault) -> Grid:
    """With the trial's changes, so that it has the same devices, less any that it cuts off."""
    grid = read_grid(fault.network or "", trial.grid.changes)
    known = {device.name for device in trial.grid.devices}
    if stranger := next((each for each in grid.inverters if each.name not in known), None):
        raise InputError(
            f"{fault.network}: its inverter `{stranger.name}` is not live in {trial.grid.name}. "
            "A `network` fault may cut inverters off, but not add any."
        )
    return grid


def _victims(trial: Trial, fault: Fault, number: int) -> list[int]:
    """The devices that a fault picks on, if it is of a kind that does."""
    grid = trial.grid
    if fault.kind in ("meter_silent", "meter_stuck"):
        return list(range(len(grid.inverters), len(grid.inverters) + len(grid.meters)))
    if fault.kind not in ("cut_off", "voltage_stuck", "voltage_offset"):
        return []
    index_of = {device.name: index for index, device in enumerate(grid.devices)}
    if unknown := set(fault.devices) - index_of.keys():
        raise InputError(
            f"The scenario's `{fault.kind}` names `{min(unknown)}`, which {grid.name} lacks. "
            f"Its devices have names like `{grid.devices[0].name}`."
        )
    return [index_of[name] for name in fault.devices] or trial.chosen(fault.share, 10 + number)
