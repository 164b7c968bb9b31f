"""Semismooth Newton steps, which take a good point to its exact face and to rounding accuracy.

On bounds they are the steps of the primal-dual active-set method. They converge only from nearby,
so `Control.exact` tells whether they reached a solution.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock.core.newton import active_set
from jaxblock.core.newton.lifting import Lifted, Scales, classes
from jaxblock.core.precision import arithmetic, rounding
from jaxblock.core.residuals import Terms
from jaxblock.core.workspace import RUNNING
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.linalg.vectors import Vector
from jaxblock.methods.control import Control
from jaxblock.solution import Status

_MAX_STEPS = 25
# It gives up after this many steps without a better point.
_PATIENCE = 4
# A shortened step lessens a multiplier by at most this multiple of itself, plus this share of a
# typical cost.
_PAST, _LEAST_MOVE = 1.1, 1e-3


class Linearised(NamedTuple):
    """The optimality conditions at `x`, the prox of `u = before - t g`."""

    lifted: Lifted
    before: Vector
    u: Vector
    t: Vector
    x: Vector
    g: Vector  # c + Qx - B'y, without the diagonal q
    normal: Vector
    primal: Vector

    @property
    def dual(self) -> Vector:
        return -(self.g + self.normal)


def linearised(lifted: Lifted, scales: Scales, x: Vector, y: Vector, inside: Array) -> Linearised:
    """An interior point, if `inside`, is only put within its bounds."""
    t, linear = active_set.penalties(lifted, scales), lifted.c - lifted.adjoint(y)
    u = x - t * (linear + lifted.general(x))
    new = lifted.prox(u, t, x)
    quadratic = lifted.of_parts(lambda p: int(p.pools or bool(p.theta and p.theta.smooth))) <= 0
    # A free entry needs no move, which would only bring in the rounding of its multipliers.
    stays = quadratic & active_set.is_free(lifted, x) & active_set.is_free(lifted, new, x)
    new = v.where(inside | stays, v.clip(x, *lifted.bounds), new)
    # Away from the bounds the normal is the slope, which has no cancellation.
    plain = active_set.is_free(lifted, new) & (lifted.of_parts(lambda p: len(classes(p))) <= 0)
    slope = active_set.beside(lifted, active_set.smooth_terms(lifted, new)[0], new)
    normal = v.where(plain, slope, (u - new) / t)
    g, primal = linear + lifted.general(new), lifted.b - lifted.apply(new)
    return Linearised(lifted, x, u, t, new, g, normal, primal)


def shares(lifted: Lifted, control: Control) -> tuple[Array, Array]:
    """The regularisation of the variables and of the rows."""
    own, data = arithmetic(lifted.std.dtype), rounding(lifted.std.given)
    rho = jnp.maximum(control.share * own.first_rho, own.least_rho)
    return rho, jnp.maximum(rho, jnp.maximum(control.share * data.first_delta, data.least_delta))


def judged(
    lifted: Lifted, scales: Scales, at: Linearised, terms: Terms, control: Control, tol: Array
) -> tuple[Vector, dict[str, Any]]:
    """The weights that make each residual relative; and what the errors change in the control."""
    levels, data = arithmetic(lifted.std.dtype), rounding(lifted.std.given)
    # A column with small costs of its own is measured by those.
    reach = lifted.pool(v.maximum(scales.x, abs(at.x)))
    own = abs(lifted.c) + lifted.curvature * reach
    floor = v.where(own > 0, v.minimum(own, scales.g), scales.g)
    sizes = lifted.pool(
        v.maximum(floor, lifted.padded(terms.columns) + abs(lifted.c) + abs(at.normal))
    )
    weights = 1 / v.concatenate(sizes, v.maximum(scales.r, lifted.padded_rows(terms.rows)))
    columns, rows = weights.split(len(lifted.parts))
    # A step leaves the fixed variables exactly on their bounds.
    lower, upper = lifted.bounds_beside(at.before)
    was_fixed = v.equal(at.before, lower) | v.equal(at.before, upper)
    dual, primal, changes = fold(
        lifted.std.dtype,
        largest([columns * at.dual, (at.before - at.x) / (reach + at.t * sizes)]),
        largest([rows * at.primal]),
        total([v.equal(was_fixed, active_set.is_free(lifted, at.x))]),
    )
    error, steps = jnp.maximum(dual, primal), control.count
    stagnant = (changes == 0) & (error > control.last / 10)
    # With no progress at the least regularisation, what is left is rounding. Rows may also disagree
    # by that of the data, or by an earlier solve's error: their multipliers then move far in vain.
    rho, delta = shares(lifted, control)
    settled = stagnant & (error > control.last / 2)
    allowed = jnp.where(settled & (rho <= levels.least_rho), levels.rounded, levels.exact)
    apart = settled & ((primal >= delta) | (delta <= data.least_delta))
    excused = jnp.where(apart, jnp.minimum(data.negligible, tol / 10), 0)
    # The start does not count: a small residual says little where curvature is small.
    exact = (steps > 0) & (dual <= allowed) & (primal <= jnp.maximum(allowed, excused))
    better = (error < control.least) | (steps <= 1)
    improved = jnp.where(better, steps, control.improved)
    going = (steps < _MAX_STEPS) & (steps - improved < _PATIENCE) & (error < jnp.inf)
    going &= ~(exact & (stagnant | (error <= jnp.minimum(levels.aim, tol / 10))))
    return weights, {
        "status": jnp.where(going, RUNNING, Status.SOLVED.value),
        "exact": exact,
        "last": error,
        "least": jnp.where(better, error, control.least),
        "improved": improved,
        # Once the active set is fixed, only the regularisation can slow convergence.
        "share": jnp.where(stagnant, control.share / 1000, control.share),
    }


def _dual_length(at: Linearised, scales: Scales, dy: Vector, residual: Array) -> Array:
    """The share of `dy` to take: all of it, unless the step could not meet the rows.

    Too many variables are then fixed, and `dy` is as large as the regularisation lets it be. It
    goes just past where the first multiplier changes sign, so that only that variable is freed.
    """
    lifted, (lower, upper) = at.lifted, at.lifted.bounds
    side = v.where(v.equal(at.x, lower), 1, 0) - v.where(v.equal(at.x, upper), 1, 0)
    multiplier = abs(at.g + active_set.smooth_terms(lifted, at.x)[0])
    room = _PAST * multiplier + _LEAST_MOVE * scales.g
    (ratio,) = fold(lifted.std.dtype, largest([v.maximum(side * lifted.adjoint(dy), 0) / room]))
    return jnp.where(residual > arithmetic(lifted.std.dtype).rounded, 1 / jnp.maximum(ratio, 1), 1)


def taken(
    control: Control,
    at: Linearised,
    scales: Scales,
    y: Vector,
    dx: Vector,
    dy: Vector,
    residual: Array,
) -> tuple[Control, Vector, Vector]:
    """The step. If the factorisation failed there is none, and the next has a larger guard.

    The linear solve's `residual` is positive if it is largest in a row.
    """
    sound, dy = jnp.isfinite(residual), _dual_length(at, scales, dy, residual) * dy
    control = control.written(~sound, guard=1e4 * control.guard, last=jnp.inf)
    return control, v.where(sound, at.x + dx, at.x).full(), v.where(sound, y + dy, y).full()
