"""From a prepared problem to a result, by whichever method was asked for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._stages import fetch, stage
from jaxblock.core import costs, start
from jaxblock.core.newton.planning import Outline
from jaxblock.core.start import Warm
from jaxblock.core.workspace import RUNNING, Factors, Work, with_factors
from jaxblock.methods import driver
from jaxblock.methods.auto import Auto, Brief, Rounds
from jaxblock.methods.base import Extra, Method
from jaxblock.methods.driver import NEVER, Limits, Progress, Run, Search
from jaxblock.methods.records import Monitor
from jaxblock.methods.result import Result, blank, updated
from jaxblock.methods.second_order import phases
from jaxblock.methods.second_order.interior_point import InteriorPoint
from jaxblock.methods.sgs.method import SGSADMM


def run(
    method: Method,
    outline: Outline,
    history: int,
    work: Work,
    status: Array,
    factors: Factors | None,
    warm: Warm | None,
    limits: Limits,
    monitor: Monitor,
) -> tuple[Result, Factors | None]:
    """Solve, in the lanes whose `status` is `RUNNING`. Also gives sGS-ADMM's last factors."""
    if isinstance(method, InteriorPoint):
        plan, lanes = phases.required_plan(outline), fetch(status) == RUNNING
        result = blank(history, work, status)
        work = phases.strict(work, result.best.point, limits.tol)
        result = phases.interior(work, plan, result, limits, lanes, monitor)
        lanes = phases.near(result) & (monitor.stopped is None)
        return phases.polished(work, plan, result, lanes), None

    survey = outline.survey() if isinstance(method, Auto) else None
    if isinstance(method, SGSADMM):
        brief = survey is not None and survey.cheap and survey.barrier
        options: dict[str, Any] = dict(vars(method))
        options["refit"] &= factors is None and not (brief and monitor.eager)
        method = (Brief if brief and options["refit"] else SGSADMM)(**options)
    full = with_factors(work, factors)
    extra, progress, search, result = _start(method, history, full, warm, status)
    now = Run(progress, search, full.factors)
    if isinstance(method, SGSADMM) and survey is not None and survey.possible:
        now, result = Rounds(method, outline, work, limits, monitor).run(now, result)
        return result, now.factors
    monitor.begin(0, costs.step(full) if isinstance(method, SGSADMM) else np.inf)
    now = driver.run(method, work, extra, now, limits, NEVER, monitor)
    return updated(work, result, now, "first_order"), now.factors


@stage(static=2, once=True)
def _start(
    method: Method, history: int, work: Work, warm: Warm | None, status: Array
) -> tuple[Extra, Progress, Search, Result]:
    extra, result = method.precompute(work), blank(history, work, status)
    point, steps = (result.best.point, None) if warm is None else start.warm(work, warm)
    progress, search = driver.start(
        method, work, extra, point, steps, status, jnp.int32(0), result.history
    )
    return extra, progress, search, result._replace(best=progress.best._replace(point=point))
