"""Alarms to a webhook that this test serves."""

import asyncio
import contextlib
import shutil
import ssl
from types import SimpleNamespace

import pytest
from aiohttp import web

from controller.integrations.webhook import Webhook
from controller.ledger.entries import Entries
from controller.ledger.store import Ledger
from controller.realtime.alarms.log import Alarm, AlarmEvent
from controller.settings.ledger import LedgerSettings
from controller.settings.web import WebhookSettings, WebSettings
from feederflex.site import authority
from rigs.helpers import until
from runtime.embedded_broker import free_port
from runtime.process import running
from tests.ledger.test_recorder import count_ticks
from tests.web.rig import NOON_TS, Field, midday


@pytest.fixture
def field(broker, tmp_path):
    return Field(midday(), broker, tmp_path)


@contextlib.asynccontextmanager
async def receiver(port, tls=None):
    hook = SimpleNamespace(heard=[], tokens=set(), statuses=[], awake=asyncio.Event())
    hook.awake.set()
    hook.headers, hook.hosts = {"Location": "/elsewhere"}, []

    async def take(request):
        message = await request.json()
        hook.tokens.add(request.headers.get("Authorization"))
        hook.hosts.append(request.host)
        await hook.awake.wait()
        if hook.statuses:
            return web.Response(status=hook.statuses.pop(0), headers=hook.headers)
        hook.heard.append(message)
        return web.Response()

    app = web.Application()
    app.router.add_post("/{secret}", take)
    await (runner := web.AppRunner(app, shutdown_timeout=0.1)).setup()
    await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()
    try:
        yield hook
    finally:
        await runner.cleanup()


def controller(field, port, scheme="http", **more):
    url = f"{scheme}://127.0.0.1:{port}/s3cret"
    webhook = WebhookSettings(url=url, ignore=("overvoltage", "price_bound"), **more)
    return field.whole_service(webhook=webhook, web=WebSettings(enabled=False))


def told(hook):
    return [(message["event"], message["alarm"]["kind"]) for message in hook.heard]


async def step_until(field, condition):
    """Retries go by the injected clock."""
    async with asyncio.timeout(60):
        while not condition():
            await field.step()


async def test_a_webhook_that_hangs_delays_no_tick_and_then_gets_everything(field):
    service = controller(field, port := free_port(), timeout_s=600.0)
    async with receiver(port) as hook:
        hook.awake.clear()
        async with field.run(service):
            for kind, text in (("scada", "Silent."), ("scada", None), ("nightly", "No bid.")):
                service.set_alarm(kind, text)
                await field.step(3)
            await until(lambda: hook.tokens)
            assert (hook.heard, service.feeder.last_tick.state.seq, service.view.missed_ticks) == (
                [],
                8,
                0,
            )
            hook.awake.set()
            await until(lambda: len(hook.heard) == 3)
    assert told(hook) == [
        ("raised", "scada"), ("cleared", "scada"), ("raised", "nightly"), ("unwatched", "nightly"),
    ]  # fmt: skip
    assert hook.heard[0]["text"] == "Feeder north, alarm: Silent."
    assert hook.heard[0]["alarm"]["id"] == hook.heard[1]["alarm"]["id"]


async def test_a_dead_webhook_is_an_alarm_and_only_a_refused_message_is_given_up(field):
    service = controller(field, port := free_port())
    for kind in ("scada", "nightly"):
        service.set_alarm(kind, "It is so.")
    async with field.run(service):
        await step_until(field, lambda: "webhook" in service.view.alarms)
        assert "on 127.0.0.1: connection refused" in service.view.alarms["webhook"]
        assert "s3cret" not in service.view.alarms["webhook"]
        async with receiver(port) as hook:
            hook.statuses += [307, 400]
            await step_until(field, lambda: hook.heard and "webhook" not in service.view.alarms)
            assert told(hook) == [("raised", "nightly")]


