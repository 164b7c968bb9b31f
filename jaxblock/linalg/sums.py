"""Semidefinite operators that the methods assemble from a problem's own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree, static
from jaxblock.linalg.operators import Operator, Scale, Stacked, matmul


def as_dense(M: Operator, size: int) -> Array:
    """`M.dense()`, also for a `Scale`, which does not know its size."""
    if isinstance(M, Scale):
        return M.values.T[:, :, None] * jnp.eye(size, dtype=M.values.dtype)
    if isinstance(M, Stacked):
        return M.joined([as_dense(member, size) for _, member in M.placed()], 1)
    return M.dense()


@pytree
class Gram(Operator):
    """`A_i' diag(rows) A_i` for each block, never formed unless `dense` is called."""

    A: Operator
    rows: Array

    def mv(self, x: Array) -> Array:
        return self.A.rmv(self.rows * self.A.mv(x))

    def diagonal(self) -> Array:
        return self.A.map(jnp.square).rmv(self.rows)

    def dense(self) -> Array:
        A = self.A.dense()
        return matmul(A.mT, self.rows * A)


@pytree
class Sum(Operator):
    """A sum of square operators of one size."""

    terms: tuple[Operator, ...]
    size: int = static()

    def mv(self, x: Array) -> Any:
        return sum(term.mv(x) for term in self.terms)

    def diagonal(self) -> Any:
        return sum(term.diagonal() for term in self.terms)

    def dense(self) -> Any:
        return sum(as_dense(term, self.size) for term in self.terms)


def add(size: int, *terms: Operator | None) -> Any:
    """The sum of the terms that are present: None, a `Scale` if all are diagonal, or a `Sum`."""
    present = tuple(term for term in terms if term is not None)
    if len(present) <= 1:
        return present[0] if present else None
    total = Sum(present, size)
    return Scale(total.diagonal()) if all(isinstance(t, Scale) for t in present) else total
