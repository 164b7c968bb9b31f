"""A gradient together with its status."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxblock._calls import Applied, call
from jaxblock.api import derivatives, options, run
from jaxblock.api.solve import prepared
from jaxblock.core.newton.planning import Outline
from jaxblock.core.plan import check_is_problem, plan
from jaxblock.derivative import Derivative, DerivativeReport
from jaxblock.methods import Method
from jaxblock.problem import Problem
from jaxblock.solution import Solution, Start


def vjp(
    problem: Problem,
    solution: Solution,
    cotangent: Solution | Start,
    *,
    method: Method | str = "auto",
    smoothing: float | Array = 0.0,
    derivative: Derivative | None = None,
) -> tuple[Problem, DerivativeReport]:
    """The gradient of a loss in every number of `problem`, and a report on its accuracy.

    It is the gradient that `jax.grad` gives. It works under `jit` and `vmap`, with no callback.

    Args:
        solution: what `solve` gave for this problem.
        cotangent: the loss's gradient in the solution: `jax.grad(loss, allow_int=True)(solution)`,
            or a `Start` with the parts that are not zero.
        method, smoothing: as they were given to `solve`.

    Returns:
        A `Problem` of gradients; and the `status`, a `DerivativeStatus`, with the true relative
        `residual` and the `iterations` of the linear solve.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    check_is_problem(problem)
    found: list[Any] = []

    def laid_out(problem: Problem) -> tuple[list[Array], run.Data]:
        problem, chosen = prepared(problem, options.as_method(method))
        outline, wanted = Outline.of(problem, chosen), options.as_derivative(derivative)
        found.append(run.Settings(chosen, outline, 0, False, wanted))
        layout = plan(problem, chosen)
        return derivatives.floats(layout), run.Data(layout, options.as_smoothing(smoothing))

    numbers, pull_back, data = jax.vjp(laid_out, problem, has_aux=True)
    given = options.as_start(cotangent)
    weights = derivatives.Values(
        *(getattr(given, name, None) for name in derivatives.Values._fields)
    )
    arrays, structure = jax.tree.flatten(jax.lax.stop_gradient((data, solution, weights)))
    count, residual = (jax.ShapeDtypeStruct((), own) for own in (np.int32, data.plan.dtype))
    like = [*map(jax.typeof, numbers)], DerivativeReport(count, residual, count)  # type: ignore[arg-type]
    program = Applied(derivatives.pulled_back, (found[0],), structure)
    gradient, report = call(program, arrays, like, data.x64)
    return pull_back(gradient)[0], report
