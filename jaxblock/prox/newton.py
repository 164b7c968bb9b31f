"""The proximal map of a smooth separable function, by safeguarded Newton steps.

Each entry solves `F(t) = t - u + sigma f'(t) = 0`. Since `F' >= 1`, the root lies between `t` and
`t - F(t)`, so every evaluation brackets it from both sides.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import repeat, select

# The most steps to full accuracy; and those taken from a guess, where their number is fixed.
_MAX_STEPS, _FIXED_STEPS = 200, 16


class Smooth(Protocol):
    def value(self, x: Array) -> Array: ...


def derivative(f: Smooth, t: Array) -> Array:
    """`f'` at each entry."""
    return jax.grad(lambda t: f.value(t).sum())(t)


def derivatives(f: Smooth, t: Array) -> tuple[Array, Array]:
    """`f'` and `f''`."""
    return jax.jvp(functools.partial(derivative, f), (t,), (jnp.ones_like(t),))


class _Search(NamedTuple):
    t: Array
    low: Array
    high: Array
    moved: Array


def _newton_step(f: Smooth, u: Array, sigma: Array, lower: Array, upper: Array, at: _Search) -> Any:
    t = at.t
    slope, curvature = derivatives(f, t)
    F = t - u + sigma * slope
    # On the edge of its domain a function may have no slope; the root is then further in.
    F = jnp.where(jnp.isnan(F), jnp.where(t - at.low <= at.high - t, -jnp.inf, jnp.inf), F)
    noise = 4 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + jnp.abs(u))
    low = jnp.where(F < 0, t, jnp.maximum(at.low, t - F - noise))
    high = jnp.where(F > 0, t, jnp.minimum(at.high, t - F + noise))
    newton = t - F / (1 + sigma * curvature)
    inside = (newton >= low) & (newton <= high) & (newton > lower) & (newton < upper)
    # Near a pole Newton's steps are tiny and grow slowly, so a growing step is rejected.
    progress = (jnp.abs(newton - t) <= at.moved) | (jnp.abs(F) <= noise)
    trusted = inside & jnp.isfinite(curvature) & progress
    # A root may lie many orders of magnitude nearer to a limit than the bracket is wide.
    share = jnp.where((low == lower) == (high == upper), 0.5, jnp.where(low == lower, 0.1, 0.9))
    bisected = low + share * (high - low)
    outward = t - jnp.sign(F) * jnp.maximum(jnp.abs(t), 1)
    new = jnp.where(trusted, newton, jnp.where(jnp.isfinite(bisected), bisected, outward))
    new = jnp.where((F == 0) | ~((new > lower) & (new < upper)), t, new)
    # After so short a step the error is its square, and the next would follow the slope's rounding.
    short = jnp.abs(newton - t) <= jnp.finfo(t.dtype).eps ** 0.7 * _room(t, lower, upper)
    arrived = (jnp.abs(F) <= noise) | (trusted & short)
    return _Search(new, low, high, jnp.where(arrived, 0, jnp.abs(new - t)))


def _room(t: Array, lower: Array, upper: Array) -> Array:
    return jnp.minimum(jnp.abs(t), jnp.minimum(t - lower, upper - t))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def newton_prox(
    steps: int | None, f: Smooth, u: Array, sigma: Array, lower: Array, upper: Array, guess: Array
) -> Array:
    """`argmin f(t) + (t - u)^2 / (2 sigma)` over `[lower, upper]`, entry by entry.

    It takes `steps` steps from `guess`, or with None as many as full accuracy needs. A limit is
    returned only where `f` has a finite slope, so poles are never reached.
    """
    at_lower = lower - u + sigma * derivative(f, lower) >= 0
    steepest = derivative(f, upper)
    at_upper = upper - u + sigma * steepest <= 0
    settled = at_lower | at_upper | (lower >= upper) | ~jnp.isfinite(u)
    top = jnp.where(jnp.isfinite(upper + steepest), upper, _interior(lower, upper))
    start = jnp.where(guess < upper, jnp.maximum(guess, lower), top)
    search = _Search(start, lower, upper, jnp.full_like(u, jnp.inf))
    step = functools.partial(_newton_step, f, u, sigma, lower, upper)

    def moving(at: _Search) -> Array:
        return (at.moved > 4 * jnp.finfo(u.dtype).eps * _room(at.t, lower, upper)) & ~settled

    if steps is None:
        # An entry that has arrived stays. Rounding would otherwise set it off again.
        search = repeat(
            lambda c: moving(c[1]).any() & (c[0] < _MAX_STEPS),
            lambda c: (c[0] + 1, select(moving(c[1]), step(c[1]), c[1])),
            (0, search),
            _FIXED_STEPS,
        )[1]
    else:
        search = jax.lax.fori_loop(0, steps, lambda _, at: step(at), search, unroll=True)
    inner = jnp.where(jnp.isfinite(u), search.t, u)
    return jnp.where(at_lower | (lower >= upper), lower, jnp.where(at_upper, upper, inner))


@newton_prox.defjvp
def _newton_prox_jvp(steps: int | None, primals: Any, tangents: Any) -> tuple[Array, Array]:
    f, u, sigma, lower, upper, _ = primals
    df, du, dsigma, dlower, dupper, _ = tangents
    t = newton_prox(steps, *primals)
    free = (t > lower) & (t < upper)
    # Derivatives on a limit may be infinite, and would turn the unused branch into NaN.
    safe = jnp.where(free, t, jax.lax.stop_gradient(_interior(lower, upper)))
    slope, curvature = derivatives(f, safe)
    dslope = jax.jvp(lambda f: derivative(f, safe), (f,), (df,))[1]
    dt = (du - sigma * dslope - dsigma * slope) / (1 + sigma * curvature)
    pushed_up = (t >= upper) & ((t > lower) | (u - sigma * slope > t))
    return t, jnp.where(free, dt, jnp.where(pushed_up, dupper, dlower))


def _interior(lower: Array, upper: Array) -> Array:
    """A point strictly between the limits, where there is one."""
    one_sided = jnp.where(
        jnp.isfinite(lower), lower + 1 + jnp.abs(lower), jnp.minimum(upper - 1 - jnp.abs(upper), 0)
    )
    middle = jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, one_sided)
    return jnp.where(jnp.isfinite(middle), middle, 0)
