"""A primal-dual predictor-corrector method on the block Newton system.

It follows `c + Qx + theta'(x) - B'y = z`, `Bx = b` and `s z = mu` as `mu` falls, from a point that
need satisfy no row. Here `s` is the slack of a bound or cone, not theta's multiplier.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import anew, packed, repeat, select, unread
from jaxblock.core.newton import active_set
from jaxblock.core.newton.system import Curvature, Regularisation, least_delta
from jaxblock.core.precision import arithmetic
from jaxblock.core.workspace import RUNNING
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.linalg.vectors import Vector
from jaxblock.methods.base import Method
from jaxblock.methods.control import INTERIOR, Control
from jaxblock.methods.second_order.barrier import Barrier, Pair
from jaxblock.methods.second_order.polish import Linearised
from jaxblock.solution import Status

_MAX_STEPS = 300
# A solve is poor if it misses its accuracy by this factor. The next one's `rho` is then changed.
_POOR, _ADAPTED = 3, 30
# Up to this many centrality correctors follow a step that is shorter than `_SHORT`.
_CORRECTORS, _SHORT = 3, 0.7
# The share of the way to the boundary that a step may go: with bounds alone, and with cones.
_SHARES = 0.995, 0.97

# From the first right side of the Newton system to `dx`, `dy` and the residual.
Solve = Callable[[Vector], tuple[Vector, Vector, Array]]


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Method):
    """A primal-dual interior-point method, followed by the polish.

    Its count of steps hardly depends on conditioning, and each step factorises the Newton system.
    It takes every built-in set and function, but no `Projection` or `Prox`.
    It ignores a warm start.

    Args:
        factor_memory: the bytes that the factor may take.
    """

    check_every: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.check_every != 1 or self.linear_solver == "cg":
            raise ValueError("InteriorPoint needs check_every=1, and cannot use linear_solver='cg'")


def status(control: Control, tested: Array, least: Array) -> Array:
    """The status after a test, or `STALLED`."""
    # Far from the solution the worst residual says little, and may stand still for long.
    patience = jnp.where(least < float(jnp.finfo(least.dtype).eps) ** 0.35, 8, 60)
    waited = (least >= control.least) & (control.count - control.improved > patience)
    stalled = (tested == RUNNING) & (waited | (control.count >= _MAX_STEPS))
    return jnp.where(stalled, Status.STALLED.value, tested)


class Move(NamedTuple):
    """A direction, and the `target` of its complementarity rows."""

    dx: Vector
    dy: Vector
    dz: Vector
    target: Vector
    scalars: Array  # a `_Trial`

    @property
    def residual(self) -> Array:
        return _Trial(*self.scalars).residual


class _Trial(NamedTuple):
    primal: Array  # one over the longest steps
    dual: Array
    mu: Array
    residual: Array  # of the linear solve
    tried: Array
    going: Array


class Step:
    """One factorisation, and the predictor and correctors that share it.

    The equations are linearised `at` the point within its bounds, which leads to the same place.
    """

    def __init__(
        self, barrier: Barrier, at: Linearised, x: Vector, y: Vector, pair: Pair, control: Control
    ) -> None:
        self.barrier, self.at, self.x, self.y, self.pair = barrier, at, x, y, pair
        self.lifted, self.scales, self.control = barrier.lifted, barrier.scales, control
        self.dtype = self.lifted.std.dtype
        self.has_theta = any(part.theta and part.theta.smooth for part in self.lifted.parts)
        self.slope, self.hessian = active_set.smooth_terms(self.lifted, at.x)
        self.g, self.inverse = at.g + self.slope, v.where(barrier.bounded, 1 / pair.s, 0)
        self.cones = barrier.each(
            lambda cone, *own: cone.scaling(*own), *map(barrier.in_cones, pair)
        )
        degrees = barrier.bounded, barrier.centre * barrier.centre
        self.gap, degree = fold(self.dtype, total([pair.s * pair.z]), total(degrees))
        shares = packed([1, self.scales.mu], self.dtype) * jnp.maximum(degree, 1)
        self.mu, self.relative_mu = self.gap / shares

    @property
    def first(self) -> Array:
        return self.control.count <= 1

    def curvature(self) -> Curvature:
        barrier, frames = self.barrier, tuple(own.frame for own in self.cones)
        own = self.pair.z * self.inverse
        if barrier.kinked is not None:
            other = barrier.opposite(own)
            own = v.where(barrier.kinked, 2 * own * (other / (own + other)), own)
        own = barrier.with_cones(own, [own.h for own in self.cones])
        return Curvature(
            frames, v.where(barrier.fixed, jnp.inf, self.hessian + barrier.summed(own))
        )

    def regularisation(self) -> Regularisation:
        levels, scales, share = arithmetic(self.dtype), self.scales, self.control.share
        rho = v.where(self.barrier.in_cone, 0, share * levels.interior_rho * scales.curvature)
        delta = max(levels.interior_delta, least_delta(self.lifted)) * scales.compliance
        return Regularisation(
            rho, delta, self.control.guard, self.lifted.of_parts(lambda _: jnp.inf)
        )

    def weights(self) -> Vector:
        return 1 / v.concatenate(self.scales.g, self.scales.r)

    def accuracy(self) -> Array:
        return jnp.clip(self.relative_mu, jnp.finfo(self.dtype).eps, 1e-6)

    def _ds(self, dx: Vector | float, target: Vector) -> Vector:
        barrier = self.barrier
        ds = barrier.sign * dx + (barrier.distance(self.at.x) - self.pair.s)
        if barrier.kinked is not None and self.lifted.kink is not None:
            own, opposite = self.pair.z * self.inverse, barrier.opposite
            excess = target + opposite(target) - self.lifted.kink[1]
            shared = (excess + opposite(own) * (ds - opposite(ds))) / (own + opposite(own))
            ds = v.where(barrier.kinked, shared, ds)
        return v.where(barrier.bounded | barrier.conic, ds, 0)

    def _lengths(self, search: _Trial, share: float = 1.0) -> tuple[Array, Array]:
        """The primal and dual step lengths: at most 1, and equal if there is a nonlinear theta."""
        primal, dual = share / jnp.maximum(jnp.stack(search[:2]), share)
        return (jnp.minimum(primal, dual),) * 2 if self.has_theta else (primal, dual)

    def _newton(self, solve: Solve, target: Vector) -> tuple[Vector, Vector, Vector, list[Array]]:
        """The step to that `target`, and one over its longest lengths, and its residual."""
        barrier, lifted, z = self.barrier, self.lifted, self.pair.z
        pull = barrier.sign * (target - z * self.inverse * self._ds(0.0, target))
        inside = self.control.method == INTERIOR
        dx, dy, residual = solve(v.where(inside, barrier.summed(pull) - self.g, self.at.dual))
        ds = self._ds(dx, target)
        dz = target - z - z * self.inverse * ds
        if self.cones:
            # From the new reduced cost, since `H ds` would amplify the rounding of `ds`.
            g = self.g + self.hessian * dx + lifted.general(dx) - lifted.adjoint(dy)
            dz = v.where(barrier.conic, g - z, dz)
        moves = self.cones, barrier.in_cones(ds), barrier.in_cones(dz)
        blocked = barrier.each(lambda cone, *own: cone.blocking(*own), *moves)
        on_bounds = -ds * self.inverse, v.where(barrier.bounded, -dz / z, 0)
        worst = (
            largest([v.maximum(own, 0), *(both[..., k] for both in blocked)])
            for k, own in enumerate(on_bounds)
        )
        return dx, dy, dz, [*fold(self.dtype, *worst), residual]

    def _corrected(self, solve: Solve, old: Move) -> Move:
        """The predictor, then Mehrotra's corrector, then Gondzio's while they lengthen the step."""
        barrier, (s, z), search = self.barrier, self.pair, _Trial(*old.scalars)
        k, lengths = search.tried, self._lengths(search)
        ds = v.where(k > 0, self._ds(old.dx, old.target), 0)
        aimed = [jnp.where(k < 2, a, jnp.minimum(1.5 * a + 0.1, 1)) for a in lengths]
        products = (s + aimed[0] * ds) * (z + aimed[1] * old.dz)
        (gap,) = fold(self.dtype, total([products]))
        reduction = jnp.clip(jnp.nan_to_num(gap / self.gap) ** 3, 1e-6, 1)
        mu = jnp.where(k < 2, (k > 0) * reduction * self.mu, search.mu)
        second = barrier.in_cones(ds), barrier.in_cones(old.dz)
        centring = barrier.each(lambda cone, at, *d: cone.centring(at, mu, *d), self.cones, *second)
        target = barrier.with_cones((mu - ds * old.dz) * self.inverse, centring)
        linear = not self.cones and not self.has_theta
        if linear:
            # This term also brings each product at the `aimed` step near to `mu`.
            change = v.maximum(v.clip(products, mu / 10, 10 * mu) - products, -10 * mu)
            target = v.where(k < 2, target, old.target + change * self.inverse)
        dx, dy, dz, (primal, dual, residual) = self._newton(solve, target)
        new = _Trial(primal, dual, mu, residual, k + 1, search.going)
        reached = self._lengths(new)
        longer = reached[0] * reached[1] > 1.02 * lengths[0] * lengths[1]
        kept = (search.going > 0) & ((k < 2) | longer)
        short = linear & (jnp.minimum(*reached) < _SHORT) & (k <= _CORRECTORS)
        going = kept & (self.control.method == INTERIOR) & ~self.first & ((k == 0) | short)
        scalars = packed(select(kept, new, search)._replace(going=going), self.dtype)
        target = target if barrier.kinked is None else v.where(kept, target, old.target)
        return Move(*select(kept, (dx, dy, dz), old[:3]), target.full(), scalars)

    def direction(self, solve: Solve) -> Move:
        """In the polish, and on the first step, it is one solve."""
        # The first turn makes no use of the move before it.
        unused = unread((self.at.x.full(), self.at.primal.full(), self.pair.z, self.pair.z))

        def corrected(move: Move) -> Move:
            same = copy.copy(self)
            same.pair, same.control = anew((self.pair, self.control), move.scalars)
            return same._corrected(solve, move)

        first = Move(*unused, jnp.array([0, 0, 0, 0, 0, 1], self.dtype))
        turns = 2 if self.cones or self.has_theta else 3
        return repeat(lambda move: _Trial(*move.scalars).going > 0, corrected, first, turns)

    def taken(self, move: Move) -> tuple[Control, Vector, Vector, Pair]:
        """The control and the point after Mehrotra's step; or on the first, a starting point."""
        barrier, scales, search = self.barrier, self.scales, _Trial(*move.scalars)
        dx = move.dx + (self.at.x - self.x)
        lengths = self._lengths(search, _SHARES[bool(self.cones)])
        share = self._damping(lengths[0] * dx) if self.has_theta else 1
        primal, dual = (jnp.where(self.first, 1, share * length) for length in lengths)
        x, y = self.x + primal * dx, self.y + dual * move.dy
        s, z = self.pair.s + primal * self._ds(move.dx, move.target), self.pair.z + dual * move.dz

        # A first, full step has met the rows. Shift every `s` alike, and every `z`, into the cones.
        outside = s * scales.per_unit, z * scales.unit
        short = (largest([v.where(barrier.conic, a, v.minimum(a, 0))]) for a in outside)
        for_s, for_z = 2 * jnp.maximum(jnp.stack(fold(self.dtype, *short)) / scales.scalars[:2], 1)
        # A smooth theta may not be defined where the full step went.
        shifted = v.where(barrier.inside, self.pair.s, s + for_s * scales.x)
        # A distant bound gets a small multiplier, so that its s z does not dominate mu.
        near = v.minimum(1, 100 * for_s * scales.x / shifted)
        start = barrier.pair(shifted, near * (z + for_z * scales.g), (for_s, for_z))
        centred = v.where(barrier.in_cone, start.s[0], v.where(barrier.smooth, self.x, x))
        x, pair = select(self.first, (centred, start), (x, Pair(s, z)))

        sound = jnp.isfinite(search.residual + for_s + for_z) & (primal > 0) & (dual > 0)
        guard = jnp.where(sound, self.control.guard, jnp.minimum(30 * self.control.guard, 1e-2))
        # The rounding of `1 / rho` spoils the rows of a solve, and `rho` itself its columns.
        change = jnp.where(search.residual > 0, _ADAPTED, 1 / _ADAPTED)
        poor = abs(search.residual) > jnp.maximum(_POOR * self.accuracy(), 1e-10)
        share = jnp.clip(self.control.share * jnp.where(poor, change, 1), 1e-6, 1e8)
        control = self.control.written(guard=guard, share=share)
        return control, *select(sound, (x, y, pair), (self.x, self.y, self.pair))

    def _damping(self, dx: Vector) -> Array:
        """The share of the step at which theta's slope is near enough to its linear model."""
        allowed = abs(self.slope) + abs(self.g) + self.scales.g

        def misses(share: Array) -> Array:
            slope, _ = active_set.smooth_terms(self.lifted, self.at.x + share * dx)
            near = abs(slope - self.slope - self.hessian * share * dx) <= allowed
            wrong = self.barrier.smooth & ~near & ~v.equal(dx, 0)
            return fold(self.dtype, total([wrong]))[0] > 0

        shares = (0.5 ** np.arange(24)).astype(self.dtype)
        missed = jax.lax.map(misses, shares) if on_cpu() else jax.vmap(misses)(jnp.array(shares))
        return jnp.where(missed, shares[-1], shares).max()
