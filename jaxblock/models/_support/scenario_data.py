"""Arrays that are either shared by all scenarios or stacked, with one item for each."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxblock._tree import known
from jaxblock.linalg import SparseStack
from jaxblock.models._support.arrays import Array, namespace, vector
from jaxblock.prox import Box


def as_numbers(value: Any) -> Any:
    """Lists and scalars as arrays; sparse matrices, lists of them, boxes and None as they are."""
    if value is None or isinstance(value, Box) or all_sparse(value):
        return value
    return namespace(value).asarray(value)


def all_sparse(matrix: Any) -> bool:
    """Whether it is a SciPy sparse matrix, or a list of them."""
    items = matrix if isinstance(matrix, list | tuple) else [matrix]
    return bool(items) and all(map(sp.issparse, items))


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of an array, a sparse matrix or a list of such matrices."""
    if not isinstance(value, list | tuple):
        return value.shape
    if len(shapes := {item.shape for item in value}) > 1:
        raise ValueError(f"the matrices of a list must have one shape, not {sorted(shapes)}")
    return (len(value), *value[0].shape)


def count_scenarios(arguments: list[tuple[str, Any, tuple[int, ...]]]) -> int:
    """The number of scenarios, from each argument's name, value and shape when it is shared."""
    counts = {}
    for name, value, single in arguments:
        if (shape := shape_of(value)) != single:
            if not shape or shape[1:] != single or shape[0] == 0:
                raise ValueError(f"{name} has shape {shape}, not {single} or a stack of such")
            counts[shape[0]] = name
    if len(counts) > 1:
        claims = ", ".join(f"{name} has {count}" for count, name in counts.items())
        raise ValueError(f"the numbers of scenarios differ: {claims}")
    return next(iter(counts), 1)


def side_by_side(left: Any, right: Any, axes: int = 1) -> Any:
    """Concatenate along the last axis, repeating a part that lacks the other's scenario axis."""
    xp = namespace(left, right)
    lead = np.broadcast_shapes(left.shape[:-axes], right.shape[:-axes])
    return xp.concatenate([xp.broadcast_to(v, lead + v.shape[-axes:]) for v in (left, right)], -1)


def joined(T: Any, W: Any) -> Any:
    """The matrix `[T W]`: dense if both are."""
    if not (all_sparse(T) or all_sparse(W)):
        return side_by_side(T, W, axes=2)
    (i, j, left), (k, l_, right) = on_one_pattern(T), on_one_pattern(W)
    (m, n1), n2 = shape_of(T)[-2:], shape_of(W)[-1]
    return SparseStack(np.r_[i, k], np.r_[j, n1 + l_], side_by_side(left, right), (m, n1 + n2))


def split(matrix: Any, size: int) -> tuple[Any, Any]:
    """The first `size` columns, and the rest. A part that is known not to differ is shared."""

    def shared(values: Any, axes: int) -> Any:
        own = known(values) if values.ndim > axes else None
        return values[0] if own is not None and (own == own[0]).all() else values

    values = as_numbers(matrix.values if isinstance(matrix, SparseStack) else matrix)
    if not isinstance(matrix, SparseStack):
        return shared(values[..., :size], 2), shared(values[..., size:], 2)
    i, j, (m, n) = matrix.pattern.rows, matrix.pattern.cols, matrix.pattern.shape
    left, right = (
        SparseStack(i[own], j[own] - start, shared(values[..., own], 1), (m, width))
        for own, start, width in ((j < size, 0, size), (j >= size, size, n - size))
    )
    return left, right


def on_one_pattern(matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows and columns of one pattern, and values `(nnz,)` or `(N, nnz)` on it."""
    *lead, m, n = shape_of(matrix)
    if all_sparse(matrix):
        flat = sp.vstack([a.reshape(1, m * n) for a in (matrix if lead else [matrix])], "coo")
        places, place = np.unique(flat.col, return_inverse=True)
        values = sp.coo_array((flat.data, (flat.row, place)), (flat.shape[0], len(places)))
        return *np.divmod(places, n), values.toarray().reshape(*lead, len(places))
    values = matrix.reshape(*lead, m * n)
    used = np.ones(m * n) if namespace(matrix) is not np else values.reshape(-1, m * n).any(axis=0)
    places = np.flatnonzero(used)
    return *np.divmod(places, n), values[..., places]


def scenario_probabilities(given: Any, count: int, dtype: np.dtype) -> Array:
    """The `given` probabilities, which must add up to 1, or else equal ones."""
    p = vector("probabilities", 1 / count if given is None else given, count, dtype)
    if namespace(p) is np and abs(p.sum() - 1) > 1e-5:
        raise ValueError(f"probabilities must add up to 1, not {p.sum():g}")
    return p
