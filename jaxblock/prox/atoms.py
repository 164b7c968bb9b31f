"""The smooth atoms of CVXPY, each in its convex form, and several of them side by side.

Every parameter is a scalar, `(n,)` or `(N, n)`.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import as_float, assign, pytree, replace
from jaxblock.prox.base import Bounds, Function, clip, intersect
from jaxblock.prox.entropy import Entropy, rough_omega
from jaxblock.prox.norms import Weighted
from jaxblock.prox.smooth import SmoothFunction

# Where a root's slope is read in place of 0, at which it is infinite.
_NEAR_ZERO = 1e-30
_ROUGH = 0.03


@pytree
class NegativeLog(Weighted, SmoothFunction):
    """`-sum_j weight_j log(x_j)`, for `x >= 0`."""

    __init__ = Weighted.__init__

    def bounds(self) -> Bounds:
        return 0.0, None

    def value(self, x: Array) -> Array:
        inside = -self.weight * jnp.log(jnp.where(x > 0, x, 1))
        return jnp.where((x > 0) | (self.weight == 0), inside, jnp.inf)

    def prox(
        self, u: Array, sigma: Array, within: Bounds = (None, None), *_: Any, **__: Any
    ) -> Any:
        step = sigma * self.weight
        square = u * u + 4 * step
        far = (jnp.where(u > 0, u, -u) + jnp.sqrt(jnp.where(square > 0, square, 1))) / 2
        # The two roots' product is `-step`, which gives the small one without cancellation.
        return clip(jnp.where(u > 0, jnp.where(square > 0, far, u), step / far), within)


def _rough_exponential(u: Array, step: Array) -> Array:
    """The root of `x + step exp(x) = u`, within `_ROUGH`."""
    log = jnp.log(step)
    w = rough_omega(u + log)
    return jnp.where(w > 1, jnp.log(w) - log, u - w)


@pytree
class Exponential(Weighted, SmoothFunction):
    """`sum_j weight_j exp(x_j)`."""

    __init__ = Weighted.__init__

    def moderate(self, x: Array) -> Array:
        return jnp.minimum(x, 1)

    def bracket(self, u: Array, sigma: Array) -> Bounds:
        near = _rough_exponential(u, sigma * self.weight)
        return near - _ROUGH, near + _ROUGH

    def value(self, x: Array) -> Array:
        return self.weight * jnp.exp(jnp.where((self.weight == 0) & (x > 80), 0, x))


@pytree
class Logistic(Weighted, SmoothFunction):
    """`sum_j weight_j log(1 + exp(x_j))`."""

    __init__ = Weighted.__init__

    def bracket(self, u: Array, sigma: Array) -> Bounds:
        """Below zero the slope is between `exp(x) / 2` and `exp(x)`; and it is symmetric."""
        step = sigma * self.weight
        near = _rough_exponential(jnp.minimum(u, step - u), step)
        low, high = near - _ROUGH, near + math.log(2) + _ROUGH
        return jnp.where(2 * u < step, low, -high), jnp.where(2 * u < step, high, -low)

    def value(self, x: Array) -> Array:
        return self.weight * jnp.logaddexp(x, 0)


@pytree
class Huber(Weighted, SmoothFunction):
    """`sum_j weight_j h(x_j)`, where `h` is `x^2` up to `|x| = threshold`, and linear beyond."""

    threshold: Array

    def __init__(self, weight: Any = 1.0, threshold: Any = 1.0) -> None:
        assign(self, threshold=as_float(threshold, "threshold"))
        Weighted.__init__(self, weight)

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        yield from super().rules()
        yield "threshold must not be negative", lambda limit: limit >= 0, [self.threshold]

    def _within(self, x: Array) -> Array:
        return clip(x, (-self.threshold, self.threshold))

    def value(self, x: Array) -> Array:
        near = self._within(x)
        return self.weight * near * (2 * x - near)

    def prox(
        self, u: Array, sigma: Array, within: Bounds = (None, None), *_: Any, **__: Any
    ) -> Any:
        step = 2 * sigma * self.weight
        near = u / (1 + step)
        beyond = jnp.abs(near) >= self.threshold
        return clip(jnp.where(beyond, u - step * self._within(near), near), within)


@pytree
class Power(Weighted, SmoothFunction):
    """`sum_j weight_j |x_j|^exponent_j` for an exponent above 1.

    With any other it is defined for `x >= 0`, and is negated where that makes it convex.
    """

    exponent: Array

    def __init__(self, weight: Any = 1.0, exponent: Any = 2.0) -> None:
        assign(self, exponent=as_float(exponent, "exponent"))
        Weighted.__init__(self, weight)

    def bounds(self) -> Bounds:
        return jnp.where(self.exponent > 1, -jnp.inf, jnp.zeros_like(self.exponent)), None

    def bracket(self, u: Array, sigma: Array) -> Bounds:
        """`|x|`, `|u|` and `a |x|^q` are two terms and their sum, so one is over half of that."""
        q, size = self.exponent - 1, jnp.log(jnp.abs(u))
        a = jnp.log(sigma * self.weight * jnp.abs(self.exponent))
        level, inverse, half = a / (1 - q), (size - a) / q, math.log(2)
        first = jnp.where((q < 0) & (u <= 0), level, size)
        low = jnp.minimum(first - half, inverse - half / jnp.abs(q))
        high = jnp.minimum(first, inverse)
        grows = jnp.maximum(size, level)
        low = jnp.exp(jnp.where((q < 0) & (u > 0), grows, low))
        high = jnp.exp(jnp.where((q < 0) & (u > 0), grows + half, high))
        return jnp.where((q > 0) & (u < 0), -high, low), jnp.where((q > 0) & (u < 0), -low, high)

    def value(self, x: Array) -> Array:
        p, pole = self.exponent, (self.exponent < 0) & (self.weight > 0)
        root, size = (p > 0) & (p < 1), jnp.where((p > 1) & (x < 0), -x, x)
        inside = jnp.exp(p * jnp.log(jnp.where((size > 0) | pole, size, 1)))
        at_zero = x * jnp.where(root, p * _NEAR_ZERO ** (jnp.where(root, p, 1) - 1), p == 1)
        at_zero += jnp.where(p == 2, x * x, p == 0)
        return self.weight * jnp.where(root, -1, 1) * jnp.where((size > 0) | pole, inside, at_zero)


@pytree
class Divergence(Weighted, SmoothFunction):
    """`sum_j weight_j x_j log(x_j / reference_j)`, for `x >= 0`."""

    reference: Array

    def __init__(self, weight: Any = 1.0, reference: Any = 1.0) -> None:
        assign(self, reference=as_float(reference, "reference"))
        Weighted.__init__(self, weight)

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        yield from super().rules()
        yield "reference must not be negative", lambda reference: reference >= 0, [self.reference]

    def bounds(self) -> Bounds:
        return 0.0, jnp.where(self.reference == 0, 0 * self.reference, jnp.inf)

    def _terms(self) -> tuple[Entropy, Array]:
        """The entropy, and the slope of the rest."""
        log = jnp.log(jnp.where(self.reference > 0, self.reference, 1))
        return replace(Entropy(), weight=self.weight), -self.weight * log

    def value(self, x: Array) -> Array:
        entropy, slope = self._terms()
        return entropy.value(x) + slope * x

    def slope(self, x: Array, target: Array) -> Array:
        entropy, slope = self._terms()
        return entropy.slope(x, target - slope) + slope

    def prox(
        self, u: Array, sigma: Array, within: Bounds = (None, None), *_: Any, **__: Any
    ) -> Any:
        entropy, slope = self._terms()
        return entropy.prox(u - sigma * slope, sigma, intersect(within, self.bounds()))


@pytree
class Mixed(SmoothFunction):
    """Entry j has the function `members[kinds[j]]`, or none if that number is negative."""

    members: tuple[Function, ...]
    kinds: Array

    def _each(self) -> Iterator[tuple[Function, Array]]:
        return ((member, self.kinds == k) for k, member in enumerate(self.members))

    def _chosen(self, x: Array, otherwise: Any, f: Any) -> Array:
        """`f(member, x)`. Each sees 1 in the others' entries, where its derivatives are finite."""
        for member, own in self._each():
            otherwise = jnp.where(own, f(member, jnp.where(own, x, 1)), otherwise)
        return otherwise

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        return (rule for member in self.members for rule in member.rules())

    def bounds(self) -> Bounds:
        limits: list[Any] = [None, None]
        for member, own in self._each():
            for k, limit in enumerate(member.bounds()):
                if limit is not None:
                    absent = jnp.full_like(self.kinds, (-jnp.inf, jnp.inf)[k])
                    limits[k] = jnp.where(own, limit, absent if limits[k] is None else limits[k])
        return limits[0], limits[1]

    def moderate(self, x: Array) -> Array:
        return self._chosen(x, x, lambda member, x: member.moderate(x))

    def value(self, x: Array) -> Array:
        return self._chosen(x, 0, lambda member, x: member.value(x))

    def slope(self, x: Array, target: Array) -> Array:
        return self._chosen(x, 0, lambda member, x: member.slope(x, target))

    def prox(
        self,
        u: Array,
        sigma: Array,
        within: Bounds = (None, None),
        guess: Array | None = None,
        steps: int | None = None,
    ) -> Array:
        return self._chosen(u, clip(u, within), lambda f, u: f.prox(u, sigma, within, guess, steps))
