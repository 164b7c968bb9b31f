"""The problem as callers write it."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxblock._checks import Shape, check_convex, group_shape, problem_shapes, warn_if_unlinked
from jaxblock._tree import as_float, assign, optional, pytree
from jaxblock.linalg.matrices import Matrix, as_matrix, to_scipy
from jaxblock.prox.base import Function, Set
from jaxblock.prox.sets import Box

__all__ = ["Blocks", "Problem", "to_scipy"]


@pytree
class Blocks:
    """A group of N blocks of one size n.

    Block i costs `theta(x_i) + <x_i, Q x_i> / 2 + <c, x_i>`, must satisfy `D x_i = b` and lie in
    `domain`, and adds `A x_i` to the linking rows. An argument with a leading axis of length N
    differs by block; without it, it is shared. A group with no stacked argument is one block.

    Args:
        c: `(n,)` or `(N, n)`.
        Q, A, D: a scalar (that multiple of the identity), a `Diagonal`, a dense matrix or a stack
            of them, a SciPy or JAX sparse matrix, a list of N sparse matrices, or a `SparseStack`.
            `Q` must be symmetric and positive semidefinite.
        b: a scalar, `(m,)` or `(N, m)` for equalities, or a `Box` for ranges. Defaults to 0.
        theta: a convex function such as `L1` or `Kleinrock`.
        domain: a convex set such as `NonNegative` or `Box`. Defaults to all of space.
        T: linking columns, in any form of `D`. The rows become `D x_i + T u = b`, where `u` is the
            problem's first group. That must be one block, with no `D` or `T` of its own.
    """

    c: Array | None
    Q: "Matrix | None"
    A: "Matrix | None"
    D: "Matrix | None"
    b: Array | Box | None
    theta: Function | None
    domain: Set | None
    T: "Matrix | None" = optional()

    def __init__(
        self,
        c: Any = None,
        Q: Any = None,
        A: Any = None,
        D: Any = None,
        b: Any = None,
        theta: Function | None = None,
        domain: Set | None = None,
        *,
        T: Any = None,
    ) -> None:
        if not isinstance(theta, Function | None):
            raise TypeError(f"theta must be a function such as L1() or Separable(fn), not {theta}")
        if not isinstance(domain, Set | None):
            raise TypeError(f"domain must be a set such as NonNegative(), not {domain}")
        assign(self, c=None if c is None else as_float(c, "c"), b=_right_side(b, "b"))
        assign(self, Q=as_matrix(Q, "Q"), A=as_matrix(A, "A"), D=as_matrix(D, "D"))
        assign(self, theta=theta, domain=domain)
        if T is not None:
            assign(self, T=as_matrix(T, "T"))

    @property
    def count(self) -> int:
        """The number of blocks, N."""
        return group_shape(self).count

    @property
    def size(self) -> int:
        """The variables per block, n. Zero if only the problem's linking rows tell."""
        return group_shape(self).size

    @property
    def rows(self) -> int:
        """The rows of `D` per block, m."""
        return group_shape(self).rows


@pytree
class Problem:
    """Minimise the total cost of the groups in `blocks`, subject to `sum_i A_i x_i = b0`.

    `b0` is a scalar or `(m0,)` for equalities, or a `Box` for ranges. It defaults to 0.

    >>> pair = Blocks(Q=1.0, A=[[1.0, 0.0]], D=[[1.0, 1.0]], b=[[1.0], [1.0]])
    >>> Problem([pair], b0=0.6).shapes
    (Shape(count=2, size=2, rows=1),)
    """

    blocks: tuple[Blocks, ...]
    b0: Array | Box | None

    def __init__(self, blocks: Blocks | Sequence[Blocks], b0: Any = None) -> None:
        groups = (blocks,) if isinstance(blocks, Blocks) else tuple(blocks)
        if not groups or not all(isinstance(group, Blocks) for group in groups):
            raise TypeError("blocks must be a Blocks, or a sequence of at least one")
        assign(self, blocks=groups, b0=_right_side(b0, "b0"))
        for index, (group, shape) in enumerate(zip(groups, self.shapes, strict=True)):
            check_convex(group.Q, shape, index)
        warn_if_unlinked(self)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """Each group's numbers of blocks, variables and rows."""
        return problem_shapes(self)[0]

    @property
    def links(self) -> int:
        """The number of linking rows, m0."""
        return problem_shapes(self)[1]


def _right_side(value: Any, name: str) -> Array | Box | None:
    if isinstance(value, Set) and not isinstance(value, Box):
        raise TypeError(f"{name} must be a number, an array or a Box, not {type(value).__name__}")
    return value if isinstance(value, Box | None) else as_float(value, name)
