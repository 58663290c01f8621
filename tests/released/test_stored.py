"""What users stored with a release opens whole."""

import datetime as dt
import json
import shutil
import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import feederflex
from controller.dayahead.bidfile import read_schedule
from controller.ledger.recorder import keeping_ledger
from controller.ledger.store.history import feeder_day
from controller.realtime.feeder.feeder import Feeder
from controller.realtime.feeder.state import decode_state
from controller.settings import ControllerSettings
from edge.drivers.journal import Journal
from edge.drivers.profile import DeviceProfile
from edge.settings import GatewaySettings
from edge.tools.release import release as put_back
from feederflex.operating import OperatorSettings
from protocol.errors import InputError
from rigs.devices import made
from rigs.gateway import TICK_S, settings_for, stationed, units_of
from runtime.clock import ManualClock
from runtime.settings import load_settings
from simulator.devices import serve_banks
from simulator.inputs.scenario import Scenario
from simulator.plant.service import PlantSettings
from tests.orders.rig import order
from tests.released.files import RELEASES, each_release, pinned, recorded, unpack_gateway
from tests.released.surface import missing, plain
from tests.web.rig import Field, midday

DAY = dt.date(2026, 6, 21)
KINDS = {
    "controller": ControllerSettings,
    "nightly": ControllerSettings,
    "plant": PlantSettings,
    "bench": GatewaySettings,
    "gateway": GatewaySettings,
    "operator": OperatorSettings,
    "ada": OperatorSettings,
    "scenario": Scenario,
    "register-map": DeviceProfile,
    "like": DeviceProfile,
}
SETTINGS = [
    pytest.param(release / name, then, id=f"{release.name}/{name}")
    for release in RELEASES
    for name, then in recorded(release / "as-read.json").items()
    if name.endswith(".toml")
]
PROFILES = {"be84d26": 4, "1da2ac4": 13}


@pytest.mark.parametrize(("path", "then"), SETTINGS)
def test_settings_mean_what_they_meant(path, then):
    now = plain(load_settings(path, KINDS[path.stem]), path.parent)
    assert not list(missing(then, now))


@each_release
def test_copies_of_its_device_profiles_load(release, tmp_path):
    paths = list(unpack_gateway(release, tmp_path).glob("edge/drivers/profiles/*.toml"))
    assert len(paths) == PROFILES[release.name]
    for path in paths:
        now = plain(load_settings(path, DeviceProfile), path.parent)
        assert not list(missing(tomllib.loads(path.read_text()), now))


@each_release
def test_its_bid_gives_the_same_schedule(release):
    now = plain(read_schedule(release / "bid.csv"), release)
    assert not list(missing(recorded(release / "as-read.json")["bid.csv"], now))


@pytest.mark.slow
@pytest.mark.parametrize("path", pinned("orders.csv"))
def test_market_orders_keep_their_columns_their_kinds_and_their_signs(path, tmp_path):
    """Only users' programs read these, so it is the writing that must stand."""
    files = {name: path.with_name(f"{name}.csv") for name in ("prices", "forecast")}
    battery = {"battery_mw": 0.25, "battery_mwh": 0.5, "battery_blocks": True}
    feederflex.bid(**files, **battery, capacity_mw=3.74, sigma=0.1, orders=tmp_path / path.name)
    then, now = pd.read_csv(path), pd.read_csv(tmp_path / path.name)
    assert list(now.columns[: len(then.columns)]) == list(then.columns)
    by = ["start", "end", "order", "format_version"]
    then, now = (orders.groupby(by).quantity_mw.agg(["first", "last"]) for orders in (then, now))
    assert np.sign(now).equals(np.sign(then))


def resumed(path, network, ts):
    """What a controller knows once it has taken up a saved state, all of it by name."""
    grid = feederflex.load_grid(network)
    feeder = Feeder(ControllerSettings(feeder="f", network=Path(network), state_dir=Path()), grid)
    assert feeder.restore(decode_state(path.read_bytes(), grid), ts)
    tables = feeder.save(ts).tables
    costs, duals = tables["lookahead.costs"], tables["lookahead.duals"]
    fields = [{"threshold_known": "shown"}.get(name, name) for name in costs.values.dtype.names]
    rows = (
        name if name == "export cap" else "/".join(name.removeprefix("bus ").split())
        for name in duals.names
    )
    taps = (changer.name for changer in grid.model.tap_changers)
    return {
        "owners": {
            name: dict(zip(fields, owner, strict=True))
            for name, owner in zip(costs.names, costs.values.tolist(), strict=True)
        },
        "duals": {row: dual for row, dual in zip(rows, duals.values, strict=True) if dual},
        "taps": dict(zip(taps, tables["taps"].values, strict=True)),
        "slots": list(msgspec.to_builtins(feeder.slots)),
    }


@pytest.mark.parametrize("path", pinned("state*.npz"))
def test_its_saved_state_has_its_learnt_costs_its_duals_and_its_schedule(path):
    then = recorded(path.with_suffix(".json"))
    now = resumed(path, then["network"], then["ts"] + 5)
    for name, costs in then["owners"].items():
        assert {key: now["owners"][name][key] for key in costs} == approx(costs), name
    assert now["duals"] == approx(then["duals"])
    assert now["taps"] == then["taps"]
    assert len(now["slots"]) == len(then["slots"])
    assert not list(missing(then["slots"], now["slots"]))


