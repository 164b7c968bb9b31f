"""The paper's problem (P), in the form that every method works on.

All rows are equalities: a range `l <= Dx <= u` becomes `Dx - slack = 0`, and the slack is a
further *part* of its group. Vectors are columns, one per block. Nothing is rescaled.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._checks import Shape
from jaxblock._tree import cast, columns, pytree, replace, static
from jaxblock.linalg.border import Border
from jaxblock.linalg.lowering import operator
from jaxblock.linalg.operators import Dense, Operator, Scale
from jaxblock.problem import Blocks, Problem
from jaxblock.prox.base import Bounds, Function, Set, clip, intersect
from jaxblock.prox.sets import Box

Vectors = tuple[Array, ...]
Optionals = tuple[Array | None, ...]


class Rows(NamedTuple):
    """One value per row: `(m0, 1)` for the linking rows, and `(m, N)` or None for each group.

    `Standard.ranges` keeps a set in place of each array.
    """

    link: Any
    blocks: tuple[Any, ...]


class Point(NamedTuple):
    """A candidate solution, with one entry per group and no slacks.

    Where `z` or `s` is None, `residuals.multipliers` takes the best one for `x` and `y`; that
    needs a separable domain or theta. `Qw` is None where a method has no estimate but `Q x`.
    """

    x: tuple[Array, ...]
    y: Rows
    z: Optionals
    s: Optionals
    Qw: Optionals


@pytree
class Part:
    """Variables of one group's blocks, with their costs and columns.

    `domain`, `theta` and the diagonal `q` together are `phi`, which has one cheap prox. A `Q` that
    cannot join them needs the paper's w step, and a theta that cannot, `split`, its s step.
    The part with the linking columns has a `T` for each group.
    """

    group: int = static()
    size: int = static()
    count: int = static()
    c: Array | None = None
    q: Array | None = None
    Q: Operator | None = None
    A: Operator | None = None
    D: Operator | None = None
    domain: Set | None = None
    theta: Function | None = None
    split: Function | None = None
    T: tuple[Border | None, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.count

    @property
    def in_blocks(self) -> list[tuple[int, Operator]]:
        """Its columns in the rows of each group that has any."""
        return [(k, M) for k, M in ((self.group, self.D), *enumerate(self.T)) if M is not None]

    @property
    def matrices(self) -> list[Operator]:
        return [M for M in (self.Q, self.A, self.D, *self.T) if M is not None]

    @property
    def cost(self) -> Array | float:
        """`c`, or 0."""
        return 0.0 if self.c is None else self.c

    @property
    def separable(self) -> bool:
        """Whether phi acts on each entry alone."""
        return all(term is None or term.separable for term in (self.domain, self.theta))

    @property
    def function(self) -> Function | None:
        """The caller's theta, whichever step handles it."""
        return self.theta or self.split

    def bounds(self) -> Bounds:
        """The entrywise limits that phi implies."""
        limits = [(None, None) if t is None else t.bounds() for t in (self.domain, self.theta)]
        return intersect(*limits)

    def limits(self) -> Bounds:
        """The same, with those of a `split` theta."""
        return intersect(self.bounds(), (None, None) if self.split is None else self.split.bounds())

    @property
    def pools(self) -> bool:
        """Whether some entries share a cone or a norm."""
        return not all(term is None or term.separable for term in (self.domain, self.function))

    def pool(self, values: Array) -> Array:
        """Average over the entries that share a cone or a norm, and so must share a penalty."""
        for term in (self.domain, self.function):
            values = values if term is None else term.pool(values)
        return values

    def prox(
        self, u: Array, sigma: Array, guess: Array | None = None, steps: int | None = None
    ) -> Array:
        """`argmin phi(x) + |x - u|^2 / (2 sigma)`."""
        if self.q is not None:
            shrink = 1 / (1 + sigma * self.q)
            u, sigma = shrink * u, shrink * sigma
        if self.theta is None:
            return u if self.domain is None else self.domain.project(u)
        within = (None, None) if self.domain is None else self.domain.bounds()
        return self.theta.prox(u, sigma, within, guess, steps)

    def nearest(self, x: Array) -> Array:
        """The projection on the domain and, where phi is separable, on theta's limits too."""
        if self.separable:
            return clip(x, self.bounds())
        return x if self.domain is None else self.domain.project(x)

    def quadratic(self, x: Array) -> Array | float:
        """`Q x`, whichever step handles `Q`."""
        return (0.0 if self.q is None else self.q * x) + (0.0 if self.Q is None else self.Q.mv(x))

    def curvature(self) -> Array | float:
        """The diagonal of `Q`."""
        return (0.0 if self.q is None else self.q) + (0.0 if self.Q is None else self.Q.diagonal())

    def full(self, x: Any) -> Array:
        """`x` with a column for every block."""
        return jnp.broadcast_to(x, self.shape)


