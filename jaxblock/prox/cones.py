"""Sets whose entries are tied together. Each projects one block, under `vmap`."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, assign, pytree, replace, static
from jaxblock.linalg.lapack import batched, eigh
from jaxblock.linalg.operators import matmul
from jaxblock.prox.barrier import ConeScaling, SymmetricCone
from jaxblock.prox.base import Set, UserTerm, safe_norm, stacked_flags
from jaxblock.prox.checked import bound, checked, opened


class BlockSet(Set):
    def project(self, u: Array) -> Array:
        return jax.vmap(self.project_block, in_axes=1, out_axes=1)(u)

    def project_block(self, u: Array) -> Array:
        raise NotImplementedError


@pytree
class Simplex(BlockSet):
    """`x >= 0` and `sum(x) = 1`."""

    def project_block(self, u: Array) -> Array:
        import optax  # slow to import

        # A common shift changes nothing, and keeps the total of 1 from being rounded away.
        shifted = u - jax.lax.stop_gradient(u.max())
        return optax.projections.projection_simplex(shifted).astype(u.dtype)


@pytree
class SecondOrderCone(BlockSet, SymmetricCone):
    """`x[0] >= norm(x[1:])`."""

    def project_block(self, u: Array) -> Array:
        height, radius = u[0], safe_norm(u[1:])
        direction = u.at[0].set(radius) / jnp.where(radius > 0, radius, 1)
        nearest = jnp.where(radius <= height, u, (height + radius) / 2 * direction)
        return jnp.where(radius <= -height, 0, nearest)

    def order(self, length: int) -> int:
        return 0

    def centre(self, length: int) -> np.ndarray:
        return np.arange(length) == 0

    def spectrum(self, u: Array) -> tuple[Array, Array, Array]:
        """The axes are `(1, d)` and `(1, -d)` over `sqrt 2`, and the rest. `V` is `d`."""
        axis, radius = np.arange(len(u)), jnp.linalg.norm(u[1:])
        d = jnp.where(radius > 0, u[1:] / radius, axis[1:] == 1)
        large, small = u[0] + radius, u[0] - radius
        return d, jnp.where(axis == 1, small, large), jnp.where(axis == 0, large, small)

    def into(self, V: Array, x: Array) -> Array:
        return x if len(x) == 1 else _turned(jnp.hstack([x[:1], _reflected(V, x[1:])]))

    def out_of(self, V: Array, v: Array) -> Array:
        if len(v) == 1:
            return v
        x = _turned(v)
        return jnp.hstack([x[:1], _reflected(V, x[1:])])

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        """Nesterov and Todd's `H = eta^2 (2 v v' - diag(1, -I))`."""
        s_size, z_size = jnp.sqrt(_det(s)), jnp.sqrt(_det(z))
        gamma = jnp.sqrt((1 + (s * z).sum() / (s_size * z_size)) / 2)
        d, large, _ = self.spectrum((z / z_size + _mirrored(s) / s_size) / (2 * gamma))
        # The two eigenvalues of v multiply to 1, and the smaller would be lost in a difference.
        axis = np.arange(len(s))
        root = jnp.where(axis == 0, large[0], jnp.where(axis == 1, 1 / large[0], 1))
        root *= jnp.sqrt(z_size / s_size)
        return ConeScaling(d, jnp.square(root), (self._scaled(d, root, s), s_size * z_size))

    def _scaled(self, d: Array, factors: Array, x: Array) -> Array:
        return self.out_of(d, factors * self.into(d, x))

    def _pair(self, at: ConeScaling, ds: Array, dz: Array) -> Array:
        """`H^(1/2) ds` and `H^(-1/2) dz`."""
        factors = jnp.stack([jnp.sqrt(at.h), jax.lax.rsqrt(at.h)])
        return jax.vmap(self._scaled, (None, 0, 0))(at.frame, factors, jnp.stack([ds, dz]))

    def centring(self, at: ConeScaling, mu: Array, ds: Array, dz: Array) -> Array:
        (lam, det), (a, b) = at.kept, self._pair(at, ds, dz)
        head, tail = mu - (a * b).sum(), -(a[0] * b[1:] + b[0] * a[1:])
        # Divide by lambda in the Jordan algebra.
        first = (lam[0] * head - (lam[1:] * tail).sum()) / det
        quotient = jnp.hstack([first, (tail - first * lam[1:]) / lam[0]])
        return self._scaled(at.frame, jnp.sqrt(at.h), quotient)

    def blocking(self, at: ConeScaling, ds: Array, dz: Array) -> Array:
        size = jnp.sqrt(at.kept[1])
        unit = at.kept[0] / size

        def one(d: Array) -> Array:
            head = (unit * _mirrored(d)).sum()
            tail = d[1:] - (head + d[0]) / (unit[0] + 1) * unit[1:]
            return jnp.maximum(jnp.linalg.norm(tail) - head, 0) / size

        return jax.vmap(one)(self._pair(at, ds, dz))


def _reflected(d: Array, x: Array) -> Array:
    """The symmetric orthogonal map that swaps `d` and the first axis."""
    sign = jnp.where(d[0] < 0, -1, 1)
    normal = d + sign * (np.arange(len(d)) == 0)
    return sign * (normal * (normal * x).sum() / (1 + jnp.abs(d[0])) - x)


def _turned(x: Array) -> Array:
    return jnp.hstack([(x[:1] + x[1:2]) / 2**0.5, (x[:1] - x[1:2]) / 2**0.5, x[2:]])


def _det(x: Array) -> Array:
    radius = jnp.linalg.norm(x[1:])
    return (x[0] - radius) * (x[0] + radius)


def _mirrored(x: Array) -> Array:
    return jnp.where(np.arange(len(x)) == 0, x, -x)


@pytree
class PSDCone(BlockSet, SymmetricCone):
    """Positive semidefinite k x k matrices, as vectors of length `k (k + 1) / 2`.

    The vector is the lower triangle, column by column, with off-diagonal entries times `sqrt(2)`.
    """

    def check_size(self, size: int) -> None:
        if (order := self.order(size)) * (order + 1) != 2 * size:
            raise ValueError(f"PSDCone needs k (k + 1) / 2 entries for some k, not {size}")

    def project_block(self, u: Array) -> Array:
        return packed(_positive_part(unpacked(u)))

    def order(self, length: int) -> int:
        return math.isqrt(2 * length)

    def centre(self, length: int) -> np.ndarray:
        return np.equal(*triangle(length))

    def spectrum(self, u: Array) -> tuple[Array, Array, Array]:
        """The frame is `X -> U'X U`, for the eigenvectors `U`."""
        (values, U), (rows, cols) = eigh(unpacked(u)), triangle(len(u))
        return U, values[rows], values[cols]

    def into(self, V: Array, x: Array) -> Array:
        return packed(matmul(V.T, matmul(unpacked(x), V)))

    def out_of(self, V: Array, v: Array) -> Array:
        return self.into(V.T, v)

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        """Nesterov and Todd's `R`, with `R^-1 S R^-T = R'Z R = diag(lambda)`."""
        both = jnp.stack([unpacked(s), unpacked(z)])
        Ls, Lz = batched(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False), both)
        U, lam, Vt = _svd(matmul(Lz.T, Ls))
        R, inverse = matmul(Ls, Vt.T) / jnp.sqrt(lam), (matmul(Lz, U) / jnp.sqrt(lam)).T
        frame, sizes, _ = _svd(R)
        rows, cols = triangle(len(s))
        return ConeScaling(frame, 1 / jnp.square(sizes[rows] * sizes[cols]), (R, inverse, lam))

    def _pair(self, at: ConeScaling, ds: Array, dz: Array) -> Array:
        """`R^-1 dS R^-T` and `R'dZ R`."""
        sides = jnp.stack([at.kept[1], at.kept[0].T])
        return matmul(matmul(sides, jnp.stack([unpacked(ds), unpacked(dz)])), sides.mT)

    def centring(self, at: ConeScaling, mu: Array, ds: Array, dz: Array) -> Array:
        _, inverse, lam = at.kept
        product = matmul(*self._pair(at, ds, dz))
        target = 2 * mu * np.eye(len(lam), dtype=lam.dtype) - product - product.T
        return packed(matmul(inverse.T, matmul(target / (lam + lam[:, None]), inverse)))

    def blocking(self, at: ConeScaling, ds: Array, dz: Array) -> Array:
        root = jnp.sqrt(at.kept[2])
        return jnp.maximum(-eigh(self._pair(at, ds, dz) / root / root[:, None])[0][:, 0], 0)


