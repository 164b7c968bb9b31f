"""What models share: checks on their numbers, which may be traced, and parts of their reports."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.solution import Solution, Status

Array = np.ndarray | jax.Array

MAX_ENTRIES = 500_000_000
"""The most entries of one stacked array: 4 GB, and a solve holds several."""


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
        rules = ["nonnegative"] * (not signed) + ["finite"] * (not infinite)
        raise ValueError(f"{name} must be {' and '.join(rules)}, but {name}[{i}] is {array[i]}")
    return array


def check_choice(objective: str, choices: Sequence[str]) -> None:
    """Refuse an objective that is not among the `choices`."""
    if objective not in choices:
        raise ValueError(f"objective must be one of {', '.join(choices)}, not {objective!r}")


def check_size(blocks: int, size: int) -> None:
    """Refuse a model that no machine at hand could hold, before anything is allocated."""
    if blocks * size > MAX_ENTRIES:
        raise ValueError(
            f"{blocks:,} blocks of {size:,} entries exceed the limit of {MAX_ENTRIES:,} in all"
        )


def farkas_ray(solution: Solution) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights of the linking rows and of the first group's, if they prove infeasibility."""
    if int(solution.status) != Status.PRIMAL_INFEASIBLE:
        return None
    return np.asarray(solution.certificate.y0), np.asarray(solution.certificate.y[0])


def heaviest(weights: np.ndarray) -> np.ndarray:
    """Indices of the positive weights that are more than a certificate's noise, largest first."""
    found = np.flatnonzero(weights > 1e-3 * weights.max(initial=0.0))
    return found[np.argsort(-weights[found], kind="stable")]


def listing(names: Sequence[str], shown: int = 8) -> str:
    """The first few names, and a count of the rest."""
    rest = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + rest


def counted(**counts: int) -> str:
    """`counted(node=2, link=1)` is "2 nodes, 1 link"."""
    return ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items())
