"""How the accelerated sGS-ADMM tunes its penalty and its anchor.

One rule serves throughout, that of PDLP's primal weight: a penalty is right when the primal move
`dx` and the dual move `dp = B'dy - dQw + ds` are equally long in its norm,

    sum dx^2 / sigma = sum sigma dp^2.

At each restart the rule is applied to the sum over all variables, and to that over each block,
which needs no new factor. A *refit* applies it to each variable, and factorises again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxblock._tree import lane_sum
from jaxblock.core.standard_form import Vectors
from jaxblock.core.sweep import Sweep
from jaxblock.core.workspace import Work
from jaxblock.linalg.reductions import fold, sum_to, total
from jaxblock.methods.sgs.step import Iterate, dual_side
from jaxblock.solution import StepSizes


class Rules(NamedTuple):
    """The method's tuned constants. `python -m bench ablation` measures what each one earns."""

    # An epoch lasts `steps / early_epochs`, or `(steps - long) / late_epochs` if that is longer.
    early_epochs: float = 12
    late_epochs: float = 5
    long: float = 1000
    # After `long` steps, a lagging primal residual lowers log sigma by up to this much instead.
    balancing: float = 1.5
    # The share of the way to balance, in logarithms, that an update goes.
    sigma_gain: float = 0.65
    block_gain: float = 0.3
    refit_gain: float = 0.5
    # The share of its logarithm that a block's or a variable's multiplier keeps at an update.
    decay: float = 0.85
    # Added to each squared move, as a share of the average: what hardly moved says little.
    floor: float = 0.1
    # The anchor's weight is `anchor / (1 + damping cos(dx, dp))` times Halpern's.
    anchor: float = 0.7
    damping: float = 60


RULES = Rules()
# How far a block's multiplier, or a warm start's sigma, may be from the initial one.
_SPAN = 100.0


def _squares(sweep: Sweep, move: Iterate, k: int) -> list[Array]:
    """`dx^2 / sigma`, `sigma (dp^2 + ds^2)` and `dx dp`, for each variable of part k.

    Where the domain does not bind, `dp` vanishes however far `s` has yet to go.
    """
    dx, ds, sigma = move.x[k], move.s[k], sweep.sigma[k]
    dp = sweep.std.parts[k].full(dual_side(sweep.std, k, move))
    dual = jnp.square(dp) if ds is None else jnp.square(dp) + jnp.square(ds)
    return [jnp.square(dx) / sigma, dual * sigma, dx * dp]


def _log_ratio(primal: Array, dual: Array) -> Array:
    """`log sqrt(primal / dual)`, by which `log sigma` must rise to make two squared moves equal."""
    ratio = primal / dual
    return jnp.log(jnp.clip(jnp.where(jnp.isnan(ratio), 1, ratio), 1e-6, 1e6)) / 2


def _totals(moves: list[list[Array]], dtype: DTypeLike) -> tuple[list[list[Array]], list[Array]]:
    """The sum of each array, and for each kind of array the sum of those."""
    flat, kinds = fold(dtype, *(total([a]) for arrays in moves for a in arrays)), len(moves[0])
    sums = [flat[k : k + kinds] for k in range(0, len(flat), kinds)]
    return sums, [sum(kind[1:], kind[0]) for kind in zip(*sums, strict=True)]


def _imbalance(move: list[Array], sums: list[Array], whole: list[Array]) -> Array:
    """Each entry's `_log_ratio`, less that of the whole problem."""
    ratio = whole[1] / whole[0]
    floor = (sums[0] * ratio + sums[1]) * (RULES.floor / move[0].size)
    return _log_ratio(move[0] * ratio + floor, move[1] + floor)


