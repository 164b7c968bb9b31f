"""A flow model's numbers on the host, and each pair's shortest path at given link prices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxblock.models._support.graph import Graph
from jaxblock.models.network import Network

# The distances that are held at a time.
_CHUNK = 2**21


class Numbers(NamedTuple):
    """What a routing depends on. A link costs `theta(t) + cost t`, for `0 <= t <= upper`."""

    demand: Any  # in the units of link flow
    cost: Any
    upper: Any
    theta: Any
    class_toll: Any  # `(classes, links)`


class Origins(NamedTuple):
    """Some `sources` of one class, and their `pairs`, each with the position of its source."""

    label: int
    sources: np.ndarray
    pairs: np.ndarray
    tree: np.ndarray


class Priced(NamedTuple):
    """The `distance` of every pair, and the shortest paths of some `pairs`."""

    distance: np.ndarray
    pairs: np.ndarray
    matrix: sp.csr_array


class Pricing:
    """Dijkstra's method from every origin of every class."""

    def __init__(self, network: Network, labels: np.ndarray, numbers: Numbers) -> None:
        self.network, self.labels, self.graph = network, labels, Graph(network)
        self.tolls = np.where(numbers.upper > 0, numbers.class_toll, np.inf)
        self.chunks = list(self._chunks())

    def _chunks(self) -> Iterator[Origins]:
        width = max(1, _CHUNK // self.graph.size)
        for label in np.unique(self.labels).tolist():
            pairs = np.flatnonzero(self.labels == label)
            sources, tree = np.unique(self.graph.sources[pairs], return_inverse=True)
            for first in range(0, len(sources), width):
                own = (tree >= first) & (tree < first + width)
                yield Origins(label, sources[first : first + width], pairs[own], tree[own] - first)

    def lengths(self, prices: np.ndarray, label: int) -> np.ndarray:
        """What a class pays on each link. Only rounding makes that negative."""
        return np.maximum(prices + self.tolls[label], 0)

    def __call__(self, prices: np.ndarray, bar: np.ndarray) -> Priced:
        """The distances at these prices, and the path of each pair with a distance below `bar`."""
        distance, pairs, matrices = np.empty(self.network.pairs), [], []
        for label, sources, own, tree in self.chunks:
            reach, before = self.graph.trees(self.lengths(prices, label), sources)
            sinks = self.network.destinations[own]
            distance[own] = reach[tree, sinks]
            better = np.flatnonzero(distance[own] < bar[own])
            pairs.append(own[better])
            matrices.append(self.graph.paths(before, tree[better], sinks[better]))
        matrix = matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
        return Priced(distance, np.concatenate(pairs), matrix)

    def distances(self, lengths: np.ndarray) -> np.ndarray:
        """Each pair's distance on the links that are open to it, without any toll."""
        distance = np.empty(self.network.pairs)
        for label, sources, own, tree in self.chunks:
            closed = np.isinf(self.tolls[label])
            reach, _ = self.graph.trees(np.where(closed, np.inf, lengths), sources)
            distance[own] = reach[tree, self.network.destinations[own]]
        return distance

    def path_tolls(self, pairs: np.ndarray, matrix: sp.csr_array) -> np.ndarray:
        """What each path's class pays on it; inf if one of its links is closed."""
        return (matrix @ self.tolls.T)[np.arange(len(pairs)), self.labels[pairs]]
