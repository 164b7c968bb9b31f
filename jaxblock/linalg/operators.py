"""The operators that the solver applies, one matrix per block or one for all.

Inside the solver a group's vectors are the columns of an `(n, N)` array, so that a shared sparse
matrix moves whole contiguous rows. An `(n, 1)` array stands for the same column in every block,
and stays that small under a shared operator.
"""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxblock._target import on_cpu, on_one
from jaxblock._tree import BATCHED, HOT, REPEATED, pytree, replace, static
from jaxblock.linalg.reductions import reduce

Elementwise = Callable[[Array], Array]
# Up to this many terms, a kernel saved is worth more than a library's product: in a hot loop, in
# general, and in one factorisation.
_FEW_IF_HOT, _FEW, _FEW_IN_FACTOR = 2**12, 2**14, 2**16
# XLA splits a longer sum into several kernels, unless it is cut into a few pieces of this length.
_TREE, _PIECES = 32, 4
# A product for each block is slow if its matrix is this narrow. A sum this short is written out.
_NARROW, _SHORT = 16, 4


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision: GPUs would otherwise round float32 factors to TF32."""
    return jnp.matmul(a, b, precision="highest")


def outer(a: Array, b: Array, total: bool = False) -> Array:
    """`a @ b.mT` for stacks of matrices, either of which may hold one for all; or their `total`."""
    if max(len(a), len(b)) * a[0].size * b.shape[1] <= (_FEW if BATCHED else _FEW_IN_FACTOR):
        each = summed(a[:, :, None] * b[:, None], 3)
        return summed(each, 0)[None] if total else each
    if total:
        a, b = (jnp.broadcast_to(M, (max(len(a), len(b)), *M.shape[1:])) for M in (a, b))
        return jnp.einsum("imn,ikn->mk", a, b, precision="highest")[None]
    if len(b) > 1:
        return matmul(a, b.mT)
    return times_shared(a, 2, b[0])


def times_shared(a: Array, axis: int, shared: Array) -> Array:
    """The product along this axis of `a` and the last of `shared`, whose other axes come last.

    For a GPU, XLA fails to tile a batched float64 product whose left side needs a transpose.
    """
    last = shared.ndim - 1
    if on_cpu():
        return jax.lax.dot_general(a, shared, (((axis,), (last,)), ((), ())), precision="highest")
    swapped = jax.lax.dot_general(shared, a, (((last,), (axis,)), ((), ())), precision="highest")
    return jnp.moveaxis(swapped, range(last), range(-last, 0))


def stored(x: Array) -> Array:
    """`x`, written to memory. XLA would otherwise compute it anew for each entry gathered from it.

    A barrier alone does not stop that on every version, but an update in place does.
    """
    return jax.lax.dynamic_update_slice_in_dim(x, jax.lax.optimization_barrier(x[:1]), 0, 0)


def unfused(x: Array) -> Array:
    """`x`, from a kernel of its own on the CPU. Older XLA fuses across a barrier, not a scatter."""
    if not on_cpu():
        return x
    if jax.__version_info__ >= (0, 12):
        return jax.lax.optimization_barrier(x)
    return x.at[np.array([0, len(x) - 1], np.int32)].add(0, wrap_negative_indices=False)


def summed(x: Array, axis: int) -> Array:
    """The sum along an axis. XLA fuses it with its neighbours, which it cannot do for a product."""
    # Cutting the axis in pieces would move sharded blocks.
    if not on_one():
        return x.sum(axis)
    if x.shape[axis] > _PIECES * _TREE:
        return reduce([jax.lax.add], [x], (axis,))[0]
    count = -(-x.shape[axis] // _TREE)
    x = jnp.pad(x, [(0, -x.shape[axis] % count * (k == axis)) for k in range(x.ndim)])
    first, *others = jnp.split(x, count, axis)
    return _sum(sum(others, first), axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sum(x: Array, axis: int) -> Array:
    """XLA hands a large sum that it recognises to a library, which needs its operands stored."""
    return jax.lax.reduce(x, np.zeros((), x.dtype), lambda a, b: -(-a - b), (axis,))


_sum.defjvp(lambda axis, x, t: (_sum(x[0], axis), t[0].sum(axis)))


def _are_few(terms: int, thin: bool = False) -> bool:
    """Whether a product is so small, or so thin, that a sum of its terms is as good."""
    if HOT:
        return not BATCHED and (thin or terms <= _FEW_IF_HOT)
    return terms <= _FEW_IF_HOT if REPEATED else thin or terms <= _FEW


def sum_blocks(x: Array, weights: Array | None = None) -> Array:
    """The sum over blocks, `(n, N)` to `(n, 1)`. The only vector that crosses devices."""
    if x.shape[1] == 1:
        return x if weights is None else weights * x
    if _are_few(x.size):
        return summed(x if weights is None else weights * x, 1)[:, None]
    weights = jnp.ones((1, 1), x.dtype) if weights is None else weights
    return matmul(x, jnp.broadcast_to(weights[0], x.shape[1]))[:, None]


def per_block(apply: Callable[..., Array], stacked: object, count: int, x: Array) -> Array:
    """`apply(stacked[i], x[:, i])` for each block i, as columns."""
    return jax.vmap(apply, in_axes=(0, 1), out_axes=1)(
        stacked, jnp.broadcast_to(x, (x.shape[0], count))
    )


class Operator:
    """The matrices `M_i` of a group's blocks."""

    @property
    def shared(self) -> bool:
        """Whether all blocks have the same matrix."""
        raise NotImplementedError

    def mv(self, x: Array) -> Array:
        """`M_i x_i` for each block."""
        raise NotImplementedError

    def rmv(self, y: Array) -> Array:
        """`M_i' y_i` for each block."""
        raise NotImplementedError

    def map(self, f: Elementwise) -> "Operator":
        """The operator with `f` applied to each entry, for set-up work. `f(0)` must be 0."""
        raise NotImplementedError

    def magnitude(self) -> "Operator":
        """The operator of absolute values, as fast to apply as this one."""
        return self.map(jnp.abs)

    def dense(self) -> Array:
        """The matrices as a `(1, m, n)` or `(N, m, n)` array."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonals of square matrices, as columns."""
        stack = self.dense()
        return jax.lax.slice_in_dim(stack.reshape(len(stack), -1), 0, None, stack.shape[2] + 1, 1).T

    def total(self, x: Array) -> Array:
        """`sum_i M_i x_i` as one column. `x` must have a column for every block."""
        return self.mv(sum_blocks(x)) if self.shared else sum_blocks(self.mv(x))


