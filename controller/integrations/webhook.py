"""Alarms, posted to a webhook in order. A tick only adds to a queue, so nothing can delay it."""

import asyncio
import contextlib
import datetime as dt
import email.utils
import math
import os
import ssl
import urllib.request
from collections import deque
from urllib.parse import urlsplit

import aiohttp

from controller.realtime.alarms.log import AlarmEvent
from controller.realtime.feeder.view import FeederView, SetAlarm
from controller.settings.web import WebhookSettings
from protocol.errors import FeederflexError
from protocol.messages import encode
from runtime.broker import is_loopback

FORMAT_VERSION = 1
MOST_WAITING = 1000  # Beyond it the oldest go, and the ledger still has them.
FIRST_RETRY_S, LONGEST_RETRY_S = 5.0, 60.0
LONGEST_ASKED_S = 3600.0  # that a `Retry-After` can hold the alarms back
PARTING_S = 2.0  # of real time, for what still waits when the controller stops
OWN_ALARM = "webhook"
_NEVER_TAKEN = (400, 413, 422)  # To repeat such a message would hold up all the others.

_WORDS = {
    "raised": "alarm",
    "acknowledged": "acknowledged",
    "cleared": "cleared",
    "unwatched": "no longer watched",
}


class Webhook:
    def __init__(self, feeder: FeederView, settings: WebhookSettings, set_alarm: SetAlarm) -> None:
        self._feeder, self._settings, self._set_alarm = feeder, settings, set_alarm
        self._waiting: deque[bytes] = deque(maxlen=MOST_WAITING)
        self._due = asyncio.Event()
        self._asked_until_s = -math.inf  # The server has asked us to wait.
        feeder.alarm_observers.append(self.note)

    async def run(self) -> None:
        async with aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as session:
            try:
                while True:
                    await self._due.wait()
                    self._due.clear()
                    await self._send_all(session)
            finally:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(PARTING_S):
                        welcome = self._feeder.clock.monotonic() >= self._asked_until_s
                        while welcome and self._waiting and await self._send_next(session):
                            pass

    def note(self, news: AlarmEvent) -> None:
        event, alarm = news
        if alarm.kind == OWN_ALARM or alarm.kind in self._settings.ignore:
            return
        name = self._feeder.settings.feeder
        by = f" by {alarm.acknowledged_by}" if event == "acknowledged" else ""
        message = {
            "version": FORMAT_VERSION,
            "event": event,
            "feeder": name,
            "text": f"Feeder {name}, {_WORDS[event]}{by}: {alarm.text}",
            "alarm": alarm,
        }
        self._waiting.append(encode(message))
        self._due.set()

    async def _send_all(self, session: aiohttp.ClientSession) -> None:
        clock, retry_s = self._feeder.clock, FIRST_RETRY_S
        while self._waiting:
            if await self._send_next(session):
                retry_s = FIRST_RETRY_S
            else:
                await clock.sleep_until(max(clock.monotonic() + retry_s, self._asked_until_s))
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    async def _send_next(self, session: aiohttp.ClientSession) -> bool:
        """Whether the oldest message is done with."""
        message = self._waiting[0]
        try:
            status = await self._post(session, message)
            done = status // 100 == 2 or status in _NEVER_TAKEN
            fault = None if status // 100 == 2 else f"it answers with status {status}"
        except Exception as error:  # Whatever ails the webhook, control goes on.
            done, fault = False, self._explain(error)
        if done and self._waiting[0] is message:
            self._waiting.popleft()
        host = urlsplit(self._settings.url).hostname  # The rest of the address may be a secret.
        text = fault and f"Alarms do not reach the webhook on {host}: {fault}. Check [webhook]."
        self._set_alarm(OWN_ALARM, text)
        return done

    async def _post(self, session: aiohttp.ClientSession, message: bytes) -> int:
        headers, trust = await asyncio.to_thread(self._credentials)
        clock = self._feeder.clock
        async with session.post(
            self._settings.url,
            data=message,
            headers=headers,
            ssl=trust,
            proxy=_proxy_for(self._settings.url),
            allow_redirects=False,
            timeout=aiohttp.ClientTimeout(self._settings.timeout_s),
        ) as response:
            if not response.ok:
                asked_s = _retry_after_s(response.headers.get("Retry-After", ""), clock.now())
                self._asked_until_s = clock.monotonic() + min(asked_s, LONGEST_ASKED_S)
            return response.status

    def _credentials(self) -> tuple[dict[str, str], ssl.SSLContext | bool]:
        """Read for each message, so that a mended file needs no restart."""
        token_file, ca_file = self._settings.token_file, self._settings.ca_file
        headers = {"Content-Type": "application/json"}
        try:
            if token_file:
                token = token_file.read_text("utf-8-sig").strip()
                if not (token and token.isascii() and token.isprintable()):
                    raise ValueError
                headers["Authorization"] = f"Bearer {token}"
        except (OSError, ValueError):
            raise FeederflexError(f"{token_file} cannot be read as one line of ASCII") from None
        try:
            return headers, ssl.create_default_context(cafile=ca_file) if ca_file else True
        except OSError:
            raise FeederflexError(f"{ca_file} cannot be read as a certificate") from None

    def _explain(self, error: Exception) -> str:
        """In words of our own, since the library's may quote the address."""
        match error:
            case FeederflexError():
                return str(error)
            case TimeoutError():
                return f"it does not answer within {self._settings.timeout_s:g} s"
            case aiohttp.ClientProxyConnectionError():
                return "the proxy cannot be reached"
            case aiohttp.ClientHttpProxyError():
                return f"the proxy answers with status {error.status}"
            case aiohttp.ClientConnectorCertificateError():
                return "its certificate is not trusted"
            case aiohttp.ClientSSLError():
                return "it does not speak TLS"
            case OSError(errno=int(number)):
                return os.strerror(number).lower() if number > 0 else "there is no such host"
        return f"the exchange broke off ({type(error).__name__})"


def _proxy_for(url: str) -> str | None:
    """Not by aiohttp's `trust_env`, which would also send the passwords in ~/.netrc."""
    scheme, host = urlsplit(url).scheme, urlsplit(url).hostname or ""
    proxy = urllib.request.getproxies().get(scheme)
    if not proxy or is_loopback(host) or urllib.request.proxy_bypass(host):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _retry_after_s(header: str, ts: float) -> float:
    """It is a number of seconds or a date. Anything else asks for nothing."""
    if header.isdecimal():
        return float(header)
    try:
        date = email.utils.parsedate_to_datetime(header)
        return date.replace(tzinfo=date.tzinfo or dt.UTC).timestamp() - ts
    except (ValueError, OverflowError):
        return 0.0
