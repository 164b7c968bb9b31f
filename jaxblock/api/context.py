"""The point at which a solution is differentiated: the exact one, if that is affordable."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import cast, replace
from jaxblock.api.run import Data, Face, Kept, Settings, ending
from jaxblock.core.lanes.lanes import Lanes, opened
from jaxblock.core.linearization import Context
from jaxblock.core.newton.lifting import Lifted
from jaxblock.core.newton.planning import NewtonPlan
from jaxblock.core.precision import rounding
from jaxblock.core.residuals import complete
from jaxblock.core.start import as_point, has_point
from jaxblock.core.sweep import fitting_steps, initial_steps
from jaxblock.core.workspace import RUNNING, Work, prepare, with_factors
from jaxblock.linalg import vectors as v
from jaxblock.methods import auto, schedule, turns
from jaxblock.methods.control import FIRST_ORDER, Control, Limits, Progress, narrowed
from jaxblock.methods.driver import Driver, Run, tables
from jaxblock.methods.records import Monitor
from jaxblock.solution import Solution


def contexts(
    settings: Settings, data: Data, solution: Solution, kept: Kept
) -> tuple[Context, Context, Array]:
    """The context for the solution's derivative; and one for the objective's, with no polish.

    Last come the steps of the polish and of the interior point that the first took.
    """
    plan, usable, options = settings.newton(), has_point(solution.status), settings.derivative
    std, index = data.plan.standard(data.smoothing, wide=True), plan and tables(plan, True)
    error = solution.residuals.worst().astype(std.dtype)
    lifted = Lifted(std, plan is not None)
    point = complete(std, as_point(std, solution, "solution"))
    best = turns.untested(std, std.dtype, point)
    at = v.concatenate(*lifted.extended(narrowed(best, std.dtype))[:2]).full()
    if isinstance(kept, Face):
        (last, scales), exact = kept.opened(lifted), kept.ending[0] > 0
        context = Context(std, last, scales, error, exact, usable, index, None, None, True, options)
        # Unless it is exact, the Newton loop's point may be anything: it may not have run at all.
        reported = replace(context, at=v.where(exact, last, at))
        return reported if options.on_failure != "nan" else context, reported, kept.ending[1:]

    work, _ = prepare(data.plan, data.smoothing, wide=True)
    work = work if kept is None else replace(work, typical=cast(kept, std.dtype))
    scales, no = lifted.scales(work.typical), jnp.zeros((), bool)
    reported = Context(std, at, scales, error, no, usable, index, None, None, True, options)
    if plan is None:
        steps = fitting_steps(work, solution._steps) or initial_steps(work)
        reported = replace(reported, work=with_factors(work), steps=steps, direct=False)
        return reported, reported, jnp.zeros(2, jnp.int32)
    # A point from a solve that was cut short far from the solution is not polished.
    control = Control.first(jnp.where(usable, RUNNING, solution.status), std.dtype)
    control = control.written(error=error, method=jnp.where(usable, FIRST_ORDER, control.method))
    points: Any = [Lanes().pack(own, std.flat) for own in (best, turns.as_ray(std, point))]
    start = Progress(control, points[0], points[1], None, None)
    ended = _polished(settings, plan, work, start)
    assert ended.newton is not None
    exact = ended.progress.control.exact > 0
    at = v.where(exact, v.concatenate(*opened(ended.newton)[:2]), at)
    return replace(reported, at=at, exact=exact), reported, ending(ended.progress.control)[1:]


def _polished(settings: Settings, plan: NewtonPlan, work: Work, start: Progress) -> Run:
    table, limits = schedule.DERIVATIVE, Limits(rounding(work.std.given).tol, math.inf)
    table = table if settings.outline.survey().barrier else schedule.without_barrier(table)
    course = auto.course(math.inf, True, True, True)
    driver = Driver(Lanes(), table, None, work, None, limits, Monitor(), course, None, plan=plan)
    return driver.run(Run(start, None, start.latest, None, None))
