"""The `wire` transport: the deployed services, a real broker and real Modbus sockets.

Only the clock is swapped. The bench moves it on as soon as every message has arrived and every
write is done, so a run is repeatable and as fast as the sockets allow.
"""

import asyncio
import contextlib
import math
import tempfile
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from functools import partial
from pathlib import Path

from controller.host.host import Host
from controller.realtime.feeder.view import Observer
from controller.realtime.pricing.strategy import StrategyFactory
from controller.realtime.tick import FIRST_TICK, Tick, compile_kernels
from controller.settings import ControllerSettings
from edge.gateway import Gateway
from edge.settings import GatewaySettings
from protocol.errors import FeederflexError
from protocol.messages import Incentive
from runtime.clock import ManualClock
from runtime.embedded_broker import LOOPBACK, embedded_broker
from runtime.link import Receiver
from runtime.process import Progress, allow_sockets, running
from simulator.devices import serve
from simulator.inputs.profiles import TICK_S
from simulator.inputs.trial import SETTLING_TICKS, Trial
from simulator.loops.faults import FaultInjector
from simulator.loops.loop import Loop, prices_of
from simulator.plant.feeder import Plant

FEEDER = "bench"
MOST_GATEWAYS = 50  # Beyond this many devices, they share gateways.
PATIENCE_S = 120.0  # of real time, for one tick

Companion = Callable[[Host], AbstractAsyncContextManager[object]]
"""Something that runs beside each controller that the bench starts, such as its dashboard."""


class WireLoop(Loop):
    def __init__(
        self,
        trial: Trial,
        faults: FaultInjector,
        settings: ControllerSettings,
        gateways: Sequence[GatewaySettings],
        strategy: StrategyFactory,
        observe: Observer,
        companion: Companion | None,
    ) -> None:
        self._trial, self._faults, self._settings = trial, faults, settings
        self._strategy, self._observe, self._companion = strategy, observe, companion
        self._field_clock = ManualClock(trial.ts(-SETTLING_TICKS))
        self._controller_clock = ManualClock(trial.ts(-SETTLING_TICKS))
        self._gateways = [
            (Gateway(each, self._field_clock), len(each.devices)) for each in gateways
        ]
        self._host: Host | None = None
        self._decided: Tick | None = None
        self._controller_stack, self._field_stack = AsyncExitStack(), AsyncExitStack()
        self._cycles = 0
        self._telemetry, self._incentives, self._claims = Progress(), Progress(), Progress()
        self._delivered = dict.fromkeys((gateway for gateway, _ in self._gateways), 0)
        self._index_of = {device.name: index for index, device in enumerate(trial.grid.devices)}

    async def react(self, tick: int) -> Sequence[complex] | None:
        try:
            async with asyncio.timeout(PATIENCE_S):
                await self._measure()
                return await self._decide()
        except TimeoutError:
            raise FeederflexError(
                f"The bench waited {PATIENCE_S:g} s for a message. Did the broker stop?"
            ) from None

    async def close(self) -> None:
        try:
            await self._controller_stack.aclose()
        finally:
            await self._field_stack.aclose()

    async def _measure(self) -> None:
        down = "controller_down" in self._faults.active
        if down and self._host:
            self._host = None
            await self._controller_stack.aclose()
        if self._cycles:
            self._field_clock.advance((1 - FIRST_TICK) * TICK_S)
        expected = self._telemetry.count + len(self._index_of)
        self._follow_field_clock()
        if not self._cycles:
            await self._start_controller()
            await self._start_gateways()
        self._cycles += 1
        for gateway, devices in self._gateways:
            await gateway.reported.reached(self._cycles * devices)
        if self._host:
            await self._telemetry.reached(expected)
        elif not down:
            await self._start_controller()
        self._faults.release(upward=True)

    async def _decide(self) -> Sequence[complex] | None:
        host, self._decided = self._host, None
        incentives, claims = self._incentives.count, self._claims.count
        self._field_clock.advance(FIRST_TICK * TICK_S)
        self._follow_field_clock()
        if host and "overrun" not in self._faults.active:
            await host.view.ticked.reached(host.view.ticked.count + 1)
            await self._claims.reached(claims + 1)
        sent = self._sent()
        await self._incentives.reached(incentives + sum(each is not None for each in sent))
        self._faults.release(upward=False)
        for gateway, count in self._delivered.items():
            await gateway.answered.reached(count)
        return prices_of(sent[: len(self._trial.grid.inverters)]) or None

    def _sent(self) -> Sequence[Incentive | None]:
        return self._decided.incentives if self._decided else ()

    def _follow_field_clock(self) -> None:
        """The controller's clock is the field's, unless it hangs or its date is wrong."""
        clock, field = self._controller_clock, self._field_clock
        if "overrun" not in self._faults.active:
            clock.advance(field.monotonic() - clock.monotonic())
            clock.step(field.now() + self._faults.clock_error_s - clock.now())

    async def _start_controller(self) -> None:
        host = Host(
            self._settings,
            self._trial.controller_grid,
            self._controller_clock,
            strategy=self._strategy,
        )
        host.publish_slots(self._trial.controller_slots)
        host.view.tick_observers += [self._note, self._observe]
        host.link.receive = partial(self._to_controller, host.link.receive)
        if self._companion:
            await self._controller_stack.enter_async_context(self._companion(host))
        await self._controller_stack.enter_async_context(running(host.run()))
        await host.link.connected.wait()
        self._host = host

    async def _start_gateways(self) -> None:
        for gateway, _ in self._gateways:
            gateway.link.receive = partial(self._to_gateway, gateway, gateway.link.receive)
        services = (gateway.run() for gateway, _ in self._gateways)
        await self._field_stack.enter_async_context(running(*services))

    def _note(self, decided: Tick) -> None:
        self._decided = decided

    def _to_controller(self, receive: Receiver, topic: str, payload: bytes) -> None:
        *_, device, kind = topic.split("/")
        if kind == "telemetry" and device in self._index_of:
            self._faults.carry(
                self._index_of[device], partial(receive, topic, payload), upward=True
            )
            self._telemetry.add()
            return
        if "broker_down" not in self._faults.active:
            receive(topic, payload)
        if kind == "lease":
            self._claims.add()

    def _to_gateway(self, gateway: Gateway, receive: Receiver, topic: str, payload: bytes) -> None:
        def deliver() -> None:
            self._delivered[gateway] += 1
            receive(topic, payload)

        self._faults.carry(self._index_of[topic.split("/")[-2]], deliver, upward=False)
        self._incentives.add()


