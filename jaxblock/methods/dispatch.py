"""From a laid-out problem to the end of its run, by whichever method was asked for."""

import math
from typing import Any, NamedTuple

from jax import Array

from jaxblock._calls import from_bits
from jaxblock._tree import replace
from jaxblock.core import costs
from jaxblock.core.lanes.lanes import Lanes
from jaxblock.core.newton.planning import NewtonPlan, Outline
from jaxblock.core.plan import Plan
from jaxblock.core.workspace import Factors, Work, prepare, with_factors
from jaxblock.methods import auto, schedule, turns
from jaxblock.methods.auto import Auto
from jaxblock.methods.base import Extra, Method
from jaxblock.methods.control import Limits, Progress
from jaxblock.methods.driver import Driver, Run, carried, each
from jaxblock.methods.records import Monitor
from jaxblock.methods.schedule import Course
from jaxblock.methods.second_order.interior_point import InteriorPoint
from jaxblock.methods.sgs.method import SGSADMM
from jaxblock.solution import Solution, Start


class Given(NamedTuple):
    limits: Limits
    warm_start: Solution | Start | None
    factors: Factors | None


def check(method: Method, outline: Outline) -> None:
    """Raise if the method cannot take the problem."""
    if isinstance(method, InteriorPoint) and not outline.survey().barrier:
        raise ValueError(
            "the interior-point method needs a barrier, which a Projection or a Prox does not "
            "give; use method='auto' or 'sgs-admm'"
        )
    if isinstance(method, InteriorPoint) and outline.newton() is None:
        raise ValueError(
            "the interior-point method's factor would not fit in factor_memory; raise that, or "
            "use method='auto' or 'sgs-admm'"
        )


def newton_plan(method: Method, outline: Outline) -> NewtonPlan | None:
    """The plan of the solve's own Newton loop, if it has one."""
    if isinstance(method, InteriorPoint):
        return outline.newton()
    return auto.affordable(outline) if isinstance(method, Auto) else None


def _started(
    method: Method | None, history: int, plan: Plan, smoothing: Array | None, given: Given
) -> tuple[Work, Extra, Progress]:
    work, status = prepare(plan, smoothing)
    if method is None:
        return work, *turns.first_progress(None, history, work, status, None)
    work = with_factors(work, from_bits(given.factors))
    return work, *turns.first_progress(method, history, work, status, given.warm_start)


def _first_run(lanes: Lanes, flat: bool, refits: bool, progress: Progress) -> tuple[Progress, Any]:
    """The first restart point is the start, which counts its multipliers from zero."""
    own = {name: lanes.pack(getattr(progress, name), flat) for name in ("best", "latest")}
    last = lanes.pack(progress.state.anchor) if refits else None
    return progress._replace(state=lanes.pack(progress.state), **own), last


def run(
    lanes: Lanes,
    method: Method,
    outline: Outline,
    history: int,
    exact: bool,
    monitor: Monitor,
    data: tuple[Plan, Array | None],
    given: Given,
) -> tuple[Work, Run]:
    """If `exact`, the run goes on to the exact solution, which a derivative needs."""
    first = None if isinstance(method, InteriorPoint) else method
    work, extra, progress = each(lanes, _started, (first, history), *data, given)
    one, table = lanes.one(work), schedule.ALONE if first else schedule.INTERIOR_POINT
    step = costs.step(one) if isinstance(method, SGSADMM) else math.inf
    refits = isinstance(method, SGSADMM) and method.refit and given.factors is None
    survey = outline.survey() if isinstance(method, Auto | InteriorPoint) else None
    budget, cheap = math.inf, first is None or (survey is not None and survey.light)
    if isinstance(method, Auto) and survey is not None and survey.possible:
        table, budget = schedule.DEFAULT, auto.budget(method, outline, step, lanes.many, None)
        # Where the interior point is cheap, only a batch runs long enough to gain by refits.
        refits &= lanes.many or survey.tall or not (survey.cheap and survey.barrier)
    if survey is not None and survey.possible:
        table += schedule.DERIVATIVE
        table = table if survey.barrier else schedule.without_barrier(table)

    def settle() -> tuple[Course, NewtonPlan | None]:
        plan, most = newton_plan(method, outline), math.inf
        if isinstance(method, Auto) and plan is not None and outline.survey().barrier:
            most = auto.budget(method, outline, step, lanes.many, plan)
        return auto.course(most, plan is not None, cheap, exact), plan

    course, gap = auto.course(budget, True, cheap, exact), costs.refit_gap(one) if refits else 0
    bare = replace(work, factors=None)
    driver = Driver(
        lanes, table, first, bare, extra, given.limits, monitor, course, settle, gap, step
    )
    progress, last = carried(lanes, _first_run, (lanes, work.std.flat, gap > 0), progress)
    ended = driver.run(Run(progress, None, progress.latest, last, work.factors))
    return bare, driver.with_newton(ended) if exact else ended
