"""Users, logins and orders over HTTP."""

import asyncio
import contextlib
import ssl
import stat

import aiohttp
import pytest
from typer.testing import CliRunner

from controller.ledger.recorder import keeping_ledger
from controller.settings.web import WebSettings
from controller.web import logins, users
from controller.web.server import serving_web
from controller.web.users import User, read_users, write_users
from feederflex.cli import app
from feederflex.site import authority
from rigs.helpers import until
from tests.ledger.test_store import rows
from tests.web.rig import PASSWORD, Field, midday, with_users

ROUTES = ("status", "network", "live", "day?date=2026-06-21", "device?date=2026-06-21&name=pv-4")


@pytest.fixture
def field(broker, tmp_path):
    return Field(midday(), broker, tmp_path)


@pytest.fixture
def cheap_hashes(monkeypatch):
    """For tests that log in very often."""
    monkeypatch.setitem(users._SCRYPT, "n", 2)


@contextlib.asynccontextmanager
async def dashboard(field, settings):
    service, jar = field.service(), aiohttp.CookieJar(unsafe=True)  # which takes an IP address
    async with (
        keeping_ledger(service.view, service) as ledger,
        serving_web(service.view, service, settings) as web,
        field.run(service),
        aiohttp.ClientSession(web.url, cookie_jar=jar) as client,
    ):
        await field.step(2)
        await until(lambda: ledger.paid_today is not None)
        yield service, client


async def login(client, name, password=PASSWORD):
    return await client.post("/login", json={"name": name, "password": password})


async def role(client):
    response = await client.get("/data/status")
    return (await response.json())["user"]["role"] if response.ok else response.status


def stop(field, **changes):
    return {"id": "a1", "ts": field.clock.now(), "action": "stop", "reason": "Fire", **changes}


async def test_a_stranger_sees_nothing_and_a_viewer_changes_nothing(field, tmp_path):
    async def statuses(routes):
        return {(await client.get(route)).status for route in routes}

    data = [f"/data/{route}" for route in ROUTES]
    async with dashboard(field, with_users(tmp_path)) as (service, client):
        assert await statuses(data) == {401}
        assert await statuses(["/", "/static/main.js", "/healthz", "/metrics"]) == {200}
        assert (await client.post("/orders", json=stop(field))).status == 401
        cookie = (await login(client, " Vic")).cookies["feederflex-north"]
        assert (cookie["httponly"], cookie["samesite"]) == (True, "Strict")
        assert await statuses(data) == {200}
        for route, form in (("/orders", stop(field)), ("/acknowledge", {"id": "a1"})):
            assert (await client.post(route, json=form)).status == 403
        await client.post("/logout", json={})
        client.cookie_jar.update_cookies({"feederflex-north": cookie.value})
        assert await statuses(data) == {401}
        assert service.view.orders == ()


