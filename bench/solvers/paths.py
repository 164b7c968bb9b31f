"""Column generation on paths, the specialist's method for linear multicommodity flow.

HiGHS solves the master, from its last basis. Dijkstra's algorithm prices all pairs of one origin
at once. It stops when the Lagrangian bound is within `tol` of a master that overloads no link.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from bench.flat import Flat
from bench.solvers.native import Run, add_columns, linear_program


class _Flows(NamedTuple):
    """A pair takes `demand` from the origin of its `block` to its `sink`."""

    nodes: int
    tails: np.ndarray
    heads: np.ndarray
    cost: np.ndarray
    capacity: np.ndarray
    origins: np.ndarray
    block: np.ndarray
    sink: np.ndarray
    demand: np.ndarray

    @classmethod
    def of(cls, flat: Flat) -> "_Flows":
        """From the flat form of `multicommodity_flow`, with no parallel links."""
        _, (count, links, nodes) = flat.shapes
        incidence = flat.A[links : links + nodes, links : 2 * links].toarray()
        supply = flat.low[links:].reshape(count, nodes)
        block, sink = np.nonzero(supply < 0)
        arcs = incidence.argmax(0), incidence.argmin(0), flat.c[:links], flat.upper[:links]
        return cls(nodes, *arcs, supply.argmax(1), block, sink, -supply[block, sink])


def _links_of(flows: _Flows, link: np.ndarray, previous: np.ndarray, pairs: np.ndarray) -> Any:
    """The links on these pairs' shortest paths, a column each."""
    column, node, found = np.arange(len(pairs)), flows.sink[pairs], []
    while len(column):
        before = previous[flows.block[pairs[column]], node]
        column, node, before = (a[before >= 0] for a in (column, node, before))
        found.append([link[before, node], column])
        node = before
    entries = np.hstack(found)
    return sp.csc_array((np.ones(entries.shape[1]), entries), (len(flows.cost), len(pairs)))


def column_generation(lanes: Sequence[Flat], tol: float) -> Run:
    flows = _Flows.of(*lanes)
    links, pairs = len(flows.cost), len(flows.demand)
    ends = flows.tails.astype(np.int32), flows.heads.astype(np.int32)  # as SciPy 1.14 needs
    link = np.zeros((flows.nodes,) * 2, int)
    link[ends] = np.arange(links)

    def run() -> Iterator[np.ndarray]:
        # The first columns buy more capacity, at a price that rises until none is bought.
        penalty = 100 * flows.cost.max()
        sides = np.r_[np.full(links, -np.inf), flows.demand], np.r_[flows.capacity, flows.demand]
        extra = -sp.eye_array(links + pairs, links)
        master = linear_program(np.full(links, penalty), extra, *sides, 0, np.inf, presolve="off")
        toll, pair_dual = np.zeros(links), np.full(pairs, np.inf)
        value, bound, amounts, paths, owners = np.inf, -np.inf, np.zeros(links), [], []
        while True:
            graph = sp.csr_array((flows.cost + toll + 1e-12, ends), link.shape)
            distance, previous = dijkstra(graph, indices=flows.origins, return_predecessors=True)
            cheapest = distance[flows.block, flows.sink]
            bound = max(bound, flows.demand @ cheapest - toll[toll > 0] @ flows.capacity[toll > 0])
            better = np.flatnonzero(cheapest < pair_dual * (1 - 1e-9))
            if len(better) and bound < value * (1 - tol):
                paths.append(_links_of(flows, link, previous, better))
                owners.append(flows.block[better])
                chosen = sp.eye_array(pairs, format="csc")[:, better]
                add_columns(master, flows.cost @ paths[-1], sp.vstack([paths[-1], chosen]))
            elif amounts[:links].max() > tol * flows.demand.max():
                penalty *= 10
                master.changeColsCost(links, np.arange(links), np.full(links, penalty))
            else:
                break
            master.run()
            solution, value = master.getSolution(), master.getObjectiveValue()
            amounts, duals = np.array(solution.col_value), np.array(solution.row_dual)
            toll, pair_dual = np.maximum(-duals[:links], 0), duals[links:]
        owner = np.concatenate(owners)
        shares = sp.csr_array((amounts[links:], (owner, np.arange(len(owner)))))
        x = (shares @ sp.hstack(paths).T).toarray()
        yield np.r_[x.sum(axis=0), x.ravel()]

    return run
