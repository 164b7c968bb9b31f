"""A standard form on one `x` and one `y`. Only the matrices, cones and thetas see its blocks."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from jax import Array

from jaxblock.core.standard_form import Part, Rows, Standard, each_rows
from jaxblock.linalg import vectors as v
from jaxblock.linalg.operators import Operator
from jaxblock.linalg.vectors import Space, Vector
from jaxblock.prox.base import with_infinities

Change = Callable[[Operator], Operator]


def absolute(M: Operator) -> Operator:
    return M.magnitude()


class Flat:
    """Without `slacks`, `x` holds the caller's variables alone, and the rows are ranges."""

    def __init__(self, std: Standard, slacks: bool = False) -> None:
        self.std, self.parts = std, std.parts if slacks else std.own
        self.variables = Space(tuple(part.shape for part in self.parts), std.flat, std.dtype)
        rows = (len(std.b.link), 1), *((shape.rows, shape.count) for shape in std.shapes)
        self.rows = Space(rows, std.flat, std.dtype)

    def of_parts(self, f: Callable[[Part], Any]) -> Vector:
        return self.variables.join(map(f, self.parts))

    def of_rows(self, rows: Rows) -> Vector:
        return self.rows.join((rows.link, *rows.blocks))

    def as_rows(self, y: Vector, full: bool = True) -> Rows:
        link, *blocks = y.pieces(full)
        return Rows(link, tuple(own if len(own) else None for own in blocks))

    def changed(self, base: Vector, where: Callable[[Part], Any], f: Any, *others: Any) -> Vector:
        """`base`, but with `f(part, *its pieces of the others)` in the parts `where` that holds."""
        chosen = [k for k, part in enumerate(self.parts) if where(part)]
        pieces = [other.pieces() for other in others] if chosen else []
        return base.replaced({k: f(self.parts[k], *(p[k] for p in pieces)) for k in chosen})

    @cached_property
    def c(self) -> Vector:
        return self.of_parts(lambda part: part.c)

    @cached_property
    def q(self) -> Vector:
        return self.of_parts(lambda part: part.q)

    @cached_property
    def curvature(self) -> Vector:
        """The diagonal of `Q`, with `q`."""
        return self.of_parts(Part.curvature)

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        """The entrywise limits of the domain and of theta."""
        lower, upper = zip(*(with_infinities(part.limits()) for part in self.parts), strict=True)
        return self.variables.join(lower), self.variables.join(upper)

    @cached_property
    def b(self) -> Vector:
        return self.of_rows(self.std.b)

    @cached_property
    def sides(self) -> tuple[Vector, Vector]:
        """The least and the most that each row may be."""

        def side(k: int) -> Vector:
            def one(b: Array, box: Any) -> Any:
                return b if box is None else with_infinities(box.bounds())[k]

            return self.rows.join(each_rows(one, self.std.b, self.std.ranges()))

        return side(0), side(1)

    def apply(self, x: Vector, changed: Change | None = None) -> Vector:
        """`B x`, with each matrix `changed`."""
        std = self.std if changed is None else self.std.map(changed)
        return self.of_rows(std.apply(x.pieces(full=False)))

    def with_terms(self, x: Vector) -> tuple[Vector, Vector]:
        """`B x` and `|B| |x|`."""
        return self.apply(x), self.apply(abs(x), absolute)

    def adjoint(self, y: Vector, changed: Change | None = None) -> Vector:
        """`B'y`, with each matrix `changed`."""
        std, rows = self.std if changed is None else self.std.map(changed), self.as_rows(y)
        return self.variables.join(std.adjoint(p, rows) for p in std.parts[: len(self.parts)])

    def general(self, x: Vector, symmetrised: bool = False) -> Vector:
        """`Q x` without the diagonal `q`. Symmetrised, its gradient in `Q` is symmetric."""

        def product(part: Part, x: Array) -> Array:
            assert part.Q is not None
            return (part.Q.mv(x) + part.Q.rmv(x)) / 2 if symmetrised else part.Q.mv(x)

        return self.changed(self.of_parts(lambda _: 0), lambda part: part.Q, product, x)

    def pool(self, values: Vector) -> Vector:
        """The average over the entries that share a cone or a norm."""
        return self.changed(values, lambda part: part.pools, Part.pool, values)

    def prox(self, u: Vector, t: Vector, guess: Vector) -> Vector:
        """`argmin phi(x) + |x - u|^2 / (2 t)`. On a bound, the derivative goes to the bound."""
        (lower, upper), shrunk = self.bounds, u / (1 + t * self.q)
        plain = v.where(shrunk <= lower, lower, v.where(shrunk >= upper, upper, shrunk))
        return self.changed(plain, lambda p: p.pools or p.theta, Part.prox, u, t, guess)
