"""Ways to apply the inverse of a Gram matrix to a group's columns.

Each applies `M^-1` for some `M` no smaller than the Gram matrix. The excess is a valid
semi-proximal term, so dependent rows and rounding change the rate and never the answer.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import pytree, static
from jaxblock.linalg import device
from jaxblock.linalg.cg import conjugate_gradients
from jaxblock.linalg.lapack import eye, inverse_cholesky
from jaxblock.linalg.operators import Dense, Operator, outer, summed


class Factor(Protocol):
    def solve(self, r: Array, accuracy: Array | float) -> Array:
        """`M^-1 r` for each column. Iterative factors stop at this relative residual."""


def shift(working: Any, stored: Any) -> float:
    """The `delta` of `M = G + delta diag(G)`, for a factor computed and stored in these types."""
    if jnp.finfo(working).bits < 64:
        return 1e-4
    return 1e-7 if jnp.finfo(stored).bits < 64 else 1e-11


def invert(matrices: Array, stored: Any, share: float = 1.0) -> tuple[Array, Array]:
    """Invert a stack of semidefinite matrices of unit scale, by blocked Cholesky elimination.

    One product with the inverse is several times faster than two triangular solves. Returns the
    inverses, and the nonnegative diagonal that was added first. `share` is the fraction of a larger
    matrix's rows that each one stands for.
    """
    count, size, dtype = len(matrices), matrices.shape[-1], matrices.dtype
    panels = -(-size // (device.traits().panel * (1 if size <= 512 else 4)))
    width = -(-size // panels)
    delta, least = shift(dtype, dtype), shift(dtype, stored)
    rows, identity = np.arange(panels * width), eye(width, dtype)

    def half_inverse(pivot: Array, column: Array | None, done: Any) -> tuple[Array, Array]:
        """`L^-1 column'` for `L L' = pivot + diag(raised)`, and `raised`. None is the identity."""

        def attempt(raised: Array) -> Array:
            H = inverse_cholesky(pivot + raised[..., None] * identity)
            return H if column is None else outer(H, column)

        raised = jnp.zeros((count, width), dtype)
        if jnp.finfo(dtype).bits == 64:
            # Row k of L^-1 is the combination v of rows that leaves pivot k, scaled to
            # v' (G + delta I) v = 1. So delta |v|^2 is the shift's share of that pivot, and a large
            # share marks a dependent row. Raising its pivot to 1 changes nothing for consistent
            # rows, and keeps 1 / delta out of the inverse. Rows that are merely close to dependent
            # are raised only as far as the stored precision needs.
            squares = summed(jnp.where(done, jnp.square(attempt(raised)), 0), 2)
            raised += jnp.where(delta * squares > 0.3 * share, 1, (least * squares > 1) * least)
        return attempt(raised), raised

    def squared(H: Array) -> Array:
        return outer(H.mT, H.mT)

    if panels == 1:
        H, raised = half_inverse(matrices + delta * identity, None, True)
        return squared(H), delta + raised

    def eliminate(panel: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Rows before the panel hold minus their inverse; those after it, a Schur complement."""
        G, added = carry
        start = panel * width
        column = jax.lax.dynamic_slice_in_dim(G, start, width, axis=2)
        pivot = jax.lax.dynamic_slice_in_dim(column, start, width, axis=1) + delta * identity
        column = jax.lax.dynamic_update_slice_in_dim(column, 0 * pivot - identity, start, axis=1)
        H, raised = half_inverse(pivot, column, rows < start + width)
        outside = rows // width != panel
        G = jnp.where(outside[:, None] & outside, G, 0) - squared(H)
        return G, jax.lax.dynamic_update_slice_in_dim(added, delta + raised, start, axis=1)

    margin = (0, len(rows) - size)
    padded = jnp.pad(matrices, ((0, 0), margin, margin)) + jnp.diag(rows >= size)
    G, added = jax.lax.fori_loop(0, panels, eliminate, (padded, jnp.zeros_like(padded[:, 0])))
    return -G[:, :size, :size], added[:, :size]


def rounding_margin(inverses: Array, stored: Any) -> Array | float:
    """A factor just below 1 that keeps the rounded inverses under the exact ones."""
    if jnp.finfo(stored).bits == 64:
        return 1.0  # the shift is far above the rounding
    size = jnp.sqrt(jnp.square(inverses).sum(axis=(-2, -1)).max() / inverses.shape[-1])
    return 1 / (1 + 4 * float(jnp.finfo(stored).eps) * size)


@pytree
class DiagonalFactor:
    diagonal: Array

    def solve(self, r: Array, accuracy: Array | float) -> Array:
        return r / self.diagonal


@pytree
class DenseFactor:
    """`scale * inverse * scale`, where `inverse` belongs to the matrix with a unit diagonal."""

    inverse: Dense
    scale: Array

    def solve(self, r: Array, accuracy: Array | float) -> Array:
        return self.scale * self.inverse.mv(self.scale * r)


def dense_factor(gram: Array, diagonal: Array, stored: Any) -> DenseFactor:
    """Factorise a `(K, m, m)` stack, whose diagonals are taken from the columns `diagonal`."""
    scale = jax.lax.rsqrt(diagonal)
    unit = scale.T[:, :, None] * gram * scale.T[:, None, :]
    on_diagonal = eye(gram.shape[-1], bool)
    inverse, _ = invert(jnp.where(on_diagonal, 1, unit), stored)
    return DenseFactor(Dense((inverse * rounding_margin(inverse, stored)).astype(stored)), scale)


@pytree
class IterativeFactor:
    """Conjugate gradients on `sum_p M_p W_p M_p'`, which is never formed.

    The methods solve for a correction to the multipliers, so the zero start here is a warm start
    from the last iterate.
    """

    operators: tuple[Operator, ...]
    weights: tuple[Array, ...]
    diagonal: Array
    counts: tuple[int, ...] | None = static()

    def solve(self, r: Array, accuracy: Array | float) -> Array:
        def product(y: Array) -> Array:
            out = max(1e-8, shift(r.dtype, r.dtype)) * self.diagonal * y
            for k, (M, w) in enumerate(zip(self.operators, self.weights, strict=True)):
                x = w * M.rmv(y)
                if self.counts is None:
                    out += M.mv(x)
                else:
                    out += M.total(jnp.broadcast_to(x, (len(x), self.counts[k])))
            return out

        return conjugate_gradients(product, r, self.diagonal, accuracy)
