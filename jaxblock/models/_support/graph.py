"""Shortest paths on the host, by SciPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxblock.models.network import Network


def link_matrix(counts: np.ndarray, links: np.ndarray, size: int) -> sp.csr_array:
    """A row of ones for each path, whose columns stay in the order of travel."""
    starts = np.r_[0, np.cumsum(counts)].astype(np.int32)
    return sp.csr_array((np.ones(len(links)), links.astype(np.int32), starts), (len(counts), size))


class Graph:
    """A network as SciPy needs it, with at most one edge between two nodes, and no zones.

    A zone's links leave from a copy of it that no link enters. A link that is parallel to an
    earlier one ends at a node of its own, from which an edge of length 0 goes on.

    Attributes:
        sources: per pair, the node from which its paths leave.
        tails, heads, link: per edge, its ends and its link, which is `network.links` for none.
    """

    def __init__(self, network: Network) -> None:
        n, self.links = len(network.nodes), network.links
        exits = np.where(network.is_zone, n - 1 + np.cumsum(network.is_zone), np.arange(n))
        within = network.origins == network.destinations
        self.sources = np.where(within, network.origins, exits[network.origins])
        n += int(network.is_zone.sum())

        link = np.flatnonzero(network.tails != network.heads)
        tails, heads = exits[network.tails[link]], network.heads[link]
        parallel = np.ones(len(link), bool)
        parallel[np.unique(tails * n + heads, return_index=True)[1]] = False
        stops = n + np.arange(parallel.sum())
        tails, heads = np.r_[tails, stops], np.r_[heads, heads[parallel]]
        heads[np.flatnonzero(parallel)] = stops
        link = np.r_[link, np.full(len(stops), self.links)]

        self.size, order = n + len(stops), np.lexsort((heads, tails))
        self.tails, self.heads, self.link = (
            a[order].astype(np.int32) for a in (tails, heads, link)
        )
        self._starts = np.searchsorted(self.tails, np.arange(self.size + 1)).astype(np.int32)
        self._link_between = self._matrix(self.link)

    def _matrix(self, values: np.ndarray) -> sp.csr_array:
        return sp.csr_array((values, self.heads, self._starts), (self.size, self.size))

    def edge_lengths(self, lengths: np.ndarray) -> np.ndarray:
        """The lengths of the edges, from those of the links."""
        return np.append(lengths, 0.0)[self.link]

    def trees(self, lengths: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(sources, nodes)`: the distance to each node, and the node before it.

        Lengths must not be negative, and an infinite one closes a link.
        """
        graph = self._matrix(self.edge_lengths(lengths))
        return csgraph.dijkstra(graph, indices=sources, return_predecessors=True)

    def paths(self, before: np.ndarray, trees: np.ndarray, ends: np.ndarray) -> sp.csr_array:
        """The `link_matrix` of the paths to `ends`, in the rows `trees` of `before`."""
        flat, offset = before.ravel(), trees * self.size
        path, node = np.arange(len(ends)), ends
        steps: list[Any] = []
        counts = np.zeros(len(ends), np.int64)
        while len(path):
            last = flat[offset + node]
            if (done := last < 0).any():
                counts[path[done]], going = len(steps), ~done
                path, node, last, offset = path[going], node[going], last[going], offset[going]
            steps.append((path, last, node))
            node = last
        tails, heads = np.empty((2, counts.sum()), np.int32)
        final = np.cumsum(counts) - 1
        for depth, (path, last, node) in enumerate(steps):
            place = final[path] - depth
            tails[place], heads[place] = last, node
        links = self._link_between[tails, heads] if len(tails) else tails
        if len(stops := np.flatnonzero(links == self.links)):
            counts -= np.bincount(np.searchsorted(final, stops), minlength=len(counts))
            links = np.delete(links, stops)
        return link_matrix(counts, links, self.links)

    def k_shortest(self, lengths: np.ndarray, sinks: np.ndarray, k: int) -> list[sp.csr_array]:
        """For each pair, up to `k` paths without loops, shortest first, by Yen's method."""
        edges = self.edge_lengths(lengths)
        used = np.isfinite(edges)
        graph = sp.csr_array((edges[used], (self.tails[used], self.heads[used])), (self.size,) * 2)
        found = []
        for source, sink in zip(self.sources.tolist(), sinks.tolist(), strict=True):
            before = np.full((1, self.size), -1)
            if source != sink:
                before = csgraph.yen(graph, source, sink, k, return_predecessors=True)[1]
            found.append(self.paths(before, np.arange(len(before)), np.full(len(before), sink)))
        return found
