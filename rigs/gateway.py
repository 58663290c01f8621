"""Agents and gateways against simulated devices, a tick at a time."""

import asyncio
import contextlib
import itertools
from types import SimpleNamespace

from edge.agent import Agent
from edge.drivers import Bus, Driver
from edge.drivers.bus import Refused, Silent
from edge.gateway import Gateway
from edge.settings import DeviceSettings, GatewaySettings
from edge.station import Station
from edge.tools.commission import commission
from protocol.messages import Incentive, Telemetry, decode, encode
from protocol.topics import Topics
from rigs.helpers import until
from runtime.clock import ManualClock
from runtime.link import Link
from runtime.process import Progress, running
from simulator.devices import Battery, Hybrid, Meter, serve_banks
from simulator.devices.bank import NoReply, Refusal

TICK_S = 5.0
TOPICS = Topics("feeder")
_SEQ = itertools.count(1)


def incentive(telemetry, alpha=0.0, beta=0.0, **fields):
    """A valid answer to this telemetry."""
    defaults = {
        "seq": next(_SEQ),
        "ts": 1000.0,
        "expires_ts": 1000.0 + 3 * TICK_S,
        "epoch": 1,
        "telemetry_seq": telemetry.seq,
        "tick_s": TICK_S,
        "alpha_voltage": 0.0,
        "alpha_balancing": 0.0,
    }
    return Incentive(alpha=alpha, beta=beta, **defaults | fields)


def settings_for(device, port=502, **fields):
    kind = {Battery: "battery", Meter: "meter", Hybrid: "hybrid"}.get(type(device), "pv")
    defaults = {"name": device.name, "kind": kind, "address": f"127.0.0.1:{port}"}
    return DeviceSettings(**defaults | fields)


class Direct:
    """An agent and its device, with no sockets."""

    def __init__(self, device, sun_kw=0.0, **settings):
        self.device, self.sun_kw = device, sun_kw
        self.agent = Agent(
            settings_for(device, **settings), device.nameplate, tick_s=TICK_S, epoch=1
        )
        self.now_s = -TICK_S
        self.commands = []
        self.tick()

    def tick(self, count=1):
        """Ticks with no price."""
        for _ in range(count):
            self.now_s += TICK_S
            self.device.advance(self.sun_kw, TICK_S)
            self.telemetry, command = self.agent.report(self.device.reading(), self.now_s, 0.0)
            self._apply(command)
        return self.telemetry

    def offer(self, message):
        return self._apply(self.agent.respond(message, self.now_s + 1.0))

    def price(self, alpha=0.0, beta=0.0, count=1, **fields):
        for _ in range(count):
            self.offer(incentive(self.telemetry, alpha, beta, **fields))
            self.tick()
        return self.telemetry

    def _apply(self, command):
        if command is not None:
            self.commands.append(command)
            self.device.apply(command)
        return command


class Wired:
    """A gateway and one device, over a real broker and a real Modbus socket."""

    def __init__(self, broker, device, settings, sun_kw):
        self.device, self.sun_kw = device, sun_kw
        self.clock = ManualClock(7200.0)  # hours from the date in the incentives
        self.gateway = Gateway(
            GatewaySettings(feeder="feeder", gateway="gw", broker=broker, devices=(settings,)),
            self.clock,
        )
        self.heard = []
        self.controller = Link(
            broker,
            self.clock,
            client_id="controller",
            subscriptions=[TOPICS.telemetry("gw", "+")],
            receive=lambda _, payload: self.heard.append(decode(payload, Telemetry)),
        )

    @property
    def telemetry(self):
        return self.heard[-1]

    async def reports(self, count):
        await self.gateway.reported.reached(count)
        await until(lambda: self.heard and self.telemetry.seq == count)
        return self.telemetry

    async def send(self, payload):
        count = self.gateway.answered.count + 1
        self.controller.send(TOPICS.incentive("gw", self.device.name), payload)
        await self.gateway.answered.reached(count)

    async def tick(self, count=1, seconds=TICK_S):
        for _ in range(count):
            if not isinstance(self.device, Meter):
                self.device.advance(self.sun_kw, TICK_S)
            self.clock.advance(seconds)
            await self.reports(self.telemetry.seq + 1)
        return self.telemetry

    async def price(self, alpha=0.0, beta=0.0, count=1, **fields):
        for _ in range(count):
            self.clock.advance(1.0)
            await self.send(encode(incentive(self.telemetry, alpha, beta, **fields)))
            await self.tick(seconds=TICK_S - 1.0)
        return self.telemetry


