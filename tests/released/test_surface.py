"""A program written against a release still finds all that it uses."""

import functools
import json
import shutil

import aiohttp
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import feederflex
from controller.integrations.asyncapi import document
from controller.integrations.webhook import Webhook
from controller.ledger.recorder import keeping_ledger
from controller.settings.web import WebhookSettings, WebSettings
from controller.web.server import serving_web
from rigs.bench import flat_bid
from rigs.helpers import until
from runtime.embedded_broker import free_port
from runtime.process import running
from simulator.devices import Battery, Hybrid, Inverter, Meter
from tests.released import surface
from tests.released.files import RELEASE, RELEASES, each_release, pinned, recorded
from tests.released.surface import missing
from tests.web.rig import Field, midday
from tests.web.test_webhook import receiver

THEN = {release: recorded(release / "surface.json") for release in RELEASES}
PROSE = ("description", "summary", "title", "examples")

commands = functools.cache(surface.commands)


def each_of(part):
    cases = [
        pytest.param(name, then, id=f"{release.name}/{name}")
        for release in RELEASES
        for name, then in THEN[release].get(part, {}).items()
    ]
    return pytest.mark.parametrize(("name", "then"), cases)


def required(parameters):
    return {name for name, parameter in parameters.items() if parameter["required"]}


def lenient(parameters):
    """What was required may become optional."""
    return {
        name: {key: value for key, value in parameter.items() if key != "required"}
        for name, parameter in parameters.items()
    }


def without_prose(item):
    if isinstance(item, dict):
        return {key: without_prose(value) for key, value in item.items() if key not in PROSE}
    return [without_prose(each) for each in item] if isinstance(item, list) else item


def test_what_is_gone_or_changed_is_found():
    old = {"a": {"b": 1, "c": [1, 2]}, "d": 0}
    assert not list(missing(old, {"a": {"b": 1, "c": [1, 2, 3], "e": 5}, "d": 0}))
    assert list(missing(old, {"a": {"b": 2, "c": [1]}})) == [
        "/a/b was 1, and is 2",
        "/a/c was [1, 2], and is [1]",
        "/d is gone",
    ]


@each_of("commands")
def test_a_command_takes_what_it_took_and_needs_no_more(name, then):
    now = commands()[name]
    arguments = (dict(enumerate(each["arguments"])) for each in (then, now))
    for old, new in ((then["flags"], now["flags"]), arguments):
        assert not list(missing(lenient(old), new))
        assert required(new) <= required(old)


@each_of("names")
def test_a_name_takes_what_it_took_and_needs_no_more(name, then):
    now = surface.describe(name)
    if "keywords" in then:
        assert required(now["keywords"]) <= required(then["keywords"])
        then = then | {"keywords": lenient(then["keywords"])}
    assert not list(missing(then, now))


@pytest.fixture(scope="module")
def instances():
    found = {}

    class Watcher:
        def __init__(self, grid, settings):
            self.zeros = np.zeros(len(grid.inverters))

        def prices(self, situation):
            found["feederflex.Situation"] = situation
            return feederflex.Prices(self.zeros, self.zeros, self.zeros + np.nan)

    feederflex.simulate(profile=RELEASE / "profile.csv", strategy=Watcher)
    battery = Battery("store", 5, 10, 0.9)
    devices = (battery, Hybrid("home", 10, battery), Inverter("pv", 10), Meter("grid"))
    return found | {f"simulator.devices.{type(each).__name__}": each for each in devices}


@each_of("attributes")
def test_an_instance_has_what_the_manual_showed(name, then, instances):
    for path in then:
        *way, last = path.split(".")
        holder = functools.reduce(getattr, way, instances[name])
        assert last in (holder.dtype.names if isinstance(holder, np.ndarray) else dir(holder)), path


@pytest.mark.slow
@pytest.mark.parametrize("path", pinned("manual/*.txt"))
def test_the_programs_of_its_manual_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(path.read_text(encoding="utf-8"), {})
    assert capsys.readouterr().out


