"""`feederflex order` as an operator runs it, over TLS on Mosquitto and on NATS."""

import asyncio
import re
import shutil

import pytest
from typer.testing import CliRunner

from feederflex.cli import app
from feederflex.operating import Unanswered, calling, find_operator
from feederflex.site import certify, plan_site, write_site
from protocol.errors import InputError
from protocol.messages import encode
from protocol.orders import Request
from protocol.topics import Topics
from rigs.helpers import feederflex
from rigs.site import BROKERS, edit, reach
from runtime.clock import WallClock
from runtime.link import Link
from runtime.process import running
from tests.orders.rig import order

T = Topics("ieee37")


def command(site, *arguments):
    return asyncio.to_thread(feederflex, "order", *arguments, cwd=site.folder)


@pytest.fixture(params=BROKERS)
async def site(request, make_site):
    site = make_site(tls=True)
    await site.start_broker(request.param)
    return site


@pytest.mark.slow
async def test_only_an_operator_gives_orders_under_its_own_name_and_each_once(site):
    certify(site.folder, ["spare"], operators=["ada"], monitors=["grafana"])
    await site.reload_broker()
    async with site.in_this_process() as (controller, plant, _):
        await site.processes.until(lambda: controller.view.steering)
        for stem in ("gateways/spare", "monitors/grafana", "tls/standby", "tls/nightly"):
            link = Link(reach(site.folder, site.plan, stem), WallClock(), client_id="other")
            async with running(link.run()):
                await link.connected.wait()
                stop = order(ts=controller.clock.now())
                link.send(T.request("ada"), encode(Request(seq=1, ts=0, order=stop)))
                await controller.view.ticked.reached(controller.view.ticked.count + 2)
        assert not controller.view.orders

        async with calling(find_operator(site.folder, "ada"), 60) as line:
            stop = order(author="the minister", ts=controller.clock.now())
            line.link.send(T.request("operator"), encode(Request(seq=1, ts=0, order=stop)))
            assert not (await line.ask()).standing
            met = await line.effect(await line.give(stop, await line.ask()))
            assert [each.author for each in met.standing] == ["ada"]
            assert met.unmet is None and plant.power_mva.real.max() < 1e-6
            await line.give(order("lift", lifts=stop.id), await line.ask())
            for replayed, cause in ((stop, "given before"), (order(ts=met.ts - 31), "stale")):
                answer = await line.ask(replayed)
                assert cause in answer.refusal and not answer.standing
        assert not controller.view.alarms.keys() & {"order_rules", "order_unmet", "price_bound"}


@pytest.mark.slow
@pytest.mark.parametrize("site", BROKERS[:1], indirect=True)
async def test_a_stop_outlasts_the_controller_the_broker_and_the_gateway(site, processes):
    shutil.copy(site.folder / "controller.toml", standby := site.folder / "standby.toml")
    edit(standby, state_dir='"host-b"', cert_file='"tls/standby.crt"', key_file='"tls/standby.key"')
    site.start("plant", "bench", "controller")

    def outputs_kw(monitor):
        return [each.p_kw for each in monitor.latest.values() if each.kind == "pv"]

    async with site.watch() as monitor:
        await monitor.settled()
        site.start("standby")
        await processes.logged("standby", "stands by")
        given = await command(site, "stop", "--reason", "Fire at <the> substation")
        assert given.returncode == 0, given.stderr
        assert "give 0 kW" in given.stdout and "Fire at <the> substation" in given.stdout

        processes.kill("controller")
        await processes.logged("standby", "Steering")
        listed = await command(site, "list")
        assert re.search(r"(\w{8})  stop all generation", listed.stdout)[1] in given.stdout

        for name in ("broker", "standby", "bench"):
            processes.kill(name)
        shutil.rmtree(site.folder / "broker/store", ignore_errors=True)
        fallbacks, heard = processes.log("bench").count("pv-32: fallback"), len(monitor.states)
        site.start("bench")
        await processes.logged("bench", "pv-32: fallback", fallbacks + 1)
        monitor.latest.clear()
        await site.start_broker(site.kind)
        await monitor.until(lambda: len(monitor.latest) == 19)
        assert len(monitor.states) == heard and max(outputs_kw(monitor)) == 0

        site.start("standby")
        await monitor.ticks(3)
        assert max(outputs_kw(monitor)) == 0
        lifted = await command(site, "lift", "all", "--reason", "It is out")
        assert lifted.returncode == 0 and "No order stands" in lifted.stdout
        await monitor.until(lambda: sum(outputs_kw(monitor)) > 2500)


@pytest.mark.slow
async def test_a_site_of_the_first_release_steers_and_says_how_to_get_orders(site):
    """Its rules are today's, less all that has been added since."""
    for name, added in (
        ("mosquitto.acl", r"topic \w+ .*/(orders|request|answer)\n|topic read .*/bench/status\n"),
        ("nats-users.conf", r'(?<=")feederflex[^"]*\.(orders|request|answer)(?=")'),
    ):
        text = re.sub(
            added, "" if "acl" in name else "x", (site.folder / "broker" / name).read_text()
        )
        text = text.replace("/+/status", "/controller/status").replace(
            ".*.status", ".controller.status"
        )
        (site.folder / "broker" / name).write_text(text)
    await site.reload_broker()
    async with site.in_this_process() as (controller, _, _):
        alarm = await site.processes.until(lambda: controller.view.alarms.get("order_rules"))
        assert "feederflex certify" in alarm and controller.link.connections == 1
        await site.processes.until(lambda: all(controller.feeder.last_tick.incentives))
        with pytest.raises(Unanswered):
            async with calling(find_operator(site.folder), 0.5) as line:
                await line.ask()
        certify(site.folder, operators=["ada"])
        site.processes.kill("broker")
        await site.start_broker(site.kind)
        async with calling(find_operator(site.folder, "ada"), 60) as line:
            assert (await line.give(order("balancing-off"), await line.ask())).standing
        await site.processes.until(lambda: "order_rules" not in controller.view.alarms)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_site(folder := tmp_path_factory.mktemp("site"), plan_site("ieee37", tls=True))
    return folder


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stop", "--reason"),
        ("stop pv-4 --reason x", "give --device pv-4"),
        ("cap --reason x", "needs a limit"),
        ("cap 5GW --reason x", "like 500kW"),
        ("cap 1,5MW --reason x", "like 500kW"),
        ("stop --for 2 --reason x", "like 90s"),
        ("stop --for 0h --reason x", "like 90s"),
        ("stop --until 2026-06-21T16:00 --reason x", "zone"),
        ("stop --for 1h --until 2026-06-21T16:00Z --reason x", "not both"),
        ("stop --device PV/4 --reason x", "`device` cannot be"),
        ("lift --reason x", "needs the id"),
        ("lift 5F0C/31 --reason x", "as `order list` shows it"),
        ("lift all --for 1h --reason x", "no end"),
        ("list --device pv-4", "takes no value"),
        ("list --as bob", "Give --as operator"),
        ("list --site gateways", "not a site"),
        ("list --site plant.toml", "plant.toml: unknown key"),
    ],
)
def test_a_bad_command_is_named_before_anything_is_sent(folder, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    monkeypatch.setattr("feederflex.cli.start_logging", lambda **_: None)
    monkeypatch.setattr("feederflex.operating.Link", None)
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(app, ["order", *arguments.split()], catch_exceptions=False)
