"""Whatever has become of `state.npz`, the controller starts and steers."""

import contextlib
import io
import json
import random
from pathlib import Path

import numpy as np
import pytest

from controller.realtime.feeder.feeder import Feeder
from controller.realtime.feeder.outbox import Now
from controller.realtime.feeder.state import FeederState, decode_state, encode_state
from controller.realtime.memory import Rows, Saved, columns
from controller.realtime.pricing.strategy import no_prices
from controller.realtime.tick import Controller, TickInputs
from controller.settings import ControllerSettings
from controller.settings.control import ControlSettings
from protocol.messages import Slot
from rigs.bench import flat_bid, ieee37
from runtime.stored import kept_aside
from tests.circuits import case
from tests.damage import damaged
from tests.orders import rig
from tests.realtime.test_controller import controller, overvoltage_tick
from tests.released.files import RELEASES
from tests.web.rig import Field, midday

SETTINGS = ControllerSettings(feeder="north", network=Path("ieee37"), state_dir=Path())


@pytest.fixture(scope="module")
def content():
    loop = rig.Feeder(bid=flat_bid(2.0))
    return encode_state(FeederState(loop.ts, loop.trial.slots, loop.controller.save()))


@pytest.fixture
def state(content):
    return decode_state(content, ieee37())


def flat(tables):
    """Comparable, with no padding between fields and no trouble from nan."""
    return {
        name: (list(names), column.tobytes())
        for table, (names, values) in tables.items()
        for name, column in columns(values, table)
    }


def rewritten(content, spoil):
    """As a sound archive."""
    with np.load(io.BytesIO(content)) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    spoil(arrays, header)
    text = json.dumps(header, separators=(",", ":")).encode()
    np.savez(out := io.BytesIO(), header=np.frombuffer(text, np.uint8), **arrays)
    return out.getvalue()


def test_prices_go_on_as_if_there_had_been_no_restart():
    first, second = controller("gradient"), controller("gradient")
    bid = TickInputs(slots=[Slot(start_ts=0, end_ts=9000, quantity_mw=1.5)])
    for seq in range(1, 11):
        overvoltage_tick(first, seq, bid)
    read = decode_state(encode_state(FeederState(51.0, (), first.save())), ieee37())
    second.restore(Saved(read.tables, age_s=4.0))
    unbroken, resumed, fresh = (
        overvoltage_tick(each, 11, bid).state for each in (first, second, controller("gradient"))
    )
    assert resumed.alpha_max == pytest.approx(unbroken.alpha_max)
    assert resumed.alpha_max > 5 * fresh.alpha_max


def test_after_a_long_pause_costs_and_the_bid_are_kept_and_duals_are_not(state):
    state.tables["lookahead.costs"].values["c_down"] = 80.0
    state.tables["lookahead.recent"].values["offset_mva"] = 0.1
    assert state.tables["lookahead.duals"].values.any()
    feeder = Feeder(SETTINGS, ieee37())
    assert not feeder.restore(state, state.ts + 3600)
    _, slots, tables = feeder.save(0.0)
    assert slots == state.slots
    assert (tables["lookahead.costs"].values["c_down"] == 80).all()
    assert not tables["lookahead.recent"].values["offset_mva"].any()
    assert not tables["lookahead.duals"].values.any()


def test_a_newer_bid_prevails_over_the_saved_one(state):
    feeder = Feeder(SETTINGS, ieee37())
    feeder.publish_slots(flat_bid(3.0), Now(0.0, state.ts))
    feeder.restore(state, state.ts)
    assert feeder.slots == flat_bid(3.0)


def test_a_users_strategy_gets_its_memory_back_on_the_same_network_alone():
    class Counting:
        def __init__(self, grid, settings):
            self.memory = {"count": np.zeros((2, 3))}
            made.append(self)

        def prices(self, situation):
            self.memory["count"] += 1
            return no_prices(18)

        def save(self, path):
            raise AssertionError("It is the user's own method.")

    made = []
    first, *others = (
        Controller(grid, ControlSettings(), tick_s=5.0, strategy=Counting)
        for grid in (ieee37(), ieee37(), case("european-lv"))
    )
    overvoltage_tick(first, 1)
    for other in others:
        other.restore(Saved(first.save()))
    assert [each.memory["count"].sum() for each in made] == [6, 6, 0]


