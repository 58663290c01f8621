"""The rules that `feederflex init --tls` writes, as Mosquitto and NATS enforce them.

A broker says nothing when it withholds a message. So each client ends with a message that it may
send, or with a round trip, and what has not arrived by then is not coming.
"""

import logging
import re
import subprocess
from pathlib import Path

import aiomqtt
import pytest
from msgspec.structs import replace

from feederflex.site import certify, plan_site, write_site
from protocol.errors import InputError
from protocol.topics import Topics
from rigs.site import BROKERS, MOSQUITTO, Site, free_ports, needs_mosquitto, reach
from runtime.broker import BrokerSettings
from runtime.clock import WallClock
from runtime.link import Link
from runtime.process import running
from runtime.settings import load_settings

ROOT = Path(__file__).parents[2]
T = Topics("ieee37")
PRICE, READING, STATUS = T.incentive("pv-4", "pv-4"), T.telemetry("pv-4", "pv-4"), T.status("pv-4")
OTHER_PRICE, OTHER_READING = T.incentive("pv-7", "pv-7"), T.telemetry("pv-7", "pv-7")
DISCOVERY = "homeassistant/device/feederflex-ieee37/pv-4/config"
REQUEST, ANSWER = T.request("operator"), T.answer("operator")
CONTROLLERS = {PRICE, OTHER_PRICE, T.bid, T.lease, T.state, T.orders, ANSWER, DISCOVERY}
CONTROLLERS |= {T.controller_status, STATUS, T.status("pv-7"), T.status("monitor")}
EVERY_TOPIC = sorted(
    CONTROLLERS | {READING, OTHER_READING, T.telemetry("monitor", "x"), REQUEST, T.request("ada")}
)


@pytest.fixture(scope="module")
def plan():
    brokers = [f"127.0.0.1:{free_ports()}"]
    return plan_site("ieee37", brokers=brokers, tls=True, gateway_per_device=True)


@pytest.fixture(params=BROKERS)
async def site(request, plan, tmp_path, processes):
    site = Site(processes, tmp_path / "site", plan)
    write_site(site.folder, plan)
    await site.start_broker(request.param)
    return site


def client(site, stem, identifier=None, **changes):
    settings = replace(reach(site.folder, site.plan, stem), **changes)
    host, port, _ = settings.addresses()[0]
    identifier = identifier or stem.replace("/", "-")
    return aiomqtt.Client(host, port, tls_context=settings.tls_context(), identifier=identifier)


async def send(site, stem, topics):
    """Publish, and return once the broker has dealt with it all."""
    async with client(site, stem) as sender:
        for topic in topics:
            await sender.publish(topic, stem)
        await sender.unsubscribe("nothing")


async def heard_before_the_end(listener):
    heard = set()
    async for message in listener.messages:
        if message.payload == b"the end":
            return heard
        heard.add(message.topic.value)
    raise AssertionError


async def end(site, topic):
    async with client(site, "tls/standby") as sender:
        await sender.publish(topic, "the end")


async def writable(site, stem):
    async with client(site, "tls/monitor") as monitor:
        await monitor.subscribe([(f"{T.root}/#", 0), ("homeassistant/#", 0)])
        await send(site, stem, EVERY_TOPIC)
        await end(site, T.state)
        return await heard_before_the_end(monitor)


async def test_each_client_writes_only_what_is_its_own(site):
    certify(site.folder, ["monitor"])  # a gateway with a service's name
    await site.reload_broker()
    assert await writable(site, "gateways/pv-4") == {READING, STATUS}
    assert await writable(site, "tls/nightly") == {T.bid}
    assert await writable(site, "tls/controller") == CONTROLLERS
    assert await writable(site, "operators/operator") == {REQUEST}
    own = {T.status("monitor"), T.telemetry("monitor", "x")}
    assert await writable(site, "gateways/monitor") == own


async def test_a_monitor_cannot_publish(site):
    async with client(site, "tls/monitor") as monitor:
        await monitor.subscribe([(f"{T.root}/#", 0), ("homeassistant/#", 0)])
        for topic in EVERY_TOPIC:
            await monitor.publish(topic, "forged")
        await monitor.unsubscribe("nothing")
        await send(site, "tls/controller", [T.bid])
        await end(site, T.state)
        assert await heard_before_the_end(monitor) == {T.bid}


async def test_monitors_read_side_by_side_with_every_filter_that_we_ship(site):
    texts = [path.read_text() for path in (ROOT / "deploy/telegraf.conf", *ROOT.glob("docs/*.md"))]
    filters = re.findall(
        r"""(?m)(?:^    "|-t '|`)(feederflex/[^"'` ]*[+#][^"'` ]*)""", "".join(texts)
    )
    filters = [re.sub(r"<\w+>|FEEDER|NAME", T.feeder, each) for each in filters]
    assert len(filters) >= 4
    certify(site.folder, monitors=["telegraf", "explorer"])
    await site.reload_broker()
    async with client(site, "monitors/telegraf") as one, client(site, "monitors/explorer") as other:
        for each in filters:
            for monitor in (one, other):
                assert not (await monitor.subscribe(each))[0].is_failure, each
        await send(site, "gateways/pv-4", [READING])
        await end(site, T.state)
        assert await heard_before_the_end(one) == await heard_before_the_end(other) == {READING}
    assert await writable(site, "monitors/telegraf") == set()


async def test_a_gateway_reads_only_its_own_prices(site):
    async with client(site, "tls/nightly") as nightly:
        await nightly.publish(T.bid, "kept", qos=1, retain=True)
    async with client(site, "gateways/pv-4") as gateway:
        for topic in (*EVERY_TOPIC, "#", f"{T.root}/#", T.incentive("+", "+")):
            await gateway.subscribe(topic)
        await send(site, "tls/controller", EVERY_TOPIC)
        await send(site, "gateways/pv-7", EVERY_TOPIC)
        await end(site, PRICE)
        assert await heard_before_the_end(gateway) == {PRICE, STATUS}


