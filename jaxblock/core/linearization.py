"""The optimality conditions as a fixed point, and the solution of their linearisation.

    x  = prox_phi(x + tau (B'y + s - c - Qx))        B x = b
    x' = prox_theta(x' - tau s)                      x = x'      (only where theta is split off)

With `J` the Jacobian of the proxes and `G` all rows, the linearisation is the symmetric system
`[[(J^-1 - I) / tau + Q, G'], [G, 0]]`. MINRES solves it, preconditioned by `J tau` and the sweep.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import subtract
from jaxblock.core.residuals import slack_values, typical
from jaxblock.core.standard_form import Part, Point, Rows, Standard
from jaxblock.core.sweep import Metric, Sweep
from jaxblock.core.workspace import Work
from jaxblock.linalg.minres import minres


class Primal(NamedTuple):
    x: tuple[Array, ...]  # per part
    copies: tuple[Any, ...]


class Dual(NamedTuple):
    y: Rows
    s: tuple[Any, ...]


Unknowns = tuple[Primal, Dual]


class Conditions:
    """The conditions near one solution. `error` is how accurately that solution is known."""

    def __init__(self, work: Work, metric: Metric, point: Point, error: Array) -> None:
        std = work.std
        self.sweep = Sweep(work, metric)
        tau = self.sweep.tau
        self.tau = Primal(tau, tuple(p.split and t for p, t in zip(std.parts, tau, strict=True)))
        self.point, self.slacks = point, slack_values(std, work.stick, point)
        # Degenerate problems have many entries on a bound with a zero multiplier, which the
        # iteration leaves within its error of the bound, on either side of the kink. Holding
        # them there keeps the derivative inside the face of the solution.
        margin = 3 * error * typical(std, work.stick, point)[0]
        units = (*work.stick.units, *(std.slack_rows(s, work.stick.rows) for s in std.slacks))
        self.held = [
            tuple(b is not None and jnp.abs(x - b) <= margin * unit for b in part.bounds())
            for part, x, unit in zip(std.parts, point.x + self.slacks, units, strict=True)
        ]

    def unknowns(self, std: Standard, point: Point) -> Unknowns:
        """The point as the unknowns. Slacks follow their rows, which higher derivatives need."""
        rows = std.apply(point.x)
        values = (std.slack_rows(slack, rows) for slack in std.slacks)
        slacks = tuple(
            fixed + (value - jax.lax.stop_gradient(value))
            for fixed, value in zip(self.slacks, values, strict=True)
        )
        absent = (None,) * len(slacks)
        copies = tuple(p.split and x for p, x in zip(std.own, point.x, strict=True)) + absent
        s = tuple(p.split and s for p, s in zip(std.own, point.s, strict=True)) + absent
        return Primal(point.x + slacks, copies), Dual(point.y, s)

    def prox(self, std: Standard, u: Primal, near: Primal) -> Primal:
        def joint(k: int, part: Part) -> Array:
            x = part.prox(u.x[k], self.tau.x[k], jax.lax.stop_gradient(near.x[k]))
            (lower, upper), (low, high) = part.bounds(), self.held[k]
            # Where the bounds meet, the prox has already picked the one that binds.
            x = x if lower is None else jnp.where(low & jnp.logical_not(high), lower, x)
            return x if upper is None else jnp.where(high & jnp.logical_not(low), upper, x)

        return Primal(
            tuple(joint(k, part) for k, part in enumerate(std.parts)),
            tuple(
                part.split and part.split.prox(copy, tau, guess=jax.lax.stop_gradient(x))
                for part, copy, tau, x in zip(std.parts, u.copies, self.tau.x, near.x, strict=True)
            ),
        )

    def prox_input(self, std: Standard, at: Unknowns) -> Primal:
        primal, dual = at
        force = subtract(adjoint(std, dual), curvature(std, primal, symmetrise=True))
        x = tuple(f if p.c is None else f - p.c for p, f in zip(std.parts, force.x, strict=True))
        return jax.tree.map(lambda x, t, f: x + t * f, primal, self.tau, force._replace(x=x))

    def residual(self, std: Standard, at: Unknowns) -> Unknowns:
        rows = constraints(std, at[0])
        fixed = self.prox(std, self.prox_input(std, at), at[0])
        return subtract(at[0], fixed), rows._replace(y=subtract(rows.y, std.b))

    def solve(self, std: Standard, at: Unknowns, rhs: Unknowns, tol: Array, limit: Array) -> Any:
        """The change of the unknowns that changes the residual by `rhs`. JAX can transpose it."""

        def symmetric(primal: Primal, dual: Dual) -> Unknowns:
            return self._saddle(std, at, (primal, dual), tol, limit)

        def stiffness(x: Primal) -> Primal:
            return subtract(jax.tree.map(jnp.divide, x, self.tau), curvature(std, x))

        def forward(_: Any, rhs: Unknowns) -> Unknowns:
            f, h = rhs
            dx, minus_dy = symmetric(stiffness(f), subtract(h, constraints(std, f)))
            return jax.tree.map(jnp.add, f, dx), jax.tree.map(jnp.negative, minus_dy)

        def backward(_: Any, cotangent: Unknowns) -> Unknowns:
            u, h = symmetric(cotangent[0], jax.tree.map(jnp.negative, cotangent[1]))
            f = jax.tree.map(lambda a, b, c: a + b - c, cotangent[0], stiffness(u), adjoint(std, h))
            return f, h

        def product(change: Unknowns) -> Unknowns:
            return jax.jvp(lambda at: self.residual(std, at), (at,), (change,))[1]

        return jax.lax.custom_linear_solve(product, rhs, forward, backward)

    def _saddle(self, std: Standard, at: Unknowns, rhs: Unknowns, tol: Array, limit: Array) -> Any:
        u = self.prox_input(std, at)
        _, exact = jax.linearize(lambda u: self.prox(std, u, at[0]), u)
        gains = exact(jax.tree.map(jnp.ones_like, u))
        # Whatever the preconditioner cannot see would grow unchecked in the Lanczos vectors, so it
        # is removed where J is diagonal, and given a trace of weight where it is not.
        trace = 100 * jnp.finfo(std.dtype).eps
        separable: Any = tuple(p.separable for p in std.parts)
        diagonal = Primal(
            separable,
            tuple(p.split and p.split.separable for p in std.parts),
        )

        def J(v: Primal) -> Primal:
            return jax.tree.map(
                lambda is_diagonal, gain, v, Jv: gain * v if is_diagonal else Jv + trace * (v - Jv),
                diagonal,
                gains,
                v,
                exact(v),
            )

        def visible(v: Primal) -> Primal:
            return jax.tree.map(
                lambda is_diagonal, gain, v: jnp.where(gain > 0, v, 0) if is_diagonal else v,
                diagonal,
                gains,
                v,
            )

        def precondition(v: Unknowns) -> Unknowns:
            s = jax.tree.map(lambda s, tau: s / (2 * tau), v[1].s, self.tau.copies)
            return jax.tree.map(jnp.multiply, self.tau, J(v[0])), Dual(self.sweep(v[1].y), s)

        def product(v: Unknowns, z: Unknowns) -> Unknowns:
            terms = (v[0], z[0], self.tau, curvature(std, z[0]), adjoint(std, z[1]))
            primal = jax.tree.map(lambda v, z, tau, Qz, pull: v - z / tau + Qz + pull, *terms)
            return visible(primal), constraints(std, z[0])

        return minres(product, precondition, (visible(rhs[0]), rhs[1]), tol, limit)


def constraints(std: Standard, primal: Primal) -> Dual:
    """`G x`."""
    gaps = (None if c is None else x - c for x, c in zip(*primal, strict=True))
    return Dual(std.apply(primal.x), tuple(gaps))


def adjoint(std: Standard, dual: Dual) -> Primal:
    """`G' y`."""
    parts = zip(std.parts, dual.s, strict=True)
    x = tuple(p.full(std.adjoint(p, dual.y) + (0 if s is None else s)) for p, s in parts)
    return Primal(x, jax.tree.map(jnp.negative, dual.s))


def curvature(std: Standard, primal: Primal, symmetrise: bool = False) -> Primal:
    """The product with each general `Q`. Symmetrised, it has a symmetric gradient in `Q`."""

    def product(Q: Any, x: Array) -> Array:
        if Q is None:
            return jnp.zeros_like(x)
        return (Q.mv(x) + Q.rmv(x)) / 2 if symmetrise else Q.mv(x)

    x = tuple(product(part.Q, x) for part, x in zip(std.parts, primal.x, strict=True))
    return Primal(x, jax.tree.map(jnp.zeros_like, primal.copies))


def lagrangian(std: Standard, primal: Primal, dual: Dual) -> Array:
    """The cost, less the multipliers times their rows."""
    rows = constraints(std, primal)
    rows = rows._replace(y=subtract(rows.y, std.b))
    total: Any = -sum(jax.tree.leaves(jax.tree.map(lambda y, r: (y * r).sum(), dual, rows)))
    for part, x, copy in zip(std.parts, *primal, strict=True):
        total += (x * ((0 if part.c is None else part.c) + part.quadratic(x) / 2)).sum()
        if part.function is not None:
            total += part.function.value(x if copy is None else copy).sum()
    return total
