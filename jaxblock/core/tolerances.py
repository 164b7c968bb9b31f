"""What counts as small in a row or a column, whatever the units of the data."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree
from jaxblock.core.scaling import Scaling
from jaxblock.core.standard_form import Part, Rows, Standard, each_rows
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.prox.base import clip, intersect

# A right side or cost is never measured against more than this multiple of itself.
_OWN = 100


@pytree
class Yardstick:
    """`size` is a typical variable and `cost` a typical cost, both in the variables' `units`.

    `steepest` is the largest cost and `stiffest` the largest curvature. `rows` holds the row norms
    in those units, and `magnitude` is the problem with `|B|` for `B`.
    """

    units: tuple[Array, ...]
    rows: Rows
    size: Array
    cost: Array
    steepest: Array
    stiffest: Array
    magnitude: Standard


def yardstick(std: Standard, scaling: Scaling) -> Yardstick:
    """Lower medians of the data, so that a few huge entries change nothing."""
    units = tuple(jnp.sqrt(w) for w in scaling.weights[: len(std.own)])
    parts = list(zip(std.own, units, strict=True))
    sides = each_rows(jnp.divide, std.b, scaling.rows)
    limits = [b / unit for p, unit in parts for b in p.bounds() if isinstance(b, Array)]
    for slack in std.slacks:
        (lower, upper), norm = slack.bounds(), std.slack_rows(slack, scaling.rows)
        limits += [bound / norm for bound in (lower, upper) if bound is not None]
        if lower is not None and upper is not None:
            sides.append(jnp.where(lower == upper, lower / norm, 0))
    curved = [(p, unit) for p, unit in parts if p.q is not None or p.Q is not None]
    minima = [p.c / p.curvature() / unit for p, unit in curved if p.c is not None]
    size = _lower_median([sides, limits, minima], std.dtype)

    slopes = [_slope(p, size * unit) * unit for p, unit in parts]
    bends = [p.curvature() * unit**2 for p, unit in parts]
    cost = _lower_median([[a + size * b for a, b in zip(slopes, bends, strict=True)]], std.dtype)
    steepest, stiffest = fold(std.dtype, largest(slopes), largest(bends))
    magnitude = std.map(lambda M: M.magnitude())
    return Yardstick(units, scaling.rows, size, cost, steepest, stiffest, magnitude)


def _slope(part: Part, x: Array) -> Any:
    """The size of `c` and of theta's gradient, at a point of about the size of `x`."""
    slope = 0 if part.c is None else jnp.abs(part.c)
    if (theta := part.function) is None:
        return slope
    lower, upper = intersect(part.bounds(), theta.bounds())
    if upper is not None:
        upper = upper - (x if lower is None else jnp.minimum(x, (upper - lower) / 2))
    gradient = jax.grad(lambda x: theta.value(x).sum())(part.full(clip(x, (lower, upper))))
    return slope + jnp.where(jnp.isfinite(gradient), jnp.abs(gradient), 0)


def _lower_median(choices: Sequence[Sequence[Any]], dtype: Any) -> Array:
    """The lower median of the finite nonzero sizes in the first list that has any, or else 1."""
    sizes = [
        [jnp.where(jnp.isfinite(a), jnp.abs(a), 0) for a in choice if a is not None]
        for choice in choices
    ]
    found = fold(dtype, *map(largest, sizes), *(total(a > 0 for a in choice) for choice in sizes))
    tops, counts = jnp.array(found).reshape(2, -1)
    chosen = jnp.argmax(counts > 0)

    # Bisection on the exponent needs no sort, and nothing from other devices but counts.
    def halve(_: int, ends: Array) -> Array:
        middle = jnp.sqrt(ends).prod()
        above = fold(dtype, *(total(a > middle for a in choice) for choice in sizes))
        return ends.at[jnp.where(2 * jnp.array(above)[chosen] > counts[chosen], 0, 1)].set(middle)

    ends = jax.lax.fori_loop(0, 9, halve, tops[chosen] * jnp.array([1e-20, 1], dtype))
    return jnp.where(counts[chosen] > 0, ends[1], 1)


def capped(typical: Array, most: Array) -> Array:
    """A typical size from the data, but no larger than the point's own largest."""
    return jnp.clip(most, rounding_share(typical.dtype) * typical, typical)


def rounding_share(dtype: Any) -> float:
    """A sum is never measured against less than this share of its terms, which rounding blurs."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-1


def floor(own: Array, typical: Array) -> tuple[Array, Array]:
    """The least scale of a row or column with right side or cost `own`; and whether that is 0."""
    zero = own <= 1e4 * jnp.finfo(typical.dtype).eps * typical
    return jnp.where(zero, typical, jnp.clip(typical, own, _OWN * own)), zero