async def test_a_gateway_cannot_push_another_client_off_by_taking_its_id(site):
    heard = []
    hooks = {"subscriptions": [PRICE], "receive": lambda _, payload: heard.append(payload)}
    own = reach(site.folder, site.plan, "gateways/pv-4")
    link = Link(own, WallClock(), client_id="known", **hooks)
    guesses = ["known", reach(site.folder, site.plan, "gateways/pv-7").client_id("known")]
    if site.kind == "mosquitto":  # Here even the right id is of no use.
        guesses.append(own.client_id("known"))
    async with running(link.run()):
        await link.connected.wait()
        for guess in guesses:
            async with client(site, "gateways/pv-7", guess):
                pass
        await end(site, PRICE)
        await site.processes.until(lambda: heard or link.connections > 1)
        assert link.connections == 1


@pytest.mark.parametrize("stranger", ["no certificate", "another authority", "no TLS"])
async def test_a_stranger_is_refused_and_told_why(site, tmp_path, caplog, stranger):
    own = reach(site.folder, site.plan, "gateways/pv-4")
    if stranger == "no certificate":
        settings = replace(own, cert_file=None, key_file=None)
    elif stranger == "no TLS":
        settings = BrokerSettings(urls=(own.urls[0].replace("mqtts", "mqtt"),))
    else:
        write_site(tmp_path / "other", site.plan)
        other = reach(tmp_path / "other", site.plan, "gateways/pv-4")
        settings = replace(own, cert_file=other.cert_file, key_file=other.key_file)
    link = Link(settings, WallClock(), client_id="stranger")
    async with running(link.run()):
        await site.processes.until(lambda: "retrying" in caplog.text or link.connections)
    assert not link.connections
    assert "certificate" in caplog.text


async def test_a_broker_that_cannot_prove_its_name_is_not_trusted(site, tmp_path, caplog):
    own = reach(site.folder, site.plan, "gateways/pv-4")
    write_site(tmp_path / "other", site.plan)
    for settings in (
        replace(own, ca_file=tmp_path / "other/tls/ca.crt"),
        replace(own, urls=(own.urls[0].replace("127.0.0.1", "localhost"),)),
    ):
        caplog.clear()
        link = Link(settings, WallClock(), client_id="wary")
        async with running(link.run()):
            await site.processes.until(lambda: "certificate verify failed" in caplog.text)
        assert not link.connections


async def test_a_certificate_that_is_replaced_loses_its_rights(site):
    for ending in ("crt", "key"):
        (site.folder / f"gateways/pv-4.{ending}").rename(site.folder / f"stolen.{ending}")
    assert await writable(site, "stolen") == {READING, STATUS}
    certify(site.folder, ["pv-4"])
    await site.reload_broker()
    assert await writable(site, "gateways/pv-4") == {READING, STATUS}
    if site.kind == "mosquitto":
        assert await writable(site, "stolen") == set()
    else:
        with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
            await send(site, "stolen", [])


@needs_mosquitto
async def test_a_password_comes_from_a_file_or_the_environment_and_is_never_logged(
    tmp_path, processes, monkeypatch, caplog
):
    port, users = free_ports(), tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "gw", "s3cret é"], check=True)
    owner = users.owner()
    (tmp_path / "m.conf").write_text(
        f"listener {port} 127.0.0.1\npassword_file users\nuser {owner}"
    )
    processes.start("broker", MOSQUITTO, "-c", "m.conf", cwd=tmp_path)
    await processes.logged("broker", " running")
    (tmp_path / "password").write_text("s3cret é\r\n", encoding="utf-8-sig")
    monkeypatch.setenv("RIGHT", "s3cret é")
    monkeypatch.setenv("WRONG", "s3cret e")
    caplog.set_level(logging.DEBUG)

    async def connects(**source):
        settings = BrokerSettings(urls=(f"mqtt://127.0.0.1:{port}",), username="gw", **source)
        link = Link(settings, WallClock(), client_id="gw")
        async with running(link.run()):
            await processes.until(lambda: link.connections or "Not authorized" in caplog.text)
        assert "s3cret" not in repr(settings)
        return bool(link.connections)

    assert await connects(password_file=tmp_path / "password")
    assert await connects(password_env="RIGHT")
    assert not await connects(password_env="WRONG")
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('urls = ["mqtt://192.0.2.1"]', "allow_plaintext = true"),
        ('urls = ["mqtt://localhost", "mqtt://mqtt.example.net"]', "mqtt.example.net:1883"),
        ('urls = ["mqtts://gw:s3cret@mqtt.example.net"]', "password_file"),
        ('password = "s3cret"', "password_"),
        ('urls = ["mqtts://a..b"]', "HOST:PORT"),
        ('urls = ["mqtts://a:b"]', "HOST:PORT"),
    ],
)
def test_unsafe_or_broken_settings_are_refused_without_showing_a_password(tmp_path, table, message):
    (tmp_path / "broker.toml").write_text(table)
    with pytest.raises(InputError, match=message) as refusal:
        load_settings(tmp_path / "broker.toml", BrokerSettings)
    assert "s3cret" not in str(refusal.value)


def test_plain_mqtt_beyond_this_machine_can_be_allowed():
    settings = BrokerSettings(urls=("mqtt://192.0.2.1",), allow_plaintext=True)
    assert settings.addresses() == [("192.0.2.1", 1883, False)]
