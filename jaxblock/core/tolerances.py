"""Typical magnitudes: what counts as small in a row or a column, whatever the units of the data."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import packed, pytree, repeat, static
from jaxblock.core.flat import Flat, absolute
from jaxblock.core.precision import rounding
from jaxblock.core.scaling import Scaling
from jaxblock.core.standard_form import Part, Standard
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.linalg.vectors import Vector
from jaxblock.prox.base import clip

# No error is measured against more than this multiple of its own right side or cost.
OWN = 100
# A right side or cost below this share of the typical one is float64's rounding of a zero.
NOISE = 1e-15
# A bound may be a stand-in for infinity. So it vouches for a size of at most 1 in the caller's own
# units; or of this much, against a right side that the bounds of its row rule out.
_VOUCHED = 1e3


class Sizes(NamedTuple):
    """A typical variable and a typical cost, in natural units, and their extremes."""

    size: Array
    cost: Array
    least_size: Array  # at most `OWN` times the smallest right side or bound that is not negligible
    least_cost: Array
    largest_size: Array  # of a right side, a bound, or a cost's minimum
    largest_cost: Array
    largest_curvature: Array
    error_size: Array  # the size of which the largest negligible right side would be the error


@pytree
class Magnitudes:
    """Variable j is measured in `unit[j]`, in which row i has the `norm[i]` and the `sides`.

    A right side up to `negligible[i]` may be the error of a zero, as when a closed loop feeds back
    a solution that rests on a bound. It sets no scale, and its row passes at either value.
    """

    unit: Vector
    norm: Vector
    sides: tuple[Vector, Vector]
    negligible: Vector
    scalars: Array
    row_share: float = static()  # see `Rounding`

    @property
    def sizes(self) -> Sizes:
        return Sizes(*self.scalars)


def magnitudes(std: Standard, scaling: Scaling, row_share: float) -> Magnitudes:
    """Medians of the data, so that a few huge entries change nothing."""
    flat, share = Flat(std), rounding(std.given).negligible
    unit = flat.variables.join(map(jnp.sqrt, scaling.weights[: len(std.own)]))
    norm, (low, high), (lower, upper) = flat.of_rows(scaling.rows), flat.sides, flat.bounds
    equal, minimum = v.equal(low, high), v.finite(abs(flat.c / flat.curvature))
    (side, least_side), (bound, least_bound) = _extremes(low, high), _extremes(lower, upper)
    rows = side / norm
    kinds = [v.where(equal, rows, 0)], [bound / unit, v.where(equal, 0, rows)], [minimum / unit]
    (of_sides, of_limits, of_minima), tops = _medians(kinds, std.dtype)
    stated = jnp.maximum(of_limits, of_minima)
    negligible = share * _vouched(flat, unit, norm, bound, minimum, stated, of_sides)

    def counted(least: Vector, most: Vector, level: Vector) -> Vector:
        return v.where(least > level, least, v.where(most > level, most, 0))

    witness = v.minimum(jnp.maximum(stated, of_sides) * unit, 1)
    limits = [(counted(least_bound, bound, share * witness), unit)]
    limits.append((counted(least_side, side, negligible), norm))
    # A set that excludes 0, such as the simplex, gives x a size as a right side does.
    if not all(part.separable for part in std.own):
        zero = jnp.zeros((), std.dtype)
        nearest = flat.of_parts(lambda p: None if p.separable else p.nearest(p.full(zero)))
        limits.append((abs(nearest), unit))
    smallest, forgiven = fold(
        std.dtype,
        largest([_inverse(v.where(equal & (side > negligible), side, 0), norm, of_sides)]),
        largest([v.where(least_side > negligible, 0, least_side) / norm]),
    )
    size = jnp.where(of_limits > 0, of_limits, jnp.where(of_minima > 0, of_minima, 1))
    size = jnp.where(smallest > 0, jnp.maximum(of_sides, 1 / smallest), size)

    slopes = flat.changed(abs(flat.c), lambda p: p.function, _slope, size * unit) * unit
    bends = flat.curvature * unit * unit
    (cost,), _ = _medians([[slopes + size * bends]], std.dtype)
    cost = jnp.where(cost > 0, cost, 1)
    small, cheap, steepest, stiffest = fold(
        std.dtype,
        largest(_inverse(*own, size) for own in limits),
        largest([_inverse(abs(flat.c) * unit, 1, cost)]),
        largest([slopes]),
        largest([bends]),
    )
    least = OWN / packed([small, cheap], std.dtype)
    sizes = Sizes(
        size=size,
        cost=cost,
        least_size=jnp.minimum(size, least[0]),
        least_cost=jnp.minimum(cost, least[1]),
        largest_size=jnp.maximum(jnp.maximum(size, tops[0]), jnp.maximum(tops[1], tops[2])),
        largest_cost=steepest,
        largest_curvature=stiffest,
        error_size=forgiven * (1 / share),
    )
    return Magnitudes(unit, norm, (low, high), negligible, packed(sizes, std.dtype), row_share)


def _extremes(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """The larger of two finite sizes, and the smaller unless that is 0."""
    first, second = v.finite(abs(first)), v.finite(abs(second))
    most, least = v.maximum(first, second), v.minimum(first, second)
    return most, v.where(least > 0, least, most)


def _inverse(sizes: Vector, unit: Vector | float, typical: Array) -> Vector:
    return v.where(sizes > NOISE * typical * unit, unit / sizes, 0)


def _vouched(
    flat: Flat,
    unit: Vector,
    norm: Vector,
    bound: Vector,
    minimum: Vector,
    stated: Array,
    of_sides: Array,
) -> Vector:
    """The size that each row has by other evidence than its own right side.

    That is its variables' bounds. A row that fixes one variable also has the size `stated` by all
    bounds and costs. One whose side the signs of its variables rule out has any typical size. Other
    small rows are left alone, so that a contradiction among them is found.
    """
    (lower, upper), (low, high) = flat.bounds, flat.sides
    own = v.minimum(bound, v.maximum(minimum, 1))
    signs = v.where(lower >= 0, unit, v.where(upper <= 0, -unit, 0))
    length, signed = flat.apply(unit, absolute), flat.apply(signs)
    ruled_out = (abs(signed) > 0.999999 * length) & v.where(signed > 0, high < 0, low > 0)
    alone = v.where(length <= 1.000001 * norm, v.minimum(stated * norm, 1), 0)
    typical = v.minimum(jnp.maximum(stated, of_sides) * norm, _VOUCHED)
    return v.maximum(flat.apply(own, absolute), v.where(ruled_out, typical, alone))


def _slope(part: Part, x: Array) -> Array:
    """The size of `c` and of theta's gradient, at a point of about the size of `x`."""
    theta, (lower, upper) = part.function, part.limits()
    assert theta is not None
    if upper is not None:
        upper = upper - (x if lower is None else jnp.minimum(x, (upper - lower) / 2))
    x = x if theta.smooth is None else theta.smooth.moderate(x)
    gradient = jax.grad(lambda x: theta.value(x).sum())(part.full(clip(x, (lower, upper))))
    size = jnp.where(jnp.isfinite(gradient), jnp.abs(gradient), 0)
    return jnp.abs(part.cost) + functools.reduce(jnp.maximum, theta.kink or (), size)


def _medians(kinds: Sequence[Sequence[Vector]], dtype: Any) -> tuple[Array, list[Array]]:
    """For each kind of sizes, the lower median, to 9%, of the nonzero ones; and the largest.

    Bisection on the exponent needs no sort, and nothing from other devices but counts.
    """
    tops = fold(dtype, *map(largest, kinds))

    def halve(carry: Array) -> Array:
        top, factor = carry[:-1], carry[-1]

        def votes(sizes: Vector, level: Array) -> Vector:
            # XLA would hoist a comparison with a plain 0 into a kernel of its own.
            return v.where(sizes > level, 1.0, v.where(sizes > 0 * level, -1.0, 0.0))

        sums = (total(votes(a, top[k] * factor) for a in own) for k, own in enumerate(kinds))
        kept = packed([*fold(dtype, *sums), 0], dtype) > 0
        last = np.arange(len(carry)) == len(top)
        return jnp.where(last, jnp.sqrt(carry), jnp.where(kept, carry, carry * factor))

    start = packed([*tops, 1e-10], dtype)
    return repeat(lambda carry: carry[-1] < 0.93, halve, start, 9)[:-1], tops
