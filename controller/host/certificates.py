"""The alarm for certificates that are about to expire, wherever the controller can see them."""

import asyncio
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path

from controller.realtime.alarms import listed
from controller.realtime.feeder.gateways import Gateways
from controller.realtime.feeder.view import FeederView, SetAlarm
from runtime.link import Link
from runtime.link.certificates import NOTICE_S, day, read_certificates

LOOK_TICKS = 12

End = tuple[str, float]
"""Whose certificate it is, and when it expires."""


async def watch(view: FeederView, link: Link, gateways: Gateways, set_alarm: SetAlarm) -> None:
    """It ends at once on a link without TLS."""
    clock, settings = view.clock, view.settings
    while link.credentials.context:
        ends = await asyncio.to_thread(in_the_site, settings.broker.cert_file)
        ends += [*on_the_link(link), *gateways.certificates(clock.monotonic())]
        set_alarm("certificate", alarm(ends, clock.now()))
        await clock.sleep_until(clock.monotonic() + LOOK_TICKS * settings.tick_s)


def on_the_link(link: Link) -> Iterator[End]:
    own_ts, authority_ts = link.credentials.ends_ts()
    yield from (("this controller", own_ts), ("the CA", authority_ts))
    yield "the broker", link.broker_until_ts


def in_the_site(cert_file: Path | None) -> list[End]:
    """Those in the folder from `init`, if the controller runs from it. It blocks."""
    if cert_file is None or cert_file.parent.name != "tls":
        return []
    site = cert_file.parent.parent
    return [
        (str(path.relative_to(site)), until_ts)
        for path in sorted(site.glob("*/*.crt"))
        if path not in (cert_file, site / "tls/ca.crt")
        for until_ts in _ends_ts(path, _version(path))
    ]


def alarm(ends: Iterable[End], ts: float) -> str | None:
    due = sorted((until_ts, whose) for whose, until_ts in ends if until_ts <= ts + NOTICE_S)
    if not due:
        return None
    names = listed([f"{whose} ({day(until_ts)})" for until_ts, whose in due])
    return (
        f"Certificates {'have expired' if due[0][0] < ts else 'expire soon'}: {names}. "
        "Run `feederflex certify --renew` in the site's folder, and copy what it writes."
    )


def _version(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


@functools.lru_cache(maxsize=200_000)
def _ends_ts(path: Path, _version: int | None) -> list[float]:
    return [certificate.until_ts for certificate in read_certificates(path)[:1]]
