"""What counts as small in a row or a column, whatever the units of the data."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree
from jaxblock.prox.base import clip
from jaxblock.scaling import Scaling
from jaxblock.standard import Part, Rows, Standard, each_rows

# A right side or cost is never measured against more than this multiple of itself.
_OWN = 100


@pytree
class Yardstick:
    """`size` is a typical variable and `cost` a typical cost, both in the variables' `units`.

    `rows` holds the row norms in those units, and `magnitude` is the problem with `|B|` for `B`.
    """

    units: tuple[Array, ...]
    rows: Rows
    size: Array
    cost: Array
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
    minima = [jnp.divide(p.c, p.curvature()) / unit for p, unit in parts if p.c is not None]
    size = _lower_median([sides, limits, minima], std.dtype)
    cost = _lower_median([[_slope(p, size * unit) * unit for p, unit in parts]], std.dtype)
    return Yardstick(units, scaling.rows, size, cost, std.map(lambda M: M.magnitude()))


def _slope(part: Part, x: Array) -> Array:
    """The size of the cost's gradient at a point of the size of `x`."""
    slope = (0 if part.c is None else jnp.abs(part.c)) + part.curvature() * x
    if (theta := part.function) is None:
        return slope
    lower, upper = part.bounds()
    middle = None if upper is None else upper - jnp.minimum(x, jnp.inf if lower is None else (upper - lower) / 2)
    inside = part.full(clip(x, (lower, middle)))
    return slope + jnp.abs(jax.grad(lambda x: theta.value(x).sum())(inside))


def _lower_median(choices: Sequence[Sequence[Any]], dtype: Any) -> Array:
    """The lower median of the finite nonzero sizes in the first list that has any, or else 1."""
    taken, arrays = jnp.zeros((), bool), [jnp.zeros(1, dtype)]
    for choice in choices:
        sizes = [jnp.abs(a) for a in choice if a is not None and jnp.size(a)]
        sizes = [jnp.where(jnp.isfinite(a) & ~taken, a, 0) for a in sizes]
        taken |= jnp.array([a.any() for a in sizes], bool).any()
        arrays += sizes

    def above(level: Any) -> Array:
        return sum(((a > level).sum(dtype=dtype) for a in arrays[1:]), jnp.zeros((), dtype))

    # Bisection on the exponent needs no sort, and no data from other devices but counts.
    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        low = 2 * above(middle) > total
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    total, top = above(0), jnp.array([a.max() for a in arrays]).max()
    return jnp.where(taken, jax.lax.fori_loop(0, 9, halve, (1e-20 * top, top))[1], 1)


def capped(typical: Array, largest: Array) -> Array:
    """A typical size from the data, but no larger than the point's own largest."""
    return jnp.clip(largest, rounding_share(typical.dtype) ** 1.5 * typical, typical)


def rounding_share(dtype: Any) -> float:
    """A sum is never measured against less than this share of its terms, which rounding blurs."""
    return 1e-4 if jnp.finfo(dtype).bits == 64 else 1e-1


def floor(own: Array, typical: Array) -> tuple[Array, Array]:
    """The least scale of a row or column with right side or cost `own`; and whether that is 0."""
    zero = own <= 1e4 * jnp.finfo(typical.dtype).eps * typical
    return jnp.where(zero, typical, jnp.clip(typical, own, _OWN * own)), zero