@pytree
class Scale(Operator):
    """Diagonal matrices. `values` broadcasts against the columns."""

    values: Array

    @property
    def shared(self) -> bool:
        return self.values.shape[1] == 1

    def mv(self, x: Array) -> Array:
        return self.values * x

    def rmv(self, y: Array) -> Array:
        return self.values * y

    def map(self, f: Elementwise) -> Self:
        return replace(self, values=f(self.values))

    def diagonal(self) -> Array:
        return self.values


@pytree
class Dense(Operator):
    """Dense matrices, `(1, m, n)` or `(N, m, n)`. Products are taken in their own precision."""

    values: Array

    @property
    def shared(self) -> bool:
        return len(self.values) == 1

    def _fuses(self, x: Array) -> bool:
        count, rows, size = self.values.shape
        tiny = bool(HOT) and count > 1 and min(rows, size) <= _SHORT and rows * size <= _TREE
        return _are_few(max(count, x.shape[1]) * rows * size, thin=rows == 1 or tiny)

    def _side_by_side(self) -> Array | None:
        """Many narrow matrices as one, for the flattened columns. A loop forms it only once."""
        count, rows, size = self.values.shape
        narrow = count > 1 and size <= _NARROW and self.values.size > _FEW
        if not (HOT and narrow and not BATCHED and on_one()):
            return None
        return jnp.moveaxis(self.values, 0, -1).reshape(rows, -1)

    def _summed(self, x: Array, axis: int) -> Array:
        """The product along this axis of the matrices. Transposing them would take a kernel."""
        if self.shared or HOT:
            values = self.values[0, ..., None] if self.shared else jnp.moveaxis(self.values, 0, -1)
            terms = values * jnp.expand_dims(x, 2 - axis)
            if not self.shared and terms.shape[axis - 1] <= _SHORT and terms.size > _FEW_IF_HOT:
                first, *others = jnp.unstack(terms, axis=axis - 1)
                return sum(others, first)
            return summed(terms, axis - 1)
        return summed(self.values * jnp.expand_dims(x.T, 3 - axis), axis).T

    def _product(self, one: Callable[[Array, Array], Array], x: Array) -> Array:
        own = x.astype(self.values.dtype)
        if self.shared:
            return one(self.values[0], own).astype(x.dtype)
        return per_block(one, self.values, len(self.values), own).astype(x.dtype)

    def mv(self, x: Array) -> Array:
        if self._fuses(x):
            return self._summed(x, 2)
        return self._product(matmul, x)

    def rmv(self, y: Array) -> Array:
        if y.shape[1] == 1 and (whole := self._side_by_side()) is not None:
            return Dense(whole[None]).rmv(y).reshape(-1, len(self.values))
        if self._fuses(y) or self.values.shape[1] == 1:
            return self._summed(y, 1)
        if self.shared and BATCHED and not on_cpu():  # see `times_shared`
            return self._product(lambda matrix, y: matmul(matrix.T, y), y)
        return self._product(lambda matrix, y: matmul(y.T, matrix).T, y)

    def total(self, x: Array) -> Array:
        if (whole := self._side_by_side()) is not None:
            return Dense(whole[None]).mv(x.reshape(-1, 1))
        # Summing the blocks first saves products, but takes a kernel more.
        tiny = not (HOT or REPEATED) and self.values.shape[1] * x.size <= _FEW_IF_HOT
        return sum_blocks(self.mv(x)) if tiny else super().total(x)

    def map(self, f: Elementwise) -> Self:
        return replace(self, values=f(self.values))

    def dense(self) -> Array:
        return self.values


