"""The stopping test, on the caller's own rows and variables.

Each residual is the worst ratio of an entry's error to that entry's scale. The scales come from
the entry's own terms and from the data's `Magnitudes`, so no choice of units moves them.
"""

import functools
from itertools import repeat
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import packed, replace
from jaxblock.core.cones import in_cones
from jaxblock.core.flat import Flat, absolute
from jaxblock.core.precision import rounding
from jaxblock.core.standard_form import Optionals, Part, Point, Rows, Standard, map_rows
from jaxblock.core.tolerances import NOISE, OWN, Magnitudes, Sizes
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.linalg.vectors import Vector
from jaxblock.prox.base import Set, clip, normal_part, with_infinities

# A typical cost counts as at most this many times the steepest near the point.
_STEEPER = 10


def reduced_cost(std: Standard, part: Part, x: Array, y: Rows) -> Array:
    """`c + Qx - B'y`, which `z + s` equals at a solution."""
    return part.full(part.cost + part.quadratic(x) - std.adjoint(part, y))


def multipliers(
    part: Part, x: Array, g: Array, z: Array | None, s: Array | None, interior: Array | None = None
) -> tuple[Array, Array]:
    """`z` and `s`, with those that are None chosen to take up most of the reduced cost `g`.

    A separable term takes its subgradient at `x` nearest to `g`. Others take all that is left,
    as does the domain of an `interior` point.
    """
    theta, domain, rest = part.function, part.domain, None
    if s is None and theta is not None and theta.separable and part.split is None:
        s, rest = -theta.slope(x, -g), theta.bounds()
    elif s is None:
        s = jnp.zeros_like(g) if theta is None else g - (0 if z is None else z)
    if z is None and domain is not None:
        z = normal_part(g - s, x, domain.bounds()) if domain.separable else g - s
        z = z if interior is None else jnp.where(interior, g - s, z)
    elif z is None:
        z = jnp.zeros_like(g)
    return z, s if rest is None else s + normal_part(g - s - z, x, rest)


def complete(std: Standard, point: Point) -> Point:
    """The point with every `z` and `s`, and the `Qw` of each general `Q`, written out."""
    pairs = [
        multipliers(part, x, reduced_cost(std, part, x, point.y), z, s)
        for part, x, z, s in zip(std.own, point.x, point.z, point.s, strict=True)
    ]
    Qw = tuple(
        part.Q.mv(x) if part.Q is not None and Qw is None else Qw
        for part, x, Qw in zip(std.own, point.x, point.Qw, strict=True)
    )
    return point._replace(z=tuple(z for z, _ in pairs), s=tuple(s for _, s in pairs), Qw=Qw)


class Tested(NamedTuple):
    """A point with every multiplier. `scores` holds its six residuals and its objective."""

    x: Vector
    y: Vector
    z: Vector
    s: Vector | None  # None where there is no theta
    Qw: Optionals
    scores: Array

    @property
    def error(self) -> Array:
        return functools.reduce(jnp.maximum, [self.scores[k] for k in range(6)])


class Terms(NamedTuple):
    """The absolute terms that are summed in each row, and in each column's reduced cost."""

    rows: Vector
    columns: Vector


class Cap(NamedTuple):
    """In a row's scale, `|B| |x|` counts as at most `max(terms, factor * the least scale)`.

    An interior point may have large entries that cancel, and would otherwise loosen the test enough
    to hide an infeasible small row.
    """

    terms: Vector
    factor: Array


def sizes_at(std: Standard, typical: Magnitudes, x: Vector) -> Sizes:
    """Loose bounds make the data look large, so the point's largest entry limits its sizes."""
    share, sizes = rounding(std.given).share, typical.sizes
    (reach,) = fold(std.dtype, largest([x / typical.unit]))
    size = jnp.clip(jnp.maximum(reach, 1e4 * sizes.error_size), share * sizes.size, sizes.size)
    slope = sizes.largest_cost + sizes.largest_curvature * size
    cost = jnp.clip(slope, share * sizes.cost, sizes.cost)
    if any(part.function and part.function.smooth for part in std.own):
        seen = _steepest(std, typical, x, size) + sizes.largest_curvature * size
        cost = jnp.where(seen > 0, jnp.minimum(cost, _STEEPER * seen), cost)
    low, cheap = jnp.minimum(size, sizes.least_size), jnp.minimum(cost, sizes.least_cost)
    return sizes._replace(size=size, cost=cost, least_size=low, least_cost=cheap)