async def test_an_order_counts_once_and_only_from_our_own_page(field, tmp_path):
    async with dashboard(field, with_users(tmp_path)) as (service, client):
        await login(client, "ada")
        for headers in (
            {"Origin": "http://localhost:1"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Sec-Fetch-Site": "same-site"},  # another port of this host
            {"Content-Type": "text/plain"},  # as a form sends it
        ):
            for route in ("/orders", "/login", "/logout"):
                assert (await client.post(route, json=stop(field), headers=headers)).status == 403
        for changes, complaint in (
            ({"devise": "pv-4"}, "unknown field `devise`"),
            ({"author": "bo"}, "unknown field `author`"),
            ({"device": "pv-5"}, "no inverter `pv-5`"),
            ({"device": ""}, "`device`"),
            ({"reason": " "}, "needs its reason"),
            ({"minutes": 0}, "minutes"),
            ({"ts": field.clock.now() - 60}, "stale"),
        ):
            response = await client.post("/orders", json=stop(field, **changes))
            assert (response.status, complaint in await response.text()) == (422, True), changes
        assert service.view.orders == ()
        behind_a_proxy = {"Sec-Fetch-Site": "same-origin", "Origin": "https://feeder.example"}
        for status in (204, 422):
            sent = await client.post("/orders", json=stop(field, minutes=2), headers=behind_a_proxy)
            assert sent.status == status
        assert "frame-ancestors 'none'" in sent.headers["Content-Security-Policy"]
    (row,) = rows(tmp_path / "ledger.sqlite", "orders")
    assert (row["text"], row["author"]) == ("stop all generation", "ada")
    assert row["until_ts"] == row["ts"] + 120


async def test_guessing_is_limited_even_in_parallel(field, tmp_path, cheap_hashes, caplog):
    write_users({"ada": User.new("operator", PASSWORD)}, path := tmp_path / "users.toml")
    async with dashboard(field, WebSettings(port=0, users_file=path)) as (_, client):
        tries = await asyncio.gather(*(login(client, "ada", f"guess {k}") for k in range(7)))
        assert sorted(each.status for each in tries) == [401] * 5 + [429] * 2
        field.clock.advance(100)
        refused = await login(client, "ada")
        assert (refused.status, refused.headers["Retry-After"]) == (429, "200")
        others = [(await login(client, f"hunter{k}")).status for k in range(16)]
        assert others == [401] * 15 + [429]
        field.clock.advance(200)
        assert (await login(client, "ada")).status == 204
    assert "hunter" not in caplog.text


async def test_a_session_follows_the_users_file_and_the_clock(field, tmp_path, cheap_hashes):
    async def becomes(expected, **changed):
        write_users({"bo": bo, **changed}, path)
        async with asyncio.timeout(30):
            while await role(client) != expected:
                await field.step()

    path, bo = tmp_path / "users.toml", User.new("viewer", PASSWORD)
    write_users({"ada": (ada := User.new("operator", PASSWORD))}, path)
    async with dashboard(field, WebSettings(port=0, users_file=path)) as (service, client):
        await login(client, "ada")
        path.write_text("version = ")
        await field.step()
        await until(lambda: "stay as they were" in service.view.alarms.get("users_file", ""))
        assert await role(client) == "operator"
        await becomes("viewer", ada=User(role="viewer", salt=ada.salt, scrypt=ada.scrypt))
        await becomes(401, ada=User.new("operator", "another password"))
        await login(client, "ada", "another password")
        await becomes(401)
        await becomes(401, ada=ada)
        for name, after_18_hours in (("bo", "viewer"), ("ada", 401)):
            await login(client, name)
            for _ in range(2):
                field.clock.advance(0.75 * logins.SESSION_S)
                found = await role(client)
            assert found == after_18_hours


@pytest.mark.parametrize("content", [None, "", "version = 1", "\0\0\0"])
async def test_a_missing_or_bad_users_file_lets_nobody_in(field, tmp_path, cheap_hashes, content):
    path = tmp_path / "users.toml"
    if content is not None:
        path.write_text(content)
    async with dashboard(field, WebSettings(port=0, users_file=path)) as (service, client):
        assert ((await login(client, "ada")).status, await role(client)) == (401, 401)
        assert "users.toml" in service.view.alarms["users_file"]


async def test_https_begins_once_its_certificate_can_be_read(field, tmp_path):
    signer, service = authority.new_authority("north"), field.service()
    settings = with_users(tmp_path, cert_file=tmp_path / "web.crt", key_file=tmp_path / "web.key")
    async with serving_web(service.view, service, settings) as web, field.run(service):
        assert "cannot be read as a certificate" in service.view.alarms["web"]
        for name, content in authority.issue(signer, "web", ["127.0.0.1"]).files("web").items():
            (tmp_path / name).write_bytes(content)
        await field.step()
        trust = ssl.create_default_context(cadata=signer.certificate_pem.decode())
        url, connector = await until(lambda: web.url), aiohttp.TCPConnector(ssl=trust)
        async with aiohttp.ClientSession(url, connector=connector) as client:
            assert (await login(client, "ada")).cookies["feederflex-north"]["secure"]


def test_passwords_do_not_cross_a_network_in_the_clear_unasked(tmp_path):
    with pytest.raises(ValueError, match="in the clear"):
        WebSettings(host="0.0.0.0", users_file=tmp_path)
    assert WebSettings(host="0.0.0.0", users_file=tmp_path, allow_plaintext=True).users_file


def test_the_command_adds_changes_and_removes_users(tmp_path, cheap_hashes):
    def user(*arguments, typed=PASSWORD):
        done = CliRunner().invoke(app, ["user", str(config), *arguments], input=f"{typed}\r\n")
        return str(done.exception or done.stdout)

    config, path = tmp_path / "controller.toml", tmp_path / "state/users.toml"
    config.write_text('feeder = "north"\nnetwork = "ieee37"\nstate_dir = "state"\n')
    assert "logins are off" in user("add", "ada")
    config.write_text(f'{config.read_text()}[web]\nusers_file = "state/users.toml"\n')
    user("add", "Ada", "--role", "operator")
    user("add", "b.o@grid")
    assert len({each.scrypt for each in read_users(path).values()}) == 2
    assert PASSWORD not in path.read_text()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "Changed the operator ada" in user("add", "ada", typed="smørrebrød på bordet")
    assert read_users(path)["ada"].has("smørrebrød pa\u030a bordet")
    assert "needs 12 to 256" in user("add", "cy", typed="short")
    assert "cannot be a name" in user("add", 'c"y')
    assert "It has: ada, b.o@grid" in user("remove", "cy")
    user("remove", "b.o@grid")
    assert user() == "ada  operator\n"
    path.write_text(damaged := path.read_text()[:-20])
    assert "users.toml" in user("add", "cy")
    assert path.read_text() == damaged
