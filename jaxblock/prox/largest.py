"""Functions of a block's largest entries. Each `weight` is a scalar or `(N,)`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import assign, pytree, repeat, static
from jaxblock.prox.entropy import omega
from jaxblock.prox.norms import OfBlock

_MAX_STEPS, _FIXED_STEPS = 60, 16


def _threshold(u: Array, cap: Array, total: Array) -> Array:
    """For each column, a `t` with `sum(clip(u - t, 0, cap)) = total`."""
    corners = jnp.vstack([u, u - cap])
    order = jnp.argsort(-corners, axis=0)
    corners = jnp.take_along_axis(corners, order, axis=0)
    # Below each corner the sum rises at the rate of the entries that are then between their limits.
    rates = jnp.cumsum(jnp.where(order < len(u), 1, -1).astype(u.dtype), axis=0)
    sums = jnp.cumsum(rates * (corners - jnp.vstack([corners[1:], corners[-1:]])), axis=0)
    last = jnp.minimum((sums < total).sum(axis=0, keepdims=True), len(corners) - 1)
    before = jnp.vstack([0 * sums[:1], sums[:-1]])
    corner, rate, reached = (jnp.take_along_axis(a, last, axis=0) for a in (corners, rates, before))
    return corner - (total - reached) / jnp.maximum(rate, 1)


def _step(u: Array, sigma: Array, weight: Array) -> Array:
    return jnp.broadcast_to(sigma * weight, u.shape)[:1].astype(u.dtype)


@pytree
class SumLargest(OfBlock):
    """`weight` times the sum of the `k` largest entries of each block. With `k=1`, its maximum.

    A `k` that is not whole counts that share of the next entry, as a CVaR does.
    """

    k: float = static()

    def __init__(self, k: float = 1, weight: Any = 1.0) -> None:
        if not 0 < k < math.inf:
            raise ValueError(f"SumLargest: k must be positive, not {k}")
        assign(self, k=float(k))
        OfBlock.__init__(self, weight)

    def check_size(self, size: int) -> None:
        if self.k > size:
            raise ValueError(f"SumLargest: k is {self.k:g}, but a block has {size} entries")

    def level(self, x: Array) -> Array:
        """The least entry that counts."""
        return jnp.sort(x, axis=0)[len(x) - math.ceil(self.k)]

    def value(self, x: Array) -> Array:
        level = self.level(x)
        return self.weight * (self.k * level + jnp.where(x > level, x - level, 0).sum(axis=0))

    def prox(self, u: Array, sigma: Array, *_: Any, **__: Any) -> Array:
        step = _step(u, sigma, self.weight)
        t = _threshold(u, step, self.k * step)
        return jnp.where(u >= t + step, u - step, jnp.where(u <= t, u, t))


@pytree
class LInfNorm(OfBlock):
    """`weight * max_j |x_j|` for each block."""

    __init__ = OfBlock.__init__

    def value(self, x: Array) -> Array:
        return self.weight * jnp.abs(x).max(axis=0)

    def prox(self, u: Array, sigma: Array, *_: Any, **__: Any) -> Array:
        step = _step(u, sigma, self.weight)
        t = _threshold(jnp.abs(u), step, step)
        return jnp.where(t < 0, 0, jnp.where(jnp.abs(u) <= t, u, jnp.sign(u) * t))


@pytree
class LogSumExp(OfBlock):
    """`weight * log(sum_j exp(x_j))` for each block."""

    __init__ = OfBlock.__init__

    def value(self, x: Array) -> Array:
        return self.weight * jax.nn.logsumexp(x, axis=0)

    def prox(self, u: Array, sigma: Array, *_: Any, **__: Any) -> Array:
        """`u - m`, where `m = step exp(x - t)` adds up to `step`. Newton's steps find `t`."""
        given = _step(u, sigma, self.weight)
        step = jnp.where(given > 0, given, 1)

        def newton(t: Array, u: Array, step: Array) -> Array:
            def excess(t: Array) -> Array:
                return omega(u - t + jnp.log(step)).sum(axis=0, keepdims=True) - step

            return t - excess(t) / jax.grad(lambda t: excess(t).sum())(t)

        # The excess is convex and falls, so from below its root the steps never overshoot.
        known = jax.lax.stop_gradient((u, step))
        start = jax.nn.logsumexp(known[0], axis=0, keepdims=True) - known[1]
        least = float(jnp.finfo(u.dtype).eps) ** 0.5
        t = repeat(
            lambda c: (c[2] - c[1] > least).any() & (c[0] < _MAX_STEPS),
            lambda c: (c[0] + 1, c[2], newton(c[2], *known)),
            (0, jnp.full_like(start, -jnp.inf), start),
            _FIXED_STEPS,
        )[2]
        # Two more steps carry the first and second derivatives.
        t = newton(newton(t, u, step), u, step)
        return u - jnp.where(given > 0, omega(u - t + jnp.log(step)), given * jax.nn.softmax(u, 0))
