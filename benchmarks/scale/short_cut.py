"""The controller's CPU for one tick's messages, with `controller.batched_mqtt` and without.

One client sends a message for each inverter to the embedded broker, and hears them all come back,
as a controller sends prices and hears telemetry. The connections take turns.

    python -m benchmarks.scale.short_cut [INVERTERS [TICKS]]
"""

import asyncio
import statistics
import sys
import time

from benchmarks.common import row
from controller.batched_mqtt import BatchedConnection
from protocol.topics import Topics
from runtime.clock import WallClock
from runtime.embedded_broker import embedded_broker
from runtime.link import Link
from runtime.link.connection import Connection
from runtime.process import Progress, running

TOPICS, PAYLOAD = Topics("large"), bytes(200)


class UnpackingOnly(BatchedConnection):
    send = Connection.send


KINDS = {"Both ways": BatchedConnection, "Unpacking only": UnpackingOnly, "None": Connection}


async def tick_s(broker, kind, topics):
    heard = Progress()
    hooks = {"subscriptions": [TOPICS.incentive("+", "+")], "receive": lambda *_: heard.add()}
    link = Link(broker, WallClock(), client_id="both", connection_type=kind, **hooks)
    async with running(link.run()):
        await link.connected.wait()
        started_s = time.process_time()
        for topic in topics:
            link.send(topic, PAYLOAD)
        await asyncio.wait_for(heard.reached(len(topics)), 60)
        return time.process_time() - started_s


async def main(inverters=10_000, ticks=9):
    topics = [TOPICS.incentive(f"gateway-{i}", f"pv-{i}") for i in range(inverters)]
    async with embedded_broker() as broker:
        turns = [[await tick_s(broker, k, topics) for k in KINDS.values()] for _ in range(ticks)]
    medians_s = [statistics.median(each) for each in zip(*turns, strict=True)]
    row("Short cut", "CPU a tick", "Times that of both ways")
    for name, median_s in zip(KINDS, medians_s, strict=True):
        row(name, f"{1e3 * median_s:.0f} ms", f"{median_s / medians_s[0]:.1f}")


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
