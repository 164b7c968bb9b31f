"""sGS-ADMM with Halpern's anchor, restarts and an adaptive penalty.

With `T` the map of `step.py`, the k-th step after a restart is

    u <- lambda anchor + (1 - lambda) (2 T(u) - u),        lambda = weight / (k + 1).
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import HOT, replace, select, subtract, update_if
from jaxblock.core.scaling import Scaling
from jaxblock.core.standard_form import Optionals, Point, Standard, Vectors
from jaxblock.core.sweep import Metric, Sweep, inexactness, initial_steps, metric
from jaxblock.core.workspace import Work
from jaxblock.methods.base import Method
from jaxblock.methods.sgs import precision, step_sizes
from jaxblock.methods.sgs.step import (
    Iterate,
    candidate,
    normals,
    prox_step,
    sweep_step,
    towards,
)
from jaxblock.solution import StepSizes

_Carry = tuple[Iterate, Optionals]


class State(NamedTuple):
    """`at.x` is `2 x_bar - x`. It gets its share of the anchor when next read, to save a pass."""

    at: Iterate
    anchor: Iterate
    guess: Optionals  # the last prox of each part that needs Newton steps
    metric: Metric
    weight: Array  # of the anchor, as a share of Halpern's
    epoch: Array  # steps since the last restart
    origin: precision.Origin | None  # in float32, where the iterates count `y` from
    lag: Any = None  # `Control.lag`, during a turn


@dataclass(frozen=True, kw_only=True)
class SGSADMM(Method):
    """The paper's sGS-ADMM on the dual, accelerated. It needs no tuning.

    Args:
        linear_solver: "cholesky", "cg", or "auto" for whichever `factor_memory` allows.
        factor_memory: the bytes that one system's factors may take under "auto".
        mixed_precision: read large factors and dense matrices in float32. This changes no answer.
        float64_inside: work on a float32 problem in float64, where the device has it.
        check_every: the steps between tests of optimality and restarts.
        refit: let a long solve adapt the penalty of each variable and factorise again, now and
            then; the lanes of a `vmap` together. Never done with factors that the caller gave.
    """

    refit: bool = True
    projects: ClassVar[bool] = True
    stepping: ClassVar[bool] = True

    def init(self, work: Work, extra: None, start: Point, steps: StepSizes | None) -> State:
        std, absent = work.std, (None,) * len(work.std.slacks)
        s = tuple(None if p.split is None else s for p, s in zip(std.own, start.s, strict=True))
        at = Iterate(std.with_slacks(start.x), start.y, start.Qw + absent, s + absent)
        sizes = initial_steps(work) if steps is None else step_sizes.bounded(work, steps)
        return State(
            at=at,
            anchor=at,
            guess=_guess(std, at.x),
            metric=metric(work, sizes),
            weight=jnp.asarray(0.02, std.dtype),
            epoch=jnp.int32(0),
            origin=None if std.dtype == jnp.float64 else precision.origin(std, std.zero_rows()),
        )

    def advance(
        self, work: Work, extra: None, state: State, done: Array, budget: Array
    ) -> tuple[State, Point]:
        if state.origin is not None:
            work, state = _recentred(work, state, state.origin)
        sweep = Sweep(work, state.metric, inexactness(done, work.std.dtype))
        single = self.mixed_precision and precision.has_large_matrices(work.std)
        untested = _single_precision_steps if single else _untested_steps
        at, guess = untested(sweep, state, self.check_every - 1, budget - 1)
        with HOT.entered(False):
            return self._tested_step(work, sweep, state, at, guess, done, budget)

    def _tested_step(
        self,
        work: Work,
        sweep: Sweep,
        state: State,
        at: Iterate,
        guess: Optionals,
        done: Array,
        budget: Array,
    ) -> tuple[State, Point]:
        """It converges its Newton proxes, and keeps its own result T(u)."""
        at = _anchored(state, at, self.check_every - 1, budget - 1)
        x_bar = prox_step(sweep, at, guess, None)
        reflected = at._replace(x=towards(at.x, x_bar, 2.0))
        going, new = _swept(sweep, state, reflected, self.check_every - 1, 1.0)
        new = new._replace(x=x_bar)
        point = candidate(work.std, new, normals(sweep, at, new.x))
        if state.origin is not None:
            point = point._replace(y=jax.tree.map(jnp.add, point.y, state.origin.y))
        state = state._replace(
            at=going, guess=_guess(work.std, new.x), epoch=state.epoch + self.check_every
        )
        return _restarted(work, sweep, state, new, done + self.check_every), point

    def observe(self, state: State, lag: Array) -> State:
        return state._replace(lag=lag)

    def step_sizes(self, state: State) -> StepSizes:
        return state.metric.steps

    def diverges(self, work: Work, state: State) -> Array:
        """If so there is no refit: a ray of infeasibility settles only if the metric does."""
        return step_sizes.diverging(work, state.metric.steps.sigma)

    def restart_point(self, state: State) -> Iterate:
        if state.origin is None:
            return state.anchor
        return state.anchor._replace(y=jax.tree.map(jnp.add, state.anchor.y, state.origin.y))

    def refitted(
        self, work: Work, state: State, last: Iterate, counted: Array
    ) -> tuple[Scaling, State]:
        """A scaling that suits the move since `last`, and the state that goes with it."""
        move = subtract(self.restart_point(state), last)
        weights = step_sizes.refitted(work, Sweep(work, state.metric), move, counted)
        scaling = replace(work.factors.scaling, weights=weights)
        work = replace(work, factors=replace(work.factors, scaling=scaling))
        return scaling, state._replace(metric=metric(work, state.metric.steps))


def _swept(
    sweep: Sweep, state: State, at: Iterate, k: Array | int, active: Array | float
) -> tuple[Iterate, Iterate]:
    """From a reflected `x`: the iterate after step k, as `State.at` holds it; and the sweep's."""
    new = sweep_step(sweep, at)
    reflected = towards(at, new, 2 * active)
    anchored = towards(reflected, state.anchor, active * _lambdas(state, k)[1])
    return anchored._replace(x=at.x), new


