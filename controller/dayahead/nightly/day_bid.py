"""Bidding one day from a folder of inputs, here or in a child process.

Run as a module, this is that child. It takes a pickled `DayBid` from its parent on standard input.
"""

import asyncio
import contextlib
import datetime as dt
import logging
import os
import pickle
import signal
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controller.dayahead.bidfile import write_bid
from controller.dayahead.inputs.forecast import has_band
from controller.dayahead.nightly.archive import Archive
from controller.settings.bid import BidSettings
from controller.settings.network import NetworkSource
from controller.settings.nightly import NightlySettings
from controller.tables import TableOptions
from protocol.errors import FeederflexError, InputError

log = logging.getLogger(__name__)

ROLES = ("curves", "prices", "past_prices", "anchor", "forecast", "samples", "history", "actuals")
SUFFIXES = (".csv", ".txt", ".tsv", ".xlsx", ".xls", ".json", ".xml", ".1")
LONGEST_RUN_S = 3600.0


@dataclass(frozen=True)
class DayBid:
    day: dt.date
    timezone: str
    inputs: dict[str, Path]  # by role
    network: NetworkSource | None
    settings: BidSettings
    options: TableOptions
    out: Path
    orders: Path

    def run(self) -> str:
        """Write the orders and then the bid, and return the solver's name."""
        from controller.dayahead.desk import bid

        keywords: dict[str, Any] = {
            name: getattr(self.settings, name) for name in BidSettings.__struct_fields__
        }
        keywords |= self.inputs
        if {"samples", "history"} & self.inputs.keys():
            keywords["sigma"] = None  # It serves the days that have neither.
        frame = bid(
            orders=self.orders,
            day=self.day,
            day_timezone=self.timezone,
            network=self.network,
            options=self.options,
            **keywords,
        )
        write_bid(frame, self.out)
        return str(frame.attrs["solver"])

    async def run_in_child(self) -> str:
        """Like `run`, with the interpreter left free. Cancelling ends the child and its solver."""
        with tempfile.TemporaryDirectory(prefix="feederflex-bid-") as scratch:
            child = await asyncio.create_subprocess_exec(
                sys.executable,
                "-P",
                "-m",
                __name__,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.PIPE,
                env=os.environ | {"TMPDIR": scratch, "PYTHONUTF8": "1"},
                start_new_session=True,
            )
            try:
                async with asyncio.timeout(LONGEST_RUN_S):
                    answer, remarks = await child.communicate(pickle.dumps(self))
            except TimeoutError:
                raise FeederflexError(f"the solve was stopped after {LONGEST_RUN_S:g} s.") from None
            finally:
                if child.returncode != 0:
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(child.pid, signal.SIGKILL)
                    await child.wait()
        for line in remarks.decode(errors="replace").splitlines():
            log.warning("bid for %s: %s", self.day, line)
        last_line = answer.decode(errors="replace").strip().rpartition("\n")[2]
        if child.returncode != 0:
            raise FeederflexError(last_line or f"the solve ended with status {child.returncode}.")
        return last_line


def day_bid(
    settings: NightlySettings, day: dt.date, archive: Archive, network: NetworkSource
) -> DayBid:
    """The work of bidding a day. Raises InputError if its inputs have not come."""
    return DayBid(
        day=day,
        timezone=archive.timezone,
        inputs=find_inputs(settings.inbox, day, settings),
        network=network if settings.deliverable else None,
        settings=settings,
        options=settings.tables,
        out=archive.bid_path(day),
        orders=archive.orders_path(day),
    )


def find_inputs(inbox: Path, day: dt.date, settings: NightlySettings) -> dict[str, Path]:
    """A day's files by role. One in the day's own folder goes before one in the inbox itself."""
    folder = inbox / day.isoformat()
    own, shared = _files(folder), _files(inbox)
    for rivals in ({"curves", "prices"}, {"samples", "history"}):
        if rivals & own.keys():
            shared = {role: path for role, path in shared.items() if role not in rivals}
    inputs = shared | own
    if {"curves", "prices"} & inputs.keys():
        inputs.pop("past_prices", None)  # They serve the days that have no forecast of prices.
    for role, needs in (("anchor", "curves"), ("actuals", "history")):
        if needs not in inputs:
            inputs.pop(role, None)
    lacking = [
        wanted
        for wanted, found in (
            ("forecast.csv", "forecast" in inputs),
            (
                "curves.csv or prices.csv (or else past_prices.csv)",
                {"curves", "prices", "past_prices"} & inputs.keys(),
            ),
            ("samples.csv or history.csv (or else set `sigma`)", _has_errors(inputs, settings)),
        )
        if not found
    ]
    if lacking:
        raise InputError(f"{folder}: inputs are missing. Put there: {'; '.join(lacking)}.")
    return inputs


def _has_errors(inputs: dict[str, Path], settings: NightlySettings) -> bool:
    """Whether anything says how wrong the forecast may be."""
    if {"samples", "history"} & inputs.keys() or settings.sigma is not None:
        return True
    return "forecast" in inputs and has_band(inputs["forecast"], settings.tables, settings.area)


def _files(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    try:
        paths = sorted(folder.iterdir()) if folder.is_dir() else []
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Check its rights.") from None
    for path in paths:
        role = path.stem.lower().replace("-", "_")
        if role in ROLES and path.suffix.lower() in SUFFIXES:
            if role in found:
                raise InputError(f"{folder}: both {found[role].name} and {path.name}. Remove one.")
            found[role] = path
    return found


def _serve_parent() -> None:
    os.nice(10)  # The controller's ticks come first.
    logging.basicConfig(format="%(message)s")
    try:
        print(pickle.load(sys.stdin.buffer).run())
    except FeederflexError as error:
        print(error)
        sys.exit(1)


if __name__ == "__main__":
    _serve_parent()
