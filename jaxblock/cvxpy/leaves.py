"""Where a model's parameters, variables and duals lie in CVXPY's conic form.

CVXPY's reductions move entries about, and scale some. Sending numbered entries through them gives
those maps as sparse matrices. The model's own arrays are flattened row by row.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.lin_ops.backends.coo_backend import CooTensor
from cvxpy.reductions import CvxAttr2Constr

from jaxblock.cvxpy.affine import constant_part, placement
from jaxblock.cvxpy.atoms import in_cones, keeping_atoms
from jaxblock.cvxpy.conic import Conic
from jaxblock.cvxpy.dpp import parametrised, refuse_non_dpp, without_values
from jaxblock.cvxpy.solver import Solver


class _Unevaluated(Solver):
    """Stops at the parametrised program, so that the parameters need no values."""

    def apply(self, problem: Any) -> tuple[dict, dict]:
        return self._prepare_data_and_inv_data(problem)[1:]


@contextlib.contextmanager
def _in_linear_memory() -> Iterator[None]:
    """CVXPY multiplies by a parameter of n entries by way of n^2 row pointers. This needs none."""

    def tocoo(tensor: Any) -> sp.coo_array:
        places = tensor.param_idx * tensor.m + tensor.row, tensor.col
        matrix = sp.coo_array((tensor.data, places), (tensor.param_size * tensor.m, tensor.n))
        matrix.sum_duplicates()
        return matrix

    with mock.patch.object(CooTensor, "tocoo", tocoo):
        yield


def _numbered(leaf: Any, start: int) -> np.ndarray:
    return 1.0 + start + np.arange(leaf.size)


def _selection(numbers: Any, width: int, scale: Any = 1.0) -> sp.csr_array:
    """The matrix that picks the entries with these numbers, which count from 1. 0 picks none."""
    numbers = np.rint(np.ravel(numbers)).astype(int)
    rows = np.flatnonzero((numbers > 0) & (numbers <= width))
    values = np.broadcast_to(scale, numbers.shape)[rows]
    return placement(rows, numbers[rows] - 1, (len(numbers), width), values)


class Reductions:
    """CVXPY's chain of reductions from a DPP problem to its conic form, `program`.

    The atoms that are `kept` are not in it. Those `lowered` to cones are named.
    """

    def __init__(self, problem: cp.Problem) -> None:
        # A copy, so that the caller's problem keeps what it has cached for its own solver.
        self._problem, (copy, self.kept) = problem, keeping_atoms(parametrised(problem))
        self.lowered = in_cones(copy)
        try:
            with without_values(copy), _in_linear_memory():
                found = copy.get_problem_data(_Unevaluated(), enforce_dpp=True)
        except cp.error.DPPError:
            refuse_non_dpp(self._problem)
        data, self._chain, self._inverse = found
        self.program = data[settings.PARAM_PROB]

    def parameters(self, parameters: Sequence[cp.Parameter]) -> sp.csr_array:
        """From the parameters followed by a 1, to CVXPY's vector of them."""
        starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
        width, program, mirror = starts[-1] + 1, self.program, []
        values = {}
        for parameter, start in zip(parameters, starts, strict=False):
            values[parameter.id] = own = _numbered(parameter, start).reshape(parameter.shape)
            symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
            mirror.append((own.mT if symmetric else own).ravel())
        for reduction in self._chain.reductions:
            # A parameter that CVXPY stores in fewer entries stays whole in a variable's bounds.
            values |= reduction.param_forward(values)
        numbers = np.full(program.total_param_size + 1, float(width))
        for parameter in program.parameters:
            start = program.param_id_to_col[parameter.id]
            numbers[start : start + parameter.size] = np.ravel(values[parameter.id], order="F")
        # CVXPY reads one triangle of a symmetric parameter. The mean gives both their gradient.
        mean = (sp.eye_array(width) + _selection(np.concatenate([*mirror, [width]]), width)) / 2
        return sp.csr_array(_selection(numbers, width) @ mean)

    def variables(self) -> dict[int, sp.csr_array]:
        """By id, the matrix from the conic x to each variable."""
        program, values = self.program, {}
        for variable in program.variables:
            numbers = _numbered(variable, program.var_id_to_col[variable.id])
            values[variable.id] = numbers.reshape(variable.shape, order="F")
        for reduction in reversed(self._chain.reductions):
            values = reduction.var_forward(values)
        found = {}
        for variable in self._problem.variables():
            value: Any = values.get(variable.id, np.zeros(variable.shape))
            numbers = value.toarray() if sp.issparse(value) else value
            found[variable.id] = _selection(numbers, program.x.size)
        return found

    def duals(self) -> list[list[tuple[sp.csr_array, tuple[int, ...]]]]:
        """For each constraint's dual variables, the matrix from the conic y, and the shape."""
        height = self.program.constr_size
        shapes = [part.shape for part in self._duals_at(np.ones(height))]

        def flat(y: np.ndarray) -> np.ndarray:
            return np.concatenate([np.zeros(0), *(part.ravel() for part in self._duals_at(y))])

        whole, starts = _matrix_of(flat, height), np.cumsum([0, *map(math.prod, shapes)])
        parts = ((whole[starts[k] : starts[k + 1]], shape) for k, shape in enumerate(shapes))
        return [[next(parts) for _ in row.dual_variables] for row in self._problem.constraints]

    def attributes(self, conic: Conic) -> sp.csr_array:
        """From the conic y to the dual of each column's attributes. Those of two bounds add up."""
        steps = list(zip(self._chain.reductions, self._inverse, strict=True))
        place = next(k for k, (step, _) in enumerate(steps) if isinstance(step, CvxAttr2Constr))
        # What that reduction did not copy, it wrote for an attribute.
        copies = set(steps[place][0].cons_id_map.values())

        def flat(y: np.ndarray) -> np.ndarray:
            answer: Any = {"status": settings.INFEASIBLE, "stats": {}, "dual": y}
            for step, inverse in reversed(steps[place + 1 :]):
                answer = step.invert(answer, inverse)
            own = (np.ravel(a) for key, a in answer.dual_vars.items() if key not in copies)
            return np.concatenate([np.zeros(0), *own])

        m, n = conic.shape
        # That reduction leaves nothing to invert if no variable has an attribute.
        rows = _matrix_of(flat, m).indices if steps[place][1] else []
        A = conic.A.only(np.isin(conic.A.rows, rows))
        values = constant_part(A.terms)
        values = np.where(conic.in_cone[A.rows], -values, abs(values))
        return placement(A.cols, A.rows, (n, m), values)

    def _duals_at(self, y: np.ndarray) -> list[np.ndarray]:
        # With this status CVXPY maps the duals alone.
        answer = {"status": settings.INFEASIBLE, "stats": {}, "dual": y}
        values, found = self._chain.invert(answer, self._inverse).dual_vars, []
        for constraint in self._problem.constraints:
            twin = constraint.copy()
            if constraint.id in values:
                twin.save_dual_value(values[constraint.id])
            for dual in twin.dual_variables:
                found.append(np.zeros(dual.shape) if dual.value is None else np.array(dual.value))
        return found


def _matrix_of(linear: Callable[[np.ndarray], np.ndarray], width: int) -> sp.csr_array:
    """A linear map's matrix: from two calls if it scales and picks entries, else by columns."""
    scale, trial = linear(np.ones(width)), np.random.default_rng(0).uniform(1, 2, width)
    numbers = linear(1.0 + np.arange(width)) / np.where(scale == 0, np.inf, scale)
    matrix = _selection(numbers, width, scale)
    if np.allclose(matrix @ trial, linear(trial), rtol=1e-12, atol=0):
        return matrix
    units = (1.0 * (np.arange(width) == k) for k in range(width))
    return sp.hstack([sp.csc_array(linear(unit)[:, None]) for unit in units], format="csr")
