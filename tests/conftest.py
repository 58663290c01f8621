import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from rigs.site import Processes
from runtime.embedded_broker import embedded_broker
from simulator.precompile import precompile

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Under nohup, the processes that tests hang up on would ignore it too. A handler is not inherited.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Compiling inside a test would stall its event loop, and use up its time-outs."""
    precompile()


@pytest.fixture(scope="session")
def real_data():
    """The folder of real files, which may not be republished and so is not in the project."""
    folder = os.environ.get("FEEDERFLEX_REAL_DATA")
    if not folder:
        pytest.skip("FEEDERFLEX_REAL_DATA is not set")
    return Path(folder)


@pytest.fixture
async def broker():
    async with embedded_broker() as reach:
        yield reach


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()
