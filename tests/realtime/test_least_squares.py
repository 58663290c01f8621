"""The estimate's sparse least squares, against dense numpy."""

import itertools

import numpy as np
import pytest
from pytest import approx

from controller.grid.flow.elimination import eliminate, empty_blocks
from controller.realtime.estimation.least_squares import (
    explain,
    factorise_system,
    new_system,
    new_vectors,
)

NODES = 24


def random_jacobian(rng, pattern):
    """As blocks, which hold each 2 × 2 by its columns, and as a dense matrix."""
    blocks, dense = empty_blocks(pattern), np.zeros((2 * NODES, 2 * NODES))
    nodes, earlier, later = np.arange(NODES), pattern.earlier, pattern.later
    for part, rows, columns in zip(
        blocks, (nodes, earlier, later), (nodes, later, earlier), strict=True
    ):
        for place, (row, column) in enumerate(zip(rows, columns, strict=True)):
            block = rng.normal(size=(2, 2)) + 10 * (row == column) * np.eye(2)
            dense[2 * row : 2 * row + 2, 2 * column : 2 * column + 2] = block
            part[place] = block[0] + 1j * block[1]
    return blocks, dense


def random_vectors(rng, pattern, count):
    """Each lies on one node or on the two of an edge. Some have no weight."""
    edges = rng.integers(len(pattern.later), size=count)
    places = [(pattern.earlier[e], pattern.later[e])[: rng.integers(1, 3)] for e in edges]
    vectors, dense = new_vectors(np.array([*map(len, places)])), np.zeros((count, NODES), complex)
    vectors.entries["node"] = [*itertools.chain(*places)]
    vectors.entries["weight"] = rng.normal(size=(len(vectors.entries), 2)) @ [1, 1j]
    vectors.weight[:] = rng.uniform(0.1, 50, count) * (rng.random(count) > 0.2)
    rows = np.repeat(np.arange(count), np.diff(vectors.start))
    dense[rows, vectors.entries["node"]] = vectors.entries["weight"]
    return vectors, dense.view(float)


@pytest.mark.parametrize("rings", [0, 6])
@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_errors_that_dense_ridge_regression_finds(seed, rings):
    rng = np.random.default_rng(seed)
    edges = [(int(rng.integers(node)), node) for node in range(1, NODES)]
    edges += [rng.choice(NODES, 2, replace=False).tolist() for _ in range(rings)]
    _, pattern = eliminate(NODES, edges)
    blocks, jacobian = random_jacobian(rng, pattern)
    observations, observed = random_vectors(rng, pattern, 15)
    unknown_errors, injected = random_vectors(rng, pattern, 30)
    residuals, left, errors = rng.normal(size=15), np.empty(15), np.empty(30)

    system = new_system(pattern, observations, unknown_errors)
    factorise_system(system, pattern, blocks)
    explain(system, residuals, left, errors)

    effects, spreads = observed @ np.linalg.solve(jacobian, injected.T), unknown_errors.weight**0.5
    trust = observations.weight**0.5
    stacked = np.vstack([trust[:, None] * effects * spreads, np.eye(30)])
    expected = spreads * np.linalg.lstsq(stacked, np.append(trust * residuals, np.zeros(30)))[0]
    assert np.abs(expected).max() > 1
    assert errors == approx(expected, abs=1e-9)
    assert left == approx(residuals - effects @ expected, abs=1e-9)
