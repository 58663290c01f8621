"""The kernels' cache is a stored file like any other, and no kernel loses memory."""

import importlib.util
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


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load a kernel as a new process would."""
    monkeypatch.setattr(jit, "_cache_folder", lambda: tmp_path / "cache")
    (tmp_path / "sample.py").write_text("def double(x):\n    return 2 * x\n")

    def load():
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "sample", module)
        double = jit.kernel(module.double)
        assert double(21) == 42
        return "cached" if double.entry.stats.cache_hits else "compiled"

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again(start, tmp_path, suffix):
    assert [start(), start()] == ["compiled", "cached"]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    for seed, kind in enumerate(KINDS):
        damage(path, kind, random.Random(seed))
        assert start() == "compiled" or suffix == "nbi", kind  # An index has bits to spare.
        assert start() == "cached"


def all_kernels():
    for found in pkgutil.walk_packages(controller.__path__, "controller."):
        if found.name.startswith(("controller.grid.", "controller.realtime.")):
            yield from filter(is_kernel, vars(importlib.import_module(found.name)).values())


def is_kernel(thing):
    return hasattr(thing, "__wrapped__") and hasattr(thing, "inner")


def holds_array(kind):
    parts = typing.get_args(kind) or getattr(kind, "__annotations__", {}).values()
    return np.ndarray in (kind, typing.get_origin(kind)) or any(map(holds_array, parts))


def gives_array(kernel):
    return holds_array(typing.get_type_hints(kernel)["return"])


def test_no_kernel_in_place_is_handed_an_array_that_it_would_have_to_free():
    in_place = {k.__wrapped__ for k in all_kernels() if not k.inner.targetoptions["_nrt"]}
    assert in_place and gives_array(sizes) and gives_array(scratch)
    for function in in_place:
        named = map(function.__globals__.get, function.__code__.co_names)
        assert not any(map(gives_array, [function, *filter(is_kernel, named)])), function
