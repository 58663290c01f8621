"""All that the controller hears from gateways, and what it concludes about them.

Its conclusions go by name, and so outlast a network.
"""

import itertools
import logging
import operator
from collections import Counter
from collections.abc import Container, Iterator, Sequence

from controller.grid.devices import Device
from controller.realtime.alarms import listed
from controller.realtime.estimation.readings import Inbox
from controller.realtime.feeder.outbox import Delivery, Narrow, Outbox, Publish
from controller.realtime.tick import LIFETIME_TICKS, Tick
from controller.settings import ControllerSettings
from protocol.messages import Status, Telemetry, complaint, decode, encode
from protocol.topics import Topics

log = logging.getLogger(__name__)

STRANGERS = "unknown gateways"
MESSAGES_A_TICK = 10  # from one device; more are dropped unread
MUTED_TICKS = 12
# Dropped messages in one tick. The backlog of an honest gateway stays far below this.
ALLOWANCE, ALLOWANCE_PER_DEVICE = 1000, 100
BYTES_PER_MESSAGE = 1024  # A longer message counts as several.
PATIENCE_TICKS = 12  # for which a status may be at odds with the telemetry
MOST_A_TICK = 100  # of statuses that are put right

_DAMAGED = operator.attrgetter("state_damaged")
_GARBLED = {
    "malformed": "Telemetry is malformed, and dropped: {}. For {}: {}.",
    "misrouted": "Telemetry comes by the wrong gateway: {}. For {} it is {}. See `gateways`.",
}


class Routes:
    """Each device's topics. It is heard only through its gateway, so none speaks for another."""

    def __init__(self, settings: ControllerSettings, devices: Sequence[Device]) -> None:
        topics = Topics(settings.feeder)
        behind = {name: gateway for gateway, names in settings.gateways.items() for name in names}
        pairs = [(behind.get(device.name, device.name), device.name) for device in devices]
        self.names = [device.name for device in devices]
        self.gateways = [gateway for gateway, _ in pairs]
        self.device_of_name = {device.name: index for index, device in enumerate(devices)}
        self.devices_behind = Counter(self.gateways)
        self.incentive_topics = [topics.incentive(*pair) for pair in pairs]
        self.device_of_topic = {topics.telemetry(*pair): index for index, pair in enumerate(pairs)}
        self.unknown = sorted(behind.keys() - {device.name for device in devices})
        """Names in `gateways` that are not, or not now, on the network."""


