"""The kernels' cache is a stored file like any other, and no kernel loses memory."""

import dis
import errno
import importlib
import os
import pkgutil
import random
import sys
import typing

import numpy as np
import pytest

import controller
from controller import jit
from controller.grid.flow.measurements import sizes
from controller.realtime.pricing.planning.duals import scratch
from tests.damage import KINDS, damage

ELSEWHERE = """
import enum
from typing import NamedTuple
import numpy as np
from controller.jit import kernel

SCALE, OFFSET, TABLE = 2, 0, np.zeros(2000)

class Sign(enum.IntEnum):
    UP = 1

class Bounds(NamedTuple):
    low: int
    high: int

class Nested(NamedTuple):
    bounds: Bounds

@kernel
def same(x: int) -> int:
    return x + 0
"""
SAMPLE = """
import elsewhere
from controller.jit import kernel
from elsewhere import SCALE, TABLE, Nested, Sign, same

@kernel
def answer(nested: Nested) -> float:
    def rest():
        return elsewhere.OFFSET + TABLE[1000]
    return SCALE * Sign.UP.value * same(nested.bounds.high) + rest()
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load a kernel as a new process would. Gives its result, and where its code came from."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "sample.py").write_text(SAMPLE)

    def forget():
        for name in ("sample", "elsewhere"):
            sys.modules.pop(name, None)

    def load(elsewhere=ELSEWHERE):
        (tmp_path / "elsewhere.py").write_text(elsewhere)
        forget()
        importlib.invalidate_caches()
        answer, types = importlib.import_module("sample").answer, sys.modules["elsewhere"]
        result = answer(types.Nested(types.Bounds(low=-25, high=21)))
        return result, "cached" if answer.entry.stats.cache_hits else "compiled"

    yield load
    forget()


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("low: int\n    high: int", "high: int\n    low: int", 42),
        ("= 2, 0,", "= 3, 0,", 63),
        ("= 2, 0,", "= 2, 1,", 43),
        ("np.zeros(2000)", "np.zeros(2000); TABLE[1000] = 5", 47),
        ("UP = 1", "UP = -1", -42),
        ("x + 0", "x + 1", 44),
    ],
)
def test_a_change_to_anything_that_a_kernel_sees_compiles_it_again(start, old, new, result):
    assert start() == (42, "compiled")
    assert start(ELSEWHERE + "UNSEEN = 1") == (42, "cached")
    assert start(ELSEWHERE.replace(old, new)) == (result, "compiled")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again(start, tmp_path, suffix):
    start()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    for seed, kind in enumerate(KINDS):
        damage(path, kind, random.Random(seed))
        assert [start(), start()] == [(42, "compiled"), (42, "cached")], kind


def test_a_full_disk_stops_no_kernel(start, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [start(), start()] == [(42, "compiled")] * 2


def all_kernels():
    for found in pkgutil.walk_packages(controller.__path__, "controller."):
        if found.name.startswith(("controller.grid.", "controller.realtime.")):
            yield from filter(is_kernel, vars(importlib.import_module(found.name)).values())


def is_kernel(thing):
    return isinstance(thing, jit.Kernel)


def test_no_digest_depends_on_an_address_in_memory():
    for each in all_kernels():
        assert " at 0x" not in repr([*jit._visible(each, set())]), each.function


def holds_array(kind):
    parts = typing.get_args(kind) or getattr(kind, "__annotations__", {}).values()
    return np.ndarray in (kind, typing.get_origin(kind)) or any(map(holds_array, parts))


def gives_array(kernel):
    return holds_array(typing.get_type_hints(kernel.function)["return"])


def test_no_kernel_in_place_is_handed_an_array_that_it_would_have_to_free():
    in_place = {each for each in all_kernels() if not each.counts_references}
    assert in_place and gives_array(sizes) and gives_array(scratch)
    for each in in_place:
        loaded = (
            s.argval for s in dis.get_instructions(each.function) if s.opname == "LOAD_GLOBAL"
        )
        named = map(each.function.__globals__.get, loaded)
        assert not any(map(gives_array, [each, *filter(is_kernel, named)])), each.function
