"""The desk's front door: from files or data frames to clearing prices and to a bid."""

import datetime as dt
import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from controller.arrays import Floats
from controller.dayahead.bidfile import FORMAT_VERSION, write_orders
from controller.dayahead.inputs.auto.blend import Blend
from controller.dayahead.inputs.exchanges import read_market
from controller.dayahead.inputs.forecast import Forecast, read_forecast, read_samples, shaped
from controller.dayahead.inputs.history import read_history
from controller.dayahead.inputs.prices import forecast_market
from controller.dayahead.inputs.samples import DAY_S, band_samples, gaussian_samples
from controller.dayahead.market import MarketData
from controller.dayahead.model.problem import SlotProblem, day_problems
from controller.dayahead.model.result import Result, solve, warn_if_far
from controller.settings.bid import BidSettings, as_day, checked
from controller.settings.control import ControlSettings
from controller.settings.network import Changes, NetworkSource
from controller.tables import DEFAULT_OPTIONS, Source, TableOptions
from controller.tables.slots import Slots, require_cover
from controller.tables.times import day_span, iso
from protocol.errors import InputError

log = logging.getLogger(__name__)

MAX_DAYS = 31

Deliverable = Callable[[Floats, float], Floats]
"""From available PV and the load to the PV that the feeder delivers, all in MW."""


def clear(
    market: Source,
    *,
    anchor: Source | None = None,
    area: str | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
) -> pd.DataFrame:
    """`start` and `price` for each slot of a file of curves or prices, per MWh but for JEPX."""
    options.require_targets({"curves": market, "prices": market, "anchor": anchor})
    role = "curves" if "curves" in options.files else "prices"
    data = read_market(market, options, area, anchor, role=role)
    prices = data.prices
    if data.quoted_per == "kWh":
        log.warning("%s: these prices are per kWh, as published. A bid's are per MWh.", data.name)
        prices = prices / 1000
    return pd.DataFrame({"start": _utc(data.slots.starts), "price": prices.round(6) + 0.0})


def bid(
    *,
    forecast: Source,
    capacity_mw: float,
    curves: Source | None = None,
    prices: Source | None = None,
    past_prices: Source | None = None,
    anchor: Source | None = None,
    samples: Source | None = None,
    history: Source | None = None,
    actuals: Source | None = None,
    sigma: float | None = None,
    orders: Path | str | None = None,
    day: dt.date | str | None = None,
    day_timezone: str | None = None,
    network: Path | str | NetworkSource | None = None,
    add_pv: float | None = None,
    voltage_limits: tuple[float, float] | None = None,
    steer: Sequence[str] | None = None,
    typical_c: float | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
    **settings: Any,
) -> pd.DataFrame:
    """The day-ahead bid, with the columns of the bid file. `attrs["solver"]` names the solver.

    Each input is a path or a data frame. Give `curves` to bid as a price maker, or `prices` or
    `past_prices` as a price taker. The forecast's error comes from `samples`, `sigma`, `history`
    or its own P10 and P90. Each slot's curve is written to the file `orders`. `day` lies in
    `day_timezone`, or else in the zone of `options`, of the exchange, or UTC. `network` is a
    network file or a built-in case, whose owners lose `typical_c` on a curtailed MWh. Further
    keywords are the fields of `BidSettings`.
    """
    chosen = checked(BidSettings, {**settings, "capacity_mw": capacity_mw, "sigma": sigma})
    if sum(source is not None for source in (samples, history, sigma)) > 1:
        raise InputError("Give only one of --samples, --sigma and --history.")
    if actuals is not None and history is None:
        raise InputError("--actuals needs the past forecasts too. Give them with --history.")
    markets = {"curves": curves, "prices": prices, "past_prices": past_prices, "anchor": anchor}
    errors = {"samples": samples, "history": history, "actuals": actuals}
    options.require_targets({"forecast": forecast, **markets, **errors})
    market = _read_market(markets, options, chosen)
    told = sigma is not None or samples is not None or history is not None
    sun = read_forecast(forecast, options, chosen, band=not told)
    zone = day_timezone or options.timezone or market.timezone or "UTC"
    span = None if (chosen_day := as_day(day)) is None else day_span(chosen_day, zone)
    if past_prices is not None:
        market = forecast_market(
            market, *(span or (sun.pv_mw.slots.first_ts, sun.pv_mw.slots.end_ts))
        )
    slots = _slots_to_bid(market, sun, span)
    if chosen.battery_blocks and slots.end_ts - slots.first_ts > DAY_S + 3600:
        raise InputError("Linked blocks belong to one day's auction. Choose a day with --day.")
    pv_mw, load = shaped(sun.pv_mw, slots, chosen.capacity_mw), sun.load_mw
    samples_mw = _samples(errors, sun, slots, pv_mw, options, chosen)

    changes = checked(Changes, {"add_pv": add_pv, "voltage_limits": voltage_limits, "steer": steer})
    deliverable = _deliverable(network, changes, typical_c)
    problems = _problems(market, slots, samples_mw, load.over(slots), deliverable, chosen)
    result = solve(problems, chosen, capped=market.timezone is not None)
    warn_if_far(result, problems, pv_mw, chosen)
    frame = _frame(result, slots)
    if orders is not None:
        write_orders(slots, result.orders.rows(), Path(orders))
    elif curves is not None and chosen.floor is None and (frame["quantity_mw"] > 0).any():
        log.warning(
            "Offers are priced at the expected clearing price, and are lost if it comes in lower. "
            "Unless the curves are exact, give a --floor."
        )
    return frame


