"""The `kernel` decorators: numba, with a cache that is neither stale nor damaged.

numba's own cache notices a change to a kernel's file, but not to the constants, types and kernels
that it takes from other files. So each kernel's is kept under a digest of all that it can see.
numba also trusts what it finds there, so each file has a seal, and one that fails it is deleted.
"""

import contextlib
import dis
import enum
import functools
import gc
import hashlib
import os
import typing
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import typeof_impl

F = TypeVar("F", bound=Callable[..., object])

# `_nrt` is the only private part of numba that we use: `benchmarks.reference_counts` shows why.
# Unless it is stated, a kernel takes it from whichever caller compiles it first.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
_LIBRARIES = ("numpy", "math", "cmath")  # which their versions stand for


def kernel(function: F) -> F:
    """Compile on first use. As in numpy, a division by zero gives inf or nan."""
    return cast(F, Kernel(function, counts_references=True))


def kernel_in_place(function: F) -> F:
    """A kernel that only reads and fills its caller's arrays, and so counts no references to them.

    Counting takes an atomic step for each array of each argument, which in an inner loop is most
    of the work. numba refuses to make an array here. Nor may one come from another kernel, since
    it would never be freed; a test holds that.
    """
    return cast(F, Kernel(function, counts_references=False))


class Kernel:
    """A function that Python calls through `entry`, and other kernels as `inner`.

    The latter lacks the code that unpacks Python's arguments, which is the slowest to compile.
    """

    def __init__(self, function: Callable[..., object], *, counts_references: bool) -> None:
        functools.update_wrapper(self, function)
        self.function, self.counts_references = function, counts_references
        options = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": counts_references}
        self.inner = numba.njit(**options)(function)

    def __call__(self, *arguments: object) -> object:
        compilations = _COMPILATIONS.count
        try:
            result = self.entry(*arguments)
        except OSError:  # It is compiled, and a full disk only makes the next start slow.
            result = self.entry(*arguments)
        if _COMPILATIONS.count != compilations:
            for path in self._files():
                with contextlib.suppress(OSError):
                    _seal_of(path).touch()
        return result

    @functools.cached_property
    def entry(self) -> Any:
        """What Python calls."""
        usual_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self._folder)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for path in self._files():
                if not _seal_of(path).exists():
                    path.unlink()
            # Where it cannot write, numba would fall back on a folder that has no digest.
            return numba.njit(cache=os.access(self._folder, os.W_OK), **_OPTIONS)(self.function)
        except (OSError, RuntimeError):
            return numba.njit(**_OPTIONS)(self.function)
        finally:
            numba.config.CACHE_DIR = usual_folder

    @functools.cached_property
    def _folder(self) -> Path:
        seen = repr([numba.__version__, np.__version__, _OPTIONS, *_visible(self, set())])
        home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        name = f"{self.function.__name__}-{hashlib.sha256(seen.encode()).hexdigest()[:16]}"
        return Path(home).expanduser() / "feederflex" / name

    def _files(self) -> Iterator[Path]:
        return self._folder.glob("*/*.nb[ic]")


typeof_impl.register(Kernel)(lambda each, _: numba.typeof(each.inner))


def _visible(thing: Any, visited: set[Kernel]) -> Iterator[object]:
    """All of it that can end up in machine code, as values with a steady `repr`.

    numba's own key has an argument's types, but not the names of a named tuple's fields.
    """
    if isinstance(thing, Kernel):
        yield thing.function.__qualname__
        if thing not in visited:
            visited.add(thing)
            function = thing.function
            yield thing.counts_references, function.__defaults__
            yield from _in_code(function.__code__, function.__globals__, visited)
            yield from _visible(tuple(typing.get_type_hints(function).values()), visited)
    elif isinstance(thing, enum.EnumType):
        yield list(thing)
    elif isinstance(thing, type) and hasattr(thing, "_fields"):
        yield thing._fields, getattr(thing, "_field_defaults", None)
        yield from _visible(tuple(typing.get_type_hints(thing).values()), visited)
    elif parts := thing if type(thing) is tuple else typing.get_args(thing):
        for part in parts:
            yield from _visible(part, visited)
    else:
        yield (thing, thing.tobytes()) if isinstance(thing, np.ndarray) else thing


def _in_code(code: CodeType, names: Mapping[str, Any], visited: set[Kernel]) -> Iterator[object]:
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        is_code = isinstance(constant, CodeType)
        yield from _in_code(constant, names, visited) if is_code else [constant]
    loaded = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for named in (names[name] for name in dict.fromkeys(loaded) if name in names):
        if not isinstance(named, ModuleType):
            yield from _visible(named, visited)
        elif named.__name__ not in _LIBRARIES:
            yield from _visible(tuple(map(vars(named).get, code.co_names)), visited)


def _seal_of(path: Path) -> Path:
    """An empty file, named after the content."""
    return path.with_name(f"{hashlib.sha256(path.read_bytes()).hexdigest()}.seal")


class _Compilations(event.Listener):  # type: ignore[misc]
    """At its usual pace, Python's garbage collector takes an eighth of a compilation's time."""

    def __init__(self) -> None:
        self.count = 0
        self._usual: list[tuple[int, int, int]] = []  # a stack, since compilations nest

    def on_start(self, _: object) -> None:
        self._usual.append(gc.get_threshold())
        gc.set_threshold(200_000)

    def on_end(self, _: object) -> None:
        gc.set_threshold(*self._usual.pop())
        self.count += 1


_COMPILATIONS = _Compilations()
event.register("numba:compile", _COMPILATIONS)
