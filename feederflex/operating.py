"""An operator's side of orders: finding the controller, asking it, and waiting for what follows."""

import asyncio
import contextlib
import re
import secrets
from collections.abc import AsyncIterator
from pathlib import Path

from msgspec.structs import replace

from protocol.errors import FeederflexError, InputError
from protocol.messages import decode, encode
from protocol.orders import Answer, Order, Request
from protocol.topics import Name, Topics, checked_name
from runtime.broker import BrokerSettings
from runtime.clock import WallClock
from runtime.link import Link
from runtime.process import login_name, running
from runtime.settings import ServiceSettings, load_settings

REPEAT_S = 1.0  # Messages may be lost, and an order that comes twice counts once.
EFFECT_TICKS = 6  # for which readings are awaited that show an order to be met


class OperatorSettings(ServiceSettings, frozen=True, kw_only=True):
    feeder: Name
    operator: Name
    broker: BrokerSettings = BrokerSettings()


class Unanswered(FeederflexError):
    """No controller has answered in time."""


def find_operator(site: Path, name: str | None = None) -> OperatorSettings:
    """From an operator's settings file, or a site's folder. By default the user's own."""
    if name is not None:
        checked_name(name, "--as")
    if not site.is_dir():
        if site.name == "controller.toml":
            return find_operator(site.parent, name)
        settings = load_settings(site, OperatorSettings)
        if name not in (None, settings.operator):
            raise InputError(f"{site} is for `{settings.operator}`. Leave out --as.")
        return settings
    site = site.absolute() if site == Path() else site  # A lone dot reads badly in a message.
    files = {path.stem: path for path in sorted(site.glob("operators/*.toml"))}
    files = {stem: path for stem, path in files.items() if path.with_suffix(".crt").exists()}
    name = name or (next(iter(files)) if len(files) == 1 else _user())
    if name in files:
        return load_settings(files[name], OperatorSettings)
    if files:
        raise InputError(f"{site} has no operator `{name}`. Give --as {' or '.join(files)}.")
    if not (site / "controller.toml").exists():
        raise InputError(f"{site} is not a site. Give --site a folder or an operator's settings.")

    from controller.settings import ControllerSettings

    controller = load_settings(site / "controller.toml", ControllerSettings)
    if controller.broker.cert_file:
        raise InputError(
            f"{site} has no operator. Run `feederflex certify {site} --operator NAME`, "
            "and give the broker the new rules."
        )
    return OperatorSettings(feeder=controller.feeder, operator=name, broker=controller.broker)


class Line:
    """To the controller that steers. Each call waits for it for `patience_s` at most."""

    def __init__(self, settings: OperatorSettings, patience_s: float) -> None:
        self._settings, self._patience_s = settings, patience_s
        self._topics, self._clock = Topics(settings.feeder), WallClock()
        self._awaited: dict[int, asyncio.Future[Answer]] = {}
        self.link = Link(
            settings.broker,
            self._clock,
            client_id=f"operator-{settings.feeder}-{secrets.token_hex(4)}",
            subscriptions=[self._topics.answer(settings.operator)],
            receive=self._receive,
        )

    async def ask(self, order: Order | None = None) -> Answer:
        seq = secrets.randbits(48)
        answer = self._awaited[seq] = asyncio.Future[Answer]()
        request = encode(Request(seq=seq, ts=self._clock.now(), order=order))
        try:
            async with asyncio.timeout(self._patience_s):
                while not answer.done():
                    await self.link.connected.wait()
                    self.link.send(self._topics.request(self._settings.operator), request)
                    await asyncio.wait([answer], timeout=REPEAT_S)
        except TimeoutError:
            raise Unanswered(self._silence(order)) from None
        finally:
            del self._awaited[seq]
        return answer.result()

    async def give(self, order: Order, before: Answer) -> Answer:
        """`before` is a fresh answer, which dates the order by the controller's own clock."""
        answer = await self.ask(replace(order, ts=before.ts))
        stood, stands = ({each.id for each in told.standing} for told in (before, answer))
        repeated = order.id in stands or order.lifts in stood - stands  # Its first answer was lost.
        if answer.refusal and not repeated:
            raise InputError(f"Refused. {answer.refusal}")
        return answer

    async def effect(self, taken: Answer) -> Answer:
        """The first answer with readings from after the order that meet it, or else the last."""
        answer = taken
        while 0 <= (ticks := answer.ticks - taken.ticks) < EFFECT_TICKS:
            if ticks >= 2 and answer.unmet is None:
                break
            await asyncio.sleep(taken.tick_s / 5)
            answer = await self.ask()
        return answer if ticks >= 0 else await self.effect(answer)  # Another has taken over.

    def _receive(self, _topic: str, payload: bytes) -> None:
        answer = decode(payload, Answer)
        if answer and (awaited := self._awaited.get(answer.seq)) and not awaited.done():
            awaited.set_result(answer)

    def _silence(self, order: Order | None) -> str:
        if order:
            return "The answer was lost, so the order may stand or not. List those that do."
        if not self.link.connected.is_set():
            return "The broker cannot be reached, or turns this operator away."
        return (
            f"No controller of {self._settings.feeder} answered in {self._patience_s:g} s. Check "
            "that one runs, and that the broker's rules from `feederflex certify` admit you."
        )


@contextlib.asynccontextmanager
async def calling(settings: OperatorSettings, patience_s: float) -> AsyncIterator[Line]:
    line = Line(settings, patience_s)
    async with running(line.link.run()):
        yield line


def _user() -> str:
    return re.sub(r"[^a-z0-9]+", "-", login_name().lower()).strip("-")[:64] or "operator"
