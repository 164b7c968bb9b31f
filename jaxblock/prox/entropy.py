"""Negative entropy, whose proximal map is Wright's omega function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree
from jaxblock.prox.base import Bounds, clip
from jaxblock.prox.norms import Weighted
from jaxblock.prox.smooth import SmoothFunction


@pytree
class Entropy(Weighted, SmoothFunction):
    """`sum_j weight_j x_j log(x_j)`, for `x >= 0`. `weight` is a scalar, `(n,)` or `(N, n)`."""

    __init__ = Weighted.__init__

    def bounds(self) -> Bounds:
        return 0.0, None

    def value(self, x: Array) -> Array:
        return self.weight * _x_log_x(x)

    def prox(
        self, u: Array, sigma: Array, within: Bounds = (None, None), *_: Any, **__: Any
    ) -> Any:
        return clip(
            _prox(u, jnp.broadcast_to(sigma * self.weight, u.shape).astype(u.dtype)), within
        )

    def slope(self, x: Array, target: Array) -> Array:
        # A zero may be any number that underflowed, so every slope up to tiny's is valid.
        tiny = jnp.finfo(x.dtype).tiny
        slope = self.weight * (1 + jnp.log(jnp.maximum(x, tiny)))
        return jnp.where(x < tiny, jnp.minimum(slope, target), slope)


def omega(q: Array) -> Array:
    """Wright's function: the `w` with `w + log(w) = q`."""
    return _prox(q + 1, jnp.ones_like(q))


def rough_omega(q: Array) -> Array:
    """The same, within 2%."""
    soft = jnp.logaddexp(q, 0)
    return soft * (1 - jnp.log1p(soft) / (2 + soft))


def _slope(x: Array) -> Array:
    """`1 + log(x)`. At zero it is 0, and the bound's multiplier stands in for it."""
    return jnp.where(x > 0, 1 + jnp.log(jnp.where(x > 0, x, 1)), 0)


@jax.custom_jvp
def _x_log_x(x: Array) -> Array:
    return x * jnp.log(jnp.where(x > 0, x, 1))


# The product rule would form the curvature from x / x^2, which overflows for tiny x.
_x_log_x.defjvps(lambda dx, _, x: _slope(x) * dx)


@jax.custom_jvp
def _prox(u: Array, step: Array) -> Array:
    """The root of `x + step (1 + log x) = u`.

    It is `step w`, where `w + log w = q = u / step - 1 - log(step)`.
    """
    exponent = u / step - 1
    q = exponent - jnp.log(step)
    bounded = jnp.maximum(q, -50)  # below this w is lost in rounding beside the exponent
    w = rough_omega(bounded)
    for _ in range(3):
        w = w + (bounded - w - jnp.log(w)) * (w / (1 + w))
    x = jnp.where(w < 1, jnp.exp(exponent - w), step * w)
    return jnp.where((step == 0) | (q == jnp.inf), jnp.maximum(u, 0), x)


@_prox.defjvp
def _prox_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, step = _prox(*primals), primals[1]
    gain = x / jnp.where(x + step > 0, x + step, 1)
    return x, gain * (tangents[0] - _slope(x) * tangents[1])
