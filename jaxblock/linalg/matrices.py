"""The forms in which callers give `Q`, `A` and `D`."""

import functools
import hashlib
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, assign, known, pytree, static
from jaxblock.linalg.consensus import Copies, Tie

if TYPE_CHECKING:
    import scipy.sparse
    from jax.experimental.sparse import BCOO


@pytree
class Diagonal:
    """The diagonal matrix `diag(d)`. `d` is `(n,)`, or `(N, n)` for one per block."""

    d: Array

    def __init__(self, d: Any) -> None:
        assign(self, d=as_float(d, "Diagonal's d"))


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of sparse matrices lie. Equal patterns compare and hash equal.

    With `blocks`, entry k belongs to matrix `blocks[k]` of `count`. `cache` keeps the host's
    analysis of the pattern for as long as the pattern lives.
    """

    rows: np.ndarray
    cols: np.ndarray
    shape: tuple[int, int]
    blocks: np.ndarray | None = None
    count: int | None = None
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        digest = hashlib.blake2b()
        for index in (self.rows, self.cols, self.blocks):
            digest.update(b"" if index is None else np.ascontiguousarray(index, np.int64).data)
        return self.shape, self.count, digest.digest()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, cache={})

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self.rows)})"


@pytree
class SparseStack:
    """Sparse matrices with entries `values` at `(rows, cols)`; repeated positions add up.

    `values` is `(nnz,)` for one matrix or `(N, nnz)` for one per block, and may be traced.
    `rows` and `cols` must be known when the problem is built.
    """

    values: Array
    pattern: Pattern = static()

    def __init__(self, rows: Any, cols: Any, values: Any, shape: tuple[int, int]) -> None:
        rows, cols = np.array(rows, np.int64), np.array(cols, np.int64)
        values = as_float(values, "values")
        if values.ndim not in (1, 2) or not rows.shape == cols.shape == values.shape[-1:]:
            raise ValueError(
                f"rows {rows.shape}, cols {cols.shape} and values {values.shape} must have "
                "shapes (nnz,), (nnz,) and (nnz,) or (N, nnz)"
            )
        if ((rows < 0) | (rows >= shape[0]) | (cols < 0) | (cols >= shape[1])).any():
            raise ValueError(f"rows and cols must lie within the shape {shape}")
        assign(self, **_summed(values, Pattern(rows, cols, (int(shape[0]), int(shape[1])))))


Matrix: TypeAlias = "Array | Diagonal | SparseStack | Tie | BCOO"


class Extent(NamedTuple):
    """What a matrix says about its group. None is for what it leaves open."""

    count: int | None  # type: ignore[assignment]
    rows: int | None
    cols: int | None

    def __str__(self) -> str:
        return str(tuple(size for size in self if size is not None))


def as_matrix(value: Any, name: str) -> "Matrix | None":
    """One of the stored forms, from anything that `Blocks` accepts for a matrix."""
    if value is None or isinstance(value, Diagonal | SparseStack | Tie):
        return value
    if is_jax_sparse(value):
        return _from_jax(value, name)
    if _is_scipy_sparse(value):
        if value.ndim != 2:
            raise ValueError(f"{name} must be a matrix, not a sparse array of shape {value.shape}")
        entries = value.tocoo()
        return SparseStack(entries.row, entries.col, entries.data, entries.shape)
    if isinstance(value, list | tuple) and any(map(_is_sparse, value)):
        return _from_list(value, name)
    return as_float(value, name)


def extent(matrix: Matrix, name: str) -> Extent:
    """The number of blocks, rows and columns."""
    if isinstance(matrix, Tie):
        count = matrix.copies if isinstance(matrix, Copies) else 1
        return Extent(count, matrix.copies * matrix.size, matrix.width)
    if isinstance(matrix, SparseStack):
        shape = (*matrix.values.shape[:-1], *matrix.pattern.shape)
        shape = shape if matrix.pattern.count is None else (matrix.pattern.count, *shape)
    elif isinstance(matrix, Diagonal):
        shape = jnp.shape(matrix.d) + jnp.shape(matrix.d)[-1:]
    else:
        shape = getattr(matrix, "shape", ())
    if len(shape) == 1 or len(shape) > 3:
        raise ValueError(
            f"{name} has shape {shape}, but must be a scalar, a matrix or a stack of matrices"
            + (" (for a diagonal, use Diagonal)" if len(shape) == 1 else "")
        )
    return Extent(*(None,) * (3 - len(shape)), *shape)


def to_scipy(matrix: Matrix, block: int, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    """One block's matrix, of the given shape, on the host."""
    import scipy.sparse

    if isinstance(matrix, Tie):
        size = matrix.size
        rows = np.arange(size) + block * size if isinstance(matrix, Copies) else np.arange(shape[0])
        values = np.full(len(rows), matrix.value)
        return scipy.sparse.csr_array((values, (rows, rows % size)), shape)
    if isinstance(matrix, SparseStack):
        pattern, values = matrix.pattern, np.asarray(matrix.values)
        own = slice(None) if pattern.blocks is None else pattern.blocks == block
        values = values[block] if values.ndim == 2 else values[own]
        return scipy.sparse.csr_array((values, (pattern.rows[own], pattern.cols[own])), shape)
    if isinstance(matrix, Diagonal) or jnp.ndim(matrix) == 0:
        d = np.asarray(matrix.d if isinstance(matrix, Diagonal) else matrix)
        d = np.broadcast_to(d[block] if d.ndim == 2 else d, shape[0])
        return scipy.sparse.diags_array(d).tocsr()
    dense = np.asarray(matrix)
    return scipy.sparse.csr_array(dense[block] if dense.ndim == 3 else dense)


