"""A back end for CVXPY: `problem.solve(solver=jaxblock.cvxpy.Solver())`."""

from __future__ import annotations

import time
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxblock.api.solve import solve
from jaxblock.models.conic import ConicProgram
from jaxblock.prox import PSDCone, SecondOrderCone
from jaxblock.solution import Solution, Status

try:
    from cvxpy import settings
    from cvxpy.constraints import SOC, NonNeg, SvecPSD, Zero
    from cvxpy.error import SolverError
    from cvxpy.reductions import solution as results
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError(
        "jaxblock.cvxpy needs CVXPY 1.9 or newer. Install the extra with "
        '`pip install ".[cvxpy]"` in the jaxblock checkout, or run `pip install "cvxpy>=1.9"`.'
    ) from error

__all__ = ["Solver"]

_OPTIONS = ("tol", "max_iter", "method")
# CVXPY's users are used to interior-point accuracy.
_DEFAULT_TOL = 1e-7
_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
    Status.ITERATION_LIMIT: settings.USER_LIMIT,
    Status.STALLED: settings.USER_LIMIT,
}


class Solver(ConicSolver):
    """Solves CVXPY's linear, quadratic, second-order and semidefinite problems, in float64.

    The options `tol` (default 1e-7), `max_iter` and `method` are those of `jaxblock.solve`. Give
    them here or to `problem.solve`. Afterwards `problem.solver_stats.extra_stats` holds the
    `model`, whose `describe()` tells the blocks that were found, and jaxblock's `solution`.
    """

    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC, SvecPSD]  # noqa: RUF012
    BOUNDED_VARIABLES = True
    PSD_TRIANGLE_KIND: Any = TriangleKind.LOWER
    PSD_SQRT2_SCALING: Any = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _checked(options)

    # CVXPY keeps its compiled problem and the warm start for as long as the solver is equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._options == other._options

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "JAXBLOCK"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{jaxblock, title = {jaxblock: block-angular convex programs in JAX}}"

    def apply(self, problem: Any) -> tuple[dict, dict]:
        """CVXPY's conic data, with the counts of linear rows under its QP solvers' names."""
        data, inverse = super().apply(problem)
        data["n_eq"], data["n_ineq"] = data[self.DIMS].zero, data[self.DIMS].nonneg
        return data, inverse

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> dict:
        given = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        options: dict[str, Any] = {"tol": _DEFAULT_TOL} | self._options | _checked(given)
        cache = {} if solver_cache is None else solver_cache
        with jax.enable_x64(True):
            began = time.perf_counter()
            model = _model(data)
            built = time.perf_counter()
            if verbose:
                print(model.describe())
            # Presolve reads the numbers, so new parameter values may move the variables.
            last = cache.get(self.name()) if warm_start else None
            start = last["solution"] if last and model.same_layout(last["model"]) else None
            solution = solve(model.problem, warm_start=start, verbose=verbose, **options)
            solution = jax.device_get(solution)
            result = {"model": model, "solution": solution}
            if int(solution.status) == Status.SOLVED:
                cache[self.name()] = result
            elif int(solution.status) not in _STATUSES:
                raise SolverError(f"jaxblock failed: {solution.explain()}")
        return result | {"setup": built - began, "solve": time.perf_counter() - built}

    def invert(self, solution: dict, inverse_data: Any) -> results.Solution:
        model: ConicProgram = solution["model"]
        answer: Solution = solution["solution"]
        status = _STATUSES[model.status(answer)]
        stats = {
            settings.SETUP_TIME: solution["setup"],
            settings.SOLVE_TIME: solution["solve"],
            settings.NUM_ITERS: int(answer.iterations),
            settings.EXTRA_STATS: {"model": model, "solution": answer},
        }
        if status == settings.UNBOUNDED:
            return results.failure_solution(status, stats)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(
            model.dual(answer), utilities.extract_dual_value, constraints
        )
        if status == settings.INFEASIBLE:
            return results.failure_solution(status, stats, duals)
        value = model.objective(answer) + inverse_data[settings.OFFSET]
        primals = {inverse_data[self.VAR_ID]: model.primal(answer)}
        return results.Solution(status, value, primals, duals, stats)


def _checked(options: dict) -> dict:
    for key in options.keys() - _OPTIONS:
        raise TypeError(f"unknown option {key!r}; jaxblock takes {', '.join(_OPTIONS)}")
    return options


def _model(data: dict) -> ConicProgram:
    dims, c = data[Solver.DIMS], data[settings.C]
    cones: list[tuple[type, int]] = [(SecondOrderCone, length) for length in dims.soc]
    cones += [(PSDCone, order * (order + 1) // 2) for order in dims.psd]
    A = sp.csr_array(data[settings.A], copy=True)
    P = sp.csr_array(data.get(settings.P, (len(c), len(c))))
    A.sum_duplicates()
    A.eliminate_zeros()
    lower, upper = (
        np.full(len(c), default) if data[key] is None else np.array(data[key], float)
        for key, default in ((settings.LOWER_BOUNDS, -np.inf), (settings.UPPER_BOUNDS, np.inf))
    )
    return ConicProgram(c, (P + P.T) / 2, A, data[settings.B], lower, upper, dims.zero, cones)
