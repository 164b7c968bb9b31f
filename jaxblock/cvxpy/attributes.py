"""What a parameter's attributes ask of its value.

CVXPY's reductions rely on the attributes, so with a value that breaks one they give another model.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxblock.cvxpy.bounds import moved
from jaxblock.linalg.lapack import batched

# CVXPY lets a value miss its attributes by this much.
_SLACK = 1e-10


def complaint(parameter: cp.Parameter, attribute: str) -> str:
    return f"{parameter.name()} is declared {attribute}, but is not"


def check(parameter: cp.Parameter, value: np.ndarray, logged: bool = False) -> None:
    """Raise unless the value, which may have batch axes, has the parameter's attributes."""
    for attribute, broken in faults(parameter, value, logged):
        if broken.any():
            raise ValueError(complaint(parameter, attribute))


def admitted(parameter: cp.Parameter, value: Array, logged: bool = False) -> tuple[Array, Any]:
    """The value to solve with, and whether it breaks an attribute.

    If it does it becomes NaN, which ends its solve at once and gives it no derivative.
    """
    flags = [broken.any() for _, broken in faults(parameter, jax.lax.stop_gradient(value), logged)]
    if not flags:
        return value, False
    for _, sign, limit in _limits(parameter, value.dtype):
        value = moved(value, limit, sign * value > sign * limit)
    invalid = jnp.array(flags).any()
    return jnp.where(invalid, jnp.nan, value), invalid


def _limits(parameter: cp.Parameter, dtype: Any) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each bound on the entries: its name, -1 for a lower one or 1 for an upper, and its value."""
    if parameter.is_nonneg():
        yield "nonnegative", -1, np.zeros((), dtype)
    if parameter.is_nonpos():
        yield "nonpositive", 1, np.zeros((), dtype)
    for sign, bound in zip((-1, 1), parameter.bounds or (), strict=False):
        limit = np.asarray(bound.toarray() if sp.issparse(bound) else bound, dtype)
        if np.isfinite(limit).any():
            yield "within bounds", sign, limit


def faults(parameter: cp.Parameter, value: Any, logged: bool) -> Iterator[tuple[str, Any]]:
    """Each attribute's name, and a mask of where the value breaks it by more than rounding.

    A value that is `logged`, as in a geometric program, may not be 0.
    """
    xp = np if isinstance(value, np.ndarray) else jnp
    declared, eps = parameter.attributes, float(jnp.finfo(value.dtype).eps)

    def at(index: Any) -> np.ndarray:
        mask = np.zeros(parameter.shape or (1,), bool)
        mask[index] = True
        return mask.reshape(parameter.shape)

    if logged:
        yield "positive", value <= 0
    for name, sign, limit in _limits(parameter, value.dtype):
        if not (logged and name == "nonnegative"):
            yield name, sign * value > sign * limit + (_SLACK + 4 * eps * np.abs(limit))
    if declared["imag"]:
        yield "imaginary", abs(value.real) > _SLACK + 4 * eps * abs(value.imag)
    if declared["diag"]:
        yield "diagonal", ~np.eye(value.shape[-1], dtype=bool) & ~(abs(value) <= _SLACK)
    if parameter.sparse_idx is not None:
        outside = ~at(tuple(parameter.sparse_idx))
        yield "zero outside its sparsity pattern", outside & ~(abs(value) <= _SLACK)
    if declared["integer"]:
        yield "integer", at(parameter.integer_idx) & (abs(value - xp.round(value)) > _SLACK)
    if declared["boolean"]:
        distance = xp.minimum(abs(value), abs(value - 1))
        yield "boolean", at(parameter.boolean_idx) & (distance > _SLACK)
    if any(declared[name] for name in ("symmetric", "hermitian", "PSD", "NSD")):
        yield from _matrix_faults(declared, xp.where(xp.isfinite(value), value, 0), xp, eps)


def _matrix_faults(declared: dict, S: Any, xp: Any, eps: float) -> Iterator[tuple[str, Any]]:
    """Each entry is judged by the size of its row and column, so a large one hides no small one."""
    order = S.shape[-1]
    largest = abs(S).max(axis=(-2, -1))[..., None]
    diagonal = abs(xp.diagonal(S, axis1=-2, axis2=-1))
    # Half the digits, since a computed inverse or square root is no better.
    root = xp.sqrt(eps**0.5 * diagonal + 4 * eps * largest + _SLACK)
    scaled = S / root[..., :, None] / root[..., None, :]
    conjugated = np.iscomplexobj(S) and not declared["symmetric"]
    mirror = scaled.mT.conj() if conjugated else scaled.mT
    yield (
        "Hermitian" if conjugated else "symmetric",
        abs(scaled - mirror) > 1 + eps**0.5 * abs(scaled),
    )
    for key, sign, name in ("PSD", 1, "positive"), ("NSD", -1, "negative"):
        if declared[key]:
            shifted = sign * (scaled + mirror) / 2 + xp.eye(order, dtype=S.dtype)
            yield f"{name} semidefinite", _indefinite(shifted)


def _indefinite(matrices: Any) -> Any:
    if not isinstance(matrices, np.ndarray):
        return jnp.isnan(batched(jnp.linalg.cholesky, matrices))
    try:
        return np.isnan(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        return np.True_
