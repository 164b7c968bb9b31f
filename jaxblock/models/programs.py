"""Linear and quadratic programs given as one matrix, whose blocks have to be found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxblock.models._decompose.detect import find_blocks, given_blocks, one_block
from jaxblock.models._decompose.partition import partition
from jaxblock.models._decompose.presolve import Flat, intervals, presolve
from jaxblock.models._support.reports import described, heaviest, listing
from jaxblock.models.base import Model, Table
from jaxblock.solution import Solution, Status

SMALL = 30_000
"""Up to this many nonzeros, compiling takes longer than solving, so a program stays one group."""


class FlatProgram(Model):
    """A flat program cut into blocks. Build one with `linear_program`.

    Results are NumPy arrays in the original order, and satisfy
    `c + Q x = matrix' duals + reduced_costs` when minimising and when maximising.

    With `size_classes`, a small program without given `blocks` is one block whose sizes are
    rounded up, so that programs of similar size have the same shapes.
    """

    def __init__(
        self,
        flat: Flat,
        *,
        maximize: bool = False,
        blocks: np.ndarray | None = None,
        row_names: Sequence[str] | None = None,
        column_names: Sequence[str] | None = None,
        size_classes: bool = False,
    ) -> None:
        self._sign = -1.0 if maximize else 1.0
        self._row_names, self._column_names = row_names, column_names
        self._origin = "found" if blocks is None else "given"
        self._kind = "QP" if flat.Q.nnz else "LP"
        if maximize:
            flat = flat._replace(c=-flat.c, Q=-flat.Q, constant=-flat.constant)
        self._presolved = presolve(flat)
        _, reduced, rows, *_ = self._presolved
        ties = reduced.Q if reduced.Q.nnz else None
        small = blocks is None and reduced.matrix.nnz + reduced.Q.nnz <= SMALL
        whole = one_block(*reduced.matrix.shape)
        if blocks is not None:
            structure = given_blocks(reduced.matrix, blocks[rows], ties)
        elif small and size_classes:
            structure = whole
        else:
            equal = reduced.row_lower == reduced.row_upper
            structure = find_blocks(reduced.matrix, equal, ties, linking_columns=not small)
        self.problem, self._layout = partition(
            reduced, structure, size_classes=small and size_classes
        )
        # Several groups cost more than they save if the program is small or one block dominates.
        shapes = self.problem.shapes[self._layout.bordered :]
        lopsided = 4 * max(shape.size for shape in shapes) > len(reduced.c)
        if (small or (lopsided and blocks is None)) and len(self.problem.blocks) > 1:
            self.problem, self._layout = partition(reduced, whole)

    def x(self, solution: Solution) -> np.ndarray:
        """The value of each column."""
        return self._presolved.primal(self._layout.by_column(solution.x))

    def duals(self, solution: Solution) -> np.ndarray:
        """The derivative of the optimal value in each row's active bound."""
        return self._multipliers(solution)[0]

    def reduced_costs(self, solution: Solution) -> np.ndarray:
        """The derivative of the optimal value in each column's active bound."""
        return self._multipliers(solution)[1]

    def _multipliers(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        flat, layout = self._presolved.original, self._layout
        y, z = layout.by_row(solution.y0, solution.y), layout.by_column(solution.z)
        y, z = self._presolved.dual(flat.c + flat.Q @ self.x(solution), y, z)
        return self._sign * y + 0.0, self._sign * z + 0.0  # adding 0 clears the sign of -0

    def certificate(self, solution: Solution) -> np.ndarray:
        """The proof that there is no optimum.

        If infeasible: a weight y per row, such that `y' matrix x` is smaller for every x within
        the column bounds than the row bounds allow. If unbounded: an improving direction of x.
        """
        ray, status = solution.certificate, Status(int(solution.status))
        if status == Status.DUAL_INFEASIBLE:
            return self._presolved.primal(self._layout.by_column(ray.x), ray=True)
        if status != Status.PRIMAL_INFEASIBLE:
            raise ValueError(f"a solution with status {status.name} has no certificate")
        no_cost = np.zeros_like(self._presolved.fixed)
        return self._presolved.dual(no_cost, self._layout.by_row(ray.y0, ray.y))[0]

    def objective(self, solution: Solution) -> float:
        return self._sign * float(float(solution.objective) + self._presolved.reduced.constant)

    def table(self, solution: Solution) -> Table:
        x, (y, z) = self.x(solution), self._multipliers(solution)
        activity = self._presolved.original.matrix @ x
        rows = [("column", self._column(j), float(x[j]), float(z[j])) for j in range(len(x))]
        rows += [("row", self._row(i), float(activity[i]), float(y[i])) for i in range(len(y))]
        return ("kind", "name", "value", "dual"), rows

    def describe(self) -> str:
        flat, layout = self._presolved.original, self._layout
        text = "{} with {:,} rows and {:,} columns".format(self._kind, *flat.matrix.shape)
        if layout.shape != flat.matrix.shape:
            text += " ({:,} and {:,} after presolve)".format(*layout.shape)
        shapes = [(count, rows, size) for count, size, rows in self.problem.shapes]
        return text + described(self._origin, shapes, len(layout.links), layout.bordered)

    def diagnose(self, solution: Solution) -> str:
        status = int(solution.status)
        if status not in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
            return ""
        culprits = heaviest(abs(self.certificate(solution)))
        if status == Status.PRIMAL_INFEASIBLE:
            return f"these rows conflict, given the bounds: {listing([*map(self._row, culprits)])}"
        return f"the objective improves without end along {listing([*map(self._column, culprits)])}"

    def _row(self, i: int) -> str:
        return f"r{i}" if self._row_names is None else self._row_names[i]

    def _column(self, j: int) -> str:
        return f"x{j}" if self._column_names is None else self._column_names[j]


def linear_program(
    c: ArrayLike,
    matrix: Any,
    row_lower: ArrayLike = -np.inf,
    row_upper: ArrayLike = np.inf,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    *,
    Q: Any = None,
    constant: float = 0.0,
    maximize: bool = False,
    blocks: ArrayLike | None = None,
    row_names: Sequence[str] | None = None,
    column_names: Sequence[str] | None = None,
) -> FlatProgram:
    """Optimise `c'x + x'Qx/2 + constant` over `row_lower <= matrix x <= row_upper` and bounds.

    The block-angular structure is found, and a program without any becomes one block. That reads
    the numbers, so the arguments cannot be traced.

    Args:
        c: `(n,)` costs.
        matrix: `(m, n)`, dense or SciPy sparse.
        row_lower: a scalar or `(m,)`. In every bound, None or 1e20 and beyond is infinite.
        row_upper: a scalar or `(m,)`; equal to `row_lower` for an equality.
        lower: a scalar or `(n,)`. Columns are nonnegative by default.
        upper: a scalar or `(n,)`.
        Q: `(n, n)` and symmetric, with both triangles.
        constant: added to the objective.
        maximize: maximise instead; `Q` must then be negative semidefinite.
        blocks: `(m,)` integers: each row's block, or -1 if it links. Skips the search.
        row_names: for tables and messages.
        column_names: likewise.
    """
    matrix = _matrix(matrix, "matrix")
    m, n = matrix.shape
    Q = sp.csr_array((n, n)) if Q is None else _matrix(Q, "Q")
    c = np.asarray(c, float)
    blocks = None if blocks is None else np.asarray(blocks)
    expected: list[tuple[str, Any, tuple[int, ...]]] = [
        ("c", c, (n,)),
        ("Q", Q, (n, n)),
        ("blocks", blocks, (m,)),
        ("row_names", row_names, (m,)),
        ("column_names", column_names, (n,)),
    ]
    for name, value, shape in expected:
        if value is not None and np.shape(value) != shape:
            raise ValueError(f"{name} has shape {np.shape(value)}, but matrix has shape {(m, n)}")
    if not (np.isfinite(c).all() and np.isfinite(constant)):
        raise ValueError("c and constant must be finite")
    if blocks is not None and m and blocks.dtype.kind not in "iu":
        raise ValueError(f"blocks must hold integers, not {blocks.dtype}")
    if Q.nnz and abs(Q - Q.T).max() > 1e-10 * abs(Q).max():
        raise ValueError("Q is not symmetric; give both triangles")
    sides = intervals(row_lower, row_upper, m, "row_", row_names)
    flat = Flat(c, Q, matrix, *sides, *intervals(lower, upper, n, "", column_names), constant)
    return FlatProgram(
        flat, maximize=maximize, blocks=blocks, row_names=row_names, column_names=column_names
    )


def _matrix(matrix: Any, name: str) -> sp.csr_array:
    if np.ndim(matrix) != 2:
        raise ValueError(f"{name} must have two axes, but has shape {np.shape(matrix)}")
    matrix = sp.csr_array(matrix if sp.issparse(matrix) else np.asarray(matrix)).astype(float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite")
    return matrix
