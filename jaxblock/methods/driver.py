"""The loops that every method runs under, for one problem or for the lanes of a batch.

Each round moves the lanes on in the schedule, runs those in a first-order phase, runs those in a
Newton phase, looks for certificates, and refits. A lane leaves a loop when it needs one of the
others, so each piece of work is in the program once, and outside a trace is compiled when needed.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock._stages import loop, stage, traced, when
from jaxblock._tree import anew, any_lane, over_lanes, replace
from jaxblock.core.certificates import Ray
from jaxblock.core.lanes.lanes import Lanes, opened, unwrapped
from jaxblock.core.newton.planning import NewtonPlan
from jaxblock.core.newton.sparse import SparsePlan
from jaxblock.core.workspace import Factors, Work
from jaxblock.methods import records, schedule, turns
from jaxblock.methods.base import Extra, Method
from jaxblock.methods.control import (
    DONE,
    FIRST_ORDER,
    INTERIOR,
    ON_ITS_WAY,
    POLISH,
    WAITING,
    Control,
    Limits,
    Progress,
)
from jaxblock.methods.records import Monitor
from jaxblock.methods.schedule import Course, Table
from jaxblock.methods.second_order import newton
from jaxblock.methods.sgs.step import Iterate


class Run(NamedTuple):
    """All that changes during a solve. `progress.state` is the first-order method's."""

    progress: Progress
    newton: newton.State | None
    mark: Ray  # see `turns.look`
    refitted: Iterate | None  # where the last refit was made
    factors: Factors | None


def _first_order_priority(control: Control, course: Course, pause: Any) -> Any:
    going = control.runs(FIRST_ORDER) & schedule.has_time(control, course) & ~control.wants_look()
    return (going & (control.refit != WAITING) & (control.ticks < pause)) / (1 + control.count)


def _newton_priority(control: Control, pause: Any) -> Any:
    going = (control.runs(POLISH) | control.runs(INTERIOR)) & ~control.wants_look()
    return (going & (control.ticks < pause)) / (1 + control.count)


def _turn(turn: Callable[..., Progress]) -> Callable[[Any, Progress], Progress]:
    return lambda fixed, now: turn(*anew(fixed[:3], now.control.values), now)


def _is_small(lanes: Lanes, *arguments: Any) -> bool:
    return lanes.size is None and arguments[-2][0].std.flat


@stage(static=4, brief=_is_small)
def _first_order(
    lanes: Lanes, method: Method, gap: int, verbose: bool, fixed: Any, progress: Progress
) -> Progress:
    return lanes.loop(
        lambda fixed, now: _first_order_priority(now.control, *fixed[3:]),
        _turn(functools.partial(turns.turn, method, gap, verbose)),
        fixed,
        progress,
        method.stepping,
    )


@stage(static=3)
def _newton(
    lanes: Lanes, interior: bool, verbose: bool, fixed: Any, progress: Progress
) -> Progress:
    return lanes.loop(
        lambda fixed, now: _newton_priority(now.control, fixed[3]),
        _turn(functools.partial(newton.turn, interior, verbose)),
        fixed,
        progress,
    )


