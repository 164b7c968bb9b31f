"""Batched matrix decompositions that cannot hang.

On the CPU, jaxlib before 0.11.2 splits a large batch among XLA's threads and waits for the pieces
on one of those threads. With as many such calls as threads, all wait for ever. A solve can start
one per matrix of the problem, so on few cores it passes batches too small to be split.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# jaxlib splits a batch of more operations than this.
_SPLIT_FROM = 200_000
_FEW_CORES = 8


def _at_risk() -> bool:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    # A loop over sharded blocks would gather them on every device.
    return jax.__version_info__ < (0, 11, 2) and cores <= _FEW_CORES and jax.device_count() == 1


def batched(f: Callable[[Array], Any], matrices: Array, work: int = 1) -> Any:
    """`f(matrices)`, where `f` treats each n by n matrix alone, in up to `work n^3` operations."""
    if not _at_risk():
        return f(matrices)
    most = max(1, _SPLIT_FROM // (work * max(matrices.shape[-2:]) ** 3))

    def in_turns(stack: Array) -> Any:
        lead, shape = stack.shape[:-2], stack.shape[-2:]
        count = math.prod(lead)
        turns = -(-count // most)
        picks = jnp.arange(turns * -(-count // turns)).reshape(turns, -1) % count
        flat = stack.reshape(count, *shape)
        results = jax.lax.map(lambda pick: f(flat[pick]), picks)
        return jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[2:])[:count].reshape(*lead, *a.shape[2:]), results
        )

    @jax.custom_batching.custom_vmap
    def whole(stack: Array) -> Any:
        if math.prod(stack.shape[:-2]) <= most:
            return f(stack)
        return jax.lax.platform_dependent(stack, cpu=in_turns, default=f)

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
