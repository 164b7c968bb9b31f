"""The slices of a block whose entries are tied together, grouped by kind and length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock.linalg.lapack import eye
from jaxblock.linalg.operators import matmul
from jaxblock.prox.barrier import Cone, Frame
from jaxblock.prox.base import Bounds, Set, clip
from jaxblock.prox.cones import PSDCone, triangle
from jaxblock.prox.product import put_slices, take_slices

# On cones up to this long, one product with the frame's matrix beats many small ones.
_SHORT = 64


class Cones(NamedTuple):
    """Sets of one kind, each on the entries in a row of `index`. None is for a caller's prox."""

    member: Set | None
    index: np.ndarray  # type: ignore[assignment]

    @property
    def frame(self) -> Frame:
        return self.member if isinstance(self.member, Frame) else Frame()

    def take(self, x: Array) -> Array:
        """From columns to `(N, count, length)`."""
        return jnp.moveaxis(take_slices(x, self.index), -1, 0)

    def put(self, x: Array, values: Array) -> Array:
        """The columns `x`, with what `take` would give replaced."""
        return put_slices(x, self.index, jnp.moveaxis(values, 0, -1))

    def project(self, values: Array) -> Array:
        assert self.member is not None
        project = jax.vmap(lambda cone, u: cone.project(u), (0 if self.member.stacks else None, 0))
        return jnp.moveaxis(project(self.member, jnp.moveaxis(values, 0, -1)), -1, 0)

    def each(self, f: Callable[..., Any], *values: Any) -> Any:
        """`f(cone, *its own values)` for each cone, where `values` are as `take` gives them."""
        first = jax.tree.leaves(values)[0]

        def spread(parameter: Array) -> Array:
            own = jnp.asarray(parameter, first.dtype).reshape(len(self.index), -1).T
            return jnp.broadcast_to(own, first.shape[:2])

        return jax.vmap(jax.vmap(f))(jax.tree.map(spread, self.member), *values)

    def rotated(self, V: Array, values: Array, back: bool) -> Array:
        """`V'x` for each cone; or `V x`, going `back`."""
        return jax.vmap(jax.vmap(self.frame.out_of if back else self.frame.into))(V, values)

    def _rows_into(self, V: Array, rows: Array) -> Array:
        return jax.vmap(jax.vmap(jax.vmap(self.frame.into, (None, 0))))(V, rows)

    def matrices(self, V: Array) -> Array:
        """Each frame as a matrix: `(N, count, length, length)`."""
        axes = eye(self.index.shape[1], V.dtype)
        return self._rows_into(V, jnp.broadcast_to(axes, (*V.shape[:2], *axes.shape)))


@dataclass(frozen=True, eq=False)
class BoundsAndCones(Set):
    limits: Bounds
    classes: tuple[Cones, ...] = ()

    @property
    def separable(self) -> bool:
        return not self.classes

    def bounds(self) -> Bounds:
        return self.limits

    def project(self, u: Array) -> Array:
        x = clip(u, self.limits)
        for cones in self.classes:
            x = cones.put(x, cones.project(cones.take(u)))
        return x

    def pool(self, values: Array) -> Array:
        for cones in self.classes:
            own = cones.take(values)
            values = cones.put(values, jnp.broadcast_to(own.mean(-1, keepdims=True), own.shape))
        return values


def rows_into(classes: Sequence[Cones], frames: Sequence[Array], M: Array) -> Array:
    """`M_i V_i`, for a stack of matrices `(1 or N, m, n)` and the frames of each class."""
    for cones, V in zip(classes, frames, strict=True):
        M = jnp.broadcast_to(M, (len(V), *M.shape[1:]))
        rows = jnp.moveaxis(take_slices(M.T, cones.index), (3, 2), (0, 2))
        short = cones.index.shape[1] <= _SHORT
        rows = matmul(rows, cones.matrices(V)) if short else cones._rows_into(V, rows)
        M = put_slices(M.T, cones.index, jnp.moveaxis(rows, (0, 2), (3, 2))).T
    return M


def cones_of(domain: Set | None, size: int) -> list[Cones]:
    return [] if domain is None else [Cones(*found) for found in domain.cones(size)]


def in_cones(domain: Set | None, size: int) -> np.ndarray:
    """A column that marks the entries of sets that are known to be cones."""
    marked = np.zeros((size, 1), bool)
    for member, index in cones_of(domain, size):
        marked[index] = isinstance(member, Cone)
    return marked


def semidefinite_scale(domain: Set, sizes: Array) -> tuple[Array, np.ndarray]:
    """`sqrt(S_ii S_jj)` for entry ij of each semidefinite block `S` of `sizes`; and their places.

    Dividing a matrix by it is a diagonal congruence, which maps the cone onto itself.
    """
    first, second = np.arange(len(sizes)), np.arange(len(sizes))
    semidefinite = np.zeros((len(sizes), 1), bool)
    for member, index in cones_of(domain, len(sizes)):
        if isinstance(member, PSDCone):
            rows, cols = triangle(index.shape[1])
            diagonal = index[:, rows == cols]
            first[index], second[index] = diagonal[:, rows], diagonal[:, cols]
            semidefinite[index] = True
    if not semidefinite.any():
        return sizes, semidefinite
    # A zero on the diagonal gets a tiny scale, so that any other entry in its row is large.
    least = jnp.finfo(sizes.dtype).eps ** 2 * sizes.max(axis=0)
    root = jnp.sqrt(jnp.where(sizes > 0, sizes, jnp.where(least > 0, least, 1)))
    return root[first] * root[second], semidefinite
