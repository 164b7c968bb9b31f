"""The Newton system as one sparse quasi-definite matrix, for any pattern that the host knows.

Variables with a diagonal `H` and a short column are eliminated first, which gives the normal
equations. The others, and all rows, are the nodes of a multifrontal `L S L'`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import pytree
from jaxblock.core.newton.lifting import Lifted
from jaxblock.core.standard_form import Vectors
from jaxblock.linalg import device
from jaxblock.linalg.border import Border
from jaxblock.linalg.consensus import Copies, Tie
from jaxblock.linalg.ell import take
from jaxblock.linalg.factor import fronts, ldl
from jaxblock.linalg.factor.elimination import column_pairs
from jaxblock.linalg.operators import (
    Coordinates,
    Dense,
    Flattened,
    Operator,
    Scale,
    Stacked,
    matmul,
)
from jaxblock.linalg.vectors import Space, Vector, concatenate

# The first elimination may make this many terms for each entry of `B`.
_PAIRS = 30
# A column with no more entries is never long.
_SHORT = 50
# A longer one is long if it has this many times the median's entries.
_OUTLYING = 50


@pytree
class SparsePlan:
    """Variables, and then rows, are numbered through their flattened arrays."""

    schedule: ldl.Schedule
    nodes: np.ndarray  # those that are not eliminated first
    eliminated: np.ndarray  # whether each variable is
    ends: np.ndarray  # (2, entries): the two numbers of each entry of `_entries`
    first: np.ndarray  # storage[position] += mirrored * entries[first] * entries[second]
    second: np.ndarray  # may point at a 1 that is appended to the entries
    position: np.ndarray  # of those terms, and then of the diagonal
    mirrored: np.ndarray  # -1, 1, or 1/2 for a term whose mirror image is added too


class SparseFactor(NamedTuple):
    scale: Array  # of each variable and row, so that H has a unit diagonal; 0 where x is fixed
    tiers: Vectors


class _Entries(NamedTuple):
    """Positions in the matrices of one block, or in the whole if `count` is None."""

    rows: np.ndarray
    cols: np.ndarray
    values: Array
    count: int | None  # type: ignore[assignment]


def _coordinates(M: Operator, size: int, count: int) -> _Entries:
    if isinstance(M, Flattened):
        return _Entries(M.whole.rows, M.whole.cols, M.whole.values, None)  # type: ignore[arg-type]
    if isinstance(M, Border):
        rows, cols, values, _ = _coordinates(M.matrix, size, 1)
        rows, cols = (cols, rows) if M.transposed else (rows, cols)
        if M.stacked:
            return _Entries(rows % M.rows * M.count + rows // M.rows, cols, values, None)
        values = jnp.broadcast_to(values, (len(rows), M.count)).reshape(-1, 1)
        rows = rows[:, None] * M.count + np.arange(M.count)
        return _Entries(rows.ravel(), cols.repeat(M.count), values, None)
    if isinstance(M, Tie):
        rows = np.arange(M.copies * M.size)
        cols = rows % M.size * count + rows // M.size * isinstance(M, Copies)
        return _Entries(rows, cols, jnp.broadcast_to(M.value, (len(rows), 1)), None)
    if isinstance(M, Scale):
        return _Entries(np.arange(size), np.arange(size), M.values, count)
    if isinstance(M, Dense):
        rows, cols = np.indices(M.values.shape[1:]).reshape(2, -1)
        return _Entries(rows, cols, M.values.reshape(len(M.values), -1).T, count)
    assert isinstance(M, Coordinates)
    return _Entries(M.rows, M.cols, M.values, count)  # type: ignore[arg-type]


def _starts(lifted: Lifted) -> list[int]:
    shapes = lifted.variables.shapes + lifted.rows.shapes
    return np.cumsum([0, *(n * count for n, count in shapes)]).tolist()


def _matrices(lifted: Lifted) -> Iterator[tuple[int | None, int, int, Operator]]:
    """Each matrix, after its piece of the rows (None for `Q`), its first row, and its part."""
    for k, part in enumerate(lifted.parts):
        for r, M in ((0, part.A), *((1 + g, M) for g, M in part.in_blocks), (None, part.Q)):
            if isinstance(M, Stacked):
                yield from ((r, rows.start, k, member) for rows, member in M.placed())
            elif M is not None:
                yield r, 0, k, M


def _entries(lifted: Lifted) -> Iterator[tuple[int | None, int, _Entries]]:
    for r, first, k, M in _matrices(lifted):
        found = _coordinates(M, *lifted.parts[k].shape)
        offset = first * (1 if found.count else lifted.parts[k].count)
        yield r, k, found._replace(rows=found.rows + offset)


def entry_count(lifted: Lifted) -> float:
    """The number of entries; infinite if a pattern is traced."""
    total = sum(lifted.parts[k].count * c.index.size * c.index.shape[1] for k, c in lifted.classes)
    for _, _, k, M in _matrices(lifted):
        if isinstance(M, Dense):
            total += M.values[0].size * lifted.parts[k].count
        elif isinstance(M, Border) and isinstance(M.matrix, Dense):
            total += M.count * M.rows * M.size
        elif isinstance((found := _coordinates(M, *lifted.parts[k].shape)).rows, np.ndarray):
            total += len(found.rows) * (found.count or 1)
        else:
            return np.inf
    return total


def analyse(lifted: Lifted, limit: float) -> tuple[SparsePlan, float] | None:
    """The plan and the seconds of a factorisation; None if it would store over `limit` numbers."""
    starts, parts = _starts(lifted), len(lifted.parts)
    ends = [np.zeros((2, 0), int)]
    for r, k, (rows, cols, _, count) in _entries(lifted):
        rows, cols = rows.astype(int), cols.astype(int)
        if count is not None:
            blocks = np.arange(count)
            cols = cols[:, None] * count + blocks
            rows = rows[:, None] + 0 * blocks if r == 0 else rows[:, None] * count + blocks
        ends.append(np.array([rows + starts[k if r is None else parts + r], cols + starts[k]]))
    in_cones = []
    for k, cones in lifted.classes:
        count = lifted.parts[k].count
        in_cones.append(own := starts[k] + cones.index * count + np.arange(count)[:, None, None])
        ends.append(np.array(np.broadcast_arrays(own[..., None], own[..., None, :])))
    (i, j), variables = np.hstack([a.reshape(2, -1) for a in ends]), starts[parts]

    in_B = i >= variables
    lengths = np.bincount(j[in_B], minlength=variables)
    lone = np.ones(variables, bool)
    lone[i[~in_B & (i != j)]] = lone[j[~in_B & (i != j)]] = False
    for own in in_cones:
        lone[own] = False
    # A long column, such as a first stage's, would fill its rows in, so it stays a node.
    ordered = np.sort(lengths[lone])
    fits = np.cumsum(ordered**2 / 2) <= _PAIRS * in_B.sum()
    usual = np.median(ordered) if len(ordered) else 0
    longest = max(_SHORT, min(_OUTLYING * usual, 5 * (starts[-1] - variables) ** 0.5))
    lone &= lengths <= min(longest, ordered[fits].max(initial=0))

    nodes = np.flatnonzero(np.r_[~lone, np.ones(starts[-1] - variables, bool)])
    if not len(nodes):
        return None
    number = np.full(starts[-1], -1)
    number[nodes] = np.arange(len(nodes))
    gone, kept = np.flatnonzero(in_B & lone[j]), np.flatnonzero(~lone[j] & (i != j))
    first, second = (gone[k] for k in column_pairs(j[gone]))
    rows, cols = number[np.r_[i[first], i[kept]]], number[np.r_[i[second], j[kept]]]
    if (found := fronts.analyse(rows, cols, nodes < variables, limit)) is None:
        return None
    every = np.arange(len(nodes))
    mirrored = np.r_[-np.ones(len(first)), np.where(in_B[kept], 1, 0.5)]
    tables = (
        np.r_[first, kept],
        np.r_[second, np.full(len(kept), len(i))],
        np.array([i, j]),
        nodes,
    )
    first, second, both, kept_nodes = (a.astype(np.int32) for a in tables)
    position = found.locate(np.r_[rows, every], np.r_[cols, every])
    plan = SparsePlan(
        found.schedule, kept_nodes, lone, both, first, second, position, mirrored.astype(np.float32)
    )
    return plan, found.seconds + device.seconds(passed=6 * (len(position) + 2 * len(i)))


def _flat(vector: Vector) -> Array:
    return vector.space._replace(flat=True).join(vector.pieces()).arrays[0]


def _unflat(array: Array, space: Space) -> Vector:
    return space.join(Vector((array,), space._replace(flat=True)).pieces())


def factorise(
    plan: SparsePlan, lifted: Lifted, frames: Vectors, h: Vector, delta: Vector, guard: Array
) -> SparseFactor:
    """For `H = V diag(h) V' + Q`. Within a cone, `h` must be finite."""
    values = [
        jnp.broadcast_to(found.values, (len(found.rows), found.count or 1)).ravel()
        for _, _, found in _entries(lifted)
    ]
    diagonals = []
    for (_, cones), V, own in zip(lifted.classes, frames, lifted.in_cones(h), strict=True):
        axes = cones.matrices(V)
        H = matmul(axes * own[..., None, :], axes.mT)
        values.append(H.ravel())
        diagonals.append(jnp.diagonal(H, axis1=-2, axis2=-1))
    general = lifted.of_parts(lambda part: part.Q and part.Q.diagonal())
    roots, shifts = jax.lax.rsqrt(_flat(lifted.with_cones(h, diagonals) + general)), _flat(delta)
    scale = jnp.concatenate([roots, jnp.ones_like(shifts)])
    i, j = plan.ends
    entries = jnp.concatenate(values) * take(scale, i) * take(scale, j)
    squares = jnp.where(take(plan.eliminated, j) & (i >= len(roots)), jnp.square(entries), 0)
    pivots = jnp.concatenate([jnp.ones_like(roots), -shifts])
    pivots = ldl.added(pivots, i, -squares) * (1 + guard)
    entries = jnp.append(entries, 1)
    terms = plan.mirrored * take(entries, plan.first) * take(entries, plan.second)
    storage = jnp.zeros(plan.schedule.storage, scale.dtype)
    storage = ldl.added(storage, plan.position, jnp.concatenate([terms, take(pivots, plan.nodes)]))
    return SparseFactor(scale, ldl.factorise(plan.schedule, storage, guard))


def solve(
    plan: SparsePlan,
    lifted: Lifted,
    factor: SparseFactor,
    f: Vector,
    r: Vector,
    definite: Array | bool,
) -> tuple[Vector, Vector]:
    """`K^-1 (f, r)`, or with the signs of the pivots dropped if `definite`. No frames apply."""
    inverse = _unflat(plan.eliminated * jnp.square(factor.scale[: len(plan.eliminated)]), f.space)
    both = concatenate(f, r - lifted.apply(inverse * f))
    rhs = take(factor.scale * _flat(both), plan.nodes)
    solved = ldl.solve(plan.schedule, factor.tiers, rhs, definite)
    whole = ldl.added(jnp.zeros_like(factor.scale), plan.nodes, solved)
    x, y = _unflat(factor.scale * whole, both.space).split(len(lifted.parts))
    return x + inverse * (f - lifted.adjoint(y)), y
