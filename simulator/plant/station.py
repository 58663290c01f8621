"""The plant as an IEC 60870-5-104 station, which serves the controller's own table of points.

If its settings allow commands, it steps a tap on a step or a double command, and operates a switch
on a single or a double command to that switch's address.
"""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

import numpy as np

from controller.scada.iec104 import library, step_of
from controller.scada.points import check_points, per_unit
from controller.settings.scada import ScadaPoint, ScadaSettings
from protocol.errors import FeederflexError
from simulator.plant.feeder import Plant


class ScadaStation:
    def __init__(self, settings: ScadaSettings, plant: Plant) -> None:
        check_points(settings, plant.grid)
        self._settings, self._plant, self._hat = settings, plant, library()
        self._links: set[Any] = set()
        self._sent: dict[ScadaPoint, Any] = {}

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        address = library("net").TcpAddress(*self._settings.endpoint)
        try:
            server = await self._hat.listen(self._converse, address, bind_connections=True)
        except OSError as error:
            raise FeederflexError(f"`scada`: {self._settings.address}: {error.strerror}.") from None
        try:
            yield
        finally:
            await server.async_close()

    async def publish(self) -> None:
        """Send what has changed."""
        now = {point: self._data(point) for point in self._settings.points}
        changed = [point for point, data in now.items() if data != self._sent.get(point)]
        self._sent, cause = now, self._hat.DataResCause.SPONTANEOUS
        for link in [link for link in self._links if link.is_enabled and changed]:
            with contextlib.suppress(ConnectionError):
                await link.send([self._message(point, cause) for point in changed])

    async def _converse(self, link: Any) -> None:
        self._links.add(link)
        try:
            with contextlib.suppress(ConnectionError):
                while True:
                    for request in await link.receive():
                        await link.send(self._answer(request))
        finally:
            self._links.discard(link)
            link.close()

    def _answer(self, request: Any) -> list[Any]:
        hat, cause = self._hat, self._hat.CommandResCause
        ours = request.asdu_address in (self._settings.station, 0xFFFF)
        if not isinstance(request, hat.InterrogationMsg | hat.CommandMsg):
            return []
        data = []
        if ours and isinstance(request, hat.InterrogationMsg):
            request = request._replace(asdu_address=self._settings.station)
            asked = hat.DataResCause.INTERROGATED_STATION
            data = [self._message(point, asked) for point in self._settings.points]
        elif not (ours and self._obey(request)):
            return [request._replace(cause=cause.ACTIVATION_CONFIRMATION, is_negative_confirm=True)]
        confirmed = request._replace(cause=cause.ACTIVATION_CONFIRMATION)
        if isinstance(request, hat.CommandMsg) and request.command.select:
            return [confirmed]
        return [confirmed, *data, request._replace(cause=cause.ACTIVATION_TERMINATION)]

    def _obey(self, request: Any) -> bool:
        hat, plant, command = self._hat, self._plant, request.command
        for point in self._settings.points if self._settings.commands else ():
            if point.command == request.io_address and (step := step_of(request)):
                if (tap := self._tap(point)) is not None and not step.select:
                    plant.physics.move_tap(tap, point.sign * (1 if step.higher else -1))
                return tap is not None
            switching = isinstance(command, hat.SingleCommand | hat.DoubleCommand)
            if point.switch and point.address == request.io_address and switching:
                closed = (command.value.name == "ON") == (point.sign > 0)
                return command.select or self._switch(point.switch.lower(), closed)
        return False

    def _switch(self, name: str, closed: bool) -> bool:
        grid = self._plant.grid
        try:
            self._plant.connect(grid.changed(switches=(*grid.changes.switches, (name, closed))))
        except FeederflexError:  # It would leave nothing to simulate.
            return False
        return True

    def _tap(self, point: ScadaPoint) -> int | None:
        names = [changer.name for changer in self._plant.grid.model.tap_changers]
        return names.index(point.tap) if point.tap in names else None

    def _message(self, point: ScadaPoint, cause: Any) -> Any:
        return self._hat.DataMsg(
            False, 0, self._settings.station, point.address, self._data(point), None, cause
        )

    def _data(self, point: ScadaPoint) -> Any:
        hat, plant = self._hat, self._plant
        if point.switch:
            on = plant.grid.contents.closed[point.switch.lower()] == (point.sign > 0)
            state = hat.DoubleValue.ON if on else hat.DoubleValue.OFF
            return hat.DoubleData(state, hat.IndicationQuality(False, False, False, False))
        ours = self._measured(point)
        theirs = (point.sign * (ours or 0.0) + point.offset) / point.scale
        quality = hat.MeasurementQuality(ours is None, False, False, False, False)
        if point.tap:
            return hat.StepPositionData(hat.StepPositionValue(round(theirs), False), quality)
        return hat.FloatingData(hat.FloatingValue(float(np.float32(theirs))), quality)

    def _measured(self, point: ScadaPoint) -> float | None:
        """None for what is switched off."""
        plant, grid = self._plant, self._plant.grid
        if point.tap:
            return None if (tap := self._tap(point)) is None else float(plant.taps[tap])
        place = next((device for device in grid.devices if device.name == point.meter), None)
        if place is None:
            return None
        meter = next(each for each in plant.meters if each.name == point.meter)
        key, factor = per_unit(point, grid)
        if key != "current_a":
            return float(getattr(meter, key) / factor)
        kv = grid.model.buses.kv[grid.model.port_bus[place.first_port]] * meter.v_pu / np.sqrt(3)
        fullest_kva = max(map(abs, meter.phase_kva or [complex(meter.p_kw, meter.q_kvar) / 3]))
        return float(fullest_kva / kv / factor)