def is_jax_sparse(value: Any) -> bool:
    """Both sparse packages are slow to import, and no value is theirs until someone has."""
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.JAXSparse)


def _is_scipy_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def _is_sparse(value: Any) -> bool:
    return _is_scipy_sparse(value) or is_jax_sparse(value)


def _from_jax(matrix: Any, name: str) -> Matrix:
    from jax.experimental import sparse as jsparse

    if isinstance(matrix, jsparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, jsparse.BCOO) or matrix.n_sparse != 2 or matrix.n_dense:
        if isinstance(matrix, jsparse.BCOO) and matrix.ndim == 3 and not matrix.n_dense:
            quietly: Any = None
            return _from_jax(matrix.update_layout(n_batch=1, on_inefficient=quietly), name)
        return as_float(matrix.todense(), name)
    indices, data = known(matrix.indices), as_float(matrix.data, name)
    if indices is None or matrix.ndim > 3:
        if matrix.ndim > 2:
            return as_float(matrix.todense(), name)
        return jsparse.BCOO((data, matrix.indices), shape=matrix.shape)
    shape = matrix.shape[-2], matrix.shape[-1]
    if matrix.ndim == 2:
        inside = np.flatnonzero((indices < shape).all(axis=-1))
        return SparseStack(indices[inside, 0], indices[inside, 1], data[inside], shape)
    stacked = (matrix.shape[0], matrix.nse)
    indices, data = np.broadcast_to(indices, (*stacked, 2)), jnp.broadcast_to(data, stacked)
    kept = np.nonzero((indices < shape).all(axis=-1))
    rows, cols = indices[kept].T
    return ragged(rows, cols, data[kept], shape, kept[0], matrix.shape[0])


def _from_list(matrices: Sequence[Any], name: str) -> Matrix:
    shapes = {np.shape(matrix) for matrix in matrices}
    if len(shapes) > 1 or len(shape := next(iter(shapes))) != 2:
        raise ValueError(f"the matrices in {name} must have one 2-D shape, not {sorted(shapes)}")
    entries = [_entries(matrix, name) for matrix in matrices]
    if any(entry is None for entry in entries):
        return as_float([m.todense() if _is_sparse(m) else m for m in matrices], name)
    rows, cols, values = zip(*entries, strict=True)
    blocks = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    xp: Any = np if all(isinstance(v, np.ndarray) for v in values) else jnp
    join = xp.concatenate
    return ragged(
        np.concatenate(rows), np.concatenate(cols), join(values), shape, blocks, len(matrices)
    )


def _entries(matrix: Any, name: str) -> Any:
    """Rows, columns and values, or None if the pattern is traced."""
    import scipy.sparse

    if scipy.sparse.issparse(matrix) or isinstance(matrix, np.ndarray | list):
        entries = scipy.sparse.coo_array(matrix)
        return entries.row, entries.col, entries.data
    stored = as_matrix(matrix, name)
    if isinstance(stored, SparseStack):
        return stored.pattern.rows, stored.pattern.cols, stored.values
    return None


def ragged(
    rows: np.ndarray, cols: np.ndarray, values: Any, shape: Any, blocks: np.ndarray, count: int
) -> SparseStack:
    """A stack of matrices with any patterns; equal patterns are stored once."""
    nnz = len(rows) // count
    if np.array_equal(blocks, np.repeat(np.arange(count), nnz)) and all(
        (index.reshape(count, nnz) == index[:nnz]).all() for index in (rows, cols)
    ):
        return SparseStack(rows[:nnz], cols[:nnz], values.reshape(count, nnz), shape)
    pattern = Pattern(rows.astype(np.int64), cols.astype(np.int64), tuple(shape), blocks, count)
    stack = object.__new__(SparseStack)
    assign(stack, **_summed(as_float(values, "values"), pattern))
    return stack


def _summed(values: Array, pattern: Pattern) -> dict[str, Any]:
    """The fields of a `SparseStack`, with the entries at a repeated position added up."""
    blocks, (m, n) = pattern.blocks, pattern.shape
    position = ((0 if blocks is None else blocks) * m + pattern.rows) * n + pattern.cols
    if np.diff(np.sort(position)).all():
        return {"values": values, "pattern": pattern}
    _, first, target = np.unique(position, return_index=True, return_inverse=True)
    blocks = None if blocks is None else blocks[first]
    return {
        "values": jnp.zeros_like(values[..., first]).at[..., target].add(values),
        "pattern": Pattern(pattern.rows[first], pattern.cols[first], (m, n), blocks, pattern.count),
    }
