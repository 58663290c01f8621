"""Stored files: replacing one in a single step, noticing damage, and setting the file aside."""

import glob
import itertools
import logging
import os
import secrets
import stat
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import msgspec

log = logging.getLogger(__name__)

T = TypeVar("T")

_DAMAGED = ".damaged-"
_SEAL, _END = b',"crc32":"', b'"}\n'
_SEAL_BYTES = len(_SEAL) + 8 + len(_END)


class Damaged(Exception):
    """A stored file could not be used. It has been logged, and set aside if that was possible."""


def replace_file(
    path: Path, content: bytes | Iterable[bytes], *, private: bool = False, lasting: bool = True
) -> None:
    """A reader, or a power cut, finds the whole of the old file or of the new. Raises OSError.

    It keeps its rights. A `private` one also keeps its owner, and if new is for that owner alone.
    Unless it is `lasting`, the disk is not waited for, and a power cut may damage it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        draft.touch(0o600 if private else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            if lasting:
                os.fsync(file.fileno())
        if path.exists():
            before = path.stat()
            if private:
                os.chown(draft, before.st_uid, before.st_gid)
            draft.chmod(stat.S_IMODE(before.st_mode))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if lasting:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def load(path: Path, parse: Callable[[bytes], T]) -> T | None:
    """None if there is no such file. Raises Damaged, unless it is only the rights that lack."""
    try:
        return parse(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except PermissionError:
        raise
    except Exception as error:  # Damage can make a parser raise anything.
        try:
            fate = f"It is set aside as {set_aside(path).name}"
        except OSError as failure:
            fate = f"It cannot be set aside: {failure.strerror}"
        log.error("%s is damaged (%s). %s", path, str(error) or type(error).__name__, fate)
        raise Damaged from None


def sealed(record: msgspec.Struct) -> bytes:
    """As JSON whose last key is a checksum of the rest, since a flipped bit often still parses."""
    body = msgspec.json.encode(record)[:-1]
    return b"%s%s%08x%s" % (body, _SEAL, zlib.crc32(body), _END)


def unsealed(content: bytes, kind: type[T]) -> T:
    body = content[:-_SEAL_BYTES]
    if content[-_SEAL_BYTES:] != b"%s%08x%s" % (_SEAL, zlib.crc32(body), _END):
        raise ValueError("its checksum is wrong")
    return msgspec.json.decode(body + b"}", type=kind)


def set_aside(path: Path) -> Path:
    """Rename a file to `NAME.damaged-1`, or to the next number that is free. Raises OSError."""
    names = (path.with_name(f"{path.name}{_DAMAGED}{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def kept_aside(path: Path) -> list[Path]:
    """What `set_aside` has made of a file, and nobody has taken away since."""
    return sorted(path.parent.glob(f"{glob.escape(path.name)}{_DAMAGED}*"))
