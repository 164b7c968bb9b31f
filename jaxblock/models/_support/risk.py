"""Conditional value at risk, in the linear form of Rockafellar and Uryasev.

    CVaR(cost) = min over eta of  eta + E max(cost - eta, 0) / (1 - level)

Each scenario gains `eta` as its first column, which all must agree on, and its excess over `eta`
as its last. It gains the last row `cost - eta - excess <= 0`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblock.linalg import Diagonal, SparseStack
from jaxblock.linalg.matrices import as_matrix, is_jax_sparse
from jaxblock.models._support.arrays import namespace
from jaxblock.models._support.scenario_data import (
    all_sparse,
    on_one_pattern,
    shape_of,
    side_by_side,
)
from jaxblock.prox import Box
from jaxblock.prox.base import with_infinities


class Risk(NamedTuple):
    """The objective `(1 - weight) E cost + weight CVaR(cost)`."""

    level: Any
    weight: Any

    def scenarios(self, c: Any, D: Any, b: Any, bounds: Sequence[Any]) -> tuple[Any, Any, Any, Any]:
        """The scenarios' costs, matrix, right side and bounds, with the new columns and row."""
        level, weight = self
        D = _with_row(D, _between(-1, c, -1))
        rows = np.zeros((D.pattern if isinstance(D, SparseStack) else D).shape[-2] - 1, c.dtype)
        low, high = with_infinities(b.bounds()) if isinstance(b, Box) else (b, b)
        sides = Box(_between(None, low + rows, -np.inf), _between(None, high + rows, 0))
        lower, upper = (end + np.zeros(c.shape[-1], c.dtype) for end in bounds)
        bounds = _between(-np.inf, lower, 0), _between(np.inf, upper, np.inf)
        return _between(weight, (1 - weight) * c, weight / (1 - level)), D, sides, bounds

    def first_stage(self, c: Any, A: Any, bounds: Sequence[Any]) -> tuple[Any, Any, Any]:
        """A first stage's costs, matrix and bounds, with `eta` in front."""
        bounds = _between(-np.inf, bounds[0], None), _between(np.inf, bounds[1], None)
        return _between(0, c, None), _shifted(as_matrix(A, "A"), len(c)), bounds


def as_risk(level: Any, weight: Any, dtype: np.dtype) -> Risk | None:
    """Bad numbers raise. Under a trace they become NaN, which fails the solve."""
    if level is None:
        if weight is not None:
            raise ValueError("cvar_weight needs cvar, the level of the risk, such as 0.95")
        return None

    def checked(value: Any, good: Any, text: str) -> Any:
        xp = namespace(value)
        array = xp.asarray(value, dtype)
        if array.ndim or (xp is np and not good(array)):
            raise ValueError(f"{text}, not {value}")
        return xp.where(good(array), array, xp.asarray(np.nan, dtype))

    weight = 1 if weight is None else weight
    return Risk(
        checked(level, lambda a: (a >= 0) & (a < 1), "cvar must be a scalar in [0, 1)"),
        checked(weight, lambda a: (a >= 0) & (a <= 1), "cvar_weight must be a scalar in [0, 1]"),
    )


def _between(before: Any, values: Any, after: Any) -> Any:
    """`values` with a scalar, unless it is None, at either end of the last axis."""
    xp = namespace(before, values, after)
    first, last = (xp.asarray([] if a is None else [a], values.dtype) for a in (before, after))
    return side_by_side(side_by_side(first, values), last)


def _with_row(D: Any, row: Any) -> Any:
    """`D` between two empty columns, above `row`. Either may be stacked by scenario."""
    if isinstance(D, SparseStack):
        (i, j, values), m = (D.pattern.rows, D.pattern.cols, D.values), D.pattern.shape[0]
    elif all_sparse(D):
        (i, j, values), m = on_one_pattern(D), shape_of(D)[-2]
    else:
        wider = _between(0, D.astype(row.dtype), 0)
        return side_by_side(wider.mT, row[..., None], axes=2).mT
    k, columns, own = on_one_pattern(row[..., None, :])
    shape = m + 1, row.shape[-1]
    return SparseStack(np.r_[i, m + k], np.r_[j + 1, columns], side_by_side(values, own), shape)


def _shifted(A: Any, n: int) -> Any:
    """One matrix of `n` columns, after an empty one."""
    if isinstance(A, SparseStack):
        m, width = A.pattern.shape
        return SparseStack(A.pattern.rows, A.pattern.cols + 1, A.values, (m, width + 1))
    if isinstance(A, Diagonal) or (A is not None and not A.ndim):
        d = A.d if isinstance(A, Diagonal) else jnp.full(n, A)
        size = d.shape[-1]
        return SparseStack(np.arange(size), np.arange(size) + 1, d, (size, size + 1))
    return None if A is None else _between(0, A.todense() if is_jax_sparse(A) else A, None)
