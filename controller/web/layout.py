"""Where to draw each node: as a single-line schematic, and on a map if the buses have places."""

import math

import numpy as np

from controller.arrays import Floats
from controller.grid.network import Grid

LEAST_PLACED = 0.25  # the share of buses that need coordinates for a map
LARGEST_FEEDER_DEGREES = 2.0

Parents = dict[int, int | None]
"""A spanning tree from each substation. Every node comes after its parent."""


def spanning_trees(grid: Grid) -> Parents:
    neighbours: list[list[int]] = [[] for _ in grid.model.ports_of_bus]
    for one, other in grid.model.buses.edges.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    reached = [int(grid.model.port_bus[meter.first_port]) for meter in grid.meters]
    parents: Parents = dict.fromkeys(reached)
    for node in reached:
        for child in neighbours[node]:
            if child not in parents:
                parents[child] = node
                reached.append(child)
    return parents


def supplying_phases(grid: Grid, parents: Parents) -> list[str]:
    """The feeder's phases that each port hangs on.

    The two legs of a centre-tapped transformer are named a and b, whichever one phase feeds it.
    """
    model, phases = grid.model, list(grid.model.port_phase)
    lone: dict[int | None, str] = {None: ""}  # the only phase that reaches each node
    for node, parent in parents.items():
        live = [port for port in model.ports_of_bus[node] if phases[port] != "n"]
        for port in live:
            phases[port] = lone[parent] or phases[port]
        letters = {letter for port in live for letter in phases[port]}
        lone[node] = letters.pop() if len(letters) == 1 else ""
    return phases


def schematic(parents: Parents) -> Floats:
    """Each node's column and row. Columns count branches from the substation.

    The longest way from a node goes straight on, and the others drop to the first row that is
    free. Placing those at the far end first keeps the lines of the tree from crossing.
    """
    children: dict[int | None, list[int]] = {node: [] for node in (None, *parents)}
    length = dict.fromkeys(parents, 1)
    for node, parent in reversed(parents.items()):
        children[parent].append(node)
        if parent is not None:
            length[parent] = max(length[parent], length[node] + 1)
    for siblings in children.values():
        siblings.sort(key=length.__getitem__)

    places = np.zeros((len(parents), 2))
    free_row = np.zeros(max(length.values()))  # in each column
    waiting = [(root, 0) for root in children[None]]
    while waiting:
        node, first = waiting.pop()
        columns = slice(max(first - 1, 0), first + length[node])
        row = free_row[columns].max()
        free_row[columns] = row + 1
        for column in range(first, columns.stop):
            places[node] = column, row
            *laterals, node = children[node] or [node]
            waiting += [(lateral, column + 1) for lateral in laterals]
    return places


def geographic(grid: Grid, parents: Parents) -> Floats | None:
    """Each node's place, east and south. One that has none is drawn at a neighbour's."""
    places = grid.model.buses.places.copy()
    known = places[~np.isnan(places[:, 0])]
    if (
        len(known) < LEAST_PLACED * sum(name is not None for name in grid.model.buses.ids)
        or not np.ptp(known, axis=0).any()
    ):
        return None
    links = [(node, parent) for node, parent in parents.items() if parent is not None]
    for node, neighbour in [link[::-1] for link in reversed(links)] + links:
        if math.isnan(places[node, 0]):
            places[node] = places[neighbour]
    latitude = known[:, 1].mean()
    if np.ptp(known, axis=0).max() < LARGEST_FEEDER_DEGREES and abs(latitude) < 85:
        places[:, 0] *= math.cos(math.radians(latitude))
    return np.asarray(np.where(np.isnan(places), np.nanmean(places, axis=0), places) * (1, -1))
