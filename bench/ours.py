"""Timing `jaxblock.solve`, from scratch each time but for the programs that it has compiled."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import check
from bench.flat import Flat, dual, primal
from bench.instances import Instance, flatten_model
from bench.isolate import Result, attempt

# What a duality gap must reach before its objective stands in for an unpublished optimum.
_PROOF = check.ACCURACY / 10
# `solve` keeps its own time limit. This much more allows for compilation.
_GRACE = 300


class Subject:
    """An instance, flattened once and solved as often as needed."""

    def __init__(self, instance: Instance) -> None:
        self.model = instance.build()
        self._fresh = _fresh_problems(instance, self.model)
        self.flat = flatten_model(self.model)
        self.optimum = instance.optimum()

    def solve(self, limit: float, **options: Any) -> Any:
        """Presolve, the analysis of patterns, scaling and factors are all done anew."""
        import jax

        import jaxblock as jb
        from jaxblock.core.newton import planning

        planning.forget()
        return jax.block_until_ready(jb.solve(self._fresh(), time_limit=limit, **options))

    def measure(
        self, limit: float, judge: Callable[[Any], Result] | None = None, **options: Any
    ) -> Result:
        """The checked result, with the "seconds" of a call that has nothing left to compile."""
        from jax import monitoring

        from jaxblock import Status

        def judged(solution: Any) -> Result:
            status = Status(int(solution.status))
            result = {"steps": int(solution.iterations), "status": status.name.lower()}
            if status != Status.SOLVED:
                limited = status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT)
                return result | {"outcome": "limit" if limited else "failed"}
            if judge is not None:
                return result | judge(solution)
            if hasattr(self.model, "without_copies"):
                x = with_copies(solution)
                return result | check.judge(check.measure(self.flat, x), self.optimum)
            if self.optimum is None:
                self.optimum = proven_optimum(self.flat, self.solve(limit, tol=_PROOF / 10))
            return result | check.judge(check.measure(self.flat, primal(solution)), self.optimum)

        # A phase is compiled when it is first needed, which may be at this tolerance alone.
        compiled = []

        def listener(event: str, seconds: float, **_: Any) -> None:
            if event.endswith("backend_compile_duration"):
                compiled.append(seconds)

        def run() -> Any:
            monitoring.register_event_duration_secs_listener(listener)
            try:
                return self.solve(limit, **options)
            finally:
                monitoring.unregister_event_duration_listener(listener)

        result = attempt(run, judged, limit + _GRACE)
        return attempt(run, judged, limit + _GRACE) if compiled else result


def _fresh_problems(instance: Instance, model: Any) -> Callable[[], Any]:
    """Makes the problem with no analysis cached, in the form that the command line solves."""
    import jax

    from jaxblock.io.mps.parser import parse_mps
    from jaxblock.models.programs import FlatProgram

    if isinstance(model, FlatProgram):
        parsed = parse_mps(instance.path).flat(relax=False)
        return lambda: FlatProgram(parsed, size_classes=True).problem
    if hasattr(model, "without_copies"):
        return lambda: model.without_copies().problem
    leaves, structure = jax.tree.flatten(copy.deepcopy(model.problem))
    shared = {id(leaf): leaf for leaf in leaves}
    problem = structure.unflatten(leaves)
    return lambda: copy.deepcopy(problem, dict(shared))


def with_copies(solution: Any) -> np.ndarray:
    """A two-stage solution in the flat columns, where each scenario has the first stage too."""
    first, later = map(np.asarray, solution.x)
    return np.r_[first[0], np.c_[np.repeat(first, len(later), axis=0), later].ravel()]


def proven_optimum(flat: Flat, solution: Any, accuracy: float = _PROOF) -> float | None:
    """The solution's objective, if NumPy finds it feasible with no duality gap."""
    x = primal(solution)
    proven = (
        flat.kind in ("lp", "qp")
        and check.infeasibility(flat, x) <= accuracy
        and check.suboptimality(flat, x, dual(solution)) <= accuracy
    )
    return check.objective(flat, x) if proven else None
