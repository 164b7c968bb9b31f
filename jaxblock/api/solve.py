"""The entry points: solve a problem, factorise it for many solves, or test a candidate."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np  # noqa: F401 (the example uses it)
from jax import Array

from jaxblock._stages import compiling, current_compiler
from jaxblock.api import options, run
from jaxblock.api.convert import as_point
from jaxblock.core.newton.planning import Outline
from jaxblock.core.plan import Plan, plan
from jaxblock.core.residuals import complete, evaluate
from jaxblock.core.scaling import equilibrate
from jaxblock.core.tolerances import magnitudes
from jaxblock.core.workspace import Factors, factorise
from jaxblock.derivative import Derivative
from jaxblock.methods import SGSADMM, Method
from jaxblock.methods.records import Monitor
from jaxblock.problem import Problem
from jaxblock.solution import Residuals, Solution, Start


def solve(
    problem: Problem,
    *,
    method: Method | str = "auto",
    tol: float | Array | None = None,
    max_iter: int | Array | None = None,
    warm_start: Solution | Start | None = None,
    smoothing: float | Array = 0.0,
    factors: Factors | None = None,
    history: int = 0,
    verbose: bool = False,
    derivative: Derivative | None = None,
    time_limit: float | None = None,
    on_progress: Callable[[int, Residuals, float], object] | None = None,
) -> Solution:
    """Solve a block-angular convex program.

    Works under `jit`, `vmap`, `scan` and both modes of differentiation. Numerical outcomes are
    reported in `status`, never raised.

    Args:
        method: a method object, or its command-line name.
        tol: the bound on every relative residual; 1e-5 in float64 and 1e-4 in float32.
        max_iter: the limit on steps; 100,000.
        warm_start: a solution of a problem with the same shapes, or a `Start`.
        smoothing: adds `smoothing / 2 * |x|^2` to the cost, so that the solution of a linear
            program varies with `c`. The result, and its derivatives, are those of that problem.
        factors: from `factorize`, for a problem with the same matrices.
        history: keep the residuals at up to this many points, in `Solution.history`. True is 256.
        verbose: print progress, at growing intervals.
        derivative: the options of the linear solve behind derivatives.
        time_limit: seconds, compilation apart, after which the best point so far is returned.
        on_progress: called every 0.25 to 2 seconds with the steps so far, and the best point's
            residuals and objective. Like `time_limit`, it cannot be used under `jit` or `vmap`.

    >>> from jaxblock import Blocks, Box
    >>> solution = solve(Problem(Blocks(Q=1.0, c=[-3.0, 0.25], domain=Box(-1, 1))))
    >>> print(np.round(solution.x[0], 3))
    [[ 1.   -0.25]]
    """
    with compiling(current_compiler()):
        monitor = Monitor(bool(verbose), True, options.as_time_limit(time_limit), on_progress)
        given = tol, max_iter, warm_start, smoothing, factors, history, derivative
        return monitored(problem, monitor, method, *given)


def monitored(
    problem: Problem,
    monitor: Monitor,
    method: Method | str,
    tol: Any = None,
    max_iter: Any = None,
    warm_start: Any = None,
    smoothing: Any = None,
    factors: Factors | None = None,
    history: int = 0,
    derivative: Derivative | None = None,
) -> Solution:
    method = options.as_method(method)
    layout = plan(problem, method)
    if factors is not None and factors.shapes != layout.signature:
        raise ValueError(
            "factors were computed for other shapes, another precision or another linear_solver: "
            f"{factors.shapes} against {layout.signature}"
        )
    settings = run.Settings(
        method,
        Outline.of(problem, method),
        options.as_history(history),
        monitor.verbose,
        options.as_derivative(derivative),
    )
    limits = options.as_limits(layout.dtype, tol, max_iter)
    data = run.Data(layout, options.as_smoothing(smoothing))
    return run.solve(
        settings, monitor, data, run.Given(limits, options.as_start(warm_start), factors)
    )


def factorize(problem: Problem, *, method: Method | str = "auto") -> Factors:
    """Scale and factorise a problem's matrices once, for `solve(..., factors=)`.

    The factors serve any problem with the same `A`, `D` and non-diagonal `Q`. With other matrices
    the solve may be slow or fail, but its test takes nothing from them.
    """
    return _factorize(plan(problem, options.as_method(method)))


def residuals(problem: Problem, candidate: Solution | Start) -> Residuals:
    """The residuals that `solve` stops on, for any candidate.

    Where a `Start` leaves out `z` or `s`, the best ones for its `x`, `y` and `y0` are used.
    """
    return _residuals(plan(problem, SGSADMM(linear_solver="cg")), options.as_start(candidate))


@jax.jit
def _factorize(layout: Plan) -> Factors:
    std = jax.lax.stop_gradient(layout.standard())
    return factorise(layout, std, equilibrate(std))


@jax.jit
def _residuals(layout: Plan, candidate: Solution | Start) -> Residuals:
    std, candidate = jax.lax.stop_gradient((layout.standard(), candidate))
    point = complete(std, as_point(std, candidate, "candidate"))
    return evaluate(std, magnitudes(std, equilibrate(std)), point)[0]
