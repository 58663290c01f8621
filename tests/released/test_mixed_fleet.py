"""A fleet is never upgraded at once, so old and new must work together both ways round."""

import functools
import itertools
import json
import os
import sys

import jsonschema
import msgspec
import pytest
from pytest import approx

from controller.host.service import Service
from controller.settings import ControllerSettings
from edge.settings import CostSettings
from protocol.messages import Incentive, Telemetry, decode
from rigs.gateway import TICK_S, wired
from rigs.site import RECOVERY_TICKS, new_site, reach, watching
from runtime.clock import WallClock
from runtime.embedded_broker import embedded_broker
from runtime.process import running
from runtime.settings import load_settings
from simulator.devices import Inverter, SunSpecBank
from simulator.plant.service import PlantService, PlantSettings
from tests.orders.rig import Feeder, order
from tests.released.files import (
    RELEASES,
    ReleasedAgent,
    each_release,
    pinned,
    recorded,
    recorded_lines,
    unpack_gateway,
)
from tests.released.surface import missing

CAP_KW = 40.0


@pytest.mark.slow
@each_release
async def test_its_gateway_holds_the_limit_and_a_cap_under_this_controller(
    release, tmp_path, processes
):
    folder, old = tmp_path / "site", unpack_gateway(release, tmp_path / "old")
    plan, clock = new_site(folder), WallClock()
    controller = Service(load_settings(folder / "controller.toml", ControllerSettings), clock)
    plant = PlantService(load_settings(folder / "plant.toml", PlantSettings), clock)
    start = "import edge.cli; print(edge.__file__, flush=True); edge.cli.main()"
    async with (
        embedded_broker(plan.brokers[0].port),
        running(plant.run(), controller.run()),
        watching(processes, reach(folder, plan), plan.feeder) as monitor,
    ):
        processes.start(
            "old gateway",
            *(sys.executable, "-c", start, "edge", folder / "gateways/bench.toml"),
            cwd=old,
            env=os.environ | {"PYTHONPATH": str(old)},
        )
        await monitor.until(lambda: any(monitor.peaks_pu))
        assert await monitor.settled() <= RECOVERY_TICKS
        assert plant.plant.power_mva.real.sum() < 0.95 * plant.plant.available_mw.sum()
        told = monitor.heard[next(topic for topic in monitor.heard if "/pv-4/telemetry" in topic)]
        assert told[-1].p_kw > 2 * CAP_KW
        controller.give(order("cap", device="pv-4", limit_kw=CAP_KW, ts=clock.now()))
        await monitor.until(lambda: all(0.5 < each.p_kw / CAP_KW < 1.02 for each in told[-5:]))
        assert sum(each.dropped_messages for each in monitor.latest.values()) == 0
    assert str(old) in processes.log("old gateway")


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
def test_its_agents_keep_to_a_cap_even_without_prices(release, monkeypatch):
    """The first release's know no orders. What they do under one is in tests/orders."""
    agent = functools.partial(ReleasedAgent, release=release)
    monkeypatch.setattr("tests.orders.rig.ReleasedAgent", agent)
    feeder = Feeder(released=1.0)
    assert feeder.export_kw > 1200
    feeder.give("cap", limit_kw=800)
    export_kw = feeder.run(20, lambda: feeder.export_kw)
    assert export_kw[2:].max() <= 804 and export_kw[-1] > 750
    feeder.linked = False
    assert feeder.run(40, lambda: feeder.export_kw).max() <= 804
    feeder.linked = True
    feeder.lift()
    assert feeder.run(40, lambda: feeder.export_kw)[-1] > 1200


@pytest.mark.parametrize("path", pinned("*.jsonl"))
def test_its_messages_are_understood_whole(path):
    for line in recorded_lines(path):
        for key, kind in (("telemetry", Telemetry), ("incentive", Incentive)):
            message = decode(json.dumps(line[key]).encode(), kind)
            fields = json.loads(msgspec.json.encode(msgspec.structs.asdict(message)))
            assert not list(missing(line[key], fields))


@each_release
async def test_this_gateway_answers_its_controller_as_its_own_did(release, broker):
    lines = recorded_lines(release / "conversation.jsonl")
    components = recorded(release / "asyncapi.json")["components"]
    schema = {"$ref": "#/components/schemas/Telemetry", "components": components}
    bank = SunSpecBank(Inverter("pv-36", 200.0))
    async with wired(broker, bank, 190.0, cost=CostSettings(a=3.17187, b=0.65906)) as rig:
        await rig.tick()
        for line, after in itertools.pairwise(lines):
            rig.clock.advance(1.0)
            await rig.send(json.dumps(line["incentive"]).encode())
            now, then = msgspec.to_builtins(await rig.tick(seconds=TICK_S - 1)), after["telemetry"]
            jsonschema.validate(now, schema)
            assert now["state"] == then["state"] == "controlled"
            for key in ("p_kw", "q_kvar", "step_p_kw", "step_q_kvar"):
                assert now[key] == approx(then[key], abs=0.5), key
