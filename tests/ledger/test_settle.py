"""The settlement of runs on the bench, against the plant's true values."""

import asyncio
import csv
import datetime as dt

import numpy as np
import pandas as pd
import pytest

from controller.grid.cases.ieee37 import ieee37
from controller.grid.network import build_grid, load_grid
from controller.ledger import gaps
from controller.ledger.settlement import settle
from controller.ledger.statement import as_text, write_files
from protocol.messages import Slot
from rigs.helpers import feederflex
from simulator.inputs.profiles import Profile, clear_sky, typical_load
from simulator.inputs.scenario import AddedBattery, Fault, Scenario
from simulator.inputs.trial import prepare
from simulator.runs.study import run_study
from tests.ledger.test_store import rows
from tests.web.rig import NOON_TS, midday

TICK_H = 5 / 3600
NAMES = ["=1+1", "<script>alert(1)</script>", "007", "Müller;=2+2", "bell\x07\nline"]


def bid(start_ts, length_s, quantities_mw, price=50.0):
    prices = {"price": price, "surplus_price": 20.0, "shortfall_price": 110.0}
    return tuple(
        Slot(start_ts=ts, end_ts=ts + length_s, quantity_mw=quantity_mw, **prices)
        for k, quantity_mw in enumerate(quantities_mw)
        for ts in [start_ts + k * length_s]
    )


def study(trial, folder, strategy="lookahead", transport="direct", timezone="UTC"):
    (run,) = asyncio.run(run_study(trial, [strategy], transport, folder, lambda: None, timezone))
    return run


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("simulator.runs.study.write_report", lambda *_: None)


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    """A cloudy hour with a bid, a battery and awkward names."""
    net = ieee37()
    net.sgen.loc[net.sgen.index[: len(NAMES)], "name"] = NAMES
    scenario = Scenario(batteries=(AddedBattery(bus=30, power_mw=0.25, energy_mwh=0.5),))
    trial = midday(build_grid(net), bid(NOON_TS, 900, [1.0, 1.6, -0.2, 1.3]), scenario)
    folder = tmp_path_factory.mktemp("hour")
    return folder, study(trial, folder)


def test_energies_agree_with_the_plant(hour):
    folder, run = hour
    day = settle(folder / "ledger.sqlite")
    truth, owners = run.devices, day.owners.set_index("device")

    def true_sum(power):
        return (power.groupby(truth.device).sum() * TICK_H)[owners.index].to_numpy()

    pv = (owners.kind == "pv").to_numpy()
    close = {"rel": 1e-5, "abs": 1e-4}
    assert owners.injected_kwh.to_numpy() == pytest.approx(true_sum(truth.p_kw.clip(0)), **close)
    assert owners.absorbed_kwh.to_numpy() == pytest.approx(true_sum((-truth.p_kw).clip(0)), **close)
    assert owners.net_kvarh.to_numpy() == pytest.approx(true_sum(truth.q_kvar), **close)
    assert owners.curtailed_kwh[pv].sum() == pytest.approx(run.summary["curtailed_kwh"], rel=1e-5)
    assert owners.absorbed_kwh["battery-30"] > 10
    assert owners.soc["battery-30"] == pytest.approx(run.soc[-1, 0])
    assert day.gaps.empty
    assert not owners.gap_s.any()


def test_the_dsos_account(hour):
    folder, run = hour
    summary = settle(folder / "ledger.sqlite").summary
    beyond_mwh = (run.export_mw - run.trial.reference_mw).reshape(4, -1).sum(axis=1) * TICK_H
    cost = -np.where(beyond_mwh > 0, 20 * beyond_mwh, 110 * beyond_mwh).sum()
    assert beyond_mwh.min() < 0 < beyond_mwh.max()
    assert summary["revenue"] == pytest.approx(50 * 3.7 / 4)
    assert summary["imbalance_cost"] == pytest.approx(cost)
    assert summary["export_kwh"] == pytest.approx(run.summary["export_kwh"])
    assert summary["net"] == pytest.approx(50 * 3.7 / 4 - cost - summary["payment"])


