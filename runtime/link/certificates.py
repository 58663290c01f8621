"""The dates and names in a PEM certificate, which `ssl` does not show and a gateway must know."""

import base64
import datetime as dt
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

NOTICE_S = 30 * 86_400.0  # A certificate is due for renewal this long before it expires.

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----(.*?)-----END CERTIFICATE-----", re.DOTALL)
_VERSION, _UTC_TIME = 0xA0, 0x17  # tags


class Certificate(NamedTuple):
    issuer: bytes
    subject: bytes
    from_ts: float
    until_ts: float


def read_certificates(path: Path | None) -> list[Certificate]:
    """None at all if the file cannot be read. Whether they are genuine is for TLS to say."""
    try:
        blocks = _PEM.findall(path.read_bytes()) if path else []
        return [_parse(base64.b64decode(block)) for block in blocks]
    except (OSError, ValueError, IndexError):
        return []


def day(ts: float) -> str:
    return (dt.date(1970, 1, 1) + dt.timedelta(days=min(max(ts, 0.0), 2e11) // 86_400)).isoformat()


def _parse(der: bytes) -> Certificate:
    """By RFC 5280, section 4.1."""
    (_, whole), *_ = _elements(der)
    (_, signed), *_ = _elements(whole)
    fields = [content for tag, content in _elements(signed) if tag != _VERSION]
    _serial, _algorithm, issuer, validity, subject = fields[:5]
    from_ts, until_ts = (_time_ts(*element) for element in _elements(validity))
    return Certificate(issuer, subject, from_ts, until_ts)


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    while der:
        tag, size, start = der[0], der[1], 2
        if size > 127:
            start += size & 127
            size = int.from_bytes(der[2:start])
        yield tag, der[start : start + size]
        der = der[start + size :]


def _time_ts(tag: int, text: bytes) -> float:
    if tag == _UTC_TIME:
        text = (b"20" if text < b"50" else b"19") + text
    return dt.datetime.fromisoformat(f"{text[:8].decode()}T{text[8:].decode()}").timestamp()
