"""More connections than the server keeps."""

import asyncio
import contextlib
import ssl

import aiohttp
import pytest

from controller.web.listener import MOST_CONNECTIONS
from controller.web.server import serving_web
from feederflex.site import authority
from rigs.helpers import until
from tests.web.rig import Field, midday, with_users

UNFINISHED_LOGIN = (
    b"POST /login HTTP/1.1\r\nHost: localhost\r\n"
    b"Content-Type: application/json\r\nContent-Length: 99\r\n\r\n{"
)


@pytest.fixture
def service(broker, tmp_path):
    return Field(midday(), broker, tmp_path).service()


async def connect(stack, web, words=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", web.url.split(":")[-1].strip("/"))
    stack.callback(writer.close)
    writer.write(words)
    return reader, writer


def ended(reader):
    return reader.at_eof() or reader.exception() is not None


@pytest.mark.parametrize(("https", "words"), [(False, b""), (False, UNFINISHED_LOGIN), (True, b"")])
async def test_the_longest_idle_give_way_in_silence(service, tmp_path, caplog, https, words):
    signer = authority.new_authority("north")
    for name, content in authority.issue(signer, "web", ["127.0.0.1"]).files("web").items():
        (tmp_path / name).write_bytes(content)
    files = {"cert_file": tmp_path / "web.crt", "key_file": tmp_path / "web.key"} if https else {}
    trust = ssl.create_default_context(cadata=signer.certificate_pem.decode())
    async with (
        serving_web(service.view, service, with_users(tmp_path, **files)) as web,
        contextlib.AsyncExitStack() as stack,
    ):
        idle = [(await connect(stack, web, words))[0] for _ in range(MOST_CONNECTIONS + 50)]
        async with aiohttp.request(
            "GET", f"{web.url}healthz", connector=(connector := aiohttp.TCPConnector(ssl=trust))
        ) as response:
            assert (await response.json())["role"] == "waiting"
        await connector.close()
        await until(lambda: sum(map(ended, idle)) >= 51)
        assert sum(map(ended, idle)) == 51
        assert not any(map(ended, idle[-100:]))
    assert not [record for record in caplog.records if record.exc_info]


async def test_a_page_that_keeps_asking_keeps_its_connection(service, tmp_path):
    async with (
        serving_web(service.view, service, with_users(tmp_path)) as web,
        contextlib.AsyncExitStack() as stack,
    ):
        reader, writer = await connect(stack, web)
        for _ in range(4):
            for _ in range(MOST_CONNECTIONS // 2):
                await connect(stack, web)
            writer.write(b"HEAD /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200")


async def test_what_is_not_http_is_refused_with_no_traceback(service, tmp_path, caplog):
    async with (
        serving_web(service.view, service, with_users(tmp_path)) as web,
        contextlib.AsyncExitStack() as stack,
    ):
        reader, _ = await connect(stack, web, b"GET / HTTP/1.1\r\nno header\r\n\r\n")
        assert b" 400 " in await reader.readline()
    assert not [record for record in caplog.records if record.exc_info]
