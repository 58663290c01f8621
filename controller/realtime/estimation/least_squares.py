"""Regularised least squares through the power flow's Jacobian, in time linear in its size.

The unknowns x answer J·x = Σ gₖ·dₖ, where each *unknown error* dₖ, such as a load's, has a known
spread. Each *observation* hᵢ·x has a residual and a weight. The most likely x solves

    ⎡ J     −Σ σₖ²·gₖgₖᵀ ⎤ ⎡x⎤   ⎡ 0          ⎤
    ⎣ Σ wᵢ·hᵢhᵢᵀ     Jᵀ  ⎦ ⎣λ⎦ = ⎣ Σ wᵢ·rᵢ·hᵢ ⎦        and then dₖ = σₖ²·gₖ·λ.

That is the network's own pattern with each node doubled, so the same elimination factorises it.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Indices, Integers, Records
from controller.grid.flow.elimination import (
    Blocks,
    Pattern,
    add_block,
    dot,
    empty_blocks,
    factorise,
    new_pattern,
    solve,
)
from controller.grid.flow.measurements import ENTRY
from controller.jit import kernel, kernel_in_place


class Vectors(NamedTuple):
    """Sparse vectors over the unknowns. The nodes of each must be neighbours of each other."""

    start: Indices
    entries: Records
    weight: Floats  # an observation's 1/σ², or an error's σ²


class System(NamedTuple):
    """Node k's x is number 2k, and its λ is number 2k + 1."""

    pattern: Pattern
    factors: Blocks
    observations: Vectors
    unknown_errors: Vectors


def new_vectors(sizes: Integers) -> Vectors:
    start = np.append(0, np.cumsum(sizes)).astype(np.uint32)
    return Vectors(start, np.zeros(start[-1], ENTRY), np.zeros(len(start) - 1))


def new_system(pattern: Pattern, observations: Vectors, unknown_errors: Vectors) -> System:
    """Node 2k's edges lead to 2k + 1 first. Then both lead to the pair of each later node."""
    counts, later = np.diff(pattern.start).astype(np.int64), pattern.later.astype(np.int64)
    start = np.append(0, np.cumsum(np.column_stack([2 * counts + 1, 2 * counts])))
    node = pattern.earlier.astype(np.int64)
    rank = 2 * (np.arange(len(later)) - pattern.start[node])
    doubled = np.empty(start[-1], dtype=np.int64)
    doubled[start[:-1:2]] = 2 * np.arange(len(counts)) + 1
    for half in range(2):
        doubled[start[2 * node] + 1 + rank + half] = 2 * later + half
        doubled[start[2 * node + 1] + rank + half] = 2 * later + half
    whole = new_pattern(start, doubled)
    return System(whole, empty_blocks(whole), observations, unknown_errors)


@kernel_in_place
def _transposed(blocks: Complexes, place: int) -> tuple[complex, complex]:
    left, right = blocks[place, 0], blocks[place, 1]
    return complex(left.real, right.real), complex(left.imag, right.imag)


@kernel_in_place
def _add_squares(system: System, vectors: Vectors, sign: float, row: int) -> None:
    """Add ±weight·v·vᵀ for each vector, to the block that has this row of each pair."""
    for k in range(len(vectors.weight)):
        for a in range(vectors.start[k], vectors.start[k + 1] if vectors.weight[k] else 0):
            for b in range(vectors.start[k], vectors.start[k + 1]):
                one, other = vectors.entries[a], vectors.entries[b]
                column = sign * vectors.weight[k] * one.weight
                left, right = column * other.weight.real, column * other.weight.imag
                at = np.int32(2 * one.node + row), np.int32(2 * other.node + 1 - row)
                add_block(system.pattern, system.factors, at[0], at[1], left, right)  # type: ignore[arg-type]


@kernel_in_place
def factorise_system(system: System, pattern: Pattern, jacobian: Blocks) -> None:
    """`jacobian` is the matrix itself, and not its factors."""
    diagonal, upper, lower = system.factors
    upper[:] = 0.0
    lower[:] = 0.0
    for k in range(len(jacobian.diagonal)):
        diagonal[2 * k, 0], diagonal[2 * k, 1] = jacobian.diagonal[k, 0], jacobian.diagonal[k, 1]
        diagonal[2 * k + 1, 0], diagonal[2 * k + 1, 1] = _transposed(jacobian.diagonal, k)
        for e in range(pattern.start[k], pattern.start[k + 1]):
            rank = 2 * (e - pattern.start[k]) + 1
            x, dual = system.pattern.start[2 * k] + rank, system.pattern.start[2 * k + 1] + rank
            upper[x, 0], upper[x, 1] = jacobian.upper[e, 0], jacobian.upper[e, 1]
            lower[x, 0], lower[x, 1] = jacobian.lower[e, 0], jacobian.lower[e, 1]
            upper[dual, 0], upper[dual, 1] = _transposed(jacobian.lower, e)
            lower[dual, 0], lower[dual, 1] = _transposed(jacobian.upper, e)
    for row in range(2):
        _add_squares(
            system, system.observations if row else system.unknown_errors, 2.0 * row - 1.0, row
        )
    factorise(system.pattern, system.factors)


@kernel
def explain(system: System, residuals: Floats, left: Floats, errors: Floats) -> None:
    """Fill `errors` with the likeliest ones, and `left` with what they leave of each residual."""
    both = np.zeros(len(system.factors.diagonal), dtype=np.complex128)
    start, entries, weight = system.observations
    for i in range(len(weight)):
        for t in range(start[i], start[i + 1]):
            both[2 * entries[t].node + 1] += (weight[i] * residuals[i]) * entries[t].weight
    solve(system.pattern, system.factors, both)
    for i in range(len(weight)):
        left[i] = residuals[i]
        for t in range(start[i], start[i + 1]):
            left[i] -= dot(entries[t].weight, both[2 * entries[t].node])
    start, entries, weight = system.unknown_errors
    for k in range(len(errors)):
        errors[k] = 0.0
        for t in range(start[k], start[k + 1]):
            errors[k] += weight[k] * dot(entries[t].weight, both[2 * entries[t].node + 1])
