"""However a command ends, no process of its own outlives it."""

import os
import signal
import sys
from pathlib import Path

import pytest

from rigs.site import free_ports

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc")


def alive_in_session(leader):
    """The names of the processes that descend from a session's leader, orphans included."""
    names = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            name, _, rest = path.read_text().partition("(")[2].rpartition(")")
        except OSError:
            continue
        state, _, _, session = rest.split()[:4]
        if int(session) == leader and state != "Z":
            names.append(name)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("send", [os.killpg, os.kill], ids=["from a terminal", "to it alone"])
async def test_ctrl_c_on_the_demo_leaves_nothing_behind(processes, tmp_path, send):
    (scratch := tmp_path / "scratch").mkdir()
    options = {"cwd": tmp_path, "env": {**os.environ, "TMPDIR": str(scratch)}}
    processes.feederflex("demo", "demo", "--speed", 1, start_new_session=True, **options)
    leader = processes["demo"].pid
    await processes.logged("demo", "mosquitto_sub")
    assert "nats-server" in alive_in_session(leader)
    send(leader, signal.SIGINT)
    assert await processes.finished("demo") == 130
    assert alive_in_session(leader) == []
    assert not list(scratch.glob("feederflex*"))


async def test_a_broker_dies_with_its_command_and_a_second_is_told_of_the_port(processes, tmp_path):
    port, options = free_ports(), {"env": {**os.environ, "TMPDIR": str(tmp_path)}}
    processes.feederflex("first", "broker", "--port", port, start_new_session=True, **options)
    leader = processes["first"].pid
    await processes.logged("first", f"mqtt://127.0.0.1:{port}")
    processes.feederflex("second", "broker", "--port", port)
    assert await processes.finished("second") == 1
    assert "address already in use" in processes.log("second")

    assert "nats-server" in alive_in_session(leader)
    processes.kill("first")
    await processes.until(lambda: not alive_in_session(leader))
