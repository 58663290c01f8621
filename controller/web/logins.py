"""Who is logged in, and who has guessed too often. Both are forgotten at a restart."""

import asyncio
import logging
import math
import secrets
from pathlib import Path
from typing import NamedTuple

from controller.realtime.feeder.view import FeederView, SetAlarm
from controller.web.users import NOBODY, Role, User, as_name, read_users
from protocol.errors import FeederflexError

log = logging.getLogger(__name__)

SESSION_S = 12 * 3600.0  # from an operator's login, and from a viewer's last request
SESSIONS_A_USER = 20
ATTEMPTS_KEPT_S = 300.0
# The most wrong passwords in that time. The first is low and names the address, so that a stranger
# elsewhere cannot so easily lock an operator out.
FOR_A_NAME_FROM_AN_ADDRESS, FROM_AN_ADDRESS, FOR_A_NAME = 5, 20, 50
MOST_WAITING = 8  # for their turn to be hashed


class TooManyAttempts(FeederflexError):
    def __init__(self, wait_s: float) -> None:
        self.wait_s = math.ceil(wait_s)
        super().__init__(f"Too many attempts. Try again in {self.wait_s} s.")


class Visitor(NamedTuple):
    name: str
    role: Role


class _Session(NamedTuple):
    name: str
    scrypt: str  # A new password ends the sessions of the old one.
    until_s: float


class _Attempt(NamedTuple):
    name: str
    address: str
    until_s: float


class Logins:
    def __init__(self, feeder: FeederView, set_alarm: SetAlarm, users_file: Path) -> None:
        self._set_alarm = set_alarm
        self._feeder, self._clock, self._path = feeder, feeder.clock, users_file
        self._users: dict[str, User] = {}
        self._sessions: dict[str, _Session] = {}
        self._attempts: list[_Attempt] = []
        self._hashing = asyncio.Lock()  # one at a time, which leaves a core to the ticks
        self._waiting = 0

    async def run(self) -> None:
        """Read the users again at each tick."""
        ticked = self._feeder.ticked
        while True:
            count = ticked.count
            await self._read()
            await ticked.reached(count + 1)

    async def enter(self, typed_name: str, password: str, address: str) -> str | None:
        """The token of a new session, or None. An attempt counts until it proves right."""
        name = as_name(typed_name)
        self._count(name, address)
        self._waiting += 1
        try:
            async with self._hashing:
                await self._read()
                user = self._users.get(name, NOBODY)
                right = await asyncio.to_thread(user.has, password)
        finally:
            self._waiting -= 1
        if not right:  # An unknown name may be a password in the wrong field.
            who = "an unknown name" if user is NOBODY else name
            log.warning("Login refused: %s, from %s", who, address)
            return None
        log.info("Login: %s, from %s", name, address)
        self._attempts = [each for each in self._attempts if each[:2] != (name, address)]
        own = [token for token, session in self._sessions.items() if session.name == name]
        for token in own[: 1 - SESSIONS_A_USER]:
            self.leave(token)
        token = secrets.token_urlsafe(32)
        self._sessions[token] = _Session(name, user.scrypt, self._clock.monotonic() + SESSION_S)
        return token

    def visitor(self, token: str) -> Visitor | None:
        session, now_s = self._sessions.get(token), self._clock.monotonic()
        user = self._users.get(session.name) if session else None
        if not (session and user and user.scrypt == session.scrypt and now_s < session.until_s):
            self.leave(token)
            return None
        if user.role == "viewer":  # so that a screen on the wall stays on
            self._sessions[token] = session._replace(until_s=now_s + SESSION_S)
        return Visitor(session.name, user.role)

    def leave(self, token: str) -> None:
        self._sessions.pop(token, None)

    def _count(self, name: str, address: str) -> None:
        now_s = self._clock.monotonic()
        self._attempts = recent = [each for each in self._attempts if each.until_s > now_s]
        for alike, most in (
            ([each for each in recent if each[:2] == (name, address)], FOR_A_NAME_FROM_AN_ADDRESS),
            ([each for each in recent if each.address == address], FROM_AN_ADDRESS),
            ([each for each in recent if each.name == name], FOR_A_NAME),
        ):
            if len(alike) >= most:
                raise TooManyAttempts(alike[-most].until_s - now_s)
        if self._waiting >= MOST_WAITING:
            raise TooManyAttempts(5)
        recent.append(_Attempt(name, address, now_s + ATTEMPTS_KEPT_S))

    async def _read(self) -> None:
        """A bad file never opens the dashboard, and nor does it throw out those who are in."""
        try:
            self._users = await asyncio.to_thread(read_users, self._path)
        except Exception as error:  # Damage can make a parser raise anything.
            fault = error if isinstance(error, FeederflexError) else f"{self._path} is damaged."
            fate = "The users stay as they were." if self._users else "Nobody can log in."
            self._set_alarm("users_file", f"{fault} {fate}")
        else:
            empty = f"{self._path} has no user. Add one with `feederflex user`."
            self._set_alarm("users_file", None if self._users else empty)
