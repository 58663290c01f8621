"""Running a library on a user's file in a child process, where a crash or a runaway ends only that.

Run as a module, this is the fork server: it starts at the first need, imports each library once,
and then forks a fresh child for each job in milliseconds. Forking the caller itself would be unsafe
beside its threads, and `multiprocessing` would run the user's main script again.
"""

import atexit
import contextlib
import gc
import importlib
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from protocol.errors import FeederflexError, InputError

MAX_SECONDS = 120.0  # for each call
MAX_MEMORY_BYTES = 2 * 2**30
_REQUEST_BYTES = 256  # the names of the modules that a child needs, padded

T = TypeVar("T")


class Stopped(InputError):
    """A child crashed, or ran out of time or memory. The message names the file."""


class Child:
    """A process of our own, which can write to no file. It ends when this object does.

    `place` and `library` are for the error. `imports` spares each child from importing those.
    """

    def __init__(self, place: object, library: str, imports: Sequence[str]) -> None:
        self._place, self._library = place, library
        ours, theirs = socket.socketpair()
        with ours, theirs:
            _server.fork(imports, theirs)
            ours.setblocking(True)
            self._line = Connection(ours.detach())

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Its result or its error. Whatever the child keeps comes before the arguments."""
        result: T = self._ask(function, arguments, keep=False)
        return result

    def keep(self, make: Callable[..., object], *arguments: object) -> None:
        """Make an object that stays in the child, for `call` to run its methods."""
        self._ask(make, arguments, keep=True)

    def _ask(self, function: object, arguments: object, *, keep: bool) -> Any:
        place, deadline = self._place, time.monotonic() + MAX_SECONDS
        try:
            self._line.send((function, arguments, keep, Path.cwd(), MAX_SECONDS))
            while isinstance(answer := self._line.recv(), str):
                place = answer or self._place
        except (EOFError, OSError):
            answer = None, MemoryError()  # Native code mostly crashes when it gets no more.
        result, error = answer
        if isinstance(error, MemoryError):
            fate = f"crashed on it, or needed over {MAX_MEMORY_BYTES >> 30} GiB"
            if time.monotonic() >= deadline:
                fate = f"was stopped after {MAX_SECONDS:g} s"
            raise Stopped(f"{place}: {self._library} {fate}. Look for a wrong size or count.")
        if error:
            raise error
        return result


def isolated(
    place: object, library: str, imports: Sequence[str], function: Callable[..., T], *arguments: Any
) -> T:
    """One call, in a `Child` of its own."""
    return Child(place, library, [function.__module__, *imports]).call(function, *arguments)


def working_on(place: str) -> None:
    """In a child: the place to blame if it is stopped now. Empty means the file as a whole."""
    if _parent:
        _parent.send(place)


class _ForkServer:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    def fork(self, imports: Sequence[str], line: socket.socket) -> None:
        request = " ".join(imports).encode().ljust(_REQUEST_BYTES)
        with self._lock:
            if self._running and self._running[0].poll() is not None:
                self.stop()
            try:
                self._running = self._running or self._start()
                socket.send_fds(self._running[1], [request], [line.fileno()])
            except OSError as error:
                raise FeederflexError(f"No process starts to read the file: {error}.") from None

    def stop(self) -> None:
        if self._running:
            (process, requests), self._running = self._running, None
            requests.close()
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    @staticmethod
    def _start() -> tuple[subprocess.Popen[bytes], socket.socket]:
        path = os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path)
        ours, theirs = socket.socketpair()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
        return process, ours


_server = _ForkServer()
_parent: Connection | None = None
atexit.register(_server.stop)
os.register_at_fork(after_in_child=_server.__init__)  # type: ignore[misc]


def serve() -> None:
    """Fork a child for each socket that is sent. When the caller is gone, end them all."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # leaves no zombies
    requests = socket.socket(fileno=0)
    while (request := socket.recv_fds(requests, _REQUEST_BYTES, 1))[0]:
        imports, (line,), *_ = request
        for name in imports.decode().split():
            with contextlib.suppress(ImportError):  # The child will tell.
                importlib.import_module(name)
        gc.freeze()  # or each child would copy every page, to collect its garbage
        if os.fork() == 0:
            _work(Connection(line))
        os.close(line)
    os.killpg(0, signal.SIGKILL)


def _work(line: Connection) -> NoReturn:
    global _parent
    _parent, kept = line, list[object]()
    try:
        _confine()
        while True:
            function, arguments, keep, folder, seconds = line.recv()
            signal.setitimer(signal.ITIMER_REAL, seconds)  # The kernel ends even native code.
            try:
                os.chdir(folder)
                result = function(*kept, *arguments)
                kept += [result] * keep
                line.send((None if keep else result, None))
            except Exception as error:
                if not isinstance(error, FeederflexError):
                    error.add_note(f"In a child process:\n{traceback.format_exc()}")
                line.send((None, error))
            signal.setitimer(signal.ITIMER_REAL, 0)
    finally:
        os._exit(0)


def _confine() -> None:
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    limits = {
        resource.RLIMIT_AS: MAX_MEMORY_BYTES,
        resource.RLIMIT_FSIZE: 0,
        resource.RLIMIT_CORE: 0,
    }
    for kind, most in limits.items():
        with contextlib.suppress(ValueError, OSError):  # It is lower already.
            resource.setrlimit(kind, (most, most))


if __name__ == "__main__":
    importlib.import_module("runtime.isolation").serve()  # as the module that `working_on` sees
