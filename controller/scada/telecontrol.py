"""SCADA's values into each tick, its switch states into the model, and our tap steps out."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from controller.grid.network import Grid
from controller.realtime.feeder.view import FeederView, SetAlarm
from controller.realtime.tick import ScadaInputs, Tick
from controller.scada.client import Client
from controller.scada.iec104 import Value
from controller.scada.points import Points, check_points, per_unit
from controller.settings import ControllerSettings
from controller.settings.scada import ScadaPoint, ScadaSettings
from protocol.errors import FeederflexError, InputError
from protocol.messages import STATE_CODES, State, Telemetry
from runtime.process import running

log = logging.getLogger(__name__)

PATIENCE_TICKS = 3
FAILED_REST_S = 300.0  # before a tap that did not follow is commanded again


class _Step(NamedTuple):
    wanted: int
    due_s: float


def check_commands(settings: ControllerSettings) -> None:
    scada = settings.scada
    able = scada and scada.commands and any(point.command for point in scada.points)
    if settings.control.taps == "command" and not able:
        raise InputError(
            '`taps = "command"` needs a way to move them. Under [scada], set `commands = true` '
            "and give each tap's point its `command`."
        )


class Telecontrol:
    def __init__(
        self,
        feeder: FeederView,
        settings: ScadaSettings,
        set_alarm: SetAlarm,
        change_network: Callable[[Callable[[Grid], Grid]], Awaitable[None]],
    ) -> None:
        check_points(settings, feeder.grid)
        self._feeder, self._settings, self._clock = feeder, settings, feeder.clock
        self._set_alarm, self._change_network = set_alarm, change_network
        self.points = Points(settings)
        self.client = Client(
            settings, feeder.clock, feeder.settings.tick_s, self._hear, self._holds_the_lease
        )
        self._steered_s = -math.inf
        self._seq = self._troubled_ticks = 0
        self._switched = asyncio.Event()
        self._tried: object = None
        self._steps: dict[ScadaPoint, _Step] = {}  # commanded, and not yet seen
        self._failed: dict[ScadaPoint, tuple[str, float]] = {}  # why, and until when it rests
        feeder.tick_observers.append(self._command)

    async def run(self) -> None:
        """Make the model anew whenever a switch has moved. The ticks go on meanwhile."""
        async with running(self.client.run()):
            while True:
                await self._switched.wait()
                self._switched.clear()
                await self._follow_switches()

    def inputs(self) -> ScadaInputs:
        """Call once in each tick that is steered."""
        if self.client.trouble:
            self.points.forget()
        now_s = self._steered_s = self._clock.monotonic()
        fresh = self.points.fresh(now_s)

        lacking = [point.meaning for point in self._settings.points if point not in fresh]
        self._troubled_ticks = self._troubled_ticks + 1 if lacking else 0
        text = f"SCADA gives no good value for {', '.join(lacking[:5])}."
        if refusal := self.client.interrogation_refusal:
            text += f" The interrogation of `station` {self._settings.station} {refusal}."
        if self.client.trouble:
            text = f"No link to SCADA at {self._settings.address}: {self.client.trouble}."
        standing = self._troubled_ticks >= PATIENCE_TICKS
        self._set_alarm("scada", f"{text} Control goes on." if standing else None)
        return ScadaInputs(self._meters(fresh), *self._taps(fresh, now_s))

    async def _follow_switches(self) -> None:
        grid, switches = self._feeder.grid, tuple(sorted(self.points.switches.items()))
        if all(grid.contents.closed.get(name, closed) == closed for name, closed in switches):
            self._set_alarm("switches", None)
        elif (grid, switches) != self._tried:
            self._tried = grid, switches
            try:
                await self._change_network(lambda old: old.changed(switches=switches))
            except FeederflexError as error:
                self._set_alarm("switches", f"The model stays as it was: {error}")
            else:
                log.info("The model follows the switches that SCADA shows")
                self._switched.set()

    def _holds_the_lease(self) -> bool:
        """A tick settles that until the next is due. In a process that hung, none has come."""
        settled = self._clock.monotonic() <= self._steered_s + self._feeder.settings.tick_s
        return settled and self._feeder.steering

    def _hear(self, value: Value) -> None:
        point = self.points.hear(value, self._clock.monotonic(), self._clock.now())
        if point and point.switch:
            self._switched.set()

    def _meters(self, fresh: dict[ScadaPoint, float]) -> dict[str, Telemetry]:
        grid, self._seq = self._feeder.grid, self._seq + 1
        values: dict[str, dict[str, Any]] = {}
        meters = {meter.name for meter in grid.meters + grid.further_meters}
        for point, value in fresh.items():
            if point.meter in meters:
                key, factor = per_unit(point, grid)
                shown = abs(factor * value) if key == "current_a" else factor * value
                values.setdefault(point.meter, {})[key] = shown
        return {
            name: Telemetry(
                kind="meter",
                state=State.MONITORING,
                state_code=STATE_CODES[State.MONITORING],
                seq=self._seq,
                ts=self._clock.now(),
                epoch=0,
                **shown_values,
            )
            for name, shown_values in values.items()
        }

    def _taps(
        self, fresh: dict[ScadaPoint, float], now_s: float
    ) -> tuple[dict[str, int], list[str]]:
        """The positions that are known, and the taps that may be commanded."""
        changers = self._feeder.grid.model.tap_changers
        positions, ready = {}, []
        for tap, point in self._tap_points().items():
            changer, position = changers[tap], round(fresh[point]) if point in fresh else None
            if position is not None and changer.lowest <= position <= changer.highest:
                positions[changer.name] = position
            self._check_step(point, positions.get(changer.name), now_s)
            resting = point in self._steps or now_s < self._failed.get(point, ("", 0.0))[1]
            able = self._settings.commands and point.command and changer.name in positions
            if able and not resting:
                ready.append(changer.name)
        self._set_alarm("tap_command", " ".join(why for why, _ in self._failed.values()) or None)
        return positions, [] if self._steps else ready  # one step at a time

    def _check_step(self, point: ScadaPoint, position: int | None, now_s: float) -> None:
        if (step := self._steps.get(point)) is None:
            return
        failure = self.client.failures.get(point.command or 0)
        if position == step.wanted:
            self._failed.pop(point, None)
        elif failure or now_s >= step.due_s:
            what = failure or "did not take"
            why = f"The command to put {point.tap} on tap {step.wanted} {what}."
            self._failed[point] = why, now_s + FAILED_REST_S
        else:
            return
        del self._steps[point]

    def _command(self, tick: Tick) -> None:
        for tap, step in tick.tap_steps.items():
            point = self._tap_points()[tap]
            due_s = self._clock.monotonic() + self._settings.step_s
            self._steps[point] = _Step(int(tick.estimate.taps[tap]) + step, due_s)
            self.client.step(point.command or 0, higher=step * point.sign > 0)
            log.info("Commanding %s to tap %d", point.tap, self._steps[point].wanted)

    def _tap_points(self) -> dict[int, ScadaPoint]:
        point_of = {point.tap: point for point in self._settings.points}
        changers = self._feeder.grid.model.tap_changers
        return {
            tap: point_of[each.name] for tap, each in enumerate(changers) if each.name in point_of
        }
