"""Proofs of infeasibility and unboundedness, verified on the caller's data.

A candidate ray is an iterate, or its move over a stretch of steps. No computed ray is exact, so it
must pass two tests: its defect is tiny beside the ray itself, and no point up to `far` times the
size of the data and of the iterates could make up for that defect.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock.core.standard_form import Part, Point, Rows, Standard, each_rows, map_rows
from jaxblock.core.tolerances import Yardstick
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.prox.base import Bounds, clip, intersect, with_infinities


class _Margins(NamedTuple):
    defect: float
    far: float
    horizon: float  # where a function's growth is read off


def _margins(dtype: Any) -> _Margins:
    return _Margins(1e-8, 1e5, 1e30) if jnp.finfo(dtype).bits == 64 else _Margins(1e-5, 1e3, 1e12)


def _all_bounds(part: Part) -> Bounds:
    """The limits of the domain and of theta, whichever step handles it."""
    return part.bounds() if part.split is None else intersect(part.bounds(), part.split.bounds())


def _ahead(direction: Array, bounds: Bounds) -> Array:
    """The bound that each entry of `direction` points at, which may be infinite."""
    lower, upper = with_infinities(bounds)
    return jnp.where(direction > 0, upper, lower)


class _Sizes(NamedTuple):
    """Largest entries, in the variables' units."""

    reach: Array  # of the point and of what the right sides ask for
    price: Array  # of a typical cost and the multipliers
    dx: Array
    dy: Array


def examine(
    std: Standard, stick: Yardstick, point: Point, dx: tuple[Array, ...], dy: Rows
) -> tuple[tuple[Array, Rows], tuple[Array, tuple[Array, ...]]]:
    """Whether `dy` proves infeasibility and `dx` unboundedness, each with its cleaned ray."""
    reach = [stick.size, *map(jnp.divide, point.x, stick.units)]
    reach += each_rows(jnp.divide, std.b, stick.rows)
    reach += [clip(0.0, s.bounds()) / std.slack_rows(s, stick.rows) for s in std.slacks]
    price = [stick.cost, *each_rows(jnp.multiply, point.y, stick.rows)]
    rays = map(jnp.divide, dx, stick.units), each_rows(jnp.multiply, dy, stick.rows)
    sizes = _Sizes(*fold(std.dtype, *map(largest, (reach, price, *rays))))
    return _infeasible(std, stick, sizes, dy), _unbounded(std, stick, sizes, point, dx)


def _sum(terms: list[Any], dtype: Any, *maxima: Any) -> list[Array]:
    """The sum of the terms, a bound on its rounding error, and the largest of each other list."""
    terms = [term for term in terms if term is not None]
    value, size, *rest = fold(dtype, total(terms), total(map(abs, terms)), *map(largest, maxima))
    return [value, 100 * jnp.finfo(dtype).eps * size, *rest]


