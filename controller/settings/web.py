"""The `[web]` and `[webhook]` settings."""

from pathlib import Path
from urllib.parse import urlsplit

from runtime.broker import is_loopback
from runtime.settings import Port, Positive, Section


class WebSettings(Section, frozen=True, kw_only=True):
    enabled: bool = True  # serve the dashboard, /metrics and /healthz
    host: str = "127.0.0.1"  # without `users_file`, any other address shows the feeder to others
    port: Port = 8750  # 0 takes a free one
    users_file: Path | None = None  # with it, the dashboard needs a login and takes orders
    cert_file: Path | None = None  # serve HTTPS
    key_file: Path | None = None
    allow_plaintext: bool = False  # permit logins beyond this machine without HTTPS

    def __post_init__(self) -> None:
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("Give `cert_file` and `key_file` together")
        exposed = self.enabled and not (is_loopback(self.host) or self.cert_file)
        if self.users_file and exposed and not self.allow_plaintext:
            raise ValueError(
                "Passwords would cross the network in the clear. Give `cert_file` and `key_file`, "
                "or behind a proxy that adds TLS, set `allow_plaintext = true`"
            )


class WebhookSettings(Section, frozen=True, kw_only=True):
    url: str  # takes a POST for each alarm that is raised, acknowledged or ended
    token_file: Path | None = None  # holds a bearer token
    ca_file: Path | None = None  # who may sign the server's certificate; by default the system's
    timeout_s: Positive = 10.0
    ignore: tuple[str, ...] = ()  # kinds of alarm that are not sent

    def __post_init__(self) -> None:
        try:
            parts = urlsplit(self.url)
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound:
            raise ValueError("`url` is no web address. Write one like https://alerts.example/hook")
