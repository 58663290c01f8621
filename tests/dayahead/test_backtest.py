import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

from controller.dayahead.backtest import replay, walk
from controller.dayahead.backtest.summary import summarise
from controller.dayahead.backtest.walk import backtest
from controller.dayahead.desk import bid
from controller.dayahead.inputs.prices import expected_prices
from controller.tables import TableOptions
from controller.tables.slots import Series, Slots
from protocol.errors import InputError
from rigs.helpers import feederflex
from tests.dayahead.reference import frame

FIRST = "2026-10-10T00:00Z"
HOURS = 20 * 24


def noisy_history(days=20):
    sun = np.tile(3 * np.maximum(np.sin((np.arange(24) - 6) * np.pi / 12), 0).round(3), days)
    actual = sun * np.random.default_rng(0).uniform(0.5, 1.3, 24 * days)
    return frame(FIRST, pv_mw=sun, actual_mw=actual, load_mw=0.5)


def noisy_prices(days=20, seed=1, step="h"):
    count = days * (24 if step == "h" else 96)
    return frame(FIRST, step, price=np.random.default_rng(seed).normal(30, 40, count).round(2))


@pytest.fixture
def curves(monkeypatch):
    """The curves that were settled, a list for each strategy and day."""
    seen, settle = [], walk.settle

    def noting(orders, *rest):
        seen.append([(curve.price.tolist(), curve.mw.tolist()) for curve in orders.curves])
        return settle(orders, *rest)

    monkeypatch.setattr(walk, "settle", noting)
    return seen


def one_day(prices, history, **more):
    more = {"first_day": "2026-10-25", "last_day": "2026-10-25"} | more
    days = backtest(prices=prices, history=history, capacity_mw=4, **more).days
    return days.set_index("strategy")


def test_a_steady_error_is_learnt_and_settled_at_the_papers_prices():
    history = frame(FIRST, pv_mw=[3.0] * HOURS, actual_mw=2.0)
    berlin = TableOptions(timezone="Europe/Berlin")  # The day has 25 hours.
    day = one_day(frame(FIRST, price=[50.0] * HOURS), history, options=berlin)
    assert day.loc["forecast", ["revenue", "imbalance_cost"]].tolist() == [25 * 31, 25 * 69]
    learnt = day.loc[["perfect", "moment", "empirical", "worst-case"], "revenue"]
    assert learnt.tolist() == pytest.approx([2500] * 4)


def test_real_imbalance_prices_settle_each_quarter_hour():
    history = frame(FIRST, "15min", actual_mw=[1.0, 3.0] * 2 * HOURS, pv_mw=2.0)
    single = frame(FIRST, "15min", imbalance_price=[200.0, 30.0, 100.0, -40.0] * HOURS)
    day = one_day(frame(FIRST, price=[50.0] * HOURS), history, imbalance_prices=single)
    assert day.loc["forecast", "revenue"] == 24 * (100 + (-200 + 30 - 100 - 40) / 4)


def test_below_the_floor_a_curve_buys_the_load_unless_a_premium_pays_more():
    prices = frame(FIRST, price=[50.0] * 15 * 24 + [-10.0] * 5 * 24)
    history = frame(FIRST, pv_mw=[3.0] * HOURS, actual_mw=3.0, load_mw=1.0)
    money = ["revenue", "imbalance_cost", "sold_mwh", "curtailed_mwh"]
    assert one_day(prices, history).loc["forecast", money].tolist() == [240, 0, -24, 72]
    subsidised = one_day(prices, history, premium=30).loc["forecast", money]
    assert subsidised.tolist() == [24 * (3 * 30 - 2 * 10), 0, 48, 0]


@pytest.mark.parametrize(
    ("days", "step", "more"),
    [
        (20, "h", {}),
        (20, "15min", {"gate_hour": 9, "meter_delay_hours": 24}),
        pytest.param(50, "h", {"battery_mw": 1, "battery_mwh": 2}, marks=pytest.mark.slow),
    ],
)
def test_nothing_after_the_gate_reaches_an_order(curves, days, step, more):
    day = dt.date(2026, 10, 10) + dt.timedelta(days - 3)
    delivery = pd.Timestamp(day, tz="UTC")
    hours = 24 - more.get("gate_hour", 12) + more.get("meter_delay_hours", 0)

    def orders(spoilt_hours=None):
        history, prices = noisy_history(days), noisy_prices(days, step=step)
        imbalance = noisy_prices(days, 2, step).rename(columns={"price": "imbalance_price"})
        if spoilt_hours:
            unknown = history["start"] >= delivery - pd.Timedelta(hours=spoilt_hours)
            history.loc[unknown, "actual_mw"] *= 0.6
            history.loc[history["start"] >= delivery + pd.Timedelta(days=1), "pv_mw"] = 4.0
            prices.loc[prices["start"] >= delivery, "price"] *= -3
            imbalance["imbalance_price"] *= -1
        curves.clear()
        span = {"first_day": day, "last_day": day}
        one_day(prices, history, imbalance_prices=imbalance, **span, **more)
        return curves[:-1]  # The last is perfect foresight's.

    honest = orders()
    assert orders(hours) == honest
    assert orders(hours + 1) != honest


def test_curtailment_does_not_know_the_imbalance_price():
    found = [
        one_day(
            noisy_prices(),
            noisy_history(),
            imbalance_prices=frame(FIRST, imbalance_price=[price] * HOURS),
        )[["sold_mwh", "curtailed_mwh"]]
        for price in (80.0, -80.0)
    ]
    assert found[0].equals(found[1])
    assert found[0]["curtailed_mwh"].min() > 0


