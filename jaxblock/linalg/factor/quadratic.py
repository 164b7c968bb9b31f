"""The paper's w step for a general `Q`, at any step size `tau = w t`, and a test of convexity.

Each solver returns the `Qw` that satisfies `Qw = Q (v - tau (Qw - previous))`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree, replace
from jaxblock.linalg.factor.dense import conjugate_gradients
from jaxblock.linalg.lapack import batched, eigh
from jaxblock.linalg.operators import Dense, Operator, Scale

_LANCZOS_STEPS = 100


def rounding(dtype: jnp.dtype) -> float:
    """How far, relative to its diagonal, a matrix may be from symmetric and semidefinite."""
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-5


@pytree
class Spectral:
    """`sqrt(w) Q sqrt(w) = U diag(eigenvalues) U'`, so a new `t` needs no new factor."""

    U: Dense
    eigenvalues: Array
    root: Array
    centre: Any = None  # a `v` and a `previous`, and the result for them

    def solve(self, Q: Any, v: Array, previous: Array, t: Array, accuracy: Any) -> Array:
        v0, previous0, result = self.centre or (0, 0, 0)
        u = (v - v0) / self.root + t * self.root * (previous - previous0)
        gain = self.eigenvalues / (1 + t * self.eigenvalues)
        return result + self.U.mv(gain * self.U.rmv(u)) / self.root

    def around(self, v: Array, previous: Array, t: Array, U: Dense) -> "Spectral":
        """The solver that is exact at these arguments, and uses `U` for the difference."""
        return replace(self, U=U, centre=(v, previous, self.solve(None, v, previous, t, 0.0)))


@pytree
class Iterative:
    """Conjugate gradients from the previous `Qw`; a division when `Q` is diagonal."""

    root: Array
    diagonal: Array

    def solve(self, Q: Operator, v: Array, previous: Array, t: Array, accuracy: Array) -> Array:
        def product(p: Array) -> Array:
            return p + t * self.root * Q.mv(self.root * p)

        rhs = self.root * (Q.mv(v) - previous)
        if isinstance(Q, Scale):
            return previous + rhs / (1 + t * self.root**2 * Q.values) / self.root
        diagonal = 1 + t * self.diagonal
        return previous + conjugate_gradients(product, rhs, diagonal, accuracy) / self.root


QuadraticSolver = Spectral | Iterative


def quadratic_solver(Q: Operator, w: Array, factorise: bool) -> tuple[QuadraticSolver, Array]:
    """The solver for `Q` in the metric `w`, and whether `Q` is symmetric and semidefinite."""
    root = jnp.sqrt(w)
    if isinstance(Q, Scale):
        # Its sign is tested with the vectors, since factors serve any diagonal Q.
        return Iterative(root, w), jnp.ones((), bool)
    convex = _symmetric(Q, w)
    if not factorise:
        return Iterative(root, w * Q.diagonal()), convex & _no_negative_curvature(Q, w)
    eigenvalues, U = eigh(root.T[:, :, None] * Q.dense() * root.T[:, None, :])
    # The eigenvalues are only as accurate as the largest, so small rows are tested apart.
    convex &= (eigenvalues >= -rounding(w.dtype) * eigenvalues[:, -1:]).all()
    return Spectral(Dense(U), jnp.maximum(eigenvalues.T, 0), root), convex & _semidefinite(Q)


def _unit(Q: Operator) -> Array:
    diagonal = jnp.abs(Q.diagonal())
    return jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))


def _probe(w: Array) -> Array:
    """A fixed vector with no relation to any data."""
    return jnp.sin(jnp.arange(1, len(w) + 1, dtype=w.dtype) * 12.9898)[:, None] + 0.1


def _symmetric(Q: Operator, w: Array) -> Array:
    x = _unit(Q) * _probe(w)
    size = Q.map(jnp.abs).mv(jnp.abs(x))
    return (jnp.abs(Q.mv(x) - Q.rmv(x)) <= 10 * rounding(w.dtype) * size).all()


def _semidefinite(Q: Operator) -> Array:
    unit, dense = _unit(Q).T, Q.dense()
    size = dense.shape[-1]
    shift = rounding(dense.dtype) * size * jnp.eye(size, dtype=dense.dtype)

    def factorises(stack: Array) -> Array:
        lower = jnp.linalg.cholesky(stack, symmetrize_input=False)
        return jnp.isfinite(lower).all(axis=(-2, -1))

    return batched(factorises, unit[:, :, None] * dense * unit[:, None, :] + shift).all()


def _no_negative_curvature(Q: Operator, w: Array) -> Array:
    """Lanczos steps on the matrix with unit diagonal; a negative pivot proves it indefinite."""
    unit = _unit(Q)
    shift = rounding(w.dtype) * _LANCZOS_STEPS

    def step(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, v, beta, pivot, convex = carry
        image = unit * Q.mv(unit * v) - beta * before
        alpha = (v * image).sum(axis=0)
        pivot = alpha + shift - beta**2 / pivot
        image -= alpha * v
        beta = jnp.linalg.norm(image, axis=0)
        beta = jnp.where(beta > shift, beta, 0)
        return v, jnp.where(beta > 0, image / beta, 0), beta, pivot, convex & (pivot > 0).all()

    start = jnp.broadcast_to(_probe(w) / jnp.linalg.norm(_probe(w)), unit.shape)
    zero = jnp.zeros(unit.shape[1], w.dtype)
    carry = (0 * start, start, zero, zero + 1, (Q.diagonal() >= 0).all())
    return jax.lax.fori_loop(0, _LANCZOS_STEPS, step, carry)[-1]
