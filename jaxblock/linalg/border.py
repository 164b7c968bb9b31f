"""Linking columns: the variables `u` of the first group, in the rows `D_i x_i + T_i u = b_i`.

They would fill the Gram matrix of those rows, which is `S + T W T'` for a block diagonal `S`. So it
is solved through the complement on the columns, `C = W^-1 + T' S^-1 T`, whose size is that of `u`.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import BATCHED, pytree, replace, static
from jaxblock.linalg.factor.dense import Factor
from jaxblock.linalg.lapack import eye, inverse_cholesky
from jaxblock.linalg.lowering import LaidOut, lay_out, operator
from jaxblock.linalg.matrices import Diagonal, Matrix, Pattern, SparseStack, extent
from jaxblock.linalg.operators import Dense, Elementwise, Operator, matmul, sum_blocks
from jaxblock.linalg.sums import as_dense

# The complement is formed from products with this many entries at a time.
_AT_ONCE = 2**22
# Long columns are slow to gather, so a dense product wins once one entry in this many is nonzero.
_DENSE_FROM = 32


@pytree
class Border(Operator):
    """`u -> T_i u` for `count` blocks of `rows` rows, which zeros fill up to `height`.

    If the blocks differ, `matrix` is `stacked`: all `T_i`, one above the other. If that is dense it
    is `transposed`, since products run faster along its long side.
    """

    matrix: Any
    count: int = static()  # type: ignore[assignment]
    rows: int = static()
    height: int = static()
    size: int = static()
    stacked: bool = static()
    transposed: bool = static(default=False)

    @property
    def shared(self) -> bool:
        return not self.stacked

    def _filled(self, values: Array, axis: int) -> Array:
        return jnp.pad(values, [(0, 0)] * axis + [(0, self.height - self.rows), (0, 0)])

    def mv(self, x: Array) -> Array:
        product = self.matrix.rmv(x) if self.transposed else self.matrix.mv(x)
        return self._filled(product.reshape(self.count, -1).T if self.stacked else product, 0)

    def rmv(self, y: Array) -> Array:
        own = y[: self.rows]
        if self.stacked:
            long = jnp.broadcast_to(own, (self.rows, self.count)).T.reshape(-1, 1)
            return self.matrix.mv(long) if self.transposed else self.matrix.rmv(long)
        return self.matrix.rmv(sum_blocks(own) * (self.count // own.shape[1]))

    def map(self, f: Elementwise) -> Self:
        return replace(self, matrix=self.matrix.map(f))

    def magnitude(self) -> Self:
        return replace(self, matrix=self.matrix.magnitude())

    def dense(self) -> Array:
        tall = self.matrix.dense().mT if self.transposed else as_dense(self.matrix, self.size)
        return self._filled(tall.reshape(-1, self.rows, self.size), 1)

    def lowered(self) -> Self:
        """With an operator for the matrix that `laid_out` gave."""
        matrix = operator(self.matrix)
        if self.stacked and isinstance(matrix, Dense):
            return replace(self, matrix=Dense(matrix.values.mT), transposed=True)
        return replace(self, matrix=matrix)


def laid_out(T: Matrix, count: int, rows: int, size: int) -> Border:
    stacked = extent(T, "T").count is not None
    if stacked and isinstance(T, Diagonal):
        T = SparseStack(np.arange(size), np.arange(size), T.d, (size, size))
    if stacked and isinstance(T, SparseStack):
        T = replace(T, values=T.values.ravel(), pattern=_tall(T.pattern, count))
    elif stacked:
        T = T.reshape(-1, size)  # type: ignore[union-attr]
    matrix = lay_out(T)[0]
    if isinstance(matrix, LaidOut) and math.prod(matrix.shape) <= _DENSE_FROM * len(matrix.rows):
        matrix = replace(matrix, form="dense", tables=None)
    return Border(matrix, count, rows, rows, size, stacked)


def _tall(pattern: Pattern, count: int) -> Pattern:
    if (key := ("tall", count)) not in pattern.cache:
        (m, n), blocks = pattern.shape, pattern.blocks
        rows = pattern.rows + m * (np.arange(count)[:, None] if blocks is None else blocks)
        cols = np.broadcast_to(pattern.cols, rows.shape)
        pattern.cache[key] = Pattern(rows.ravel(), cols.ravel(), (count * m, n))
    return pattern.cache[key]


def least_diagonal(T: Border, weights: Array, single: bool) -> Array:
    """What `S` is given of the diagonal of `T W T'`, so that it is not singular.

    The complement amplifies the rounding of a factor by the inverse of that share.
    """
    coarse = single or jnp.finfo(weights.dtype).bits < 64
    return (1e-3 if coarse else 1e-8) * T.map(jnp.square).mv(weights)


class Bordered(NamedTuple):
    """A group's `T` and its factor of `S`. They are `alike` if all its blocks share both."""

    T: Border
    S: Factor
    alike: bool

    def response(self, u: Array) -> Array:
        """`S^-1 T u`, which is one column for blocks that are alike."""
        r = self.T.mv(u)
        return self.S.solve(r if self.alike else jnp.broadcast_to(r, (len(r), self.T.count)), 0.0)


def complement(groups: Collection[Bordered], weights: Array) -> Dense:
    """`C^-1`."""
    root, size = jnp.sqrt(weights), len(weights)

    def column(axis: Array) -> Array:
        pulls = (own.T.rmv(own.response(root * axis[:, None])) for own in groups)
        return (root * sum(pulls))[:, 0] + axis

    entries = sum(T.rows * (1 if alike else T.count) for T, _, alike in groups)
    most, axes = max(1, _AT_ONCE // entries), eye(size, root.dtype)
    with BATCHED.entered():
        C = jax.lax.map(column, axes, batch_size=most) if most < size else jax.vmap(column)(axes)
    half = inverse_cholesky(C) * root.T
    return Dense(matmul(half.T, half)[None])
