"""`broker`, `plant`, `edge` and `controller` as separate processes, on the wall clock."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import sqlite3
from pathlib import Path

import pytest

from edge.drivers import watch
from feederflex.site import plan_site
from protocol.messages import State
from rigs.site import (
    MOSQUITTO,
    RECOVERY_TICKS,
    TICK_S,
    Site,
    edit,
    free_ports,
    needs_mosquitto,
    shorten,
    write_bid,
)

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "deploy/bench"
TICKS = "SELECT ts FROM ticks"
ENERGY = "SELECT sum(injected_kwh) FROM deliveries"


def example_site(processes, folder):
    """The settings in deploy/bench, on free ports and with a short tick."""
    plan = plan_site("ieee37", brokers=[f"127.0.0.1:{free_ports()}"], modbus_port=free_ports(19))
    moves = {":1883": f":{plan.brokers[0].port}"}
    moves |= {str(old): str(new) for old, new in enumerate(plan.ports.values(), 15020)}
    shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("state"))
    for path in folder.rglob("*.toml"):
        text = path.read_text(encoding="utf-8")
        for old, new in moves.items():
            text = text.replace(old, new)
        path.write_text(text, encoding="utf-8")
    shorten(folder)
    return Site(processes, folder, plan)


@contextlib.contextmanager
def systemd_socket():
    """Stands in for systemd. Gives a service's environment, and a way to read what it has said."""
    name, said = f"feederflex-test-{os.getpid()}-{free_ports()}", set()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("\0" + name)
        listener.setblocking(False)

        def read():
            with contextlib.suppress(BlockingIOError):
                while True:
                    said.add(listener.recv(100).decode())
            return said

        yield {**os.environ, "NOTIFY_SOCKET": "@" + name}, read


async def test_the_example_settings_run_and_stop_cleanly(processes, tmp_path):
    site = example_site(processes, tmp_path / "site")
    async with site.watch() as monitor:
        site.start("broker")
        await monitor.until(monitor.link.connected.is_set)
        site.start("plant")
        await processes.logged("plant", "Serving 19 devices")
        for name in ("bench", "controller"):
            with systemd_socket() as (environment, said):
                site.start(name, env=environment)
                await processes.until(lambda: {"READY=1", "WATCHDOG=1"} <= said())
        assert await monitor.settled() <= RECOVERY_TICKS
        assert max(each.v_pu for each in monitor.heard["bench/pv-32/telemetry"]) > 1.06
        assert monitor.incentives("pv-32")[-1].alpha > 0

        assert await processes.stop("controller") == 0
        await monitor.until(lambda: monitor.latest["pv-32"].state == State.FALLBACK)
        assert monitor.heard["controller/status"][-1].status == "offline"
        assert await processes.stop("bench", signal.SIGHUP) == 0

    async with watch(site.plan.gateways["bench"][0]) as read:  # Left at half of its 200 kW.
        while not (reading := await read()) or reading.p_kw > 100.1:
            pass
    assert await processes.stop("plant", signal.SIGINT) == 0
    assert await processes.stop("broker") == 0


@needs_mosquitto
async def test_the_opposite_order_works_too_with_tls_on_mosquitto(make_site, processes):
    site = make_site(tls=True)
    edit(site.folder / "controller.toml", home_assistant="true")
    site.start("controller")
    await processes.logged("controller", "Connection refused")
    site.start("bench")
    await processes.logged("bench", "pv-4: unreachable")
    site.start("plant")
    await processes.logged("bench", "pv-4: fallback")
    async with site.watch() as monitor:
        processes.start("broker", MOSQUITTO, "-c", "mosquitto.conf", cwd=site.folder / "broker")
        await processes.logged("bench", "connected to broker")
        assert await monitor.settled() <= RECOVERY_TICKS

        write_bid(site.folder / "accepted.csv", 1.9)
        processes.feederflex(
            "accept", "accept", site.folder / "nightly.toml", site.folder / "accepted.csv"
        )
        assert await processes.finished("accept") == 0
        await monitor.until(lambda: monitor.states[-1].reference_kw == 1900)
    assert processes.log("controller").count("connected to broker") == 1


def ledger(site, query):
    uri = f"file:{site.folder}/state/ledger.sqlite?mode=ro"
    with contextlib.closing(sqlite3.connect(uri, uri=True, timeout=60)) as book:
        return [row[0] for row in book.execute(query)]


