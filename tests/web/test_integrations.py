"""The AsyncAPI document, the topics page, Telegraf and Home Assistant, against real traffic."""

import asyncio
import contextlib
import json
import re
import tomllib
from pathlib import Path

import jinja2
import jsonschema
import pytest
from paho.mqtt.client import topic_matches_sub

from controller.grid.network import build_grid
from controller.integrations.asyncapi import document
from controller.integrations.home_assistant import Discovery
from protocol.messages import Slot, encode
from protocol.orders import Request
from rigs.helpers import until
from rigs.networks import synthetic_tree
from runtime.link import Link
from runtime.process import running
from simulator.inputs.scenario import AddedBattery, Scenario
from simulator.runs.runner import Watchers, run_trial
from tests.orders.rig import order
from tests.web.rig import NOON_TS, midday

ROOT = Path(__file__).parents[2]
API = document()


@pytest.fixture(scope="module")
def traffic():
    """Every message of a short run over the wire, as a monitor on the broker hears it."""
    heard = []

    @contextlib.asynccontextmanager
    async def monitor(service):
        service.view.tick_observers.append(Discovery(service.view, service.link.retain))
        link = Link(
            service.settings.broker,
            service.clock,
            client_id="monitor",
            subscriptions=["#"],
            receive=lambda topic, payload: heard.append((topic, json.loads(payload))),
        )
        async with running(link.run()):
            await link.connected.wait()
            asking = asyncio.create_task(ask(service, link))
            yield
            await asking

    async def ask(service, link):
        await until(lambda: service.view.steering)
        stop = order("cap", limit_kw=1e3, ts=service.clock.now())
        link.send(service.view.topics.request("ada"), encode(Request(seq=1, ts=0, order=stop)))

    slot = Slot(start_ts=NOON_TS, end_ts=NOON_TS + 900, quantity_mw=0.01, price=40.0)
    scenario = Scenario(batteries=(AddedBattery(bus=2, power_mw=0.01, energy_mwh=0.02),))
    trial = midday(build_grid(synthetic_tree(2)), (slot,), scenario, seconds=20)
    asyncio.run(run_trial(trial, "lookahead", "wire", watchers=Watchers(companion=monitor)))
    return heard


def channel_of(topic):
    """The channel whose address matches with the fewest parameters."""
    addresses = {name: channel["address"] for name, channel in API["channels"].items()}
    matches = [n for n in addresses if topic_matches_sub(re.sub("{.*?}", "+", addresses[n]), topic)]
    assert matches, topic
    return min(matches, key=lambda name: addresses[name].count("{"))


def validator_of(channel):
    (message,) = API["channels"][channel]["messages"]
    payload = API["components"]["messages"][message]["payload"]
    closed = {
        name: {**schema, "additionalProperties": False}
        for name, schema in API["components"]["schemas"].items()
    }
    return jsonschema.Draft7Validator({"allOf": [payload], "components": {"schemas": closed}})


def test_all_traffic_fits_the_document_and_every_channel_has_some(traffic):
    validators = {channel: validator_of(channel) for channel in API["channels"]}
    seen = set()
    for topic, payload in traffic:
        if not topic.startswith("homeassistant/"):
            seen.add(channel := channel_of(topic))
            validators[channel].validate(payload)
    assert seen == API["channels"].keys()


@pytest.mark.parametrize("change", [{"p_kw": "7"}, {"state": "happy"}, {"seq": -1}, {"extra": 1}])
def test_a_wrong_message_does_not_fit(traffic, change):
    good = next(payload for topic, payload in traffic if topic.endswith("/telemetry"))
    assert not validator_of("telemetry").is_valid(good | change)


def test_the_published_document_is_current():
    published = json.loads((ROOT / "docs/asyncapi.json").read_text())
    assert published == json.loads(json.dumps(API)), (
        "Run `feederflex asyncapi > docs/asyncapi.json`"
    )


def test_the_topics_page_names_every_topic_and_key():
    page = (ROOT / "docs/topics.md").read_text(encoding="utf-8")
    names = [
        re.sub("{(.*?)}", r"<\1>", channel["address"].split("/", 3)[3])
        for channel in API["channels"].values()
    ]
    for schema in API["components"]["schemas"].values():
        names += schema.get("properties") or schema["enum"]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_telegrafs_rules_fit_the_traffic(traffic):
    text = (ROOT / "deploy/telegraf.conf").read_text().replace("ieee37", "bench")
    (rules,) = tomllib.loads(text)["inputs"]["mqtt_consumer"]
    measurements, texts = set(), set()
    for topic, payload in traffic:
        if any(topic_matches_sub(wanted, topic) for wanted in rules["topics"]):
            (parsing,) = [p for p in rules["topic_parsing"] if topic_matches_sub(p["topic"], topic)]
            levels = topic.split("/")
            measured, tags = (
                dict(zip(parsing[part].split("/"), levels, strict=True))
                for part in ("measurement", "tags")
            )
            assert tags["feeder"] == "bench"
            measurements.add(measured["measurement"])
            texts |= {key for key, value in payload.items() if isinstance(value, str)}
    assert measurements == {"telemetry", "incentive", "state", "status"}
    assert texts == {*rules["tag_keys"], *rules["json_string_fields"]}


def test_home_assistants_templates_read_the_traffic(traffic):
    first, latest = dict(reversed(traffic)), dict(traffic)
    configs = [payload for topic, payload in traffic if topic.startswith("homeassistant/")]
    templates, values = jinja2.Environment(undefined=jinja2.StrictUndefined), {}
    for config in configs:
        (source,) = config["availability"]
        status = templates.from_string(source["value_template"])
        assert status.render(value_json=first[source["topic"]]) == "online"
        for sensor in config["components"].values():
            template = templates.from_string(sensor["value_template"])
            assert sensor["unique_id"] not in values
            values[sensor["unique_id"]] = template.render(value_json=latest[config["state_topic"]])
    assert len(configs) == 5  # the feeder, two PV inverters, a battery and the meter
    assert float(values["feederflex:bench:controller:reference_kw"]) == 10
    assert values["feederflex:bench:pv-0:state"] == "controlled"
    assert 40 < float(values["feederflex:bench:battery-2:soc"]) < 60
