"""The users file: who may log in, in which role, and a salted scrypt hash of each password."""

import contextlib
import hashlib
import hmac
import os
import re
import secrets
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec

from controller.files import write_atomically
from protocol.errors import InputError
from runtime.settings import Section, load_settings

Role = Literal["viewer", "operator"]

SHORTEST_PASSWORD, LONGEST_PASSWORD = 12, 256
_NAME = r"[a-z0-9][a-z0-9._@-]{0,63}"
_SCRYPT = {"n": 2**15, "r": 8, "p": 3}  # Part of the format's version. A hash takes 32 MiB.


class User(Section, frozen=True, kw_only=True):
    role: Role
    salt: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{32}\Z")]
    scrypt: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{64}\Z")]

    @classmethod
    def new(cls, role: Role, password: str) -> Self:
        if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
            raise InputError(
                f"A password needs {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters, "
                f"and this one has {len(password)}."
            )
        if not password.isprintable():
            raise InputError("The password has a character that a browser cannot type.")
        salt = secrets.token_hex(16)
        return cls(role=role, salt=salt, scrypt=_hashed(password, salt))

    def has(self, password: str) -> bool:
        """It is slow on purpose, so call it outside the event loop."""
        return hmac.compare_digest(_hashed(password, self.salt), self.scrypt)


NOBODY = User(role="viewer", salt="0" * 32, scrypt="0" * 64)
"""Stands in for an unknown name, so that its refusal takes as long as any other."""


class _File(Section, frozen=True, kw_only=True):
    version: Literal[1]
    users: dict[str, User] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.users:
            if not re.fullmatch(_NAME, name):
                raise ValueError(f"{name!r} cannot be a user's name. Write it in lower case")


def as_name(typed: str) -> str:
    """A phone's keyboard adds a capital and a space."""
    return typed.strip().lower()


def read_users(path: Path) -> dict[str, User]:
    if not os.path.lexists(path):
        raise InputError(f"{path} is not there. Make it with `feederflex user`.")
    with contextlib.suppress(OSError):  # The reader says it better.
        if not path.is_file():  # Opening a pipe would wait for ever.
            raise InputError(f"{path} is not a regular file. Check `users_file`.")
    return load_settings(path, _File).users


def write_users(users: Mapping[str, User], path: Path) -> None:
    """A new file belongs to the owner of its folder, so that root can make it for the service."""
    lines = ["# Written by `feederflex user`.", "version = 1"]
    for name, user in sorted(users.items()):
        if not re.fullmatch(_NAME, name):
            raise InputError(
                f"{name!r} cannot be a name. Use up to 64 of a-z, 0-9, `.`, `_`, `@` and `-`."
            )
        lines += ["", f'[users."{name}"]']
        lines += [f'{key} = "{value}"' for key, value in msgspec.structs.asdict(user).items()]
    is_new = not path.exists()
    write_atomically(path, "\n".join([*lines, ""]), private=True)
    if is_new:
        with contextlib.suppress(PermissionError):
            folder = path.parent.stat()
            os.chown(path, folder.st_uid, folder.st_gid)


def _hashed(password: str, salt: str) -> str:
    text = unicodedata.normalize("NFKC", password).encode(errors="replace")
    return hashlib.scrypt(text, salt=bytes.fromhex(salt), **_SCRYPT, maxmem=2**26, dklen=32).hex()
