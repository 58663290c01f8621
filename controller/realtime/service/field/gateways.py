"""All that the controller hears from gateways, and what it concludes about them."""

import itertools
import logging
from collections.abc import Iterator

from controller.realtime.estimation.alarms import listed
from controller.realtime.service.expiry import End
from controller.realtime.service.field.floods import Floods
from controller.realtime.service.field.intake import Intake
from controller.realtime.service.field.presence import Presence
from controller.realtime.service.routes import Routes
from controller.realtime.tick import Controller, Tick
from protocol.messages import Status, decode, encode
from protocol.topics import Topics
from runtime.link import Link

log = logging.getLogger(__name__)

STRANGERS = "unknown gateways"


class Gateways:
    def __init__(self, link: Link, topics: Topics, controller: Controller, routes: Routes) -> None:
        self.floods = Floods()
        self._link, self._topics = link, topics
        self._presence = Presence()
        self._statuses: set[str] = set()  # the gateways whose status has come in this tick
        self.follow(controller, routes)

    def follow(self, controller: Controller, routes: Routes) -> None:
        """Go on with this network."""
        self._controller, self._routes = controller, routes
        self._intake = Intake(routes, controller.inbox)
        self._listen()

    def take(self, topic: str, payload: bytes, now_s: float) -> bool:
        """False for a message that is dropped."""
        device = self._routes.device_of_topic.get(topic)
        if device is not None and self._intake.take(device, payload, now_s):
            return True
        gateway, _, rest = topic.removeprefix(f"{self._topics.root}/").partition("/")
        devices = self._routes.devices_behind[gateway]
        if rest == "status":
            return self._take_status(gateway, devices, payload)
        if device is None:
            self._intake.misrouted(gateway, rest.removesuffix("/telemetry"))
        self._count(gateway, devices, payload)
        return False

    def before_tick(self, now_s: float) -> str | None:
        """Call in every tick. Gives the alarm for floods."""
        muted, garbled = self.floods.muted, self._intake.tick(now_s)
        if muted:
            garbled.update(at for at, name in enumerate(self._routes.gateways) if name in muted)
        self._controller.garbled = garbled
        self._statuses.clear()
        alarm = (
            f"Flooding, and not listened to for now: {listed(sorted(muted))}." if muted else None
        )
        if self.floods.tick():
            self._listen()
        return alarm

    def after_tick(self, tick: Tick) -> dict[str, str]:
        """Call in each tick that is steered. Gives its alarms."""
        gateways = self._routes.gateways
        heard = set(itertools.compress(gateways, tick.telemetry))
        heard.update(gateways[device] for device in self._controller.garbled)
        for gateway, online in self._presence.corrections(heard):
            if not online:
                log.warning(
                    "Gateway %s is silent, yet its last will has not come. It may be revoked, or "
                    "have other devices than the settings say. It is now shown as offline",
                    gateway,
                )
            status = Status.of(online, seq=tick.state.seq, ts=tick.state.ts)
            self._link.send(self._topics.status(gateway), encode(status), retained=True)
        return dict(self._intake.alarms(tick))

    def certificates(self, now_s: float) -> Iterator[End]:
        """As the gateways themselves tell."""
        for gateway, device in {name: at for at, name in enumerate(self._routes.gateways)}.items():
            told = self._controller.inbox.latest(device, now_s)
            if told and told.certificate_until_ts is not None:
                yield f"gateway {gateway}", told.certificate_until_ts

    def _take_status(self, gateway: str, devices: int, payload: bytes) -> bool:
        """A gateway's second in one tick is still read, but counts towards a flood."""
        if gateway in self._statuses or len(payload) > Status.MAX_BYTES or not devices:
            self._count(gateway, devices, payload)
        status = decode(payload, Status)
        if status and devices:
            self._statuses.add(gateway)
            self._presence.hear(gateway, bool(status.online))
        elif devices:
            self._count(gateway, devices, payload)
        return status is not None

    def _count(self, gateway: str, devices: int, payload: bytes) -> None:
        if self.floods.count(gateway if devices else STRANGERS, devices, len(payload)):
            self._listen()

    def _listen(self) -> None:
        """A filter cannot leave one gateway out, so while one is muted the others are listed."""
        muted, topics = self.floods.muted, self._topics
        heard = (
            [name for name in self._routes.devices_behind if name not in muted] if muted else None
        )
        for topic in (lambda name: topics.telemetry(name, "+"), topics.status):
            self._link.narrow(topic("+"), None if heard is None else map(topic, heard))
