"""The `kernel` decorator: numba, with a cache that cannot go stale.

numba's own cache notices a change to a kernel's file, but not to the files of the kernels that
it calls. So ours is kept under a digest of every file that holds a kernel.
"""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba

import protocol.owner

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile on first use. As in numpy, a division by zero gives inf or nan."""
    usual_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_cache_folder())
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = usual_folder


@functools.cache
def _cache_folder() -> Path:
    digest = hashlib.sha256(Path(protocol.owner.__file__).read_bytes())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        if b"@kernel" in (source := path.read_bytes()):
            digest.update(source)
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(home).expanduser() / "feederflex" / digest.hexdigest()[:16]
