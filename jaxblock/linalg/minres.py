"""MINRES for symmetric systems that may be singular and inconsistent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import any_lane, packed, select
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, total
from jaxblock.linalg.vectors import Vector

# The kinds of turn, in order. Each takes one product, and applies the preconditioner once.
_START, _LANCZOS, _DEFLATE, _CORRECT, _FILTER, _MEASURE, _DONE = range(7)
_BURST = 10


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
    """Those of Paige and Saunders's recurrences; then `|b|`, flags and counts, as numbers."""

    beta: Array
    cos: Array
    sin: Array
    delta: Array
    epsilon: Array
    norm: Array
    first: Array
    turn: Array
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

    def turn(state: _Lanczos) -> _Lanczos:
        """What is null in the residual would come back from the factor divided by its shift. So a
        last correction is multiplied by the matrix, which removes that, and solved for again."""
        s, x = _Scalars(*state.scalars), state.x
        k, active = s.turn, s.turn == _LANCZOS
        inverse, of_x = jnp.where(active, 1 / s.beta, 1), ~active & (k != _FILTER)
        unit, z = inverse * state.v, inverse * state.z
        image = product(*select(of_x, x, (unit if paired else None, z)))
        (alpha,) = fold(dtype, total([z * image]))
        rest = v.where(active, image - alpha * unit - s.beta * state.before, image)
        new_v = v.where(of_x, b - image, rest).full()
        new_z = precondition(new_v, (k != _CORRECT) & (k != _FILTER)).full()
        square, along = fold(dtype, total([new_v * new_z]), total([x[1] * new_v]))
        beta = jnp.sqrt(jnp.maximum(square, jnp.where(active, 0, -square)))

        delta, pivot = s.cos * s.delta + s.sin * alpha, s.sin * s.delta - s.cos * alpha
        # |K r| / |r| for the current residual: once it vanishes, r is what cannot be solved for.
        stuck = active & (pivot**2 + (s.cos * beta) ** 2 <= rank_tolerance**2)
        go = active & ~stuck & jnp.isfinite(beta)
        inverse = jax.lax.rsqrt(pivot**2 + beta**2)
        cos, sin = jnp.where(go, pivot * inverse, -1), jnp.where(go, beta * inverse, 0)
        terms = (1, (unit if paired else None, z)), (-s.epsilon, state.older), (-delta, state.old)
        direction = jax.tree.map(lambda a: jnp.where(go, inverse * a, 0), _combine(*terms))
        x = select(go, _combine((1, x), (cos * s.norm, direction)), x)
        # The only null vector that x can have picked up is the unsolvable residual.
        unsolvable = (k == _DEFLATE) & (s.stuck > 0) & (beta > rank_tolerance * s.first)
        share = jnp.where(unsolvable, -along / square, (k == _FILTER) & jnp.isfinite(square))
        x = x[0], v.where(share == 0, x[1], x[1] + share * new_z)

        norm = jnp.where(k == _DONE, s.norm, jnp.where(active, sin * s.norm, beta))
        going = go & (norm > tol * s.first) & (s.steps + 1 < max_steps)
        following = jnp.where(k >= (_DEFLATE if paired else _MEASURE), _DONE, k + ~going)
        if not paired:
            following = jnp.where((following == _DEFLATE) & ~stuck, _CORRECT, following)
        recurrence = (jnp.where(active, a, 0) for a in (-s.cos * beta, s.sin * beta))
        last = jnp.where(k == _START, beta, s.first), following, stuck | (s.stuck > 0), s.steps + go
        scalars = packed([beta, cos, sin, *recurrence, norm, *last], dtype)
        return _Lanczos(x, unit, new_v, new_z, state.old, direction, scalars)

    def burst(state: _Lanczos) -> _Lanczos:
        turns = _BURST if paired else 1 if on_cpu() else _DONE
        return (
            jax.lax.fori_loop(0, turns, lambda _, s: turn(s), state) if turns > 1 else turn(state)
        )

    x = zeros if paired else None, zeros
    end = jax.lax.while_loop(
        lambda state: any_lane(_Scalars(*state.scalars).turn < _DONE),
        burst,
        _Lanczos(x, zeros, zeros, zeros, x, x, jnp.zeros(len(_Scalars._fields), dtype)),
    )
    s = _Scalars(*end.scalars)
    relative = jnp.where(s.first == 0, 0, s.norm / s.first)
    found = v.where(s.first == 0, 0, end.x[1])
    return Solved(found, relative, s.stuck > 0, s.steps.astype(jnp.int32))
