"""1,000 gateways, each with its own certificate and TLS connection, on Mosquitto and NATS. Linux.

The site is that of `init --tls --gateway-per-device`, at the 5 s tick. The broker, the controller
and the plant are processes. The gateways are the deployed ones, with Modbus, and share this
process. At the end the broker is killed and started again, so that all of them connect at once.

    python -m benchmarks.scale.tls_fleet [INVERTERS [TICKS]]
"""

import asyncio
import logging
import sys
import tempfile
import time
from pathlib import Path

import pandapower

from benchmarks.common import cpu_s, resident_mib, row
from edge.gateway import Gateway
from edge.settings import GatewaySettings
from feederflex.site import plan_site, write_site
from protocol.messages import ControllerState, decode
from protocol.topics import Topics
from rigs.networks import synthetic_tree
from rigs.site import MOSQUITTO, Processes, Site, edit, free_ports, reach
from runtime.clock import WallClock
from runtime.link import Link
from runtime.process import allow_sockets, running
from runtime.settings import load_settings


async def measure(site, kind, ticks):
    processes, clock, states = site.processes, WallClock(), []
    paths = sorted(site.folder.glob("gateways/*.toml"))
    gateways = [Gateway(load_settings(path, GatewaySettings), clock) for path in paths]
    monitor = Link(
        reach(site.folder, site.plan),
        clock,
        client_id="monitor",
        subscriptions=[Topics(site.plan.feeder).state],
        receive=lambda _, payload: states.append(decode(payload, ControllerState)),
    )

    async def after(count):
        first = len(states)
        await processes.until(lambda: len(states) >= first + count)
        return states[first:]

    async def all_heard():
        while (await after(1))[-1].stale_devices:
            pass

    def used():
        answered = sum(gateway.answered.count for gateway in gateways)
        return answered, cpu_s(processes["controller"].pid), cpu_s(processes["broker"].pid)

    await site.start_broker(kind)
    await processes.logged("controller", "Steering")
    async with running(monitor.run(), *(gateway.run() for gateway in gateways)):
        await all_heard()
        await after(3)
        await asyncio.sleep(2.5)  # Midway between two ticks, no price is on its way.
        before = used()
        counted = await after(ticks)
        await asyncio.sleep(2.5)
        answered, controller_s, broker_s = (b - a for a, b in zip(before, used(), strict=True))
        broker_mib = resident_mib(processes["broker"].pid)
        lost = sum(gateway.link.connections - 1 for gateway in gateways)

        processes.kill("broker")
        await processes.until(lambda: not any(each.link.connected.is_set() for each in gateways))
        await site.start_broker(kind)
        started_s = time.monotonic()
        await processes.until(lambda: all(each.link.connected.is_set() for each in gateways))
        back_s = time.monotonic() - started_s
        await all_heard()
    processes.kill("broker")
    row(
        kind,
        f"{answered:,} of {ticks * len(gateways):,}",
        counted[-1].missed_ticks - counted[0].missed_ticks,
        lost,
        f"{max(state.v_max_pu for state in counted):.4f}",
        f"{1e3 * controller_s / ticks:.0f} ms",
        f"{1e3 * broker_s / ticks:.0f} ms",
        f"{broker_mib:.0f} MiB",
        f"{back_s:.0f} s",
    )


async def main(inverters=1000, ticks=24):
    logging.disable(logging.WARNING)  # Each gateway would tell of the broker's death.
    allow_sockets(4 * inverters)
    row(
        *("Broker", "Prices answered", "Missed ticks", "Connections lost", "Peak pu"),
        *("Controller's CPU a tick", "Broker's", "Broker's memory", "All connected again in"),
    )
    for kind in ["mosquitto"] * bool(MOSQUITTO) + ["nats"]:
        with tempfile.TemporaryDirectory() as name:
            folder, processes = Path(name, "site"), Processes(Path(name))
            pandapower.to_json(synthetic_tree(inverters), str(network := Path(name, "tree.json")))
            plan = plan_site(
                network,
                brokers=[f"127.0.0.1:{free_ports()}"],
                tls=True,
                gateway_per_device=True,
                modbus_port=free_ports(inverters + 1),
            )
            write_site(folder, plan)
            edit(folder / "controller.toml", port=0)
            site = Site(processes, folder, plan)
            try:
                site.start("plant", "controller")
                await processes.logged("plant", "Serving")
                await measure(site, kind, ticks)
            finally:
                for each in list(processes):
                    processes.kill(each)


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