async def test_its_files_may_be_mended_while_the_controller_runs(field, tmp_path):
    signer = authority.new_authority("north")
    for name, content in authority.issue(signer, "hook", ["127.0.0.1"]).files("hook").items():
        (tmp_path / name).write_bytes(content)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "hook.crt", tmp_path / "hook.key")
    token, trusted = tmp_path / "token", tmp_path / "ca.crt"
    service = controller(field, port := free_port(), "https", token_file=token, ca_file=trusted)
    service.set_alarm("scada", "Silent.")
    async with receiver(port, tls) as hook, field.run(service):
        for complaint, path, content in (
            ("token cannot be read", token, b"\xef\xbb\xbfopen-sesame\r\n"),
            ("ca.crt cannot be read", trusted, authority.new_authority("x").certificate_pem),
            ("certificate is not trusted", trusted, signer.certificate_pem),
        ):
            await step_until(field, lambda c=complaint: c in service.view.alarms.get("webhook", ""))
            path.write_bytes(content)
        await step_until(field, lambda: hook.heard)
    assert hook.tokens == {"Bearer open-sesame"}


async def test_after_a_crash_it_hears_that_the_old_alarms_are_unwatched(field, tmp_path):
    path, first = tmp_path / "ledger.sqlite", controller(field, port := free_port())
    first.set_alarm("scada", "Silent.")
    async with receiver(port) as hook, field.run(first):
        await field.step(3)
        await until(lambda: count_ticks(path) == 2 and hook.heard)
        shutil.copy(path, tmp_path / "at the crash")
    (tmp_path / "at the crash").replace(path)
    raised = hook.heard[0]["alarm"]
    async with receiver(port) as hook, field.run(controller(field, port)):
        await step_until(field, lambda: hook.heard)
        # A controller that has lost its broker may share the ledger. Its alarm is not over.
        living = Alarm("0123abcd", "broker", "Away.", "Away.", NOON_TS, field.clock.now())
        ledger = Ledger(path, "north", "UTC", LedgerSettings())
        await asyncio.to_thread(ledger.write, Entries(alarms={living.id: living}))
        await field.step(3)
    assert told(hook) == [("unwatched", "scada")]
    ending = {"seen_ts": NOON_TS + 11, "ended_ts": NOON_TS + 11, "ending": "unwatched"}
    assert hook.heard[0]["alarm"] == raised | ending


@contextlib.asynccontextmanager
async def posting_one(field, url):
    service = field.service()
    webhook = Webhook(service.view, WebhookSettings(url=url), service.set_alarm)
    webhook.note(AlarmEvent("raised", Alarm("0123abcd", "scada", "Silent.", "Silent.", 0, 0)))
    async with running(webhook.run()):
        yield service.view.alarms


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [("120", 120), ("Sun, 21 Jun 2026 12:03:00 GMT", 180), ("9" * 400, 3600), ("soon", 5)],
    ids=["seconds", "date", "for ever", "nonsense"],
)
async def test_retry_after_is_obeyed(field, monkeypatch, header, wait_s):
    sleeps, sleep_until = [], field.clock.sleep_until
    monkeypatch.setattr(field.clock, "sleep_until", lambda s: sleeps.append(s) or sleep_until(s))
    async with receiver(port := free_port()) as hook:
        hook.statuses, hook.headers = [429], {"Retry-After": header}
        async with posting_one(field, f"http://127.0.0.1:{port}/hook"):
            assert await until(lambda: sleeps) == [wait_s]
            field.clock.advance(wait_s)
            await until(lambda: hook.heard)


async def test_it_goes_through_the_proxy_unless_it_is_on_loopback(field, monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    async with receiver(port := free_port()) as proxy, receiver(direct := free_port()) as hook:
        monkeypatch.setenv("http_proxy", f"127.0.0.1:{port}")
        monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{port}")
        async with posting_one(field, "http://alerts.invalid/hook"):
            await until(lambda: proxy.heard)
        async with posting_one(field, "https://alerts.invalid/hook") as alarms:
            assert "the proxy answers with status 404" in await until(lambda: alarms.get("webhook"))
        async with posting_one(field, f"http://127.0.0.1:{direct}/hook"):
            await until(lambda: hook.heard)
    assert set(proxy.hosts) == {"alerts.invalid"}


@pytest.mark.parametrize("url", ["alerts.example/hook", "ftp://a/", "http://", "http://a:port/"])
def test_what_is_no_web_address_is_refused(url):
    with pytest.raises(ValueError, match="no web address"):
        WebhookSettings(url=url)
