"""The Newton system of the lifted problem, factorised with small proximal terms.

    [ H   B' ] [  dx ]   [ f ]        H = Q + V diag(h) V'
    [ B   0  ] [ -dy ] = [ r ]

`h` holds a diagonal `Q`, theta's curvature, and a barrier's or the active set's: infinite where a
variable is fixed. The factor is that of `[[H + rho, B'], [B, -delta]]`, which exists for free
variables and dependent rows too. Iterative refinement then removes `rho` and `delta`.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import anew, packed, repeat, select, unread
from jaxblock.core.newton import dense, sparse
from jaxblock.core.newton.lifting import Lifted
from jaxblock.core.newton.sparse import SparsePlan
from jaxblock.core.standard_form import Vectors
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, largest
from jaxblock.linalg.vectors import Vector

# The solves of a refinement, where their number is fixed.
_FIXED_SOLVES = 4


class Curvature(NamedTuple):
    """The frames of each of the lifted problem's `classes`, and `h`."""

    frames: Vectors
    h: Vector


class Regularisation(NamedTuple):
    rho: Vector
    delta: Vector
    guard: Array  # the share of a pivot's terms that is added, so rounding cannot change its sign
    h_max: Vector  # a sparse factor forms each cone's `H`, and there `h` counts as no more


def least_guard(dtype: jnp.dtype) -> float:
    return 4 * float(jnp.finfo(dtype).eps)


def least_delta(lifted: Lifted) -> float:
    """Rows go before linking columns, whose own curvature a smaller `delta` would round away."""
    return float(jnp.finfo(lifted.std.dtype).eps) ** 0.7 if lifted.std.borders else 0.0


class System:
    """`product` and `precondition` work in the frames, on the one vector `(V'dx, -dy)`."""

    def __init__(
        self, lifted: Lifted, plan: SparsePlan | None, curvature: Curvature, added: Regularisation
    ) -> None:
        self.lifted, self.plan, (self.frames, self.h) = lifted, plan, curvature
        # A singular Q that was rounded to the caller's type is a little indefinite.
        rounded = least_guard(lifted.std.given) * lifted.general_diagonal
        h, delta, guard = self.h + added.rho + rounded, added.delta, added.guard
        pairs = list(zip(lifted.classes, self.frames, strict=True))
        frames = [tuple(V for (j, _), V in pairs if j == k) for k in range(len(lifted.parts))]
        if plan is None:
            rows = lifted.as_rows(delta)
            self.dense = dense.factorise(lifted.std, frames, h, rows, guard)
        else:
            h = lifted.with_cones(h, lifted.in_cones(v.minimum(h, added.h_max)))
            self.sparse = sparse.factorise(plan, lifted, self.frames, h, delta, guard)

    def _rotated(self, x: Vector, back: bool) -> Vector:
        triples = zip(self.lifted.classes, self.frames, self.lifted.in_cones(x), strict=True)
        return self.lifted.with_cones(x, [c.rotated(V, own, back) for (_, c), V, own in triples])

    def into(self, x: Vector) -> Vector:
        """`V'x`, with 0 where a variable is fixed."""
        return v.where(v.isinf(self.h), 0, self._rotated(x, False))

    def out_of(self, x: Vector) -> Vector:
        return self._rotated(x, True)

    def product(self, vector: Vector) -> Vector:
        """The product with the unregularised matrix."""
        lifted = self.lifted
        rotated, y = vector.split(len(lifted.parts))
        x = self.out_of(rotated)
        image = v.finite(self.h) * rotated + self.into(lifted.general(x) + lifted.adjoint(y))
        return v.concatenate(image, lifted.apply(x))

    def precondition(self, rhs: Vector, definite: Array | bool = False) -> Vector:
        """`(L S L')^-1 rhs` for the factor, with signs `S`; if `definite`, `(L L')^-1 rhs`."""
        lifted = self.lifted
        f, r = rhs.split(len(lifted.parts))
        if self.plan is not None:
            x, y = sparse.solve(self.plan, lifted, self.sparse, self.out_of(f), r, definite)
            return v.concatenate(self.into(x), y)
        moved = lifted.apply(self.out_of(dense.divide(self.dense, f)))
        sign = jnp.where(definite, 1, -1)
        left = lifted.as_rows(sign * (r - moved))
        rows, u = dense.solve_rows(lifted.std, self.dense, left, f.pieces()[0], sign)
        y = lifted.of_rows(rows)
        x = dense.divide(self.dense, f - self.into(lifted.adjoint(y)))
        return v.concatenate(x if u is None else x.replaced({0: u}), y)

    def solve(
        self, f: Vector, r: Vector, weights: Vector, until: Any
    ) -> tuple[Vector, Vector, Array]:
        """`dx` and `dy`, refined until `weights` times the residual is small.

        `until` holds that accuracy, and the most solves. It also stops when one does not halve the
        residual. It gives what is left: positive if that is largest in a row, negative in a column.
        """
        rhs, dtype = v.concatenate(self.into(f), r).full(), self.lifted.std.dtype

        is_row = v.concatenate(f.space.filled(0), r.space.filled(1)) > 0

        def refine(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
            old, residual, (count, error, going, blamed) = carry
            system, (accuracy, most) = copy.copy(self), anew(until, count)
            system.h, old = anew(self.h, count), v.where(count > 0, old, 0)
            new = old + system.precondition(residual)
            residual = rhs - system.product(new)
            errors = weights * residual
            size, of_rows = fold(dtype, largest([errors]), largest([v.where(is_row, errors, 0)]))
            kept = (going > 0) & ~(size >= error)
            going = kept & (size > accuracy) & (size <= error / 2) & (count + 1 < most)
            error, blamed = select(kept, (size, of_rows >= size), (error, blamed))
            control = packed([count + 1, error, going, blamed], dtype)
            return v.where(kept, new, old), residual, control

        start = unread(rhs), rhs, jnp.array([0, jnp.inf, 1, 0], dtype)
        solved, _, control = repeat(lambda carry: carry[2][2] > 0, refine, start, _FIXED_SOLVES)
        rotated, minus_dy = solved.split(len(self.lifted.parts))
        return self.out_of(rotated), -minus_dy, jnp.where(control[3] > 0, 1, -1) * control[1]
