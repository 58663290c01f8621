"""A network's loads, inverters and voltage limits."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower
import pandas

from controller.arrays import Complexes, Floats, Integers
from controller.grid.contents import Contents
from controller.grid.devices import SUN, Device, Loads, Names, new_loads
from controller.grid.from_pandapower.checks import element, in_service, numbers, refuse
from controller.grid.from_pandapower.internals import phase_powers_mva, phase_ratings_mva
from controller.grid.from_pandapower.shapes import simbench_shapes
from controller.grid.model import Draft
from controller.grid.voltage_limits import DEFAULT_V_MAX_PU, DEFAULT_V_MIN_PU
from controller.settings.network import Changes
from protocol.messages import Kind

DEFAULT_STORAGE_HOURS = 2.0
_TABLES: dict[str, Kind] = {"sgen": "pv", "asymmetric_sgen": "pv", "storage": "battery"}
# What drives a generator, by words in its `type`. Any other follows the sun.
_SOURCES = {
    "wind": r"wind|^(wp|wt|wea|wka)(?![a-z])",
    "hydro": r"hydro|water|wasser",
    "biomass": r"bio|^bm(?![a-z])",
    "chp": r"chp|bhkw|kwk",
    "other": r"fuel.?cell|diesel|gas|coal|geotherm|waste|batter|storage|motor",
}


def contents_of(
    net: pandapower.pandapowerNet, draft: Draft, changes: Changes, notes: list[str]
) -> Contents:
    """Also adds the generators that take power to the draft's `fixed_mva`."""
    loads, load_rows = _loads(net, draft, notes)
    inverters = list(_inverters(net, draft, notes))
    low, high = _limits(net, draft)
    return Contents(
        inverters=[device for _, device in inverters],
        loads=loads,
        v_min_pu=low,
        v_max_pu=high,
        limits_from="`min_vm_pu` and `max_vm_pu`",
        dead_buses=set(net.bus.index.tolist()) - draft.bus_of_id.keys(),
        closed=_closed(net) | dict(changes.switches),
        switches=[f"switch {index}" for index in net.switch.index],
        shapes=simbench_shapes(
            net,
            dict(zip(load_rows, loads.names, strict=True)),
            {(table, device.index): device.name for table, device in inverters},
        ),
        notes=notes,
    )


def _closed(net: pandapower.pandapowerNet) -> dict[str, bool]:
    return {
        f"{table} {index}": bool(state)
        for table in ("switch", "line", "trafo", "trafo3w", "impedance")
        for index, state in net[table]["closed" if table == "switch" else "in_service"].items()
    }


def _live(net: pandapower.pandapowerNet, draft: Draft, table: str) -> pandas.DataFrame:
    rows = in_service(net, table)
    return rows[rows.bus.isin(list(draft.bus_of_id))]


def _texts(rows: pandas.DataFrame, column: str) -> list[str]:
    values = rows[column].tolist() if column in rows else [None] * len(rows)
    return ["" if pandas.isna(value) else str(value).strip() for value in values]


def _connections(draft: Draft, table: str, rows: pandas.DataFrame) -> tuple[Integers, Complexes]:
    """Each element's ports, and its power on each, before `scaling`."""
    c = 3 if draft.port_phase[0] else 1
    buses = rows.bus.map(draft.bus_of_id).to_numpy(int)
    first = c * buses
    if c > 1 and table != "storage":
        delta = {draft.port_bus[p]: p for p, phase in enumerate(draft.port_phase) if phase == "ab"}
        first = np.where(rows.type == "delta", [delta.get(bus, -1) for bus in buses], first)
    if table.startswith("asymmetric"):
        power = phase_powers_mva(rows)
    else:
        total = np.nan_to_num(numbers(rows, "p_mw")) + 1j * np.nan_to_num(numbers(rows, "q_mvar"))
        power = np.repeat(total[:, None] / c, c, axis=1)
    ports = first.astype(int)[:, None] + np.arange(c)
    return ports, power if c > 1 else power.sum(axis=1, keepdims=True)


def _loads(
    net: pandapower.pandapowerNet, draft: Draft, notes: list[str]
) -> tuple[Loads, list[tuple[str, int]]]:
    names: list[str] = []
    elements, legs = [], []
    for table in ("load", "asymmetric_load"):
        rows = _live(net, draft, table)
        if rows.filter(like="const_").fillna(0).to_numpy().any():
            notes.append("Loads that depend on voltage are taken as constant power.")
        ports, power = _connections(draft, table, rows)
        load, phase = np.nonzero((power != 0) | ~power.any(axis=1, keepdims=True))
        power = power * numbers(rows, "scaling").to_numpy()[:, None]
        legs.append((len(names) + load, ports[load, phase], power[load, phase]))
        for index, name in zip(rows.index, _texts(rows, "name"), strict=True):
            names.append(name or f"{table}-{index}")
            elements.append((table, index))
    return new_loads(names, *map(np.concatenate, zip(*legs, strict=True))), elements


