"""A sparse factor made of dense Cholesky factors of graph parts, batched level by level.

With a level's interior rows I and the later rows S, the matrix is `[[F, C'], [C, R]]`, where `F`
is block diagonal. Each part keeps `F^-1` and `E = C F^-1`, and `R - E C'` goes to the next level.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import pytree, static
from jaxblock.linalg import ell
from jaxblock.linalg.ell import take
from jaxblock.linalg.factor.dense import invert, rounding_margin
from jaxblock.linalg.factor.ordering import Level
from jaxblock.linalg.operators import matmul, per_block


@pytree
class Stage:
    """The index tables of one level. Rows are numbered among those not yet eliminated."""

    interior: Any  # (P, p)
    boundary: Any  # (P, q), numbered in the next level
    kept: Any  # the rows of the next level
    collect: ell.Table | None  # sums the parts' contributions to them
    restore: Any  # from interior rows followed by kept rows, back to this level's order
    updates: Any  # (P, q, q): where in the storage each entry of E C' goes


@pytree
class Symbolic:
    """The stages, and the layout of one flat array that stores `[F; C]` for every part."""

    stages: tuple[Stage, ...]
    diagonal: Any
    storage: int = static()


def symbolic(levels: list[Level], size: int) -> tuple[Symbolic, Callable[..., np.ndarray]]:
    """The tables for these levels, and a function from `(rows, cols)` to storage positions."""
    offsets = np.cumsum([0, *(level.entries for level in levels)])
    front, column = np.zeros(size + 1, int), np.zeros(size + 1, int)
    keys, starts, diagonal, fronts = [], [], [], 0
    for level, offset in zip(levels, offsets, strict=False):
        (parts, p), members = level.interior.shape, np.hstack(level)
        front[level.interior] = fronts + np.arange(parts)[:, None]
        column[level.interior] = np.arange(p)
        start = offset + p * np.arange(members.size).reshape(members.shape)
        keys.append(((fronts + np.arange(parts))[:, None] * size + members)[members >= 0])
        starts.append(start[members >= 0])
        diagonal.append((start[:, :p] + np.arange(p)).ravel())
        fronts += parts
    order = np.argsort(key := np.concatenate(keys))
    key, start = key[order], np.concatenate(starts)[order]

    def locate(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Padding, and entries that are stored only as their mirror image, fall off the end."""
        wanted = front[cols] * size + rows
        found = np.minimum(np.searchsorted(key, wanted), len(key) - 1)
        stored = (key[found] == wanted) & (rows >= 0) & (cols >= 0)
        return np.where(stored, start[found] + column[cols], offsets[-1]).astype(np.int32)

    stages, left = [], np.arange(size)
    for interior, boundary in levels:
        real, touched = interior.ravel() >= 0, np.flatnonzero(boundary >= 0)
        inside = np.searchsorted(left, interior)
        kept = np.setdiff1d(np.arange(len(left)), inside.ravel()[real])
        restore = np.empty(len(left), int)
        restore[inside.ravel()[real]] = np.flatnonzero(real)
        restore[kept] = interior.size + np.arange(len(kept))
        left = left[kept]
        later = np.searchsorted(left, boundary)
        collect = ell.table(later.ravel()[touched], touched, len(left)) if touched.size else None
        updates = locate(boundary[:, :, None], boundary[:, None, :])
        tables = [a.astype(np.int32) for a in (inside, later, kept, restore)]
        stages.append(Stage(tables[0], tables[1], tables[2], collect, tables[3], updates))
    on_diagonal = np.concatenate(diagonal).astype(np.int32)
    return Symbolic(tuple(stages), on_diagonal, int(offsets[-1])), locate


@pytree
class PartitionedFactor:
    """`F^-1`, `E` and `E'` of each level, with a leading axis of 1 or of one per block."""

    stages: tuple[Stage, ...]
    blocks: tuple[tuple[Array, ...], ...]
    scale: Array

    def solve(self, r: Array, accuracy: Array | float) -> Array:
        # One factor may span all blocks, on the flattened columns.
        flat = r.reshape(len(self.scale), -1)
        scaled = (self.scale * flat).astype(self.blocks[0][0].dtype)
        count = len(self.blocks[0][0])
        if count == 1:
            y = _substitute(self.stages, jax.tree.map(lambda a: a[0], self.blocks), scaled)
        else:
            y = per_block(
                lambda own, r: _substitute(self.stages, own, r[:, None])[:, 0],
                self.blocks,
                count,
                scaled,
            )
        return (self.scale * y).reshape(r.shape)


def partitioned_factor(plan: Symbolic, storage: Array, scale: Array, stored: Any) -> Any:
    """Factorise matrices with a unit diagonal, whose other entries are `storage`, `(size, K)`."""

    def eliminate(storage: Array) -> tuple[tuple[Array, ...], ...]:
        storage = storage.at[plan.diagonal].set(1)
        blocks, offset = [], 0
        for stage in plan.stages:
            (parts, p), q = stage.interior.shape, stage.boundary.shape[1]
            front = storage[offset : offset + parts * (p + q) * p].reshape(parts, p + q, p)
            offset += front.size
            F, coupling = front[:, :p], front[:, p:]
            inverse, added = invert(F, stored, p / len(scale))
            # Solving again for the residual keeps E C' accurate where F is nearly singular.
            E = matmul(coupling, inverse)
            E += matmul(coupling - matmul(E, F) - E * added[:, None], inverse)
            storage = storage.at[stage.updates].add(-matmul(E, coupling.mT), mode="drop")
            inverse *= rounding_margin(inverse, stored)
            blocks.append(tuple(a.astype(stored) for a in (inverse, E, E.mT)))
        return tuple(blocks)

    stages = tuple(_filled(stage, stored) for stage in plan.stages)
    return PartitionedFactor(stages, jax.vmap(eliminate, in_axes=1)(storage), scale)


def _filled(stage: Stage, dtype: Any) -> Stage:
    ones = jnp.ones((stage.boundary.size, 1), dtype)
    collect = None if stage.collect is None else stage.collect.fill(ones)
    return Stage(stage.interior, stage.boundary, stage.kept, collect, stage.restore, None)


def _substitute(stages: tuple[Stage, ...], blocks: Any, r: Array) -> Array:
    """Forward and back substitution on the columns `r`, through the remaining levels."""
    stage, (inverse, E, Et), columns = stages[0], blocks[0], r.shape[1]
    # A single gather reads r once, so that XLA fuses it with whatever computes r.
    r = take(r, jnp.concatenate([stage.interior.ravel(), stage.kept]))
    inside, rest = r[: stage.interior.size], r[stage.interior.size :]
    inside = inside.reshape(*stage.interior.shape, columns)
    y = matmul(inverse, inside)
    if len(stages) == 1:
        return take(y.reshape(-1, columns), stage.restore)
    if stage.collect is not None:
        rest -= stage.collect(matmul(E, inside).reshape(-1, columns))
    later = _substitute(stages[1:], blocks[1:], rest)
    y -= matmul(Et, take(later, stage.boundary))
    return take(jnp.concatenate([y.reshape(-1, columns), later]), stage.restore)
