"""The problem with extra variables and rows, so that each variable has one kind of curvature.

A simplex becomes `x >= 0` and a row `sum(x) = 1`. A theta that ties entries together, or that lies
on a cone, gets a `StandIn`. What remains of a part is bounds with a separable theta, or bounds and
cones, or a caller's prox.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._checks import Shape
from jaxblock._tree import packed, replace
from jaxblock.core.cones import BoundsAndCones, Cones, cones_of
from jaxblock.core.flat import Flat
from jaxblock.core.newton.stand_ins import StandIn, stand_in
from jaxblock.core.residuals import Tested, reduced_cost
from jaxblock.core.standard_form import Part, Point, Rows, Standard
from jaxblock.core.tolerances import Magnitudes
from jaxblock.linalg import vectors as v
from jaxblock.linalg.operators import Coordinates, Operator, Scale, Stacked
from jaxblock.linalg.vectors import Vector
from jaxblock.prox import Simplex
from jaxblock.prox.base import clip, with_infinities
from jaxblock.prox.hinge import Kinked


class Scales(NamedTuple):
    """The typical `size` of a variable and its typical `cost`, in these units and row norms."""

    unit: Vector
    per_unit: Vector
    norm: Vector
    scalars: Array  # XLA makes a kernel of each division, and of each scalar that enters a loop

    @classmethod
    def of(cls, unit: Vector, norm: Vector, size: Array, cost: Array) -> "Scales":
        """`stiffness` is `cost / size`, and `sigma` its inverse."""
        scalars = packed([size, cost, cost, size], size.dtype)
        return cls(unit, 1 / unit, norm, scalars / packed([1, 1, size, cost], size.dtype))

    @property
    def size(self) -> Array:
        return self.scalars[0]

    @property
    def cost(self) -> Array:
        return self.scalars[1]

    @property
    def stiffness(self) -> Array:
        return self.scalars[2]

    @property
    def sigma(self) -> Array:
        return self.scalars[3]

    @property
    def x(self) -> Vector:
        return self.size * self.unit

    @property
    def g(self) -> Vector:
        """That of a reduced cost."""
        return self.cost * self.per_unit

    @property
    def r(self) -> Vector:
        """That of a row."""
        return self.size * self.norm

    @property
    def mu(self) -> Array:
        """That of a variable times its multiplier."""
        return self.size * self.cost

    @property
    def curvature(self) -> Vector:
        return self.stiffness * v.square(self.per_unit)

    @property
    def compliance(self) -> Vector:
        """That of a row over that of its multiplier."""
        return self.sigma * v.square(self.norm)


class Lifted(Flat):
    """A standard form whose parts, and each group's rows, begin with those of `given`.

    Without `norms`, a theta that ties entries together is left as it is: a prox with no barrier.
    """

    def __init__(self, given: Standard, norms: bool = True) -> None:
        self.given, self._new = given, list(given.parts)
        self._source = list(range(len(given.parts)))  # the part whose units each one has
        self._sums: dict[int, tuple[slice, Operator]] = {}  # the rows that were added for a part
        self._ties: dict[int, tuple[slice, list[int], StandIn]] = {}  # and the parts
        sides, shapes = zip(*(self._lift(k, norms) for k in range(len(given.own))), strict=True)
        pairs = zip(given.borders, shapes, strict=False)
        borders = tuple(T and replace(T, height=shape.rows) for T, shape in pairs)
        self._new[0] = replace(self._new[0], T=borders)
        std = replace(given, parts=tuple(self._new), b=Rows(given.b.link, sides), shapes=shapes)
        super().__init__(std, slacks=True)
        # They are cached, and so must not first be made inside a loop's trace.
        _ = self.c, self.q, self.curvature, self.bounds, self.b
        self.kink = self._kink()  # the `m` and `w` of theta's term `m x + w |x|`
        self.classes = [(k, cones) for k, part in enumerate(self.parts) for cones in classes(part)]

    def _lift(self, k: int, norms: bool) -> tuple[Array | None, Shape]:
        """Lift group k, and give its right side and its shape."""
        part, shape, b = self._new[k], self.given.shapes[k], self.given.b.blocks[k]
        one = jnp.ones((1, 1), self.given.dtype)
        own = {j: p.D for j, p in enumerate(self._new) if p.group == k and p.D is not None}
        sets: list[tuple[Array, dict[int, Operator]]] = [] if b is None else [(b, own)]
        domain, sums = _without_simplices(part, one)
        if sums is not None:
            self._sums[k] = slice(shape.rows, shape.rows + sums.shape[0]), sums
            sets.append((one.repeat(sums.shape[0], 0), {k: sums}))
        theta = part.function
        if (found := stand_in(replace(part, domain=domain), one, norms)) is not None:
            added = dict(enumerate(found.parts(), len(self._new)))
            self._ties[k] = slice(sum(len(side) for side, _ in sets), None), [*added], found
            for row in range(found.sets):
                terms = {j: M for j, (_, own) in added.items() if (M := own[row]) is not None}
                sets.append((0 * one.repeat(part.size, 0), {k: Scale(one)} | terms))
            self._new += [new for new, _ in added.values()]
            self._source += [k] * len(added)
            theta = None
        new = replace(part, domain=domain, theta=theta, split=None)
        if isinstance(part.Q, Scale) and new.separable:
            new = replace(new, Q=None, q=part.Q.values + (0 if part.q is None else part.q))
        self._new[k], heights = new, tuple(len(side) for side, _ in sets)
        for j in {j for _, terms in sets for j in terms}:
            members = tuple(terms.get(j) for _, terms in sets)
            D = members[0] if len(sets) == 1 else Stacked(members, heights)
            self._new[j] = replace(self._new[j], D=D)
        return _stacked([side for side, _ in sets]), shape._replace(rows=sum(heights))

    def _kink(self) -> tuple[Vector, Vector] | None:
        found = [part.theta and part.theta.kink for part in self.parts]
        above, below = (self.variables.join(own and own[k] for own in found) for k in (0, 1))
        return ((above - below) / 2, (above + below) / 2) if any(found) else None

    def bounds_beside(self, side: Vector) -> tuple[Vector, Vector]:
        """The bounds, with a kink as one more for what is on this `side` of it, or on it."""
        if self.kink is None:
            return self.bounds
        (lower, upper), bent = self.bounds, self.kink[1] > 0
        lower = v.where(bent & (side >= 0) & (lower < 0), v.minimum(upper, 0), lower)
        return lower, v.where(bent & (side <= 0) & (upper > 0), v.maximum(lower, 0), upper)

    @property
    def general_diagonal(self) -> Vector:
        """That of each general `Q`, averaged over a cone."""
        return self.of_parts(lambda part: part.Q and part.pool(part.Q.diagonal()))

    def inherited(self, values: Sequence[Array]) -> Vector:
        """A value for each lifted variable, from those of the given parts."""
        return self.variables.join(
            values[k] if part.size == self.parts[k].size else values[k][:1]
            for k, part in zip(self._source, self.parts, strict=True)
        )

    def padded(self, x: Vector) -> Vector:
        """A vector on the caller's variables, with 0 on the others."""
        own = x.pieces(full=False)
        return self.variables.join([*own, *[None] * (len(self.parts) - len(own))])

    def with_rows(self, y: Vector, added: Callable[[int], Sequence[Array]]) -> Vector:
        """A vector on the given rows, with `added(k)` on the sums and the ties of group k."""
        if not self._sums and not self._ties:
            return y
        link, *blocks = y.pieces(full=False)
        return self.rows.join([link, *(_stacked([a, *added(k)]) for k, a in enumerate(blocks))])

    def padded_rows(self, y: Vector) -> Vector:
        """A vector on the given rows, with 0 on the others."""
        more = [
            new.rows - old.rows for new, old in zip(self.std.shapes, self.given.shapes, strict=True)
        ]
        return self.with_rows(y, lambda k: [jnp.zeros((more[k], 1), self.std.dtype)])

    def given_rows(self, y: Vector) -> Rows:
        link, *blocks = y.pieces()
        pairs = zip(blocks, self.given.shapes, strict=True)
        return Rows(link, tuple(own[: shape.rows] if shape.rows else None for own, shape in pairs))

    def scales(self, typical: Magnitudes) -> Scales:
        given, own, sizes = self.given, typical.unit.pieces(full=False), typical.sizes
        rows = Flat(given).as_rows(typical.norm, full=False)
        unit = self.inherited([*own, *(given.slack_rows(slack, rows) for slack in given.slacks)])

        def norms(k: int) -> list[Array]:
            sums = [self._sums[k][1].mv(own[k])] if k in self._sums else []
            return sums + [own[k]] * self._ties[k][2].sets if k in self._ties else sums

        norm = self.with_rows(typical.norm, norms)
        return Scales.of(unit, norm, sizes.size, sizes.cost)

    def extended(self, point: Tested) -> tuple[Vector, Vector, Vector]:
        """The lifted `x` and `y` of a point; and `|B| |x|` in the given rows."""
        given, own, z = self.given, point.x.pieces(), point.z.pieces()
        values, terms = (flat := Flat(given)).with_terms(point.x)
        x = [*own, *(s.nearest(given.slack_rows(s, flat.as_rows(values))) for s in given.slacks)]
        x += [values for k, (*_, found) in self._ties.items() for values in found.values(own[k])]

        def multipliers(k: int) -> list[Array]:
            # z is a sum's multiplier on the support of x, whose entries add up to 1.
            sums = [self._sums[k][1].mv(own[k] * z[k])] if k in self._sums else []
            if k not in self._ties or point.s is None:
                return sums
            return sums + self._ties[k][2].multipliers(point.s.pieces()[k])

        return self.variables.join(x), self.with_rows(point.y, multipliers), terms

    def restricted(self, x: Vector, y: Vector, inside: bool = False) -> Point:
        """The point for the caller's problem, with each `s` that the test cannot derive.

        For a point that may be strictly `inside` its bounds, that is all of them.
        """
        own, absent = x.pieces()[: len(self.given.own)], (None,) * len(self.given.own)
        s = tuple(self._subgradient(k, at, y, inside) for k, at in enumerate(own))
        return Point(own, self.given_rows(y), absent, s, absent)

    def _subgradient(self, k: int, x: Array, y: Vector, inside: bool) -> Array | None:
        part = self.parts[k]
        if k in self._ties:
            rows, _, found = self._ties[k]
            first, *others = jnp.split(y.pieces()[1 + k][rows], found.sets)
            return sum(others, first)
        if part.theta is None or not (inside or self.given.own[k].split or part.pools):
            return None
        # Unlike the caller's reduced cost, this has the multiplier of a simplex's sum taken out.
        rest = reduced_cost(self.std, part, x, self.as_rows(y))
        if part.domain is None:
            return rest
        # Where theta's limit is tighter than the domain's, that bound's multiplier is in s.
        (low, high), (lower, upper) = (
            with_infinities(t.bounds()) for t in (part.theta, part.domain)
        )
        if isinstance(part.theta, Kinked):
            # A point inside is never on the kink, so that takes all it can unless it is ruled out.
            s = -part.theta.slope_beside(x, clip(0 * x, part.bounds()), -rest)
        else:
            s = -part.theta.slope(x, -rest)
        return jnp.where(jnp.where(rest > s, low > lower, high < upper), rest, s)

    def on_kinks(self, x: Vector) -> Vector:
        """`x`, with exact zeros where its stand-ins have them."""
        own, exact = x.pieces(), {}
        for k, (_, added, found) in self._ties.items():
            if (zero := found.at_zero([own[j] for j in added])) is not None:
                exact[k] = self.parts[k].nearest(jnp.where(zero, 0, own[k]))
        return x.replaced(exact)

    def in_cones(self, x: Vector) -> list[Array]:
        """What each of the `classes` takes of `x`."""
        return [cones.take(x.pieces()[k]) for k, cones in self.classes]

    def with_cones(self, x: Vector, values: Sequence[Array]) -> Vector:
        """`x`, with what `in_cones` would give replaced."""
        pieces: dict[int, Array] = {}
        for (k, cones), own in zip(self.classes, values, strict=True):
            pieces[k] = cones.put(pieces[k] if k in pieces else x.pieces()[k], own)
        return x.replaced(pieces)


