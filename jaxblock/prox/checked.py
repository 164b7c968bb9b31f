"""The check on what a caller's projection or proximal map returns."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


def checked(fn: Callable[..., Any], name: str, *, scalar: bool = False) -> Callable[..., Array]:
    """`fn`, raising unless it returns one array shaped like its first argument, or a scalar."""

    def call(u: Array, *rest: Array) -> Array:
        import chex  # slow to import, and needed nowhere else

        out, shape = fn(u, *rest), () if scalar else u.shape
        wanted = "a scalar" if scalar else f"an array of its argument's shape {shape}"
        if not (hasattr(out, "shape") or isinstance(out, int | float)):
            raise TypeError(f"{name} must return {wanted}, not a {type(out).__name__}")
        out = jnp.asarray(out)
        try:
            chex.assert_shape(out, shape)
        except AssertionError:
            raise ValueError(f"{name} must return {wanted}, not shape {out.shape}") from None
        return out

    return call
