"""A site from `feederflex init`, run as separate processes and watched through its broker.

Tests here count ticks and wait for conditions. They never time anything.
"""

import asyncio
import contextlib
import datetime as dt
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import time
from collections import defaultdict

import pytest

from controller.host.service import Service
from controller.settings import ControllerSettings
from edge.gateway import Gateway
from edge.settings import GatewaySettings
from feederflex.site import plan_site, write_site
from protocol.messages import (
    Claim,
    ControllerState,
    Incentive,
    Schedule,
    Status,
    Telemetry,
    decode,
)
from protocol.orders import Answer, Orders, Request
from rigs.helpers import FEEDERFLEX
from runtime.broker import BrokerSettings
from runtime.clock import WallClock
from runtime.embedded_broker import nats_server
from runtime.link import Link
from runtime.process import running
from runtime.settings import load_settings
from simulator.plant.service import PlantService, PlantSettings

TICK_S = 0.4
PATIENCE_S = 240  # The first start compiles kernels.
V_MAX_PU = 1.046  # the limit, and the slack that the controller's own alarm allows
RECOVERY_TICKS = 12
KINDS = {
    "state": ControllerState,
    "lease": Claim,
    "bid": Schedule,
    "status": Status,
    "orders": Orders,
    "request": Request,
    "answer": Answer,
    "incentive": Incentive,
    "telemetry": Telemetry,
}
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")
BROKERS = [pytest.param("mosquitto", marks=needs_mosquitto), "nats"]


def _own_ports():
    """Each worker of a parallel run has a range of its own, and starts somewhere in it."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    size = 12_000 // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    own = range(20_000 + worker * size, 20_000 + (worker + 1) * size)
    start = random.SystemRandom().randrange(size)
    return iter([*own[start:], *own[:start]])


_ports = _own_ports()


def free_ports(count=1):
    """The first of several in a row. They lie below the ports that the system hands to clients,
    so none is taken while its server is down."""
    run = []
    for port in _ports:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
                run = [*run, port] if run and run[-1] == port - 1 else [port]
            except OSError:
                run = []
        if len(run) == count:
            return run[0]
    raise AssertionError("no free ports")


def edit(path, **values):
    """Set keys that a settings file has, in a comment or not."""
    text = path.read_text(encoding="utf-8")
    for key, value in values.items():
        text, found = re.subn(rf"(?m)^(# )?{key} = .*$", f"{key} = {value}", text, count=1)
        assert found, key
    path.write_text(text, encoding="utf-8")


def shorten(folder, controller="controller.toml"):
    """A short tick, a free port for the dashboard, and steady sun that breaks the limit."""
    edit(folder / controller, tick_s=TICK_S, port=0)
    for gateway in folder.glob("gateways/*.toml"):
        edit(gateway, tick_s=TICK_S)
    rows = (f"2026-06-21T{hour}:00:00Z,0.95,0.35\n" for hour in (11, 12))
    (folder / "profile.csv").write_text("time,pv,load\n" + "".join(rows))
    edit(folder / "plant.toml", step_s=TICK_S / 5, profile='"profile.csv"')


def write_bid(path, quantity_mw):
    """For today and tomorrow."""
    midnight = dt.datetime.now(dt.UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    starts = (midnight + dt.timedelta(hours=hours) for hours in range(48))
    path.write_text("start,quantity_mw\n" + "".join(f"{at},{quantity_mw}\n" for at in starts))


def new_site(folder, network="ieee37", **flags):
    flags.setdefault("brokers", [f"127.0.0.1:{free_ports()}"])
    plan = plan_site(network, modbus_port=free_ports(19), **flags)
    write_site(folder, plan)
    shorten(folder)
    return plan


def reach(folder, plan, stem="tls/monitor"):
    """Broker settings with one of the site's certificates."""
    urls = tuple(f"mqtt{'s' * plan.tls}://{address}" for address in plan.brokers)
    if not plan.tls:
        return BrokerSettings(urls=urls)
    files = {"cert_file": folder / f"{stem}.crt", "key_file": folder / f"{stem}.key"}
    return BrokerSettings(urls=urls, ca_file=folder / "tls/ca.crt", **files)


class Processes(dict):
    """Those that a test has started, by name. Each has a log in the test's folder."""

    def __init__(self, folder):
        self.folder = folder
        self.logs = set()

    def start(self, name, *command, **options):
        assert name not in self
        self.logs.add(name)
        with (self.folder / f"{name}.log").open("ab") as log:
            self[name] = subprocess.Popen(
                [*map(str, command)], stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
            )

    def feederflex(self, name, *arguments, **options):
        self.start(name, *FEEDERFLEX, *arguments, **options)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def kill(self, name):
        self[name].kill()
        self.pop(name).wait()

    async def stop(self, name, number=signal.SIGTERM):
        self[name].send_signal(number)
        return await self.finished(name)

    async def finished(self, name):
        process = self.pop(name)
        try:
            return await asyncio.to_thread(process.wait, PATIENCE_S)
        finally:
            process.kill()

    async def until(self, condition):
        """Wait for a condition, and fail at once if a process ends by itself."""
        deadline = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            for name, process in self.items():
                assert process.poll() is None, f"{name} ended:\n{self.log(name)}"
            assert time.monotonic() < deadline, "the condition never came true"
            await asyncio.sleep(0.01)
        return value

    async def logged(self, name, text, times=1):
        await self.until(lambda: self.log(name).count(text) >= times)

    def close(self):
        for name in list(self):
            self.kill(name)
        for name in sorted(self.logs):
            print(f"--- {name}\n{self.log(name)[-4000:]}")
        assert not [name for name in self.logs if "Traceback" in self.log(name)]


