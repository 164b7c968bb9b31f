"""The core with each scenario's numbers put in, as a model that has the files' names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxblock.io.mps.program import ProgramFile
from jaxblock.io.smps.periods import Stages
from jaxblock.io.smps.scenarios import Scenarios
from jaxblock.io.text import quote
from jaxblock.linalg import SparseStack
from jaxblock.models._decompose.partition import sides
from jaxblock.models._decompose.presolve import Flat
from jaxblock.models.stochastic import StochasticProgram, TwoStage
from jaxblock.models.trees import Multistage
from jaxblock.prox.sets import INFINITY
from jaxblock.solution import Solution


class _FromFiles(StochasticProgram):
    """The names, sense and constant of the files."""

    def _fill(self, core: ProgramFile, flat: Flat, drawn: Scenarios, note: str) -> Flat:
        """The program to minimise, with a leading axis on each vector that is random."""
        self._columns, self._scenarios, self._note = list(core.columns), drawn.names, note
        self._sign = -1.0 if core.maximize else 1.0
        constant = _random(drawn, "constant", np.array([-flat.constant]))
        self._constant = -float(np.sum(drawn.probabilities * constant[..., 0]))
        lower, upper = _random(drawn, "lower", flat.lower), _random(drawn, "upper", flat.upper)
        for j in np.nonzero(lower > upper)[-1]:
            raise ValueError(f"the bounds of column {quote(self._columns[j])} cross")
        base = np.array([core.rhs.get(i, 0.0) for i in range(len(core.rows))])
        base[abs(base) >= INFINITY] = 0
        rhs = _random(drawn, "rhs", base)  # a range moves with its right side
        low, high = (np.atleast_2d(end - base + rhs) for end in (flat.row_lower, flat.row_upper))
        c = self._sign * _random(drawn, "cost", flat.c)
        return flat._replace(c=c, row_lower=low, row_upper=high, lower=lower, upper=upper)

    def objective(self, solution: Solution) -> float:
        return self._sign * float(solution.objective) + self._constant

    def column_names(self) -> Sequence[str]:
        return self._columns

    def scenario_names(self) -> Sequence[str]:
        return self._scenarios or [str(s + 1) for s in range(len(self.probabilities))]

    def describe(self) -> str:
        description = super().describe()  # type: ignore[safe-super]
        return f"{description} ({self._note})" if self._note else description


class SmpsProgram(_FromFiles, TwoStage):
    """A two-stage program from files."""

    def __init__(
        self, core: ProgramFile, flat: Flat, stages: Stages, drawn: Scenarios, note: str
    ) -> None:
        m, n = np.count_nonzero(stages.rows == 0), np.count_nonzero(stages.columns == 0)
        full, p = self._fill(core, flat, drawn, note), drawn.probabilities
        super().__init__(
            c=p @ full.c[:, :n] if full.c.ndim == 2 else full.c[:n],  # a random cost's mean
            A=flat.matrix[:m, :n] if m else None,
            b=sides(flat.row_lower[None, :m], flat.row_upper[None, :m]),
            bounds=(flat.lower[:n], flat.upper[:n]),
            q=full.c[..., n:],
            D=_scenario_matrix(flat.matrix, int(m), drawn),
            h=sides(full.row_lower[:, m:], full.row_upper[:, m:]),
            recourse_bounds=(full.lower[..., n:], full.upper[..., n:]),
            probabilities=p,
        )


class SmpsMultistage(_FromFiles, Multistage):
    """A program with more than two stages from files."""

    def __init__(
        self,
        core: ProgramFile,
        flat: Flat,
        stages: Stages,
        drawn: Scenarios,
        nodes: np.ndarray,
        note: str,
    ) -> None:
        full, sizes = self._fill(core, flat, drawn, note), np.bincount(stages.columns).tolist()
        D, b = _scenario_matrix(flat.matrix, 0, drawn), sides(full.row_lower, full.row_upper)
        super().__init__(full.c, D, b, (full.lower, full.upper), sizes, nodes, drawn.probabilities)


def _random(drawn: Scenarios, kind: str, base: np.ndarray) -> np.ndarray:
    """`base` with the random values of one kind: `(N, .)` if there are any, or else itself."""
    chosen = [k for k, key in enumerate(drawn.keys) if key.kind == kind]
    if not chosen:
        return base
    values = np.tile(base, (len(drawn.values), 1))
    values[:, [max(drawn.keys[k][1:]) for k in chosen]] = drawn.values[:, chosen]
    return values


def _scenario_matrix(matrix: sp.csr_array, m: int, drawn: Scenarios) -> Any:
    """The rows from `m` on: shared, or a stack on one pattern if some entries are random."""
    rows, n = matrix[m:].tocoo(), matrix.shape[1]
    chosen = [k for k, key in enumerate(drawn.keys) if key.kind == "entry"]
    if not chosen:
        return rows.tocsr() if rows.shape[0] else None
    random = [(drawn.keys[k].row - m) * n + drawn.keys[k].column for k in chosen]
    places, place = np.unique(
        np.r_[rows.row.astype(int) * n + rows.col, random], return_inverse=True
    )
    values = np.zeros((len(drawn.values), len(places)))
    values[:, place[: rows.nnz]] = rows.data
    values[:, place[rows.nnz :]] = drawn.values[:, chosen]
    return SparseStack(places // n, places % n, values, rows.shape)