def test_format_2_is_a_json_header_a_checksum_and_named_tables(content):
    with np.load(io.BytesIO(content)) as archive:
        header = json.loads(archive["header"].tobytes())
        assert set(archive) == {"header", "crc32", *header["names"]}
    assert (header["version"], set(header)) == (2, {"version", "ts", "slots", "names"})
    assert header["names"]["lookahead.costs"] == ieee37().inverter_names


def test_damage_is_refused_unless_it_has_changed_nothing(content, state):
    spoilt = 0
    for seed in range(300):
        try:
            read = decode_state(damaged(content, seed), ieee37())
        except Exception:
            spoilt += 1
        else:
            assert (read.slots, flat(read.tables)) == (state.slots, flat(state.tables)), seed
    assert spoilt > 250


def refill(table, field, value):
    return lambda tables: tables[table].values[field].fill(value)


def reshape(table, change):
    return lambda tables: tables.update({table: Rows(*change(*tables[table]))})


NONSENSE = {
    "duals of nan": refill("lookahead.duals", ..., np.nan),
    "duals of text": reshape("lookahead.duals", lambda names, rows: (names, rows.astype(str))),
    "a load without end": refill("loads", ..., np.inf),
    "a slope of zero": refill("lookahead.costs", "slope_q", 0),
    "a count below zero": refill("lookahead.recent", "calm_ticks", -9),
    "too few owners": reshape("lookahead.costs", lambda names, rows: (names, rows[:3])),
    "too many names": reshape("lookahead.costs", lambda names, rows: (["x", *names], rows)),
    "a number gone": reshape("slot", lambda names, rows: (names[1:], rows[1:])),
}


@pytest.mark.parametrize("spoil", NONSENSE.values(), ids=NONSENSE)
def test_nonsense_under_a_good_checksum_is_refused_and_changes_nothing(state, spoil):
    spoil(state.tables)
    feeder = Feeder(SETTINGS, ieee37())
    before = flat(feeder.save(0.0).tables)
    with pytest.raises(ValueError):
        feeder.restore(decode_state(encode_state(state), ieee37()), state.ts)
    assert (flat(feeder.save(0.0).tables), feeder.slots) == (before, ())


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda _, header: header["slots"][0].update(end_ts=0), "ends before"),
        (lambda _, header: header.update(version=3), "version"),
    ],
)
def test_a_header_is_checked_where_no_checksum_tells(spoil, complaint):
    first = (RELEASES[0] / "state.npz").read_bytes()
    with pytest.raises(ValueError, match=complaint):
        decode_state(rewritten(first, spoil), ieee37())


def test_a_wrong_number_that_looks_right_is_told_by_the_checksum(content):
    for whole, table in (
        (content, "lookahead.costs"),
        ((RELEASES[1] / "state.npz").read_bytes(), "owners"),
    ):
        assert decode_state(rewritten(whole, lambda *_: None), ieee37())
        wrong = rewritten(whole, lambda arrays, _, table=table: arrays[table]["c_down"].fill(3))
        with pytest.raises(ValueError, match="checksum"):
            decode_state(wrong, ieee37())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_the_limit_is_held_after_any_nonsense_that_gets_through(state, seed):
    rng = random.Random(seed)
    every = [each for name, rows in state.tables.items() for _, each in columns(rows.values, name)]
    for column in rng.sample([each for each in every if each.size], 3):
        if column.dtype.kind in "fc":
            column[...] = rng.choice([-1, 1]) * 10.0 ** rng.randint(-12, 17)

    loop = rig.Feeder(bid=flat_bid(2.0))
    loop.controller = Controller(ieee37(), ControlSettings(), tick_s=5, epoch=1)
    with contextlib.suppress(ValueError):
        loop.controller.restore(Saved(state.tables))
    assert loop.run(24, lambda: loop.plant.device_v_pu.max())[12:].max() < 1.046


@pytest.mark.parametrize("fault", ["cut short", "nonsense"])
async def test_the_service_sets_it_aside_raises_an_alarm_and_steers(broker, tmp_path, state, fault):
    if fault == "nonsense":
        NONSENSE["a slope of zero"](state.tables)
    (path := tmp_path / "state.npz").write_bytes(encode_state(state))
    if fault == "cut short":
        path.write_bytes(path.read_bytes()[:-100])
    field = Field(midday(), broker, path.parent)
    async with field.run(field.service()) as service:
        await field.step(4)
        assert all(service.feeder.last_tick.incentives)
        assert "state.npz.damaged-1" in service.view.alarms["state_damaged"]
        kept_aside(path)[0].unlink()
        await field.step()
        assert "state_damaged" not in service.view.alarms
