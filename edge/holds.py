"""An order's limit on the disk, so that a gateway that restarts with no broker still keeps to it.

The file holds the time that is left, and no date. So an order never ends early, and ends late by
as long as the gateway was down.
"""

import asyncio
import logging
import math
from functools import partial
from pathlib import Path
from typing import Literal

import msgspec

from edge.agent import Hold
from protocol.messages import Size
from runtime import stored

log = logging.getLogger(__name__)

SLACK_S = 300.0  # The time left is saved again once it has fallen by this much,
EARLY_S = 5.0  # or once it has risen by more than this jitter.
IN_DOUBT = Hold(0.0, None)  # There is a file only while an order stands.


class _Record(msgspec.Struct, kw_only=True):
    version: Literal[1] = 1
    limit_kw: Size
    left_s: Size | None


class HoldFile:
    """With no folder, a hold is lost with the process."""

    def __init__(self, state_dir: Path | None, device: str) -> None:
        self.path = state_dir and state_dir / f"{device}.order.json"
        self._device = device
        self._saved: Hold | None = None
        self._complained = False

    def load(self) -> Hold | None:
        try:
            record = self.path and stored.load(self.path, partial(stored.unsealed, kind=_Record))
        except (stored.Damaged, PermissionError):
            log.error("%s: its order cannot be read, so it stops until a price comes", self._device)
            return IN_DOUBT
        self._saved = Hold(record.limit_kw, record.left_s) if record else None
        return self._saved

    async def keep(self, hold: Hold | None) -> None:
        """Return once it is on the disk. A disk that fails must not stop the steering."""
        if self.path is None or _alike(hold, self._saved):
            return
        try:
            if hold is None:
                self.path.unlink(missing_ok=True)
            else:
                record = _Record(limit_kw=hold.limit_kw, left_s=hold.left_s)
                await asyncio.to_thread(stored.replace_file, self.path, stored.sealed(record))
        except OSError as error:
            if not self._complained:
                log.error("%s: %s. A restart will not know the order", self.path, error.strerror)
            self._complained = True
        else:
            self._saved, self._complained = hold, False


def _alike(hold: Hold | None, saved: Hold | None) -> bool:
    if hold is None or saved is None:
        return hold is saved
    left_s, saved_s = (math.inf if each.left_s is None else each.left_s for each in (hold, saved))
    return hold.limit_kw == saved.limit_kw and saved_s - SLACK_S <= left_s <= saved_s + EARLY_S
