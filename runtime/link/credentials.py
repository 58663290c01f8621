"""The files that prove who we are. A renewed one is taken up with no restart."""

import logging
import math

from protocol.errors import InputError
from runtime.broker import Address, BrokerSettings
from runtime.clock import Clock
from runtime.link.certificates import Certificate, day, read_certificates

log = logging.getLogger(__name__)

LOOK_S = 60.0  # between two looks at the files, while the link is up
RENEW = "Run `feederflex certify --renew` in the site's folder, and copy what it writes"


class Credentials:
    def __init__(self, settings: BrokerSettings, clock: Clock) -> None:
        self.context = settings.tls_context()
        self._settings, self._clock = settings, clock
        self._own, self._authorities = self._read()
        self._looked_s = clock.monotonic()
        self._complaint = ""

    def refresh(self) -> None:
        """Files that cannot be used, as while they are being copied, leave the old ones in use."""
        self._looked_s = self._clock.monotonic()
        if (found := self._read()) == (self._own, self._authorities):
            return
        try:
            self.context = self._settings.tls_context()
        except InputError as error:
            if str(error) != self._complaint:  # A link that is down comes here at every attempt.
                log.warning("The certificates that were loaded stay in use. %s", error)
            self._complaint = str(error)
        else:
            (self._own, self._authorities), self._complaint = found, ""
            log.info("Loaded new certificates")

    def ends_ts(self) -> tuple[float, float]:
        """When our certificate expires, and when its CA's does. Infinity for one that we lack."""
        if self.context and self._clock.monotonic() >= self._looked_s + LOOK_S:
            self.refresh()
        issuers_ts = (each.until_ts for each in self._issuers())
        return self._own[0].until_ts if self._own else math.inf, max(issuers_ts, default=math.inf)

    def fault(self, address: Address) -> str | None:
        """What we can see for ourselves of why a broker might turn us away."""
        settings, ts = self._settings, self._clock.now()
        if not address.tls:
            return "If that lasts, it may want TLS and a certificate: write mqtts:// in `urls`"
        if not settings.cert_file:
            return "If that lasts, it may want a certificate: set `cert_file` and `key_file`"
        own_ts, authority_ts = self.ends_ts()
        for path, until_ts in ((settings.cert_file, own_ts), (settings.ca_file, authority_ts)):
            if until_ts < ts:
                return f"The certificate {path} expired on {day(until_ts)}. {RENEW}"
        if self._own and ts < self._own[0].from_ts:
            first = day(self._own[0].from_ts)
            return (
                f"The certificate {settings.cert_file} is not valid before {first}. Check the date"
            )
        if self._own and self._authorities and not self._issuers():
            return (
                f"The certificate {settings.cert_file} is from another authority than "
                f"{settings.ca_file}. Issue one with `feederflex certify` in this site's folder"
            )
        return None

    def _issuers(self) -> list[Certificate]:
        names = {each.issuer for each in self._own}
        return [each for each in self._authorities if each.subject in names]

    def _read(self) -> tuple[list[Certificate], list[Certificate]]:
        if self.context is None:
            return [], []
        settings = self._settings
        return read_certificates(settings.cert_file), read_certificates(settings.ca_file)
