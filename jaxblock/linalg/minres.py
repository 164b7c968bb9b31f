"""MINRES for symmetric systems that may be singular and inconsistent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import any_lane

# Steps between tests of the loop's condition, each of which waits for the host on a GPU.
_BURST = 10


def _dot(a: Any, b: Any) -> Any:
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), a, b)))


def _combine(*terms: tuple[Any, Any]) -> Any:
    """The sum of `weight * tree` over the pairs."""
    weights, trees = zip(*terms, strict=True)
    return jax.tree.map(
        lambda *a: sum(w * leaf for w, leaf in zip(weights, a, strict=True)), *trees
    )


class _State(NamedTuple):
    x: Any
    residual: Any
    before: Any  # the last two Lanczos vectors, the newer one not yet normalised
    v: Any
    z: Any  # the preconditioner times v
    older: Any  # the last two search directions
    old: Any
    beta: Array
    cos: Array
    sin: Array
    delta: Array
    epsilon: Array
    norm: Array
    active: Array
    inconsistent: Array


def minres(
    product: Callable[[Any, Any], Any],
    precondition: Callable[[Any], Any],
    b: Any,
    tol: Array,
    max_steps: Array,
) -> Any:
    """The least-squares solution of least norm of `K x = b`, in the preconditioner's norms.

    `product(v, z)` must return `K z` for `z = precondition(v)`. It is given `v` too, so `K` may be
    infinite where the preconditioner is zero. Vectors are pytrees.
    """
    dtype = jax.tree.leaves(b)[0].dtype
    # Curvature below this level counts as none. Rounding hides anything much smaller.
    flat = 3 * jnp.finfo(dtype).eps ** 0.5
    size = jnp.array([jnp.abs(a).max(initial=0) for a in jax.tree.leaves(b)]).max()
    b = _combine((jnp.where(size > 0, 1 / size, 0), b))
    z = precondition(b)
    first = jnp.sqrt(jnp.maximum(_dot(b, z), 0))

    def step(_: int, s: _State) -> _State:
        inverse = jnp.where(s.active, 1 / s.beta, 0)
        v, z = _combine((inverse, s.v)), _combine((inverse, s.z))
        image = product(v, z)
        alpha = _dot(z, image)
        new_v = _combine((1, image), (-alpha, v), (-s.beta, s.before))
        new_z = precondition(new_v)
        beta = jnp.sqrt(jnp.maximum(_dot(new_v, new_z), 0))

        delta, pivot = s.cos * s.delta + s.sin * alpha, s.sin * s.delta - s.cos * alpha
        # |K r| / |r| for the current residual: once it vanishes, r is what cannot be solved for.
        stuck = s.active & (jnp.hypot(pivot, s.cos * beta) <= flat)
        go = s.active & ~stuck & jnp.isfinite(beta)
        gamma = jnp.where(go, jnp.hypot(pivot, beta), 1)
        cos, sin = jnp.where(go, pivot / gamma, 0), jnp.where(go, beta / gamma, 1)
        direction = _combine(
            (go / gamma, z), (go * -s.epsilon / gamma, s.older), (go * -delta / gamma, s.old)
        )
        norm = sin * s.norm
        return _State(
            _combine((1, s.x), (cos * s.norm, direction)),
            _combine((sin**2, s.residual), (-cos * s.norm / gamma, new_v)),
            v,
            new_v,
            new_z,
            s.old,
            direction,
            beta,
            cos,
            sin,
            -s.cos * beta,
            s.sin * beta,
            norm,
            go & (norm > tol * first),
            s.inconsistent | stuck,
        )

    zeros, zero = jax.tree.map(jnp.zeros_like, b), jnp.zeros((), dtype)
    scalars = (first, zero - 1, zero, zero, zero, first, first > 0, jnp.zeros((), bool))
    _, end = jax.lax.while_loop(
        lambda carry: any_lane(carry[1].active & (carry[0] < max_steps)),
        lambda carry: (carry[0] + _BURST, jax.lax.fori_loop(0, _BURST, step, carry[1])),
        (0, _State(zeros, b, zeros, b, z, zeros, zeros, *scalars)),
    )
    # The only null vector that x can have picked up is the unsolvable residual.
    null = precondition(end.residual)
    excess = _dot(end.x, end.residual) / _dot(null, end.residual)
    return _combine((size, end.x), (-size * jnp.where(end.inconsistent, excess, 0), null))
