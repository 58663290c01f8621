"""Past forecasts and measurements: reading them, and what of them was known at a given time."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from controller.dayahead.inputs.forecast import load_column, pv_column, shaped
from controller.dayahead.inputs.providers import pv_table
from controller.dayahead.inputs.samples import History
from controller.dayahead.inputs.screening import BadRun, find_faults
from controller.settings.bid import FleetSettings
from controller.tables import Source, TableOptions
from controller.tables.slots import Series, Slots, Timeline
from controller.tables.times import iso
from protocol.errors import InputError

log = logging.getLogger(__name__)

NAMED_FAULTS = 5


@dataclass(frozen=True)
class Records:
    """A history as its files have it, each series in its own slots and with NaN in its gaps."""

    forecast_mw: Series
    actual_mw: Series
    load_mw: Series | None

    @property
    def span(self) -> tuple[float, float]:
        both = self.forecast_mw.slots, self.actual_mw.slots
        return max(slots.first_ts for slots in both), min(slots.end_ts for slots in both)

    def known(
        self, grid: Slots, settings: FleetSettings, until_ts: float = np.inf
    ) -> tuple[History, list[BadRun]]:
        """What had been measured by a time, on slots in step with `grid`, and less its faults.

        Nothing later is looked at, not even to shape a slot or to judge a stretch.
        """
        first_ts, end_ts = self.span
        actual = self.actual_mw.within(self.actual_mw.slots.first_ts, min(end_ts, until_ts))
        first_ts += (grid.first_ts - first_ts) % grid.length_s
        count = int((min(end_ts, actual.slots.end_ts) - first_ts) // grid.length_s)
        slots = Slots(first_ts, grid.length_s, max(count, 0))
        if slots.count == 0:
            return History(self.forecast_mw.name, slots, np.empty(0), np.empty(0)), []
        forecast_mw, actual_mw = (
            shaped(series, slots, settings.capacity_mw) for series in (self.forecast_mw, actual)
        )
        history = History(self.forecast_mw.name, slots, forecast_mw, actual_mw)
        faults = [] if settings.trust_history else find_faults(history, settings.capacity_mw)
        for fault in faults:
            actual_mw[fault.slots] = np.nan
        return history, faults

    def warn(self, history: History, faults: list[BadRun]) -> None:
        """Name what is left out of a history that `known` gave."""
        gaps = np.isnan(history.forecast_mw + history.actual_mw)
        for fault in faults:
            gaps[fault.slots] = False
        if gaps.any():
            names = dict.fromkeys([self.forecast_mw.name, self.actual_mw.name])
            log.warning(
                "%s: %d of %d slots lack a value, the first at %s. They are left out.",
                " and ".join(names),
                gaps.sum(),
                len(gaps),
                iso(history.slots.starts[gaps][0]),
            )
        for fault in faults[-NAMED_FAULTS:]:
            starts_ts = history.slots.starts[fault.slots]
            first_ts, end_ts = starts_ts[0], starts_ts[-1] + history.slots.length_s
            log.warning(
                "%s: from %s to %s the actuals are %s, so they are left out. If they are right, "
                "give --trust-history.",
                self.actual_mw.name,
                iso(first_ts),
                iso(end_ts),
                fault.kind,
            )
        if earlier := faults[:-NAMED_FAULTS]:
            log.warning(
                "%s: so are the stretches that start at %s.",
                self.actual_mw.name,
                ", ".join(iso(history.slots.starts[fault.slots][0]) for fault in earlier),
            )


def read_history(
    source: Source, actuals: Source | None, options: TableOptions, settings: FleetSettings
) -> Records:
    table, published = pv_table(source, options, "history", ("pv_mw",), settings.area)
    table = table.with_certain_times()
    timeline = Timeline.of(table, gaps=True)
    forecast = timeline.series(pv_column(table, "pv_mw", settings, gaps=True))
    load = None
    if published or table.has("load_mw") or settings.load_mw is not None:
        load = timeline.series(load_column(table, published, settings, gaps=True))
    if actuals is not None:
        table = pv_table(actuals, options, "actuals", (), settings.area)[0].with_certain_times()
        timeline = Timeline.of(table, gaps=True)
    elif not table.has("actual_mw"):
        raise InputError(
            f"{table.name}: there is no column `actual_mw` beside the forecast. Add it, or give "
            "the measured output in a file of its own with --actuals."
        )
    column = "actual_mw" if table.has("actual_mw") or not table.has("pv_mw") else "pv_mw"
    actual = timeline.series(pv_column(table, column, settings, gaps=True))
    measured = np.flatnonzero(~np.isnan(actual.values))
    if not len(measured):
        raise table.error(0, f"`{table.heading(column)}` is empty in every row. Fill it in.")
    # The latest rows may not have been measured yet, which is no gap.
    slots = replace(actual.slots, count=int(measured[-1]) + 1)
    records = Records(forecast, actual.within(slots.first_ts, slots.end_ts), load)
    if records.span[0] >= records.span[1]:
        raise InputError(
            f"{forecast.name} runs from {forecast.slots}, and {actual.name} from {slots}. "
            "Give forecasts and actuals of the same days."
        )
    return records
