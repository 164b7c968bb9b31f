"""Block semidefinite programs in SDPA's form."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from jaxblock.models._decompose.detect import Structure
from jaxblock.models._decompose.partition import Cone, partition
from jaxblock.models._decompose.presolve import Flat
from jaxblock.models.base import Model, Table
from jaxblock.prox import PSDCone
from jaxblock.solution import Solution, Status

_SWAPPED = {
    Status.PRIMAL_INFEASIBLE: Status.DUAL_INFEASIBLE,
    Status.DUAL_INFEASIBLE: Status.PRIMAL_INFEASIBLE,
}


class SemidefiniteProgram(Model):
    """`min c'x` subject to `sum_k x_k F_k - F_0` positive semidefinite, for block-diagonal F.

    `problem` is its dual, `max <F_0, Y>` subject to `<F_k, Y> = c_k` and Y positive semidefinite,
    which is block-angular. Values and statuses are given back for the form above.

    Args:
        c: `(m,)` costs.
        F: row k holds the blocks of `F_k` in turn, each as `PSDCone` lays it out.
        sizes: the order of each block; a negative one marks a diagonal block.
    """

    def __init__(self, c: np.ndarray, F: sp.csr_array, sizes: Sequence[int]) -> None:
        self._sizes, width = list(sizes), F.shape[1]
        self._starts = np.cumsum([0, *map(packed_length, sizes)])
        cones: list[Cone] = []
        block, lower = np.full(width, -1), np.zeros(width)
        for n, start, stop in zip(sizes, self._starts, self._starts[1:], strict=False):
            if n > 1:
                block[start:stop], lower[start:stop] = len(cones), -np.inf
                cones.append((PSDCone, np.arange(start, stop)))
        cost, upper = -F[:1].toarray()[0], np.full(width, np.inf)
        flat = Flat(cost, sp.csr_array((width, width)), F[1:], c, c, lower, upper)
        self.problem, self._layout = partition(flat, Structure(np.full(len(c), -1), block), cones)

    def x(self, solution: Solution) -> np.ndarray:
        """The `(m,)` variables."""
        return -np.asarray(solution.y0)

    def duals(self, solution: Solution) -> list[np.ndarray]:
        """The blocks of Y: symmetric matrices, and vectors for the diagonal blocks."""
        parts = np.split(self._layout.by_column(solution.x), self._starts[1:-1])
        return [_unpack(part, n) for part, n in zip(parts, self._sizes, strict=True)]

    def objective(self, solution: Solution) -> float:
        return -float(solution.objective)

    def status(self, solution: Solution) -> Status:
        status = super().status(solution)
        return _SWAPPED.get(status, status)

    def table(self, solution: Solution) -> Table:
        return ("variable", "value"), list(enumerate(self.x(solution).tolist(), 1))

    def describe(self) -> str:
        blocks = ", ".join(
            f"{count:,} of order {n}" if n > 0 else f"{count:,} diagonal of order {-n}"
            for n, count in Counter(self._sizes).most_common(6)
        )
        more = ", ..." if len(set(self._sizes)) > 6 else ""
        m, count = len(self._layout.links), len(self._sizes)
        return f"semidefinite program with {m:,} variables and {count:,} blocks ({blocks}{more})"


def packed_length(n: int) -> int:
    """The entries that stand for a block of order `n`: its triangle, or its diagonal if n < 0."""
    return n * (n + 1) // 2 if n > 0 else -n


def _unpack(packed: np.ndarray, n: int) -> np.ndarray:
    if n < 0:
        return packed
    i, j = np.triu_indices(n)
    matrix = np.zeros((n, n))
    matrix[i, j] = matrix[j, i] = packed / np.where(i == j, 1, np.sqrt(2))
    return matrix
