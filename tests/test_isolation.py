"""A library's crash or runaway ends only its own process."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from runtime import isolation
from runtime.isolation import Child, Stopped, isolated, working_on
from tests.circuits import write


def run(function, *arguments):
    return isolated("a.dss", "The library", [], function, *arguments)


def test_a_crash_is_an_error_that_names_the_last_place():
    child = Child("a.dss", "The library", [])
    code = f"working_on('b.dss, line 7'); os.kill(os.getpid(), {signal.SIGSEGV:d})"
    with pytest.raises(Stopped, match=r"^b\.dss, line 7: The library crashed"):
        child.call(exec, f"import os; {code}", {"working_on": working_on})
    assert run(abs, -1) == 1


def test_a_child_has_bounded_time_and_memory_and_fills_no_file(tmp_path, monkeypatch):
    with pytest.raises(Stopped, match=r"^a\.dss: .* needed over 2 GiB"):
        run(bytes, isolation.MAX_MEMORY_BYTES)
    with pytest.raises(OSError, match="too large"):
        run(Path.write_text, tmp_path / "out", "text")
    monkeypatch.setattr(isolation, "MAX_SECONDS", 0.1)
    with pytest.raises(Stopped, match=r"stopped after 0\.1 s"):
        run(sum, range(10**18))


def test_a_child_keeps_its_object_and_follows_our_folder(tmp_path, monkeypatch):
    child = Child("a.dss", "The library", [])
    child.keep(list, "ab")
    assert [child.call(list.pop), child.call(list.pop)] == ["b", "a"]
    with pytest.raises(IndexError):
        child.call(list.pop)
    monkeypatch.chdir(tmp_path)
    assert run(os.getcwd) == str(tmp_path)


def test_each_job_of_each_thread_has_a_fresh_process():
    with ThreadPoolExecutor(4) as threads:
        assert len(set(threads.map(run, [os.getpid] * 20)) - {os.getpid()}) == 20


def test_a_fork_server_that_was_killed_is_replaced():
    os.kill(server := run(os.getppid), signal.SIGKILL)
    os.waitid(os.P_PID, server, os.WEXITED | os.WNOWAIT)
    assert run(os.getppid) != server


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    write(tmp_path)
    code = """from controller.grid.network import read_grid
print("once")
print(read_grid("Master.dss").contents.loads.names)"""
    command = [sys.executable, write(tmp_path, code, "study.py")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("once\n['shop', 'a', 'b', 'c']\n", "")