@contextlib.asynccontextmanager
async def wired(broker, bank, sun_kw=0.0, **settings):
    device = bank.device
    if not isinstance(device, Meter):
        device.advance(sun_kw, 0.0)
    async with serve_banks({1: bank}) as port:
        rig = Wired(broker, device, settings_for(device, port, **settings), sun_kw)
        rig.port = port
        async with running(rig.controller.run()):
            await rig.controller.connected.wait()
            async with running(rig.gateway.run()):
                await rig.reports(1)
                yield rig


@contextlib.asynccontextmanager
async def driven(bank, **settings):
    async with serve_banks({1: bank}) as port:
        settings = DeviceSettings(name="it", address=f"127.0.0.1:{port}", **settings)
        with contextlib.closing(Driver(settings)) as driver:
            yield driver


def units_of(bank):
    return getattr(bank, "units", {1: bank})


class Line(Bus):
    """A bus straight into the banks, on which a time-out or a pause takes no time.

    `watch` is called after each request with its function, address and words, and any refusal.
    """

    def __init__(self, settings, bank, watch=lambda *_: None):
        super().__init__(settings)
        self._units, self._watch = units_of(bank), watch

    async def request(self, send, timing):
        return await send(self)

    async def _ask(self, unit, function, address, count, words=None):
        code = None
        try:
            reply = self._units[unit].answer(function, address, count, words)
        except NoReply:
            raise Silent("no answer") from None
        except Refusal as refusal:
            raise Refused(code := refusal.code) from None
        finally:
            self._watch(function, address, words, code)
        return SimpleNamespace(registers=reply, address=address)

    def read_holding_registers(self, address, count, device_id):
        return self._ask(device_id, 3, address, count)

    def read_input_registers(self, address, count, device_id):
        return self._ask(device_id, 4, address, count)

    def write_register(self, address, word, device_id):
        return self._ask(device_id, 6, address, 1, [word])

    def write_registers(self, address, words, device_id):
        return self._ask(device_id, 16, address, len(words), words)


class Stationed:
    """A station and its driver on a `Line`, for stories of many ticks."""

    def __init__(self, bank, sun_kw, clock, state_dir, settings):
        self.bank, self.device, self.sun_kw, self.clock = bank, bank.device, sun_kw, clock
        self.requests = []
        settings = settings_for(self.device, unit=getattr(bank, "unit", 1), **settings)
        line = Line(settings, bank, lambda *request: self.requests.append(request))
        self.driver = Driver(settings, line, clock=clock, state_dir=state_dir)
        self._reported, self._answered = Progress(), Progress()
        self.station = Station(
            self.driver,
            clock,
            TICK_S,
            lambda telemetry: setattr(self, "telemetry", telemetry),
            ready=Progress(),
            reported=self._reported,
            answered=self._answered,
            state_dir=state_dir,
        )

    async def tick(self, count=1, seconds=TICK_S):
        for _ in range(count):
            self.device.advance(self.sun_kw, TICK_S)
            self.clock.advance(seconds)
            await self._reported.reached(self._reported.count + 1)
        return self.telemetry

    async def offer(self, message):
        self.station.offer(message)
        await self._answered.reached(self._answered.count + 1)

    async def price(self, alpha=0.0, beta=0.0, count=1, **fields):
        for _ in range(count):
            self.clock.advance(1.0)
            await self.offer(incentive(self.telemetry, alpha, beta, **fields))
            await self.tick(seconds=TICK_S - 1.0)
        return self.telemetry


@contextlib.asynccontextmanager
async def stationed(bank, sun_kw=0.0, *, clock=None, state_dir=None, **settings):
    """It ends as a crash would. Call `station.leave` for an orderly stop."""
    bank.device.advance(sun_kw, 0.0)
    rig = Stationed(bank, sun_kw, clock or ManualClock(), state_dir, settings)
    linked = asyncio.Event()
    linked.set()
    async with running(rig.station.run(linked)):
        await rig._reported.reached(1)
        yield rig


class Site(ManualClock):
    """Time passes for the device whenever somebody waits. The sun is 80 % of its rating."""

    def __init__(self, device, pu_per_kvar=0.0):
        super().__init__()
        self._device, self._pu_per_kvar = device, pu_per_kvar
        device.advance(0.8 * device.rating_kva, 0)

    async def sleep_until(self, monotonic_s):
        self._device.advance(0.8 * self._device.rating_kva, monotonic_s - self.monotonic())
        self._device.v_pu = 1 + self._pu_per_kvar * self._device.q_kvar
        self.advance(monotonic_s - self.monotonic())


async def commissioned(bank, pu_per_kvar=2e-4, unlock=False, state_dir=None, **settings):
    clock = Site(bank.device, pu_per_kvar)
    async with serve_banks(units_of(bank)) as port:
        settings = settings_for(bank.device, port, unit=getattr(bank, "unit", 1), **settings)
        checks = await commission(settings, clock, wait_s=20, unlock=unlock, state_dir=state_dir)
    return {check.name: check for check in checks}
