"""Separable functions with a kink at zero, alone or beside a smooth one."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import as_float, assign, pytree
from jaxblock.prox.base import Bounds, Function, clip, intersect, with_infinities


class Kinked(Function):
    """`sum_j above_j max(x_j, 0) + below_j max(-x_j, 0)` for its `kink`, plus its `smooth` part."""

    @property
    def separable(self) -> bool:
        return True

    @property
    def kink(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def bounds(self) -> Bounds:
        return (None, None) if self.smooth is None else self.smooth.bounds()

    def value(self, x: Array) -> Array:
        above, below = self.kink
        own = jnp.where(x > 0, above, jnp.where(x < 0, -below, 0)) * x
        return own if self.smooth is None else own + self.smooth.value(x)

    def slope(self, x: Array, target: Array) -> Array:
        return self.slope_beside(x, x, target)

    def slope_beside(self, x: Array, side: Array, target: Array) -> Array:
        """`slope`, if `x` is on the same side of the kink as `side`."""
        above, below = self.kink
        rest = 0 if self.smooth is None else self.smooth.slope(x, target)
        on_kink = clip(target - rest, (-below, above))
        return rest + jnp.where(side > 0, above, jnp.where(side < 0, -below, on_kink))

    def prox(
        self,
        u: Array,
        sigma: Array,
        within: Bounds = (None, None),
        guess: Array | None = None,
        steps: int | None = None,
    ) -> Array:
        (above, below), smooth = self.kink, self.smooth
        pull = u if smooth is None else u - sigma * smooth.slope(jnp.zeros_like(u), u)
        right, left = pull > sigma * above, pull < -sigma * below
        # With no weight, zero is no kink, and the derivative there is not 0.
        bent = above + below > 0
        if smooth is not None:
            lower, upper = with_infinities(intersect(within, smooth.bounds()))
            right, left = (lower >= 0) | (right & (upper > 0)), (upper <= 0) | (left & (lower < 0))
        moved = u - sigma * jnp.where(right, above, jnp.where(left, -below, 0))
        if smooth is None:
            return clip(jnp.where(bent & ~(right | left | jnp.isnan(u)), 0, moved), within)
        side = jnp.where(bent & ~left, 0, -jnp.inf), jnp.where(bent & ~right, 0, jnp.inf)
        return smooth.prox(moved, sigma, intersect(within, side), guess, steps)


@pytree
class Hinge(Kinked):
    """`sum_j above_j max(x_j, 0) + below_j max(-x_j, 0)`.

    Each weight is a scalar, `(n,)` or `(N, n)`. The default is the positive part of `x`; weights
    that add up to 1 give a quantile's loss.
    """

    above: Array
    below: Array

    def __init__(self, above: Any = 1.0, below: Any = 0.0) -> None:
        assign(self, above=as_float(above, "above"), below=as_float(below, "below"))
        self.validate()

    @property
    def kink(self) -> tuple[Array, Array]:
        return self.above, self.below

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        for name in ("above", "below"):
            yield f"{name} must not be negative", lambda weight: weight >= 0, [getattr(self, name)]


@pytree
class HingeAnd(Kinked):
    """The sum of a `Hinge` and a smooth function."""

    hinge: Hinge
    other: Function

    @property
    def kink(self) -> tuple[Array, Array]:
        return self.hinge.kink

    @property
    def smooth(self) -> Function:
        return self.other

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        yield from self.hinge.rules()
        yield from self.other.rules()
