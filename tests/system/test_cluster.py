"""Two feeders on the three-node NATS cluster of deploy/nats."""

import asyncio
import contextlib
import logging
import os
import re
import shutil
from pathlib import Path

import pytest

from rigs.site import RECOVERY_TICKS, free_ports, reach
from runtime.embedded_broker import nats_server

pytestmark = pytest.mark.slow

CLUSTER = Path(__file__).parents[2] / "deploy/nats/cluster.conf"
NODES = range(3)


def start_node(processes, sites, node, route_port):
    folder = processes.folder / f"node-{node}"
    shutil.copytree(sites[0].folder / "broker", folder, dirs_exist_ok=True)
    for site in sites:
        shutil.copy(
            site.folder / "broker/nats-users.conf", folder / f"{site.plan.feeder}-users.conf"
        )
    text = CLUSTER.read_text()
    text = text.replace("0.0.0.0:8883", f"127.0.0.1:{sites[0].plan.brokers[node].port}")
    text = text.replace("0.0.0.0:6222", f"127.0.0.1:{route_port + node}")
    for other in NODES:
        text = text.replace(f"mqtt-{other + 1}.example.net:6222", f"localhost:{route_port + other}")
    (folder / "cluster.conf").write_text(text)
    environment = {**os.environ, "NODE": folder.name}
    processes.start(folder.name, nats_server(), "-c", "cluster.conf", cwd=folder, env=environment)


@pytest.fixture
async def cluster(make_site, processes):
    port, route_port = free_ports(3), free_ports(3)
    brokers = [f"localhost:{port + node}" for node in NODES]
    north = make_site("north", feeder="north", brokers=brokers, tls=True)
    south = make_site("south", feeder="south", brokers=brokers[::-1], ca_site=north.folder)
    for node in NODES:
        start_node(processes, (north, south), node, route_port)
    for node in NODES:
        await processes.logged(f"node-{node}", "Server is ready")
    return north, south, route_port


async def test_control_goes_on_when_a_node_is_killed(cluster, processes, caplog):
    caplog.set_level(logging.INFO, "runtime.link")
    *sites, _ = cluster
    async with contextlib.AsyncExitStack() as stack:
        monitors, links = [], []
        for site in sites:
            controller, _, gateways = await stack.enter_async_context(site.in_this_process())
            monitors.append(await stack.enter_async_context(site.watch()))
            links += [controller.link, gateways[0].link, monitors[-1].link]
        for monitor in monitors:
            await monitor.settled()

        port = re.findall(r"controller-north-\w+: connected to broker localhost:(\d+)", caplog.text)
        dead = int(port[-1]) - sites[0].plan.brokers[0].port
        controller, connections = links[0], links[0].connections
        processes.kill(f"node-{dead}")
        # The cluster admits nobody until it has elected new leaders, which takes no count of ticks.
        await processes.until(lambda: controller.connections > connections)
        await processes.until(lambda: all(link.connected.is_set() for link in links))
        for ticks in await asyncio.gather(*(monitor.settled() for monitor in monitors)):
            assert ticks <= RECOVERY_TICKS


@pytest.mark.parametrize(
    ("stem", "answer"), [("broker/broker", b"PONG"), ("gateways/bench", b"Authorization Violation")]
)
async def test_only_the_brokers_certificate_joins_the_cluster(cluster, stem, answer):
    north, _, route_port = cluster
    tls = {
        "ssl": reach(north.folder, north.plan, stem).tls_context(),
        "server_hostname": "localhost",
    }
    reader, writer = await asyncio.open_connection("127.0.0.1", route_port, **tls)
    with contextlib.closing(writer):
        writer.write(b'CONNECT {"name": "x", "cluster": "feederflex"}\r\nPING\r\n')
        await reader.readuntil(answer)
