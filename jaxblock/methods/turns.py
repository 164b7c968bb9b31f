"""What happens to one lane: its start, a turn of a first-order method, and a look for a proof."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import HOT, packed, select, update_if
from jaxblock.core import certificates, start
from jaxblock.core.certificates import Ray
from jaxblock.core.flat import Flat
from jaxblock.core.lanes.lanes import opened, packed_like
from jaxblock.core.residuals import Tested, evaluate, signed
from jaxblock.core.standard_form import Point, Standard
from jaxblock.core.workspace import RUNNING, Factors, Work, factorise
from jaxblock.methods import records
from jaxblock.methods.base import Extra, Method, State
from jaxblock.methods.control import (
    ABSTAINS,
    FIRST_ORDER,
    ON_ITS_WAY,
    WAITING,
    Control,
    Limits,
    Progress,
    judged,
    narrowed,
    rounded,
)
from jaxblock.methods.sgs.method import SGSADMM
from jaxblock.methods.sgs.step import Iterate
from jaxblock.solution import Solution, Start, Status

# The most turns that pass without a test.
_MAX_SKIP = 5
# The fewest turns without a better point that can end a solve.
_PATIENCE = 100


def as_ray(std: Standard, point: Point) -> Ray:
    flat = Flat(std)
    return Ray(flat.variables.join(point.x).full(), flat.of_rows(point.y).full())


def untested(std: Standard, wide: np.dtype, point: Point) -> Tested:
    """A point that has every multiplier, before its test."""
    z, s = map(Flat(std).variables.join, (point.z, point.s))
    kept = s if any(part.function for part in std.own) else None
    scores = packed([np.inf] * 6 + [np.nan], wide)
    return narrowed(Tested(*as_ray(std, point), z, kept, point.Qw, scores), std.given)


def first_progress(
    method: Method | None, history: int, work: Work, status: Array, warm: Solution | Start | None
) -> tuple[Extra, Progress]:
    """The state before the first step, and the method's constants."""
    point, steps = (start.cold(work), None) if warm is None else start.warm(work, warm)
    extra = method and method.precompute(work)
    state = method and method.init(work, extra, point, steps)
    control, log = Control.first(status, work.plan.wide), records.blank(history, work.std.given)
    best = untested(work.std, work.plan.wide, point)
    return extra, Progress(control, best, as_ray(work.std, point), log, state)


def turn(
    method: Method, gap: int, verbose: bool, work: Work, extra: Extra, limits: Limits, old: Progress
) -> Progress:
    """`check_every` steps, and a test if one is due. Refits, if any, are `gap` steps apart."""
    control, every = old.control, method.check_every
    budget = jnp.maximum(limits.max_iter - control.iterations, 1).astype(jnp.int32)
    done = control.first_order.astype(jnp.int32)
    state = method.observe(opened(old.state), control.lag)
    with HOT.entered():
        state, point = method.advance(work, extra, state, done, budget)
    point = point._replace(y=signed(work.std, point.y))
    steps = control.first_order + jnp.minimum(budget, every)
    changes = {"first_order": steps, "count": control.count + 1, "ticks": control.ticks + 1}
    if gap and isinstance(method, SGSADMM):
        ready = (state.epoch == 0) & (steps >= jnp.maximum(control.next_refit, gap))
        stands = jnp.where(ready, WAITING, ON_ITS_WAY)
        changes["refit"] = jnp.where(method.diverges(work, state), ABSTAINS, stands)
    due = (control.count + 1 >= control.next_test) | (budget <= every)
    # Skipping a test saves an accelerator less than the wait at a branch costs.
    control, due = control.written(**changes), due if on_cpu() else jnp.ones((), bool)

    def test() -> tuple[Control, Tested, Any]:
        std = work.wide
        new, _ = evaluate(std, work.typical, rounded(std, point), method.projects)
        changes, best = judged(control, opened(old.best), new, limits)
        # A test costs about six first-order steps. So for each digit that the error lacks it waits
        # a turn, or more in a long solve; but never longer than the solve has run.
        wait = every / 20 + control.iterations / 400 if every > 1 else 0
        primal, dual = new.scores[0], functools.reduce(jnp.maximum, new.scores[1:5])
        above, below = (packed(a, std.dtype) for a in ([new.error, primal], [control.goal, dual]))
        lacking, lag = jnp.log(above / below)
        skip = jnp.nan_to_num(wait * lacking / np.log(10))
        skip = jnp.floor(jnp.clip(jnp.minimum(skip, control.count), 1, _MAX_SKIP))
        lag = jnp.where((dual <= 3 * control.goal) & (primal > control.goal), lag, 0)
        tested = control.written(next_test=control.count + skip, lag=lag, **changes)
        history = records.noted(old.history, verbose, tested, new.scores, due)
        return tested, packed_like(old.best, best), history

    control, best, history = update_if(due, test, (control, old.best, old.history))
    latest, state = packed_like((old.latest, old.state), (as_ray(work.std, point), state))
    return Progress(control, best, latest, history, state)


def look(work: Work, control: Control, latest: Ray, mark: Ray) -> tuple[Control, Ray]:
    """Test as a ray the whole point, which settles best, or its move, which settles early.

    `mark` is the point at the last look, or the proof.
    """
    std, wanted = work.wide, control.wants_look()
    whole = control.looks == 2 * jnp.floor(control.looks / 2)
    point, before = (Ray(*(a.astype(std.dtype) for a in own)) for own in (latest, mark))
    ray = jax.tree.map(lambda new, old: jnp.where(whole, new, new - old), point, before)
    found = certificates.examine(
        std, work.typical, point, ray, control.looks / 2, float(jnp.finfo(work.std.dtype).eps)
    )
    # A linear program may stay as long at one error, but its iterates then drift.
    eps, first_order = float(jnp.finfo(std.given).eps), control.method == FIRST_ORDER
    waited = control.count - control.improved > jnp.maximum(control.improved, _PATIENCE)
    still = ~whole & found.still
    stalled = first_order & waited & ((control.least < 100 * eps) | still)
    proven = found.infeasible | found.unbounded
    proof = jnp.where(found.infeasible, Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE)
    gap = jnp.where(first_order, jnp.maximum(5, jnp.floor(control.count / 20)), 1)
    control = control.written(
        wanted,
        status=jnp.where(proven, proof, jnp.where(stalled, Status.STALLED, RUNNING)),
        verdict=jnp.where(proven, proof, control.verdict),
        looks=jnp.where(control.looks < 5, control.looks + 1, 0),
        next_look=control.count + gap,
    )
    ray = Ray(*(a.astype(work.std.dtype).full() for a in found.ray))
    return control, select(wanted, select(proven, ray, latest), mark)


def refit(
    method: SGSADMM, gap: int, work: Work, control: Control, state: State, last: Iterate
) -> tuple[Control, State, Iterate, Factors]:
    """Factorise for weights that suit the move since the `last` refit, in the lanes that wait."""
    counted = control.runs(FIRST_ORDER) & (control.refit == WAITING)
    scaling, state = method.refitted(work, state, last, counted)
    later = control.first_order + jnp.maximum(jnp.floor(control.first_order / 10), gap)
    control = control.written(counted, refit=ON_ITS_WAY, next_refit=later)
    last = select(counted, method.restart_point(state), last)
    return control, state, last, factorise(work.plan, work.std, scaling)
