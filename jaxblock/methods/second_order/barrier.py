"""The interior-point method's slacks `s` and their multipliers `z`, for all bounds and cones.

Each is a stack of vectors, one for each side that has any bound: `s = sign (x - bound)`. That
equation is one more residual, so `x` itself may start outside. Absent bounds have `z = 0`. A cone's
entries have no bounds, and take the place of the lower ones, with `s = x`.

A kink `w |x|` is the cost `w t` with two more sides, `s = t + sign x`. Their multipliers add up to
`w`, which gives `t` at each step, so it is not stored.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock.core.newton.lifting import Lifted, Scales
from jaxblock.linalg import vectors as v
from jaxblock.linalg.vectors import Vector


class Pair(NamedTuple):
    s: Vector
    z: Vector


class Barrier:
    """`bounded` and `conic` mark the entries of a pair that are in use."""

    def __init__(self, lifted: Lifted, scales: Scales) -> None:
        self.lifted, self.scales, (lower, upper) = lifted, scales, lifted.bounds
        signs, none = self.signs(lifted), lifted.of_parts(lambda _: 0)
        self.sides, self.sign = len(signs), v.stack([none + sign for sign in signs])
        bounds, self.kinked = [lower if sign > 0 else upper for sign in signs], None
        if lifted.kink is not None:
            bounds[-2:] = [v.where(lifted.kink[1] > 0, 0.0, jnp.inf)] * 2
            self.kinked = v.stack([none + (k >= self.sides - 2) for k in range(self.sides)]) > 0
        bound = v.stack(bounds)
        self.fixed, self.bound = lower >= upper, v.finite(bound)
        self.bounded = v.isfinite(bound) & ~self.fixed
        self.smooth = lifted.of_parts(lambda part: int(bool(part.theta and part.theta.smooth))) > 0
        self.inside = self.smooth if self.kinked is None else self.smooth & ~self.kinked
        sizes = lifted.in_cones(scales.x)
        centres = self.each(lambda cone, own: cone.centre(len(own)) + 0 * own, sizes)
        self.centre = lifted.with_cones(none, centres)
        self.in_cone = lifted.with_cones(none, list(map(jnp.ones_like, sizes))) > 0
        self.conic = self.in_cone & (self.sign > 0)
        if self.kinked is not None:
            self.conic, self.kinked = self.conic & ~self.kinked, self.kinked & self.bounded

    @staticmethod
    def signs(lifted: Lifted) -> list[int]:
        lower, upper = (any(p.bounds()[k] is not None for p in lifted.parts) for k in (0, 1))
        signs = [sign for sign, used in ((1, lower or lifted.classes), (-1, upper)) if used]
        return (signs if lifted.kink is None else [*signs, 1, -1]) or [1]

    def each(self, f: Callable[..., Any], *values: Sequence[Any]) -> list[Any]:
        """`f(cone, *its values)` for all cones, given a list of values for each class."""
        classes = zip(self.lifted.classes, *values, strict=True)
        return [cones.each(f, *own) for (_, cones), *own in classes]

    def in_cones(self, stacked: Vector) -> list[Array]:
        return self.lifted.in_cones(stacked[0])

    def with_cones(self, stacked: Vector, values: Sequence[Array]) -> Vector:
        if not values:
            return stacked
        return v.where(self.conic, self.lifted.with_cones(self.centre, values), stacked)

    def summed(self, stacked: Vector) -> Vector:
        return sum((stacked[k] for k in range(1, self.sides)), stacked[0])

    def opposite(self, stacked: Vector) -> Vector:
        """The values on the other side of the kink."""
        order = *range(self.sides - 2), self.sides - 1, self.sides - 2
        return v.stack([stacked[k] for k in order])

    def distance(self, x: Vector) -> Vector:
        return self.sign * (x - self.bound)

    def pair(self, s: Vector, z: Vector, shifts: tuple[Any, Any]) -> Pair:
        """`s` and `z` on the bounds; and in the cones, these multiples of a typical centre."""
        size, cost = self.scales.x, self.scales.g
        s = v.where(self.bounded, s, v.where(self.conic, shifts[0] * self.centre, 1) * size)
        z = v.where(self.bounded, z, v.where(self.conic, shifts[1] * self.centre * cost, 0))
        return Pair(s.full(), z.full())

    def first(self) -> tuple[Vector, Pair]:
        """A starting `x` and pair. Only a smooth theta needs `x` itself inside its bounds."""
        (lower, upper), size = self.lifted.bounds, self.scales.x
        margin = v.where(self.smooth, v.minimum(size, (upper - lower) / 2), 0)
        x = v.where(self.in_cone, size * self.centre, v.clip(0.0, lower + margin, upper - margin))
        s = v.where(self.inside, self.distance(x), v.maximum(self.distance(x), size))
        return x, self.pair(s, self.scales.mu / s, (1, 1))