def _inverters(
    net: pandapower.pandapowerNet, draft: Draft, notes: list[str]
) -> Iterator[tuple[str, Device]]:
    """Static generators as inverters and storage as batteries, where they are energised."""
    names = _names(net)
    for table, kind in _TABLES.items():
        rows = _live(net, draft, table)
        ports, power = _connections(draft, table, rows)
        steady = power * np.nan_to_num(numbers(rows, "scaling").to_numpy(), nan=1.0)[:, None]
        weights = _phase_weights(rows, power)
        columns = zip(
            rows.index.tolist(),
            rows.bus.tolist(),
            _texts(rows, "name"),
            _texts(rows, "type"),
            _ratings_mva(rows, power.sum(axis=1).real).tolist(),
            np.fmin(-numbers(rows, "min_q_mvar"), numbers(rows, "max_q_mvar")).fillna(np.inf),
            strict=True,
        )
        for row, (index, bus, label, text, rating_mva, q_max_mvar) in enumerate(columns):
            steady_mva = complex(steady[row].sum())
            if kind == "pv" and steady_mva.real < 0:
                draft.fixed_mva[ports[row]] += steady[row]
                notes.append(f"{element(net, table, index)} takes power, so it is a fixed load.")
            elif not 0 < rating_mva < math.inf:
                notes.append(
                    f"{element(net, table, index)} has no rating, and is left out. "
                    "Set its `sn_mva`."
                )
            else:
                used = weights[row] > 0
                name, pv = names[table, index], kind == "pv"
                capacity_mwh, soc = (0.0, 0.0) if pv else _store(net, index, rating_mva, notes)
                device = Device(
                    name,
                    label or name,
                    kind,
                    int(bus),
                    first_port=0,
                    index=index,
                    rating_mva=rating_mva,
                    capacity_mwh=capacity_mwh,
                    soc=soc,
                    shares=tuple(weights[row, used].tolist()) if used.sum() > 1 else (),
                    q_max_mvar=max(q_max_mvar, 0.0),
                    source=_source(text.lower()) if pv else SUN,
                    steady_mva=steady_mva if pv else 0j,
                )
                yield table, device.on(ports[row, used].tolist())


def _ratings_mva(rows: pandas.DataFrame, p_mw: Floats) -> Floats:
    rating = numbers(rows, "sn_mva").to_numpy()
    for other in (phase_ratings_mva(rows).sum(axis=1), p_mw, numbers(rows, "max_p_mw")):
        rating = np.where(rating > 0, rating, np.abs(other))
    return np.asarray(rating)


def _phase_weights(rows: pandas.DataFrame, power: Complexes) -> Floats:
    """How an inverter's power is spread: as in the file, or else as its ratings, or else evenly."""
    weights = np.abs(power.real)
    for other in (phase_ratings_mva(rows)[:, : power.shape[1]], 1.0):
        weights = np.where(weights.any(axis=1, keepdims=True), weights, other)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _source(text: str) -> str:
    if re.search(r"pv|solar|photov", text):
        return SUN
    return next((source for source, words in _SOURCES.items() if re.search(words, text)), SUN)


def _names(net: pandapower.pandapowerNet) -> dict[tuple[str, Any], str]:
    """Elements out of service get names too, so that switching renames nothing."""
    names, claimed = Names(), {}
    for table in ("sgen", "storage", "asymmetric_sgen"):
        rows = net[table].sort_index()
        for index, label in zip(rows.index, _texts(rows, "name"), strict=True):
            claimed[table, index] = names.claim(label, _TABLES[table], index)
    return claimed


def _store(
    net: pandapower.pandapowerNet, index: int, rating_mva: float, notes: list[str]
) -> tuple[float, float]:
    """A battery's capacity and state of charge."""
    row = net.storage.loc[[index]]
    capacity_mwh, percent = numbers(row, "max_e_mwh").item(), numbers(row, "soc_percent").item()
    if not capacity_mwh > 0:
        capacity_mwh = DEFAULT_STORAGE_HOURS * rating_mva
        name = element(net, "storage", index)
        notes.append(f"{name} has no `max_e_mwh`; taking {capacity_mwh:g} MWh.")
    return capacity_mwh, percent / 100 if 0 <= percent <= 100 else 0.5


def _limits(net: pandapower.pandapowerNet, draft: Draft) -> tuple[Floats, Floats]:
    """Each port's tightest limits. pandapower writes 0 and 2 for limits that were not set."""
    buses = net.bus.loc[list(draft.bus_of_id)]
    low, high = numbers(buses, "min_vm_pu"), numbers(buses, "max_vm_pu")
    low, high = low.where(low > 0), high.where((high > 0) & (high < 2))
    crossed = low.fillna(DEFAULT_V_MIN_PU) > high.fillna(DEFAULT_V_MAX_PU)
    refuse(net, "bus", crossed, "has `min_vm_pu` above `max_vm_pu`. Set both, in pu.")
    v_min_pu, v_max_pu = np.full((2, len(draft.buses.ids)), np.nan)
    np.fmax.at(v_min_pu, list(draft.bus_of_id.values()), low.to_numpy())
    np.fmin.at(v_max_pu, list(draft.bus_of_id.values()), high.to_numpy())
    return v_min_pu[draft.port_bus], v_max_pu[draft.port_bus]