def test_a_long_day_does_not_expect_its_own_first_price():
    prices = Series("p", Slots(0, 3600, 300), np.where(np.arange(300) < 240, 10.0, 999.0))
    assert set(expected_prices(prices, Slots(240 * 3600, 3600, 25))) == {10}


@pytest.mark.parametrize(
    ("days", "risks", "more"),
    [
        (20, ["moment", "empirical"], {"lot_mw": 0.1, "premium": 5}),
        pytest.param(50, replay.RISK_MODELS, {}, marks=pytest.mark.slow),
        pytest.param(
            20, ["empirical"], {"battery_mw": 1, "battery_mwh": 2}, marks=pytest.mark.slow
        ),
    ],
)
def test_the_backtest_places_the_orders_of_bid(curves, tmp_path, days, risks, more):
    history, prices = noisy_history(days), noisy_prices(days)
    day = dt.date(2026, 10, 10) + dt.timedelta(days - 1)
    one_day(prices, history, first_day=day, last_day=day, **more)
    for risk in risks:
        known = {"history": history[:-36], "past_prices": prices[:-24], "forecast": history[-24:]}
        bid(**known, capacity_mw=4, risk=risk, orders=tmp_path / "orders.csv", **more)
        slots = pd.read_csv(tmp_path / "orders.csv").groupby("start")
        written = [(steps["price"].tolist(), steps["quantity_mw"].tolist()) for _, steps in slots]
        assert written == curves[1 + replay.RISK_MODELS.index(risk)]


def test_a_battery_earns_its_spread_and_pays_for_what_lapses():
    usual = np.tile([10.0] + [50.0] * 22 + [100.0], 20)
    dark = frame(FIRST, pv_mw=[0.0] * HOURS, actual_mw=0.0)
    battery = {"battery_mw": 1, "battery_mwh": 0.9, "battery_soc": 0, "battery_efficiency": 0.81}
    day = one_day(frame(FIRST, price=usual), dark, **battery)
    assert day["revenue"].tolist() == pytest.approx([71] * 7)
    usual[15 * 24] = 90  # Too dear to charge at, so the evening's sale falls short.
    day = one_day(frame(FIRST, price=usual), dark, **battery)
    assert day.loc["empirical", "revenue"] == pytest.approx(0.81 * (100 - 1.7 * 120))
    linked = one_day(frame(FIRST, price=usual), dark, **battery, battery_blocks=True)
    assert linked.loc["empirical", "revenue"] == 0


def test_gaps_and_a_dead_meter_are_not_scored(caplog):
    history = noisy_history().drop(12 * 24 + 2)
    history.loc[15 * 24 : 16 * 24, "actual_mw"] = 0.0
    prices = noisy_prices().drop(range(17 * 24, 18 * 24))
    days = backtest(history=history, prices=prices, capacity_mw=4, first_day="2026-10-25").days
    costs = days[days["strategy"] == "forecast"].set_index("day")["imbalance_cost"]
    assert [day.day for day in costs.index] == [25, 26, 28, 29]
    assert costs.iloc[0] == 0
    assert "leave 1 days untested, the first on 2026-10-27" in caplog.text


def summary_of(forecast_costs, savings):
    costs = {"forecast": forecast_costs, "auto": forecast_costs - savings}
    days = pd.DataFrame(costs).rename_axis("day").reset_index()
    days = days.melt("day", var_name="strategy", value_name="imbalance_cost")
    return summarise(days.assign(revenue=0.0)).iloc[1]


def test_a_saving_has_the_interval_of_its_standard_error():
    savings = np.random.default_rng(0).normal(10, 20, 400)
    found = summary_of(np.full(400, 100.0), savings)
    half = 1.96 * savings.std() * 400**0.5
    ends = [savings.sum() - half, savings.sum() + half]
    assert [found.saving_low, found.saving_high] == pytest.approx(ends, abs=0.15 * half)
    assert found.saving_low_percent == pytest.approx(found.saving_low / 400)


def test_a_cost_that_may_be_nothing_has_no_percentage():
    found = summary_of(np.random.default_rng(0).normal(0, 100, 400) + 8, np.ones(400))
    assert found.saving == pytest.approx(400)
    assert found[["saving_percent", "saving_low_percent"]].isna().all()


def test_too_little_history_is_named():
    inputs = {"prices": frame(FIRST, price=[50.0] * HOURS), "capacity_mw": 4}
    with pytest.raises(InputError, match="No day can be tested"):
        backtest(**inputs, history=noisy_history()[:100])
    with pytest.raises(InputError, match="from 2026-10-18 to 2026-10-29"):
        backtest(**inputs, history=noisy_history(), first_day=dt.date(2026, 10, 11))


@pytest.mark.slow
def test_the_command_prints_a_summary_and_writes_a_report(tmp_path):
    noisy_history().to_csv(tmp_path / "<b>.csv", index=False)
    frame(FIRST, price=[50.0] * HOURS).to_csv(tmp_path / "prices.csv", index=False)
    command = "backtest --history <b>.csv --prices prices.csv --capacity-mw 4 --out out"
    done = feederflex(*command.split(), cwd=tmp_path)
    summary = pd.read_csv(io.StringIO(done.stdout), index_col="strategy")
    days = pd.read_csv(tmp_path / "out/days.csv").groupby("strategy")["imbalance_cost"]
    assert list(summary.index) == ["forecast", *replay.RISK_MODELS, "perfect"]
    assert summary["imbalance_cost"].to_dict() == pytest.approx(days.sum().to_dict(), abs=0.1)
    assert summary["worst_days_cost"].to_dict() == days.max().to_dict()
    assert summary.loc["empirical", "saving_percent"] > 10
    page = (tmp_path / "out/report.html").read_text()
    assert (page.count("data:image/png"), "&lt;b&gt;.csv" in page) == (2, True)
