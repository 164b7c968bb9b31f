"""Seeded random instances at any size. Each is feasible and bounded by construction."""

from __future__ import annotations

import numpy as np

from jaxblock.linalg import Diagonal
from jaxblock.models.flows import FlowModel
from jaxblock.models.network import Network
from jaxblock.models.routing import multicommodity_flow, traffic_assignment
from jaxblock.models.tables import TableModel, table_protection
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import NonNegative


def random_qp(m: int, n: int, blocks: int, kind: int = 1, seed: int = 0) -> Problem:
    """A random QP of Lam, Sun and Toh: `blocks` blocks and a block 0 that has no `D`.

    Each has `n` variables `x >= 0`. `A` and `D` have `m` rows of normal entries, with densities
    0.5 and 0.3, stored densely. `Q` is diagonal and uniform on [0, 1] (kind 1), or `R R'` with
    `R` normal of density 0.1 (kind 2). The right sides are those of a point that is uniform on
    [0, 1], and so is `c`, which bounds the objective below by 0.
    """
    _at_least(1, m=m, n=n, blocks=blocks)
    if kind not in (1, 2):
        raise ValueError(f"kind must be 1 or 2, not {kind!r}")
    rng = np.random.default_rng(seed)

    def normal(density: float, *shape: int) -> np.ndarray:
        return rng.standard_normal(shape) * (rng.random(shape) < density)

    A, D = normal(0.5, blocks + 1, m, n), normal(0.3, blocks, m, n)
    x, c = rng.random((2, blocks + 1, n))
    first_Q: Diagonal | np.ndarray
    other_Q: Diagonal | np.ndarray
    if kind == 1:
        first_Q, other_Q = Diagonal(rng.random(n)), Diagonal(rng.random((blocks, n)))
    else:
        R = normal(0.1, blocks + 1, n, n)
        Q = R @ R.mT
        first_Q, other_Q = Q[0], Q[1:]
    b, b0 = np.einsum("imn,in->im", D, x[1:]), np.einsum("imn,in->m", A, x)
    first = Blocks(c=c[0], Q=first_Q, A=A[0], domain=NonNegative())
    others = Blocks(c=c[1:], Q=other_Q, A=A[1:], D=D, b=b, domain=NonNegative())
    return Problem([first, others], b0=b0)


def random_table(
    rows: int,
    cols: int,
    layers: int,
    *,
    sensitive: float = 0.05,
    objective: str = "l2",
    seed: int = 0,
) -> TableModel:
    """Protection of a random `(layers, rows, cols)` table whose margins are fixed.

    Cells hold counts of up to about 1,000. About the share `sensitive` of them, at most a half,
    must rise by up to about 100. There are `rows * cols` linking rows, and `rows + cols` per layer.
    """
    _at_least(2, rows=rows, cols=cols, layers=layers)
    if not 0 <= sensitive <= 0.5:
        raise ValueError(f"sensitive must lie in [0, 0.5], not {sensitive}")
    rng, shape = np.random.default_rng(seed), (layers, rows, cols)
    # A hidden change with zero margins meets every bound, which makes the problem feasible.
    change = rng.uniform(-100, 100, shape)
    for axis in range(3):
        change -= change.mean(axis, keepdims=True)
    whole = np.floor(change, out=change).astype(np.int16)
    values = np.maximum(rng.integers(1, 1000, shape, np.int16), -whole)
    protection = np.maximum(whole, 0) * (rng.random(shape, np.float32) < 2 * sensitive)
    return table_protection(values, protection, objective=objective, fixed_margins=True)


