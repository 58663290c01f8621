"""The feeder's own files for the days to bid: its forecast, and samples of it."""

import logging
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.dayahead.inputs.providers import pv_table
from controller.settings.bid import FleetSettings
from controller.tables import Source, Table, TableOptions, read_table
from controller.tables.slots import Series, Slots, Timeline, grouped_slots, require_cover
from protocol.errors import InputError

log = logging.getLogger(__name__)

# As multiples of the PV capacity. A value in kW is a thousand times too large.
MOST_PV = 1.5
LEAST_PV = -0.02  # Meters see the inverters' own use at night.
MOST_LOAD = 30.0


class Forecast(NamedTuple):
    pv_mw: Series
    load_mw: Series
    band_mw: tuple[Series, Series] | None  # P10 and P90
    published: bool  # by a provider, whose file does not start and end with the days to bid


def read_forecast(
    source: Source, options: TableOptions, settings: FleetSettings, *, band: bool = False
) -> Forecast:
    """With `band`, the P10 and P90 are read too, if the file has them."""
    table, published = pv_table(source, options, "forecast", ("pv_mw",), settings.area)
    timeline = Timeline.of(table)
    pv = timeline.series(pv_column(table, "pv_mw", settings))
    load = timeline.series(load_column(table, published, settings))
    if not (band and (table.has("p10_mw") or table.has("p90_mw"))):
        return Forecast(pv, load, None, published)
    low_mw, high_mw = (_within_capacity(table, name, settings) for name in ("p10_mw", "p90_mw"))
    table.require(
        low_mw <= high_mw + 0.01 * settings.capacity_mw,
        "p10_mw",
        "above its P90. P10 is the value that output stays under one time in ten.",
    )
    return Forecast(pv, load, (timeline.series(low_mw), timeline.series(high_mw)), published)


def has_band(source: Source, options: TableOptions, area: str | None) -> bool:
    return pv_table(source, options, "forecast", ("pv_mw",), area)[0].has("p10_mw")


