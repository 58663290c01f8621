"""A draft of the model, from pandapower's matrices."""

from functools import partial
from typing import Any

import numpy as np
import pandapower
import scipy.sparse

from controller.arrays import Complexes, Floats, Integers, Records
from controller.grid.flow.circuit import GENERATOR, GROUND, PORT, SOURCE, TAPPED
from controller.grid.flow.measurements import TERM, terms
from controller.grid.from_pandapower.checks import element, in_service, numbers
from controller.grid.from_pandapower.internals import ASYMMETRIC, Internals
from controller.grid.from_pandapower.places import names_and_places
from controller.grid.from_pandapower.ratings import limits_mva
from controller.grid.from_pandapower.tap_changers import tap_changers
from controller.grid.model import UNRATED_MVA, Branches, Buses, Draft, entries, join, tapped_parts
from controller.grid.taps import TapChanger


def draft_of(
    net: pandapower.pandapowerNet, inner: Internals, metered: set[tuple[str, int]], notes: list[str]
) -> Draft:
    """Port and node c·b + k are both phase k of bus b. Ports between two phases come after."""
    c, buses = inner.conductors, len(inner.base_kv)
    nodes = (c * inner.ends[:, :, None] + np.arange(c)).reshape(-1, 2 * c)  # of each branch
    own = _own_matrices(inner, nodes)
    y, v_no_load, sources = _with_sources(inner, nodes)
    ports, port_bus, phases = _ports(net, inner)
    impedance_pu = 1 / np.abs(own[:, :c, c:]).max(axis=(1, 2))

    tap, on_winding = np.zeros(len(nodes), dtype=int), np.zeros(nodes.shape, dtype=int)
    changers: list[TapChanger] = []
    tapped = []
    for row, side, changer in tap_changers(net, inner, notes):
        tap[row], on_winding[row, c * side : c * side + c] = len(changers), 1
        tapped.append(tapped_parts(nodes[row], own[row], on_winding[row], len(changers)))
        changers.append(changer)
    # A regulator goes by the positive sequence.
    watched = np.array([changer.port for changer in changers], dtype=int)[:, None] + np.arange(c)
    turn = np.exp(2j * np.pi / 3 * np.arange(c)) / c

    limit_mva = limits_mva(net, inner) / c
    watched_rows = np.array([each[:2] in metered for each in inner.branch_elements])
    rated = np.flatnonzero(np.isfinite(limit_mva).any(axis=1) | watched_rows)
    limit_mva = np.minimum(limit_mva, UNRATED_MVA)
    line_kv = inner.base_kv[inner.ends[rated]] * np.sqrt(3) / c
    end, phase = np.divmod(np.arange(2 * c), c)
    branch_terms = terms(
        measurement=(2 * (c * np.arange(len(rated))[:, None] + phase) + end)[:, :, None],
        node=nodes[rated, None, :],
        weight=own[rated] * (1 / limit_mva[rated][:, end, None]),
        tap=tap[rated, None, None],
        power=on_winding[rated, :, None] + on_winding[rated, None, :],
    )
    ids, names, places = names_and_places(net, inner.bus_of_index, buses)
    return Draft(
        y=y,
        v_no_load=v_no_load,
        ports=ports,
        sources=sources,
        generators=_generators(net, inner),
        tapped=join(tapped, TAPPED),
        branch_terms=branch_terms,
        regulator_terms=join([terms(np.arange(len(changers))[:, None], watched, turn)], TERM),
        buses=Buses(ids, names, inner.base_kv, places, inner.ends, impedance_pu),
        port_bus=port_bus,
        port_phase=phases,
        port_measures_bus=ports["minus"] == GROUND,
        bus_of_id=inner.bus_of_index,
        substations=[tuple(range(c * bus, c * bus + c)) for bus in inner.sources.tolist()],
        fixed_mva=np.pad(np.repeat(inner.fixed_mva / c, c), (0, len(ports) - c * buses)),
        branches=Branches(
            [inner.branch_elements[row][:2] for row in rated for _ in range(c)],
            phases[:c] * len(rated),
            np.repeat(impedance_pu[rated], c),
            nodes[rated].reshape(-1, 2, c).transpose(0, 2, 1).reshape(-1, 2),
            np.repeat(limit_mva[rated], c, axis=0),
            np.repeat(line_kv, c, axis=0),
        ),
        tap_changers=changers,
        describe=partial(element, net),
    )


