"""Linking rows that tie copies of a vector together, as in two-stage programs."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree, replace, static
from jaxblock.linalg.operators import Elementwise, Operator, stored


@pytree
class Tie(Operator):
    """One side of the rows `x_i[:size] - x_first = 0`. Every nonzero entry is `value`."""

    value: Array
    copies: int = static()
    size: int = static()
    width: int = static()

    @property
    def shared(self) -> bool:
        return False

    def map(self, f: Elementwise) -> Self:
        return replace(self, value=f(self.value))


@pytree
class Original(Tie):
    """The block that is copied: its vector, once for each copy."""

    def total(self, x: Array) -> Array:
        return jnp.tile(self.value * x, (self.copies, 1))

    def rmv(self, y: Array) -> Array:
        return self.value * y.reshape(self.copies, self.size).sum(axis=0)[:, None]


@pytree
class Copies(Tie):
    """The copies: block i puts its first `size` entries in its own rows."""

    def total(self, x: Array) -> Array:
        return self.value * x[: self.size].T.reshape(-1, 1)

    def rmv(self, y: Array) -> Array:
        own = stored(self.value * y.reshape(self.copies, self.size).T)
        return jnp.pad(own, ((0, self.width - self.size), (0, 0)))


@pytree
class StarFactor:
    """The inverse of `diag(diagonal) + (1 1') (x) diag(hub)`, by Sherman and Morrison.

    `diagonal` is `(copies, size)` and `hub` is `(size,)`. The matrix is never formed.
    """

    diagonal: Array
    hub: Array

    def solve(self, r: Array, accuracy: Array | float) -> Array:
        alone = r.reshape(self.diagonal.shape) / self.diagonal
        common = self.hub * alone.sum(axis=0) / (1 + self.hub * (1 / self.diagonal).sum(axis=0))
        return (alone - common / self.diagonal).reshape(r.shape)


def consensus(copies: int, size: int, width: int) -> tuple[Original, Copies]:
    """The linking matrices of `x_i[:size] - x_first = 0` for i in `range(copies)`.

    Returns `A` for one block of `size` variables, and `A` for a group of `copies` blocks of
    `width` variables. Row `i * size + j` ties entry j of copy i. Use `b0=0`.
    """
    if not (copies >= 1 and 1 <= size <= width):
        raise ValueError(
            f"consensus needs copies >= 1 and 1 <= size <= width, not {copies}, {size}, {width}"
        )
    return (
        Original(jnp.asarray(-1.0), copies, size, size),
        Copies(jnp.asarray(1.0), copies, size, width),
    )
