"""Which blocks to pad into one group, and how to store a group's matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxblock.linalg import Diagonal, SparseStack
from jaxblock.linalg.matrices import ragged
from jaxblock.models._support.arrays import Array, namespace

MAX_GROUPS = 4
"""Compile time grows with the number of groups, so more are merged whatever the padding."""

# What one more group costs per step, in variables: 1,000 to run its kernels, and the rest to
# compile them. That is half a second, spread over 5,000 steps of 10 ns a variable.
_GROUP_COST = 11_000
# A group without rows has no factor to compile.
_COST_WITHOUT_ROWS = 2_000
# The share of nonzeros from which a dense product beats gathering.
_DENSE = 0.25
# The number of rows from which a factor tends to be sparse.
_SPARSE_FACTOR = 256


def choose_groups(
    sizes: np.ndarray, rows: np.ndarray, kinds: np.ndarray, hashes: np.ndarray
) -> list[np.ndarray]:
    """The members of each group, for the least time to compile and to run.

    Args:
        sizes: the number of variables of each block.
        rows: the number of rows of each block.
        kinds: integers; blocks of different kinds never meet.
        hashes: equal for blocks whose matrices are, so that one factor serves them all.
    """
    identity = np.unique(np.c_[kinds, sizes, rows, hashes], axis=0, return_inverse=True)[1].ravel()
    # Start from the largest sets of identical blocks and coarse size classes, so merging is cheap.
    largest = np.argsort(-np.bincount(identity, sizes + rows))[: 2 * MAX_GROUPS]
    scale = np.round(2 * np.log2(np.c_[sizes, rows] + 1))
    keys = np.c_[kinds, scale, np.where(np.isin(identity, largest), identity, -1)]
    start = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    groups = [np.flatnonzero(start == k) for k in range(start.max() + 1)]
    facts = np.array(
        [(len(g), sizes[g].max(), rows[g].max(), kinds[g[0]], np.ptp(identity[g])) for g in groups]
    )
    while len(groups) > 1:
        count, n, m, kind, mixed = facts.T
        alone = _work(count, n, m, np.where(mixed, count, 1))
        both, wide, tall = count[:, None] + count, np.maximum.outer(n, n), np.maximum.outer(m, m)
        extra = _work(both, wide, tall, both) - alone[:, None] - alone
        extra[(kind[:, None] != kind) | np.tri(len(groups), dtype=bool)] = np.inf
        i, j = divmod(int(np.argmin(extra)), len(groups))
        if np.isinf(extra[i, j]) or (extra[i, j] > 0 and len(groups) <= MAX_GROUPS):
            break
        groups[i] = np.union1d(groups[i], groups.pop(j))
        facts[i] = both[i, j], wide[i, j], tall[i, j], kind[i], 1
        facts = np.delete(facts, j, axis=0)
    return sorted(groups, key=lambda members: members[0])


def _work(count: np.ndarray, n: np.ndarray, m: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """A group's cost per step, in variables: a pass over its vectors and one over each factor."""
    fixed = np.where(m > 0, _GROUP_COST, _COST_WITHOUT_ROWS)
    return fixed + count * (n + m) + factors * m * np.minimum(m, _SPARSE_FACTOR) / 8


def entry_hashes(rows: np.ndarray, columns: np.ndarray, values: Array) -> Array:
    """A number per entry, whose sum tells matrices apart. It only guides the grouping."""
    return values * np.cos(1 + np.sqrt(2) * rows + np.sqrt(3) * columns + 0.1 * rows * columns)


def stack_entries(
    block: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: Array,
    shape: tuple[int, int, int],
) -> Any:
    """The cheapest exact form of N matrices, given as the entries of an `(N, m, n)` array.

    Equal matrices are stored once, and similar ones on the union of their patterns.
    """
    count, m, n = shape
    places, place = np.unique(rows.astype(np.int64) * n + columns, return_inverse=True)
    if m == n and np.array_equal(rows, columns):
        return Diagonal(shared(_scatter(values, (block, rows), (count, n))))
    if len(values) > _DENSE * count * m * n:
        return shared(_scatter(values, (block, rows, columns), shape))
    # A union of unlike patterns adds fill to a sparse factor, so few large blocks allow less of it.
    waste = 1.25 if count < 8 and m > _SPARSE_FACTOR else 2
    if count * len(places) > waste * len(values) and namespace(values) is np:
        order = np.argsort(block, kind="stable")
        return ragged(rows[order], columns[order], values[order], (m, n), block[order], count)
    table = shared(_scatter(values, (block, place), (count, len(places))))
    return SparseStack(places // n, places % n, table, (m, n))


def _scatter(values: Array, index: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Array:
    array = namespace(values).zeros(shape, values.dtype)
    if not isinstance(array, np.ndarray):
        return array.at[index].set(values)
    array[index] = values
    return array


def shared(stacked: Array) -> Array:
    """The first item if all are known to be equal, or else the whole stack."""
    equal = len(stacked) == 1 or (namespace(stacked) is np and (stacked == stacked[0]).all())
    return stacked[0] if equal else stacked
