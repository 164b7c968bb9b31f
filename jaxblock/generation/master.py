"""The master problem: the best flows on a working set of paths.

Each pair's basic path carries whatever its other paths do not. With `u` the flows on those, and a
row of `F` for how each changes the link flows `t`:

    minimise  <cost, u> + theta(t)    subject to  t = rest + F'u <= upper,  u in its simplices

The step is that of `SGSADMM` with a diagonal majorant for the Gram matrix of the linking rows:
primal-dual, reflected, anchored and restarted. So there is nothing to factorise when the paths
change, and they are data of the compiled program. Within an epoch theta is a quadratic, and each
simplex a box inside it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxblock._stages import stage
from jaxblock.linalg.ell import take
from jaxblock.linalg.operators import stored
from jaxblock.prox.newton import derivatives

# The entries that one pass gathers and adds.
_WIDTH = 8


class Rules(NamedTuple):
    """The master's tuned constants."""

    # With linear and with curved costs: an epoch's steps, and the anchor's weight over Halpern's.
    epoch: tuple[int, int] = 40, 20
    anchor: tuple[float, float] = 0.7, 0.1
    # The share of the round's steps so far that is added to an epoch's.
    growth: float = 0.2
    # How far an epoch moves the dual steps' weight towards balance, and how far a round may.
    gain: float = 0.3
    most_down: float = 10
    most_up: float = 3
    # With linear costs: a link's dual step is `unpriced`, plus 1 if it has a price; and the weight
    # is multiplied by `balancing` after an epoch that leaves only overloads.
    unpriced: float = 0.1
    balancing: float = 1.5
    # With curved costs: the least curvature that a step size assumes, over a typical one.
    flattest: float = 1e-3
    # The share of its pair's basic flow that a dearer, empty path may take, beside the others'.
    idle: float = 0.2


RULES = Rules()


