"""The entry points: solve a problem, factorise it for many solves, or test a candidate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import known
from jaxblock.api import derivatives
from jaxblock.api.convert import as_point, as_solution, starting_point
from jaxblock.core.residuals import complete, evaluate
from jaxblock.core.scaling import equilibrate
from jaxblock.core.sweep import initial_steps, metric
from jaxblock.core.tolerances import yardstick
from jaxblock.core.workspace import Factors, Plan, factorise, plan, prepare, signature
from jaxblock.methods import METHODS, SGSADMM, Method, driver
from jaxblock.problem import Problem
from jaxblock.solution import Residuals, Solution, Start, Status

DEFAULT_MAX_ITER = 100_000
_DEFAULT = SGSADMM()


def solve(
    problem: Problem,
    *,
    method: Method | str = _DEFAULT,
    tol: float | Array | None = None,
    max_iter: int | Array | None = None,
    warm_start: Solution | Start | None = None,
    smoothing: float | Array = 0.0,
    factors: Factors | None = None,
    history: int = 0,
    verbose: bool = False,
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

    >>> from jaxblock import Blocks, Box
    >>> solution = solve(Problem(Blocks(Q=1.0, c=[-3.0, 0.25], domain=Box(-1, 1))))
    >>> print(np.round(solution.x[0], 3))
    [[ 1.   -0.25]]
    """
    method = as_method(method)
    layout = plan(problem, method)
    if factors is not None and factors.shapes != signature(layout):
        raise ValueError(
            "factors were computed for other shapes, another precision or another linear_solver: "
            f"{factors.shapes} against {signature(layout)}"
        )
    options = as_limits(layout, tol, max_iter), as_start(warm_start), as_smoothing(smoothing)
    return _solve(layout, factors, *options, method, as_history(history), bool(verbose))


def factorize(problem: Problem, *, method: Method | str = _DEFAULT) -> Factors:
    """Scale and factorise a problem's matrices once, for `solve(..., factors=)`.

    The factors serve any problem with the same `A`, `D` and non-diagonal `Q`. With other matrices
    the solve may fail, but it is still tested on its own data.
    """
    return _factorize(plan(problem, as_method(method)))


def residuals(problem: Problem, candidate: Solution | Start) -> Residuals:
    """The residuals that `solve` stops on, for any candidate.

    Where a `Start` leaves out `z` or `s`, the best ones for its `x`, `y` and `y0` are used.
    """
    return _residuals(plan(problem, SGSADMM(linear_solver="cg")), as_start(candidate))


def as_method(method: Method | str) -> Method:
    found = METHODS.get(method) if isinstance(method, str) else method
    if not isinstance(found, Method):
        raise ValueError(f"method must be a method object or one of {list(METHODS)}, not {method}")
    return found


def as_tol(tol: Any) -> Any:
    """None stays None, since the default depends on the problem's precision."""
    if tol is not None:
        _require(tol, "tol must be a scalar, not negative", lambda value: value >= 0)
    return tol


def as_max_iter(max_iter: Any) -> Any:
    """The limit, cut to what the int32 count of steps can hold."""
    max_iter = DEFAULT_MAX_ITER if max_iter is None else max_iter
    _require(max_iter, "max_iter must be a scalar of at least 1", lambda value: value >= 1)
    return jnp.minimum(max_iter, 2**30) if known(max_iter) is None else min(max_iter, 2**30)


def as_smoothing(smoothing: Any) -> Any:
    """None for a plain 0, so that the program has no such term even where numbers are traced."""
    if smoothing is None or (isinstance(smoothing, int | float) and smoothing == 0):
        return None
    _require(smoothing, "smoothing must be a scalar, not negative", lambda value: value >= 0)
    return smoothing


def as_limits(layout: Plan, tol: Any, max_iter: Any) -> driver.Limits:
    tol = (1e-5 if layout.dtype == jnp.float64 else 1e-4) if tol is None else as_tol(tol)

    def scalar(value: Any, dtype: Any) -> Any:
        return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)

    return driver.Limits(scalar(tol, layout.dtype), scalar(as_max_iter(max_iter), np.int32))


def as_start(start: Any) -> Solution | Start | None:
    if not isinstance(start, Solution | Start | None):
        raise TypeError(f"expected a Solution or a Start, not {type(start).__name__}")
    if not isinstance(start, Start):
        return start

    def array(value: Any) -> Any:
        return jnp.asarray(value) if isinstance(value, list | tuple) else value

    def groups(values: Any) -> Any:
        return tuple(map(array, values)) if isinstance(values, list | tuple) else values

    return Start(
        groups(start.x), groups(start.y), array(start.y0), groups(start.z), groups(start.s)
    )


def as_history(history: Any) -> int:
    size = 256 if history is True else int(history)
    if size < 0 or size == 1:
        raise ValueError(f"history must be 0 or at least 2, not {history}")
    return size


def _require(value: Any, text: str, test: Any) -> None:
    concrete = known(value)
    if jnp.ndim(value) or (concrete is not None and not test(concrete)):
        raise ValueError(f"{text}, not {value}")


@functools.partial(jax.jit, static_argnames=("method", "history", "verbose"))
def _solve(
    layout: Plan,
    factors: Factors | None,
    limits: driver.Limits,
    warm_start: Any,
    smoothing: Any,
    method: Method,
    history: int,
    verbose: bool,
) -> Solution:
    std = layout.standard(None if smoothing is None else jnp.asarray(smoothing, layout.dtype))
    fixed, factors, limits, warm_start = jax.lax.stop_gradient((std, factors, limits, warm_start))
    work = prepare(layout, fixed, factors, method.refits)
    extra = method.precompute(work)
    progress = driver.start(method, work, extra, *starting_point(work, warm_start), history)
    work, progress = driver.run(method, work, extra, progress, limits, verbose=verbose)

    best, status = progress.best, progress.status
    context = derivatives.Context(
        work,
        metric(work, best.steps or initial_steps(work)),
        complete(fixed, best.point),
        error=jnp.minimum(best.residuals.worst(), 1e-3),
        usable=(status <= Status.ITERATION_LIMIT) | (status == Status.STALLED),
        tol=jnp.clip(limits.tol / 10, 10 * jnp.finfo(std.dtype).eps, 1e-4),
        max_steps=jnp.maximum(limits.max_iter, 1000),
    )
    point = derivatives.solution_point(std, context)
    objective = derivatives.optimal_value(std, point, context, best.objective)
    return as_solution(std, progress, point, objective)


@jax.jit
def _factorize(layout: Plan) -> Factors:
    std = jax.lax.stop_gradient(layout.standard())
    return factorise(layout, std, equilibrate(std))


@jax.jit
def _residuals(layout: Plan, candidate: Any) -> Residuals:
    std, candidate = jax.lax.stop_gradient((layout.standard(), candidate))
    point = complete(std, as_point(std, candidate, "candidate"))
    return evaluate(std, yardstick(std, equilibrate(std)), point)[0]
