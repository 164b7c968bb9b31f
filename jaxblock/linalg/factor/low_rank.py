"""A Gram matrix `S + U U'`, whose long columns `U` would fill it in, by Woodbury's identity.

    (S + U U')^-1 = S^-1 - V V',    V = S^-1 U L^-T,    L L' = I + U' S^-1 U

So a regression's tall matrix is factorised on its short side, and a variable that many rows share
costs one dense vector.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import pytree
from jaxblock.linalg.factor.dense import Factor
from jaxblock.linalg.lapack import eye, inverse_cholesky
from jaxblock.linalg.lowering import Structure
from jaxblock.linalg.operators import Dense, Operator, matmul

# With fewer rows, the whole Gram matrix is small.
_FEWEST_ROWS = 256
# A column is long if its products would take more room than this many dense vectors.
_VECTORS = 8


def long_columns(terms: list[Structure], size: int) -> list[np.ndarray] | None:
    """Those of each term, if they are few enough to set apart. Its blocks must share a matrix."""

    def own(term: Structure) -> np.ndarray:
        if not term.shared or term.kind not in ("sparse", "dense"):
            return np.zeros(0, np.int32)
        lengths = np.full(term.width, size) if term.kind == "dense" else np.bincount(term.cols)
        return np.flatnonzero(lengths**2 > _VECTORS * size).astype(np.int32)

    if size < _FEWEST_ROWS or any(term.kind == "dense" and not term.shared for term in terms):
        return None
    found = list(map(own, terms))
    count, filled = sum(map(len, found)), max(map(_filled, terms, found, [size] * len(terms)))
    return found if 0 < count <= size / 4 and size * count < filled else None


def _filled(term: Structure, long: np.ndarray, size: int) -> float:
    """Roughly the entries that these columns put in the Gram matrix."""
    if term.kind != "sparse" or not len(long):
        return size**2 * bool(len(long))
    touched = len(np.unique(term.rows[np.isin(term.cols, long)]))
    return touched * float(np.bincount(term.cols).max())


def widest() -> np.dtype:
    """The identity subtracts nearly equal terms, so it is used in float64 wherever that is on."""
    return jax.dtypes.canonicalize_dtype(float)


def floor(dtype: Any) -> float:
    """The share of the whole diagonal that `S` gets, which bounds that cancellation."""
    return 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-2


def picked(M: Operator, weights: Array, columns: Array) -> Array:
    """These columns of `M diag(weights)^1/2`, which all blocks share."""
    if isinstance(M, Dense):
        return M.values[0][:, columns] * jnp.sqrt(weights[columns].T)
    return M.mv((jnp.arange(len(weights))[:, None] == columns) * jnp.sqrt(weights))


@pytree
class LowRankFactor:
    base: Factor
    V: Dense

    def solve(self, r: Array, accuracy: Array | float) -> Array:
        wide = r.astype(self.V.values.dtype)
        return (self.base.solve(wide, accuracy) - self.V.mv(self.V.rmv(wide))).astype(r.dtype)


def low_rank_factor(base: Factor, U: Array) -> LowRankFactor:
    """`base` is the factor of `S`."""
    solved = base.solve(U, 0.0)
    root = inverse_cholesky(matmul(U.T, solved) + eye(U.shape[1], U.dtype))
    return LowRankFactor(base, Dense(matmul(solved, root.T)[None]))
