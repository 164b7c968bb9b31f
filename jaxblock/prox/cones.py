"""Sets whose entries are tied together. Each projects one block, under `vmap`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, assign, pytree, static
from jaxblock.linalg.lapack import eigh
from jaxblock.linalg.operators import matmul
from jaxblock.prox.base import Set, UserTerm, safe_norm, stacked_flags
from jaxblock.prox.checked import checked


class BlockSet(Set):
    def project(self, u: Array) -> Array:
        return jax.vmap(self.project_block, in_axes=1, out_axes=1)(u)

    def project_block(self, u: Array) -> Array:
        raise NotImplementedError


@pytree
class Simplex(BlockSet):
    """`x >= 0` and `sum(x) = 1`."""

    def project_block(self, u: Array) -> Array:
        import optax  # slow to import, and needed nowhere else

        # A common shift changes nothing, and keeps the total of 1 from being rounded away.
        shifted = u - jax.lax.stop_gradient(u.max())
        return optax.projections.projection_simplex(shifted).astype(u.dtype)


@pytree
class SecondOrderCone(BlockSet):
    """`x[0] >= norm(x[1:])`."""

    def project_block(self, u: Array) -> Array:
        height, radius = u[0], safe_norm(u[1:])
        direction = u.at[0].set(radius) / jnp.where(radius > 0, radius, 1)
        nearest = jnp.where(radius <= height, u, (height + radius) / 2 * direction)
        return jnp.where(radius <= -height, 0, nearest)


@pytree
class PSDCone(BlockSet):
    """Positive semidefinite k x k matrices, as vectors of length `k (k + 1) / 2`.

    The vector is the lower triangle, column by column, with off-diagonal entries times `sqrt(2)`.
    """

    def check_size(self, size: int) -> None:
        if (order := _order(size)) * (order + 1) != 2 * size:
            raise ValueError(f"PSDCone needs k (k + 1) / 2 entries for some k, not {size}")

    def project_block(self, u: Array) -> Array:
        order = _order(len(u))
        cols, rows = np.triu_indices(order)
        entry = np.zeros((order, order), np.int32)
        entry[rows, cols] = entry[cols, rows] = np.arange(len(u))
        weight = np.where(rows == cols, 1, math.sqrt(2)).astype(u.dtype)
        return _positive_part((u / weight)[entry])[rows, cols] * weight


def _order(size: int) -> int:
    return (math.isqrt(8 * size + 1) - 1) // 2


@jax.custom_jvp
def _positive_part(matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    return matmul(vectors * jnp.maximum(values, 0), vectors.T)


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By divided differences, which stay finite at repeated eigenvalues, unlike `eigh`'s rule."""
    values, vectors = eigh(primals[0])
    positive, size = jnp.maximum(values, 0), jnp.abs(values)
    total = size[:, None] + size
    ratio = (positive[:, None] + positive) / jnp.where(total > 0, total, 1)
    rotated = matmul(vectors.T, matmul(tangents[0], vectors))
    return (
        matmul(vectors * positive, vectors.T),
        matmul(vectors, matmul(ratio * rotated, vectors.T)),
    )


@pytree
class Projection(UserTerm, Set):
    """The closed convex set whose Euclidean projection is `fn(u, *params)`, for one block's `u`.

    The parameters are shared by all blocks. With `stacked=True`, or one flag per parameter, they
    have a leading axis of one per block. Pass traced values as parameters, not in a closure.
    """

    params: tuple[Array, ...]
    fn: Callable[..., Array] = static()
    stacked: tuple[bool, ...] = static()

    def __init__(
        self, fn: Callable[..., Array], *params: Any, stacked: bool | tuple[bool, ...] = False
    ) -> None:
        values = tuple(as_float(param, "a parameter of Projection") for param in params)
        assign(self, fn=fn, params=values, stacked=stacked_flags(stacked, len(params)))

    def project(self, u: Array) -> Array:
        return self.over_blocks(checked(self.fn, "Projection's fn"), u)
