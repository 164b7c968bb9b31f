"""Batched matrix decompositions that cannot hang.

On the CPU, jaxlib before 0.11.2 splits a large batch among XLA's threads and waits for the pieces
on one of those threads. With as many such calls as threads, all wait for ever. A solve can start
one per matrix of the problem, so on few cores it passes batches too small to be split.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core.primitives import cholesky_p

from jaxblock._target import on_one

# jaxlib splits a batch of more operations than this.
_SPLIT_FROM = 200_000
_FEW_CORES = 8
# Beyond this many matrices there is always a loop, so a program's size does not depend on theirs.
_FEW = 256


def _at_risk() -> bool:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return jax.__version_info__ < (0, 11, 2) and cores <= max(_FEW_CORES, jax.local_device_count())


def batched(
    f: Callable[[Array], Any],
    matrices: Array,
    work: int = 1,
    without_lapack: Callable[[Array], Any] | None = None,
) -> Any:
    """`f(matrices)`, where `f` treats each n by n matrix alone, in up to `work n^3` operations.

    `f` must not close over an array. A loop over sharded matrices would gather them on every
    device, so with several devices the only remedy is an equivalent of `f`, `without_lapack`.
    """
    several = not on_one()
    if not _at_risk() or (several and without_lapack is None):
        return f(matrices)
    most = max(1, _SPLIT_FROM // (work * max(matrices.shape[-2:]) ** 3))

    def in_turns(stack: Array) -> Any:
        flat = stack.reshape(-1, *stack.shape[-2:])
        turns = -(-len(flat) // most)
        size = -(-len(flat) // turns)

        # The last slice is moved back to fit, and so may repeat a few matrices.
        def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            start, results = carry
            new = f(jax.lax.dynamic_slice_in_dim(flat, start, size, allow_negative_indices=False))
            write = functools.partial(
                jax.lax.dynamic_update_slice_in_dim,
                start_index=start,
                axis=0,
                allow_negative_indices=False,
            )
            return start + size, jax.tree.map(write, results, new)

        shapes = jax.eval_shape(f, flat)
        blank = jax.tree.map(lambda a: flat if a.shape == flat.shape else jnp.zeros_like(a), shapes)
        _, results = jax.lax.while_loop(lambda c: c[0] < len(flat), turn, (jnp.int32(0), blank))
        return jax.tree.map(lambda a: a.reshape(*stack.shape[:-2], *a.shape[1:]), results)

    safe = without_lapack if several and without_lapack else in_turns

    @jax.custom_batching.custom_vmap
    def whole(stack: Array) -> Any:
        if math.prod(stack.shape[:-2]) <= min(most, _FEW):
            return f(stack)
        return jax.lax.platform_dependent(stack, cpu=safe, default=f)

    @whole.def_vmap
    def with_lanes(size: int, mapped: list[bool], stack: Array) -> tuple[Any, Any]:
        results = whole(stack)
        return results, jax.tree.map(lambda _: mapped[0], results)

    differentiable = jax.custom_jvp(whole)
    differentiable.defjvp(lambda primals, tangents: jax.jvp(f, primals, tangents))
    return differentiable(matrices)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of symmetric matrices."""
    return batched(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)), matrices, work=10)


def eye(size: int, dtype: Any) -> Any:
    """The identity. A small one is a constant, which needs no kernel."""
    return (np if size <= 64 else jnp).eye(size, dtype=dtype)


def inverse_cholesky(matrices: Array) -> Array:
    """`L^-1` for each `L L'`, of which only the lower triangle is read; NaN if there is no `L`."""
    if matrices.shape[-1] == 1:
        return jax.lax.rsqrt(matrices)

    def some(stack: Array) -> Array:
        lower = cholesky_p.bind(stack)  # with no kernels to clear the upper triangle
        identity = jnp.broadcast_to(eye(lower.shape[-1], lower.dtype), lower.shape)
        return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)

    return batched(some, matrices, without_lapack=_by_columns)


def _by_columns(stack: Array) -> Array:
    """`L^-1`, by eliminating a column at a time and applying the same steps to the identity."""
    rows = jnp.arange(stack.shape[-1])[:, None]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        S, X = carry
        column = jax.lax.dynamic_slice_in_dim(S, k, 1, axis=-1)
        scale = jax.lax.rsqrt(jax.lax.dynamic_slice_in_dim(column, k, 1, axis=-2))
        below = jnp.where(rows > k, column * scale, 0)
        row = jax.lax.dynamic_slice_in_dim(X, k, 1, axis=-2) * scale
        return S - below * below.mT, jnp.where(rows == k, row, X - below * row)

    identity = jnp.broadcast_to(eye(len(rows), stack.dtype), stack.shape)
    X = jax.lax.fori_loop(0, len(rows), eliminate, (stack, identity))[1]
    return jnp.where(jnp.isfinite(X).all(axis=(-2, -1), keepdims=True), X, jnp.nan)