def read_samples(
    source: Source, options: TableOptions, settings: FleetSettings, slots: Slots, pv_mw: Floats
) -> list[Floats]:
    """The samples of each slot. Those of a longer slot take the forecast's shape within it."""
    table = read_table(source, ("start", "pv_mw"), options, "samples")
    given, groups = grouped_slots(table, table.times("start"))
    samples_mw = pv_column(table, "pv_mw", settings)
    require_cover(table.name, given, slots.first_ts, slots.end_ts)
    if given.length_s < slots.length_s or (slots.first_ts - given.first_ts) % slots.length_s:
        raise InputError(
            f"{table.name}: its slots of {given.length_s / 60:g} min do not hold the market's of "
            f"{slots.length_s / 60:g} min. Give samples of the mean over each market slot."
        )
    within = ((slots.starts - given.first_ts) // given.length_s).astype(np.intp)
    mean_mw = np.bincount(within, pv_mw)[within] / np.bincount(within)[within]
    shape = np.divide(pv_mw, mean_mw, out=np.ones(slots.count), where=mean_mw > 0)
    return [
        np.minimum(samples_mw[groups[index]] * factor, settings.capacity_mw)
        for index, factor in zip(within, shape, strict=True)
    ]


def shaped(pv: Series, slots: Slots, capacity_mw: float) -> Floats:
    """PV over other slots. Over shorter ones it rises and falls smoothly, and keeps its energy.

    Only the values that overlap `slots` are looked at.
    """
    parts = pv.slots.length_s / slots.length_s
    if parts <= 1 or parts % 1:
        return pv.over(slots)
    from scipy.interpolate import PchipInterpolator  # It is slow to load.

    require_cover(pv.name, pv.slots, slots.first_ts, slots.end_ts)
    reach_s = pv.slots.length_s - 1
    coarse = pv.within(slots.first_ts - reach_s, slots.end_ts + reach_s)
    mean_mw, count = coarse.values[:, None], coarse.slots.count
    # A monotone curve through the energy so far has a slope that is never below zero.
    so_far = np.append(0.0, np.nancumsum(mean_mw))
    energy = PchipInterpolator(np.arange(count + 1), so_far)(np.arange(count * parts + 1) / parts)
    fine_mw = np.maximum(np.diff(energy).reshape(count, -1) * parts, 0.0)
    rise_mw = fine_mw.max(axis=1, keepdims=True) - mean_mw
    share = np.clip((capacity_mw - mean_mw) / np.maximum(rise_mw, 1e-12), 0.0, 1.0)
    fine_mw = np.round(mean_mw + share * (fine_mw - mean_mw), 10)
    fine = Slots(coarse.slots.first_ts, slots.length_s, fine_mw.size)
    return Series(pv.name, fine, fine_mw.ravel()).over(slots)


def pv_column(table: Table, column: str, settings: FleetSettings, *, gaps: bool = False) -> Floats:
    """A column of PV output. With `gaps`, what is missing or impossible in a part of it is NaN."""
    pv_mw = table.megawatts(column, blanks=gaps) * settings.pv_scale
    capacity_mw = settings.capacity_mw
    too_high, too_low = pv_mw > MOST_PV * capacity_mw, pv_mw < LEAST_PV * capacity_mw
    if gaps and 0 < np.sum(odd := too_high | too_low) < np.sum(np.abs(pv_mw) > 0) / 4:
        log.warning(
            "%s, row %d: `%s` is impossible for %g MW of PV. %d such rows are left out.",
            table.name,
            table.row_number(int(odd.argmax())),
            table.heading(column),
            capacity_mw,
            odd.sum(),
        )
        pv_mw, too_high, too_low = np.where(odd, np.nan, pv_mw), too_high & ~odd, too_low & ~odd
    table.require(
        ~too_high,
        column,
        f"far above the capacity of {capacity_mw:g} MW, so it looks like kW. Give --unit kW, "
        "correct --capacity-mw, or scale a region's data with --pv-scale.",
    )
    table.require(~too_low, column, "below zero. Give output as positive.")
    peak = int(np.nan_to_num(pv_mw).argmax())
    if pv_mw[peak] > capacity_mw * (1 + 1e-9):
        log.warning(
            "%s, row %d: PV of %g MW is cut to the capacity of %g MW.",
            table.name,
            table.row_number(peak),
            pv_mw[peak],
            capacity_mw,
        )
    if 0 < pv_mw[peak] < capacity_mw / 500:
        log.warning(
            "%s: PV peaks at %g MW of a capacity of %g MW. Check --unit and --capacity-mw.",
            table.name,
            pv_mw[peak],
            capacity_mw,
        )
    return np.clip(pv_mw, 0.0, capacity_mw)


def load_column(
    table: Table, published: bool, settings: FleetSettings, *, gaps: bool = False
) -> Floats:
    if settings.load_mw is not None or (published and not table.has("load_mw")):
        return np.full(len(table), settings.load_mw or 0.0)
    if not table.has("load_mw"):
        raise InputError(
            f"{table.name}: there is no column `{table.options.columns.get('load_mw', 'load_mw')}`"
            ". Add it, name it with --column load_mw=HEADING, or give a constant --load-mw."
        )
    load_mw = table.megawatts("load_mw", blanks=gaps)
    table.require(~(load_mw < 0), "load_mw", "below zero. Give consumption as positive.")
    if table.options.unit is None:
        table.require(
            ~(load_mw > MOST_LOAD * settings.capacity_mw),
            "load_mw",
            f"which beside {settings.capacity_mw:g} MW of PV looks like kW. Name the column "
            "`load_kw`, or give --unit.",
        )
    return load_mw


def _within_capacity(table: Table, column: str, settings: FleetSettings) -> Floats:
    """A P90 may well lie a little above what the plant can give."""
    pv_mw = table.megawatts(column) * settings.pv_scale
    table.require(
        pv_mw <= 2 * MOST_PV * settings.capacity_mw,
        column,
        f"far above the capacity of {settings.capacity_mw:g} MW. Give it in the forecast's unit.",
    )
    return np.clip(pv_mw, 0.0, settings.capacity_mw)