class Monitor:
    """All that is said on a feeder's topics. `peaks_pu` has the highest voltage at each tick."""

    def __init__(self, processes):
        self.heard = defaultdict(list)
        self.latest = {}
        self.peaks_pu = []
        self.until = processes.until

    @property
    def states(self):
        return self.heard["controller/state"]

    def incentives(self, device):
        return next((m for topic, m in self.heard.items() if f"/{device}/inc" in topic), [])

    def receive(self, topic, payload):
        topic = topic.split("/", 3)[3]
        *_, device, kind = topic.split("/")
        if (message := decode(payload, KINDS[kind])) is None:
            return
        self.heard[topic].append(message)
        if kind == "telemetry":
            self.latest[device] = message
        elif kind == "state":
            inverters = [each for each in self.latest.values() if each.kind != "meter"]
            steered = not message.stale_devices and all(e.state == "controlled" for e in inverters)
            voltages = [each.v_pu for each in inverters]
            self.peaks_pu.append(max(voltages) if inverters and steered else None)

    async def ticks(self, count):
        """The next ticks' summaries."""
        first = len(self.states)
        await self.until(lambda: len(self.states) >= first + count)
        return self.states[first : first + count]

    async def settled(self, v_max_pu=V_MAX_PU):
        """Wait until every inverter follows prices and the limit holds, three ticks running.

        Gives the number of ticks before those three.
        """
        first = len(self.peaks_pu)

        def calm():
            within = "".join(".x"[not peak or peak > v_max_pu] for peak in self.peaks_pu[first:])
            return "..." in within and [within.index("...")]

        (ticks,) = await self.until(calm)
        print(f"Settled after {ticks} ticks:", self.peaks_pu[first:])
        return ticks


@contextlib.asynccontextmanager
async def watching(processes, broker, feeder):
    monitor = Monitor(processes)
    monitor.link = Link(
        broker,
        WallClock(),
        client_id=f"monitor-{feeder}",
        subscriptions=[f"feederflex/v1/{feeder}/#"],
        receive=monitor.receive,
    )
    async with running(monitor.link.run()):
        yield monitor


class Site:
    """Starts the four programs of a site, each by its name."""

    def __init__(self, processes, folder, plan):
        self.processes, self.folder, self.plan = processes, folder, plan

    def start(self, *names, **options):
        commands = {
            "broker": ("broker", "--port", self.plan.brokers[0].port),
            "plant": ("plant", self.folder / "plant.toml"),
            "controller": ("controller", self.folder / "controller.toml"),
            "standby": ("controller", self.folder / "standby.toml"),
        }
        for name in names:
            command = commands.get(name, ("edge", self.folder / f"gateways/{name}.toml"))
            self.processes.feederflex(name, *command, **options)

    async def start_broker(self, kind):
        """With the site's own certificates and rules."""
        self.kind, folder, processes = kind, self.folder / "broker", self.processes
        program, ready = (
            (MOSQUITTO, " running") if kind == "mosquitto" else (nats_server(), "Server is ready")
        )
        before = processes.log("broker").count(ready) if "broker" in processes.logs else 0
        processes.start("broker", program, "-c", f"{kind}.conf", cwd=folder)
        await processes.logged("broker", ready, before + 1)

    async def reload_broker(self):
        done = "Reloading config" if self.kind == "mosquitto" else "Reloaded server configuration"
        times = self.processes.log("broker").count(done)
        self.processes["broker"].send_signal(signal.SIGHUP)
        await self.processes.logged("broker", done, times + 1)

    def watch(self):
        return watching(self.processes, reach(self.folder, self.plan), self.plan.feeder)

    @contextlib.asynccontextmanager
    async def in_this_process(self):
        """Run plant, gateways and controller here, which spares their imports. Gives them."""
        clock = WallClock()
        settings = load_settings(self.folder / "controller.toml", ControllerSettings)
        controller = await asyncio.to_thread(Service, settings, clock)
        plant = PlantService(load_settings(self.folder / "plant.toml", PlantSettings), clock)
        paths = sorted(self.folder.glob("gateways/*.toml"))
        gateways = [Gateway(load_settings(path, GatewaySettings), clock) for path in paths]
        async with running(plant.run()), running(controller.run(), *(g.run() for g in gateways)):
            yield controller, plant.plant, gateways