@pytree
class Coordinates(Operator):
    """Sparse matrices with one pattern, applied by scatter. The pattern may be traced.

    `values` is `(nnz, 1)` or `(nnz, N)`. Padding is zeros, or lies outside `shape`.
    """

    rows: Array | np.ndarray
    cols: Array | np.ndarray
    values: Array
    shape: tuple[int, int] = static()

    @property
    def shared(self) -> bool:
        return self.values.shape[1] == 1

    def mv(self, x: Array) -> Array:
        return self._scattered(x, self.cols, self.rows, self.shape[0])

    def rmv(self, y: Array) -> Array:
        return self._scattered(y, self.rows, self.cols, self.shape[1])

    def _scattered(self, x: Array, source: ArrayLike, target: ArrayLike, size: int) -> Array:
        read = jnp.asarray(x).at[source].get(mode="clip", wrap_negative_indices=False)
        terms = self.values * read
        zeros = jnp.zeros((size, terms.shape[1]), terms.dtype)
        return zeros.at[target].add(terms, mode="drop", wrap_negative_indices=False)

    def map(self, f: Elementwise) -> "Coordinates":
        return Coordinates(self.rows, self.cols, f(self.values), self.shape)

    def dense(self) -> Array:
        zeros = jnp.zeros((self.values.shape[1], *self.shape), self.values.dtype)
        return zeros.at[:, self.rows, self.cols].add(self.values.T, mode="drop")

    def diagonal(self) -> Array:
        on = (self.rows == self.cols)[:, None]
        return jax.ops.segment_sum(jnp.where(on, self.values, 0), self.rows, self.shape[0])


@pytree
class Flattened(Operator):
    """Blocks with different sparsity patterns, as one matrix on the flattened `(n, N)` array.

    The matrix is block diagonal, or for linking rows the blocks side by side.
    """

    whole: Coordinates
    count: int = static()
    linking: bool = static()

    @property
    def shared(self) -> bool:
        return False

    def flat(self, x: Array) -> Array:
        """Columns as the one long column that `whole` acts on."""
        return jnp.broadcast_to(x, (x.shape[0], self.count)).reshape(-1, 1)

    def mv(self, x: Array) -> Array:
        return self.total(x).reshape(-1, self.count)

    def rmv(self, y: Array) -> Array:
        return self.whole.rmv(y if self.linking else self.flat(y)).reshape(-1, self.count)

    def total(self, x: Array) -> Array:
        return self.whole.mv(self.flat(x))

    def map(self, f: Elementwise) -> Self:
        return replace(self, whole=self.whole.map(f))

    def magnitude(self) -> Self:
        return replace(self, whole=self.whole.magnitude())

    def dense(self) -> Array:
        whole, count = self.whole, self.count
        stride = 1 if self.linking else count
        shape = (count, whole.shape[0] // stride, whole.shape[1] // count)
        where = (whole.cols % count, whole.rows // stride, whole.cols // count)
        return jnp.zeros(shape, whole.values.dtype).at[where].add(whole.values[:, 0])

    def diagonal(self) -> Array:
        return self.whole.diagonal().reshape(-1, self.count)


@pytree
class Stacked(Operator):
    """Operators one above the other, with `heights` rows each. None is a block of zeros."""

    members: tuple[Operator | None, ...]
    heights: tuple[int, ...] = static()

    @property
    def shared(self) -> bool:
        return all(M.shared for _, M in self.placed())

    def placed(self) -> list[tuple[slice, Operator]]:
        """Each member that is present, with its rows."""
        ends = np.cumsum(self.heights).tolist()
        spans = (slice(end - height, end) for end, height in zip(ends, self.heights, strict=True))
        return [(rows, M) for rows, M in zip(spans, self.members, strict=True) if M is not None]

    def joined(self, pieces: list[Array], axis: int) -> Array:
        """An array for each member that is present, along the axis of the rows."""
        first, *others = (
            jnp.pad(a, [(0, 0)] * axis + [(rows.start, sum(self.heights) - rows.stop), (0, 0)])
            for a, (rows, _) in zip(pieces, self.placed(), strict=True)
        )
        return sum(others, first)

    def mv(self, x: Array) -> Array:
        return self.joined([M.mv(x) for _, M in self.placed()], 0)

    def rmv(self, y: Array) -> Array:
        first, *others = (M.rmv(y[rows]) for rows, M in self.placed())
        return sum(others, first)

    def map(self, f: Elementwise) -> Self:
        return replace(self, members=tuple(M and M.map(f) for M in self.members))
