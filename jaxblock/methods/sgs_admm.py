"""The default method: sGS-ADMM with Halpern's anchor, restarts and adaptive step sizes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import update_if
from jaxblock.linalg.reductions import fold, reduce, total
from jaxblock.methods.base import Method
from jaxblock.methods.metric import Metric, StepSizes, Sweep, initial_steps, metric
from jaxblock.methods.sgs_step import Iterate, dual_step, primal_step, prox_input, pull, reflect, step
from jaxblock.prepare import Work
from jaxblock.prox.smooth import SmoothFunction
from jaxblock.standard import Point

import os, json
K = dict(newton=2, sm=0.5, rel=0.3, fl=0.01, cl=100.0, art=0.2, s0=1.0, suf=0.2, nec=0.6, first=0.5, rho=2.0, ga=1.0, bias=1.0)
K.update(json.loads(os.environ.get("K", "{}")))


class _State(NamedTuple):
    z: Iterate
    anchor: Iterate
    guess: tuple[Any, ...]  # the last prox of each part that needs Newton steps
    metric: Metric
    epoch: Array  # steps since the last restart
    first_merit: Array
    last_merit: Array


@dataclass(frozen=True, kw_only=True)
class SGSADMM(Method):
    """The paper's sGS-ADMM on the dual, accelerated. It needs no tuning.

    Args:
        linear_solver: "cholesky", "cg", or "auto" for whichever `factor_memory` allows.
        factor_memory: the bytes that one system's factors may take under "auto".
        mixed_precision: store large factors in float32. This changes no answer.
        check_every: the steps between tests of optimality and restarts.
    """

    def init(self, work: Work, extra: Any, start: Point, steps: Any) -> _State:
        std, absent = work.std, (None,) * len(work.std.slacks)
        Qw = tuple(p.Q and p.Q.mv(x) for p, x in zip(std.own, start.x, strict=True))
        s = tuple(p.split and s for p, s in zip(std.own, start.s, strict=True))
        z = Iterate(std.with_slacks(start.x), start.y, Qw + absent, s + absent)
        never = jnp.asarray(jnp.inf, std.dtype)
        sizes = initial_steps(work)
        sizes = _bounded(work, sizes._replace(sigma=sizes.sigma * K["s0"]) if steps is None else steps)
        return _State(z, z, _guess(work, z.x), metric(work, sizes), jnp.int32(0), never, never)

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
        adapted = update_if(
            restart, lambda: metric(work, _adapt(work, sweep, state, new, done)), state.metric
        )
        going = carried(last, reflect(z, new))
        after = _State(
            jax.tree.map(lambda a, b: jnp.where(restart, a, b), new, going),
            jax.tree.map(lambda a, b: jnp.where(restart, a, b), new, state.anchor),
            _guess(work, new.x),
            adapted,
            jnp.where(restart, 0, epoch),
            jnp.where(restart, merit, first),
            merit,
        )
        return after, _candidate(sweep, z, new)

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


def _sweep_term(sweep: Sweep, move: Iterate) -> Array:
    """The square of a move in the sweep's semi-proximal term."""
    v = sweep.coupling(move.y.blocks)
    return v * sweep.solve_link(v)


def _merit(sweep: Sweep, z: Iterate, new: Iterate) -> Array:
    """The length of the step in the seminorm, as a sum of squares so that nothing cancels."""
    move = jax.tree.map(jnp.subtract, new, z)
    squares = [
        jnp.square(dx + tau * pull(sweep.std, k, move)) / tau
        for k, (dx, tau) in enumerate(zip(move.x, sweep.tau, strict=True))
    ]
    return jnp.sqrt(fold(sweep.std.dtype, total([*squares, _sweep_term(sweep, move)]))[0])


def _adapt(work: Work, sweep: Sweep, state: _State, new: Iterate, done) -> StepSizes:
    """Move the step sizes towards those that make the epoch's primal and dual moves equal."""
    steps, move = state.metric.steps, jax.tree.map(jnp.subtract, new, state.anchor)
    primal: list[Any] = [0] * len(steps.relative)
    dual: list[Any] = [0] * len(steps.relative)
    for k, (part, tau) in enumerate(zip(work.std.parts, sweep.tau, strict=True)):
        tied = tuple(i for i, size in enumerate(steps.relative[part.group].shape) if size == 1)
        dz = part.full(pull(work.std, k, move))
        squares = [jnp.square(move.x[k]) / tau, jnp.square(dz) * tau]
        p, d = (jnp.expand_dims(a, tied) for a in reduce([jax.lax.add] * 2, squares, tied))
        primal[part.group] += p
        dual[part.group] += d
    *sums, extra = fold(
        work.std.dtype, *(total([a]) for a in (*primal, *dual, _sweep_term(sweep, move)))
    )
    primal_sums, dual_sums = sums[: len(primal)], sums[len(primal) :]
    all_primal, all_dual = sum(primal_sums), sum(dual_sums) + extra

    def relative(old: Array, p: Array, d: Array, p_sum: Array, d_sum: Array) -> Array:
        p, d = p / all_primal, d / all_dual
        quiet = K["fl"] * (p_sum / all_primal + d_sum / all_dual) / p.size
        return old * _ratio(p + quiet, d + quiet) ** (K["rel"] / 2)

    sigma = steps.sigma * _ratio(all_primal * K["bias"], all_dual) ** (jnp.where(done == 0, K["first"], K["sm"]) / 2)
    if not work.link_plan.cheap:
        return _bounded(work, StepSizes(sigma, steps.relative))
    return _bounded(work, StepSizes(sigma, tuple(map(relative, steps.relative, primal, dual, primal_sums, dual_sums))))


def _ratio(a: Array, b: Array) -> Array:
    return jnp.clip(jnp.where(jnp.isnan(a / b), 1, a / b), 1e-6, 1e6)


def _bounded(work: Work, steps: StepSizes) -> StepSizes:
    """Step sizes kept within a range of the initial ones, which convergence needs."""
    centre = initial_steps(work).sigma
    span = float(jnp.finfo(centre.dtype).eps) ** -0.6
    sigma = centre * jnp.clip(jnp.nan_to_num(steps.sigma / centre, nan=1), 1 / span, span)
    relative = (jnp.clip(jnp.nan_to_num(r, nan=1), 1 / K["cl"], K["cl"]) for r in steps.relative)
    return StepSizes(sigma, tuple(relative))