async def test_each_process_is_killed_and_comes_back(make_site, processes):
    site = make_site()
    write_bid(site.folder / "bid.csv", 2.0)
    edit(site.folder / "controller.toml", bid='"bid.csv"')
    site.start("broker", "plant", "bench", "controller")
    async with site.watch() as monitor:
        await monitor.settled()

        processes.kill("bench")
        await monitor.until(lambda: monitor.states[-1].stale_devices == 19)
        assert monitor.heard["bench/status"][-1].status == "offline"
        site.start("bench")
        await monitor.until(lambda: monitor.heard["bench/status"][-1].online)
        assert await monitor.settled() <= RECOVERY_TICKS

        processes.kill("plant")
        await monitor.until(lambda: monitor.states[-1].export_kw is None)
        site.start("plant")
        await processes.logged("plant", "Serving", 2)
        assert await monitor.settled() <= RECOVERY_TICKS

        # The broker comes back without the bid, and the controller must publish it again.
        bids = len(monitor.heard["controller/bid"])
        fallbacks = processes.log("bench").count("pv-32: fallback")
        connections = processes.log("bench").count("connected to broker")
        processes.kill("broker")
        await processes.logged("bench", "pv-32: fallback", fallbacks + 1)
        site.start("broker")
        await processes.logged("bench", "connected to broker", connections + 1)
        assert await monitor.settled() <= RECOVERY_TICKS
        await monitor.until(lambda: len(monitor.heard["controller/bid"]) > bids)

        # With the bid's file gone and the broker's copy too, only the saved state has it.
        await monitor.ticks(5)
        (site.folder / "bid.csv").unlink()
        booked = len(monitor.states)
        await processes.until(lambda: monitor.states[booked - 1].ts in ledger(site, TICKS))
        energy_kwh = ledger(site, ENERGY)
        processes.kill("controller")
        monitor.link.send("feederflex/v1/ieee37/controller/bid", b"", retained=True)
        await monitor.until(lambda: monitor.latest["pv-32"].state == State.FALLBACK)
        assert monitor.heard["controller/status"][-1].status == "offline"
        assert ledger(site, ENERGY) >= energy_kwh > [0]
        resumed, prices = len(monitor.states), monitor.incentives("pv-32")
        price, priced = prices[-1], len(prices)
        site.start("controller")
        assert await monitor.settled() <= RECOVERY_TICKS
        assert monitor.states[resumed].reference_kw == 2000
        assert prices[priced].epoch != price.epoch
        assert prices[priced].alpha == pytest.approx(price.alpha, rel=0.1)
        assert await processes.stop("controller") == 0

    # Only the ticks on their way to the disk at the moment of the kill may be missing.
    ticks = monitor.states[:booked] + monitor.states[resumed:]
    assert {state.ts for state in ticks} <= set(ledger(site, TICKS))
    assert ledger(site, ENERGY) > energy_kwh
    assert ledger(site, "PRAGMA integrity_check") == ["ok"]


async def test_a_standby_never_steers_beside_the_holder_and_takes_over(make_site, processes):
    # `gradient` takes many ticks to find its prices, so only saved state can spare it a jump.
    site = make_site()
    edit(site.folder / "controller.toml", strategy='"gradient"')
    shutil.copy(site.folder / "controller.toml", site.folder / "standby.toml")
    site.start("broker", "plant", "bench", "controller", "standby")
    async with site.watch() as monitor:
        both = ("controller", "standby")
        for name in both:
            await processes.logged(name, "connected to broker")
        await monitor.settled(1.05)
        claims, prices = monitor.heard["controller/lease"], monitor.incentives("pv-32")

        async def take_over(interrupt):
            """Interrupt the holder, check the change of hands, and give the old holder's name."""
            old = prices[-1].epoch
            (name,) = (each for each in both if f"{old:x}" in processes.log(each))
            interrupt(name)
            await monitor.until(lambda: prices[-1].epoch != old)
            last = max(at for at, claim in enumerate(claims) if claim.epoch == old)
            first = next(claim for claim in claims[last + 1 :] if claim.holding)
            assert first.ts >= claims[last].ts + claims[last].valid_s
            assert first.seq - claims[last + 1].seq < 3
            before = next(price for price in reversed(prices) if price.epoch == old)
            after = prices[prices.index(before) + 1]
            assert after.alpha == pytest.approx(before.alpha, rel=0.25)
            return name

        # A holder that hangs, and wakes up after its lease has passed on.
        hung = await take_over(lambda name: processes[name].send_signal(signal.SIGSTOP))
        yielded = processes.log(hung).count("stands by")
        processes[hung].send_signal(signal.SIGCONT)
        await processes.logged(hung, "stands by", yielded + 1)
        await monitor.settled(1.05)
        await take_over(processes.kill)
        assert await monitor.settled(1.05) <= RECOVERY_TICKS
        assert monitor.heard["controller/status"][-1].online

    # By the controllers' one clock, each has sent its last price before the next sends its first.
    assert [price.ts for price in prices] == sorted(price.ts for price in prices)
    changes = [(a, b) for a, b in itertools.pairwise(prices) if a.epoch != b.epoch]
    assert len(changes) >= 2
    assert all(after.ts - before.ts > 2 * TICK_S for before, after in changes)
