"""Demands routed over a network, with costs on the total flow of each link."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock._stages import traced
from jaxblock.models._support.arrays import Array, namespace
from jaxblock.models._support.memory import check_size
from jaxblock.models._support.paths import connected, incidence, passable, shortest_tree, tree_sums
from jaxblock.models._support.reports import counted, heaviest, listing
from jaxblock.models.base import Model, Table
from jaxblock.models.network import Network
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box, NonNegative
from jaxblock.solution import Solution, Status


class Classes(NamedTuple):
    """Vehicle classes: that of each pair, their `(classes, links)` tolls, and their weights."""

    of_pair: np.ndarray
    toll: Array
    weight: Array


class FlowModel(Model):
    """What `multicommodity_flow` and `traffic_assignment` return.

    Group 0 of the problem is the total flow `t`, which carries the costs. Group 1 has a block
    `x_i >= 0` per origin and class, or per pair when pairs have costs of their own:

        t - sum_i x_i = 0,    incidence x_i = supply_i

    The results that are JAX arrays work under `jit`, `grad` and `vmap`.

    Attributes:
        network: the links and pairs.
        demand: one entry per pair.
        cost: per link, the cost of the first unit of flow.
        capacity: per link; 0 where it is closed.
        total: group 0.
        classes: the vehicle classes, or None.
    """

    classes: Classes | None = None

    def __init__(
        self,
        network: Network,
        demand: Array,
        *,
        name: str,
        cost: Array,
        capacity: Array,
        total: Blocks,
        curvature: Any = None,
        classes: Classes | None = None,
    ) -> None:
        self.network, self.total, self.classes = network, total, classes
        self.demand, self.cost, self.capacity = demand.copy(), cost.copy(), capacity.copy()
        self._name, self._curvature = name, curvature
        if curvature is None:
            nodes = len(network.nodes)
            keys = network.origins + (0 if classes is None else classes.of_pair * nodes)
            keys, self._block_of = np.unique(keys, return_inverse=True)
            self._class_of, self._sources = np.divmod(keys, nodes)
        else:
            self._sources, self._block_of = network.origins, np.arange(network.pairs)

    @property
    def problem(self) -> Problem:
        """What to pass to `solve`. It is built on first use, since a city's is very large."""
        problem = vars(self).get("problem") or self._problem()
        if not traced(problem):
            vars(self)["problem"] = problem
        return problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        vars(self)["problem"] = problem

    @property
    def name(self) -> str:
        """The name of the objective."""
        return self._name

    @property
    def columns(self) -> int:
        """The variables of the blocks in the link form."""
        return len(self._sources) * self.network.links

    @property
    def weighted_demand(self) -> Array:
        """The demand in the units of link flow."""
        if self.classes is None:
            return self.demand
        return self.demand * self.classes.weight[self.classes.of_pair]

    def _problem(self) -> Problem:
        network, dtype = self.network, self.demand.dtype
        check_size(len(self._sources), max(network.links, len(network.nodes)))
        tolls, is_open = None, passable(network, self._sources) if network.is_zone.any() else None
        if self.classes is not None:
            tolls, xp = self.classes.toll[self._class_of], namespace(self.classes.toll)
            is_open = ~xp.isinf(tolls) & (True if is_open is None else is_open)
            tolls = xp.where(xp.isinf(tolls), 0, tolls)
        domain: Box | NonNegative = NonNegative()
        if is_open is not None:
            domain = Box(0.0, namespace(is_open).where(is_open, np.inf, 0.0).astype(dtype))
        D = incidence(network.tails, network.heads, len(network.nodes), dtype)
        flows = Blocks(c=tolls, Q=self._curvature, A=-1.0, D=D, b=self._supplies(), domain=domain)
        return Problem([self.total, flows], b0=0.0)

    def _supplies(self) -> Array:
        """`(blocks, nodes)`: demand enters at the origin and leaves at the destination."""
        network, demand = self.network, self.weighted_demand
        xp = namespace(demand)
        # Trips within a node use no link, and would leave rounding errors in its supply.
        demand = xp.where(network.origins == network.destinations, 0, demand)
        where = (np.tile(self._block_of, 2), np.r_[network.origins, network.destinations])
        amounts = xp.concatenate([demand, -demand])
        supplies = xp.zeros((len(self._sources), len(network.nodes)), demand.dtype)
        if xp is jnp:
            return supplies.at[where].add(amounts)
        np.add.at(supplies, where, amounts)
        return supplies

    def link_flows(self, solution: Solution) -> jax.Array:
        """The total flow on each link, in which a vehicle counts by the weight of its class."""
        return solution.x[0][..., 0, :]

    def class_flows(self, solution: Solution) -> jax.Array:
        """`(classes, links)`: the vehicles of each class on each link. They need not be unique."""
        if self.classes is None:
            return self.link_flows(solution)[..., None, :]
        x = solution.x[1]
        flows = jnp.zeros((*x.shape[:-2], *self.classes.toll.shape), x.dtype)
        return flows.at[..., self._class_of, :].add(x) / self.classes.weight[:, None]

    def pair_flows(self, solution: Solution) -> jax.Array:
        """What each pair sends: its demand, unless the objective lets it send less."""
        return jnp.broadcast_to(self.demand, (*solution.status.shape, self.network.pairs))

    def link_prices(self, solution: Solution) -> jax.Array:
        """The marginal cost of each link, with the shadow price of its capacity.

        At a user equilibrium this is the travel time plus the toll that all classes pay.
        """
        # The multiplier of an empty link is not unique, and may lie below its marginal cost.
        return jnp.maximum(solution.y0, self.cost)

    def pair_costs(self, solution: Solution) -> jax.Array:
        """What one more unit of each pair's demand would cost: its cheapest path at those prices.

        It holds for pairs without demand too, and is inf where there is no path.
        """
        network = self.network
        prices = self.link_prices(solution)[..., None, :]
        if self._curvature is not None:
            prices = prices + self._curvature * solution.x[1]
        is_open = passable(network, self._sources) & (self.capacity > 0)
        if self.classes is not None:
            tolls = jnp.asarray(self.classes.toll)[self._class_of]
            prices, is_open = (
                prices + jnp.where(jnp.isinf(tolls), 0, tolls),
                is_open & (tolls < np.inf),
            )
        costs = _path_costs(
            network.tails, network.heads, self._sources, is_open, prices, solution.y[1]
        )
        return costs[..., self._block_of, network.destinations]

    def stranded(self) -> np.ndarray:
        """The indices of the pairs that have demand but no path. It needs no solve."""
        return self._cut_off(np.asarray(self.capacity) > 0)

    def status(self, solution: Solution) -> Status:
        """The solver's status; but demand without a path is infeasible, however small it is."""
        return Status.PRIMAL_INFEASIBLE if len(self.stranded()) else super().status(solution)

    def diagnose(self, solution: Solution) -> str:
        """The pairs that have no path, or else the links that lack capacity and who needs them."""
        if len(stranded := self.stranded()):
            return f"no path for the demand {self._demands(stranded)}"
        if super().status(solution) != Status.PRIMAL_INFEASIBLE:
            return ""
        capacity = np.asarray(self.capacity)
        is_open = capacity > 0
        # With the ray's y0 as link lengths, sum_k demand_k distance_k > <y0, capacity>.
        lengths = np.asarray(solution.certificate.y0)
        links = heaviest(np.where(is_open & np.isfinite(capacity), lengths, 0.0))
        tails, heads = self._ends(self.network.tails, self.network.heads)
        names = [f"{tails[j]} -> {heads[j]} ({capacity[j]:g})" for j in links]
        is_open[links] = False
        return (
            f"too little capacity on the links {listing(names)}, "
            f"for the demand {self._demands(self._cut_off(is_open))}"
        )

    def _cut_off(self, is_open: np.ndarray) -> np.ndarray:
        pairs = np.flatnonzero(np.asarray(self.demand) > 0)
        if self.classes is None:
            return pairs[~self._connected(is_open, pairs)]
        cut = np.zeros(self.network.pairs, bool)
        for label, toll in enumerate(np.asarray(self.classes.toll)):
            own = pairs[self.classes.of_pair[pairs] == label]
            cut[own] = ~self._connected(is_open & ~np.isinf(toll), own)
        return np.flatnonzero(cut)

    def _connected(self, is_open: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return connected(self.network, is_open)[pairs]

    def _demands(self, pairs: np.ndarray) -> str:
        demand = np.asarray(self.demand)
        pairs = pairs[np.argsort(-demand[pairs], kind="stable")]
        origins, destinations = self._ends(self.network.origins, self.network.destinations)
        return listing([f"from {origins[k]} to {destinations[k]} ({demand[k]:g})" for k in pairs])

    def _ends(self, *positions: np.ndarray) -> list[list[int]]:
        return [self.network.nodes[p].tolist() for p in positions]

    def table(self, solution: Solution) -> Table:
        """A row per link, in the order given."""
        ends = self._ends(self.network.tails, self.network.heads)
        flows, prices = self.link_flows(solution).tolist(), self.link_prices(solution).tolist()
        return ("tail", "head", "flow", "price"), zip(*ends, flows, prices, strict=True)

    def describe(self) -> str:
        return f"{self._summary()} in {counted(block=len(self._sources))}"

    def _summary(self) -> str:
        network = self.network
        sizes = counted(node=len(network.nodes), link=network.links, pair=network.pairs)
        return f"{self._name} flow: {sizes}"


@jax.jit
@partial(jnp.vectorize, signature="(n),(n),(),(n),(n),(m)->(m)")
def _path_costs(
    tails: jax.Array,
    heads: jax.Array,
    source: jax.Array,
    is_open: jax.Array,
    prices: jax.Array,
    potentials: jax.Array,
) -> jax.Array:
    """The price of the cheapest path from `source` to every node."""
    # Prices may be negative. Reduced costs are not, and give the same shortest paths.
    reduced = jnp.maximum(prices - potentials[tails] + potentials[heads], 0)
    lengths = jax.lax.stop_gradient(jnp.where(is_open, reduced, jnp.inf))
    last = shortest_tree(tails, heads, len(potentials), source, lengths)
    return tree_sums(tails, last, source, prices)
