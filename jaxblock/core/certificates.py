"""Proofs of infeasibility and unboundedness, verified on the caller's data.

No computed ray is exact, so what should vanish in it, its *defect*, must pass two tests.

1. Each entry of the defect is below `defect` times the absolute terms that were summed to give it.
   The ray is then exact for matrices whose entries differ from the caller's by that share. No
   scaling of rows or columns changes this test, nor a diagonal congruence of a semidefinite block.
   Small terms carry the rounding of the ray's large entries, so in float64 those of a linear row or
   column are multiplied by up to `inflation`, but kept below those of the ray's largest entry.
2. The ray's strict inequality still holds with the defect's worst contribution, at any point up
   to `radius` times the size of the data and of the iterates.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock.core.cones import semidefinite_scale
from jaxblock.core.flat import Flat, absolute
from jaxblock.core.precision import arithmetic, rounding
from jaxblock.core.standard_form import Part, Standard
from jaxblock.core.tolerances import Magnitudes
from jaxblock.linalg import vectors as v
from jaxblock.linalg.reductions import fold, largest, total
from jaxblock.linalg.vectors import Vector


class Ray(NamedTuple):
    x: Vector
    y: Vector


class Finding(NamedTuple):
    """What `ray` proves, once cleaned; and whether, before that, it was rounding beside `x`."""

    infeasible: Array
    unbounded: Array
    ray: Ray
    still: Array


class _Sums(NamedTuple):
    """A ray is a proof if `gains` add up to more than their rounding, and no `faults` are true."""

    gains: list[Any]
    faults: list[Any]


def _tied(part: Part) -> bool:
    return part.domain is not None and not part.domain.separable


class _Search:
    """The tests of one ray. Sizes are largest entries, in the variables' units."""

    def __init__(
        self, std: Standard, typical: Magnitudes, point: Ray, ray: Ray, attempt: Array
    ) -> None:
        self.flat, self.typical, self.levels = Flat(std), typical, rounding(std.given)
        self.horizon, unit, norm = arithmetic(std.dtype).horizon, typical.unit, typical.norm
        x = [point.x / unit, v.clip(0.0, *typical.sides) / norm]
        sizes = fold(
            std.dtype, *map(largest, (x, [point.y * norm], [ray.x / unit], [ray.y * norm]))
        )
        self.x = jnp.maximum(sizes[0], typical.sizes.size)
        self.y, self.dx, self.dy = jnp.maximum(sizes[1], typical.sizes.cost), *sizes[2:]
        # Entries below this share of the largest are dropped.
        first, second, third = self.levels.noise
        self.noise = jnp.where(attempt < 1, first, jnp.where(attempt < 2, second, third))

    def farkas(self, y: Vector) -> tuple[Vector, _Sums]:
        """The test of `<b, y> > sup <B'y, x>` over the domain.

        The defect is the part of `B'y` along which the domain is unbounded.
        """
        flat, typical, levels, unit = self.flat, self.typical, self.levels, self.typical.unit
        side = v.where(y > 0, *typical.sides)
        useful = v.isfinite(side) & (abs(y) * typical.norm > self.noise * self.dy)
        y = v.where(useful, y / self.dy, 0)
        gain = y * v.finite(side)
        gain = v.where(abs(side) <= typical.negligible, v.minimum(gain, 0), gain)
        pull, terms = flat.adjoint(y), flat.adjoint(abs(y), absolute)
        best = v.where(pull > 0, *flat.bounds[::-1])
        sums = pull * v.finite(best), v.where(v.isinf(best), pull, 0)
        found = [*sums, v.clip(1 / unit, terms, levels.inflation * terms)]
        for k, part in enumerate(flat.parts):
            if _tied(part):
                own = self._on_set(part, *(a.pieces()[k] for a in (pull, terms, best, unit, *sums)))
                found = [
                    whole.replaced({k: piece}) for whole, piece in zip(found, own, strict=True)
                ]
        support, defect, terms = found
        gains = [gain, -support, -levels.radius * self.x * abs(defect * unit)]
        return y, _Sums(gains, [~(abs(defect) <= levels.defect * terms)])

    def _on_set(self, part: Part, *pieces: Array) -> tuple[Array, Array, Array]:
        """The support, the defect and its terms, for a set whose entries are tied together."""
        pull, terms, best, unit, support, _ = pieces
        assert part.domain is not None
        scale, semidefinite = semidefinite_scale(part.domain, terms)
        terms = jnp.where(semidefinite, scale, terms)
        scale = jnp.where(semidefinite, scale, 1 / unit)
        # For any convex set, v - p / T is normal to it at p, the projection of T v. Either p stays
        # near, and attains the supremum, or p / T is the defect.
        T, radius = self.horizon * self.x * unit, self.levels.radius * self.x * unit
        p = part.domain.project(T * (pull / scale))
        near = part.pool((~(jnp.abs(p) <= radius)).astype(p.dtype)) == 0
        # Finite bounds on a whole slice, as a theta's may be, give a finite support.
        boxed = part.pool(jnp.isinf(best).astype(p.dtype)) == 0
        rest = p / T * scale
        attained = jnp.where(near & ~semidefinite, (pull - rest) * p, 0)
        return jnp.where(boxed, support, attained), jnp.where(boxed | near, 0, rest), terms

    def descent(self, x: Vector, d: Vector) -> tuple[Vector, _Sums]:
        """The test that the cost falls for ever along `d`. The defect is `B d` and `Q d`."""
        flat, levels, unit, norm = self.flat, self.levels, self.typical.unit, self.typical.norm
        T, d = self.horizon * self.x, d / self.dx
        d = flat.changed(d, _tied, lambda part, d: part.domain.project(T * d) / T, d)
        free = v.isinf(v.where(d > 0, *flat.bounds[::-1])) & v.equal(flat.q, 0)
        d = v.where(free & (abs(d) > self.noise * unit), d, 0)
        sums = _Sums([-flat.c * d], [])
        for part, *pieces in zip(flat.parts, x.pieces(), d.pieces(), unit.pieces(), strict=True):
            self._along(part, sums, *pieces)

        value, terms = flat.with_terms(d)
        value = v.where(v.isinf(v.where(value > 0, *self.typical.sides[::-1])), 0, abs(value))
        # A row with a penalty column has a multiplier as large as that column's cost.
        multiplier = jnp.maximum(levels.radius * self.y, self.typical.sizes.largest_cost)
        sums.gains.append(-multiplier * (value / norm))
        sums.faults.append(
            ~(value <= levels.defect * v.clip(norm, terms, levels.inflation * terms))
        )
        return d, sums

    def _along(self, part: Part, sums: _Sums, x: Array, d: Array, unit: Array) -> None:
        """Add what a part's set, theta and general `Q` make of the ray."""
        levels, T = self.levels, self.horizon * self.x
        if part.domain is not None and _tied(part):
            scale, semidefinite = semidefinite_scale(part.domain, jnp.abs(d))
            e = jnp.where(semidefinite, d / scale * unit, d)
            allowed = levels.defect * jnp.where(semidefinite, unit, part.pool(jnp.abs(d)))
            outside = jnp.abs(part.domain.project(T * e) / T - e)
            sums.faults.append(~(outside <= allowed + levels.radius * unit / self.horizon))
        if part.function is not None:
            # Along a ray the average slope of a convex function rises towards its final one.
            sums.gains.append((part.function.value(x) - part.function.value(x + T * d)) / T)
            # A function such as 1 / x falls for ever too, but only towards a limit.
            sums.gains.append(-self.typical.sizes.cost * self.horizon**-0.5)
        if part.Q is not None:
            root, Qd = jnp.sqrt(part.Q.diagonal()), part.Q.mv(d)
            # |Q_ij| is at most root_i root_j, which also bounds the rounding of a singular Q.
            terms = root * (root * jnp.abs(d)).sum(axis=0)
            sums.faults.append(~(jnp.abs(Qd) <= levels.defect * terms))
            rounded = 100 * float(jnp.finfo(self.flat.std.given).eps) * (root * d) ** 2
            dQd = (d * Qd - rounded).sum(axis=0)
            sums.gains.append(-levels.radius * self.x * jnp.maximum(dQd, 0))


