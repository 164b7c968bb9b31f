"""The optimality conditions near a solution, and the solution of their linearisation.

    F(x, y) = (x - prox_{t phi}(u), B x - b),    u = x - t (c + Qx - B'y)

For the prox's Jacobian `J`, `F'(dx, dy) = (f, r)` becomes symmetric in `v = dx - f`:

    [ (J^-1 - I) / t + Q   B' ] [  v  ]   [ f / t - Q f ]
    [ B                    0  ] [ -dy ] = [ r - B f     ]

MINRES solves that. With the Newton system's factor as its preconditioner it takes a few steps, as
iterative refinement would, and still gives a least-squares answer where there is no other. Where
that factor is too large, the preconditioner is `J t` and the sweep.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import BATCHED, HOT, REPEATED, pytree, static
from jaxblock.core.flat import Flat
from jaxblock.core.newton import active_set
from jaxblock.core.newton.lifting import Lifted, Scales
from jaxblock.core.newton.sparse import SparsePlan
from jaxblock.core.newton.system import System, least_guard
from jaxblock.core.precision import arithmetic, rounding
from jaxblock.core.standard_form import Standard
from jaxblock.core.sweep import Sweep, metric
from jaxblock.core.workspace import Work
from jaxblock.derivative import Derivative, DerivativeReport, DerivativeStatus
from jaxblock.linalg import vectors as v
from jaxblock.linalg.minres import Solved, Stop, minres
from jaxblock.linalg.reductions import fold, largest
from jaxblock.linalg.vectors import Vector
from jaxblock.prox import Projection, Prox
from jaxblock.prox.barrier import SymmetricCone
from jaxblock.solution import StepSizes


@pytree
class Context:
    """The lifted point `at = (x, y)` at which to differentiate, and how.

    It is known to `error`, and is `exact` if polished. Unless `usable`, the derivative is 0. The
    solve is `direct` with the Newton system's `tables`, or else uses `work.factors` and `steps`.
    """

    std: Standard
    at: Vector
    scales: Scales
    error: Array
    exact: Array
    usable: Array
    tables: SparsePlan | None
    work: Work | None
    steps: StepSizes | None
    direct: bool = static()
    options: Derivative = static()


class Conditions:
    """The conditions near one solution. `lifted` arguments may hold other numbers than its own."""

    def __init__(self, context: Context) -> None:
        self.context, self.levels = context, arithmetic(context.std.dtype)
        self.lifted = lifted = Lifted(context.std, context.direct)
        if context.work is None or context.steps is None:
            self.t = active_set.penalties(lifted, context.scales)
        else:
            self.sweep = Sweep(context.work, metric(context.work, context.steps))
            self.t = lifted.inherited(self.sweep.sigma)
        self.weak_slope = self.levels.weak_slope * context.direct
        self.x = self.halves(context.at)[0]
        self._find_face()
        self._symmetric = jax.jit(self._solve_symmetric)  # JAX traces it for each direction

    def halves(self, both: Vector) -> tuple[Vector, Vector]:
        return both.split(len(self.lifted.parts))

    def _find_face(self) -> None:
        """An entry is weakly active at a bound or a cone's face, with a zero multiplier.

        It stays there, unless the rows force it off.
        """
        context, lifted, levels, x = self.context, self.lifted, self.levels, self.x
        size, cost, self.side = context.scales.x, context.scales.g, x
        if context.direct or lifted.kink is not None:
            slope, hessian = active_set.smooth_terms(lifted, x)
            g = self._gradient(lifted, context.at) + slope
        if lifted.kink is not None:
            # An entry on a kink is on a bound of the side towards which it is pulled.
            self.side = v.where(v.equal(x, 0), v.where(g < 0, 1.0, -1.0), x)
        lower, upper = lifted.bounds_beside(self.side)
        loose = jnp.where(context.exact, 0, 3 * jnp.minimum(context.error, 1e-3))
        near, distance = jnp.maximum(loose, levels.on_bound), v.minimum(x - lower, upper - x)
        self.weak = (distance <= near * size) & (lower < upper)
        if context.direct:
            multiplier = abs(active_set.beside(lifted, g, self.side))
            self.weak &= multiplier <= jnp.maximum(loose, levels.no_multiplier) * cost
            self.weak &= distance * (hessian + 1 / self.t) <= near * cost * 2
        self.at_lower = x - lower <= upper - x
        # This moves `u` across the kinks of cones, to the side where they are active.
        shifts = [
            near
            * own
            * (c.member.centre(own.shape[-1]) if isinstance(c.member, SymmetricCone) else 0)
            for (_, c), own in zip(lifted.classes, lifted.in_cones(size), strict=True)
        ]
        self.shift = lifted.with_cones(lifted.of_parts(lambda _: 0), shifts)

    def _gradient(self, lifted: Lifted, at: Vector) -> Vector:
        x, y = self.halves(at)
        return lifted.c + lifted.general(x, symmetrised=True) - lifted.adjoint(y)

    def prox_input(self, lifted: Lifted, at: Vector) -> Vector:
        return self.halves(at)[0] - self.t * self._gradient(lifted, at) - self.shift

    def prox(self, lifted: Lifted, u: Vector) -> Vector:
        """Weakly active entries are on their bounds, with slope `weak_slope`."""
        bound = v.where(self.weak, v.where(self.at_lower, *lifted.bounds_beside(self.side)), 0)
        beyond = u - bound
        held = bound + self.weak_slope * (beyond - jax.lax.stop_gradient(beyond))
        return v.where(self.weak, held, lifted.prox(u, self.t, self.x))

    def residual(self, lifted: Lifted, at: Vector) -> Vector:
        """`F`."""
        x, fixed = self.halves(at)[0], self.prox(lifted, self.prox_input(lifted, at))
        return v.concatenate(x - fixed, lifted.apply(x) - lifted.b).full()

    def solve(self, lifted: Lifted, at: Vector, rhs: Vector) -> Vector:
        """`F'^-1 rhs`. JAX can transpose it, and differentiate it again."""

        def product(change: Vector) -> Vector:
            return jax.jvp(lambda at: self.residual(lifted, at), (at,), (change,))[1]

        def forward(_: object, rhs: Vector) -> Vector:
            f, r = self.halves(rhs)
            moved, minus_dy, report = self._symmetric(self._shifted(f), r - self.lifted.apply(f))
            return self._answer(v.concatenate(f + moved, -minus_dy), report)

        return jax.lax.custom_linear_solve(
            product, rhs, forward, lambda _, c: self.transposed(c)[0]
        )

    def transposed(self, cotangent: Vector) -> tuple[Vector, DerivativeReport]:
        """`F'^-T cotangent`."""
        f, r = self.halves(cotangent)
        moved, w, report = self._symmetric(f, -r)
        found = v.concatenate(f + self._shifted(moved) - self.lifted.adjoint(w), w)
        return self._answer(found, report), report

    def _answer(self, found: Vector, report: DerivativeReport) -> Vector:
        """What is `found`, unless the solve failed and `on_failure` asks for zero."""
        if self.context.options.on_failure == "zero":
            found = v.where(report.status == DerivativeStatus.FAILED, 0, found)
        return found.full()

    def _shifted(self, x: Vector) -> Vector:
        """`(1 / t - Q) x`."""
        return x / self.t - self.lifted.general(x)

    def _solve_symmetric(self, f: Vector, r: Vector) -> tuple[Vector, Vector, DerivativeReport]:
        context, options, levels = self.context, self.context.options, self.levels
        tol = options.tol or (levels.direct if context.direct else levels.iterative)
        stop = Stop(tol, options.max_iter or (200 if context.direct else 20_000))
        u, accepted = self.prox_input(self.lifted, context.at), rounding(context.std.given)
        (size,) = fold(context.std.dtype, largest([f, r]))
        wanted = context.usable & (size != 0)
        f, r = (v.where(wanted, a / size, 0) for a in (f, r))
        x, y, solved = (self._direct if context.direct else self._iterative)(u, f, r, stop)

        small = solved.residual <= max(accepted.exact, 10 * tol)
        if context.direct:
            sound = context.exact & (small | solved.inconsistent)
            status = jnp.where(small, DerivativeStatus.EXACT, DerivativeStatus.NOT_UNIQUE)
        else:
            sound = (solved.residual <= max(accepted.failed, 10 * tol)) | solved.inconsistent
            status = jnp.asarray(DerivativeStatus.APPROXIMATE)
        sound &= self._differentiable(u)
        status = jnp.where(sound, status, DerivativeStatus.FAILED)
        status = jnp.where(context.usable, status, DerivativeStatus.NO_SOLUTION).astype(jnp.int32)
        factor = jnp.where(sound | (options.on_failure != "nan"), size, jnp.nan)

        def scaled(a: Vector) -> Vector:
            return v.where(wanted, factor * a, 0)

        return scaled(x), scaled(y), DerivativeReport(status, solved.residual, solved.steps)

    def _differentiable(self, u: Vector) -> Array | bool:
        """Whether JAX's derivative of each caller's projection or prox agrees with its differences.

        That of a bisection does not. At a kink it may lie anywhere between the two sides' slopes.
        """
        agrees: Any = True
        for k, cones in self.lifted.classes:
            term = cones.member or self.lifted.parts[k].theta
            if isinstance(term, Projection | Prox):
                own, size = (cones.take(a.pieces()[k]) for a in (u, self.context.scales.x))

                def mapped(term: Any, own: Array, k: int = k, cones: Any = cones) -> Array:
                    if cones.member is not None:
                        return cones._replace(member=term).project(own)
                    return cones.take(term.prox(cones.put(u.pieces()[k], own), self.t.pieces()[k]))

                agrees &= _matches_differences(mapped, term, own, size)
        return agrees

    def _direct(self, u: Vector, f: Vector, r: Vector, stop: Stop) -> tuple[Vector, Vector, Solved]:
        lifted, share = self.lifted, self.levels.derivative_share
        guard = least_guard(lifted.std.dtype)
        found = active_set.curvature(lifted, u, self.prox(lifted, u), self.t)
        found = found._replace(h=v.where(self.weak, (1 / self.weak_slope - 1) / self.t, found.h))
        added = active_set.regularisation(lifted, self.context.scales, found.h, share, share, guard)
        system = System(lifted, self.context.tables, found, added)
        b = v.concatenate(system.into(f), r)
        with REPEATED.entered(bool(BATCHED) and on_cpu()):
            solved = minres(lambda _, z: system.product(z), system.precondition, b, stop, False)
        x, y = self.halves(solved.x)
        return system.out_of(x), y, solved

    def _iterative(
        self, u: Vector, f: Vector, r: Vector, stop: Stop
    ) -> tuple[Vector, Vector, Solved]:
        lifted, sweep = self.lifted, self.sweep
        _, J = jax.linearize(lambda u: self.prox(lifted, u).full(), u.full())
        diagonal, alone = J(u.space.filled(1)), lifted.of_parts(lambda p: int(p.separable)) > 0
        added = lifted.apply(self.t, lambda M: M.map(jnp.square))
        given = Flat(lifted.given)
        own_rows = lifted.padded_rows(given.rows.join([1] * len(given.rows.shapes))) > 0
        # What the preconditioner maps to zero would grow unchecked in the Lanczos vectors. So it is
        # removed where J is diagonal, and given a tiny weight where it is not.
        tiny = 100 * float(jnp.finfo(lifted.std.dtype).eps)

        def free(x: Vector) -> Vector:
            return v.where(~alone | (diagonal > 0), x, 0)

        def precondition(both: Vector, _: Any) -> Vector:
            a, y = self.halves(both)
            x = self.t * v.where(alone, diagonal * a, tiny * a + (1 - tiny) * J(a.full()))
            swept = lifted.padded_rows(given.of_rows(sweep(lifted.given_rows(y))))
            return v.concatenate(x, v.where(own_rows, swept, y / added))

        def product(both: Vector, z: Vector) -> Vector:
            # As z = t J v, the infinite (J^-1 - I) z / t is v - z / t.
            x, y = self.halves(z)
            image = self.halves(both)[0] - self._shifted(x) + lifted.adjoint(y)
            return v.concatenate(free(image), lifted.apply(x))

        sweep.accuracy = stop.tol
        with HOT.entered():
            solved = minres(product, precondition, v.concatenate(free(f), r), stop, True)
        return *self.halves(solved.x), solved


def _matches_differences(f: Any, term: Any, u: Array, size: Array) -> Array:
    """Along a fixed direction with no relation to the data, in `u` and in the term's parameters."""

    def direction(a: Array) -> np.ndarray:
        return np.sin(12.9898 * np.arange(1, a.size + 1)).reshape(a.shape).astype(a.dtype)

    # Scaling a parameter keeps its pattern, its symmetry and its signs.
    at, change = (term, u), (jax.tree.map(lambda a: a / 3, term), direction(u) * size)
    value, slope = jax.jvp(f, at, change)
    h = float(jnp.finfo(u.dtype).eps) ** (1 / 3)
    sides = [
        (f(*jax.tree.map(lambda a, d, s=s: a + s * d, at, change)) - value) / s for s in (h, -h)
    ]
    apart = jnp.abs(sides[0] - sides[1]).max(axis=-1, keepdims=True)
    allowed = apart + 1e-3 * size + 100 * h * h * (jnp.abs(u) + jnp.abs(value))
    return (jnp.abs(slope - (sides[0] + sides[1]) / 2) <= allowed).all()


def lagrangian(lifted: Lifted, x: Vector, y: Vector) -> Array:
    """The cost, plus `<y, b - Bx>`."""
    cost = x * (lifted.c + (lifted.q * x + lifted.general(x)) / 2)
    terms = [*cost.full().arrays, *(y * (lifted.b - lifted.apply(x))).full().arrays]
    pairs = zip(lifted.parts, x.pieces(), strict=True)
    terms += [part.theta.value(own) for part, own in pairs if part.theta is not None]
    return sum(term.sum() for term in terms)  # type: ignore[return-value]
