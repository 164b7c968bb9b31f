"""The optimality conditions as a fixed point, and the curvature that their linearisation has.

    x = prox_{t phi}(u),    u = x - t (c + Qx - B'y),    B x = b

With `J` the Jacobian of the prox at `u`, the Newton system's `V diag(h) V'` is `(J^-1 - I) / t`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock.core.cones import Cones
from jaxblock.core.newton.lifting import Lifted, Scales
from jaxblock.core.newton.system import Curvature, Regularisation, least_delta
from jaxblock.core.precision import arithmetic
from jaxblock.core.standard_form import Part
from jaxblock.linalg import vectors as v
from jaxblock.linalg.lapack import eigh
from jaxblock.linalg.vectors import Vector
from jaxblock.prox.barrier import SymmetricCone


def penalties(lifted: Lifted, scales: Scales) -> Vector:
    """`t`: a typical variable over a typical cost, but no more than `1 / Q_jj`."""
    if all(part.Q is None for part in lifted.parts):
        return scales.sigma * v.square(scales.unit)
    return 1 / (scales.curvature + lifted.general_diagonal)


def smooth_terms(lifted: Lifted, x: Vector) -> tuple[Vector, Vector]:
    """`q x + theta'(x)` and its derivative, for a diagonal `q` and theta without its `w |x|`."""

    def of_theta(part: Part, x: Array) -> tuple[Array | None, Array | None]:
        if part.theta is None or (theta := part.theta.smooth) is None:
            return None, None
        return jax.jvp(lambda x: theta.slope(x, x), (x,), (jnp.ones_like(x),))

    slopes, hessian = zip(*map(of_theta, lifted.parts, x.pieces()), strict=True)
    slope = lifted.q * x + lifted.variables.join(slopes)
    slope = slope if lifted.kink is None else slope + lifted.kink[0]
    return slope, lifted.q + lifted.variables.join(hessian)


def beside(lifted: Lifted, slope: Vector, side: Vector) -> Vector:
    """The `slope` with that of `w |x|`, on this `side` of the kink."""
    return slope if lifted.kink is None else slope + v.where(side > 0, 1, -1) * lifted.kink[1]


def is_free(lifted: Lifted, x: Vector, side: Vector | None = None) -> Vector:
    """Whether `x` is inside its bounds, and off any kink: on this `side` of it, if one is given."""
    lower, upper = lifted.bounds_beside(x if side is None else side)
    return (x > lower) & (x < upper)


def curvature(lifted: Lifted, u: Vector, x: Vector, t: Vector) -> Curvature:
    """The frames and `h`, where `x` is the prox of `u`."""
    hessian = smooth_terms(lifted, x)[1]
    h, frames, values = v.where(is_free(lifted, x) & (hessian < jnp.inf), hessian, jnp.inf), [], []
    taken = lifted.in_cones(hessian), lifted.in_cones(1 / t)
    for (k, cones), own, inverse in zip(lifted.classes, *taken, strict=True):
        V, ratio = _spectrum(lifted.parts[k], cones, u.pieces()[k], t.pieces()[k])
        frames.append(V)
        values.append(ratio * (own + inverse) + own)
    return Curvature(tuple(frames), lifted.with_cones(h, values))


def _spectrum(part: Part, cones: Cones, u: Array, t: Array) -> tuple[Array, Array]:
    """The eigenvectors of the Jacobian of each projection or prox, and `1 / j - 1` for each."""
    if isinstance(cones.member, SymmetricCone):
        V, a, b = cones.each(type(cones.member).spectrum, cones.take(u))
        large, small = jnp.maximum(a, b), jnp.minimum(a, b)
        return V, jnp.where(large > 0, jnp.maximum(-small, 0) / large, jnp.inf)

    shrink = 1 if part.q is None else 1 / (1 + t * part.q)

    def prox(values: Array) -> Array:
        if cones.member is not None:
            return cones.project(values)
        assert part.theta is not None
        return cones.take(part.theta.prox(cones.put(u, values), shrink * t))

    at = cones.take(shrink * u)
    axes = np.eye(at.shape[-1], dtype=at.dtype)
    J = jax.vmap(lambda e: jax.jvp(prox, (at,), (jnp.broadcast_to(e, at.shape),))[1], 0, -1)(axes)
    j, V = eigh((J + J.mT) / 2)
    noise = 20 * len(axes) ** 0.5 * jnp.finfo(at.dtype).eps
    return V, jnp.where(j > noise, jnp.where(j < 1 - noise, 1 / j - 1, 0), jnp.inf)


def regularisation(
    lifted: Lifted, scales: Scales, h: Vector, rho: Any, delta: Any, guard: Any
) -> Regularisation:
    """`rho` and `delta` at those shares of the diagonals of `H` and `B H^-1 B'`."""
    levels, natural = arithmetic(lifted.std.dtype), scales.curvature
    own = h + lifted.general_diagonal
    inverse = lifted.pool(1 / v.maximum(own, natural))
    diagonal = lifted.apply(inverse, lambda M: M.map(jnp.square))
    delta = jnp.maximum(delta, least) if (least := least_delta(lifted)) else delta
    return Regularisation(
        # `H^-1` is bounded, or its rounding would swamp the other columns' terms in `B H^-1 B'`.
        rho * v.where(own > 0, v.maximum(own, levels.least_curvature * natural), natural),
        delta * v.where(diagonal > 0, diagonal, scales.compliance),
        jnp.asarray(4 * guard, lifted.std.dtype),
        levels.most_curvature * natural,
    )
