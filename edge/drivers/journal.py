"""What must outlive the process, for one device: its registers as they were found, the wear on its
flash, and what `commission` saw."""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from pathlib import Path

import msgspec
from msgspec.structs import replace

from edge.settings import ControlName
from protocol.errors import InputError
from runtime import stored
from runtime.clock import Clock
from runtime.settings import Port

log = logging.getLogger(__name__)

DAY_S = 86_400.0
VERSION = 2


class Record(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A register is named by its model and offset where it has those, since models move."""

    version: int = VERSION
    device: str = ""  # its serial number, if it has given one
    found: dict[str, Port] = {}  # each register that we have changed and not put back
    written_ts: dict[str, list[float]] = {}  # the last day's writes to each stored register
    passed: dict[ControlName, str] = {}  # by `commission`, with the settings that it ran under
    failed: list[ControlName] = []


class _Versioned(msgspec.Struct):
    version: int = 1


class Journal:
    """With no path it is kept in memory, and is lost with the process."""

    def __init__(self, clock: Clock, path: Path | None = None) -> None:
        self.path = path
        self.record = _load(path) if path else Record()
        self._clock = clock
        self._saved = stored.sealed(self.record)
        self._complained = False

    def meet(self, device: str) -> None:
        """What was found on one device must never be put back on another."""
        if not device or self.record.device in ("", device):
            self.record.device = device or self.record.device
        else:
            log.warning("%s was replaced by %s, so its journal is void", self.record.device, device)
            self.record = Record(device=device)

    def found(self, names: Mapping[int, str]) -> dict[int, int]:
        found = self.record.found
        return {cell: found[name] for cell, name in names.items() if name in found}

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            self.record.found.pop(name, None)

    def writes_today(self, name: str) -> int:
        """In the last 24 hours. A date that has stepped back makes no write older."""
        now_ts, written = self._clock.now(), self.record.written_ts
        if name in written:
            written[name] = [min(ts, now_ts) for ts in written[name] if ts > now_ts - DAY_S]
        return len(written.get(name, ()))

    def count_write(self, name: str) -> None:
        self.record.written_ts.setdefault(name, []).append(self._clock.now())

    async def save(self) -> None:
        """Return once it is on the disk. A disk that fails must not stop the steering."""
        if self.path is None or (text := stored.sealed(self.record)) == self._saved:
            return
        try:
            await asyncio.to_thread(stored.replace_file, self.path, text)
        except OSError as error:
            if not self._complained:
                log.error(
                    "%s: %s. After a crash the device cannot be put back as it was found. "
                    "Set `state_dir` to a folder that can be written",
                    self.path,
                    error.strerror,
                )
            self._complained = True
        else:
            self._saved, self._complained = text, False


def _load(path: Path) -> Record:
    try:
        record = stored.load(path, _parse) or Record()
    except stored.Damaged:
        return Record()
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}. Check its rights.") from None
    if not isinstance(record, Record):
        raise InputError(f"{path} is from a later release. Upgrade Feederflex.")
    return record


def _parse(content: bytes) -> Record | _Versioned:
    """Version 1 had no checksum."""
    if (versioned := msgspec.json.decode(content, type=_Versioned)).version == 1:
        return replace(msgspec.json.decode(content, type=Record), version=VERSION)
    if versioned.version > VERSION:
        return stored.unsealed(content, _Versioned)
    return stored.unsealed(content, Record)
