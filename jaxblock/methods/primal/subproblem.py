"""The subproblems of the primal methods, and their inexact solution.

A subproblem is a problem in standard form with the caller's block rows, so sGS-ADMM's
step solves it with the factors at hand. Without linking rows that step acts on each block alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import any_lane, replace, select, subtract
from jaxblock.core.standard_form import Part, Rows, Standard, difference
from jaxblock.core.sweep import Metric, StepSizes, Sweep
from jaxblock.core.workspace import Factors, Work, link_factor
from jaxblock.linalg.factor.choose import Policy
from jaxblock.linalg.factor.quadratic import Iterative, Spectral, quadratic_solver
from jaxblock.linalg.operators import Dense, Scale
from jaxblock.linalg.sums import add
from jaxblock.methods.penalty import balanced
from jaxblock.methods.primal.majorants import Majorant
from jaxblock.methods.sgs.step import Iterate, dual_side, normals, step, towards

_RELAXATION = 1.6
# A subproblem that needs more steps than this is resumed in the next round.
_MAX_STEPS = 100
# A solve that needs this many steps adapts its step sizes.
_SLOW = 20
# Conjugate gradients start from the last step's answer, and cut its residual by this factor.
_CG_ACCURACY = 1e-3


def separated(std: Standard, majorant: Majorant, sigma: Array) -> Standard:
    """The blocks with no linking rows, and with `sigma * majorant` added to their `Q`."""

    def with_majorant(k: int, part: Part) -> Part:
        shift, gram = majorant.terms(k, sigma)
        joins = isinstance(gram, Scale) and part.separable
        q = add(
            part.size, None if part.q is None else Scale(part.q), shift, gram if joins else None
        )
        Q = add(part.size, part.Q, None if joins else gram)
        return replace(part, A=None, q=q and q.values, Q=Q)

    parts = tuple(with_majorant(k, part) for k, part in enumerate(std.parts))
    return replace(std, parts=parts, b=std.b._replace(link=std.b.link[:0]))


def separated_factors(work: Work, sub: Standard, policy: Policy) -> tuple[Any, ...]:
    """The w steps of `separated`: spectral where `A` and `Q` are dense, else iterative."""

    def solver(k: int, part: Part) -> Any:
        Q, w, own = sub.parts[k].Q, work.factors.scaling.weights[k], work.factors.quadratic[k]
        if Q is None or Q is part.Q:
            return None
        dense = isinstance(own, Spectral) or (
            isinstance(part.A, Dense) and isinstance(part.Q, Scale | None)
        )
        if dense and policy.factorises(part.size**2 * part.count):
            return quadratic_solver(Dense(Q.dense()), w, True)
        return Iterative(jnp.sqrt(w), w * Q.diagonal())

    return tuple(solver(k, part) for k, part in enumerate(work.std.own))


def coupled(std: Standard, rows: Array, sigma: Array, y0: Array) -> Standard:
    """The augmented Lagrangian: a last part `r = A x - b0` costs `sigma/2 |r|^2 - <y0, r>`."""
    if not len(rows):
        return std
    minus = Scale(jnp.full((1, 1), -1, std.dtype))
    excess = Part(len(std.shapes), len(rows), 1, c=-y0, q=sigma * rows, A=minus)
    return replace(std, parts=(*std.parts, excess))


def coupled_factors(work: Work, sub: Standard) -> Factors:
    """The factors of `coupled`, whose last part adds a diagonal to the linking rows' Gram."""
    if sub is work.std:
        return work.factors
    plan, scaling = work.plan.link, work.factors.scaling
    plan = replace(plan, products=(*plan.products, None), dense_terms=(*plan.dense_terms, False))
    plan = replace(plan, long=plan.long and (*plan.long, np.zeros(0, np.int32)))
    scaling = replace(scaling, weights=(*scaling.weights, jnp.square(scaling.rows.link)))
    return replace(work.factors, scaling=scaling, link=link_factor(plan, sub, scaling.weights))


class Minimised(NamedTuple):
    """The state of a subproblem's solver, which warm-starts the next one.

    `x`, `y`, `normal` and `s` are its answer, where `-normal` is a subgradient at `x` of the
    domain's indicator and a joint theta. `errors` holds each block's squared residual, and
    `relative` its step size over the one that its curvature suggests.
    """

    at: Iterate
    x: tuple[Array, ...]
    y: Rows
    normal: tuple[Array, ...]
    s: tuple[Any, ...]
    errors: tuple[Array, ...]
    relative: tuple[Array, ...]


def begin(sub: Standard, x: tuple[Array, ...], y: Rows, s: tuple[Any, ...]) -> Minimised:
    """The solver's state at a point, with an entry of `x` and `s` for every part."""
    s = tuple(part.split and values for part, values in zip(sub.parts, s, strict=True))
    at = Iterate(x, y._replace(link=y.link[: len(sub.b.link)]), curvature_at(sub, x), s)
    ones = _per_block(sub, [jnp.ones((1, part.count), sub.dtype) for part in sub.parts])
    relative = tuple(map(jnp.ones_like, ones))
    return Minimised(at, x, at.y, tuple(map(jnp.zeros_like, x)), s, relative, relative)


