"""The one way to run a solve, traced or not, and the rule that differentiates it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxblock._stages import fetch, stage, traced, tracing
from jaxblock._tree import replace
from jaxblock.api import derivatives
from jaxblock.api.convert import as_point, as_solution, as_warm, has_point
from jaxblock.core.linearization import Context
from jaxblock.core.newton.planning import NewtonPlan, Outline
from jaxblock.core.plan import Plan
from jaxblock.core.residuals import complete
from jaxblock.core.standard_form import Part, Standard
from jaxblock.core.workspace import Factors, Work, prepare, with_factors
from jaxblock.derivative import Derivative
from jaxblock.methods import Auto, InteriorPoint, Method, dispatch
from jaxblock.methods.driver import Limits
from jaxblock.methods.records import Monitor
from jaxblock.methods.result import Result, blank
from jaxblock.methods.second_order import phases
from jaxblock.prox import Projection, Prox, Separable
from jaxblock.solution import Solution, Start, Status

# Outside a trace, a polish whose factor takes longer than this waits until a gradient needs it.
_DEFERRED_SECONDS = 0.02


class Settings(NamedTuple):
    """What is static in a solve."""

    method: Method
    outline: Outline
    history: int
    verbose: bool
    derivative: Derivative

    def newton(self) -> NewtonPlan | None:
        """The plan of the derivative's direct solve, if it is to have one."""
        return self.outline.newton() if self.derivative.direct else None


class Data(NamedTuple):
    """What a solve is differentiable in."""

    plan: Plan
    smoothing: Array | None


class Given(NamedTuple):
    limits: Limits
    warm_start: Solution | Start | None
    factors: Factors | None


class Ended(NamedTuple):
    solution: Solution
    work: Work
    result: Result


def solve(settings: Settings, monitor: Monitor, data: Data, given: Given) -> Solution:
    if _closes_over_tracers(data.plan):
        return jax.jit(functools.partial(_differentiable, settings, monitor))(data, given)
    if tracing(data, given):
        return _differentiable(settings, monitor, data, given)
    return _stages(settings, monitor, data, given).solution


def _closes_over_tracers(plan: Plan) -> bool:
    """Whether a caller's function holds a value of a `vmap`, which its arguments would not show."""

    def own(node: Any) -> bool:
        return isinstance(node, Separable | Projection | Prox)

    if not any(map(own, jax.tree.leaves(plan.problem, is_leaf=own))) or tracing():
        return False
    return traced(jax.make_jaxpr(_proxes)(plan).consts)


def _proxes(plan: Plan) -> Any:
    def calls(part: Part) -> Any:
        one, theta = jnp.ones(part.shape, plan.dtype), part.function
        return part.prox(one, one), theta and (theta.value(one), theta.prox(one, one))

    return [calls(part) for part in plan.standard().own]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(settings: Settings, monitor: Monitor, data: Data, given: Given) -> Solution:
    return _run(settings, monitor, data, given).solution


def _solve_jvp(settings: Settings, monitor: Monitor, primals: Any, tangents: Any) -> Any:
    """Outside `jit` the primals are numbers here, so the solve reuses its compiled stages."""
    fixed = jax.lax.stop_gradient(primals) if traced(primals) else primals
    ended = _run(settings, monitor, *fixed)
    plan = settings.newton()
    if not tracing(ended) and plan is not None and plan.seconds > _DEFERRED_SECONDS:
        attach = functools.partial(_deferred, settings)
    else:
        attach = functools.partial(_attached, linearised(settings, ended))
    rebuild, data, change = derivatives.moving(primals[0], tangents[0])
    return jax.jvp(lambda data: attach(rebuild(data), ended), (data,), (change,))


_differentiable.defjvp(_solve_jvp, symbolic_zeros=True)


@jax.jit
def _attached(context: Context, data: Data, ended: Ended) -> Solution:
    best = ended.result.best
    reported = replace(context, point=best.point, error=best.error, exact=ended.result.exact)
    return derivatives.attached(
        data.plan.standard(data.smoothing), context, reported, ended.solution
    )


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.checkpoint, static_argnums=0)
def _deferred(settings: Settings, data: Data, ended: Ended) -> Solution:
    """The polish is then in the backward pass, from which the objective's gradient drops it."""
    return _attached(linearised(settings, ended), data, ended)


def _run(settings: Settings, monitor: Monitor, data: Data, given: Given) -> Ended:
    if not tracing(data, given):
        return _stages(settings, monitor, data, given)
    if monitor.time_limit is not None or monitor.callback is not None:
        raise ValueError("time_limit and on_progress cannot be used under jit or vmap")
    return _traced_stages(settings, data, given)


def _stages(settings: Settings, monitor: Monitor, data: Data, given: Given) -> Ended:
    work, status = prepare(*data)
    warm = None if given.warm_start is None else _warm(work.std, given.warm_start)
    method, outline, history = settings[:3]
    result, factors = dispatch.run(
        method, outline, history, work, status, given.factors, warm, given.limits, monitor
    )
    stopped = np.asarray(-1 if monitor.stopped is None else monitor.stopped, np.int32)
    solution = _finish(work.std, result, given.limits.tol, stopped)
    return Ended(solution, replace(work, factors=factors), result)


@functools.partial(jax.jit, static_argnums=0)
def _traced_stages(settings: Settings, data: Data, given: Given) -> Ended:
    return _stages(settings, Monitor(settings.verbose), data, given)


_warm = stage(once=True)(as_warm)


@stage(once=True)
def _finish(std: Standard, result: Result, tol: ArrayLike, stopped: np.ndarray) -> Solution:
    """`SOLVED` is decided here, by the residuals of the point that is returned."""
    status = jnp.where(has_point(result.status) & (stopped >= 0), stopped, result.status)
    status = jnp.where(result.best.error <= tol, Status.SOLVED, status)
    return as_solution(std, result, status.astype(jnp.int32))


def linearised(settings: Settings, ended: Ended) -> Context:
    """The point at which to differentiate: the polished one, if the Newton system is affordable."""
    return (_traced_context if tracing(ended) else _context)(settings, ended)


def _context(settings: Settings, ended: Ended) -> Context:
    (solution, work, result), plan, method = ended, settings.newton(), settings.method
    usable, options = has_point(fetch(solution.status)), settings.derivative
    if plan is None:
        work, (point, _, steps) = with_factors(work, work.factors), result.best
        return Context(work, point, result.error, result.exact, usable, None, steps, False, options)
    work = replace(work, factors=None)
    retry = isinstance(method, Auto | InteriorPoint) and settings.outline.survey().barrier
    # A point from a solve that was cut short far from the solution is differentiated as it is.
    result = phases.sharpened(work, plan, result, usable & phases.near(result), retry)
    point, tables = result.best.point, phases.tables(plan)
    return Context(work, point, result.error, result.exact, usable, tables, None, True, options)


_traced_context = jax.jit(_context, static_argnums=0)


def resumed(work: Work, solution: Solution) -> Ended:
    """What a solve that gave this solution had at its end."""
    point = complete(work.std, as_point(work.std, solution, "solution"))
    scores = jnp.array([*solution.residuals, solution.objective], work.std.dtype)
    result = blank(0, work, solution.status)
    return Ended(
        solution, work, result._replace(best=result.best._replace(point=point, scores=scores))
    )
