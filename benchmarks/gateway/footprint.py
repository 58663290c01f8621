"""What a gateway with one inverter costs: memory, time to start, CPU a tick, and growth. Linux.

The gateway is a process of its own. Every tick has a new price, and so two Modbus writes.

    python -m benchmarks.gateway.footprint [TICKS]
"""

import asyncio
import contextlib
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from pathlib import Path

from benchmarks.common import cpu_s, resident_mib
from protocol.messages import Incentive, Telemetry, decode, encode
from protocol.topics import Topics
from runtime.broker import BrokerSettings
from runtime.clock import WallClock
from runtime.embedded_broker import embedded_broker
from runtime.link import Link
from runtime.process import Progress, running
from simulator.devices import Inverter, serve

TICK_S = 5.0
REAL_TICKS = 12
WARM_TICKS = 2000

# The same gateway, on a clock that jumps to the next report as soon as a price is answered.
HURRIED = """
import asyncio, itertools, pathlib, sys
from edge.gateway import Gateway
from edge.settings import GatewaySettings
from runtime.clock import ManualClock
from runtime.process import running
from runtime.settings import load_settings

async def main():
    clock = ManualClock()
    gateway = Gateway(load_settings(pathlib.Path(sys.argv[1]), GatewaySettings), clock)
    async with running(gateway.run()):
        for count in itertools.count(1):
            await gateway.answered.reached(count)
            clock.advance(5)

asyncio.run(main())
"""


class Pricer:
    """Answers each telemetry message with a price, after `wait_s`."""

    def __init__(self, broker: BrokerSettings, inverter: Inverter, wait_s: float) -> None:
        self.heard = Progress()
        self.writes = 0
        self._topics, self._inverter, self._wait_s = Topics("bench"), inverter, wait_s
        self.link = Link(
            broker,
            WallClock(),
            client_id="pricer",
            subscriptions=[self._topics.telemetry("gw", "pv")],
            receive=self._answer,
        )

    def _answer(self, _topic: str, payload: bytes) -> None:
        telemetry = decode(payload, Telemetry)
        self.writes = telemetry.writes
        self._inverter.advance(150.0, TICK_S)
        price = 0.1 + 0.01 * (telemetry.seq % 7)
        incentive = Incentive(
            seq=telemetry.seq,
            ts=0.0,
            epoch=1,
            telemetry_seq=telemetry.seq,
            expires_ts=3 * TICK_S,
            tick_s=TICK_S,
            alpha=price,
            beta=price / 2,
            alpha_voltage=price,
            alpha_balancing=0.0,
        )
        asyncio.get_running_loop().call_later(
            self._wait_s, self.link.send, self._topics.incentive("gw", "pv"), encode(incentive)
        )
        self.heard.add()


@contextlib.asynccontextmanager
async def gateway(*command: str, wait_s: float) -> AsyncIterator[tuple[Pricer, int, float]]:
    """Gives the pricer, the gateway's process id, and its time to the first telemetry."""
    inverter = Inverter("pv", 200.0)
    async with embedded_broker() as broker, serve(inverter) as port:
        pricer = Pricer(broker, inverter, wait_s)
        with tempfile.TemporaryDirectory() as folder:
            config = Path(folder, "gateway.toml")
            config.write_text(
                f'feeder = "bench"\ngateway = "gw"\nbroker.urls = ["{broker.urls[0]}"]\n'
                f'[[devices]]\nname = "pv"\naddress = "127.0.0.1:{port}"\n'
            )
            async with running(pricer.link.run()):
                await pricer.link.connected.wait()
                started_s = time.monotonic()
                process = await asyncio.create_subprocess_exec(sys.executable, *command, config)
                try:
                    await pricer.heard.reached(1)
                    yield pricer, process.pid, time.monotonic() - started_s
                finally:
                    process.terminate()
                    await process.wait()


def show(name: str, value: float, unit: str, budget: float) -> None:
    print(f"{name:10}{value:7.2f} {unit:4}{value / budget:5.2f} of the budget of {budget:g}")


async def main(ticks: int) -> None:
    async with gateway("-m", "edge", "edge", wait_s=1.0) as (pricer, pid, ready_s):
        await pricer.heard.reached(2)
        before_s = cpu_s(pid)
        await pricer.heard.reached(2 + REAL_TICKS)
        show("Ready in", ready_s, "s", 1)
        show("Resident", resident_mib(pid), "MiB", 35)
        show("CPU a tick", 1e3 * (cpu_s(pid) - before_s) / REAL_TICKS, "ms", 5)
    async with gateway("-c", HURRIED, wait_s=0.0) as (pricer, pid, _):
        for count in (WARM_TICKS, WARM_TICKS + ticks):
            await pricer.heard.reached(count)
            descriptors = len(list(Path(f"/proc/{pid}/fd").iterdir()))
            print(
                f"After {count:,} ticks: {resident_mib(pid):.2f} MiB, "
                f"{descriptors} descriptors, {pricer.writes:,} writes"
            )


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]) if sys.argv[1:] else 100_000))