def _infeasible(std: Standard, stick: Yardstick, sizes: _Sizes, ray: Rows) -> tuple[Array, Rows]:
    """Whether `<b, ray>` exceeds `<B' ray, x>` on the whole domain."""
    margins, length = _margins(std.dtype), sizes.dy

    def side(y: Array, b: Array, box: Any) -> Array:
        return b if box is None else _ahead(-y, box.bounds())

    def clean(y: Array, b: Array, box: Any, norm: Array) -> Array:
        useful = jnp.isfinite(side(y, b, box)) & (
            jnp.abs(y) * norm > 0.01 * margins.defect * length
        )
        return jnp.where(useful, y / length, 0)

    ray = map_rows(clean, ray, std.b, std.ranges(), stick.rows)
    gains = each_rows(lambda y, *r: jnp.where(y != 0, y * side(y, *r), 0), ray, std.b, std.ranges())
    radius = margins.far * sizes.reach
    defects = []
    for part, unit in zip(std.own, stick.units, strict=True):
        v = part.full(std.adjoint(part, ray))
        best = _ahead(v, _all_bounds(part))
        support, defect = v * jnp.where(jnp.isfinite(best), best, 0), v * jnp.isinf(best)
        if part.domain is not None and not part.domain.separable:
            # For any convex set, v - p / T is normal to it at p, the projection of T v.
            T = 1e3 * radius / margins.defect * jnp.square(unit)
            p = part.domain.project(T * v)
            rest = p / T
            # For a cone this inner product is zero, but for rounding.
            near = jnp.where(jnp.abs(p) <= radius * unit, (v - rest) * p, 0)
            own = part.pool(jnp.abs(defect)) <= part.pool(jnp.abs(rest))
            own &= part.pool(jnp.isinf(best).astype(v.dtype)) == 0
            support, defect = jnp.where(own, support, near), jnp.where(own, defect, rest)
        gains += [-support, -radius * jnp.abs(defect * unit)]
        defects.append(defect * unit)
    gain, noise, defect = _sum(gains, std.dtype, defects)
    return (gain > noise) & (defect <= margins.defect), ray


def _unbounded(
    std: Standard, stick: Yardstick, sizes: _Sizes, point: Point, ray: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """Whether the cost falls for ever along `ray`, within all constraints."""
    margins, length = _margins(std.dtype), sizes.dx
    T = margins.horizon * sizes.reach

    def clean(part: Part, d: Array, unit: Array) -> Array:
        d = jnp.where(jnp.abs(d) > 0.01 * margins.defect * length * unit, d / length, 0)
        free = jnp.isinf(_ahead(d, _all_bounds(part))) & (part.q is None or part.q == 0)
        d = jnp.where(free, d, 0)
        if part.domain is None or part.domain.separable:
            return d
        # Seen from far away, a set is its cone of rays.
        return part.domain.project(T * d) / T

    ray = tuple(map(clean, std.own, ray, stick.units))
    slopes, defects = [], []
    for part, d, x in zip(std.own, ray, point.x, strict=True):
        if part.c is not None:
            slopes.append(part.c * d)
        if part.function is not None:
            # Along a ray the average slope of a convex function rises towards its final one.
            slopes.append((part.function.value(x + T * d) - part.function.value(x)) / T)
        if part.Q is not None:
            diagonal, Qd = part.curvature(), part.quadratic(d)
            defects.append(
                jnp.where(Qd != 0, Qd / jnp.sqrt(diagonal) / jnp.sqrt(stick.stiffest), 0)
            )
            # A singular matrix that was rounded keeps this much curvature in its null space.
            blur = 100 * jnp.finfo(std.dtype).eps * diagonal * d**2
            (bend,) = fold(std.dtype, total([d * Qd - blur]))
            slopes.append(margins.far * sizes.reach * jnp.maximum(bend, 0))

    def violation(value: Array, box: Any, norm: Array) -> Array:
        if box is None:
            return value / norm
        return jnp.where(jnp.isinf(_ahead(value, box.bounds())), 0, value / norm)

    rows = each_rows(violation, std.apply(ray), std.ranges(), stick.rows)
    # A penalty column may be able to pay for a violation, at its own price.
    price = jnp.maximum(margins.far * sizes.price, stick.steepest)
    slopes += [price * jnp.abs(row) for row in rows if row is not None]
    remaining = map(jnp.divide, ray, stick.units)
    slope, noise, defect, kept = _sum(slopes, std.dtype, defects + rows, remaining)
    return (slope < -noise) & (defect <= margins.defect * kept) & (kept > 0.1), ray


def normalised(ray: Any, valid: Array) -> Any:
    """The ray with a largest entry of 1, or zeros if it proves nothing."""
    leaves = jax.tree.leaves(ray)
    (size,) = fold(leaves[0].dtype, largest(leaves))
    return jax.tree.map(lambda a: jnp.where(valid, a / size, 0), ray)