def _read_market(
    sources: dict[str, Source | None], options: TableOptions, settings: BidSettings
) -> MarketData:
    given = [role for role in ("curves", "prices", "past_prices") if sources[role] is not None]
    if len(given) != 1:
        raise InputError(
            "Give either --curves, to bid as a price maker, or --prices, or with no forecast of "
            "them --past-prices."
        )
    role, anchor = given[0], sources["anchor"]
    market = read_market(
        sources[role], options, settings.area, anchor, role=role, gaps=role == "past_prices"
    )
    if (market.markets is None) == (role == "curves"):
        holds = "prices" if market.markets is None else "curves"
        raise InputError(f"{market.name}: this file holds {holds}. Give it as --{holds}.")
    if market.quoted_per == "kWh":
        log.warning("%s: its prices are per kWh. The bid's are per MWh.", market.name)
    return market


def _slots_to_bid(market: MarketData, sun: Forecast, day: tuple[float, float] | None) -> Slots:
    """The market's slots in the day, or else in the span of the forecast."""
    pv = sun.pv_mw
    span = day or (pv.slots.first_ts, pv.slots.end_ts)
    shared = market.slots.within(*span)
    whole_days = market.timezone and shared == market.slots  # an exchange's own file
    if day is None and shared.count and (whole_days or sun.published):
        span = shared.first_ts, shared.end_ts
    if span[1] - span[0] > MAX_DAYS * DAY_S + 3600:
        raise InputError(
            f"{pv.name}: it runs from {pv.slots}, and one bid takes at most {MAX_DAYS} days. "
            "Choose a day with --day."
        )
    if market.markets is None and market.slots.end_ts <= span[0]:
        raise InputError(
            f"{market.name}: nothing for {iso(span[0])}; it runs from {market.slots}. Give a "
            "forecast of the day's prices, or give this file as --past-prices."
        )
    require_cover(market.name, market.slots, *span)
    slots = market.slots.within(*span)
    if (slots.first_ts, slots.end_ts) != span:
        raise InputError(
            f"{pv.name}: the span to bid does not start and end with the market's slots of "
            f"{slots.length_s / 60:g} min. Give whole slots, or check --timezone."
        )
    if day is None and slots.count < market.slots.count <= 25 / slots.hours:
        log.warning(
            "%s: it covers only %d of the market's %d slots, and only those are bid.",
            pv.name,
            slots.count,
            market.slots.count,
        )
    return slots


def _samples(
    sources: dict[str, Source | None],
    sun: Forecast,
    slots: Slots,
    pv_mw: Floats,
    options: TableOptions,
    settings: BidSettings,
) -> list[Floats]:
    capacity_mw = settings.capacity_mw
    if sources["samples"] is not None:
        return read_samples(sources["samples"], options, settings, slots, pv_mw)
    if sources["history"] is not None:
        records = read_history(sources["history"], sources["actuals"], options, settings)
        past, faults = records.known(slots, settings, slots.first_ts)
        records.warn(past, faults)
        if past.slots.count and past.slots.end_ts < slots.first_ts - 14 * DAY_S:
            log.warning("%s: it runs from %s, long before this bid.", past.name, past.slots)
        if settings.risk == "auto":
            return list(Blend(settings).samples(past, slots, pv_mw))
        return list(past.samples(slots, pv_mw, settings))
    if sun.band_mw is not None:
        p10_mw, p90_mw = (shaped(edge, slots, capacity_mw) for edge in sun.band_mw)
        return band_samples(pv_mw, p10_mw, p90_mw, capacity_mw)
    if settings.sigma is None:
        log.warning("With no --samples, --sigma or --history, the forecast counts as certain.")
    return gaussian_samples(slots, pv_mw, capacity_mw, settings.sigma or 0.0, settings.seed)


def _deliverable(
    network: Path | str | NetworkSource | None, changes: Changes, typical_c: float | None
) -> Deliverable:
    if network is None:
        if changes != Changes() or typical_c is not None:
            raise InputError(
                "`add_pv`, `voltage_limits`, `steer` and `typical_c` describe a network. Give one."
            )
        return lambda pv_mw, load_mw: pv_mw
    from controller.dayahead.inputs.deliverable import deliverable_pv_mw
    from controller.grid.network import load_grid

    if not isinstance(network, NetworkSource):
        control = checked(ControlSettings, {"typical_c": typical_c or 0.0})
        network = NetworkSource(network, changes, control)
    grid = load_grid(network.network, network.changes)
    return partial(deliverable_pv_mw, grid, settings=network.control)


def _problems(
    data: MarketData,
    slots: Slots,
    samples_mw: list[Floats],
    load_mw: Floats,
    deliverable: Deliverable,
    settings: BidSettings,
) -> list[SlotProblem]:
    first = round((slots.first_ts - data.slots.first_ts) / slots.length_s)
    chosen = slice(first, first + slots.count)
    markets = data.markets and [each.scaled(settings.market_scale) for each in data.markets[chosen]]
    return day_problems(
        slots, markets or data.prices[chosen], samples_mw, load_mw, settings, deliverable
    )


def _frame(result: Result, slots: Slots) -> pd.DataFrame:
    frame = pd.DataFrame(result.rows).round(6) + 0.0
    frame.insert(0, "start", _utc(slots.starts))
    frame.insert(1, "end", _utc(slots.starts + slots.length_s))
    frame["format_version"] = FORMAT_VERSION
    frame.attrs["solver"] = result.solver
    return frame


def _utc(ts: Floats) -> pd.DatetimeIndex:
    return pd.to_datetime(ts.astype(np.int64), unit="s", utc=True)