def rebalanced(
    work: Work, sweep: Sweep, old: StepSizes, move: Iterate, lag: Array
) -> tuple[StepSizes, Array]:
    """Step sizes nearer to balancing an epoch's move, and the next epoch's anchor weight."""
    moves = [_squares(sweep, move, k) for k in range(len(move.x))]
    if old.relative:
        groups: dict[int, list[Array]] = {}
        for part, squares in zip(work.std.parts, moves, strict=True):
            own = sum_to(squares, old.relative[part.group].shape)
            other = groups.get(part.group)
            groups[part.group] = own if other is None else jax.tree.map(jnp.add, own, other)
        moves = list(groups.values())
    sums, whole = _totals(moves, work.std.dtype)
    primal, dual, inner = whole
    relative = tuple(
        jnp.exp(RULES.decay * jnp.log(r) + RULES.block_gain * _imbalance(squares, own, whole))
        for r, squares, own in zip(old.relative, moves, sums, strict=False)
    )
    # In a long tail, equal moves can leave the primal residual far above a dual one that passes.
    change = jnp.where(lag > 0, jnp.minimum(lag / 2, RULES.balancing), _log_ratio(dual, primal))
    sigma = old.sigma * jnp.exp(-RULES.sigma_gain * change)
    # With linear costs the iterates circle the solution, the moves are orthogonal, and only the
    # anchor draws them in. Curvature damps that motion by itself; the anchor then only slows it.
    cosine = jnp.clip(jnp.nan_to_num(inner * jax.lax.rsqrt(primal) * jax.lax.rsqrt(dual)), 0, 1)
    steps = bounded(work, StepSizes(sigma, relative), _sigma_span(sigma.dtype))
    return steps, RULES.anchor / (1 + RULES.damping * cosine)


def _sigma_span(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps) ** -0.6


def diverging(work: Work, sigma: Array) -> Array:
    """Whether sigma is near a limit, as when only the primal or only the dual variables run off."""
    limit, initial = _sigma_span(sigma.dtype) / 3, work.sigma
    return (sigma > limit * initial) | (limit * sigma < initial)


def bounded(work: Work, steps: StepSizes, span: float = _SPAN) -> StepSizes:
    """sigma within a factor `span` of the initial one. What is not positive counts as unknown."""

    def within(value: Array, centre: Array | float, span: float) -> Array:
        return jnp.clip(jnp.where(value > 0, value, centre), centre * (1 / span), centre * span)

    initial = work.sigma
    sigma = within(steps.sigma, initial, span)
    relative = [within(r, 1.0, _SPAN) for r in steps.relative]
    if jnp.finfo(initial.dtype).bits < 64 and relative:
        # The rounding error of theta's slope reaches x multiplied by the penalty.
        for k in (k for k, part in enumerate(work.std.own) if part.function is not None):
            relative[k] = jnp.minimum(relative[k], _SPAN * initial / sigma)
    return StepSizes(sigma, tuple(relative))


def refitted(work: Work, sweep: Sweep, move: Iterate, counted: Array) -> Vectors:
    """The weights, part of the way to those that balance a long move.

    Under `vmap` all lanes take the mean change of the `counted` ones, and so keep sharing factors.
    """
    std = work.std
    moves = [
        [part.pool(a) for a in sum_to(_squares(sweep, move, k)[:2], weights.shape)]
        for k, (part, weights) in enumerate(zip(std.parts, sweep.weights, strict=True))
    ]
    sums, whole = _totals(moves, std.dtype)
    # Weights far apart make the Gram matrices ill conditioned.
    span = 30 if jnp.finfo(std.dtype).bits == 64 else 10
    lanes = jnp.maximum(lane_sum(counted.astype(std.dtype)), 1)

    def weights(first: Array, last: Array, squares: list[Array], own: list[Array]) -> Array:
        change = lane_sum(jnp.where(counted, _imbalance(squares, own, whole), 0)) / lanes
        log = RULES.decay * jnp.log(last / first) + RULES.refit_gain * change
        return first * jnp.clip(jnp.exp(log), 1 / span, span)

    return tuple(map(weights, work.scaling.weights, sweep.weights, moves, sums))
