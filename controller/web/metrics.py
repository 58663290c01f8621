"""`/metrics`, in Prometheus's base units. A value that is unknown has no sample."""

from collections.abc import Iterator

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.realtime.summary import as_shown
from controller.realtime.tick import Tick
from controller.web.monitor import Monitor

TICK_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)

# Each gauge: its key in `ControllerState`, the factor between them, and its help.
_OF_THE_TICK = {
    "voltage_max_pu": ("v_max_pu", 1, "The highest voltage, measured or estimated"),
    "voltage_min_pu": ("v_min_pu", 1, "The lowest voltage, measured or estimated"),
    "loading_max_ratio": ("loading_max", 1, "The fullest line or transformer; 1 is its limit"),
    "export_watts": ("export_kw", 1e3, "Export at the substations"),
    "reference_watts": ("reference_kw", 1e3, "The bid for this slot"),
    "imbalance_watts": ("imbalance_kw", 1e3, "Export less the bid"),
    "available_watts": ("available_kw", 1e3, "What the PV could inject"),
    "injection_watts": ("p_kw", 1e3, "What PV and batteries inject"),
    "balancing_price": ("balancing_price", 1, "The balancing price, in currency per MWh"),
    "devices": ("devices", 1, "Inverters and meters"),
    "stale_devices": ("stale_devices", 1, "Devices that are silent or unreachable"),
    "reporting_inverters": ("reporting_inverters", 1, "Inverters whose power is known"),
    "last_tick_timestamp_seconds": ("ts", 1, "When prices were last set"),
}


class Metrics(Collector):
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._name = monitor.feeder.settings.feeder
        self.registry = prometheus.CollectorRegistry()
        self.registry.register(self)
        prometheus.ProcessCollector(registry=self.registry)
        self._tick_s = prometheus.Histogram(
            "feederflex_tick_seconds",
            "The time to compute and send one tick's prices",
            ["feeder"],
            buckets=TICK_BUCKETS_S,
            registry=self.registry,
        ).labels(self._name)

    def observe(self, tick: Tick) -> None:
        self._tick_s.observe(tick.state.compute_s)

    def collect(self) -> Iterator[Metric]:
        monitor, feeder = self._monitor, self._monitor.feeder
        for name, text, count in (
            ("ticks", "Ticks, also those spent standing by", feeder.ticked.count),
            ("missed_ticks", "Ticks skipped for running late", feeder.missed_ticks),
            ("dropped_messages", "Bad, repeated or excess messages", feeder.dropped_messages),
        ):
            counter = CounterMetricFamily(f"feederflex_{name}", text, labels=["feeder"])
            counter.add_metric([self._name], count)
            yield counter
        yield self._gauge("steering", "1 if this controller steers", monitor.role == "steering")
        yield self._gauge("healthy", "1 if /healthz answers 200", not monitor.problems())
        seen = [alarm.kind for alarm in feeder.standing_alarms if alarm.acknowledged_by]
        for name, text, kinds in (
            ("alarm", "A standing alarm", list(feeder.alarms)),
            ("alarm_acknowledged", "A standing alarm that somebody has acknowledged", seen),
        ):
            alarms = GaugeMetricFamily(f"feederflex_{name}", text, labels=["feeder", "kind"])
            for kind in kinds:
                alarms.add_metric([self._name, kind], 1)
            yield alarms
        if scene := monitor.scene:
            state = as_shown(scene.tick.state)
            for name, (key, factor, text) in _OF_THE_TICK.items():
                if (value := getattr(state, key)) is not None:
                    yield self._gauge(name, text, factor * value)

    def _gauge(self, name: str, text: str, value: float) -> Metric:
        gauge = GaugeMetricFamily(f"feederflex_{name}", text, labels=["feeder"])
        gauge.add_metric([self._name], float(value))
        return gauge
