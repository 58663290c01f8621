"""Alarms as events: each with a start, an end, and whoever acknowledged it.

They go by their kind, and know nothing of the network, so a new one leaves them standing.
"""

import logging
import secrets
from collections import deque
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from runtime.text import printable

log = logging.getLogger(__name__)

ENDED_KEPT = 100
LONGEST_TEXT = 2000

Ending = Literal["cleared", "unwatched"]
"""`unwatched`: the controller stopped, or stopped steering, so the fault may have gone on."""


class Alarm(msgspec.Struct, frozen=True):
    id: str
    kind: str
    first_text: str
    text: str  # the latest
    raised_ts: float
    seen_ts: float  # when it was last known to stand
    ended_ts: float | None = None
    ending: Ending | None = None
    acknowledged_ts: float | None = None
    acknowledged_by: str | None = None


class AlarmEvent(NamedTuple):
    what: Literal["raised", "acknowledged"] | Ending
    alarm: Alarm


class AlarmLog:
    """It tells what becomes of each alarm that stands while the controller is `on_duty`."""

    def __init__(self, tell: Callable[[AlarmEvent], None], *, logged: bool = True) -> None:
        self.texts: dict[str, str] = {}
        """Of all that stand, by kind. Change it with `set`."""
        self._tell, self._logged, self._steering = tell, logged, False
        self._standing: dict[str, Alarm] = {}
        self._ended: deque[Alarm] = deque(maxlen=ENDED_KEPT)
        self._told = set[str]()

    @property
    def standing(self) -> list[Alarm]:
        """The oldest first. Standing by is a role, and no alarm."""
        return list(self._standing.values())

    @property
    def recent(self) -> list[Alarm]:
        """Those that stand, and then those that ended, the latest first."""
        return [*self._standing.values(), *self._ended]

    @property
    def on_duty(self) -> bool:
        """A standby leaves the telling to the one that steers, whose ledger it may share."""
        return self._steering or "broker" in self.texts

    def set(self, kind: str, text: str | None, ts: float, ending: Ending = "cleared") -> None:
        """Raise an alarm, or end it with None."""
        if text is not None:
            text = printable(text)
            if self._logged and kind not in self.texts:
                log.warning("Alarm: %s", text)
            self.texts[kind] = text
            self._see(kind, ts)
        elif self.texts.pop(kind, None):
            if self._logged:
                log.info("Alarm cleared: %s", kind)
            self._end(kind, ending, ts)

    def review(self, ts: float, *, steering: bool) -> None:
        """Call in each tick."""
        self._steering = steering
        for kind in self.texts:
            self._see(kind, ts)

    def acknowledge(self, ids: Collection[str], by: str, ts: float) -> None:
        """Note that somebody has seen these. The first to do so counts."""

        def signed(alarm: Alarm) -> Alarm:
            if alarm.id in ids and alarm.acknowledged_ts is None:
                alarm = replace(alarm, acknowledged_ts=ts, acknowledged_by=by)
                self._follow_up(AlarmEvent("acknowledged", alarm))
            return alarm

        self._standing = {kind: signed(alarm) for kind, alarm in self._standing.items()}
        self._ended = deque(map(signed, self._ended), ENDED_KEPT)

    def close(self, ts: float) -> None:
        """The controller is stopping."""
        self._steering = False
        for kind in self.texts:
            self._end(kind, "unwatched", ts)

    def _see(self, kind: str, ts: float) -> None:
        if kind == "standby":
            return
        text = self.texts[kind][:LONGEST_TEXT]
        alarm = self._standing.get(kind) or Alarm(secrets.token_hex(4), kind, text, text, ts, ts)
        self._standing[kind] = alarm = replace(alarm, text=text, seen_ts=ts)
        if self.on_duty and alarm.id not in self._told:
            self._told.add(alarm.id)
            self._tell(AlarmEvent("raised", alarm))

    def _end(self, kind: str, ending: Ending, ts: float) -> None:
        if alarm := self._standing.pop(kind, None):
            self._ended.appendleft(replace(alarm, seen_ts=ts, ended_ts=ts, ending=ending))
            self._follow_up(AlarmEvent(ending, self._ended[0]))
            self._told &= {each.id for each in self.recent}

    def _follow_up(self, event: AlarmEvent) -> None:
        if event.alarm.id in self._told:
            self._tell(event)
