"""Traffic engineering: how much to send on each of the given paths."""

from __future__ import annotations

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxblock.linalg import SparseStack
from jaxblock.models._support.arrays import Array, check_choice, float_type, namespace, vector
from jaxblock.models.path_flows import PathModel, check_paths, path_rows, summed_by
from jaxblock.models.paths import Paths
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box, NonNegative
from jaxblock.prox.atoms import NegativeLog, Power
from jaxblock.solution import Solution

OBJECTIVES = ("max-flow", "min-max-load", "utility")


def traffic_engineering(
    paths: Paths,
    demand: ArrayLike = float("inf"),
    *,
    capacity: ArrayLike,
    objective: str = "max-flow",
    weight: ArrayLike | None = None,
    alpha: float | None = None,
) -> PathModel:
    """Choose each pair's rate `r`, and split it over its paths. `t` is the total flow on the links.

        max-flow       maximise <weight, r>,  with r <= demand and t <= capacity
        utility        the same for sum_k weight_k r_k^(1 - alpha) / (1 - alpha), or for
                       sum_k weight_k log r_k if alpha is 1, the default
        min-max-load   minimise the largest t_j / capacity_j,  with r = demand

    `demand` and `weight` (1 unless given) are scalars or have an entry per pair, and `capacity`
    likewise per link. All three may be traced. A capacity of 0 closes a link. A pair with no
    demand or no open path adds nothing to the utility.
    """
    check_paths(paths)
    check_choice(objective, OBJECTIVES)
    if alpha is not None and objective != "utility":
        raise ValueError(f"alpha belongs to the utility objective, not to {objective!r}")
    if alpha is not None and not (isinstance(alpha, numbers.Real) and 0 <= alpha < math.inf):
        raise ValueError(f"alpha must be a nonnegative number, and not traced, but is {alpha}")
    network, dtype = paths.network, float_type(demand, capacity, weight)
    capacity = vector("capacity", capacity, network.links, dtype, infinite=True)
    fixed = objective == "min-max-load"
    demand = vector("demand", demand, network.pairs, dtype, infinite=not fixed)
    if fixed:
        if weight is not None:
            raise ValueError("min-max-load takes no weight")
        return _LeastLoad(paths, demand, capacity, objective)
    model = _Utility(paths, demand, capacity, objective)
    model.weight = vector("weight", 1 if weight is None else weight, network.pairs, dtype).copy()
    model.alpha = 0.0 if objective == "max-flow" else 1.0 if alpha is None else float(alpha)
    return model


class _Engineered(PathModel):
    def __init__(self, paths: Paths, demand: Array, capacity: Array, name: str) -> None:
        self.network, self.paths, self._name, self._curvature = paths.network, paths, name, None
        self.demand, self.capacity = demand.copy(), capacity.copy()
        self.cost = np.zeros(self.network.links, demand.dtype)
        self._sources = np.unique(self.network.origins)


class _Utility(_Engineered):
    """Group 0 is `t`. Group 1 holds the path flows and then the rates, which carry the utility."""

    weight: Array
    alpha: float

    def _problem(self) -> Problem:
        paths, dtype = self.paths, self.demand.dtype
        xp, (path, link) = namespace(self.demand, self.capacity, self.weight), paths.entries()
        blocked = summed_by(path, (self.capacity[link] == 0).astype(dtype), len(paths)) > 0
        served = summed_by(paths.pair, (~blocked).astype(dtype), self.network.pairs) > 0
        weight = self.weight
        if self.alpha:
            weight = weight * (served & (self.demand != 0))
        weight = xp.concatenate([np.zeros(len(paths), dtype), weight])
        upper = xp.concatenate([np.full(len(paths), np.inf, dtype), self.demand])
        c, theta = None, None
        if self.alpha == 0:
            c = -weight
        elif self.alpha == 1:
            theta = NegativeLog(weight)
        else:
            theta = Power(weight / abs(1 - self.alpha), 1 - self.alpha)  # type: ignore[assignment]
        A, D = path_rows(paths, len(upper), dtype)
        flows = Blocks(c=c, A=A, D=D, theta=theta, domain=Box(0.0, upper))
        return Problem([Blocks(A=1.0, domain=Box(0.0, self.capacity)), flows], b0=0.0)

    def pair_flows(self, solution: Solution) -> jax.Array:
        return solution.x[1][..., 0, len(self.paths) :]

    def objective(self, solution: Solution) -> float:
        return -float(solution.objective)

    def stranded(self) -> np.ndarray:
        """No pairs, since no demand has to be met."""
        return np.zeros(0, int)


class _LeastLoad(_Engineered):
    """Group 0 is the largest load, and the linking rows say `load * capacity - t >= 0`."""

    def _problem(self) -> Problem:
        xp, links, dtype = namespace(self.capacity), self.network.links, self.demand.dtype
        unlimited = xp.isinf(self.capacity)
        column = xp.where(unlimited, 0, self.capacity)
        load = SparseStack(np.arange(links), np.zeros(links, int), column, (links, 1))
        A, D = path_rows(self.paths, len(self.paths), dtype)
        groups = [
            Blocks(c=np.ones(1, dtype), A=load, domain=NonNegative()),
            Blocks(A=A, D=D, b=self.demand, domain=NonNegative()),
        ]
        return Problem(groups, b0=Box(xp.where(unlimited, -np.inf, 0).astype(dtype)))

    def link_flows(self, solution: Solution) -> jax.Array:
        path, link = self.paths.entries()
        return jnp.asarray(summed_by(link, self._x(solution)[..., path], self.network.links, jnp))
