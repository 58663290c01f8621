"""The controller's settings file."""

from collections import Counter
from pathlib import Path

import msgspec

from controller.settings.control import ControlSettings
from controller.settings.ledger import LedgerSettings
from controller.settings.network import FeederSettings, NetworkSource
from controller.settings.nightly import NightlySettings
from controller.settings.web import WebhookSettings, WebSettings
from controller.settings.zones import zone_named
from protocol.messages import Period
from protocol.topics import CONTROLLER, Name
from runtime.broker import BrokerSettings


class ControllerSettings(FeederSettings, frozen=True, kw_only=True):
    feeder: Name
    tick_s: Period = 5.0
    timezone: str = "UTC"  # of the market's day
    state_dir: Path  # for saved state, bids and the ledger
    bid: Path | None = None  # a bid file, read again whenever it changes
    home_assistant: bool = False  # announce the feeder and its devices by MQTT discovery
    # The devices behind each gateway. Any other device has a gateway of its own name.
    gateways: dict[Name, tuple[Name, ...]] = msgspec.field(default_factory=dict)
    broker: BrokerSettings = BrokerSettings()
    control: ControlSettings = ControlSettings()
    ledger: LedgerSettings = LedgerSettings()
    web: WebSettings = WebSettings()
    webhook: WebhookSettings | None = None
    nightly: NightlySettings | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        zone_named(self.timezone)
        if CONTROLLER in self.gateways:
            raise ValueError(f"No gateway may be named `{CONTROLLER}`. Rename it in `gateways`")
        listed = Counter(device for devices in self.gateways.values() for device in devices)
        if twice := [device for device, count in listed.items() if count > 1]:
            raise ValueError(f"`gateways` lists `{twice[0]}` twice. Keep one")

    @property
    def source(self) -> NetworkSource:
        return super().source._replace(control=self.control)
