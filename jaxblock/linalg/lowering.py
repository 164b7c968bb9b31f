"""From a caller's matrix to an operator: index work on the host, then numbers on the device.

The index tables are pytree leaves, so they reach a compiled solve as arguments, not constants.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import columns, known, pytree, replace, static
from jaxblock.linalg import device, ell
from jaxblock.linalg.consensus import Copies, Tie
from jaxblock.linalg.matrices import Diagonal, Matrix, Pattern, SparseStack, is_jax_sparse
from jaxblock.linalg.operators import Coordinates, Dense, Flattened, Operator, Scale


class Structure(NamedTuple):
    """What the host knows about the Gram matrix `M W M'` of an operator.

    `kind` is "diagonal" when no column has two entries, "sparse" with the entries at
    `(rows, cols)`, "star" for the original of a consensus, or "dense". The operator has `width`
    columns, and is `shared` if it is one matrix for all blocks.
    """

    kind: str
    rows: Any = None
    cols: Any = None
    flattened: bool = False
    cache: Any = None
    width: int = 0
    shared: bool = False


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


def lay_out(
    matrix: Matrix, *, linking: bool = False, single: bool = False
) -> tuple[Any, Structure]:
    """The matrix as `operator` wants it, and the structure of its Gram matrix.

    A matrix that acts on a `single` block may be padded with zeros, to a size that others share.
    """
    if isinstance(matrix, SparseStack):
        cache, key = matrix.pattern.cache, (linking, single, on_cpu())
        if key not in cache:
            cache[key] = _lay_out_pattern(matrix.pattern, linking, single)
        template, structure = cache[key]
        values: Any = matrix.values
        if missing := len(template.rows) - values.shape[-1]:
            pad = jnp.pad if known(values) is None else np.pad
            values = pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)])
        shared = values.ndim == 1 and not structure.flattened
        return replace(template, values=values), structure._replace(shared=shared)
    if isinstance(matrix, Tie):
        return matrix, Structure("diagonal" if isinstance(matrix, Copies) else "star")
    if isinstance(matrix, Diagonal):
        return matrix, Structure("diagonal")
    shape = getattr(matrix, "shape", ())
    if not shape or shape[-2] <= 1:
        return matrix, Structure("diagonal")
    return matrix, Structure("dense", width=shape[-1], shared=len(shape) == 2)


def leading_columns(matrix: "Matrix | None", size: int) -> LaidOut | None:
    """The first columns of a matrix that is applied by gathers, for `LaidOut.taken_from`."""
    if not isinstance(matrix, SparseStack) or (pattern := matrix.pattern).count is not None:
        return None
    if (key := ("leading", size, on_cpu())) not in pattern.cache:
        entries = np.flatnonzero(pattern.cols < size)
        if lay_out(matrix)[0].form != "gathered" or not len(entries):
            return None
        narrow = Pattern(pattern.rows[entries], pattern.cols[entries], (pattern.shape[0], size))
        template = _lay_out_pattern(narrow, False, False)[0]
        pattern.cache[key] = replace(template, values=entries.astype(np.int32))
    return pattern.cache[key]


def operator(matrix: Any) -> Operator:
    """The operator of a laid-out matrix."""
    if isinstance(matrix, LaidOut):
        return matrix.operator()
    if isinstance(matrix, Tie):
        return matrix
    if is_jax_sparse(matrix):
        # Sums of squares and absolute values are taken entry by entry.
        matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
        rows, cols = matrix.indices.T
        return Coordinates(rows, cols, columns(matrix.data), matrix.shape)
    values: Array = matrix.d if isinstance(matrix, Diagonal) else matrix
    if isinstance(matrix, Diagonal) or jnp.ndim(values) == 0:
        return Scale(columns(values))
    return Dense(values if values.ndim == 3 else values[None])


def size_class(size: int, per_doubling: int = 4) -> int:
    """The size rounded up to one of a few values, so that similar problems share a program."""
    step = max(1, 2 ** (size.bit_length() - 1) // per_doubling) if size else 1
    return -(-size // step) * step


def _lay_out_pattern(pattern: Pattern, linking: bool, single: bool) -> tuple[LaidOut, Structure]:
    rows, cols, (m, n), count = pattern.rows, pattern.cols, pattern.shape, pattern.count
    entries, traits = m * n * (count or 1), device.traits()
    diagonal = m == n and np.array_equal(rows, cols)
    if count is not None:
        cols, n = cols * count + pattern.blocks, n * count
        if not linking:
            rows, m = rows * count + pattern.blocks, m * count
    disjoint = len(cols) == 0 or np.bincount(cols).max() == 1
    if diagonal and not (linking and count):
        form, kind = "diagonal", "diagonal"
    elif (entries <= traits.dense_from * len(rows) and not disjoint) or entries == 0:
        form, kind = "dense", "dense"
    else:
        form, kind = "gathered", "diagonal" if disjoint else "sparse"
    tables, index = None, np.array([rows, cols], np.int32)
    # A scatter is the quicker to compile.
    few = 0 < len(rows) <= traits.scatter_up_to
    if form == "gathered" and (single or count is not None) and few:
        index = index[:, np.arange(size_class(len(rows))) % len(rows)]
    elif form == "gathered":
        tables = (ell.table(rows, cols, m), ell.table(cols, rows, n))
    laid_out = LaidOut(None, index[0], index[1], tables, (m, n), count, linking, form)
    return laid_out, Structure(kind, rows, cols, count is not None, pattern.cache, n)