def random_grid(
    side: int = 8, pairs: int = 60, *, objective: str = "kleinrock", seed: int = 0
) -> FlowModel:
    """A flow model on a `side` by `side` grid of two-way links, with node coordinates.

    Costs and demands are random. Capacities leave some room above the flows that result when
    every pair travels along its row first, so cheap links fill up but the demand always fits.
    """
    _at_least(2, side=side)
    _at_least(1, pairs=pairs)
    rng, node = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    first, second = np.r_[node[:, :-1].flat, node[:-1].flat], np.r_[node[:, 1:].flat, node[1:].flat]
    tails, heads = np.r_[first, second], np.r_[second, first]
    origins = rng.integers(node.size, size=pairs)
    destinations = (origins + rng.integers(1, node.size, size=pairs)) % node.size
    demand = rng.uniform(1, 10, pairs)

    link = {ends: j for j, ends in enumerate(zip(tails.tolist(), heads.tolist(), strict=True))}
    load = np.zeros(len(tails))
    for here, goal, amount in zip(origins.tolist(), destinations.tolist(), demand, strict=True):
        while here != goal:
            step = int(np.sign(goal % side - here % side) or side * np.sign(goal - here))
            load[link[here, here + step]] += amount
            here += step
    capacity = 1.1 * load + load.mean() * rng.uniform(0.1, 0.6, len(load))
    cost = 0.0 if objective == "kleinrock" else rng.uniform(1, 10, len(load))

    coordinates = np.c_[node.ravel() % side, node.ravel() // side]
    network = Network(tails, heads, origins, destinations, coordinates=coordinates)
    return multicommodity_flow(network, demand, cost=cost, capacity=capacity, objective=objective)


def random_city(
    side: int = 100, origins: int = 1500, pairs: int = 200_000, *, seed: int = 0
) -> FlowModel:
    """A traffic equilibrium on `side^2` nodes and `4 side^2` links, with node coordinates.

    Two-way streets form a grid, in which every fifth is a quicker and wider main road, and some
    diagonals cut across it. Trips join random zones, near ones more often. On straight routes they
    would fill about half of all capacity.
    """
    _at_least(4, side=side)
    _at_least(2, origins=origins)
    _at_least(1, pairs=pairs)
    if origins > side**2 or pairs > origins * (origins - 1):
        raise ValueError("there must be a node for each origin, and two origins for each pair")
    rng, node = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    x, y = node.ravel() % side, node.ravel() // side
    corners = rng.choice(node[:-1, :-1].ravel(), 2 * side, replace=False)
    first = np.r_[node[:, :-1].flat, node[:-1].flat, corners]
    second = np.r_[node[:, 1:].flat, node[1:].flat, corners + side + 1]
    tails, heads = np.r_[first, second], np.r_[second, first]
    along_x, along_y = y[tails] == y[heads], x[tails] == x[heads]
    main = (along_x & (y[tails] % 5 == 0)) | (along_y & (x[tails] % 5 == 0))
    length = np.hypot(x[tails] - x[heads], y[tails] - y[heads])
    time = length * np.where(main, 0.6, 1) * rng.uniform(0.7, 1.3, len(tails))
    capacity = np.where(main, 2400, 600) * rng.uniform(0.7, 1.3, len(tails))

    zones = rng.choice(node.size, origins, replace=False)
    apart = abs(x[zones, None] - x[zones]) + abs(y[zones, None] - y[zones])
    # The first of these exponential clocks are a sample without replacement.
    clocks = rng.exponential(size=apart.shape) * np.exp(5 * apart / side)
    np.fill_diagonal(clocks, np.inf)
    start, end = np.divmod(np.sort(np.argpartition(clocks.ravel(), pairs - 1)[:pairs]), origins)
    demand = rng.lognormal(size=pairs)
    demand *= capacity.sum() / 2 / (demand @ apart[start, end])
    network = Network(tails, heads, zones[start], zones[end], coordinates=np.c_[x, y])
    return traffic_assignment(network, demand, free_flow_time=time, capacity=capacity)


def _at_least(least: int, **sizes: int) -> None:
    for name, size in sizes.items():
        if size < least:
            raise ValueError(f"{name} must be at least {least}, not {size}")
