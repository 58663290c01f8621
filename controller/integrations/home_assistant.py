"""Home Assistant's MQTT discovery: retained messages that point its sensors at our own topics."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import NamedTuple

from controller.realtime.feeder.gateways import Routes
from controller.realtime.feeder.view import FeederView
from controller.realtime.tick import LIFETIME_TICKS, Tick
from protocol.messages import encode
from protocol.topics import CONTROLLER

PREFIX = "homeassistant"
ANNOUNCED_A_TICK = 100  # so that a large fleet does not hold up the prices


class _Sensor(NamedTuple):
    key: str
    name: str
    unit: str | None = None
    device_class: str | None = None
    decimals: int | None = 1  # None for text


_METER = (
    _Sensor("state", "State", decimals=None),
    _Sensor("v_pu", "Voltage", "pu", decimals=3),
    _Sensor("p_kw", "Power", "kW", "power"),
    _Sensor("q_kvar", "Reactive power", "kvar", "reactive_power"),
)
_PRICED = (*_METER, _Sensor("alpha", "Charge on injection", "/MWh", decimals=2))
_SENSORS = {
    "meter": _METER,
    "pv": (*_PRICED, _Sensor("available_kw", "Available power", "kW", "power")),
    "battery": (*_PRICED, _Sensor("soc", "State of charge", "%", "battery", decimals=0)),
    CONTROLLER: (
        _Sensor("v_max_pu", "Highest voltage", "pu", decimals=3),
        _Sensor("v_min_pu", "Lowest voltage", "pu", decimals=3),
        _Sensor("export_kw", "Export", "kW", "power"),
        _Sensor("reference_kw", "Bid", "kW", "power"),
        _Sensor("imbalance_kw", "Imbalance", "kW", "power"),
        _Sensor("balancing_price", "Balancing price", "/MWh", decimals=2),
        _Sensor("stale_devices", "Devices with no reading", decimals=0),
        _Sensor("alarms", "Alarms", decimals=0),
    ),
}


class Discovery:
    """An observer. It announces the feeder and its devices, and again after a reload."""

    def __init__(self, feeder: FeederView, retain: Callable[[str, bytes], None]) -> None:
        self._feeder, self._retain = feeder, retain
        self._origin = {"name": "Feederflex", "sw_version": version("feederflex")}
        self._routes: Routes | None = None
        self._waiting: Iterator[tuple[str, bytes]] = iter(())

    def __call__(self, _tick: Tick) -> None:
        if self._feeder.routes is not self._routes:
            self._routes = self._feeder.routes
            self._waiting = self._announcements()
        for topic, payload in itertools.islice(self._waiting, ANNOUNCED_A_TICK):
            self._retain(topic, payload)

    def _announcements(self) -> Iterator[tuple[str, bytes]]:
        feeder, topics = self._feeder, self._feeder.topics
        label = f"Feeder {topics.feeder}"
        yield self._announce(CONTROLLER, CONTROLLER, label, topics.state, _SENSORS[CONTROLLER])
        for device, gateway in zip(feeder.grid.devices, feeder.routes.gateways, strict=True):
            topic = topics.telemetry(gateway, device.name)
            yield self._announce(gateway, device.name, device.label, topic, _SENSORS[device.kind])

    def _announce(
        self, gateway: str, name: str, label: str, state_topic: str, sensors: Sequence[_Sensor]
    ) -> tuple[str, bytes]:
        topics, tick_s = self._feeder.topics, self._feeder.settings.tick_s
        identifier = f"feederflex:{topics.feeder}:{name}"
        shared = {"platform": "sensor", "expire_after": math.ceil(LIFETIME_TICKS * tick_s)}
        config = {
            "device": {"identifiers": [identifier], "name": label},
            "origin": self._origin,
            "state_topic": state_topic,
            "availability": [
                {"topic": topics.status(gateway), "value_template": "{{ value_json.status }}"}
            ],
            "components": {
                each.key: {**shared, "unique_id": f"{identifier}:{each.key}", **_component(each)}
                for each in sensors
            },
        }
        return f"{PREFIX}/device/feederflex-{topics.feeder}/{name}/config", encode(config)


def _component(sensor: _Sensor) -> dict[str, object]:
    value = f"value_json.{sensor.key}"
    if sensor.unit == "%":
        value = f"none if {value} is none else 100 * {value}"
    component = {
        "name": sensor.name,
        "value_template": "{{ " + value + " }}",
        "unit_of_measurement": sensor.unit,
        "device_class": sensor.device_class,
        "state_class": None if sensor.decimals is None else "measurement",
        "suggested_display_precision": sensor.decimals,
    }
    return {key: each for key, each in component.items() if each is not None}
