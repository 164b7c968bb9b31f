"""Whether `Q` is symmetric and positive semidefinite, up to its own rounding.

The tests are on `Q` scaled to a unit diagonal, so that small rows count as much as large ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock.linalg.lapack import batched, eye
from jaxblock.linalg.operators import Operator, Scale

# The error allowed in each entry. A float64 array may hold numbers that were computed in float32.
ROUNDING = 1e-5
_LANCZOS_STEPS = 100


def allowance(size: int) -> float:
    """How negative an eigenvalue may become when each entry is off by a few float32 ulps."""
    return 2e-6 * size**0.5 + 1e-7 * size


def violations(Q: Operator, size: int, factorise: bool) -> Array:
    """An array that is true somewhere if `Q` fails: by Cholesky, or else by Lanczos steps."""
    if isinstance(Q, Scale):
        return Q.values < 0
    diagonal = jnp.abs(Q.diagonal())
    unit = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    if not factorise:
        return _unsymmetric(Q, unit) | _negative_curvature(Q, unit)
    scaled = unit.T[:, :, None] * Q.dense() * unit.T[:, None, :]
    scaled = jnp.where(jnp.abs(scaled - scaled.mT) <= ROUNDING, scaled, jnp.nan)
    shifted = scaled + allowance(size) * eye(size, scaled.dtype)
    # LAPACK reads by columns, so the transpose needs no copy.
    lower = batched(lambda a: jax.lax.linalg.cholesky(a.mT, symmetrize_input=False), shifted)
    return ~jnp.isfinite(lower[:, -1, -1:].T)


def _probe(unit: Array) -> np.ndarray:
    """A fixed unit vector with no relation to any data."""
    probe = np.sin(np.arange(1, len(unit) + 1) * 12.9898)[:, None] + 0.1
    return (probe / np.linalg.norm(probe)).astype(unit.dtype)


def _unsymmetric(Q: Operator, unit: Array) -> Array:
    x = unit * _probe(unit)
    return jnp.abs(Q.mv(x) - Q.rmv(x)) > ROUNDING * Q.magnitude().mv(jnp.abs(x))


def _negative_curvature(Q: Operator, unit: Array) -> Array:
    """A negative pivot of the Lanczos matrix proves `Q` indefinite."""
    shift = allowance(min(len(unit), _LANCZOS_STEPS))

    def step(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, v, beta, pivot, convex = carry
        image = unit * Q.mv(unit * v) - beta * before
        alpha = (v * image).sum(axis=0)
        pivot = alpha + shift - beta**2 / pivot
        image -= alpha * v
        beta = jnp.linalg.norm(image, axis=0)
        beta = jnp.where(beta > shift, beta, 0)
        return v, jnp.where(beta > 0, image / beta, 0), beta, pivot, convex & (pivot > 0)

    start, zero = jnp.broadcast_to(_probe(unit), unit.shape), jnp.zeros(unit.shape[1], unit.dtype)
    carry = (0 * start, start, zero, zero + 1, (Q.diagonal() >= 0).all(axis=0))
    return ~jax.lax.fori_loop(0, _LANCZOS_STEPS, step, carry)[-1]
