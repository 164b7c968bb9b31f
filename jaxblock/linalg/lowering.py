"""From a caller's matrix to an operator: index work on the host, then numbers on the device.

The index tables are pytree leaves, so they reach a compiled solve as arguments, not constants.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse as jsparse

from jaxblock._tree import columns, pytree, replace, static
from jaxblock.linalg import ell
from jaxblock.linalg.consensus import Copies, Tie
from jaxblock.linalg.matrices import Diagonal, Matrix, Pattern, SparseStack
from jaxblock.linalg.operators import Coordinates, Dense, Flattened, Operator, Scale

# A dense product is faster than gathers once one entry in this many is nonzero.
_DENSE_FROM = 6


class Structure(NamedTuple):
    """What the host knows about the Gram matrix `M W M'` of an operator.

    `kind` is "diagonal" when no column has two entries, "sparse" with the entries at
    `(rows, cols)`, "star" for the original of a consensus, or "dense".
    """

    kind: str
    rows: Any = None
    cols: Any = None
    flattened: bool = False
    cache: Any = None


@pytree
class LaidOut:
    """A `SparseStack` with its index tables. `form` is "gathered", "dense" or "diagonal"."""

    values: Any
    rows: Any
    cols: Any
    tables: tuple[ell.Table, ell.Table] | None
    shape: tuple[int, int] = static()
    flattened: int | None = static()
    linking: bool = static()
    form: str = static()

    def operator(self) -> Operator:
        fields = (self.rows, self.cols, columns(self.values), self.shape)
        whole = Coordinates(*fields)
        if self.tables is not None:
            whole = ell.Gathered(*fields, *(t.fill(whole.values) for t in self.tables))
        stack = whole if self.flattened is None else Flattened(whole, self.flattened, self.linking)
        if self.form == "gathered":
            return stack
        return Dense(stack.dense()) if self.form == "dense" else Scale(stack.diagonal())

    def taken_from(self, whole: Coordinates) -> Operator:
        """The operator, when `values` holds the numbers of entries of `whole`."""
        return replace(self, values=whole.values[self.values].T).operator()


def lay_out(matrix: Matrix, *, linking: bool = False) -> tuple[Any, Structure]:
    """The matrix as `operator` wants it, and the structure of its Gram matrix."""
    if isinstance(matrix, SparseStack):
        cache = matrix.pattern.cache
        if linking not in cache:
            cache[linking] = _lay_out_pattern(matrix.pattern, linking)
        template, structure = cache[linking]
        return replace(template, values=matrix.values), structure
    if isinstance(matrix, Tie):
        return matrix, Structure("diagonal" if isinstance(matrix, Copies) else "star")
    if isinstance(matrix, Diagonal):
        return matrix, Structure("diagonal")
    shape = getattr(matrix, "shape", ())
    return matrix, Structure("dense" if shape and shape[-2] > 1 else "diagonal")


def leading_columns(matrix: Matrix | None, size: int) -> LaidOut | None:
    """The first columns of a matrix that is applied by gathers, for `LaidOut.taken_from`."""
    if not isinstance(matrix, SparseStack) or (pattern := matrix.pattern).count is not None:
        return None
    if (key := ("leading", size)) not in pattern.cache:
        entries = np.flatnonzero(pattern.cols < size)
        if lay_out(matrix)[0].form != "gathered" or not len(entries):
            return None
        narrow = Pattern(pattern.rows[entries], pattern.cols[entries], (pattern.shape[0], size))
        template = _lay_out_pattern(narrow, False)[0]
        pattern.cache[key] = replace(template, values=entries.astype(np.int32))
    return pattern.cache[key]


def operator(matrix: Any) -> Operator:
    """The operator of a laid-out matrix."""
    if isinstance(matrix, LaidOut):
        return matrix.operator()
    if isinstance(matrix, Tie):
        return matrix
    if isinstance(matrix, jsparse.BCOO):
        # Sums of squares and absolute values are taken entry by entry.
        matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
        rows, cols = matrix.indices.T
        return Coordinates(rows, cols, columns(matrix.data), matrix.shape)
    values: Array = matrix.d if isinstance(matrix, Diagonal) else matrix
    if isinstance(matrix, Diagonal) or jnp.ndim(values) == 0:
        return Scale(columns(values))
    return Dense(values if values.ndim == 3 else values[None])


def _lay_out_pattern(pattern: Pattern, linking: bool) -> tuple[LaidOut, Structure]:
    rows, cols, (m, n), count = pattern.rows, pattern.cols, pattern.shape, pattern.count
    entries = m * n * (count or 1)
    diagonal = m == n and np.array_equal(rows, cols)
    if count is not None:
        cols, n = cols * count + pattern.blocks, n * count
        if not linking:
            rows, m = rows * count + pattern.blocks, m * count
    disjoint = len(cols) == 0 or np.bincount(cols).max() == 1
    if diagonal and not (linking and count):
        form, kind = "diagonal", "diagonal"
    elif (entries <= _DENSE_FROM * len(rows) and not disjoint) or entries == 0:
        form, kind = "dense", "dense"
    else:
        form, kind = "gathered", "diagonal" if disjoint else "sparse"
    tables = None
    if form == "gathered":
        tables = (ell.table(rows, cols, m), ell.table(cols, rows, n))
    laid_out = LaidOut(
        None, rows.astype(np.int32), cols.astype(np.int32), tables, (m, n), count, linking, form
    )
    return laid_out, Structure(kind, rows, cols, count is not None, pattern.cache)
