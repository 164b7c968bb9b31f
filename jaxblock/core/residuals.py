"""The optimality test, on the caller's own rows and variables.

Each residual is the worst ratio of an entry's error to that entry's scale. The scales come from
the entry's own terms and from the `Yardstick`, so no choice of units moves them.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock.core.standard_form import Part, Point, Rows, Standard, each_rows
from jaxblock.core.tolerances import Yardstick, capped, floor, rounding_share
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.prox.base import clip, normal_part, with_infinities
from jaxblock.solution import Residuals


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
    dual_gap: Any = None
    primal_gap: Any = None
    objective: Any = None
    terms: Any = None


def typical(std: Standard, stick: Yardstick, point: Point) -> tuple[Array, Array]:
    """A typical variable and a typical cost at this point."""
    (reach,) = fold(std.dtype, largest(map(jnp.divide, point.x, stick.units)))
    size = capped(stick.size, reach)
    return size, capped(stick.cost, stick.steepest + stick.stiffest * size)


def evaluate(std: Standard, stick: Yardstick, point: Point) -> tuple[Residuals, Array]:
    """The residuals and the objective."""
    size, cost = typical(std, stick, point)
    columns = [_columns(std, k, point, size * u, cost / u) for k, u in enumerate(stick.units)]
    rows = each_rows(
        functools.partial(_rows, size=size, cost=cost),
        std.apply(point.x),
        stick.magnitude.apply(tuple(map(jnp.abs, point.x))),
        std.b,
        std.ranges(),
        point.y,
        stick.rows,
    )
    entries = list(zip(*columns, *(row for row in rows if row is not None), strict=True))
    errors = _Errors(*fold(std.dtype, *map(largest, entries[:5]), *map(total, entries[5:])))
    least = jnp.maximum(0.01 * size * cost, rounding_share(std.dtype) * errors.terms)
    gap = (abs(errors.dual_gap) + abs(errors.primal_gap)) / jnp.maximum(
        abs(errors.objective), least
    )
    gap = jnp.where(jnp.isfinite(errors.objective), gap, jnp.inf)
    return Residuals(*errors[:5], gap), errors.objective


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
    value = 0.0 if part.function is None else part.function.value(inside)
    # A function of whole blocks has one value for each.
    value = value if jnp.ndim(value) == 2 else value / part.size
    return _Errors(
        dual=residual / scale,
        quadratic=None if Qw is None else (Qw - part.Q.mv(x)) / scale,
        cone=cone,
        prox=prox,
        dual_gap=x * residual,
        objective=x * (c + Qx / 2) + value,
        terms=abs(x * c) + abs(x * Qx) / 2 + abs(value),
    )


def _row_scale(side: Array, activity: Array, typical: Array) -> Array:
    least, zero = floor(jnp.abs(side), typical)
    return jnp.maximum(least, jnp.where(zero, 1, rounding_share(side.dtype)) * activity)


def _rows(
    value: Array,
    activity: Array,
    b: Array,
    box: Any,
    y: Array,
    norm: Array,
    size: Array,
    cost: Array,
) -> _Errors:
    if box is None:
        residual = value - b
        return _Errors(residual / _row_scale(b, activity, size * norm), primal_gap=y * residual)
    nearest = box.project(value)
    target, distance, price = _slackness(value, activity, box, y, size * norm, cost / norm)
    return _Errors(
        primal=(value - nearest) / _row_scale(nearest, activity, size * norm),
        cone=jnp.minimum(distance, price),
        primal_gap=y * jnp.where(distance < price, value - target, value),
    )


def _slackness(
    value: Array, activity: Array, box: Any, y: Array, size: Array, cost: Array
) -> tuple[Array, Array, Array]:
    """The bound that the sign of `y` points at, the relative distance to it, and relative `y`."""
    target = jnp.where(y > 0, *with_infinities(box.bounds())).astype(value.dtype)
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
