"""Conic programs in the form `A x + s = b` with s in a cone, as flat programs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from jaxblock.models._decompose.presolve import Flat
from jaxblock.models.programs import FlatProgram
from jaxblock.solution import Solution, Status


class ConicProgram(FlatProgram):
    """`min c'x + x'Px/2` subject to `A x + s = b` and `lower <= x <= upper`.

    The first `zero` entries of s are 0, and the last ones lie in the `cones`, each a set's class
    and a length. Those between are nonnegative.

    Every entry of s in a cone becomes a column. Where its row holds just one free variable, it
    takes that variable's place and the row goes, so a cone on plain variables costs nothing.
    """

    def __init__(
        self,
        c: np.ndarray,
        P: sp.csr_array,
        A: sp.csr_array,
        b: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        zero: int,
        cones: Sequence[tuple[type, int]],
    ) -> None:
        (m, n), lengths = A.shape, [length for _, length in cones]
        self._conic = np.arange(m - sum(lengths), m)
        single = self._conic[np.diff(A.indptr)[self._conic] == 1]
        single = single[(np.isinf(lower) & np.isinf(upper))[A.indices[A.indptr[single]]]]
        replaced, first = np.unique(A.indices[A.indptr[single]], return_index=True)
        gone = single[first]
        slack = np.setdiff1d(self._conic, gone)
        size = n + len(slack)
        column = np.zeros(m, int)
        column[gone], column[slack] = replaced, np.arange(n, size)
        self._cone_columns = column[self._conic]

        # x = scale u + shift, where u is the flat program's variable.
        scale, self._shift, entry = np.ones(n), np.zeros(n), A.data[A.indptr[gone]]
        scale[replaced], self._shift[replaced] = -1 / entry, b[gone] / entry
        self._scale = T = sp.diags_array(scale, shape=(n, size), format="csr")
        S = sp.csr_array((np.ones(len(slack)), (slack, column[slack])), (m, size))
        self._kept = rows = np.setdiff1d(np.arange(m), gone)
        right, pull = (b - A @ self._shift)[rows], P @ self._shift
        flat = Flat(
            c=T.T @ (c + pull),
            Q=sp.csr_array(T.T @ P @ T),
            matrix=(A @ T + S)[rows],
            row_lower=np.where((rows < zero) | (rows >= m - sum(lengths)), right, -np.inf),
            row_upper=right,
            lower=np.r_[lower, np.full(len(slack), -np.inf)],
            upper=np.r_[upper, np.full(len(slack), np.inf)],
            constant=(c + pull / 2) @ self._shift,
        )
        members = np.split(self._cone_columns, np.cumsum(lengths))
        super().__init__(flat, cones=[(cone, members[k]) for k, (cone, _) in enumerate(cones)])

    def primal(self, solution: Solution) -> np.ndarray:
        """The variables x."""
        return self._scale @ self.x(solution) + self._shift

    def dual(self, solution: Solution) -> np.ndarray:
        """y in the dual cone with `c + Px + A'y = 0`, bounds apart; or Farkas's y if infeasible."""
        if int(solution.status) == Status.PRIMAL_INFEASIBLE:
            y = self.certificate(solution)
            z = -self._presolved.original.matrix.T @ y
        else:
            y, z = self._multipliers(solution)
        dual = np.zeros(len(np.union1d(self._kept, self._conic)))
        dual[self._kept] = -y
        dual[self._conic] = z[self._cone_columns]
        return dual + 0.0

    def same_layout(self, other: ConicProgram) -> bool:
        """Whether a solution of `other` can start this program."""
        mine, theirs = (
            [
                model._presolved.columns,
                model._presolved.rows,
                *model._layout.columns,
                *model._layout.rows,
            ]
            for model in (self, other)
        )
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))