@pytest.mark.parametrize("rule", ["injection", "deviation"])
def test_a_reading_is_paid_at_the_price_that_it_answers(hour, rule):
    folder, run = hour
    price, power_mva = run.price[:-1].astype(complex), run.power_mva[1:].astype(complex)
    if rule == "deviation":  # The plant's available power is 0 for a battery.
        power_mva -= run.available_mw[1:]
    paid = -(price.real * power_mva.real + price.imag * power_mva.imag).sum(axis=0) * TICK_H
    owners = settle(folder / "ledger.sqlite", payments=rule).owners
    assert owners.payment.to_numpy() == pytest.approx(paid, rel=1e-4, abs=1e-7)
    assert owners.voltage_payment.all()
    assert owners.balancing_payment.all()


def test_without_a_bid_all_is_voltage_and_slots_are_quarter_hours(tmp_path):
    study(midday(seconds=1800), tmp_path)
    day = settle(tmp_path / "ledger.sqlite")
    assert (day.slots.metered_s[day.slots.metered_s > 0] == [900, 900]).all()
    assert day.summary["balancing_payment"] == 0
    assert day.summary["voltage_payment"] < 0  # Injection is charged at overvoltage.
    assert np.isnan(day.summary["revenue"])


def test_faults_are_gaps_and_not_guesses(tmp_path):
    faults = (
        Fault(kind="cut_off", at=dt.time(12, 14), duration_s=120, devices=("pv-7",)),
        Fault(kind="meter_silent", at=dt.time(12, 5), duration_s=10),
        Fault(kind="controller_down", at=dt.time(12, 20), duration_s=60),
        Fault(kind="overrun", at=dt.time(12, 25), duration_s=15),
    )
    run = study(midday(None, bid(NOON_TS, 900, [1, 1]), Scenario(faults=faults), 1800), tmp_path)
    day = settle(tmp_path / "ledger.sqlite")
    assert day.gaps[["device", "reason", "seconds"]].to_numpy().tolist() == [
        ["", gaps.UNRECORDED, 80],  # A new controller spends a tick on claiming the lease.
        ["", gaps.UNMETERED, 10],
        ["pv-7", gaps.SILENT, 120],
    ]
    owners = day.owners.set_index("device")
    assert (owners.gap_s["pv-7"], owners.gap_s["pv-4"]) == (200, 80)
    heard = np.ones(360, bool)
    heard[168:192] = heard[240:253] = heard[300:303] = False
    true_kwh = 1e3 * TICK_H * run.power_mva[heard, 1].real.sum(dtype=float)
    assert owners.net_kwh["pv-7"] == pytest.approx(true_kwh)
    unmetered = day.slots.dropna(subset="bid_kwh").iloc[0]
    metered_kwh = 1e3 * TICK_H * (np.delete(run.export_mw[:180], [60, 61]) - 1).sum()
    assert unmetered.surplus_kwh - unmetered.shortfall_kwh == pytest.approx(metered_kwh)


def test_a_step_of_the_date_loses_no_energy_and_is_shown(tmp_path):
    step = Fault(kind="clock_step", at=dt.time(12, 20), duration_s=300, size=-600)
    run = study(midday(scenario=Scenario(faults=(step,)), seconds=1800), tmp_path)
    day = settle(tmp_path / "ledger.sqlite")
    assert day.summary["export_kwh"] == pytest.approx(run.summary["export_kwh"])
    assert dict(zip(day.gaps.reason, day.gaps.seconds, strict=True)) == {
        gaps.TWICE: 300,
        gaps.UNRECORDED: 300,
    }


@pytest.mark.parametrize("size", [1e12, -1e12, float("nan")])
def test_an_absurd_step_of_the_date_is_refused(size):
    with pytest.raises(ValueError, match="within ±1e9 seconds"):
        Fault(kind="clock_step", at=dt.time(12), size=size)


def test_a_runs_alarms_are_in_its_ledger_and_not_in_the_log(tmp_path, caplog):
    faults = (
        Fault(kind="meter_silent", at=dt.time(12, 1), duration_s=60),
        Fault(kind="meter_silent", at=dt.time(12, 3)),
        Fault(kind="controller_down", at=dt.time(12, 4), duration_s=30),
    )
    run = study(midday(scenario=Scenario(faults=faults), seconds=360), tmp_path)
    booked = [row for row in rows(tmp_path / "ledger.sqlite", "alarms") if row["kind"] == "meter"]
    booked.sort(key=lambda row: row["raised_ts"])
    assert [(row["ended_ts"] - NOON_TS, row["ending"]) for row in booked] == [
        (121, "cleared"), (236, "unwatched"), (356, "unwatched"),
    ]  # fmt: skip
    stood_s = sum(row["ended_ts"] - row["raised_ts"] for row in booked)
    assert (
        stood_s / 5 + 2 == run.summary["alarms"]["meter"]
    )  # The last two end on a tick of theirs.
    assert "Alarm" not in caplog.text


