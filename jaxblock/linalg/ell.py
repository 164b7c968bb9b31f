"""Sparse products as padded gathers, with no scatter.

Each row's first `width` entries are read by `width` gathers, which XLA fuses into one pass. The
rest of a longer row is cut into chunks, and the chunks are summed in further passes of that kind.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import pytree, replace
from jaxblock.linalg.factor.elimination import positions_within
from jaxblock.linalg.operators import Coordinates, stored

# Each gather is unrolled, so the width bounds the compile time.
MAX_WIDTH = 16
# What the extra passes for long rows cost, counted in gathered entries.
_TAIL_COST = 64


def take(x: Array | np.ndarray, index: Array | np.ndarray) -> Array:
    """Rows of `x`, at indices known to be in range."""
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class Pass:
    """`out[r] = sum_k weight[k, r] * x[index[k, r]]`.

    Until `Table.fill`, `weight` holds the number of a matrix entry, or -1 for padding.
    """

    index: Any
    weight: Any

    @jax.jit
    def __call__(self, x: Array) -> Array:
        terms = [self.weight[k] * take(x, self.index[k]) for k in range(len(self.index))]
        return sum(terms[1:], terms[0])


@pytree
class Table:
    """A sparse matrix as a `head` pass, plus a chain of `tail` passes for its long rows."""

    head: Pass
    tail: tuple[Pass, ...]

    def fill(self, values: Array) -> "Table":
        """Put in the matrix entries, `(nnz, 1)` or `(nnz, N)`."""
        padded = jnp.concatenate([values, jnp.zeros((1, values.shape[1]), values.dtype)])
        head, *first = (Pass(p.index, padded[p.weight]) for p in (self.head, *self.tail[:1]))
        sums = (Pass(p.index, (p.weight >= 0)[..., None].astype(values.dtype)) for p in self.tail)
        return Table(head, (*first, *list(sums)[1:]))

    def magnitude(self) -> "Table":
        head, *tail = (Pass(p.index, jnp.abs(p.weight)) for p in (self.head, *self.tail))
        return Table(head, tuple(tail))

    def __call__(self, x: Array) -> Array:
        rest = x
        for step in self.tail:
            rest = step(rest) if step is self.tail[-1] else stored(step(rest))
        return self.head(x) + rest if self.tail else self.head(x)


def table(rows: np.ndarray, cols: np.ndarray, size: int) -> Table:
    """The unfilled table of a matrix with `size` rows and entries at `(rows, cols)`."""
    entry = np.argsort(rows, kind="stable")
    rows, cols = rows[entry], cols[entry]
    lengths = np.bincount(rows, minlength=size)
    slot = positions_within(lengths)
    width = _head_width(lengths)
    near = slot < width
    head = _pass(rows[near], slot[near], cols[near], entry[near], (width, size))
    if near.all():
        return Table(head, ())

    long = np.flatnonzero(lengths > width)
    lengths, cols, entry = lengths[long] - width, cols[~near], entry[~near]
    tail: list[Pass] = []
    while not tail or lengths.max() > 1:
        width = min(MAX_WIDTH, int(lengths.max()), max(4, int(2 * lengths.mean())))
        slot, chunks = positions_within(lengths), -(-lengths // width)
        chunk = np.repeat(np.cumsum(chunks) - chunks, lengths) + slot // width
        tail.append(_pass(chunk, slot % width, cols, entry, (width, int(chunks.sum()))))
        lengths, cols = chunks, np.arange(chunks.sum())
        entry = cols
    tail.append(_pass(long, np.zeros_like(long), cols, entry, (1, size)))
    return Table(head, tuple(tail))


def _head_width(lengths: np.ndarray) -> int:
    def cost(width: int) -> float:
        beyond = np.maximum(lengths - width, 0).sum()
        return width * len(lengths) + (beyond and 3 * beyond + 2 * len(lengths) + _TAIL_COST)

    return min(range(1, MAX_WIDTH + 1), key=cost)


def _pass(
    row: np.ndarray, slot: np.ndarray, col: np.ndarray, entry: np.ndarray, shape: tuple[int, int]
) -> Pass:
    index, weight = np.zeros(shape, np.int32), np.full(shape, -1, np.int32)
    index[slot, row], weight[slot, row] = col, entry
    return Pass(index, weight)


@pytree
class Gathered(Coordinates):
    """Sparse matrices whose pattern was known on the host, with a table for each direction."""

    forward: Table
    backward: Table

    def mv(self, x: Array) -> Array:
        return self.forward(x)

    def rmv(self, y: Array) -> Array:
        return self.backward(y)

    def magnitude(self) -> Self:
        forward, backward = self.forward.magnitude(), self.backward.magnitude()
        return replace(self, values=jnp.abs(self.values), forward=forward, backward=backward)
