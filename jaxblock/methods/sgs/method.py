"""The default method: sGS-ADMM with Halpern's anchor, restarts and adaptive step sizes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import replace, select, subtract, update_if, zero_in_batch
from jaxblock.core.standard_form import Point, Standard
from jaxblock.core.sweep import Metric, StepSizes, Sweep, inexactness, initial_steps, metric
from jaxblock.core.workspace import Work, refactorised
from jaxblock.linalg.reductions import fold, total
from jaxblock.methods.base import Method
from jaxblock.methods.sgs import precision as coarse
from jaxblock.methods.sgs import step_sizes as adapt
from jaxblock.methods.sgs.step import (
    Iterate,
    candidate,
    dual_step,
    normals,
    primal_step,
    pull,
    reflect,
    step,
)
from jaxblock.prox.smooth import SmoothFunction
from jaxblock.solution import Residuals

# A solve that lasts this many steps has slow modes: it gets longer epochs, and heeds `lag`.
_LONG = 1000


class _State(NamedTuple):
    z: Iterate
    anchor: Iterate
    guess: tuple[Any, ...]  # the last prox of each part that needs Newton steps
    metric: Metric
    hold: Array  # the weight of the anchor, as a share of Halpern's
    lag: Array  # see `adapt.lag`
    epoch: Array  # steps since the last restart
    first_merit: Array
    last_merit: Array
    fitted: Iterate  # the iterate at the last refit
    next_refit: Array
    origin: Any  # in float32, where the iterates count `y` from
    stale: Array  # whether the factors lag behind the shifts


@dataclass(frozen=True, kw_only=True)
class SGSADMM(Method):
    """The paper's sGS-ADMM on the dual, accelerated. It needs no tuning.

    Args:
        linear_solver: "cholesky", "cg", or "auto" for whichever `factor_memory` allows.
        factor_memory: the bytes that one system's factors may take under "auto".
        mixed_precision: read large factors and dense matrices in float32. This changes no answer.
        check_every: the steps between tests of optimality and restarts.
        refit: let a long solve adapt the step of each variable and factorise again, now and then.
            Never done under `vmap`, nor with factors that the caller gave.
    """

    refit: bool = True

    @property
    def refits(self) -> bool:
        return self.refit

    def init(self, work: Work, extra: Any, start: Point, steps: Any) -> _State:
        std, absent = work.std, (None,) * len(work.std.slacks)
        Qw = tuple(p.Q and p.Q.mv(x) for p, x in zip(std.own, start.x, strict=True))
        s = tuple(p.split and s for p, s in zip(std.own, start.s, strict=True))
        z = Iterate(std.with_slacks(start.x), start.y, Qw + absent, s + absent)
        never = jnp.asarray(jnp.inf, std.dtype)
        sizes = initial_steps(work)
        if steps is not None:
            usable = [jnp.where(jnp.isfinite(s) & (work.refit_gap > 0), s, 0) for s in steps.shifts]
            sizes = adapt.bounded(work, steps._replace(shifts=tuple(map(zero_in_batch, usable))))
        return _State(
            z=z,
            anchor=z,
            guess=_guess(std, z.x),
            metric=metric(work, sizes),
            hold=jnp.asarray(0.02, std.dtype),
            lag=jnp.zeros((), std.dtype),
            epoch=jnp.int32(0),
            first_merit=never,
            last_merit=never,
            fitted=z,
            next_refit=jnp.int32(work.first_refit),
            origin=None if std.dtype == jnp.float64 else coarse.origin(std, std.zero_rows()),
            stale=jnp.ones((), bool),
        )

    def advance(
        self, work: Work, extra: Any, state: _State, done: Array, budget: Array
    ) -> tuple[_State, Point]:
        if state.origin is not None:
            state = _recentred(work.std, state, state.origin)
            work = replace(work, std=state.origin.problem(work.std))
        sweep = Sweep(work, state.metric, inexactness(done, work.std.dtype))
        untested = (
            _coarse_steps if self.mixed_precision and coarse.pays(work.std) else _anchored_steps
        )
        z, guess = untested(sweep, state, self.check_every - 1, budget - 1)
        new = step(sweep, z, guess, None)

        merit = _merit(sweep, z, new)
        epoch, done = state.epoch + self.check_every, done + self.check_every
        first = jnp.where(jnp.isinf(state.first_merit), merit, state.first_merit)
        rising = (merit <= 0.6 * first) & (merit > state.last_merit)
        longest = jnp.maximum(done // 12, (done - _LONG) // 5)
        restart = (merit <= 0.2 * first) | rising | (epoch >= longest)

        def tune() -> tuple[Metric, Array]:
            move, lag = subtract(new, state.anchor), (done >= _LONG) * state.lag
            sizes, hold = adapt.rebalanced(work, sweep, state.metric.steps, move, lag)
            return metric(work, sizes), hold

        tuned, hold = update_if(restart, tune, (state.metric, state.hold))
        going = _carried(state, _share(state, self.check_every - 1), reflect(z, new))
        # A ray of infeasibility depends on the metric, and settles only if that does.
        due = (done >= state.next_refit) & ~adapt.diverging(work, tuned.steps.sigma)
        stale = zero_in_batch(restart & due)
        later = done + jnp.maximum(done // 10, work.refit_gap)
        after = state._replace(
            z=select(restart, new, going),
            anchor=select(restart, new, state.anchor),
            guess=_guess(work.std, new.x),
            metric=tuned,
            hold=hold,
            epoch=jnp.where(restart, 0, epoch),
            first_merit=jnp.where(restart, merit, first),
            last_merit=merit,
            next_refit=jnp.where(stale, later, state.next_refit),
            stale=stale,
        )
        point = candidate(work.std, new, normals(sweep, z, new.x))
        if state.origin is not None:
            point = point._replace(y=jax.tree.map(jnp.add, point.y, state.origin.y))
        return after, point

    def observe(self, state: _State, residuals: Residuals, tol: Array) -> _State:
        return state._replace(lag=adapt.lag(residuals, tol))

    def stale(self, state: _State) -> Array:
        return state.stale

    def refactorise(self, work: Work, state: _State) -> tuple[Work, _State]:
        # Before the first step nothing has moved, and a warm start's shifts only fade.
        steps, move = state.metric.steps, subtract(state.anchor, state.fitted)
        shifts = adapt.refitted(Sweep(work, state.metric), steps, move)
        steps = steps._replace(shifts=tuple(map(zero_in_batch, shifts)))
        work = refactorised(work, steps.shifts)
        fresh = jnp.zeros((), bool)
        return work, state._replace(metric=metric(work, steps), fitted=state.anchor, stale=fresh)

    def step_sizes(self, state: _State) -> StepSizes:
        return state.metric.steps


def _anchored_steps(sweep: Sweep, state: _State, count: int, budget: Array) -> tuple[Iterate, Any]:
    """`count` steps `z <- share anchor + (1 - share) (2 step(z) - z)`; beyond `budget`, none.

    The carried `x` is the reflected one. It is anchored when next read, which saves a pass over it.
    """

    def anchored(k: Any, z: Iterate) -> Iterate:
        share = (k <= budget) * _share(state, k - 1)
        return z._replace(x=reflect(z.x, state.anchor.x, share))

    def one(k: Array, carry: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
        z, active = anchored(k, carry[0]), (k < budget).astype(state.hold.dtype)
        # One Newton step from the last prox is enough here: the tested step finishes the job.
        xb = primal_step(sweep, z, carry[1], newton_steps=1)
        z = z._replace(x=reflect(z.x, xb, 2 * active))
        reflected = reflect(z, dual_step(sweep, z), 2 * active)._replace(x=z.x)
        return _carried(state, active * _share(state, k), reflected), _guess(sweep.std, xb)

    z, guess = jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), one, (state.z, state.guess))
    return anchored(count, z), guess


def _coarse_steps(sweep: Sweep, state: _State, count: int, budget: Array) -> tuple[Iterate, Any]:
    """`_anchored_steps`, reading large matrices in float32."""
    centre = state.z
    z, anchor = (coarse.shifted(point, centre, -1) for point in (state.z, state.anchor))
    near = state._replace(z=z, anchor=anchor)
    z, guess = _anchored_steps(coarse.centred(sweep, centre), near, count, budget)
    return coarse.shifted(z, centre, 1), guess


def _recentred(std: Standard, state: _State, origin: coarse.Origin) -> Any:
    """The same state, with `y` counted from the current iterate."""
    z, anchor, fitted = (
        coarse.shifted(p, state.z, -1) for p in (state.z, state.anchor, state.fitted)
    )
    return state._replace(z=z, anchor=anchor, fitted=fitted, origin=origin.moved(std, state.z.y))


def _share(state: _State, k: Any) -> Array:
    """The anchor's weight after the k-th step from `state`."""
    return state.hold / jnp.maximum(state.epoch + k + 2, 2).astype(state.hold.dtype)


def _carried(state: _State, share: Array, reflected: Iterate) -> Iterate:
    return reflect(reflected, state.anchor, share)._replace(x=reflected.x)


def _guess(std: Standard, x: tuple[Array, ...]) -> tuple[Any, ...]:
    parts = zip(std.parts, x, strict=True)
    return tuple(x if isinstance(part.theta, SmoothFunction) else None for part, x in parts)


def _merit(sweep: Sweep, z: Iterate, new: Iterate) -> Array:
    """The length of the step in the seminorm, as a sum of squares so that nothing cancels."""
    move = subtract(new, z)
    squares = [
        jnp.square(dx + tau * pull(sweep.std, k, move)) / tau
        for k, (dx, tau) in enumerate(zip(move.x, sweep.tau, strict=True))
    ]
    return jnp.sqrt(fold(sweep.std.dtype, total([*squares, *adapt.sweep_terms(sweep, move)]))[0])
