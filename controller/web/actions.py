"""What a user can do: log in and out, give and lift orders, and acknowledge alarms.

These routes exist only where users are set up. The guard has checked the role already.
"""

import asyncio
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
from aiohttp import web

from controller.ledger.store import events, reading
from controller.realtime.feeder.view import Commands
from controller.web.guard import Guard, visitor_of
from controller.web.logins import Logins, TooManyAttempts
from controller.web.monitor import Monitor
from controller.web.users import LONGEST_PASSWORD
from protocol.errors import InputError
from protocol.orders import Action, Order

LONGEST_ORDER_MINUTES = 366 * 24 * 60


class _Form(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A misspelt `device` must not become an order to the whole feeder."""


class _Login(_Form):
    name: Annotated[str, msgspec.Meta(max_length=LONGEST_PASSWORD)]
    password: Annotated[str, msgspec.Meta(max_length=LONGEST_PASSWORD)]


class _Order(_Form):
    """The page chooses `id` and `ts`, so that one that comes twice or late does nothing."""

    id: str
    ts: float
    action: Action
    reason: str
    device: str | None = None
    limit_kw: float | None = None
    lifts: str | None = None
    minutes: Annotated[float, msgspec.Meta(gt=0, le=LONGEST_ORDER_MINUTES)] | None = None


class _Acknowledgement(_Form):
    id: str


F = TypeVar("F", bound=_Form)


class Actions:
    def __init__(self, monitor: Monitor, commands: Commands, guard: Guard, logins: Logins) -> None:
        self._monitor, self._feeder = monitor, monitor.feeder
        self._commands, self._guard, self._logins = commands, guard, logins
        self.routes = [
            web.post("/login", self._login),
            web.post("/logout", self._logout),
            web.post("/orders", self._order),
            web.post("/acknowledge", self._acknowledge),
        ]

    async def _login(self, request: web.Request) -> web.Response:
        form = await _read(request, _Login)
        try:
            token = await self._logins.enter(form.name, form.password, request.remote or "")
        except TooManyAttempts as error:
            wait = {"Retry-After": str(error.wait_s)}
            raise web.HTTPTooManyRequests(text=f"{error}\n", headers=wait) from None
        if token is None:
            raise web.HTTPUnauthorized(text="The name or the password is wrong.\n")
        self._logins.leave(self._guard.token(request))
        response = web.Response(status=204)
        secure = request.secure or request.headers.get("Origin", "").startswith("https:")
        response.set_cookie(
            self._guard.cookie, token, httponly=True, samesite="Strict", secure=secure
        )
        return response

    async def _logout(self, request: web.Request) -> web.Response:
        self._logins.leave(self._guard.token(request))
        response = web.Response(status=204)
        response.del_cookie(self._guard.cookie)
        return response

    async def _order(self, request: web.Request) -> web.Response:
        fields = msgspec.structs.asdict(await _read(request, _Order))
        minutes = fields.pop("minutes")
        until_ts = minutes and self._feeder.clock.now() + 60 * minutes
        self._commands.give(Order(**fields, author=_name(request), until_ts=until_ts))
        return web.Response(status=204)

    async def _acknowledge(self, request: web.Request) -> web.Response:
        wanted = (await _read(request, _Acknowledgement)).id
        if any(alarm.id == wanted for alarm in self._feeder.recent_alarms):
            self._commands.acknowledge([wanted], _name(request))
        else:
            ledger, ts = self._monitor.ledger(), self._feeder.clock.now()
            await asyncio.to_thread(_acknowledge_booked, ledger, wanted, _name(request), ts)
        return web.Response(status=204)


def _acknowledge_booked(ledger: Path, wanted: str, by: str, ts: float) -> None:
    with reading(ledger) as db:
        if not events.alarms_where(db, "id = ?", [wanted]):
            raise InputError("The ledger has no such alarm. Reload the page.")
    events.acknowledge(ledger, [wanted], by, ts)


async def _read(request: web.Request, form: type[F]) -> F:
    try:
        return msgspec.json.decode(await request.read(), type=form)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"The request cannot be read: {error}.") from None


def _name(request: web.Request) -> str:
    visitor = visitor_of(request)
    assert visitor, "The guard admits nobody else."
    return visitor.name