@stage(static=3, once=True)
def each(lanes: Lanes, f: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
    """A stage that is `f(*static, *arguments)` in each lane."""
    return lanes.map(lambda *own: f(*static, *opened(own)), *arguments)


@stage(static=3, once=True)
def carried(lanes: Lanes, f: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
    """The same, for results that a loop will carry."""
    return lanes.spread(each(lanes, f, static, *arguments))


def _blank(lanes: Lanes, interior: bool, work: Work) -> newton.State:
    return lanes.pack(newton.blank(interior, work), work.std.flat)


def _looked(lanes: Lanes, work: Work, *arguments: Any) -> tuple[Control, Ray]:
    control, mark = turns.look(work, *arguments)
    return control, lanes.pack(mark, work.std.flat)


def _refitted(lanes: Lanes, method: Any, gap: int, *arguments: Any) -> tuple[Any, ...]:
    control, state, last, factors = turns.refit(method, gap, *arguments)
    return control, lanes.pack(state), lanes.pack(last), factors


def _when(
    condition: Any, stage: Callable[[Run], dict[str, Any]], names: tuple[str, ...], run: Run
) -> Run:
    """`stage` gives a new control and these fields, and only they pass through the branch."""
    old = run._asdict() | run.progress._asdict()

    def changed(new: dict[str, Any]) -> Run:
        new = old | new
        progress = Progress(*(new[name] for name in Progress._fields))
        return Run(progress, *(new[name] for name in Run._fields[1:]))

    passed = {name: old[name] for name in ("control", *names)}
    return changed(when(condition, lambda own: stage(changed(own)), passed))


@dataclass
class Driver:
    """One solve. `course` and `plan` may need an analysis, which `settle` makes in time."""

    lanes: Lanes
    table: Table
    method: Method | None  # the first-order one
    work: Work  # without its factors, which change
    extra: Extra
    limits: Limits
    monitor: Monitor
    course: Course
    settle: Callable[[], tuple[Course, NewtonPlan | None]] | None
    gap: int = 0  # the steps between refits, or 0 for none
    step: float = math.inf  # about the seconds of a first-order step
    plan: NewtonPlan | None = None

    def run(self, run: Run) -> Run:
        self._traced = traced(run)
        self._interior = any(phase.method == INTERIOR for phase in self.table)
        if self._traced or self.method is None:
            self._settle()
        if self._traced and self.plan is not None:
            run = self.with_newton(run)

        def going(run: Run) -> Any:
            return self._any(self._control(run).method != DONE) & (self.monitor.stopped is None)

        return loop(going, self._round, run)

    def with_newton(self, run: Run) -> Run:
        if run.newton is not None:
            return run
        static = self.lanes, self._interior
        return run._replace(newton=carried(self.lanes, _blank, static, self.work))

    def _settle(self) -> None:
        if self.settle is not None:
            (self.course, self.plan), self.settle = self.settle(), None

    def _control(self, run: Run) -> Control:
        """The control of all lanes: outside a trace, on the host."""
        values = unwrapped(run.progress.control).values
        return Control(values if self._traced else np.asarray(values))

    def _any(self, flags: Any) -> Any:
        return any_lane(over_lanes(jnp.any, flags.ravel())) if self._traced else flags.any()

    def _round(self, run: Run) -> Run:
        run = self._moved_on(run)
        if self.method is not None:
            run = self._timed(FIRST_ORDER, self.method.check_every * self.step, self._step, run)
        if self.plan is not None:
            # Lanes wait for those that are still stepping, so that each factorisation serves many.
            batched = self.lanes.size is not None and self.method is not None
            held = batched and self._any(self._control(run).method == FIRST_ORDER)
            run = self._timed(POLISH, self.plan.seconds, self._newton_step, run, held)
        if any(phase.reported for phase in self.table):
            run = _when(self._any(self._control(run).wants_look()), self._look, ("mark",), run)
        if self.gap:
            control = self._control(run)
            stepping = control.runs(FIRST_ORDER) & schedule.has_time(control, self.course)
            waiting, coming = (
                self._any(stepping & (control.refit == k)) for k in (WAITING, ON_ITS_WAY)
            )
            run = _when(waiting & ~coming, self._refit, ("state", "refitted", "factors"), run)
        return run

    def _moved_on(self, run: Run) -> Run:
        if not (self._traced or schedule.has_ended(self._control(run), self.course).any()):
            return run
        every = 1 if self.method is None else self.method.check_every
        static = self.table, every, self.work.std.given, bool(self.course.exact)
        old = run.progress.control
        control = carried(self.lanes, schedule.moved_on, static, self.limits, self.course, old)
        new = run._replace(progress=run.progress._replace(control=control))
        # A solve that ends in its first phase never asks what the Newton system would cost.
        if self.settle is not None:
            now = self._control(new)
            if ((now.phase > 0) & (now.method != DONE)).any():
                self._settle()
                return self._moved_on(run)
        if self.monitor.verbose and len(self.table) > 1:
            names = tuple(phase.name for phase in self.table)
            records.show_phases(names, self._control(run), self._control(new))
        return new

    def _timed(
        self, kind: int, seconds: float, go: Callable[[Run, Any], Run], run: Run, held: Any = False
    ) -> Run:
        """Run a loop, unless it is `held`. Outside a trace it returns to Python now and then."""
        if self._traced:
            return go(run, math.inf if held is False else jnp.where(held, 0, math.inf))
        before = self._control(run)
        if kind == FIRST_ORDER:
            active = _first_order_priority(before, self.course, math.inf) > 0
        else:
            active = _newton_priority(before, math.inf) > 0
        if held or not active.any() or self.monitor.stopped is not None:
            return run
        first = np.where(active, before.ticks, np.inf).min()
        run = go(run, np.asarray(first + self.monitor.stretch(kind, seconds * active.sum())))
        after = self._control(run)
        self.monitor.report(kind, (after.ticks - before.ticks).max(), after, run.progress.best)
        return run

    def _step(self, run: Run, pause: Any) -> Run:
        fixed = replace(self.work, factors=run.factors), self.extra, self.limits, self.course, pause
        static = self.lanes, self.method, self.gap, self.monitor.verbose
        return run._replace(progress=_first_order(*static, fixed, run.progress))  # type: ignore[arg-type]

    def _newton_step(self, run: Run, pause: Any) -> Run:
        assert self.plan is not None
        run = self.with_newton(run)
        fixed = self.work, tables(self.plan, self._traced), self.limits, pause
        own = run.progress._replace(state=run.newton)
        own = _newton(self.lanes, self._interior, self.monitor.verbose, fixed, own)
        return run._replace(progress=own._replace(state=run.progress.state), newton=own.state)

    def _look(self, run: Run) -> dict[str, Any]:
        arguments = self.work, run.progress.control, run.progress.latest
        control, mark = carried(self.lanes, _looked, (self.lanes,), *arguments, run.mark)
        return {"control": control, "mark": mark}

    def _refit(self, run: Run) -> dict[str, Any]:
        work, (control, *_, state) = replace(self.work, factors=run.factors), run.progress
        static = self.lanes, self.method, self.gap
        *own, factors = each(self.lanes, _refitted, static, work, control, state, run.refitted)
        control, state, refitted = self.lanes.spread(own)
        return {"control": control, "state": state, "refitted": refitted, "factors": factors}


def tables(plan: NewtonPlan, in_trace: bool) -> SparsePlan | None:
    # Under a trace they are constants, which XLA would fold, slowly.
    constant = plan.tables is not None and in_trace
    return jax.lax.optimization_barrier(plan.tables) if constant else plan.tables
