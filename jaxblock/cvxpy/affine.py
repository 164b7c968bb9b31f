"""Numbers that are affine in a model's parameters.

With `p` the parameters followed by a 1, a vector of such numbers is `terms @ p` for a sparse
matrix `terms`. Its pattern tells which numbers are constant, zero or equal for every `p`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

Terms: TypeAlias = sp.csr_array


def tidy(terms: Any) -> Terms:
    """A copy with sorted entries, none of them repeated or zero."""
    terms = sp.csr_array(terms, dtype=float, copy=True)
    terms.sum_duplicates()
    terms.eliminate_zeros()
    return terms


def constants(values: np.ndarray, width: int) -> Terms:
    """Numbers that no parameter touches."""
    return tidy(sp.hstack([sp.csr_array((len(values), width - 1)), sp.csr_array(values[:, None])]))


def constant_part(terms: Terms) -> np.ndarray:
    return terms[:, [-1]].toarray().ravel()


def varies(terms: Terms) -> np.ndarray:
    """Whether each number depends on a parameter."""
    return np.diff(terms[:, :-1].indptr) > 0


def placement(rows: Any, cols: Any, shape: tuple[int, int], values: Any = 1.0) -> sp.csr_array:
    """The sparse matrix with these entries."""
    return sp.csr_array((np.broadcast_to(values, len(rows)), (rows, cols)), shape)


def scaled(factors: np.ndarray, terms: Terms) -> Terms:
    index = np.arange(len(factors))
    return placement(index, index, (len(index), len(index)), factors) @ terms


def first_equal(terms: Terms) -> np.ndarray:
    """For each number, the index of the first that equals it for all parameters, by a hash."""
    terms = tidy(terms)
    mixed = terms.data.view(np.uint64)
    for salt in (terms.indices.astype(np.uint64), np.uint64(1)):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + salt
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    sums = np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed)])[terms.indptr])
    _, first, inverse = np.unique(sums, return_index=True, return_inverse=True)
    return first[inverse]


class Entries(NamedTuple):
    """A sparse matrix whose entry `(rows[k], cols[k])` is `terms[k] @ p`."""

    rows: np.ndarray
    cols: np.ndarray
    terms: Terms

    @classmethod
    def of(cls, rows: np.ndarray, cols: np.ndarray, terms: Terms) -> Entries:
        """Entries at one position are added up, and those that are always zero dropped."""
        width = int(cols.max(initial=0)) + 1
        places, target = np.unique(rows.astype(np.int64) * width + cols, return_inverse=True)
        terms = tidy(placement(target, np.arange(len(rows)), (len(places), len(rows))) @ terms)
        return cls(places // width, places % width, terms).only(np.diff(terms.indptr) > 0)

    def only(self, mask: np.ndarray) -> Entries:
        return Entries(self.rows[mask], self.cols[mask], self.terms[np.flatnonzero(mask)])

    def transposed(self) -> Entries:
        return Entries(self.cols, self.rows, self.terms)

    def plus(self, other: Entries) -> Entries:
        rows, cols = np.r_[self.rows, other.rows], np.r_[self.cols, other.cols]
        return Entries.of(rows, cols, sp.vstack([self.terms, other.terms], format="csr"))

    def times(self, matrix: sp.csr_array) -> Entries:
        """The product with a constant matrix."""
        picked = matrix[self.cols].tocoo()
        terms = scaled(picked.data, self.terms[picked.row])
        return Entries.of(self.rows[picked.row], picked.col, terms)

    def apply(self, vector: Terms, height: int) -> Terms:
        """The product with a vector. Where an entry varies, the vector's number must not."""
        factor, moving = vector[self.cols], varies(self.terms)
        products = scaled(np.where(moving, 0, constant_part(self.terms)), factor)
        products += scaled(np.where(moving, constant_part(factor), 0), self.terms)
        count = len(self.rows)
        return tidy(placement(self.rows, np.arange(count), (height, count)) @ products)

    def at(self, p: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
        return placement(self.rows, self.cols, shape, self.terms @ p)


class AffineMap:
    """`matrix @ [*vectors, 1]` as JAX operations, in the given shape.

    It reads only the vectors that it depends on, so under `vmap` it is batched only if they are.
    """

    def __init__(self, matrix: Any, sizes: Sequence[int], shape: tuple[int, ...]) -> None:
        matrix, ends = tidy(matrix), np.cumsum(sizes, dtype=int)
        self._shape, self._constant = shape, constant_part(matrix)
        self.sums = bool((np.diff(matrix.indptr) > 1).any())  # whether a number has several terms
        used = np.unique(np.searchsorted(ends, matrix.indices, side="right")).tolist()
        self._pieces = {k: matrix[:, ends[k] - sizes[k] : ends[k]] for k in used if k < len(sizes)}

    def __call__(self, vectors: Sequence[Any], dtype: Any) -> Any:
        parts = [_product(piece, vectors[k], dtype) for k, piece in self._pieces.items()]
        if self._constant.any() or not parts:
            parts.append(self._constant.astype(dtype))
        return sum(parts[1:], parts[0]).reshape(self._shape)

    def magnitude(self, vectors: Sequence[Any], dtype: Any) -> Any:
        """The sum of the sizes of each number's finite terms, to which its rounding is relative."""
        parts = [_product(abs(M), _sizes(vectors[k]), dtype) for k, M in self._pieces.items()]
        return sum(parts, _sizes(self._constant).astype(dtype)).reshape(self._shape)

    def largest(self, vectors: Sequence[Any], dtype: Any) -> Any:
        """The size of the largest finite constant, or entry of a vector that is read."""
        found = _sizes(self._constant).max(initial=0).astype(dtype)
        for k in self._pieces:
            xp = np if isinstance(vectors[k], np.ndarray) else jnp
            found = xp.maximum(found, _sizes(vectors[k]).max())
        return found


def _sizes(vector: Any) -> Any:
    xp = np if isinstance(vector, np.ndarray) else jnp
    return xp.where(xp.isfinite(vector), abs(vector), 0)


def _product(matrix: sp.csr_array, vector: Any, dtype: Any) -> Any:
    """A sparse product that never multiplies by an absent entry, since bounds may be infinite."""
    if isinstance(vector, np.ndarray):
        return (matrix @ vector).astype(dtype)
    counts, values = np.diff(matrix.indptr), matrix.data.astype(dtype)
    height, width = len(counts), counts.max()
    # Copies in int32: JAX remembers its conversion of an array, even once x64 is switched.
    rows, cols = np.repeat(np.arange(height, dtype=np.int32), counts), matrix.indices.astype("i4")
    if (counts == 1).all():
        picked = vector if np.array_equal(cols, np.arange(len(vector))) else vector[cols]
        return picked if (values == 1).all() else values * picked
    if width > 1 and height * width > 4 * (matrix.nnz + height):
        return jax.ops.segment_sum(values * vector[cols], rows, height, True)
    index, weights = np.full((height, width), len(vector), "i4"), np.zeros((height, width), dtype)
    slots = np.arange(matrix.nnz) - matrix.indptr[rows]
    index[rows, slots], weights[rows, slots] = cols, values
    return (weights * jnp.pad(vector, (0, 1))[index]).sum(axis=1)