def curvature_at(sub: Standard, x: tuple[Array, ...]) -> tuple[Any, ...]:
    return tuple(part.Q and part.Q.mv(values) for part, values in zip(sub.parts, x, strict=True))


def solve(work: Work, sub: Work, start: Minimised, epsilon: Array) -> tuple[Minimised, Array]:
    """Step until each of the N + 1 blocks has a residual of at most `epsilon / sqrt(N + 1)`.

    Also returns whether that was reached. A subproblem that is `_linked` counts as one block.
    """
    natural = _natural_steps(work, sub)
    t = [relative * size for relative, size in zip(start.relative, natural, strict=True)]
    one = jnp.ones((), sub.std.dtype)
    sizes = StepSizes(one, tuple(t))
    if _linked(sub.std):
        sizes = StepSizes(t[0][0, 0], ())
    sweep = Sweep(sub, Metric(sizes, None), _CG_ACCURACY)
    limit = jnp.square(epsilon) / sum(errors.size for errors in start.errors)

    def unconverged(count: Array, state: Minimised) -> Array:
        return (count == 0) | jnp.array([(errors > limit).any() for errors in state.errors]).any()

    def going(carry: tuple[Array, Minimised]) -> Array:
        return unconverged(*carry) & (carry[0] < _MAX_STEPS)

    count, end = jax.lax.while_loop(
        lambda carry: any_lane(going(carry)),
        lambda carry: select(going(carry), (carry[0] + 1, _step(sweep, carry[1])), carry),
        (jnp.int32(0), start),
    )
    relative = select(count >= _SLOW, _adapt(sweep, start, end, natural), end.relative)
    return end._replace(relative=relative), ~unconverged(count, end)


def _step(sweep: Sweep, state: Minimised) -> Minimised:
    """One over-relaxed step, and the residuals of its result."""
    std, at = sweep.std, state.at
    new = step(sweep, at, state.x)
    primal = difference(std.b, std.apply(new.x))
    norms, normal, squares = sweep.factors.scaling.rows, normals(sweep, at, new.x), []
    for k, part in enumerate(std.parts):
        s, before = new.s[k], at.s[k]
        x, w, t = new.x[k], sweep.weights[k], sweep.t[part.group]
        d = part.cost + part.quadratic(x) - std.adjoint(part, new.y)
        square = jnp.square(d - normal[k] - (0 if s is None else s))
        if s is not None and before is not None:
            # For a split theta, -s is a subgradient only near x; the change in s measures that.
            square += jnp.square(s - before)
        squares.append(_column_sums(w * square))
        # The paper assumes D x = b exactly. Here its violation is part of the residual.
        if k < len(std.own) and part.D is not None:
            squares[k] += _column_sums(jnp.square(primal.blocks[k] / norms.blocks[k] / t))
    errors = _per_block(std, squares)
    if len(primal.link) and (q := std.parts[-1].q) is not None:
        # The step in y0 multiplies an error in these rows by the penalty.
        gain = jnp.maximum(q * norms.link, 1 / (sweep.common * norms.link))
        errors = (errors[0] + jnp.square(gain * primal.link).sum(),)
    relaxed = towards(at, new, _RELAXATION)
    return Minimised(relaxed, new.x, new.y, normal, new.s, errors, state.relative)


def _column_sums(values: Array) -> Array:
    return values.sum(axis=0, keepdims=True)


def _linked(sub: Standard) -> bool:
    return bool(len(sub.b.link) or sub.borders)


def _per_block(sub: Standard, values: list[Array]) -> tuple[Array, ...]:
    """Sum `(1, N)` arrays over each group's parts; or over everything, if they are `_linked`."""
    if _linked(sub):
        return (jnp.asarray(sum(v.sum() for v in values)).reshape(1, 1),)
    groups: dict[int, Any] = {}
    for part, v in zip(sub.parts, values, strict=True):
        groups[part.group] = groups.get(part.group, 0) + v
    return tuple(groups.values())


def _natural_steps(work: Work, sub: Work) -> list[Array]:
    """The inverse of each block's mean curvature, in natural units, kept finite for flat ones."""
    typical, parts = work.sigma, sub.std.parts
    if _linked(sub.std):
        return [typical]
    pairs = zip(parts, sub.factors.scaling.weights, strict=True)
    curvature = _per_block(sub.std, [_column_sums(p.full(w * p.curvature())) for p, w in pairs])
    sizes = _per_block(sub.std, [jnp.asarray(part.size) for part in parts])
    return [
        1 / (total / size + 0.1 / typical) for total, size in zip(curvature, sizes, strict=True)
    ]


def _adapt(
    sweep: Sweep, start: Minimised, end: Minimised, natural: list[Array]
) -> tuple[Array, ...]:
    """Towards the step size at which a block's `x` and its multipliers moved equally far."""
    std, move = sweep.std, subtract(end.at, start.at)
    primal, dual = [], []
    for k, (part, w) in enumerate(zip(std.parts, sweep.weights, strict=True)):
        primal.append(_column_sums(jnp.square(move.x[k]) / w))
        dual.append(_column_sums(part.full(w * jnp.square(dual_side(std, k, move)))))
    blocks = zip(end.relative, _per_block(std, primal), _per_block(std, dual), natural, strict=True)
    return tuple(
        balanced(relative, p, d * jnp.square(size), 1.0) for relative, p, d, size in blocks
    )
