"""Walking through a history, and bidding each day with only what was known at gate closure."""

import datetime as dt
import logging
import math
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from controller.dayahead.backtest.replay import PERFECT, Bidder, Gate
from controller.dayahead.backtest.settle import Earnings, Outcome, settle
from controller.dayahead.backtest.summary import summarise
from controller.dayahead.inputs.exchanges import read_imbalance_prices, read_market, read_prices
from controller.dayahead.inputs.forecast import shaped
from controller.dayahead.inputs.history import Records, read_history
from controller.dayahead.inputs.prices import PRICE_DAYS, expected_prices
from controller.dayahead.inputs.samples import DAY_S, LEAST_HISTORY_DAYS
from controller.dayahead.model.curves import offer_floor
from controller.settings.bid import BacktestSettings, as_day, checked
from controller.tables import DEFAULT_OPTIONS, Source, TableOptions
from controller.tables.slots import Series, Slots
from controller.tables.times import day_span, iso
from protocol.errors import InputError

log = logging.getLogger(__name__)

WARM_UP_S = (max(LEAST_HISTORY_DAYS, PRICE_DAYS) + 1) * DAY_S


@dataclass(frozen=True)
class Backtest:
    """Imbalance cost is the revenue lost against perfect foresight, in the prices' currency."""

    days: pd.DataFrame
    """`day, strategy, revenue, imbalance_cost, sold_mwh, curtailed_mwh`"""
    summary: pd.DataFrame
    """A row for each strategy: its money, and its saving with an interval."""
    assumptions: list[str]


@dataclass(frozen=True)
class _Past:
    """Everything that happened, of which a bid may see only what `_gate` hands it."""

    prices: Series
    price_forecast: Series | None
    imbalance: tuple[Series, Series] | None  # the prices of surplus and of shortfall
    records: Records
    actual_mw: Series  # less its faults, for scoring
    load_mw: Series
    period_s: float  # of settlement
    timezone: str


def backtest(
    *,
    history: Source,
    prices: Source,
    capacity_mw: float,
    actuals: Source | None = None,
    price_forecast: Source | None = None,
    imbalance_prices: Source | None = None,
    first_day: dt.date | str | None = None,
    last_day: dt.date | str | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
    **settings: Any,
) -> Backtest:
    """Compare the risk models with bidding the forecast and with perfect foresight.

    Each input is a path or a data frame. Further keywords are the fields of `BacktestSettings`.
    """
    chosen = checked(BacktestSettings, {**settings, "capacity_mw": capacity_mw})
    sources = {
        "history": history,
        "prices": prices,
        "actuals": actuals,
        "price_forecast": price_forecast,
        "imbalance_prices": imbalance_prices,
    }
    options.require_targets(sources)
    past, bidder = _read(sources, options, chosen), Bidder(chosen)
    rows, left_out = [], []
    for day in _days(past, as_day(first_day), as_day(last_day), chosen):
        earnings = _replay(day, past, bidder, chosen)
        left_out += [] if earnings else [day]
        for name, (revenue, *energies) in earnings.items():
            rows.append((day, name, revenue, earnings[PERFECT].revenue - revenue, *energies))
    if not rows:
        raise InputError(
            f"No day from {left_out[0]} to {left_out[-1]} can be tested: each lacks prices, "
            "actuals, or a week of usable history before it. Fill in the gaps."
        )
    columns = ["day", "strategy", "revenue", "imbalance_cost", "sold_mwh", "curtailed_mwh"]
    days = pd.DataFrame(rows, columns=columns)
    assumptions = _assumptions(past, chosen)
    if left_out:
        assumptions.append(
            f"Gaps in the files leave {len(left_out)} days untested, the first on {left_out[0]}."
        )
        log.warning("%s", assumptions[-1])
    return Backtest(days, summarise(days), assumptions)


def _read(sources: dict[str, Any], options: TableOptions, settings: BacktestSettings) -> _Past:
    market = read_market(sources["prices"], options, settings.area, gaps=True)
    expected = imbalance = None
    if (source := sources["price_forecast"]) is not None:
        expected = read_prices(source, options, settings.area, role="price_forecast", gaps=True)
    if (source := sources["imbalance_prices"]) is not None:
        imbalance = read_imbalance_prices(source, options, settings.area)
    for series in filter(None, (market.series, expected, *(imbalance or ())[:1])):
        if (gaps := np.isnan(series.values)).any():
            log.warning(
                "%s: %d slots have no price, the first at %s. They are left out.",
                series.name,
                gaps.sum(),
                iso(series.slots.starts[gaps][0]),
            )
    records = read_history(sources["history"], sources["actuals"], options, settings)
    period_s = min(market.slots.length_s, imbalance[0].slots.length_s if imbalance else math.inf)
    metered_s = max(period_s, min(records.actual_mw.slots.length_s, market.slots.length_s))
    whole, faults = records.known(Slots(market.slots.first_ts, metered_s, 0), settings)
    records.warn(whole, faults)
    scored_mw = np.where(np.isnan(whole.forecast_mw), np.nan, whole.actual_mw)
    return _Past(
        prices=market.series,
        price_forecast=expected,
        imbalance=imbalance,
        records=records,
        actual_mw=Series(whole.name, whole.slots, scored_mw),
        load_mw=records.load_mw or Series(whole.name, whole.slots, np.zeros(whole.slots.count)),
        period_s=period_s,
        timezone=market.timezone or options.timezone or "UTC",
    )