@pytest.mark.parametrize("path", pinned("**/ledger.sqlite"))
def test_its_ledger_settles_to_the_same_sums(path, tmp_path):
    ledger = shutil.copy(path, tmp_path)
    for payments, then in recorded(path.parents[1] / "settled.json").items():
        now = feederflex.settle(ledger, payments=payments)
        summary = json.loads(json.dumps(now.summary, default=str))
        assert {key: summary[key] for key in then["summary"]} == approx(then.pop("summary"))
        for name, table in then.items():
            frame = getattr(now, name)
            assert len(frame) == table["rows"]
            assert set(table["columns"]) <= set(frame.columns)
            assert frame[list(table["sums"])].sum().to_dict() == approx(table["sums"])


def booked(ledger):
    """The day's alarms and orders, by their ids."""
    day = feeder_day(ledger, DAY, dt.UTC)
    alarms, orders = msgspec.to_builtins(day["alarms"]), day["orders"]
    orders = [dict(zip(orders, row, strict=True)) for row in zip(*orders.values(), strict=True)]
    return {each["id"]: each for each in alarms}, {each["id"]: each for each in orders}


@pytest.mark.parametrize("folder", pinned("operated"))
def test_its_ledger_has_its_alarms_and_its_orders(folder, tmp_path):
    then = recorded(folder / "events.json")
    alarms, orders = booked(shutil.copyfile(folder / "state/ledger.sqlite", tmp_path / "ledger"))
    assert not list(missing(then["alarms"], alarms))
    assert not list(missing(then["orders"], orders))


@pytest.mark.parametrize("folder", pinned("operated"))
async def test_a_controller_goes_on_with_its_order_book_and_its_ledger(folder, broker, tmp_path):
    then = recorded(folder / "events.json")
    field = Field(midday(), broker, shutil.copytree(folder / "state", tmp_path / "state"))
    field.clock.advance(then["ts"] + 60 - field.clock.now())
    service = field.service()
    closed = {key: row for key, row in then["orders"].items() if key not in then["standing"]}
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(6)
        standing = {each.id: msgspec.to_builtins(each) for each in service.view.orders}
        assert standing.keys() == then["standing"].keys()
        assert not list(missing(then["standing"], standing))
        assert 1e3 * field.plant.export_mw <= 800
        for key in closed:
            with pytest.raises(InputError, match="given before"):
                service.give(order(id=key, ts=field.clock.now()))
    assert not list(field.state_dir.glob("*damaged*"))
    alarms, orders = booked(field.state_dir / "ledger.sqlite")
    assert not list(missing(then["alarms"], alarms))
    assert not list(missing(closed, orders))
    assert all(orders[key]["seen_ts"] > then["ts"] for key in standing)


def as_left(folder, tmp_path):
    """A device with its registers as a release's gateway left them, and that gateway's state."""
    (bank, _), then = made(folder.name), recorded(folder / "registers.json")
    for cell, word in then["left"].items():
        bank.words[int(cell)] = word
    return bank, then["settings"], shutil.copytree(folder / "state", tmp_path / "state")


@pytest.mark.parametrize("folder", pinned("gateway/*"))
async def test_its_journal_is_whole_and_puts_the_device_back(folder, tmp_path):
    bank, settings, state_dir = as_left(folder, tmp_path)
    then = recorded(state_dir / "it.json")
    del then["version"], then["crc32"]
    now = msgspec.to_builtins(Journal(ManualClock(), state_dir / "it.json").record)
    assert not list(missing(then, now))

    (state_dir / "it.order.json").unlink()
    async with serve_banks(units_of(bank)) as port:
        checks = await put_back(
            settings_for(bank.device, port, **settings), ManualClock(), state_dir
        )
    assert {check.verdict for check in checks} == {"ok"}
    found = recorded(folder / "registers.json")["found"]
    assert {cell: bank.words[int(cell)] for cell in found} == found


@pytest.mark.parametrize("folder", pinned("gateway/*"))
async def test_its_held_order_holds_with_no_prices_until_its_end(folder, tmp_path):
    bank, settings, state_dir = as_left(folder, tmp_path)
    then = recorded(state_dir / "it.order.json")
    async with stationed(bank, 8, state_dir=state_dir, **settings) as rig:
        told = await rig.tick(int((then["left_s"] or 600) / TICK_S) - 2)
        assert (told.p_kw, told.state_damaged) == (approx(then["limit_kw"], abs=0.1), False)
        is_freed = (await rig.tick(30)).p_kw > then["limit_kw"] + 1
    assert is_freed == (then["left_s"] is not None)


@each_release
def test_results_keep_their_keys_their_columns_and_their_sun(release, tmp_path):
    files = {name: release / f"{name}.csv" for name in ("profile", "bid")}
    feederflex.simulate(**files, scenario=release / "scenario.toml").write(tmp_path)
    then, now = recorded(release / "results/summary.json"), recorded(tmp_path / "summary.json")
    assert then.keys() <= now.keys()
    for key in ("ticks", "available_kwh", "format_version"):
        assert now[key] == approx(then[key])
    for path in (release / "results").glob("*.csv"):
        then, now = pd.read_csv(path), pd.read_csv(tmp_path / path.name)
        assert list(now.columns[: len(then.columns)]) == list(then.columns)
        assert np.array_equal(now.time, then.time)
