"""Timing jaxblock itself: analysis, scaling and factors count, and compilation does not."""

import copy
from collections.abc import Sequence
from typing import Any

from bench import check
from bench.flat import Flat, dual, primal
from bench.instances import Instance, flatten_model
from bench.isolate import Result, best_of

# What a duality gap must reach before its objective stands in for an unpublished optimum.
_PROOF = check.ACCURACY / 10


class Subject:
    """An instance, flattened once and solved as often as needed, each time from scratch."""

    def __init__(self, instance: Instance) -> None:
        self.model = instance.build()
        self._compiling: dict[str, float] = {}
        self._pristine = copy.deepcopy(self.model.problem)
        self.flat = flatten_model(self.model)
        self.optimum = instance.optimum()

    def solve(self, **options: Any) -> tuple[Any, dict[str, float]]:
        from jaxblock.api.timed import run
        from jaxblock.core.newton import planning

        # A sparsity pattern caches its analysis, so each solve gets an untouched copy.
        planning.forget()
        return run(copy.deepcopy(self._pristine), **options)

    def measure(
        self, limit: float, method: str = "auto", tolerances: Sequence[float] = check.TOLERANCES
    ) -> tuple[Result, Any]:
        """The checked result, and its solution."""
        from jaxblock import Status

        for tol in tolerances:

            def once(tol: float = tol) -> tuple[Any, float]:
                solution, seconds = self.solve(method=method, tol=tol, time_limit=limit)
                self._compiling[method] = self._compiling.get(method, 0) + seconds["compile"]
                return solution, seconds["solve"]

            solution, seconds = best_of(once)
            status = Status(int(solution.status))
            if self.optimum is None and status == Status.SOLVED:
                options = {"method": method, "time_limit": min(limit, 2 + 2 * seconds)}
                tight, _ = self.solve(tol=_PROOF / 100, **options)
                self.optimum = proven_optimum(self.flat, tight)
            result = check.judge(check.measure(self.flat, primal(solution)), self.optimum)
            result |= {"seconds": seconds, "compile": self._compiling[method], "tol": tol}
            result |= {"steps": int(solution.iterations), "status": status.name.lower()}
            if status != Status.SOLVED:
                limited = status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT)
                return result | {"outcome": "limit" if limited else "failed"}, solution
            if result["outcome"] != "failed":
                break
        return result, solution


def proven_optimum(flat: Flat, solution: Any) -> float | None:
    """The solution's objective, if NumPy finds it feasible with no duality gap."""
    x = primal(solution)
    proven = (
        flat.kind in ("lp", "qp")
        and check.infeasibility(flat, x) <= _PROOF
        and check.suboptimality(flat, x, dual(solution)) <= _PROOF
    )
    return check.objective(flat, x) if proven else None
