"""MINRES for symmetric systems that may be singular and inconsistent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import any_lane, packed
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, total
from jaxblock.linalg.vectors import Vector

# The turns of the outer loop. Each takes one product, and applies the preconditioner once.
_SOLVE, _DEFLATE, _CORRECT, _FILTER, _MEASURE = range(5)


class Stop(NamedTuple):
    tol: float
    max_steps: int


class Solved(NamedTuple):
    """`residual` is `|b - K x| / |b|`, computed from the `x` that is given.

    If `inconsistent`, that residual is a null vector of the matrix, so no `x` could lessen it.
    """

    x: Vector
    residual: Array
    inconsistent: Array
    steps: Array


class _Scalars(NamedTuple):
    """Those of Paige and Saunders's recurrences; then the flags and the count, as numbers."""

    beta: Array
    cos: Array
    sin: Array
    delta: Array
    epsilon: Array
    norm: Array
    active: Array
    stuck: Array
    steps: Array


class _Lanczos(NamedTuple):
    x: Any
    before: Vector  # the last two Lanczos vectors, the newer one not yet normalised
    v: Vector
    z: Vector  # the preconditioner times v
    older: Any  # the last two search directions
    old: Any
    scalars: Array


def _dot(a: Vector, b: Vector) -> Array:
    return fold(a.space.dtype, total([a * b]))[0]


def _combine(*terms: tuple[Array | int, Any]) -> Any:
    """The sum of `weight * tree` over the pairs."""
    weights, trees = zip(*terms, strict=True)
    return jax.tree.map(
        lambda *a: sum(w * leaf for w, leaf in zip(weights, a, strict=True)), *trees
    )


def minres(
    product: Callable[[Any, Vector], Vector],
    precondition: Callable[[Vector, Any], Vector],
    b: Vector,
    stop: Stop,
    paired: bool,
) -> Solved:
    """The least-squares solution of least norm of `K x = b`, in the preconditioner's norms.

    `product(v, z)` must return `K z`. If `paired`, it may use that `z = precondition(v)`, so `K`
    may be infinite where the preconditioner is zero; its steps are then many, and go in bursts,
    since the loop's condition waits for the host on a GPU. Otherwise `precondition` is from a
    factor of nearly `K`, and its second argument says whether to drop the signs of the pivots.
    """
    dtype, (tol, max_steps), zeros = b.space.dtype, stop, b.space.filled()
    # An eigenvalue of the preconditioned matrix below this counts as zero.
    rank_tolerance = 3 * float(jnp.finfo(dtype).eps) ** 0.5

    def step(state: _Lanczos, target: Array) -> _Lanczos:
        s = _Scalars(*state.scalars)
        active = s.active > 0
        inverse = jnp.where(active, 1 / s.beta, 0)
        unit, z = inverse * state.v, inverse * state.z
        image = product(unit, z)
        alpha = _dot(z, image)
        new_v = (image - alpha * unit - s.beta * state.before).full()
        new_z = precondition(new_v, True).full()
        beta = jnp.sqrt(jnp.maximum(_dot(new_v, new_z), 0))

        delta, pivot = s.cos * s.delta + s.sin * alpha, s.sin * s.delta - s.cos * alpha
        # |K r| / |r| for the current residual: once it vanishes, r is what cannot be solved for.
        stuck = active & (pivot**2 + (s.cos * beta) ** 2 <= rank_tolerance**2)
        go = active & ~stuck & jnp.isfinite(beta)
        inverse = jnp.where(go, jax.lax.rsqrt(pivot**2 + beta**2), 0)
        cos, sin = jnp.where(go, pivot * inverse, 0), jnp.where(go, beta * inverse, 1)
        weights = (jnp.where(go, -a * inverse, 0) for a in (s.epsilon, delta))
        earlier = zip(weights, (state.older, state.old), strict=True)
        direction = _combine((inverse, (unit if paired else None, z)), *earlier)
        going = go & (sin * s.norm > target) & (s.steps + 1 < max_steps)
        flags = going, stuck | (s.stuck > 0), s.steps + go
        scalars = packed([beta, cos, sin, -s.cos * beta, s.sin * beta, sin * s.norm, *flags], dtype)
        x = _combine((1, state.x), (cos * s.norm, direction))
        return _Lanczos(x, unit, new_v, new_z, state.old, direction, scalars)

    def turn(k: Array, carry: tuple[Any, Vector, Array]) -> tuple[Any, Vector, Array]:
        """What is null in the residual would come back from the factor divided by its shift. So a
        last correction is multiplied by the matrix, which removes that, and solved for again."""
        x, correction, (first, _, stuck, steps) = carry
        image = product(x[0], v.where(k == _FILTER, correction, x[1]))
        residual = v.where(k == _FILTER, image, b - image).full()
        z = precondition(residual, (k < _CORRECT) | (k == _MEASURE)).full()
        square, along = fold(dtype, total([z * residual]), total([x[1] * residual]))
        norm = jnp.sqrt(jnp.abs(square))
        first = jnp.where(k == _SOLVE, norm, first)
        # The only null vector that x can have picked up is the unsolvable residual.
        unsolvable = (k == _DEFLATE) & (stuck > 0) & (norm > rank_tolerance * first)
        share = jnp.where(unsolvable, -along / square, (k == _FILTER) & jnp.isfinite(square))
        x = x[0], v.where(share == 0, x[1], x[1] + share * z)
        active = (k == _SOLVE) & (norm > 0) & (norm < jnp.inf)
        scalars = packed([norm, -1, 0, 0, 0, norm, active, stuck, steps], dtype)

        def burst(state: _Lanczos) -> _Lanczos:
            if not paired:
                return step(state, tol * first)
            return jax.lax.fori_loop(0, 10, lambda _, state: step(state, tol * first), state)

        # The recurrence starts with no use of what came before, for which `x`, still 0, stands in.
        end = jax.lax.while_loop(
            lambda state: any_lane(_Scalars(*state.scalars).active > 0),
            burst,
            _Lanczos(x, x[1], residual, z, x, x, scalars),
        )
        last = _Scalars(*end.scalars)
        return end.x, z, packed([first, norm, last.stuck, last.steps], dtype)

    start = (zeros if paired else None, zeros), zeros, jnp.zeros(4, dtype)
    turns = 1 + (_DEFLATE if paired else _MEASURE)
    (_, x), _, (first, norm, stuck, steps) = jax.lax.fori_loop(0, turns, turn, start)
    relative = jnp.where(first == 0, 0, norm / first)
    return Solved(v.where(first == 0, 0, x), relative, stuck > 0, steps.astype(jnp.int32))
