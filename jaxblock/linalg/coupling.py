"""`D W A'`, through which a group's own rows and the linking rows act on each other."""

from typing import Any

from jax import Array

from jaxblock._tree import pytree, replace
from jaxblock.linalg.consensus import Copies
from jaxblock.linalg.lowering import LaidOut
from jaxblock.linalg.operators import Dense, Operator, outer, sum_blocks


@pytree
class Composed:
    """The three factors, applied in turn."""

    D: Operator
    w: Array
    A: Operator

    def to_blocks(self, d0: Array) -> Array:
        """`D_i W_i A_i' d0` for each block."""
        return self.D.mv(self.w * self.A.rmv(d0))

    def to_link(self, d: Array, t: Array) -> Array:
        """`sum_i t_i A_i W_i D_i' d_i`."""
        if self.A.shared and self.D.shared and self.w.shape[1] == 1:
            return self.A.mv(self.w * self.D.rmv(sum_blocks(d, t)))
        return self.A.total(t * self.w * self.D.rmv(d))


@pytree
class Formed:
    """The product itself."""

    matrix: Dense

    def to_blocks(self, d0: Array) -> Array:
        return self.matrix.mv(d0)

    def to_link(self, d: Array, t: Array) -> Array:
        M = self.matrix
        return M.rmv(sum_blocks(d, t)) if M.shared else sum_blocks(M.rmv(d), t)


def shortcut(D: Any, w: Array, A: Any, copied: LaidOut | None) -> Composed | Formed | None:
    """A cheaper form than `Composed(D, w, A)`, if there is one.

    `copied` is from `leading_columns`: a consensus touches only those columns of `D`.
    """
    if isinstance(A, Copies) and (isinstance(D, Dense) or copied is not None):
        narrow = Dense(D.values[..., : A.size]) if copied is None else copied.taken_from(D)
        return Composed(narrow, w[: A.size], replace(A, width=A.size))
    if not (isinstance(A, Dense) and isinstance(D, Dense)) or A.shared != D.shared:
        return None
    (_, links, size), rows = A.values.shape, D.values.shape[1]
    if links * rows > size * (links + rows):
        return None
    return Formed(Dense(outer(D.values * w.T[:, None, :], A.values)))
