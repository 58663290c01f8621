"""The dashboard's data, as JSON. It is made when a browser asks, and is no public interface."""

import datetime as dt
import operator
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict

from controller.grid.distances import from_substations
from controller.grid.network import Grid
from controller.ledger.store import day_span, history
from controller.realtime.alarms.log import Alarm
from controller.realtime.summary import as_shown
from controller.web.layout import geographic, schematic, spanning_trees, supplying_phases
from controller.web.monitor import Monitor, Scene
from protocol.errors import InputError

View = dict[str, Any]

ENDED_ALARMS_SHOWN = 2

_TRENDS = (
    "ts", "v_max_pu", "v_min_pu", "export_kw", "reference_kw", "alpha_min", "alpha_max",
    "balancing_price",
)  # fmt: skip
_TAP = ("name", "lowest", "highest", "port")
_READINGS = ("state", "v_pu", "p_kw", "q_kvar", "available_kw", "soc", "v_a_pu", "v_b_pu", "v_c_pu")


class Day(NamedTuple):
    """One to look back on. Its limits are those of the network as it is now."""

    ledger: Path
    date: dt.date
    zone: dt.tzinfo
    grid: Grid


def status(monitor: Monitor) -> View:
    """Small, and asked for often. `tick` changes when there is a new one to fetch."""
    feeder, settings, scene = monitor.feeder, monitor.feeder.settings, monitor.scene
    return {
        "feeder": settings.feeder,
        "timezone": settings.timezone,
        "tick_s": settings.tick_s,
        "ts": feeder.clock.now(),
        "role": monitor.role,
        "problems": monitor.problems(),
        "alarms": feeder.recent_alarms[: len(feeder.standing_alarms) + ENDED_ALARMS_SHOWN],
        "orders": [{**asdict(order), "text": str(order)} for order in feeder.orders],
        "tick": scene and f"{scene.epoch}-{scene.tick.state.seq}",
    }


def network(scene: Scene) -> View:
    """What changes only with the network. It is slow, and safe to call from a thread."""
    grid, parents = scene.grid, spanning_trees(scene.grid)
    model, places = grid.model, geographic(grid, parents)
    first_ports = [ports[0] for ports in model.ports_of_bus]
    return {
        "epoch": scene.epoch,
        "name": grid.name,
        "nodes": {
            "name": model.buses.names,
            "parent": [parents[node] for node in range(len(parents))],
            "schematic": schematic(parents).tolist(),
            "map": None if places is None else places.tolist(),
            "distance": from_substations(grid)[0][first_ports].tolist(),
        },
        "ports": {
            "node": model.port_bus.tolist(),
            "phase": model.port_phase,
            "supply": supplying_phases(grid, parents),
            "v_min_pu": grid.v_min_pu.tolist(),
            "v_max_pu": grid.v_max_pu.tolist(),
        },
        "edges": model.buses.edges.tolist(),
        "taps": [
            {"tap": tap, **{key: getattr(each, key) for key in _TAP}}
            for tap, each in enumerate(model.tap_changers)
            if each.band
        ],
        "devices": {
            **_columns(grid.devices, ("name", "label", "kind", "first_port", "capacity_mwh")),
            "gateway": scene.routes.gateways,
            "phases": [grid.phases(device) for device in grid.devices],
        },
    }


def live(monitor: Monitor, scene: Scene) -> View:
    tick = scene.tick
    blind = tick.state.v_max_pu is None  # The estimate is then a guess.
    v_pu, taps = np.round(tick.estimate.v_pu, 6).tolist(), tick.estimate.taps.tolist()
    return {
        "epoch": scene.epoch,
        "state": as_shown(tick.state),
        "slot": tick.slot,
        "spending": {"paid": monitor.spending(), "rule": monitor.feeder.settings.ledger.payments},
        "v_pu": [None] * len(v_pu) if blind else v_pu,
        "rated": len(tick.estimate.loading) > 0,
        "positions": [None] * len(taps) if blind else taps,
        "devices": {
            **_columns(tick.telemetry, _READINGS),
            **_columns(tick.incentives, ("alpha", "beta")),
        },
        "trends": _columns(monitor.history, _TRENDS),
    }


def day(asked: Day, recent: Iterable[Alarm]) -> View:
    """It reads the ledger, so call it from a thread. The `recent` alarms may not be there yet."""
    ledger, date, zone, grid = asked
    view = history.feeder_day(ledger, date, zone)
    start_ts, end_ts = day_span(date, zone)
    alarms = {alarm.id: alarm for alarm in view["alarms"]}
    for alarm in recent:
        booked = alarms.get(alarm.id)
        if booked and booked.acknowledged_by and not alarm.acknowledged_by:
            continue
        if alarm.seen_ts >= start_ts and alarm.raised_ts < end_ts:
            alarms[alarm.id] = alarm
    limits = _limits(grid, np.flatnonzero(np.isfinite(grid.v_max_pu)).tolist())
    return {**view, "alarms": list(alarms.values()), "limits": limits}


def device(asked: Day, name: str) -> View:
    """Likewise. One that has left the network has no limits."""
    ledger, date, zone, grid = asked
    view = history.device_day(ledger, date, zone, name)
    if not view["device"]["label"]:
        raise InputError(f"The ledger has no inverter {name!r:.70}.")
    ports = [each.first_port for each in grid.inverters if each.name == name]
    return {**view, "limits": _limits(grid, ports)}


def _limits(grid: Grid, ports: list[int]) -> View:
    """The tightest, and whether they are the same at each of these ports."""
    lows, highs = set(grid.v_min_pu[ports].tolist()), set(grid.v_max_pu[ports].tolist())
    uniform = len(lows) == len(highs) == 1
    return {"low": max(lows, default=None), "high": min(highs, default=None), "uniform": uniform}


def _columns(rows: Iterable[object], keys: Sequence[str]) -> View:
    """A list for each key. A row that is None gives nulls."""
    values, nulls = operator.attrgetter(*keys), (None,) * len(keys)
    table = (nulls if row is None else values(row) for row in rows)
    return dict(zip(keys, zip(*table, strict=True), strict=True))