@each_release
def test_topics_and_message_fields_stand_and_none_has_become_required(release):
    then, now = without_prose(recorded(release / "asyncapi.json")), document()
    del then["info"]
    assert not list(missing(then, now))
    for name, schema in then["components"]["schemas"].items():
        assert now["components"]["schemas"][name].get("required") == schema.get("required"), name


def keys_of(message):
    return {key: keys_of(value) for key, value in message.items()} if type(message) is dict else {}


async def served(broker, folder, routes):
    """What a controller tells other programs, on a feeder that gives every metric a sample."""
    field = Field(midday(feederflex.load_grid("regulated"), flat_bid(1.0)), broker, folder)
    service, port = field.service(), free_port()
    webhook = WebhookSettings(url=f"http://127.0.0.1:{port}/hook")
    async with (
        receiver(port) as hook,
        keeping_ledger(service.view, service),
        running(Webhook(service.view, webhook, service.set_alarm).run()),
        serving_web(service.view, service, WebSettings(port=0)) as web,
        field.run(service),
        aiohttp.ClientSession(web.url, raise_for_status=True) as client,
    ):
        service.set_alarm("bid_file", "Not there.")
        await field.step(3)
        await until(lambda: hook.heard)
        service.acknowledge([each.id for each in service.view.standing_alarms], "ada")
        answers = {route: await (await client.get(route)).text() for route in routes}
    metrics = {
        family.name: {
            "type": family.type,
            "labels": sorted({label for sample in family.samples for label in sample.labels}),
        }
        for family in text_string_to_metric_families(answers["metrics"])
    }
    health = json.loads(answers["healthz"])
    return {"healthz": health, "metrics": metrics, "webhook": keys_of(hook.heard[0])}


@each_release
async def test_routes_metrics_and_the_webhook_stand(release, broker, tmp_path):
    then = THEN[release]
    now = await served(broker, tmp_path, then["routes"])
    assert set(then["healthz"]) <= set(now["healthz"])
    assert not list(missing(then["metrics"], now["metrics"]))
    assert not list(missing(then.get("webhook", {}), now["webhook"]))


@pytest.mark.parametrize("path", pinned("operated/state/users.toml"))
async def test_its_users_log_in_and_act_in_their_roles(path, broker, tmp_path):
    field = Field(midday(), broker, tmp_path)
    settings = WebSettings(port=0, users_file=shutil.copyfile(path, tmp_path / path.name))
    service, jar = field.service(), aiohttp.CookieJar(unsafe=True)  # which takes an IP address

    async def post(route, **form):
        return (await client.post(route, json=form)).status

    async def give(key, action, **more):
        form = {"id": key, "ts": field.clock.now(), "action": action, "reason": "Works", **more}
        return await post("/orders", **form)

    async with (
        keeping_ledger(service.view, service),
        serving_web(service.view, service, settings) as web,
        field.run(service),
        aiohttp.ClientSession(web.url, cookie_jar=jar) as client,
    ):
        service.set_alarm("bid_file", "Not there.")
        await field.step(2)
        assert await post("/login", name="ada", password="another password") == 401
        for name, status in (("wall-screen", 403), ("ada", 204)):
            assert await post("/login", name=name, password=f"synthetic password of {name}") == 204
            assert await give("a1", "cap", device="pv-4", limit_kw=50, minutes=10) == status
        assert [(each.author, each.limit_kw) for each in service.view.orders] == [("ada", 50)]
        assert await give("a2", "lift", lifts="a1") == 204 and not service.view.orders
        alarm = await until(lambda: next(iter(service.view.standing_alarms), None))
        assert await post("/acknowledge", id=alarm.id) == 204
        assert service.view.standing_alarms[0].acknowledged_by == "ada"
        assert await post("/logout") == 204
        assert await give("a3", "stop") == 401