def _sums(values: Array, index: Array, size: int) -> Array:
    zeros = jnp.zeros(size, values.dtype)
    return zeros.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Signs(NamedTuple):
    """A matrix of 0, 1 and -1, whose rows are cut into chunks of one width.

    Chunk `c` adds to `row[c]` the entries of `[0, x, -x]` at `index[:, c]`. Unlike the tables of
    `linalg.ell`, its shape depends on the number of chunks alone.
    """

    index: Any
    row: Any

    @staticmethod
    def chunks(matrix: sp.csr_array) -> np.ndarray:
        """The number of chunks in each row."""
        return -(-np.diff(matrix.indptr) // _WIDTH)

    @classmethod
    def of(cls, matrix: sp.csr_array, shape: tuple[int, int], size: int) -> Signs:
        """The matrix, padded with zeros to this `shape` and to `size` chunks."""
        chunks = cls.chunks(matrix)
        shift = (np.cumsum(chunks) - chunks) * _WIDTH - matrix.indptr[:-1]
        index = np.zeros(size * _WIDTH, np.int32)
        places = np.arange(matrix.nnz) + np.repeat(shift, np.diff(matrix.indptr))
        index[places] = 1 + matrix.indices + shape[1] * (matrix.data < 0)
        # Padding is spread over the rows, since additions to one entry wait for each other.
        row = np.arange(size, dtype=np.int32) % shape[0]
        row[: chunks.sum()] = np.repeat(np.arange(len(chunks)), chunks)
        return cls(np.ascontiguousarray(index.reshape(size, _WIDTH).T), row)

    def times(self, x: Array, rows: int, sign: int) -> Array:
        """`M x` if `sign` is -1, and `|M| x` if it is 1."""
        both = stored(jnp.concatenate([jnp.zeros(1, x.dtype), x, sign * x]))
        first, *others = (take(both, self.index[k]) for k in range(_WIDTH))
        return _sums(sum(others, first), self.row, rows)


class Master(NamedTuple):
    """The data. Many pairs make the same detour, so `F` is the rows `kind` of a smaller matrix."""

    matrix: Signs
    transpose: Signs
    kind: Any
    pair: Any  # of each path, as an index of `demand`
    demand: Any
    cost: Any
    unit: Any  # a typical flow of each path; 0 for padding
    rest: Any
    upper: Any
    theta: Any
    flow_scale: Any
    price_scale: Any

    def F(self, y: Array, sign: int = -1) -> Array:
        return take(self.matrix.times(y, len(self.kind), sign), self.kind)

    def Ft(self, u: Array, sign: int = -1) -> Array:
        return self.transpose.times(_sums(u, self.kind, len(self.kind)), len(self.rest), sign)


class Point(NamedTuple):
    """Where the iteration is."""

    u: Any
    y: Any  # the links' prices, above their linear costs
    t: Any  # the centre of theta's quadratic
    secant: Any  # theta's mean curvature over the centre's last move
    weight: Any  # of the dual steps against the primal ones


class Goal(NamedTuple):
    """A round ends at this duality gap and relative overload, or after this many steps."""

    gap: Any
    overload: Any
    steps: Any


Terms = tuple[Array, Array, Array]


def link_terms(theta: Any, t: Array) -> Terms:
    """The value, slope and curvature of theta on each link."""
    if theta is None:
        return (jnp.zeros_like(t),) * 3
    t = jnp.where(t < least_flow(t.dtype), 0, t)
    return theta.value(t), *derivatives(theta, t)


def least_flow(dtype: Any) -> float:
    """Below this flow, the derivatives of a power would overflow."""
    return float(np.finfo(dtype).tiny) ** 0.25


def _epoch(m: Master, at: Point, flow: Array, terms: Terms, crowd: Array, steps: Array) -> Point:
    """Halpern's iteration from `at`, whose link flows are `flow`, with theta's `terms` at `at.t`.

    `crowd` is the sum of the units of the paths on each link.
    """
    _, slope, curvature = terms
    if m.theta is None:
        top = m.upper
        sigma = jnp.isfinite(m.upper) * (RULES.unpriced + (at.y > 0)) / crowd
    else:
        # The quadratic is trusted half of the way to a pole.
        top = (at.t + m.upper) / 2
        # Newton's steps can go round in a circle, and the secant stops that.
        curvature = jnp.maximum(curvature, at.secant)
        # A link near its pole must not slow all the others.
        typical = jnp.minimum(curvature * at.t, 10 * slope).sum() / (at.t.sum() + m.flow_scale)
        sigma = curvature + RULES.flattest * typical
        # While flows lie beyond poles, they must be able to move that far on all links.
        beyond = jnp.maximum(flow - at.t, (flow / m.upper - 1).max() * m.upper)
        sigma = jnp.where((beyond > 0) & (top < jnp.inf), jnp.minimum(sigma, slope / beyond), sigma)
    sigma = jnp.maximum(at.weight * sigma, 1e-15 * m.price_scale / m.flow_scale)
    # Pock and Chambolle's bound on the steps.
    tau = m.unit / jnp.maximum(m.F(sigma * crowd, 1), 1e-6 * m.price_scale)

    size = len(at.u)
    claim = jnp.where((m.cost + m.F(at.y) < 0) | (at.u > 0), 1, RULES.idle)
    basic = jnp.maximum(m.demand - _sums(at.u, m.pair, size), 0)
    box = at.u + claim * take(basic / _sums(claim, m.pair, size), m.pair)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, y, *_ = state
        u_bar = jnp.clip(u - tau * (m.cost + m.F(y)), 0, box)
        flow = m.rest + m.Ft(2 * u_bar - u)
        inside = (curvature * (y + sigma * (flow - at.t)) + sigma * slope) / (sigma + curvature)
        y_bar = jnp.maximum(inside, y + sigma * (flow - top))
        pull = RULES.anchor[m.theta is not None] / (k + 2)
        u_next = pull * at.u + (1 - pull) * (2 * u_bar - u)
        y_next = pull * at.y + (1 - pull) * (2 * y_bar - y)
        t = at.t if m.theta is None else flow + (y - y_bar) / sigma
        return u_next, y_next, u_bar, y_bar, t

    *_, u, y, t = jax.lax.fori_loop(0, steps, step, (at.u, at.y, at.u, at.y, at.t))
    primal = jnp.where(tau > 0, jnp.square(u - at.u) / tau, 0).sum()
    dual = (jnp.square(y - at.y) / sigma).sum()
    ratio = jnp.where(primal + dual > 0, jnp.clip(dual / primal, 1e-2, 1e2), 1)
    return Point(u, y, jnp.clip(t, 0, top), at.secant, at.weight * ratio ** (RULES.gain / 2))


@stage()
def improved(m: Master, start: Point, goal: Goal) -> tuple[Point, Array]:
    """The point after the epochs of one round, and their steps."""
    crowd = m.Ft(m.unit, 1)
    crowd = jnp.where(crowd > 0, crowd, m.flow_scale)
    # Prices that double are a sign of too few paths, and would rise without end.
    ceiling = 2 * (start.y.sum() + m.price_scale * jnp.isfinite(m.upper).sum())
    limits = start.weight / RULES.most_down, start.weight * RULES.most_up

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        at, done, _, flow, terms = state
        steps = RULES.epoch[m.theta is not None] + (RULES.growth * done).astype(done.dtype)
        steps = jnp.minimum(steps, goal.steps - done)
        u, y, t, secant, weight = _epoch(m, at, flow, terms, crowd, steps)
        flow = m.rest + m.Ft(u)
        reduced = m.cost + m.F(y if m.theta is None else link_terms(m.theta, flow)[1])
        gap = (u * reduced - m.demand * jnp.zeros_like(u).at[m.pair].min(reduced)).sum()
        if m.theta is None:
            gap += jnp.abs(jnp.where(y > 0, y * (m.upper - flow), 0).sum())
            fits = (flow <= m.upper * (1 + goal.overload)).all()
            weight *= jnp.where(~fits & (gap < goal.gap / 3), RULES.balancing, 1)
        else:
            t, fits = jnp.where(jnp.isinf(m.upper), jnp.maximum(flow, 0), t), (flow < m.upper).all()
            slope, terms = terms[1], link_terms(m.theta, t)
            secant = jnp.where(jnp.abs(t - at.t) > t / 100, (terms[1] - slope) / (t - at.t), 0)
        ended = jnp.where(fits, gap <= goal.gap, y.sum() > ceiling) | (done + steps >= goal.steps)
        return Point(u, y, t, secant, jnp.clip(weight, *limits)), done + steps, ended, flow, terms

    on_links = m.rest + m.Ft(start.u), link_terms(m.theta, start.t)
    first = start, jnp.zeros_like(goal.steps), jnp.array(False), *on_links
    return jax.lax.while_loop(lambda state: ~state[2], turn, first)[:2]
