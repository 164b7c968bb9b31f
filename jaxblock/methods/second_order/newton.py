"""The one Newton loop, of the interior-point method and of the polish.

A turn tests the point, and unless its phase ends there, factorises the Newton system and steps. A
flag in the control picks the curvature and the right side: a barrier's, or the active set's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxblock._tree import BATCHED, packed, select, update_if
from jaxblock.core.flat import Flat
from jaxblock.core.lanes.lanes import opened, packed_like
from jaxblock.core.newton import active_set
from jaxblock.core.newton.lifting import Lifted, Scales
from jaxblock.core.newton.sparse import SparsePlan
from jaxblock.core.newton.system import System
from jaxblock.core.precision import arithmetic
from jaxblock.core.residuals import Cap, evaluate, signed
from jaxblock.core.tolerances import OWN
from jaxblock.core.workspace import RUNNING, Work
from jaxblock.linalg import vectors as v
from jaxblock.linalg.vectors import Vector
from jaxblock.methods import records
from jaxblock.methods.control import INTERIOR, Control, Limits, Progress, judged, narrowed, rounded
from jaxblock.methods.second_order import interior_point, polish
from jaxblock.methods.second_order.barrier import Barrier, Pair
from jaxblock.methods.second_order.interior_point import Step
from jaxblock.methods.turns import as_ray

# The test of an interior point counts a row's terms up to this multiple of those at the best point
# before it. Beyond that they allow an error of at most this share of the right side.
_GROWTH, _BEYOND = 10, 0.01
_REFINEMENTS = 10


class State(NamedTuple):
    """The lifted point; and with an interior-point method, its slacks and the `Cap`'s terms."""

    x: Vector
    y: Vector
    pair: Pair | None
    terms: Vector | None


def blank(interior: bool, work: Work) -> State:
    lifted = Lifted(work.wide)
    x, y = lifted.variables.filled(), lifted.rows.filled()
    if not interior:
        return State(x, y, None, None)
    ones = v.stack([lifted.variables.filled(1)] * len(Barrier.signs(lifted)))
    return State(x, y, Pair(ones, ones), Flat(lifted.given).rows.filled())


def _entered(lifted: Lifted, barrier: Barrier | None, old: Progress) -> State:
    """The interior point has a start of its own. The polish starts from the best point."""
    x, y, terms = lifted.extended(narrowed(old.best, lifted.std.dtype))
    if barrier is None:
        return State(x.full(), y.full(), None, None)
    inside, (first, pair) = old.control.method == INTERIOR, barrier.first()
    x, y = v.where(inside, first, x).full(), v.where(inside, 0, y).full()
    return State(x, y, pair, v.where(inside, _GROWTH * terms, old.state.terms).full())


def turn(
    interior: bool,
    verbose: bool,
    work: Work,
    plan: SparsePlan | None,
    limits: Limits,
    old: Progress,
) -> Progress:
    """Without `interior`, no lane is in a phase of the interior-point method."""
    std, control = work.wide, old.control
    lifted, inside = Lifted(std), (control.method == INTERIOR) & interior
    scales, reported = lifted.scales(work.typical), control.reported > 0
    fresh = (control.count == 0) & (control.resumes == 0)

    def entered() -> Any:
        barrier = Barrier(lifted, scales) if interior else None
        return packed_like(old.state, _entered(lifted, barrier, opened(old)))

    kept = update_if(fresh, entered, old.state)
    state = opened(kept)

    at = polish.linearised(lifted, scales, state.x, state.y, inside)
    point = lifted.restricted(lifted.on_kinks(at.x), state.y, inside=True)
    point = point._replace(y=signed(std, point.y))
    cap = None
    if state.terms is not None:
        capped = inside | (control.interior_point > 0)
        cap = Cap(state.terms, jnp.where(capped & reported, _BEYOND / OWN / limits.tol, jnp.inf))
    tried = select(reported, rounded(std, point), point)
    new, terms = evaluate(std, work.typical, tried, interior=inside, cap=cap)
    changes, best = judged(
        control, opened(old.best), new, limits, reported & (inside | (control.count > 0))
    )
    changes["status"] = interior_point.status(control, changes["status"], changes["least"])
    weights, own = polish.judged(lifted, scales, at, terms, control, limits.tol)
    changes |= {
        name: jnp.where(inside, changes.get(name, getattr(control, name)), value)
        for name, value in own.items()
    }
    changes["exact"] = ~inside & own["exact"]
    going = changes["status"] == RUNNING
    control = control.written(
        count=control.count + 1,
        ticks=control.ticks + 1,
        interior_point=control.interior_point + (going & inside & reported),
        polish=control.polish + (going & ~inside & reported),
        **changes,
    )
    seen = control.written(interior_point=old.control.interior_point)
    history = records.noted(old.history, verbose, seen, new.scores, inside & reported)

    def step() -> tuple[Control, Any]:
        barrier, state = Barrier(lifted, scales) if interior else None, opened(kept)
        new, x, y, pair = _step(plan, scales, barrier, at, weights, control, state)
        return new, packed_like(kept, State(x, y, pair, state.terms))

    ended = packed_like(kept, state._replace(x=v.where(inside, state.x, at.x).full()))
    control, state = update_if(going, step, (control, ended), costly=not BATCHED)
    best, latest = packed_like((old.best, old.latest), (best, as_ray(work.std, point)))
    return Progress(control, best, latest, history, state)


def _step(
    plan: SparsePlan | None,
    scales: Scales,
    barrier: Barrier | None,
    at: polish.Linearised,
    weights: Vector,
    control: Control,
    state: State,
) -> tuple[Control, Vector, Vector, Pair | None]:
    lifted, inside = at.lifted, control.method == INTERIOR
    curvature = active_set.curvature(lifted, at.u, at.x, at.t)
    shares = *polish.shares(lifted, control), control.guard
    added = active_set.regularisation(lifted, scales, curvature.h, *shares)
    accuracy: Any = arithmetic(lifted.std.dtype).aim / 100
    if barrier is None or state.pair is None:
        system = System(lifted, plan, curvature, added)
        solved = system.solve(at.dual, at.primal, weights, (accuracy, _REFINEMENTS))
        return *polish.taken(control, at, scales, state.y, *solved), None

    step = Step(barrier, at, state.x, state.y, state.pair, control)
    own = step.curvature(), step.regularisation(), step.weights(), step.accuracy()
    curvature, added, weights, accuracy = select(inside, own, (curvature, added, weights, accuracy))
    system = System(lifted, plan, curvature, added)
    until = packed([accuracy, jnp.where(inside, 6, _REFINEMENTS)], lifted.std.dtype)
    move = step.direction(lambda f: system.solve(f, at.primal, weights, until))
    polished = (
        *polish.taken(control, at, scales, state.y, move.dx, move.dy, move.residual),
        state.pair,
    )
    return select(inside, step.taken(move), polished)