def _steepest(std: Standard, typical: Magnitudes, x: Vector, size: Array) -> Array:
    """The largest cost near `x` or near zero. At a loose bound a theta may be far steeper."""
    slopes: list[Any] = [Flat(std).c * typical.unit]
    for part, own, unit in zip(std.own, x.pieces(), typical.unit.pieces(), strict=True):
        if part.function is not None and (theta := part.function.smooth) is not None:
            at = jnp.stack([own, part.full(clip(0 * own, part.limits()))])
            slope = jax.vmap(lambda x, theta=theta: theta.slope(x, x))
            first, second = jax.jvp(slope, (at,), (jnp.broadcast_to(size * unit, at.shape),))
            slopes.append(jnp.nan_to_num(abs(first) + abs(second), posinf=0) * unit)
    return fold(std.dtype, largest(slopes))[0]


def evaluate(
    std: Standard,
    typical: Magnitudes,
    point: Point,
    projected: bool = False,
    interior: Array | None = None,
    cap: Cap | None = None,
) -> tuple[Tested, Terms]:
    """The test of a point, which is in the type of `std`.

    If `x` and `z` are known to be `projected`, the two halves of one vector, it skips the second
    test of cones, which they would pass no better. Where `x` is `interior`, a `z` that is not given
    takes all of the reduced cost, and is put to the test.
    """
    flat, unit, share = Flat(std), typical.unit, rounding(std.given).share
    x, y, c = flat.variables.join(point.x), flat.of_rows(point.y), flat.c
    sizes, general = sizes_at(std, typical, x), flat.general(x)
    link = flat.of_parts(lambda p: p.A and p.A.rmv(point.y.link))
    block = flat.of_parts(lambda p: std.adjoint(replace(p, A=None), point.y))
    Qx = flat.q * x + general
    g = c + Qx - link - block
    found = map(multipliers, std.own, point.x, g.pieces(), point.z, point.s, repeat(interior))
    z, s = map(flat.variables.join, zip(*found, strict=True))

    # Terms that cancel loosen the test only up to a typical cost, since `y` may be arbitrary.
    value, row_terms = flat.with_terms(x)
    terms = Terms(row_terms, flat.adjoint(abs(y), absolute) + flat.curvature * abs(x))
    cost = sizes.cost / unit
    zero = abs(c) <= NOISE * cost
    scale = v.where(zero, sizes.least_cost / unit, v.clip(cost, abs(c), OWN * abs(c)))
    scale = v.maximum(scale, v.minimum(cost, v.where(zero, 1, share) * terms.columns))
    scale = v.maximum(v.maximum(scale, abs(link) + abs(block)), v.maximum(abs(Qx), abs(s)))
    residual = g - z - s
    gaps: list[Any] = [x * residual]
    cone, prox, inside = None, [], list(point.x)

    # Multipliers that were derived here fit x by construction. Those given are put to the test.
    given = any(own is not None for own in (*point.z, interior)) or any(p.pools for p in std.own)
    reach = flat.pool(v.maximum(abs(x), sizes.least_size * unit))
    t = reach / flat.pool(scale)
    if given:
        cone, gap = _cone_errors(flat, x, z, t, reach, projected)
        gaps.append(gap)
    for k, part in enumerate(std.own):
        if point.s[k] is not None:
            error, inside[k] = _prox_error(part, *(a.pieces()[k] for a in (x, z, s, t, reach)))
            prox.append(error)
            # Far out on a logarithm that error is small, but its share of the gap is not.
            if part.theta is not None and part.theta.separable:
                gaps.append(error * point.x[k] * scale.pieces()[k])
    pairs = zip(std.own, inside, strict=True)
    values = [None if p.function is None else p.function.value(own) for p, own in pairs]
    Qw = tuple(
        None if part.Q is None else exact if own is None else own
        for part, own, exact in zip(std.own, point.Qw, general.pieces(), strict=True)
    )
    apart = [
        (own - general.pieces()[k]) / scale.pieces()[k]
        for k, own in enumerate(point.Qw)
        if own is not None and Qw[k] is not None
    ]
    primal, slackness, priced = _row_errors(std, typical, sizes, value, terms.rows, y, cap)
    errors: list[list[Any]] = [[primal], [residual / scale], apart, [cone, slackness], prox]
    *worst, dual_gap, primal_gap, objective, parts = fold(
        std.dtype,
        *map(largest, errors),
        total(gaps),
        total([priced]),
        total([x * (c + Qx / 2), *values]),
        total([abs(x * c) + abs(x * Qx) / 2, *(abs(a) for a in values if a is not None)]),
    )
    least = jnp.maximum(0.01 * sizes.size * sizes.cost, share * parts)
    relative_gap = (abs(dual_gap) + abs(primal_gap)) / jnp.maximum(abs(objective), least)
    scores = [*worst, jnp.where(jnp.isfinite(objective), relative_gap, jnp.inf), objective]
    kept = s if any(part.function for part in std.own) else None
    return Tested(x, y, z, kept, Qw, packed(scores, std.dtype)), terms