@contextlib.asynccontextmanager
async def wire_loop(
    trial: Trial,
    plant: Plant,
    faults: FaultInjector,
    strategy: StrategyFactory,
    observe: Observer,
    companion: Companion | None,
) -> AsyncIterator[WireLoop]:
    """Start the broker and a Modbus server for each device, all on free loopback ports."""
    compile_kernels(trial.controller_grid, trial.scenario.control, strategy)
    allow_sockets(4 * len(plant.devices))
    async with AsyncExitStack() as stack:
        broker = await stack.enter_async_context(embedded_broker())
        ports = [await stack.enter_async_context(serve(device)) for device in plant.devices]
        devices = trial.device_settings([f"{LOOPBACK}:{port}" for port in ports])
        size = math.ceil(len(devices) / MOST_GATEWAYS)
        groups = [tuple(devices[first : first + size]) for first in range(0, len(devices), size)]
        gateways = [
            GatewaySettings(feeder=FEEDER, gateway=group[0].name, broker=broker, devices=group)
            for group in groups
        ]
        settings = ControllerSettings(
            feeder=FEEDER,
            network=Path(trial.grid.name),
            state_dir=Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="feederflex-"))),
            gateways={group[0].name: tuple(device.name for device in group) for group in groups},
            broker=broker,
            control=trial.scenario.control,
            ledger=trial.scenario.ledger,
        )
        loop = WireLoop(trial, faults, settings, gateways, strategy, observe, companion)
        stack.push_async_callback(loop.close)
        yield loop
