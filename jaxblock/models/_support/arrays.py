"""Checks on the numbers that models are built from, which may be traced."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = np.ndarray | jax.Array


def namespace(*values: Any) -> ModuleType:
    """NumPy for concrete values, since it compiles nothing, and JAX for traced ones."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    return jnp if traced else np


def float_type(*values: Any) -> np.dtype:
    """The floating-point type that JAX's promotion gives these values."""
    arrays = [value for value in values if hasattr(value, "dtype")]
    return jnp.result_type(float, *(jax.dtypes.canonicalize_dtype(a.dtype) for a in arrays))


def vector(
    name: str,
    value: Any,
    size: int,
    dtype: np.dtype,
    *,
    signed: bool = False,
    infinite: bool = False,
) -> Array:
    """A scalar or `size` numbers as a vector: nonnegative and finite, unless allowed otherwise.

    A bad entry raises. Under a trace it becomes NaN, which ends the solve with a failure status.
    """
    xp = namespace(value)
    array = xp.asarray(value, dtype)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), not {array.shape}")
    array = xp.broadcast_to(array, (size,))
    good = (signed | (array >= 0)) & (xp.isfinite(array) | (infinite & (array > 0)))
    if xp is jnp:
        return jnp.where(good, array, jnp.nan)
    if not good.all():
        i = np.argmin(good)
        if signed:
            rule = "finite or +inf" if infinite else "finite"
        else:
            rule = "nonnegative" if infinite else "nonnegative and finite"
        raise ValueError(f"{name} must be {rule}, but {name}[{i}] is {array[i]}")
    return array


def check_choice(objective: str, choices: Sequence[str]) -> None:
    """Refuse an objective that is not among the `choices`."""
    if objective not in choices:
        raise ValueError(f"objective must be one of {', '.join(choices)}, not {objective!r}")
