"""The default method: sGS-ADMM with Halpern's anchor, restarts and adaptive step sizes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import select, update_if, zero_in_batch
from jaxblock.linalg.reductions import fold, total
from jaxblock.methods import adapt
from jaxblock.methods.adapt import K
from jaxblock.methods.base import Method
from jaxblock.methods.metric import Metric, StepSizes, Sweep, initial_steps, metric
from jaxblock.methods.sgs_step import Iterate, dual_step, primal_step, prox_input, pull, reflect, step
from jaxblock.prepare import Work, refactorised
from jaxblock.prox.smooth import SmoothFunction
from jaxblock.standard import Point

# The metric is fixed from here on, as the proof of convergence needs.
_LAST_REFIT = 10**6


class _State(NamedTuple):
    z: Iterate
    anchor: Iterate
    guess: tuple[Any, ...]  # the last prox of each part that needs Newton steps
    metric: Metric
    epoch: Array  # steps since the last restart
    first_merit: Array
    last_merit: Array
    fitted: Iterate  # the iterate at the last refit
    next_refit: Array
    stale: Array  # whether the factors lag behind the shifts


@dataclass(frozen=True, kw_only=True)
class SGSADMM(Method):
    """The paper's sGS-ADMM on the dual, accelerated. It needs no tuning.

    Args:
        linear_solver: "cholesky", "cg", or "auto" for whichever `factor_memory` allows.
        factor_memory: the bytes that one system's factors may take under "auto".
        mixed_precision: store large factors in float32. This changes no answer.
        check_every: the steps between tests of optimality and restarts.
        refit: let a long solve adapt the step of each variable and factorise again, a few times.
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
        sizes = sizes._replace(sigma=sizes.sigma * K["s0"])
        if steps is not None:
            usable = [jnp.where(jnp.isfinite(s) & (work.refit_gap > 0), s, 0) for s in steps.shifts]
            sizes = adapt.bounded(work, steps._replace(shifts=tuple(map(zero_in_batch, usable))))
        counters = jnp.int32(0), never, never, z, jnp.int32(work.first_refit * K["rf"]), jnp.ones((), bool)
        return _State(z, z, _guess(work, z.x), metric(work, sizes), *counters)

    def advance(
        self, work: Work, extra: Any, state: _State, done: Array, budget: Array
    ) -> tuple[_State, Point]:
        dtype = work.std.dtype
        # The relative errors of inexact solves are summable, as the inexact method requires.
        sweep = Sweep(work, state.metric, 1e-2 * (1 + done.astype(dtype) / 20) ** -1.1)

        def anchored(share: Array, anchor: Any, z: Any) -> Any:
            return jax.tree.map(lambda a, z: z + share * (a - z), anchor, z)

        def share(k: Array) -> Array:
            """The anchor's weight after step k; steps beyond the budget change nothing."""
            return (k < budget - 1) * K["ga"] / jnp.maximum(state.epoch + k + 2, 2).astype(dtype)

        # The carried x is anchored only when it is next read, which saves a pass over it.
        def settled(k: Array, z: Iterate) -> Iterate:
            return z._replace(x=anchored(share(k - 1), state.anchor.x, z.x))

        def carried(k: Array, reflected: Iterate) -> Iterate:
            return anchored(share(k), state.anchor, reflected)._replace(x=reflected.x)

        def fast_step(k: Array, carry: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
            z, stride = settled(k, carry[0]), 2 * (k < budget - 1).astype(dtype)
            xb = primal_step(sweep, z, carry[1], K["newton"])
            z = z._replace(x=reflect(z.x, xb, stride))
            reflected = reflect(z, dual_step(sweep, z), stride)._replace(x=z.x)
            return carried(k, reflected), _guess(work, xb)

        last = jnp.int32(self.check_every - 1)
        z, guess = jax.lax.fori_loop(jnp.int32(0), last, fast_step, (state.z, state.guess))
        z = settled(last, z)
        new = step(sweep, z, guess, None)
        merit, epoch = _merit(sweep, z, new), state.epoch + self.check_every
        first = jnp.where(jnp.isinf(state.first_merit), merit, state.first_merit)
        restart = (
            (merit <= K["suf"] * first)
            | ((merit <= K["nec"] * first) & (merit > state.last_merit))
            | (epoch >= K["art"] * (done + self.check_every))
        )
        done, steps = done + self.check_every, state.metric.steps
        adapted = update_if(
            restart,
            lambda: metric(work, adapt.rebalanced(work, sweep, steps, _move(state.anchor, new))),
            state.metric,
        )
        after = state._replace(
            z=select(restart, new, carried(last, reflect(z, new))),
            anchor=select(restart, new, state.anchor),
            guess=_guess(work, new.x),
            metric=adapted,
            epoch=jnp.where(restart, 0, epoch),
            first_merit=jnp.where(restart, merit, first),
            last_merit=merit,
            stale=zero_in_batch(restart & (done >= state.next_refit) & (done < _LAST_REFIT)),
        )
        if work.refit_gap:
            later = jnp.maximum((done * K["rg"]).astype(jnp.int32), done + work.refit_gap)
            after = after._replace(next_refit=jnp.where(after.stale, later, state.next_refit))
        return after, _candidate(sweep, z, new)

    def stale(self, state: _State) -> Array:
        return state.stale

    def refactorise(self, work: Work, state: _State) -> tuple[Work, _State]:
        # Before the first step nothing has moved, and the shifts stay as they are.
        steps, move = state.metric.steps, _move(state.fitted, state.anchor)
        shifts = adapt.refitted(Sweep(work, state.metric), steps, move)
        steps = steps._replace(shifts=tuple(map(zero_in_batch, shifts)))
        work = refactorised(work, steps.shifts)
        fresh = jnp.zeros((), bool)
        return work, state._replace(metric=metric(work, steps), fitted=state.anchor, stale=fresh)

    def step_sizes(self, state: _State) -> StepSizes:
        return state.metric.steps


def _guess(work: Work, x: tuple[Array, ...]) -> tuple[Any, ...]:
    parts = zip(work.std.parts, x, strict=True)
    return tuple(x if isinstance(part.theta, SmoothFunction) else None for part, x in parts)


def _candidate(sweep: Sweep, z: Iterate, new: Iterate) -> Point:
    """The step's result. A prox that is not separable gives its own multiplier."""
    own = sweep.std.own
    cones, thetas = [], []
    for k, (part, u) in enumerate(zip(own, prox_input(sweep, z), strict=False)):
        normal = (new.x[k] - u) / sweep.tau[k] + (0 if part.q is None else part.q * new.x[k])
        cones.append(None if part.separable or part.domain is None else normal)
        thetas.append(normal if not part.separable and part.domain is None else new.s[k])
    return Point(new.x[: len(own)], new.y, tuple(cones), tuple(thetas), new.Qw[: len(own)])


def _move(old: Iterate, new: Iterate) -> Iterate:
    return jax.tree.map(jnp.subtract, new, old)


def _merit(sweep: Sweep, z: Iterate, new: Iterate) -> Array:
    """The length of the step in the seminorm, as a sum of squares so that nothing cancels."""
    move = _move(z, new)
    squares = [
        jnp.square(dx + tau * pull(sweep.std, k, move)) / tau
        for k, (dx, tau) in enumerate(zip(move.x, sweep.tau, strict=True))
    ]
    return jnp.sqrt(fold(sweep.std.dtype, total([*squares, adapt.sweep_term(sweep, move)]))[0])
