"""The time that the ledger knows nothing about, and the time that it holds twice."""

import pandas as pd

UNRECORDED = "no controller steered"
UNMETERED = "no export reading"
SILENT = "no telemetry"
TWICE = "the date stepped back, so this time is counted twice"

ROUNDING_S = 1e-3


def missing_s(due_s: pd.Series, held_s: pd.Series) -> pd.Series:
    lacking_s = due_s - held_s
    return lacking_s.where(lacking_s > ROUNDING_S, 0.0)


def find_gaps(slots: pd.DataFrame, statements: pd.DataFrame) -> pd.DataFrame:
    """A row for each run of slots that lack time for one reason. `device` is empty for all."""
    feeder = slots[["start", "end"]].assign(slot=slots.index, device="")
    recorded_s = slots.recorded_s[statements.slot].set_axis(statements.index)
    devices = statements[["start", "end", "slot", "device"]]
    kinds = [
        feeder.assign(reason=UNRECORDED, seconds=missing_s(slots.covered_s, slots.recorded_s)),
        feeder.assign(reason=TWICE, seconds=missing_s(slots.recorded_s, slots.covered_s)),
        feeder.assign(reason=UNMETERED, seconds=missing_s(slots.recorded_s, slots.metered_s)),
        devices.assign(reason=SILENT, seconds=missing_s(recorded_s, statements.metered_s)),
    ]
    rows = pd.concat([kind[kind.seconds > 0] for kind in kinds], ignore_index=True)
    before = rows.shift()
    goes_on = (
        (rows.slot == before.slot + 1)
        & (rows.device == before.device)
        & (rows.reason == before.reason)
    )
    runs = rows.groupby((~goes_on).cumsum()).agg(
        {"device": "first", "reason": "first", "start": "first", "end": "last", "seconds": "sum"}
    )
    return runs.reset_index(drop=True)
