"""10,000 individually addressed agents through a real broker, beside the first release. Linux.

This tree's `feederflex controller` and the released commit's run at the same time, each with its
ledger, its own broker and its own agents, at the 5 s tick. The agents share four connections and
have no Modbus. The released commit is taken from git.

    python -m benchmarks.scale.broker_fleet [INVERTERS [TICKS]]
"""

import asyncio
import contextlib
import itertools
import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandapower

from benchmarks.common import cpu_s, row
from benchmarks.fleet import Fleet, sun
from controller.batched_mqtt import BatchedConnection
from controller.grid.network import load_grid
from protocol.messages import ControllerState, Incentive, decode, encode
from protocol.topics import Topics
from rigs.networks import synthetic_tree
from runtime.clock import WallClock
from runtime.embedded_broker import embedded_broker
from runtime.link import Link
from runtime.process import Progress, running

ROOT = Path(__file__).parents[2]
RELEASE = "be84d26"
CONNECTIONS = 4
WARM_TICKS = 3
PATIENCE_S = 900  # The first start compiles kernels.
TOPICS = Topics("large")


def gateway(device):
    return f"gateway-{device % CONNECTIONS}"


class Agents:
    """They report, wait until every one has its price, and report again."""

    def __init__(self, network, broker):
        self.fleet, self.priced, self.states = Fleet(load_grid(network)), Progress(), []
        self.names = [device.name for device in self.fleet.grid.devices]
        self._device_of = {TOPICS.incentive(gateway(i), n): i for i, n in enumerate(self.names)}
        topics = [*(TOPICS.incentive(gateway(i), "+") for i in range(CONNECTIONS)), TOPICS.state]
        hooks = {"receive": self._hear, "connection_type": BatchedConnection}
        self.links = [
            Link(broker, WallClock(), client_id=f"c{i}", subscriptions=[topic], **hooks)
            for i, topic in enumerate(topics)
        ]
        self.ticked = Progress()

    async def report(self, tick):
        for i, telemetry in enumerate(self.fleet.measure(sun(tick))):
            topic = TOPICS.telemetry(gateway(i), self.names[i])
            self.links[i % CONNECTIONS].send(topic, encode(telemetry))
        await self.ticked.reached(self.ticked.count + 1)

    def _hear(self, topic, payload):
        if topic == TOPICS.state:
            self.states.append(decode(payload, ControllerState))
            self.ticked.add()
        else:
            self.fleet.answer(self._device_of[topic], decode(payload, Incentive))
            self.priced.add()


@contextlib.contextmanager
def controller(tree, network, broker, names):
    """Gives its process id."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "controller.toml")
        lines = [f'feeder = "{TOPICS.feeder}"', f'network = "{network}"', 'state_dir = "state"']
        lines += [f'broker.urls = ["{broker.urls[0]}"]', "web.enabled = false", "[gateways]"]
        lines += [f"{gateway(i)} = {json.dumps(names[i::CONNECTIONS])}" for i in range(CONNECTIONS)]
        config.write_text("\n".join(lines))
        command = [sys.executable, "-m", "feederflex", "controller", config]
        with subprocess.Popen(command, cwd=tree, env=os.environ | {"PYTHONPATH": tree}) as process:
            try:
                yield process.pid
            finally:
                process.terminate()


async def measure(tree, network, ticks, both_ready):
    async with embedded_broker() as broker:
        agents = Agents(network, broker)
        devices, spent_s, peaks_pu = len(agents.names), [], []
        with controller(tree, network, broker, agents.names) as pid:
            async with running(*(link.run() for link in agents.links)):
                await asyncio.wait_for(agents.ticked.reached(1), PATIENCE_S)
                await asyncio.to_thread(both_ready.wait, PATIENCE_S)
                for tick in range(WARM_TICKS + ticks):
                    await asyncio.wait_for(agents.report(tick), PATIENCE_S)
                    await asyncio.sleep(1.0)  # for the last prices to come, and the tick to end
                    spent_s.append((cpu_s(pid), agents.priced.count))
                    peaks_pu.append(agents.fleet.v_pu.max())
    counted = spent_s[-ticks - 1 :]
    each_s = [later[0] - earlier[0] for earlier, later in itertools.pairwise(counted)]
    return (
        statistics.mean(each_s),
        max(each_s),
        f"{counted[-1][1] - counted[0][1]:,} of {ticks * devices:,}",
        agents.states[-1].missed_ticks,
        f"{max(peaks_pu[-ticks:]):.4f}",
    )


def run(*arguments):
    return asyncio.run(measure(*arguments))


def main(inverters=10_000, ticks=60):
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as old,
        context.Manager() as manager,
        context.Pool(2) as pool,
    ):
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE)
        if archive.returncode:
            sys.exit(f"Run this in a clone that has the commit {RELEASE}.")
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        pandapower.to_json(synthetic_tree(inverters), str(network := Path(old, "large.json")))
        both_ready = manager.Barrier(2)
        results = pool.starmap(
            run, [(tree, network, ticks, both_ready) for tree in (old, str(ROOT))]
        )
    row("Controller", "CPU a tick", "At most", "Prices received", "Missed ticks", "Peak pu")
    for name, (mean_s, most_s, *rest) in zip((RELEASE, "this tree"), results, strict=True):
        row(name, f"{mean_s:.3f} s", f"{most_s:.3f} s", *rest)
    print(f"This tree takes {results[1][0] / results[0][0]:.2f} of the released commit's CPU.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