def examine(
    std: Standard, typical: Magnitudes, point: Ray, ray: Ray, attempt: Array, eps: float
) -> Finding:
    """Whether `ray.y` proves the problem infeasible, and `ray.x` unbounded.

    `attempt`, in `[0, 3)`, picks the level of `Rounding.noise` below which entries are dropped.
    `eps` is the rounding of the iterates.
    """
    search = _Search(std, typical, point, ray, attempt)
    (dy, farkas), (dx, descent) = search.farkas(ray.y), search.descent(point.x, ray.x)
    kinds = [
        (total(sums.gains), total(map(abs, sums.gains)), total(sums.faults))
        for sums in (farkas, descent)
    ]
    found = fold(std.dtype, *kinds[0], *kinds[1])
    infeasible, unbounded = (
        (gain > 100 * float(jnp.finfo(std.given).eps) * size) & (faults == 0)
        for gain, size, faults in (found[:3], found[3:])
    )
    least = 1000 * eps
    still = (search.dx < least * search.x) & (search.dy < least * search.y)
    return Finding(infeasible, unbounded, Ray(dx, dy), still)


def normalised(ray: Ray, unbounded: Array, infeasible: Array) -> Ray:
    """Each half with a largest entry of 1, or zeros if it proves nothing."""
    x, y = fold(ray.x.space.dtype, largest([ray.x]), largest([ray.y]))
    return Ray(v.where(unbounded, ray.x / x, 0), v.where(infeasible, ray.y / y, 0))