def _own_matrices(inner: Internals, nodes: Integers) -> Complexes:
    """For each branch: the current into each of its conductors, from their voltages."""
    c = inner.conductors
    rows, columns = np.broadcast_arrays(np.arange(c * len(nodes)).reshape(-1, c, 1), nodes[:, None])
    halves = (entries(y, rows.ravel(), columns.ravel()) for y in (inner.y_from, inner.y_to))
    return np.concatenate([half.reshape(rows.shape) for half in halves], axis=1)


def _with_sources(
    inner: Internals, branch_nodes: Integers
) -> tuple[scipy.sparse.coo_array, Complexes, Records]:
    """On three phases, each source gets three hidden nodes, behind its impedance."""
    c, count = inner.conductors, len(inner.v)
    terminals = c * inner.sources[:, None] + np.arange(c)
    hidden = count + np.arange(terminals.size).reshape(-1, c)
    sources = np.zeros(terminals.size, SOURCE)
    sources["held"] = sources["terminal"] = terminals.ravel()
    sources["substation"] = np.repeat(np.arange(len(terminals)), c)
    given = inner.y.tocoo()
    parts: list[Any] = [(given.data, given.row, given.col)]
    parts.append(np.broadcast_arrays(0j, branch_nodes[:, :, None], branch_nodes[:, None]))
    v_no_load = inner.v
    if c > 1:
        sources["held"], both = hidden.ravel(), np.hstack([terminals, hidden])
        own = np.kron([[1, -1], [-1, 1]], inner.y_source)
        parts.append(np.broadcast_arrays(own, both[:, :, None], both[:, None]))
        v_no_load = np.append(inner.v, inner.v[terminals])
    values, rows, columns = (np.concatenate([p[k].ravel() for p in parts]) for k in range(3))
    size = len(v_no_load)
    return scipy.sparse.coo_array((values, (rows, columns)), (size, size)), v_no_load, sources


def _ports(net: pandapower.pandapowerNet, inner: Internals) -> tuple[Records, Integers, list[str]]:
    c, buses = inner.conductors, len(inner.base_kv)
    delta: set[int] = set()
    for table in ("load", "sgen", *ASYMMETRIC) if c > 1 else ():
        rows = net[table][net[table].type == "delta"]
        delta |= {inner.bus_of_index[bus] for bus in rows.bus if bus in inner.bus_of_index}
    first = c * np.array(sorted(delta), dtype=int)[:, None]
    ports = np.zeros(c * (buses + len(delta)), PORT)
    ports["plus"] = np.append(np.arange(c * buses), first + np.arange(c))
    ports["minus"] = np.append(np.full(c * buses, GROUND), first + (np.arange(c) + 1) % c)
    ports["scale"], ports["load_model"] = np.where(ports["minus"] == GROUND, 1.0, 3**-0.5), -1
    phases = [""] * buses if c == 1 else ["a", "b", "c"] * buses + ["ab", "bc", "ca"] * len(delta)
    return ports, ports["plus"].astype(np.int64) // c, phases


def _generators(net: pandapower.pandapowerNet, inner: Internals) -> Records:
    """As in `runpp`, their var limits count only if the network's options say so."""
    generators = np.zeros(len(inner.generators), GENERATOR)
    generators["node"], generators["v_pu"] = inner.generators, np.abs(inner.v[inner.generators])
    generators["q_min_mvar"] = _var_limit(net, inner, "min_q_mvar", -np.inf)
    generators["q_max_mvar"] = _var_limit(net, inner, "max_q_mvar", np.inf)
    return generators


def _var_limit(net: pandapower.pandapowerNet, inner: Internals, column: str, none: float) -> Floats:
    if not (net.get("user_pf_options") or {}).get("enforce_q_lims"):
        return np.full(len(inner.generators), none)
    gen = in_service(net, "gen")
    by_bus = numbers(gen, column).fillna(none).groupby(gen.bus.map(inner.bus_of_index)).sum()
    return np.asarray(by_bus.reindex(inner.generators, fill_value=none), dtype=float)
