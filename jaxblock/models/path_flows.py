"""Flow models whose pairs may use only given paths."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblock.linalg import SparseStack
from jaxblock.models._support.arrays import Array, namespace
from jaxblock.models._support.reports import counted
from jaxblock.models.flows import FlowModel
from jaxblock.models.paths import Paths
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box, NonNegative
from jaxblock.solution import Solution


class PathModel(FlowModel):
    """A flow or traffic `model` in which each pair may use only its `paths`.

    Group 0 of the problem is the total flow `t`, as in the model. Group 1 is one block, with the
    flow `x >= 0` on every path, and a row for each pair:

        t - paths.matrix' x = 0,    the sum of x over a pair's paths = its demand

    Attributes:
        paths: the paths, in the order of `path_flows`.
    """

    def __init__(self, model: FlowModel, paths: Paths) -> None:
        if type(model) is not FlowModel:
            raise TypeError(
                "model must come from multicommodity_flow or traffic_assignment, "
                f"not be a {type(model).__name__}"
            )
        check_paths(paths)
        paths.check_belong_to(model.network)
        vars(self).update(vars(model), paths=paths, problem=None)

    paths: Paths

    def _problem(self) -> Problem:
        paths, dtype = self.paths, self.demand.dtype
        tolls, domain = self._tolls(), NonNegative()
        if tolls is not None:
            xp = namespace(tolls)
            domain = Box(0.0, xp.where(xp.isinf(tolls), 0, np.inf).astype(dtype))  # type: ignore[assignment]
            tolls = xp.where(xp.isinf(tolls), 0, tolls)
        A, D = path_rows(paths, len(paths), dtype)
        flows = Blocks(
            c=tolls, Q=self._own_costs(), A=A, D=D, b=self.weighted_demand, domain=domain
        )
        return Problem([self.total, flows], b0=0.0)

    def _tolls(self) -> Array | None:
        """What its class pays on each path."""
        if self.classes is None:
            return None
        path, link = self.paths.entries()
        each = self.classes.toll[self.classes.of_pair[self.paths.pair[path]], link]
        return summed_by(path, each, len(self.paths))

    def _own_costs(self) -> SparseStack | None:
        """`curvature` times the links that two paths of one pair have in common."""
        if self._curvature is None:
            return None
        path, link = self.paths.entries()
        column = np.unique(self.paths.pair[path] * self.network.links + link, return_inverse=True)[
            1
        ]
        own = sp.csr_array((np.ones(len(path)), (path, column)), (len(self.paths), len(path)))
        common = (own @ own.T).tocoo()
        values = self._curvature * common.data.astype(self.demand.dtype)
        return SparseStack(common.row, common.col, values, common.shape)

    def _x(self, solution: Solution) -> jax.Array:
        return solution.x[1][..., 0, : len(self.paths)]

    def path_flows(self, solution: Solution) -> jax.Array:
        """The flow on each path; with classes, in vehicles. It need not be unique."""
        if self.classes is None:
            return self._x(solution)
        return self._x(solution) / self.classes.weight[self.classes.of_pair[self.paths.pair]]

    def class_flows(self, solution: Solution) -> jax.Array:
        if self.classes is None:
            return super().class_flows(solution)
        (path, link), shape = self.paths.entries(), self.classes.toll.shape
        place = self.classes.of_pair[self.paths.pair[path]] * shape[1] + link
        flows = summed_by(place, self.path_flows(solution)[..., path], shape[0] * shape[1], jnp)
        return jnp.reshape(flows, (*flows.shape[:-1], *shape))

    def pair_costs(self, solution: Solution) -> jax.Array:
        """The price of each pair's cheapest open path among those given; inf if it has none."""
        (path, link), count = self.paths.entries(), len(self.paths)
        prices = jnp.where(self.capacity > 0, self.link_prices(solution), jnp.inf)
        costs = summed_by(path, prices[..., link], count, jnp)
        if (tolls := self._tolls()) is not None:
            costs = costs + tolls
        if (Q := self._own_costs()) is not None:
            terms = Q.values * self._x(solution)[..., Q.pattern.cols]
            costs = costs + summed_by(Q.pattern.rows, terms, count, jnp)
        least = jnp.full((*costs.shape[:-1], self.network.pairs), jnp.inf, costs.dtype)
        return least.at[..., self.paths.pair].min(costs)

    def _connected(self, is_open: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        usable = self.paths.matrix @ ~is_open == 0
        return np.bincount(self.paths.pair[usable], minlength=self.network.pairs)[pairs] > 0

    def describe(self) -> str:
        return f"{self._summary()} on {counted(path=len(self.paths))}"


def check_paths(paths: Any) -> None:
    """Refuse anything but `Paths` that hold a path."""
    if not isinstance(paths, Paths):
        raise TypeError(f"paths must be a Paths, not a {type(paths).__name__}")
    if not len(paths):
        raise ValueError("no pair has a path")


def path_rows(paths: Paths, width: int, dtype: np.dtype) -> tuple[SparseStack, SparseStack]:
    """`A` and `D`: minus each link's flow; and each pair's, less its rate if `width` has one."""
    (path, link), network = paths.entries(), paths.network
    A = SparseStack(link, path, np.full(len(path), -1, dtype), (network.links, width))
    rows = np.r_[paths.pair, np.arange(width - len(paths))]
    signs = np.where(np.arange(width) < len(paths), 1, -1).astype(dtype)
    return A, SparseStack(rows, np.arange(width), signs, (network.pairs, width))


def summed_by(index: np.ndarray, values: Any, size: int, xp: Any = None) -> Array:
    """The sums of the `values` that have each `index`, along their last axis."""
    if (xp or namespace(values)) is np:
        return np.bincount(index, values, size).astype(values.dtype)
    return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., index].add(values)