def _cone_errors(
    flat: Flat, x: Vector, z: Vector, t: Vector, reach: Vector, projected: bool
) -> tuple[Vector, Vector]:
    """How far `-z` is from being normal to the domain at `x`; and that error's share of the gap."""
    u = x - t * z
    nearest = flat.changed(u, lambda part: part.domain, lambda p, u: p.domain.project(u), u)
    error = (x - nearest) / reach

    def complementary(part: Any, error: Array, x: Array, z: Array, t: Array, reach: Array) -> Array:
        """Where `x` and `z` are singular together, that distance is only the root of `<x, z>`."""
        inner, outer = jax.vmap(part.domain.project)(jnp.stack([x, -t * z]))
        apart = jnp.maximum(abs(x - inner), abs(outer)) / reach
        apart = jnp.maximum(apart, abs(part.pool(x * z)) * t / reach**2)
        smaller = part.pool(apart) < part.pool(abs(error))
        return jnp.where(in_cones(part.domain, part.size) & smaller, apart, error)

    def conic(part: Part) -> bool:
        return not projected and bool(in_cones(part.domain, part.size).any())

    # For a cone the gap's term is <x, z>, written so that it holds for any set.
    gap = (x - nearest) * (z + nearest / t)
    return flat.changed(error, conic, complementary, error, x, z, t, reach), gap


def _prox_error(
    part: Part, x: Array, z: Array, s: Array, t: Array, reach: Array
) -> tuple[Array, Array]:
    """How far `-s` is from a subgradient of theta; and a point near `x` where theta is finite."""
    if part.function is None:
        return t * s / reach, x
    joint = part.theta is not None and part.domain is not None
    within = part.domain.bounds() if joint and part.domain is not None else (None, None)
    moved = part.function.prox(x - t * (s + z if joint else s), t, within, x)
    if part.split is None:
        return (x - moved) / reach, x
    inside = jnp.where(jnp.isfinite(part.split.value(x)), x, moved)
    return (x - moved) / reach, clip(inside, part.split.bounds())


def _row_scale(
    std: Standard, typical: Magnitudes, sizes: Sizes, terms: Vector, cap: Cap | None, side: Vector
) -> Vector:
    levels, norm, own = rounding(std.given), typical.norm, abs(side)
    negligible = own <= typical.negligible
    zero = negligible | (own <= NOISE * sizes.size * norm)
    least = v.maximum(
        sizes.least_size * norm, v.where(negligible, own * (1 / levels.negligible), 0)
    )
    floor = v.where(zero, least, v.clip(sizes.size * norm, own, OWN * own))
    # A point that has run off, far beyond anything in the data, gets no looser test for that.
    terms = v.minimum(v.where(zero, 1, typical.row_share) * terms, OWN * sizes.largest_size * norm)
    if cap is not None:
        # float32's share would let a small right side vanish beside quite modest terms.
        most = cap.terms * v.where(zero, 1, rounding(jnp.float64).share)
        terms = v.minimum(terms, v.maximum(most, cap.factor * floor))
    return v.maximum(floor, terms)


def _row_errors(
    std: Standard,
    typical: Magnitudes,
    sizes: Sizes,
    value: Vector,
    terms: Vector,
    y: Vector,
    cap: Cap | None,
) -> tuple[Vector, Vector | None, Vector]:
    """The relative violation, the error in a range's multiplier, and each row's term in the gap."""
    scale = functools.partial(_row_scale, std, typical, sizes, terms, cap)
    nearest, target = v.clip(value, *typical.sides), v.where(y > 0, *typical.sides)
    slackness, residual = None, value - target
    if std.slacks:
        # A range binds if it is relatively nearer to the bound that y points at than y is to zero.
        reached, ranged = v.isfinite(target), ~v.equal(*typical.sides)
        price = abs(y) * typical.norm / v.where(reached, sizes.cost, sizes.least_cost)
        distance = v.where(reached, abs(residual) / scale(target), jnp.inf)
        slackness = v.where(ranged, v.minimum(distance, price), 0)
        residual = v.where(ranged & ~(distance <= slackness), value, residual)
    excused = v.where(abs(target) <= typical.negligible, abs(target), 0)
    priced = y * (residual - v.clip(residual, -excused, excused))
    return (value - nearest) / scale(nearest), slackness, priced


def signed(std: Standard, y: Rows) -> Rows:
    """`y`, with 0 for each multiplier of a range that points at an absent bound."""

    def clipped(y: Array, box: Set | None) -> Array:
        if box is None:
            return y
        return jnp.where(jnp.isinf(jnp.where(y > 0, *with_infinities(box.bounds()))), 0, y)

    return map_rows(clipped, y, std.ranges())
