"""One round of the master: from a working set to arrays of a size class, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblock.generation.master import Goal, Master, Point, Signs, improved
from jaxblock.generation.pricing import Numbers
from jaxblock.generation.working_set import WorkingSet
from jaxblock.linalg.lowering import size_class

# With linear costs, the master sees a link once it has been this full.
_NEARLY_FULL = 0.8
_SMALLEST = 512


class State(NamedTuple):
    """What one round hands to the next. The flows are in `paths`, and not in `point.u`."""

    paths: WorkingSet
    point: Point
    watched: np.ndarray  # the links that the master sees
    sizes: tuple[int, int] = (0, 0)  # its class: paths and chunks


class Scales(NamedTuple):
    """A typical demand, a typical link price, and the limits of the master's weight."""

    flow: float
    price: float
    weights: tuple[float, float]


def _fitting(sizes: tuple[int, int], paths: int, chunks: int, numbers: Numbers) -> tuple[int, int]:
    """The same size class if it will do; else one that leaves room, since each is compiled."""
    if paths < sizes[0] and chunks <= sizes[1]:
        return sizes
    # Where capacities bind, paths pile up for many rounds. In traffic the first round has most.
    room = 1.25
    if np.isfinite(numbers.upper[numbers.upper > 0]).any():
        room, paths = 2.0, max(paths, int(np.count_nonzero(numbers.demand)))
        chunks = max(chunks, 2 * paths * (not sizes[0]))
    wanted = max(room * paths, sizes[0], _SMALLEST), max(room * chunks, sizes[1], 2 * _SMALLEST)
    return size_class(int(wanted[0]), 2), size_class(int(wanted[1]), 2)


def advanced(
    state: State,
    numbers: Numbers,
    scales: Scales,
    goal: Goal,
    effort: float,
    done: int,
) -> tuple[State, int]:
    """The state after a round, and its steps.

    It may take about `effort` operations, or more once many steps are `done`.
    """
    paths, demand, links = state.paths, numbers.demand, len(numbers.cost)
    flows, upper = paths.link_flows(), np.where(numbers.upper > 0, numbers.upper, np.inf)
    watched = state.watched | (flows > _NEARLY_FULL * upper)
    basic = paths.basic(len(demand))
    others = np.flatnonzero(basic[paths.pair] != np.arange(len(paths.pair)))
    bases, u = basic[paths.pair[others]], paths.flow[others]

    # Equal detours have equal sums of random whole numbers. A false match would waste one round.
    marks = paths.matrix @ (np.random.default_rng(done).integers(2**42, size=links) * 1.0 * watched)
    _, first, kind = np.unique(marks[others] - marks[bases], return_index=True, return_inverse=True)
    F = paths.matrix[others[first]] - paths.matrix[bases[first]]
    if not watched.all():
        F.data *= watched[F.indices]
        F.eliminate_zeros()
    Ft = F.T.tocsr()
    free, pair = np.unique(paths.pair[others], return_inverse=True)
    chunks = max(int(Signs.chunks(matrix).sum()) for matrix in (F, Ft))
    n, size = sizes = _fitting(state.sizes, len(u), chunks, numbers)

    def padded(values: np.ndarray, rest: Any = 0) -> np.ndarray:
        whole = np.empty(n, np.int32 if values.dtype.kind == "i" else float)
        whole[: len(values)], whole[len(values) :] = values, rest
        return whole

    costs, spare = paths.prices(numbers.cost), np.arange(len(u), n)
    master = Master(
        matrix=Signs.of(F, (n, links), size),
        transpose=Signs.of(Ft, (links, n), size),
        kind=padded(kind, spare),
        pair=padded(pair, spare),
        demand=padded(demand[free]),
        cost=padded(costs[others] - costs[bases]),
        unit=padded(demand[free][pair]),
        rest=flows - Ft @ np.bincount(kind, u, len(first)),
        upper=np.where(watched, upper, np.inf),
        theta=numbers.theta,
        flow_scale=np.float64(scales.flow),
        price_scale=np.float64(scales.price),
    )
    step = 1.5 * F.nnz + 3 * (len(u) + links) + 5000
    steps = np.int32(min(goal.steps, max(effort / step, 100, min(done / 5, 10 * effort / step))))
    start = state.point._replace(u=padded(u))
    goal = Goal(np.float64(goal.gap), np.float64(goal.overload), steps)
    point, steps = jax.device_get(improved(master, start, goal))

    u, flow = point.u[: len(u)].astype(float), paths.flow.copy()
    moved = np.bincount(pair, u, len(free))
    flow[others] = u * (demand[free] / np.maximum(moved, demand[free]))[pair]
    flow[basic[free]] = np.maximum(demand[free] - moved, 0)
    point = point._replace(u=None, weight=np.clip(point.weight, *scales.weights))
    return State(paths._replace(flow=flow), point, watched, sizes), int(steps)
