"""The variables that take a theta over in the Newton system, and the rows that tie them to `x`.

    L2Norm        x = v                   (t, v) in a cone, at the cost w t
    SumLargest    x = t + v               w k t + w sum max(v, 0)
    LogSumExp     x = t + v               w t + w sum exp(v - 1)
    LInfNorm      x = t + v = -t + v'     w t, with v <= 0 <= v'
    any other     x = v                   theta(v)

The multipliers of those rows add up to theta's `s`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import replace
from jaxblock.core.cones import BoundsAndCones, cones_of
from jaxblock.core.standard_form import Part
from jaxblock.linalg.operators import Coordinates, Dense, Operator, Scale
from jaxblock.prox import Exponential, Hinge, L2Norm, LInfNorm, LogSumExp, SumLargest
from jaxblock.prox.base import Function, safe_norm
from jaxblock.prox.cones import SecondOrderCone

# A new part, and its columns in each set of rows.
Added = tuple[Part, list[Operator | None]]


class StandIn:
    """The plain copy. There are `sets` of rows, each with one row for every entry of `x`."""

    sets = 1

    def __init__(self, part: Part, theta: Function, one: Array) -> None:
        self.bare, self.theta, self.one = Part(part.group, part.size, part.count), theta, one
        self.weight = jnp.atleast_2d(getattr(theta, "weight", one))

    def parts(self) -> list[Added]:
        return [(replace(self.bare, theta=self.theta), [Scale(-self.one)])]

    def values(self, x: Array) -> list[Array]:
        """Those of the parts, at the cost `theta(x)`."""
        return [x]

    def multipliers(self, s: Array) -> list[Array]:
        return [s]

    def at_zero(self, values: list[Array]) -> Array | None:
        """Where these values put `x` exactly on a kink at zero."""
        return None if self.theta.kink is None else values[0] == 0

    def _level(self, cost: Array, *signs: int) -> Added:
        column = self.one.repeat(self.bare.size, 0)[None]
        return replace(self.bare, size=1, c=cost), [Dense(sign * column) for sign in signs]


class _Cone(StandIn):
    def parts(self) -> list[Added]:
        n = self.bare.size
        cone = BoundsAndCones((None, None), tuple(cones_of(SecondOrderCone(), n + 1)))
        c, rows = (np.arange(n + 1) == 0)[:, None] * self.weight, np.arange(n, dtype=np.int32)
        tail = Coordinates(rows, rows + 1, -self.one.repeat(n, 0), (n, n + 1))
        return [(replace(self.bare, size=n + 1, c=c, domain=cone), [tail])]

    def values(self, x: Array) -> list[Array]:
        return [jnp.vstack([safe_norm(x), x])]

    def at_zero(self, values: list[Array]) -> Array:
        return values[0][:1] == 0


class _Excess(StandIn):
    theta: SumLargest

    def parts(self) -> list[Added]:
        hinge = replace(Hinge(), above=self.weight, below=0 * self.one)
        rest: Added = replace(self.bare, theta=hinge), [Scale(-self.one)]
        return [self._level(self.theta.k * self.weight, -1), rest]

    def values(self, x: Array) -> list[Array]:
        return [level := self.theta.level(x)[None], x - level]


class _Exponents(StandIn):
    def parts(self) -> list[Added]:
        theta = replace(Exponential(), weight=self.weight / math.e)
        return [self._level(self.weight, -1), (replace(self.bare, theta=theta), [Scale(-self.one)])]

    def values(self, x: Array) -> list[Array]:
        return [level := jax.nn.logsumexp(x, axis=0, keepdims=True) - 1, x - level]


class _Band(StandIn):
    sets = 2

    def parts(self) -> list[Added]:
        below, above = (
            replace(self.bare, domain=BoundsAndCones(own)) for own in ((None, 0.0), (0.0, None))
        )
        minus = Scale(-self.one)
        return [self._level(self.weight, -1, 1), (below, [minus, None]), (above, [None, minus])]

    def values(self, x: Array) -> list[Array]:
        return [level := jnp.abs(x).max(axis=0, keepdims=True), x - level, x + level]

    def multipliers(self, s: Array) -> list[Array]:
        """At zero they may add up to less than the weight, and both sides share the rest."""
        spare = jnp.maximum(self.weight - jnp.abs(s).sum(axis=0), 0) / (2 * len(s))
        return [jnp.minimum(s, 0) - spare, jnp.maximum(s, 0) + spare]


_WITH_BARRIER = {L2Norm: _Cone, SumLargest: _Excess, LogSumExp: _Exponents, LInfNorm: _Band}


def stand_in(part: Part, one: Array, barrier: bool) -> StandIn | None:
    """What theta needs to have a `barrier`, if that is wanted; or to be apart from a cone."""
    theta, domain = part.function, part.domain
    if theta is None:
        return None
    if barrier and type(theta) in _WITH_BARRIER:
        return _WITH_BARRIER[type(theta)](part, theta, one)
    joint = domain is None or (domain.separable and theta.separable)
    return None if joint else StandIn(part, theta, one)