class Gateways:
    def __init__(self, topics: Topics, outbox: Outbox, routes: Routes, inbox: Inbox) -> None:
        self.floods = Floods()
        self.garbled: list[int] = []
        """The devices that are not silent, though nothing of theirs is in the inbox."""
        self._topics, self._outbox = topics, outbox
        self._presence = Presence()
        self._statuses: set[str] = set()  # the gateways whose status has come in this tick
        self._ticks = 0
        self._faults: dict[str, tuple[int, str, str]] = {}  # a device's: tick, kind and cause
        self._causes: dict[str, tuple[str, str]] = {}  # of those faults that leave no reading
        self.follow(routes, inbox)

    def follow(self, routes: Routes, inbox: Inbox) -> None:
        """Go on with this network."""
        self._routes, self._inbox = routes, inbox
        self._heard = [0] * len(routes.names)
        self._listen()

    def take(self, topic: str, payload: bytes, now_s: float) -> bool:
        """False for a message that is dropped."""
        routes = self._routes
        device = routes.device_of_topic.get(topic)
        if device is not None and self._take_telemetry(device, payload, now_s):
            return True
        gateway, _, rest = topic.removeprefix(f"{self._topics.root}/").partition("/")
        devices = routes.devices_behind[gateway]
        if rest == "status":
            return self._take_status(gateway, devices, payload)
        if device is None and (name := rest.removesuffix("/telemetry")) in routes.device_of_name:
            cause = f"{gateway[:64]!r}, and not {routes.gateways[routes.device_of_name[name]]!r}"
            self._faults[name] = self._ticks, "misrouted", cause
        self._count(gateway, devices, payload)
        return False

    def before_tick(self, now_s: float) -> str | None:
        """Call in every tick. Gives the alarm for floods."""
        routes, muted = self._routes, self.floods.muted
        self._heard, self._ticks = [0] * len(routes.names), self._ticks + 1
        self._statuses.clear()
        self._faults = {
            name: fault
            for name, fault in self._faults.items()
            if fault[0] >= self._ticks - LIFETIME_TICKS and name in routes.device_of_name
        }
        self._causes = {
            name: self._faults[name][1:]
            for name in sorted(self._faults, key=routes.device_of_name.__getitem__)
            if self._inbox.latest(routes.device_of_name[name], now_s) is None
        }
        self.garbled = [routes.device_of_name[name] for name in self._causes]
        if not muted:
            self.floods.tick()
            return None
        self.garbled += [at for at, name in enumerate(routes.gateways) if name in muted]
        if self.floods.tick():
            self._listen()
        return f"Flooding, and not listened to for now: {listed(sorted(muted))}."

    def after_tick(self, tick: Tick) -> dict[str, str]:
        """Call in each tick that is steered. Gives its alarms."""
        gateways = self._routes.gateways
        heard = set(itertools.compress(gateways, tick.telemetry))
        heard.update(gateways[device] for device in self.garbled)
        for gateway, online in self._presence.corrections(heard):
            if not online:
                log.warning(
                    "Gateway %s is silent, yet its last will has not come. It may be revoked, or "
                    "have other devices than the settings say. It is now shown as offline",
                    gateway,
                )
            status = encode(Status.of(online, seq=tick.state.seq, ts=tick.state.ts))
            self._outbox.append(Publish(self._topics.status(gateway), status, Delivery.RETAINED))
        return dict(self._alarms(tick))

    def certificates(self, now_s: float) -> Iterator[tuple[str, float]]:
        """Whose each is and when it expires, as the gateways themselves tell."""
        for gateway, device in {name: at for at, name in enumerate(self._routes.gateways)}.items():
            told = self._inbox.latest(device, now_s)
            if told and told.certificate_until_ts is not None:
                yield f"gateway {gateway}", told.certificate_until_ts

    def _alarms(self, tick: Tick) -> Iterator[tuple[str, str]]:
        for kind, text in _GARBLED.items():
            if names := [name for name, cause in self._causes.items() if cause[0] == kind]:
                yield kind, text.format(listed(names), names[0], self._causes[names[0]][1])
        if any(map(_DAMAGED, filter(None, tick.telemetry))):
            told = zip(self._routes.names, tick.telemetry, strict=True)
            names = [name for name, each in told if each and each.state_damaged]
            yield (
                "gateway_damaged",
                f"A gateway has set aside a damaged file of {listed(names)}. Its log says which. "
                "Delete that file to clear this.",
            )

    def _take_telemetry(self, device: int, payload: bytes, now_s: float) -> bool:
        self._heard[device] += 1
        if self._heard[device] > MESSAGES_A_TICK:
            return False
        if telemetry := decode(payload, Telemetry):
            return self._inbox.accept(device, telemetry, now_s)
        cause = complaint(payload, Telemetry) or ""
        self._faults[self._routes.names[device]] = self._ticks, "malformed", cause
        return False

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
            self._outbox.append(Narrow(topic("+"), None if heard is None else [*map(topic, heard)]))


class Floods:
    """Which gateways send so much rubbish that the broker should stop passing it on.

    Dropping a flood is not enough. It shares one connection with everything else, so the other
    gateways' readings and the controller's own lease would queue behind it.
    """

    def __init__(self) -> None:
        self.muted: dict[str, int] = {}
        """The ticks that each muted gateway has left."""
        self._dropped: Counter[str] = Counter()

    def count(self, gateway: str, devices: int, size_bytes: int) -> bool:
        """Note a dropped message, and say whether it is the one that mutes its gateway."""
        self._dropped[gateway] += 1 + size_bytes // BYTES_PER_MESSAGE
        allowed = ALLOWANCE + ALLOWANCE_PER_DEVICE * devices
        if self._dropped[gateway] <= allowed or gateway in self.muted:
            return False
        self.muted[gateway] = MUTED_TICKS
        return True

    def tick(self) -> bool:
        """Start counting anew, and say whether a gateway may be heard again."""
        self._dropped.clear()
        before = len(self.muted)
        self.muted = {gateway: left - 1 for gateway, left in self.muted.items() if left > 1}
        return len(self.muted) < before


class Presence:
    """Keeps each gateway's retained status true.

    A gateway that has lost its rights cannot say that it is gone: the broker drops its last will
    too. So the controller says it, and takes it back when the gateway is heard again.
    """

    def __init__(self) -> None:
        self._online: dict[str, bool] = {}
        self._odd_ticks: dict[str, int] = {}

    def hear(self, gateway: str, online: bool) -> None:
        if self._online.get(gateway) != online:
            self._odd_ticks.pop(gateway, None)
        self._online[gateway] = online

    def corrections(self, heard: Container[str]) -> Iterator[tuple[str, bool]]:
        """Call once a tick, with the gateways that have sent telemetry of any kind."""
        odd = (name for name, online in self._online.items() if online != (name in heard))
        self._odd_ticks = {name: self._odd_ticks.get(name, 0) + 1 for name in odd}
        due = [name for name, ticks in self._odd_ticks.items() if ticks >= PATIENCE_TICKS]
        for name in due[:MOST_A_TICK]:
            self.hear(name, name in heard)
            yield name, name in heard
