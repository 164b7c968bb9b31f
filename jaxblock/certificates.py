"""Proofs of infeasibility and unboundedness, verified on the caller's data.

A candidate ray is how the iterates moved over a stretch of steps. No computed ray is exact, so it
must pass two tests: its defect is tiny beside the ray itself, and no point up to `far` times the
size of the data and of the iterates could make up for that defect.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock.kkt import largest
from jaxblock.prox.base import clip, intersect
from jaxblock.standard import Part, Point, Rows, Standard, each_rows, map_rows
from jaxblock.yardstick import Yardstick


class _Margins(NamedTuple):
    defect: float
    far: float
    horizon: float  # where a function's growth is read off


def _margins(dtype: Any) -> _Margins:
    return _Margins(1e-8, 1e6, 1e30) if jnp.finfo(dtype).bits == 64 else _Margins(1e-5, 1e3, 1e12)


def _limits(part: Part) -> tuple[Any, Any]:
    lower, upper = part.bounds()
    if part.split is not None:
        lower, upper = intersect((lower, upper), part.split.bounds())
    return -jnp.inf if lower is None else lower, jnp.inf if upper is None else upper


def _reach(std: Standard, stick: Yardstick, point: Point) -> Array:
    """The largest size that the point or any right side asks for."""
    sizes = [x / unit for x, unit in zip(point.x, stick.units, strict=True)]
    sizes += each_rows(jnp.divide, std.b, stick.rows)
    sizes += [clip(0.0, s.bounds()) / std.slack_rows(s, stick.rows) for s in std.slacks]
    return jnp.maximum(stick.size, largest(sizes, std.dtype))


def _total(values: Any) -> Array:
    return sum((jnp.sum(v) for v in values if v is not None), jnp.asarray(0.0))


def infeasible(std: Standard, stick: Yardstick, point: Point, ray: Rows) -> tuple[Array, Rows]:
    """Whether `<b, ray>` exceeds `<B' ray, x>` on the whole domain; and the cleaned ray."""
    margins = _margins(std.dtype)
    length = largest(each_rows(jnp.multiply, ray, stick.rows), std.dtype)

    def side(y: Array, b: Array, box: Any) -> Array:
        if box is None:
            return b
        lower, upper = _limits(Part(0, 0, 0, domain=box))
        return jnp.where(y > 0, lower, upper)

    def clean(y: Array, b: Array, box: Any, norm: Array) -> Array:
        useful = jnp.isfinite(side(y, b, box)) & (jnp.abs(y) * norm > 0.01 * margins.defect * length)
        return jnp.where(useful, y / length, 0)

    ray = map_rows(clean, ray, std.b, std.ranges(), stick.rows)
    gains = each_rows(lambda y, *r: jnp.where(y != 0, y * side(y, *r), 0), ray, std.b, std.ranges())
    radius = margins.far * _reach(std, stick, point)
    defects = []
    for part, unit in zip(std.own, stick.units, strict=True):
        v = part.full(std.adjoint(part, ray))
        lower, upper = _limits(part)
        best = jnp.where(v > 0, upper, lower)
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
    noise = 100 * jnp.finfo(std.dtype).eps * _total(g if g is None else jnp.abs(g) for g in gains)
    return (_total(gains) > noise) & (largest(defects, std.dtype) <= margins.defect), ray


def unbounded(
    std: Standard, stick: Yardstick, point: Point, ray: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """Whether the cost falls for ever along `ray`, within all constraints; and the cleaned ray."""
    margins = _margins(std.dtype)
    length = largest((d / unit for d, unit in zip(ray, stick.units, strict=True)), std.dtype)
    T = margins.horizon * _reach(std, stick, point)

    def clean(part: Part, d: Array, unit: Array) -> Array:
        d = jnp.where(jnp.abs(d) > 0.01 * margins.defect * length * unit, d / length, 0)
        lower, upper = _limits(part)
        free = jnp.isinf(jnp.where(d > 0, upper, lower)) & (part.curvature() * (part.Q is None) == 0)
        d = jnp.where(free, d, 0)
        if part.domain is None or part.domain.separable:
            return d
        far = jnp.sqrt(margins.horizon) * stick.size
        return part.domain.project(far * d) / far

    ray = tuple(map(clean, std.own, ray, stick.units))
    slopes, defects, costs = [], [], [stick.cost]
    for part, d, x, unit in zip(std.own, ray, point.x, stick.units, strict=True):
        if part.c is not None:
            slopes.append(part.c * d)
            costs.append(part.c * unit)
        if part.function is not None:
            # Along a ray the average slope of a convex function rises towards its final one.
            slopes.append((part.function.value(x + T * d) - part.function.value(x)) / T)
        if part.Q is not None or part.q is not None:
            root = jnp.sqrt(part.curvature())
            bend = jnp.abs(part.quadratic(d))
            defects.append(jnp.where(bend > 0, bend / (root * jnp.max(root * unit)), 0))
            slopes.append(margins.far * T / margins.horizon * jnp.abs((d * part.quadratic(d)).sum()))

    def violation(value: Array, box: Any, norm: Array) -> Array:
        if box is None:
            return value / norm
        lower, upper = _limits(Part(0, 0, 0, domain=box))
        return jnp.where(jnp.isinf(jnp.where(value > 0, upper, lower)), 0, value / norm)

    rows = each_rows(violation, std.apply(ray), std.ranges(), stick.rows)
    price = largest(costs + each_rows(jnp.multiply, point.y, stick.rows), std.dtype)
    slopes += [margins.far * price * jnp.abs(row) for row in rows if row is not None]
    noise = 100 * jnp.finfo(std.dtype).eps * _total(map(jnp.abs, slopes))
    kept = largest((d / unit for d, unit in zip(ray, stick.units, strict=True)), std.dtype)
    exact = largest(defects + rows, std.dtype) <= margins.defect * kept
    return (_total(slopes) < -noise) & exact & (kept > 0.1), ray


def normalised(ray: Any, valid: Array) -> Any:
    """The ray with a largest entry of 1, or zeros if it proves nothing."""
    leaves = jax.tree.leaves(ray)
    size = largest(leaves, leaves[0].dtype)
    return jax.tree.map(lambda a: jnp.where(valid, a / size, 0), ray)
