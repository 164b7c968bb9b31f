"""The entry points: solve a problem, factorise it for many solves, or test a candidate."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxblock._calls import applied, in_bits
from jaxblock._stages import compiling, current_compiler
from jaxblock._target import holding, using
from jaxblock._tree import replace
from jaxblock.api import derivatives, options, run
from jaxblock.core.newton.planning import Outline
from jaxblock.core.plan import Plan, check_is_problem, plan, precision_of
from jaxblock.core.residuals import complete, evaluate
from jaxblock.core.scaling import equilibrate
from jaxblock.core.start import as_point
from jaxblock.core.workspace import Factors, factorise, prepare
from jaxblock.derivative import Derivative
from jaxblock.linalg import device
from jaxblock.methods import SGSADMM, Method, dispatch
from jaxblock.methods.records import Monitor
from jaxblock.problem import Blocks, Problem
from jaxblock.solution import Residuals, Solution, Start

Rule = Callable[[run.Settings, Monitor, run.Data, dispatch.Given], Solution]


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
        verbose: print progress at growing intervals, and each phase as it begins.
        derivative: the options of the linear solve behind derivatives.
        time_limit: seconds, compilation apart, after which the best point so far is returned.
        on_progress: called every 0.25 to 2 seconds with the steps so far, and the best point's
            residuals and objective. Like `time_limit`, it cannot be used under `jit` or `vmap`.

    >>> from jaxblock import Blocks, Box
    >>> solution = solve(Problem(Blocks(Q=1.0, c=[-3.0, 0.25], domain=Box(-1, 1))))
    >>> print(np.round(solution.x[0], 3))
    [[ 1.   -0.25]]
    """
    given: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "warm_start": warm_start}
    given.update(smoothing=smoothing, factors=factors, history=history, derivative=derivative)
    return solve_by(derivatives.solve, problem, method, verbose, time_limit, on_progress, **given)


def solve_by(
    rule: Rule,
    problem: Problem,
    method: Method | str = "auto",
    verbose: bool = False,
    time_limit: float | None = None,
    on_progress: Any = None,
    **given: Any,
) -> Solution:
    """`solve`, with this rule for its derivative. The other options are those of `monitored`."""
    with compiling(current_compiler()):
        monitor = Monitor(bool(verbose), options.as_time_limit(time_limit), on_progress)
        return monitored(problem, monitor, method, rule=rule, **given)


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
    rule: Rule = derivatives.solve,
) -> Solution:
    problem, method = prepared(problem, options.as_method(method))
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
    dispatch.check(method, settings.outline)
    limits = options.as_limits(layout.dtype, layout.wide, tol, max_iter)
    given = dispatch.Given(limits, options.as_start(warm_start), factors)
    data = run.Data(layout, options.as_smoothing(smoothing))
    return rule(settings, monitor, data, given)


def prepared(problem: Problem, method: Method) -> tuple[Problem, Method]:
    """The problem with the traced values that a caller's functions hold as leaves of its own.

    If one of those functions works only in float32, the method does so too.
    """
    check_is_problem(problem)
    dtype = precision_of(problem)
    with using(holding(problem)):
        widened = method.float64_inside and dtype != np.float64 and device.has_float64()
    if widened:
        # Whatever it raises here, it will raise again in its own type if that is not the cause.
        with contextlib.suppress(Exception), jax.enable_x64(True):
            return closed(problem, np.dtype(np.float64), True), method
        method = dataclasses.replace(method, float64_inside=False)
    return closed(problem, dtype, False), method


def closed(problem: Problem, dtype: np.dtype, strict: bool) -> Problem:
    def group(old: Blocks, size: int) -> Blocks:
        theta, domain = (
            term and term.closed(size, dtype, strict) for term in (old.theta, old.domain)
        )
        return replace(old, theta=theta, domain=domain)

    if not any(term and term.has_functions for g in problem.blocks for term in (g.theta, g.domain)):
        return problem
    return replace(
        problem, blocks=tuple(map(group, problem.blocks, (s.size for s in problem.shapes)))
    )


def factorize(problem: Problem, *, method: Method | str = "auto") -> Factors:
    """Scale and factorise a problem's matrices once, for `solve(..., factors=)`.

    The factors serve any problem with the same `A`, `D`, `T` and non-diagonal `Q`. With other
    matrices the solve may be slow or fail, but its test takes nothing from the factors.
    """
    problem, method = prepared(problem, options.as_method(method))
    layout = plan(problem, method)
    return applied(_factorize, (layout,), layout.wide == np.float64)


def residuals(problem: Problem, candidate: Solution | Start) -> Residuals:
    """The residuals that `solve` stops on, for any candidate.

    Where a `Start` leaves out `z` or `s`, the best ones for its `x`, `y` and `y0` are used.
    """
    problem, method = prepared(problem, SGSADMM(linear_solver="cg"))
    layout = plan(problem, method)
    return applied(_residuals, (layout, options.as_start(candidate)), layout.wide == np.float64)


def _factorize(layout: Plan) -> Factors:
    std = layout.standard()
    factors = factorise(layout, std, equilibrate(std))
    return factors if layout.dtype == np.float64 else in_bits(factors)


def _residuals(layout: Plan, candidate: Solution | Start) -> Residuals:
    work, _ = prepare(layout, None)
    point = complete(std := work.wide, as_point(std, candidate, "candidate"))
    return Residuals(*evaluate(std, work.typical, point)[0].scores[:-1].astype(layout.dtype))