def triangle(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each entry of a packed matrix."""
    cols, rows = np.triu_indices(math.isqrt(2 * length))
    return rows, cols


def unpacked(x: Array) -> Array:
    rows, cols = triangle(len(x))
    entry = np.zeros((rows[-1] + 1,) * 2, np.int32)
    entry[rows, cols] = entry[cols, rows] = np.arange(len(x))
    return (x * np.where(rows == cols, 1, 0.5**0.5).astype(x.dtype))[entry]


def packed(X: Array) -> Array:
    rows, cols = triangle(len(X) * (len(X) + 1) // 2)
    return (X + X.T)[rows, cols] * np.where(rows == cols, 0.5, 0.5**0.5).astype(X.dtype)


def _svd(matrix: Array) -> tuple[Array, ...]:
    return batched(lambda a: tuple(jnp.linalg.svd(a)), matrix, work=20)


@jax.custom_jvp
def _positive_part(matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    return matmul(vectors * jnp.maximum(values, 0), vectors.T)


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By divided differences, which stay finite at repeated eigenvalues, unlike `eigh`'s rule."""
    values, vectors = eigh(primals[0])
    positive, size = jnp.maximum(values, 0), jnp.abs(values)
    total = size[:, None] + size
    ratio = (positive[:, None] + positive) / jnp.where(total > 0, total, 1)
    rotated = matmul(vectors.T, matmul(tangents[0], vectors))
    return (
        matmul(vectors * positive, vectors.T),
        matmul(vectors, matmul(ratio * rotated, vectors.T)),
    )


@pytree
class Projection(UserTerm, Set):
    """The closed convex set whose Euclidean projection is `fn(u, *params)`, for one block's `u`.

    The parameters are shared by all blocks. With `stacked=True`, or one flag per parameter, they
    have a leading axis of one per block.
    """

    params: tuple[Array, ...]
    fn: Callable[..., Array] = static()
    stacked: tuple[bool, ...] = static()
    held: tuple[Array, ...] = ()

    def __init__(
        self, fn: Callable[..., Array], *params: Any, stacked: bool | tuple[bool, ...] = False
    ) -> None:
        values = tuple(as_float(param, "a parameter of Projection") for param in params)
        assign(self, fn=fn, params=values, stacked=stacked_flags(stacked, len(params)))

    def project(self, u: Array) -> Array:
        return self.over_blocks(checked(bound(self.fn, self.held), "Projection's fn"), u)

    def closed(self, size: int, dtype: np.dtype, strict: bool) -> Self:
        if self.held:
            return self
        shapes = [(size,), *self.param_shapes()]
        fn, held = opened(checked(self.fn, "Projection's fn"), shapes, dtype, strict)
        return replace(self, fn=fn, held=held) if held else self
