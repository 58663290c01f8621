"""Whatever has become of `state.npz`, the controller starts and steers."""

import json
import random

import numpy as np
import pytest

from controller.realtime.service import snapshot
from controller.realtime.service.sanity import columns
from controller.realtime.tick import Controller
from rigs.bench import flat_bid
from runtime.stored import kept_aside
from tests.damage import damaged
from tests.orders.rig import Feeder
from tests.web.rig import Field, midday


@pytest.fixture(scope="module")
def saved():
    feeder = Feeder(bid=flat_bid(2.0))
    return snapshot.take(feeder.controller, feeder.ts), feeder.controller


@pytest.fixture
def path(saved, tmp_path):
    snapshot.save(saved[0], tmp_path / "state.npz")
    return tmp_path / "state.npz"


def rewrite(path, spoil, *, checksum=True):
    """As a sound archive. The first release wrote no checksum of its own."""
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    if not checksum:
        del header["crc32"]
    spoil(arrays, header)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def test_damage_is_set_aside_unless_it_has_changed_nothing(saved, path):
    (taken, controller), whole, spoilt = saved, path.read_bytes(), 0
    for seed in range(300):
        path.write_bytes(damaged(whole, seed))
        if loaded := snapshot.load(path, controller):
            assert loaded.header.slots == taken.header.slots
            for (_, one), (_, other) in zip(
                *map(columns, (loaded.arrays, taken.arrays)), strict=True
            ):
                assert one.tobytes() == other.tobytes(), seed
        else:
            spoilt += 1
            (aside,) = kept_aside(path)
            aside.unlink()
    assert spoilt > 250


NONSENSE = {
    "duals of nan": lambda arrays, _: arrays["duals"].fill(np.nan),
    "duals of text": lambda arrays, _: arrays.update(duals=arrays["duals"].astype(str)),
    "a load without end": lambda arrays, _: arrays["load_mva"].fill(np.inf),
    "a slope of zero": lambda arrays, _: arrays["owners"]["slope_q"].fill(0),
    "a count below zero": lambda arrays, _: arrays["owners"]["calm_ticks"].fill(-9),
    "too few owners": lambda arrays, _: arrays.update(owners=arrays["owners"][:3]),
    "too many names": lambda _, header: header["inverters"].insert(0, "x"),
    "a slot backwards": lambda _, header: header["slots"][0].update(end_ts=0),
    "another version": lambda _, header: header.update(version=2),
}


@pytest.mark.parametrize("spoil", NONSENSE.values(), ids=NONSENSE)
def test_nonsense_that_parses_is_set_aside_with_no_checksum_to_tell(saved, path, spoil):
    rewrite(path, spoil, checksum=False)
    assert snapshot.load(path, saved[1]) is None
    assert kept_aside(path)


def test_a_wrong_number_that_looks_right_is_told_by_the_checksum(saved, path):
    rewrite(path, lambda arrays, _: None)
    assert snapshot.load(path, saved[1])
    rewrite(path, lambda arrays, _: arrays["owners"]["c_down"].fill(3))
    assert snapshot.load(path, saved[1]) is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_the_limit_is_held_after_any_nonsense_that_gets_through(path, seed):
    def spoil(arrays, _):
        rng = random.Random(seed)
        for _, column in rng.sample(list(columns(arrays)), 3):
            if column.dtype.kind in "fc":
                column[...] = rng.choice([-1, 1]) * 10.0 ** rng.randint(-12, 17)

    feeder = Feeder(bid=flat_bid(2.0))
    feeder.controller = Controller(
        feeder.trial.grid, feeder.trial.scenario.control, tick_s=5, epoch=1
    )
    rewrite(path, spoil, checksum=False)
    if loaded := snapshot.load(path, feeder.controller):
        assert snapshot.restore(feeder.controller, loaded, feeder.ts)
    assert feeder.run(24, lambda: feeder.plant.device_v_pu.max())[12:].max() < 1.046


async def test_the_service_raises_an_alarm_and_steers(broker, path):
    path.write_bytes(path.read_bytes()[:-100])
    field = Field(midday(), broker, path.parent)
    async with field.run(field.service()) as service:
        await field.step(4)
        assert all(service.last_tick.incentives)
        assert "state.npz.damaged-1" in service.alarms["state_damaged"]
        kept_aside(path)[0].unlink()
        await field.step()
        assert "state_damaged" not in service.alarms