def _anchored(state: State, at: Iterate, k: Array | int, budget: Array) -> Iterate:
    """The iterate before step k, with the share of the anchor that `x` was still owed."""
    return at._replace(x=towards(at.x, state.anchor.x, (k <= budget) * _lambdas(state, k)[0]))


def _lambdas(state: State, k: Array | int) -> Array:
    """The anchor's shares after steps k - 1 and k."""
    counts = jnp.maximum(state.epoch + k + np.array([1, 2], np.int32), 2)
    return state.weight / counts.astype(state.weight.dtype)


def _untested_steps(
    sweep: Sweep, state: State, count: int, budget: Array
) -> tuple[Iterate, Optionals]:
    """`count` steps, of which those beyond `budget` do nothing. A prox gets one Newton step."""

    # On an accelerator, a part with linking rows alone moves at the end of the step before. It
    # then shares a launch with their multipliers.
    early = [not (on_cpu() or part.in_blocks or part.count > 1) for part in sweep.std.parts]

    def reflected(state: State, budget: Array, k: Any, carry: _Carry, which: bool) -> _Carry:
        """With the prox of step k, in the parts that are `early` or in the others."""
        at, active = _anchored(state, carry[0], k, budget), (k < budget).astype(state.weight.dtype)
        x_bar = prox_step(sweep.at_step(active), at, carry[1], 1)
        new = towards(at.x, x_bar, 2 * active), _guess(sweep.std, x_bar)
        x: Any
        x, guess = (
            tuple(a if own == which else b for a, b, own in zip(*pair, early, strict=True))
            for pair in zip(new, (carry[0].x, carry[1]), strict=True)
        )
        return at._replace(x=x), guess

    def one(k: Array, carry: _Carry) -> _Carry:
        at, guess = reflected(state, budget, k, carry, False)
        active = (k < budget).astype(state.weight.dtype)
        carry = _swept(sweep.at_step(active), state, at, k, active)[0], guess
        if not any(early):
            return carry
        # With k + 1 here, XLA would copy the counter.
        ahead = reflected(state._replace(epoch=state.epoch + 1), budget - 1, k, carry, True)
        more = k < count - 1
        return jax.tree.map(lambda a, b: b if a is b else jnp.where(more, a, b), ahead, carry)

    start = state.at, state.guess
    start = reflected(state, budget, 0, start, True) if any(early) and count else start
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), one, start)


def _single_precision_steps(
    sweep: Sweep, state: State, count: int, budget: Array
) -> tuple[Iterate, Optionals]:
    """`_untested_steps`, reading large matrices in float32."""
    centre = state.at
    at, anchor = (precision.shifted(point, centre, -1) for point in (state.at, state.anchor))
    near = state._replace(at=at, anchor=anchor)
    at, guess = _untested_steps(precision.centred(sweep, centre), near, count, budget)
    return precision.shifted(at, centre, 1), guess


def _restarted(work: Work, sweep: Sweep, state: State, new: Iterate, done: Array) -> State:
    """At the end of an epoch, anchor at `new` and tune the step sizes."""
    rules = step_sizes.RULES
    over = (rules.early_epochs * (state.epoch + 1) > done) & (
        rules.late_epochs * (state.epoch + 1) > done - rules.long
    )

    def restart() -> tuple[Iterate, Iterate, Metric, Array, Array]:
        move = subtract(new, state.anchor)
        lag = jnp.where(done >= rules.long, state.lag, 0).astype(work.std.dtype)
        sizes, weight = step_sizes.rebalanced(work, sweep, state.metric.steps, move, lag)
        return new, new, metric(work, sizes), weight, jnp.int32(0)

    old = state.at, state.anchor, state.metric, state.weight, state.epoch
    # On small arrays a branch costs more than the work that it skips.
    chosen = select(over, restart(), old) if work.std.flat else update_if(over, restart, old)
    at, anchor, tuned, weight, epoch = chosen
    return State(at, anchor, state.guess, tuned, weight, epoch, state.origin)


def _recentred(work: Work, state: State, origin: precision.Origin) -> tuple[Work, State]:
    """The same problem and state, with `y` counted from the current iterate."""
    at, anchor = (precision.shifted(p, state.at, -1) for p in (state.at, state.anchor))
    origin = origin.moved(work.std, state.at.y)
    state = state._replace(at=at, anchor=anchor, origin=origin)
    return replace(work, std=origin.problem(work.std)), state


def _guess(std: Standard, x: Vectors) -> Optionals:
    parts = zip(std.parts, x, strict=True)
    return tuple(x if part.theta and part.theta.smooth else None for part, x in parts)