def classes(part: Part) -> tuple[Cones, ...]:
    """The slices of a lifted part that need a frame: its cones, or all for a caller's prox."""
    if part.theta is not None and not part.theta.separable:
        return (Cones(None, np.arange(part.size)[None]),)
    return part.domain.classes if isinstance(part.domain, BoundsAndCones) else ()


def _stacked(arrays: Sequence[Array]) -> Array | None:
    count = max((a.shape[1] for a in arrays), default=0)
    return jnp.vstack([jnp.broadcast_to(a, (len(a), count)) for a in arrays]) if count else None


def _without_simplices(part: Part, one: Array) -> tuple[BoundsAndCones | None, Coordinates | None]:
    """The domain with `x >= 0` for each simplex, and the matrix of their sums."""
    if part.domain is None:
        return None, None
    found, (lower, upper), sums = cones_of(part.domain, part.size), part.domain.bounds(), None
    if slices := [row for c in found if isinstance(c.member, Simplex) for row in c.index]:
        cols = np.concatenate(slices).astype(np.int32)
        rows = np.repeat(np.arange(len(slices), dtype=np.int32), [len(row) for row in slices])
        sums = Coordinates(rows, cols, one.repeat(len(cols), 0), (len(slices), part.size))
        inside = np.isin(np.arange(part.size), cols)[:, None]
        lower = jnp.where(inside, 0 * one, -np.inf if lower is None else lower)
    others = tuple(c for c in found if not isinstance(c.member, Simplex))
    return BoundsAndCones((lower, upper), others), sums
