"""Conjugate gradients, on every column at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import any_lane

# In exact arithmetic a system needs at most a step for each row. It gets twice that, and these.
_SPARE_STEPS = 1000
# The steps that an accelerator takes between tests, at each of which the host waits for it.
_BURST = 5


def conjugate_gradients(
    product: Callable[[Array], Array], rhs: Array, diagonal: Array, accuracy: Array | float
) -> Array:
    """Solve one positive definite system per column, preconditioned by its diagonal."""

    def inner(a: Array, b: Array) -> Array:
        return (a * b).sum(axis=0, keepdims=True)

    def body(carry: Any) -> Any:
        k, x, r, p, rz = carry
        active = rz > target
        image = product(p)
        length = jnp.where(active, rz / inner(p, image), 0)
        r = r - length * image
        z = r / diagonal
        new = inner(r, z)
        return k + 1, x + length * p, r, z + jnp.where(active, new / rz, 0) * p, new

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return any_lane((carry[-1] > target).any()) & (carry[0] < most)

    def burst(carry: Any) -> Any:
        return (
            body(carry) if on_cpu() else jax.lax.fori_loop(0, _BURST, lambda _, c: body(c), carry)
        )

    z, most = rhs / diagonal, 2 * len(rhs) + _SPARE_STEPS
    rz = inner(rhs, z)
    target = jnp.maximum(accuracy, 10 * jnp.finfo(rhs.dtype).eps) ** 2 * rz
    return jax.lax.while_loop(unfinished, burst, (jnp.int32(0), jnp.zeros_like(z), rhs, z, rz))[1]
