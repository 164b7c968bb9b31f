"""How the default method tunes its step sizes, and its anchor.

One rule serves throughout: a step size is right when the primal and the dual variables move equally
far in its norm. At each restart that rule moves sigma and the factor of each block, which costs
nothing. Now and then in a long solve it also moves the weight of each variable, a *refit*, after
which the factors are computed again.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock.core.sweep import StepSizes, Sweep, initial_steps
from jaxblock.core.workspace import Work
from jaxblock.linalg.reductions import fold, sum_to, total
from jaxblock.methods.sgs.step import Iterate, pull
from jaxblock.solution import Residuals

# The share of the way, in logarithms, that each update goes towards balance.
_SIGMA_GAIN, _BLOCK_GAIN, _REFIT_GAIN = 0.65, 0.3, 0.5
# The share of its logarithm that a block's factor, or a refitted weight, keeps at each update.
# Without this pull towards 1 they pile up at their limits, for moves that have long ended.
_BLOCK_MEMORY, _REFIT_MEMORY = 0.9, 0.8
# An entry that moved less than this share of its neighbours' average says little.
_BLOCK_QUIET, _REFIT_QUIET = 0.01, 0.1
_BLOCK_SPAN = 100.0
_FLOAT32_STEP = 100.0


def sweep_terms(sweep: Sweep, move: Iterate) -> list[Array]:
    """The square of a move in the sweep's semi-proximal term, row by row.

    Each set of rows is solved without the move of those after it, and is charged for that.
    """
    inner = [
        None
        if Qw is None and s is None
        else tau * ((0 if s is None else s) - (0 if Qw is None else Qw))
        for Qw, s, tau in zip(move.Qw, move.s, sweep.tau, strict=True)
    ]
    rows = sweep.std.apply(inner)
    v = rows.link + sweep.coupling(move.y.blocks)
    solved = zip(rows.blocks, sweep.solve_blocks(rows.blocks, None), strict=True)
    return [v * sweep.solve_link(v), *(r * d for r, d in solved if r is not None)]


def _squares(sweep: Sweep, move: Iterate, k: int, shape: tuple[int, ...]) -> list[Array]:
    """The squared primal and dual moves of part k, summed down to `shape`."""
    std, tau = sweep.std, sweep.tau[k]
    squares = [jnp.square(move.x[k]) / tau, jnp.square(std.parts[k].full(pull(std, k, move))) * tau]
    return sum_to(squares, shape)


def _log_ratio(primal: Array, dual: Array) -> Array:
    """The logarithm of the factor that would make two moves equal, given their squares."""
    ratio = primal / dual
    return jnp.log(jnp.clip(jnp.where(jnp.isnan(ratio), 1, ratio), 1e-6, 1e6)) / 2


def _imbalances(moves: list[list[Array]], dtype: Any, quiet: float) -> tuple[list[Array], Any]:
    """Each entry's `_log_ratio`, relative to that of the whole; and the whole's squared moves."""
    sums = jnp.array(fold(dtype, *(total([a]) for pair in moves for a in pair))).reshape(-1, 2)
    whole = sums.sum(axis=0)
    floors = quiet * (sums / whole).sum(axis=1)
    logs = [
        _log_ratio(p / whole[0] + floors[k] / p.size, d / whole[1] + floors[k] / p.size)
        for k, (p, d) in enumerate(moves)
    ]
    return logs, whole


def rebalanced(
    work: Work, sweep: Sweep, steps: StepSizes, move: Iterate, lag: Array
) -> tuple[StepSizes, Array]:
    """sigma and the block factors, nearer to balancing an epoch's move; and the anchor's hold."""
    moves: list[Any] = [None] * len(steps.relative)
    for k, part in enumerate(work.std.parts):
        own, other = _squares(sweep, move, k, steps.relative[part.group].shape), moves[part.group]
        moves[part.group] = own if other is None else jax.tree.map(jnp.add, own, other)
    logs, (primal, dual) = _imbalances(moves, work.std.dtype, _BLOCK_QUIET)
    along = total(dx * pull(work.std, k, move) for k, dx in enumerate(move.x))
    inner, extra = fold(work.std.dtype, along, total(sweep_terms(sweep, move)))
    if any(p.q is not None or p.Q is not None or p.function is not None for p in work.std.own):
        # With curvature the dual residual also lags when sigma is already too large.
        lag = jnp.minimum(lag, 0)
    change = jnp.where(lag == 0, _log_ratio(primal, dual + extra), lag)
    sigma, relative = steps.sigma * jnp.exp(_SIGMA_GAIN * change), []
    for old, log in zip(steps.relative, logs, strict=True):
        kept = old**_BLOCK_MEMORY if len(old) == 1 else old
        relative.append(kept * jnp.exp(_BLOCK_GAIN * log) if work.link_plan.cheap else old)
    steps = bounded(work, steps._replace(sigma=sigma, relative=tuple(relative)))
    return steps, _hold(inner / jnp.sqrt(primal) / jnp.sqrt(dual))


def lag(residuals: Residuals, tol: Array) -> Array:
    """The change of log sigma that would even out the residuals, once one is nearly met; else 0.

    A smaller sigma trades dual accuracy for primal. In a long tail, equal moves can leave one
    residual far above the tolerance while the other is far below it.
    """
    primal, dual = residuals.primal, jnp.array(residuals[1:5]).max()
    closing = (jnp.minimum(primal, dual) <= 3 * tol) & (jnp.maximum(primal, dual) > tol)
    return jnp.where(closing, jnp.clip(_log_ratio(dual, primal), -1.5, 1.5), 0)


def _hold(cosine: Array) -> Array:
    """How firmly to anchor the next epoch, as a share of Halpern's weights.

    Where costs are linear the iterates circle the solution, and only the anchor draws them in.
    Curvature damps that motion by itself, and then the anchor only holds them back. The cosine
    between the primal and the dual move is that damping.
    """
    return 0.7 / (1 + 60 * jnp.clip(jnp.nan_to_num(cosine), 0, 1))


def _sigma_span(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) ** -0.6


def diverging(work: Work, sigma: Array) -> Array:
    """Whether sigma is near a limit, as when only the primal or only the dual variables run off."""
    ratio = sigma / initial_steps(work).sigma
    return jnp.maximum(ratio, 1 / ratio) > _sigma_span(sigma.dtype) / 3


def bounded(work: Work, steps: StepSizes) -> StepSizes:
    """Step sizes kept within a range of the initial ones, which convergence needs."""

    def within(ratio: Array, span: float) -> Array:
        return jnp.clip(jnp.where(jnp.isnan(ratio), 1, ratio), 1 / span, span)

    centre = initial_steps(work).sigma
    sigma = centre * within(steps.sigma / centre, _sigma_span(centre.dtype))
    relative = [within(r, _BLOCK_SPAN) for r in steps.relative]
    if jnp.finfo(centre.dtype).bits < 64 and work.link_plan.cheap:
        # The rounding error of theta's slope reaches x multiplied by the step.
        for k in (k for k, part in enumerate(work.std.own) if part.function is not None):
            relative[k] = jnp.minimum(relative[k], _FLOAT32_STEP * centre / sigma)
    return steps._replace(sigma=sigma, relative=tuple(relative))


def refitted(sweep: Sweep, steps: StepSizes, move: Iterate) -> tuple[Array, ...]:
    """The shifts of the log weights, part of the way to those that balance a long move."""
    std = sweep.std
    moves = [
        [part.pool(a) for a in _squares(sweep, move, k, shift.shape)]
        for k, (part, shift) in enumerate(zip(std.parts, steps.shifts, strict=True))
    ]
    # Weights far apart make the Gram matrices ill conditioned.
    span = jnp.log(30 if jnp.finfo(std.dtype).bits == 64 else 10).astype(std.dtype)
    logs, _ = _imbalances(moves, std.dtype, _REFIT_QUIET)
    # An entry with a factor of its own is already tuned at every restart.
    return tuple(
        shift
        if len(steps.relative[part.group]) > 1
        else jnp.clip(_REFIT_MEMORY * shift + _REFIT_GAIN * log, -span, span)
        for part, shift, log in zip(std.parts, steps.shifts, logs, strict=True)
    )
