"""`solve_paths`, and its derivative."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import custom_vjp_primal_tree_values

from jaxblock._stages import compiling, current_compiler, traced
from jaxblock._tree import replace
from jaxblock.api import options
from jaxblock.core.precision import rounding
from jaxblock.generation.adjoint import Adjoint
from jaxblock.generation.loop import Generation, in_float64
from jaxblock.generation.pricing import Numbers, Pricing
from jaxblock.generation.rounds import State
from jaxblock.generation.routing import Record, Routing, as_solution
from jaxblock.methods.records import Monitor
from jaxblock.models.flows import FlowModel
from jaxblock.models.paths import Paths
from jaxblock.solution import Residuals, Status


def solve_paths(
    model: FlowModel,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Routing | None = None,
    time_limit: float | None = None,
    on_progress: Callable[[int, Residuals, float], object] | None = None,
) -> Routing:
    """Solve a flow or traffic model by generating the paths that it needs.

    Shortest paths are found on the host, so this works under `grad`, `vjp` and `jacrev`, but not
    under `jit` or `vmap`. No link may have a negative cost, and the objective may not be quadratic.

    Args:
        tol: the bound on the relative gap and overload; 1e-5 in float64 and 1e-4 in float32.
        max_iter: the limit on the master's steps; 100,000.
        warm_start: a routing of a model with the same network and objective.
        time_limit: seconds, compilation apart, after which no further round begins.
        on_progress: called before each round with the steps so far, and the best point's residuals
            and objective. `primal` is the overload.
    """
    with compiling(current_compiler()):
        monitor = Monitor(False, options.as_time_limit(time_limit), on_progress)
        return monitored(model, monitor, tol, max_iter, warm_start)


def monitored(
    model: FlowModel,
    monitor: Monitor,
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Routing | None = None,
) -> Routing:
    """`solve_paths` with the caller's own `Monitor`."""
    if type(model) is not FlowModel:
        raise TypeError(
            "model must come from multicommodity_flow or traffic_assignment, "
            f"not be a {type(model).__name__}"
        )
    earlier = None
    if warm_start is not None:
        if not isinstance(warm_start, Routing):
            raise TypeError(f"warm_start must be a Routing, not a {type(warm_start).__name__}")
        warm_start.paths.check_belong_to(model.network)
        if (name := warm_start._record.objective) != model.name:
            raise ValueError(f"warm_start has the objective {name}, not {model.name}")
        if warm_start._record.outcome.has_answer:
            earlier = warm_start._record.outcome.best.state
    if model.total.Q is not None:
        raise ValueError("the quadratic objective has no path generation: solve model.problem")
    tol = rounding(model.demand.dtype).tol if tol is None else options.as_tol(tol)
    job = _Job(model, monitor, float(tol), int(options.as_max_iter(max_iter)), earlier)
    total, classes = model.total, model.classes
    tolls = np.zeros((1, model.network.links)) if classes is None else classes.toll
    weight = np.ones(1) if classes is None else classes.weight
    upper = total.domain.upper  # type: ignore[union-attr]
    numbers = Numbers(model.weighted_demand, total.c, upper, total.theta, tolls)
    routing = _solved(job, numbers, weight)
    if classes is None:
        return routing
    return replace(routing, class_flows=routing.class_flows / classes.weight[:, None])


@dataclass(frozen=True, eq=False)
class _Job:
    """What is static in a solve. Of the model it uses no number, since those may be traced."""

    model: FlowModel
    monitor: Monitor
    tol: float
    max_iter: int
    earlier: State | None


def _run(job: _Job, numbers: Numbers, weight: Any) -> tuple[Routing, Generation]:
    if traced(numbers, weight):
        raise TypeError(
            "solve_paths finds paths on the host, so it cannot be used under jit or vmap, nor "
            "differentiated twice; there, solve PathModel(model, paths).problem"
        )
    numbers, weight = jax.tree.map(lambda a: np.array(a, float), (numbers, weight))
    network, dtype, classes = job.model.network, job.model.demand.dtype, job.model.classes
    labels = np.zeros(network.pairs, int) if classes is None else classes.of_pair
    # The flows are rounded to the caller's type, and can promise no more than that.
    reachable = max(job.tol, 4 * float(np.finfo(dtype).eps))
    with in_float64():
        generation = Generation(Pricing(network, labels, numbers), numbers)
        outcome = generation.run(job.earlier, reachable, job.max_iter, job.monitor)
    if outcome.status == Status.SOLVED and reachable > job.tol:
        outcome = outcome._replace(status=Status.STALLED)

    best, message = outcome.best, ""
    if outcome.status != Status.SOLVED:
        known = copy.copy(job.model)
        known.demand, known.capacity = numbers.demand / weight[labels], numbers.upper
        known.classes = classes and classes._replace(toll=numbers.class_toll, weight=weight)
        solution = as_solution(outcome)
        if outcome.status == Status.PRIMAL_INFEASIBLE:
            message = known.diagnose(solution)
        else:
            message = solution.explain().partition(": ")[2]
    paths = best.state.paths.take(np.argsort(best.state.paths.pair, kind="stable"))
    class_flows = generation.class_flows(paths)
    path_flows = paths.flow / weight[labels[paths.pair]]
    arrays = best.flows, best.prices, best.distance, class_flows, best.objective, path_flows
    routing = Routing(
        *jax.device_put([np.asarray(a, dtype) for a in arrays]),
        paths=Paths.unchecked(network, paths.pair, paths.matrix),
        status=outcome.status,
        gap=float(best.gap),
        overload=float(best.overload),
        iterations=outcome.history[-1][0],
        rounds=len(outcome.history),
        message=message,
        _record=Record(outcome, job.model.name),
    )  # type: ignore[misc]
    return routing, generation


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solved(job: _Job, numbers: Numbers, weight: Any) -> Routing:
    """`weight` only turns path flows into vehicles, which have no derivative."""
    return _run(job, numbers, weight)[0]


def _forward(job: _Job, numbers: Any, weight: Any) -> tuple[Routing, Any]:
    numbers, weight = custom_vjp_primal_tree_values((numbers, weight))
    routing, generation = _run(job, numbers, weight)
    adjoint = Adjoint(generation, routing._record.outcome, job.max_iter)
    return routing, jax.tree_util.Partial(adjoint, numbers)


def _backward(job: _Job, adjoint: Any, cotangent: Routing) -> tuple[Numbers | None, None]:
    return adjoint(cotangent), None


_solved.defvjp(_forward, _backward, symbolic_zeros=True)
