"""The optimality test, on the caller's own rows and variables.

Each residual is the worst ratio of an entry's error to that entry's scale. The scales come from
the entry's own terms and from the `Yardstick`, so no choice of units moves them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock.prox.base import clip, normal_part
from jaxblock.solution import Residuals
from jaxblock.standard import Part, Point, Rows, Standard, each_rows
from jaxblock.yardstick import Yardstick, capped, floor, rounding_share


def largest(arrays: Any, dtype: Any) -> Array:
    """The largest absolute entry of some arrays, or 0."""
    sizes = [jnp.abs(a).max() for a in arrays if a is not None and jnp.size(a)]
    return jnp.array([0, *sizes], dtype).max()


def reduced_cost(std: Standard, part: Part, x: Array, y: Rows) -> Array:
    """`c + Qx - B'y`, which `z + s` equals at a solution."""
    return part.full((0 if part.c is None else part.c) + part.quadratic(x) - std.adjoint(part, y))


def multipliers(part: Part, x: Array, g: Array, z: Any, s: Any) -> tuple[Array, Array]:
    """`z` and `s`, with those that are None chosen to take up most of the reduced cost `g`.

    For a set or function that is not separable, that is all of what the other one leaves.
    """
    theta, domain, rest = part.function, part.domain, None
    if s is None and theta is not None and theta.separable and part.split is None:
        s, rest = -theta.slope(x, -g), theta.bounds()
    elif s is None:
        s = jnp.zeros_like(g) if theta is None else g - (0 if z is None else z)
    if z is None and domain is not None:
        z = normal_part(g - s, x, domain.bounds()) if domain.separable else g - s
    elif z is None:
        z = jnp.zeros_like(g)
    return z, s if rest is None else s + normal_part(g - s - z, x, rest)


def complete(std: Standard, point: Point) -> Point:
    """The point with every `z` and `s` written out."""
    pairs = [
        multipliers(part, x, reduced_cost(std, part, x, point.y), z, s)
        for part, x, z, s in zip(std.own, point.x, point.z, point.s, strict=True)
    ]
    return point._replace(z=tuple(z for z, _ in pairs), s=tuple(s for _, s in pairs))


class _Errors(NamedTuple):
    """One group's or one set of rows' share of the test."""

    primal: Any = None
    dual: Any = None
    quadratic: Any = None
    cone: Any = None
    prox: Any = None
    gap: Any = 0.0
    objective: Any = 0.0
    terms: Any = 0.0


def typical(std: Standard, stick: Yardstick, point: Point) -> tuple[Array, Array]:
    """A typical variable and a typical cost at this point."""
    reach = largest((x / unit for x, unit in zip(point.x, stick.units, strict=True)), std.dtype)
    size = capped(stick.size, reach)
    if any(part.function is not None for part in std.own):
        return size, stick.cost
    slopes = (
        ((0 if part.c is None else jnp.abs(part.c)) + part.curvature() * size * unit) * unit
        for part, unit in zip(std.own, stick.units, strict=True)
    )
    return size, capped(stick.cost, largest(slopes, std.dtype))


def evaluate(std: Standard, stick: Yardstick, point: Point) -> tuple[Residuals, Array]:
    """The residuals and the objective."""
    size, cost = typical(std, stick, point)
    errors = [_columns(std, k, point, size * u, cost / u) for k, u in enumerate(stick.units)]
    signed = tuple(map(jnp.abs, point.x))
    rows = each_rows(
        lambda *row: _rows(*row, size, cost),
        std.apply(point.x),
        stick.magnitude.apply(signed),
        std.b,
        std.ranges(),
        point.y,
        stick.rows,
    )
    rows = [row for row in rows if row is not None]
    total = _Errors(*zip(*errors, *rows, strict=True))
    objective = jnp.asarray(sum(total.objective), std.dtype)
    gap = abs(sum(e.gap for e in errors)) + abs(sum(row.gap for row in rows))
    least = jnp.maximum(0.01 * size * cost, rounding_share(std.dtype) * sum(total.terms))
    gap = jnp.where(jnp.isfinite(objective), gap / jnp.maximum(jnp.abs(objective), least), jnp.inf)
    return Residuals(*(largest(entries, std.dtype) for entries in total[:5]), gap), objective


def _columns(std: Standard, index: int, point: Point, size: Array, cost: Array) -> _Errors:
    part, x, y, Qw = std.parts[index], point.x[index], point.y, point.Qw[index]
    c, Qx = jnp.zeros((), x.dtype) if part.c is None else part.c, part.quadratic(x)
    link = 0.0 if part.A is None else part.A.rmv(y.link)
    block = 0.0 if part.D is None else part.D.rmv(y.blocks[index])
    g = part.full(c + Qx - link - block)
    z, s = multipliers(part, x, g, point.z[index], point.s[index])
    scale = jnp.maximum(floor(jnp.abs(c), cost)[0], abs(link) + abs(block))
    scale = jnp.maximum(scale, jnp.maximum(abs(Qx), jnp.abs(s)))
    residual, tau, reach = g - z - s, size / cost, jnp.maximum(jnp.abs(x), size)

    # Multipliers that were derived here fit x by construction, provided that x is in the domain.
    cone, prox, inside = None, None, x
    if point.z[index] is not None:
        nearest = x - tau * z if part.domain is None else part.domain.project(x - tau * z)
        cone = (x - nearest) / reach
    if point.s[index] is not None and part.function is None:
        prox = s / scale
    elif point.s[index] is not None and part.function is not None:
        within = (None, None) if part.theta is None or part.domain is None else part.domain.bounds()
        pull = s if part.theta is None or part.domain is None else s + normal_part(z, x, within)
        moved = part.function.prox(x - tau * pull, tau, within, x)
        prox = (x - moved) / reach
        if part.split is not None:
            inside = jnp.where(jnp.isfinite(part.split.value(x)), x, moved)
            inside = clip(inside, part.split.bounds())
    theta = 0.0 if part.function is None else part.function.value(inside).sum()
    linear = 0.0 if part.c is None else (c * x).sum()
    curved = 0.0 if part.q is None and part.Q is None else (x * Qx).sum() / 2
    return _Errors(
        dual=residual / scale,
        quadratic=None if Qw is None else (Qw - part.Q.mv(x)) / scale,
        cone=cone,
        prox=prox,
        gap=(x * residual).sum(),
        objective=linear + curved + theta,
        terms=abs(linear) + curved + abs(theta),
    )


def _row_scale(side: Array, activity: Array, typical: Array) -> Array:
    least, zero = floor(jnp.abs(side), typical)
    return jnp.maximum(least, jnp.where(zero, 1, rounding_share(side.dtype)) * activity)


def _rows(
    value: Array, activity: Array, b: Array, box: Any, y: Array, norm: Array, size: Array, cost: Array
) -> _Errors:
    if box is None:
        residual = value - b
        return _Errors(residual / _row_scale(b, activity, size * norm), gap=(y * residual).sum())
    nearest = box.project(value)
    target, distance, price = _slackness(value, activity, box, y, size * norm, cost / norm)
    return _Errors(
        primal=(value - nearest) / _row_scale(nearest, activity, size * norm),
        cone=jnp.minimum(distance, price),
        gap=(y * jnp.where(distance < price, value - target, value)).sum(),
    )


def _slackness(
    value: Array, activity: Array, box: Any, y: Array, size: Array, cost: Array
) -> tuple[Array, Array, Array]:
    """The bound that the sign of `y` points at, the relative distance to it, and relative `y`."""
    lower, upper = box.bounds()
    target = jnp.where(y > 0, -jnp.inf if lower is None else lower, jnp.inf if upper is None else upper)
    target = target.astype(value.dtype)
    distance = jnp.abs(value - target) / _row_scale(target, activity, size)
    return target, jnp.where(jnp.isfinite(target), distance, jnp.inf), jnp.abs(y) / cost


def slack_values(std: Standard, stick: Yardstick, point: Point) -> tuple[Array, ...]:
    """The slacks that the test credits the point with: on their bound where a row binds."""
    if not std.slacks:
        return ()
    size, cost = typical(std, stick, point)
    rows = std.apply(point.x), stick.magnitude.apply(tuple(map(jnp.abs, point.x)))

    def values(slack: Part) -> Array:
        value, activity, y, norm = (std.slack_rows(slack, r) for r in (*rows, point.y, stick.rows))
        box = slack.domain
        target, distance, price = _slackness(value, activity, box, y, size * norm, cost / norm)
        return jnp.where(distance < price, target, box.project(value))

    return tuple(map(values, std.slacks))