@pytree
class Standard:
    """`parts` starts with the caller's groups, in order, and ends with the slacks.

    The slack of the linking rows belongs to an extra group with no rows. `given` is the caller's
    type, and `flat` is that of a `Space`.
    """

    parts: tuple[Part, ...]
    b: Rows
    shapes: tuple[Shape, ...] = static()
    given: np.dtype = static()
    flat: bool = static()

    @property
    def dtype(self) -> Any:
        return self.b.link.dtype

    @property
    def own(self) -> tuple[Part, ...]:
        """The parts that are not slacks."""
        return self.parts[: len(self.shapes)]

    @property
    def slacks(self) -> tuple[Part, ...]:
        return self.parts[len(self.shapes) :]

    @property
    def borders(self) -> tuple[Border | None, ...]:
        """Each group's `T`; empty if there are no linking columns."""
        return self.parts[0].T

    def slack_rows(self, slack: Part, rows: Rows) -> Any:
        """The entry of `rows` that a slack belongs to."""
        return rows.link if slack.D is None else rows.blocks[slack.group]

    def ranges(self) -> Rows:
        """The `Box` of each set of range rows, and None for equalities."""
        boxes = {slack.group: slack.domain for slack in self.slacks}
        groups = range(len(self.shapes))
        return Rows(boxes.get(len(groups)), tuple(boxes.get(group) for group in groups))

    def zero_rows(self) -> Rows:
        blocks = (jnp.zeros((s.rows, s.count), self.dtype) if s.rows else None for s in self.shapes)
        return Rows(jnp.zeros_like(self.b.link), tuple(blocks))

    def apply(self, x: Sequence[Any]) -> Rows:
        """`B x`. Parts beyond the end of `x`, and those given as None, count as zero."""
        link = jnp.zeros_like(self.b.link)
        blocks: list[Array | None] = [None] * len(self.shapes)
        for part, values in zip(self.parts, x, strict=False):
            if values is not None and part.A is not None:
                same = isinstance(part.A, Dense | Scale) and part.A.shared and values.shape[1] == 1
                link += part.count * part.A.mv(values) if same else part.A.total(part.full(values))
            for group, M in [] if values is None else part.in_blocks:
                product, other = M.mv(values), blocks[group]
                blocks[group] = product if other is None else other + product
        return Rows(link, tuple(blocks))

    def adjoint(self, part: Part, y: Rows) -> Array:
        """A part's share of `B'y`."""
        out = jnp.zeros((part.size, 1), self.dtype) if part.A is None else part.A.rmv(y.link)
        return sum((M.rmv(y.blocks[group]) for group, M in part.in_blocks), out)

    def map(self, f: Callable[[Operator], Operator]) -> "Standard":
        """The same problem with `f` applied to each `A`, `D` and `T`."""
        parts = (
            replace(p, A=p.A and f(p.A), D=p.D and f(p.D), T=tuple(T and f(T) for T in p.T))
            for p in self.parts
        )
        return replace(self, parts=tuple(parts))

    def with_slacks(self, x: Sequence[Array]) -> tuple[Array, ...]:
        """`x` followed by the feasible slacks nearest to its row values."""
        rows = self.apply(x) if self.slacks else None
        return (*x, *(s.full(s.nearest(self.slack_rows(s, rows))) for s in self.slacks if rows))


def each_rows(f: Callable[..., Any], first: Rows, *others: Rows) -> list[Any]:
    """`f` on the linking rows and on each group's rows, where `first` has any."""
    sets = zip(*((rows.link, *rows.blocks) for rows in (first, *others)), strict=True)
    return [f(*items) if items[0] is not None else None for items in sets]


def map_rows(f: Callable[..., Any], first: Rows, *others: Rows) -> Rows:
    """`each_rows`, as `Rows`. The other arguments may hold anything, None too."""
    link, *blocks = each_rows(f, first, *others)
    return Rows(link, tuple(blocks))


def difference(a: Rows, b: Rows) -> Rows:
    """`a - b`, where rows that `b` lacks count as zero."""
    return map_rows(lambda a, b: a if b is None else a - b, a, b)


def standardize(
    problem: Problem,
    shapes: tuple[Shape, ...],
    links: int,
    given: np.dtype,
    dtype: np.dtype,
    flat: bool,
    smoothing: Array | None,
) -> Standard:
    """The standard form of a problem whose matrices are laid out, in the type `dtype`."""
    problem, smoothing = cast(problem, given), cast(cast(smoothing, given), dtype)
    minus = Scale(jnp.full((1, 1), -1, dtype))
    parts, slacks, sides = [], [], []

    def right_side(b: Any, rows: int) -> Array:
        values = jnp.zeros((), dtype) if isinstance(b, Box | None) else b
        return jnp.broadcast_to(columns(values), (rows, columns(values).shape[1]))

    for index, (group, shape) in enumerate(zip(problem.blocks, shapes, strict=True)):
        parts.append(_part(group, index, shape, links, smoothing))
        sides.append(right_side(group.b, shape.rows) if shape.rows else None)
        if isinstance(group.b, Box) and shape.rows:
            box = group.b.in_columns()
            slacks.append(Part(index, shape.rows, shape.count, D=minus, domain=box))
    if isinstance(problem.b0, Box) and links:
        slacks.append(Part(len(shapes), links, 1, A=minus, domain=problem.b0.in_columns()))
    borders: list[Any] = [group.T for group in problem.blocks]
    if any(borders):
        parts[0] = replace(parts[0], T=tuple(T and T.lowered() for T in borders))
    b = Rows(right_side(problem.b0, links), tuple(sides))
    # Converting last keeps XLA from converting a matrix once for each shape that it is read in.
    return cast(Standard((*parts, *slacks), b, shapes, given, flat), dtype)


def _part(group: Blocks, index: int, shape: Shape, links: int, smoothing: Any) -> Part:
    domain: Set | None = group.domain and group.domain.in_columns()
    theta: Function | None = group.theta and group.theta.in_columns()
    joint = theta is None or domain is None or (domain.separable and theta.separable)
    part = Part(
        index,
        shape.size,
        shape.count,
        c=None if group.c is None else columns(group.c),
        A=operator(group.A) if group.A is not None and links else None,
        D=operator(group.D) if shape.rows else None,
        domain=domain,
        theta=theta if joint else None,
        split=None if joint else theta,
    )
    Q: Any = None if group.Q is None else operator(group.Q)
    q: Any = None
    if isinstance(Q, Scale) and (part.separable or len(Q.values) == 1):
        Q, q = None, Q.values
    if smoothing is not None:
        q = columns(smoothing) + (0 if q is None else q)
    return replace(part, Q=Q, q=q)
