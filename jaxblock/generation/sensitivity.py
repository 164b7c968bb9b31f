"""How a routing moves with its data: the Newton system on the face of its tied paths.

The optimal value has the gradient (link flows, minus the prices of capacity, distances, class
flows) in (link costs, capacities, demands, class tolls). `Face` applies its Hessian, which is
symmetric, and so serves to pull back.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from jaxblock.generation.loop import Generation, Tested
from jaxblock.generation.master import least_flow
from jaxblock.generation.pricing import Origins

# The gaps at which a face is sought, in turn.
FACE_GAPS = 1e-10, 1e-12
# Prices tie within ten times the largest excess of a path with flow. Relative to a typical
# distance, that tolerance is raised to the first of these, and is too rough above the second.
_LEAST_TIE, _MOST_TIE = 1e-10, 1e-6
# A smaller share of a demand is an error of the solve, and not a flow.
_TRACE = 1e-6
# Squared singular values below this count as 0. Refinement removes it from the others.
_SHIFT, _REFINEMENTS = 1e-10, 4


class Change(NamedTuple):
    """A change of the data; or of the value's gradient, in the same places."""

    cost: Any
    upper: Any
    demand: Any
    class_toll: Any


def tie(generation: Generation, at: Tested) -> float | None:
    """The difference up to which two prices are equal; None if the point is too rough to tell."""
    paths, demand = at.state.paths, generation.numbers.demand
    typical = paths.flow @ at.distance[paths.pair] / (demand.sum() or 1) or generation.scales.price
    excess = paths.prices(at.prices) - at.distance[paths.pair]
    noise = 10 * excess[paths.flow > _TRACE * generation.scales.flow].max(initial=0)
    return max(noise, _LEAST_TIE * typical) if noise <= _MOST_TIE * typical else None


class Face:
    """The moves of flow that keep a solution optimal to first order.

    They are the cycles among each origin's shortest paths over loaded links. The working set alone
    may span fewer: it needs only one of the many ways to split the same link flows into paths.
    """

    def __init__(self, generation: Generation, at: Tested, tie: float) -> None:
        self._pricing = pricing = generation.pricing
        paths, demand = at.state.paths, generation.numbers.demand
        loaded = paths.matrix.T @ (paths.flow > _TRACE * demand[paths.pair]) > 0
        prices = np.where(loaded, at.prices, np.inf)
        found = [self._tied(own, prices, generation.wanted, tie) for own in pricing.chunks]
        cycles, labels, pairs, shortest = map(list, zip(*found, strict=True))
        if not generation.wanted.all():
            idle = pricing(at.prices, np.where(generation.wanted, -np.inf, np.inf))
            pairs.append(idle.pairs)
            shortest.append(idle.matrix)
        self._cycles, self._labels = sp.vstack(cycles, format="csr"), np.concatenate(labels)
        self._pairs, self._shortest = np.concatenate(pairs), sp.vstack(shortest, format="csr")

        # Either some links are curved or some are full: no model has both.
        flows = np.maximum(at.flows, 2 * least_flow(float))
        self.curvature = generation.terms(flows)[2]
        self.full = (at.prices - generation.numbers.cost > tie) & (not generation.curved)
        felt = self.curvature * flows > 1e-3 * tie
        self._curved, self._root = generation.curved, np.sqrt(self.curvature * felt) + self.full
        B = self._cycles @ sp.diags_array(self._root)
        norms = np.sqrt(B.multiply(B).sum(axis=1))
        self._scale = 1 / np.where(norms > 0, norms, np.inf)
        self._B = sp.diags_array(self._scale) @ B
        gram = sp.csc_array(self._B.T @ self._B + _SHIFT * sp.eye_array(len(flows)))
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        self._factor = splu(gram, diag_pivot_thresh=0, **symmetric)

    def _tied(self, own: Origins, prices: np.ndarray, wanted: np.ndarray, tie: float) -> Any:
        """Some origins' cycles with their class; and their pairs with demand, with a path each."""
        pricing, graph = self._pricing, self._pricing.graph
        lengths = pricing.lengths(prices, own.label)
        reach, before = graph.trees(lengths, own.sources)
        pairs, tree = own.pairs[wanted[own.pairs]], own.tree[wanted[own.pairs]]
        sinks = pricing.network.destinations[pairs]
        shortest = graph.paths(before, tree, sinks)

        through = reach[:, graph.tails] + graph.edge_lengths(lengths)
        row, edge = np.nonzero(np.isfinite(through) & (through <= reach[:, graph.heads] + tie))
        tails, heads = (row * graph.size + ends[edge] for ends in (graph.tails, graph.heads))
        # Search backwards from a root that leads to every destination of every origin.
        root = reach.size
        ends = np.r_[heads, np.full(len(pairs), root)], np.r_[tails, tree * graph.size + sinks]
        backwards = sp.csr_matrix((np.ones(len(ends[0])), ends), (root + 1, root + 1))
        useful = np.zeros(root + 1, bool)
        useful[breadth_first_order(backwards, root, return_predecessors=False)] = True
        closing = useful[heads] & (before.ravel()[heads] != graph.tails[edge])

        row, edge = row[closing], edge[closing]
        link = sp.eye_array(graph.links + 1, graph.links, format="csr")[graph.link[edge]]
        to_tail, to_head = (
            graph.paths(before, row, end[edge]) for end in (graph.tails, graph.heads)
        )
        return to_tail + link - to_head, np.full(len(row), own.label), pairs, shortest

    def _on_links(self, r: np.ndarray) -> np.ndarray:
        """The least-squares solution of `B z = r` with the least norm."""
        z = np.zeros(self._B.shape[1])
        for _ in range(_REFINEMENTS):
            z += self._factor.solve(self._B.T @ (r - self._B @ z))
        return z

    def _on_cycles(self, v: np.ndarray) -> np.ndarray:
        """The same for `B' u = v`."""
        u = np.zeros(self._B.shape[0])
        for _ in range(_REFINEMENTS):
            u += self._B @ self._factor.solve(v - self._B.T @ u)
        return u

    def __call__(self, change: Change) -> Change:
        """The Hessian times a change. Flow moves round the cycles so that each still costs 0."""
        cycles, shortest, root = self._cycles, self._shortest, self._root
        classes = np.arange(len(change.class_toll))
        of_cycle, of_path = self._labels[:, None], self._pricing.labels[self._pairs, None]
        class_flows = (shortest.T @ (change.demand[self._pairs, None] * (of_path == classes))).T
        flows, costs = class_flows.sum(axis=0), (change.cost + change.class_toll).T

        def own(matrix: sp.csr_array, labels: np.ndarray) -> np.ndarray:
            return np.take_along_axis(matrix @ costs, labels, 1)[:, 0]

        r = -self._scale * own(cycles, of_cycle)
        if self._curved:
            u = self._on_cycles(self._on_links(r - self._B @ (root * flows)))
        else:
            u = self._on_cycles(root * (change.upper - flows))
        class_flows = (
            class_flows + (cycles.T @ ((self._scale * u)[:, None] * (of_cycle == classes))).T
        )
        flows = class_flows.sum(axis=0)
        rise = self.curvature * flows if self._curved else root * self._on_links(r)
        distances = np.zeros(len(change.demand))
        distances[self._pairs] = shortest @ rise + own(shortest, of_path)
        return Change(flows, -rise * self.full, distances, class_flows)