def _days(
    past: _Past, first: dt.date | None, last: dt.date | None, settings: BacktestSettings
) -> list[dt.date]:
    """The whole local days that every input covers, after a week to learn from."""
    others = [past.prices, past.actual_mw, past.price_forecast, *(past.imbalance or ())]
    inputs = [series for series in others if series]
    from_ts = max(
        past.actual_mw.slots.first_ts + WARM_UP_S + 3600 * settings.meter_delay_hours,
        past.prices.slots.first_ts + WARM_UP_S,
        *(series.slots.first_ts for series in inputs),
    )
    to_ts = min(series.slots.end_ts for series in inputs)
    zone, one_day = ZoneInfo(past.timezone), dt.timedelta(days=1)
    earliest = dt.datetime.fromtimestamp(from_ts - 1, zone).date() + one_day
    latest = dt.datetime.fromtimestamp(to_ts, zone).date() - one_day
    if latest < earliest:
        spans = "; ".join(dict.fromkeys(f"{s.name} runs from {s.slots}" for s in inputs))
        raise InputError(
            f"No day can be tested: {spans}. Give files that share at least "
            f"{WARM_UP_S // DAY_S + 1} days, of which all but the last are needed to learn from."
        )
    first, last = first or earliest, last or latest
    if not earliest <= first <= last <= latest:
        raise InputError(
            f"These files allow a test from {earliest} to {latest}. "
            "Choose --first-day and --last-day within that, in order."
        )
    return [first + n * one_day for n in range((last - first).days + 1)]


def _replay(
    day: dt.date, past: _Past, bidder: Bidder, settings: BacktestSettings
) -> dict[str, Earnings]:
    """Each strategy's earnings, or none if the day cannot be tested."""
    slots = past.prices.slots.within(*day_span(day, past.timezone))
    outcome = _outcome(past, slots)
    # A battery ties a day's slots together, so it needs them all.
    enough = outcome.scored.all() if settings.battery_mw > 0 else outcome.scored.any()
    gate = _gate(day, slots, past, settings) if enough else None
    if gate is None:
        return {}
    orders = bidder.orders(gate)
    pv_mw, prices = (np.nan_to_num(series.over(slots)) for series in (past.actual_mw, past.prices))
    orders[PERFECT] = bidder.foreseen(slots, pv_mw, gate.load_mw, prices)
    return {name: settle(each, outcome, settings) for name, each in orders.items()}


def _gate(day: dt.date, slots: Slots, past: _Past, settings: BacktestSettings) -> Gate | None:
    eve = dt.datetime.combine(day - dt.timedelta(days=1), dt.time(), ZoneInfo(past.timezone))
    gate_ts = (eve + dt.timedelta(hours=settings.gate_hour)).timestamp()
    history, _ = past.records.known(slots, settings, gate_ts - 3600 * settings.meter_delay_hours)
    if past.price_forecast:
        prices = past.price_forecast.over(slots)
    else:
        prices = expected_prices(past.prices, slots)
    if history.usable_days < LEAST_HISTORY_DAYS or np.isnan(prices).any():
        return None
    pv_mw = shaped(past.records.forecast_mw, slots, settings.capacity_mw)
    load_mw = past.load_mw.over(slots)
    return Gate(slots, np.nan_to_num(pv_mw), np.nan_to_num(load_mw), prices, history)


def _outcome(past: _Past, slots: Slots) -> Outcome:
    count = round(slots.count * slots.length_s / past.period_s)
    periods = Slots(slots.first_ts, past.period_s, count)
    pv_mw, load_mw, price = (s.over(periods) for s in (past.actual_mw, past.load_mw, past.prices))
    # A market slot is scored whole or not at all.
    gaps = np.isnan(pv_mw + load_mw).reshape(slots.count, -1).any(axis=1)
    pv_mw = np.where(np.repeat(gaps, count // slots.count), np.nan, pv_mw)
    if past.imbalance is None:
        return Outcome(periods.hours, pv_mw, load_mw, price, None)
    surplus, shortfall = (series.over(periods) for series in past.imbalance)
    return Outcome(periods.hours, pv_mw, load_mw, price, (surplus, shortfall))


def _assumptions(past: _Past, settings: BacktestSettings) -> list[str]:
    expected = f"the mean of the last {PRICE_DAYS} days' prices"
    settled = "prices that follow from the day-ahead price by the imbalance rule"
    if past.imbalance:
        settled = (
            f"the prices in {past.imbalance[0].name}, which no decision knows. These can reward a "
            "lucky error, so a strategy may beat perfect foresight of the sun and the day-ahead "
            "price"
        )
    hour, minute = divmod(round(60 * settings.gate_hour), 60)
    assumptions = [
        f"Each day is bid at {hour:02}:{minute:02} {past.timezone} on the day before, as a price "
        f"taker with {settings.capacity_mw:g} MW of PV and a floor of {offer_floor(settings):g}. "
        f"It expects {past.price_forecast.name if past.price_forecast else expected}, and its "
        "curves are cleared at the prices that came.",
        f"Samples come from {past.actual_mw.name}, which starts at "
        f"{iso(past.actual_mw.slots.first_ts)}. A measurement is known "
        f"{settings.meter_delay_hours:g} hours after its slot ends. The load is taken as known.",
        f"Imbalance is settled at {settled}.",
    ]
    if settings.battery_mw > 0:
        assumptions.append(
            f"Every strategy has a battery of {settings.battery_mw:g} MW and "
            f"{settings.battery_mwh:g} MWh, so the cost of misjudged prices counts as imbalance "
            "cost too. What it gains or lacks by midnight is traded at the day's mean price."
        )
    return assumptions
