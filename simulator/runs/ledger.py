"""The ledger of a run on the bench. Nothing here waits on the wall clock, so it needs no thread."""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from controller.grid.devices import slug
from controller.ledger.booking import Bookkeeper
from controller.ledger.settlement import settle
from controller.ledger.store import LEDGER_FILE, Ledger
from controller.realtime.alarms.log import Alarm, AlarmEvent, AlarmLog
from controller.realtime.tick import Tick
from protocol.errors import FeederflexError
from simulator.inputs.profiles import TICK_S
from simulator.inputs.trial import Trial

TICKS_A_WRITE = 5000


class RunLedger:
    def __init__(self, trial: Trial, draft: Path, final: Path, timezone: str) -> None:
        scenario, feeder = trial.scenario, slug(Path(trial.grid.name).stem) or "bench"
        self._trial, self._final = trial, final
        self._store = Ledger(draft, feeder, timezone, scenario.ledger)
        self._bookkeeper = Bookkeeper(scenario.control, scenario.ledger, tick_s=TICK_S)
        self._ts: float | None = None  # of the latest tick
        self._seq = 0  # likewise
        self._alarms = AlarmLog(self._note_alarm, logged=False)
        self._unwritten: dict[str, Alarm] = {}

    def observe(self, tick: Tick) -> None:
        self._bookkeeper.book(tick, self._trial.controller_grid, self._trial.slots)
        if self._ts is not None and tick.state.seq <= self._seq:  # The controller has restarted.
            self._alarms.close(self._ts)
        self._ts, self._seq = tick.state.ts, tick.state.seq
        for kind in self._alarms.texts | tick.alarms:
            self._alarms.set(kind, tick.alarms.get(kind), self._ts)
        self._alarms.review(self._ts, steering=True)
        if self._bookkeeper.ticks_held >= TICKS_A_WRITE:
            self._write()

    def paid_today(self) -> float | None:
        self._write()
        return None if self._ts is None else self._store.paid_today(self._ts)

    def draft(self) -> Path:
        """The file, with all that is booked so far."""
        self._write()
        return self._store.path

    def publish(self) -> float | None:
        """Replace an earlier run's ledger, and give what owners are paid in all.

        If no controller has ticked, just remove that one. Later ticks go only into the draft.
        """
        if self._ts is None:
            self._final.unlink(missing_ok=True)
            return None
        self._alarms.close(self._ts)
        draft = self.draft()
        shutil.copy(draft, draft.with_suffix(".copy"))
        draft.with_suffix(".copy").replace(self._final)
        return sum(settle(draft, day).summary["payment"] for day in self._store.days())

    def _note_alarm(self, event: AlarmEvent) -> None:
        self._unwritten[event.alarm.id] = event.alarm

    def _write(self) -> None:
        entries = self._bookkeeper.take()
        entries.alarms = self._unwritten | {alarm.id: alarm for alarm in self._alarms.standing}
        self._unwritten = {}
        try:
            if entries:
                self._store.write(entries)
        except sqlite3.Error as error:
            raise FeederflexError(f"{self._final}: {error}.") from None


@contextlib.contextmanager
def open_ledger(trial: Trial, folder: Path, timezone: str = "UTC") -> Iterator[RunLedger]:
    """A run that is broken off before `publish` leaves the folder as it was."""
    with tempfile.TemporaryDirectory(prefix=".ledger-", dir=folder) as drafts:
        yield RunLedger(trial, Path(drafts, LEDGER_FILE), folder / LEDGER_FILE, timezone)