def test_no_output_file_is_written_in_place(hour, tmp_path):
    folder, run = hour
    day, out = settle(folder / "ledger.sqlite"), tmp_path / "out"
    run.write(out)
    write_files(day, out, None)
    for path in out.iterdir():
        path.write_text("earlier")
        (tmp_path / path.name).hardlink_to(path)
    run.write(out)
    write_files(day, out, None)
    kept = [(tmp_path / path.name).read_text() != path.read_text() for path in out.iterdir()]
    assert kept == [True] * 10


def test_a_rerun_replaces_the_ledger_or_removes_it(tmp_path):
    for _ in range(2):
        study(midday(seconds=60), tmp_path)
    assert settle(tmp_path / "ledger.sqlite").summary["metered_s"] == 60
    study(midday(seconds=60), tmp_path, "ieee1547")
    assert not list(tmp_path.glob("*ledger*"))


@pytest.mark.slow
def test_a_day_of_25_hours(tmp_path):
    start_ts = pd.Timestamp("2026-10-25", tz="Europe/Copenhagen").timestamp()
    hour = np.arange(-0.5, 25.6, 0.25)
    profile = Profile(start_ts + 3600 * hour, clear_sky(hour), typical_load(hour))
    slots = bid(start_ts - 3600, 3600, np.linspace(-0.8, 1.2, 27).tolist())
    run = study(
        prepare(load_grid("ieee37"), profile, slots), tmp_path, timezone="Europe/Copenhagen"
    )
    day = settle(tmp_path / "ledger.sqlite", dt.date(2026, 10, 25))
    within = slice(360, 360 + 25 * 720)
    assert len(day.slots) == 25
    assert day.summary["export_kwh"] == pytest.approx(1e3 * TICK_H * run.export_mw[within].sum())
    true_kwh = 1e3 * TICK_H * run.power_mva[within].real.sum(axis=0, dtype=float)
    assert day.owners.net_kwh.to_numpy() == pytest.approx(true_kwh, rel=1e-5)
    printed = feederflex("settle", tmp_path, "--day", "2026-10-25", "--owner", "pv-4").stdout
    assert "25 hours" in printed
    assert printed.index("02:00 CEST") < printed.index("02:00 CET")


@pytest.mark.slow
def test_over_the_wire_registers_round_by_less_than_a_thousandth(tmp_path):
    run = study(midday(None, bid(NOON_TS, 900, [1.3]), seconds=600), tmp_path, transport="wire")
    day = settle(tmp_path / "ledger.sqlite")
    true_kwh = 1e3 * TICK_H * run.power_mva.real.sum(axis=0)
    assert day.owners.net_kwh.to_numpy() == pytest.approx(true_kwh, rel=1e-3)
    assert day.summary["export_kwh"] == pytest.approx(run.summary["export_kwh"], rel=1e-3)
    assert day.gaps.empty


def test_the_command_writes_files_in_which_names_stay_text(hour, tmp_path):
    folder, _ = hour
    done = feederflex("settle", "--day", "2026-06-21", "--out", tmp_path, cwd=folder)
    assert done.returncode == 0, done.stderr
    assert "Day-ahead revenue" in done.stdout
    assert "Charged kWh" in done.stdout
    assert "\x07" not in done.stdout
    page = (tmp_path / "settlement.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;alert(1)" in page
    for name in ("owners", "statements"):
        with (tmp_path / f"{name}.csv").open(encoding="utf-8") as file:
            labels = list(dict.fromkeys(row["label"] for row in csv.DictReader(file)))
        assert labels[:5] == ["'=1+1", f"'{NAMES[1]}", "'007", "Müller;'=2+2", "bell  line"]
    paid = [pd.read_csv(tmp_path / f"{name}.csv").payment.sum() for name in ("slots", "owners")]
    assert paid == pytest.approx(
        [pd.read_csv(tmp_path / "settlement.csv").payment[0]] * 2, abs=1e-4
    )


@pytest.mark.parametrize("label", ["+1", "-1", "@SUM(A1)", " =1", "\t=1", "1-2", "1e5"])
def test_no_label_starts_like_a_formula_or_a_number(label):
    assert as_text(label).startswith("'")
