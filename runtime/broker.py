"""Where the MQTT brokers are, and how to prove who we are to them."""

import contextlib
import hashlib
import ipaddress
import os
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from protocol.errors import InputError
from runtime.settings import Section


class Address(NamedTuple):
    host: str
    port: int
    tls: bool

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class BrokerSettings(Section, frozen=True, kw_only=True):
    """The `[broker]` table. A password is never written in it, so settings can be shown."""

    urls: tuple[str, ...] = ("mqtt://127.0.0.1:1883",)  # tried in turn
    allow_plaintext: bool = False  # permit mqtt:// beyond this machine
    ca_file: Path | None = None  # without it, the system's authorities are trusted
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None  # the name of an environment variable

    def __post_init__(self) -> None:
        if not self.urls:
            raise ValueError("`urls` is empty. List at least one broker")
        for address in self.addresses():
            if not (address.tls or self.allow_plaintext or is_loopback(address.host)):
                raise ValueError(
                    f"`urls` has plain MQTT to {address}, which anyone on the path can read and "
                    "forge. Use mqtts://, or set `allow_plaintext = true`"
                )
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs `cert_file`")
        if self.password_file and self.password_env:
            raise ValueError("Give `password_file` or `password_env`, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("A password needs a `username`")

    def addresses(self) -> list[Address]:
        return [_parse(url) for url in self.urls]

    def password(self) -> str | None:
        if self.password_env:
            if self.password_env not in os.environ:
                raise InputError(f"`password_env`: {self.password_env} is not set. Export it.")
            return os.environ[self.password_env]
        if self.password_file:
            try:
                return self.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeDecodeError):
                raise InputError(
                    f"{self.password_file}: cannot be read as UTF-8 text. Check `password_file`."
                ) from None
        return None

    def client_id(self, name: str) -> str:
        """An id that only the holder of our key can work out. Call `tls_context` first.

        A broker drops a client when another comes with its id, and NATS lets anyone choose any.
        """
        key_file = self.key_file or self.cert_file
        if key_file is None or not any(address.tls for address in self.addresses()):
            return name
        return f"{name}-{hashlib.sha256(name.encode() + key_file.read_bytes()).hexdigest()[:16]}"

    def tls_context(self) -> ssl.SSLContext | None:
        """A context that checks the broker's certificate and name, if any URL needs one."""
        if not any(address.tls for address in self.addresses()):
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(f"{self.ca_file}: {error.strerror}. Check `ca_file`.") from None
        if self.cert_file:
            try:
                # An empty passphrase, or OpenSSL would wait for one to be typed.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise InputError(
                    f"{self.cert_file}: {error.strerror}. Check that `cert_file` and `key_file` "
                    "are a readable pair in PEM format, with no passphrase."
                ) from None
        return context


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _parse(url: str) -> Address:
    if "@" in url:  # The message leaves the URL out, since it may hold a password.
        raise ValueError("`urls` holds a user name. Use `username` and `password_file` instead")
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0:
            parts.hostname.encode("idna")  # The resolver would raise on a name that fails this.
            tls = parts.scheme == "mqtts"
            return Address(parts.hostname, parts.port or (8883 if tls else 1883), tls)
    raise ValueError(f"`urls` holds {url!r}. Write mqtt://HOST:PORT or mqtts://HOST:PORT")
