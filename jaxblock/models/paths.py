"""Sets of paths through a network."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxblock.models._support.arrays import vector
from jaxblock.models._support.graph import Graph, link_matrix
from jaxblock.models.network import Network


class Paths:
    """Some paths for each pair of a network. Nothing here may be traced.

    `paths[p]` gives the links of path `p`, in the order of travel.

    Args:
        routes: `routes[k]` lists the paths of pair `k`, each as a list of link indices. A pair
            may have none. A trip within a node has the path `[]`.

    Attributes:
        network: the links and pairs.
        pair: the pair of each path, in ascending order.
        matrix: SciPy's `(paths, links)` matrix, with a 1 where a path takes a link.

    >>> network = Network([0, 0, 1], [2, 1, 2], origins=[0], destinations=[2])
    >>> Paths(network, [[[0], [1, 2]]])[1].tolist()
    [1, 2]
    """

    def __init__(self, network: Network, routes: Sequence[Sequence[ArrayLike]]) -> None:
        if len(routes) != network.pairs:
            raise ValueError(
                f"routes must have a list for each of {network.pairs} pairs, not {len(routes)}"
            )
        paths = [
            _checked(network, k, path, f"routes[{k}][{i}]")
            for k, own in enumerate(routes)
            for i, path in enumerate(own)
        ]
        self.network = network
        self.pair = np.repeat(np.arange(network.pairs), [len(own) for own in routes])
        counts = np.array([len(path) for path in paths], int)
        self.matrix = link_matrix(counts, np.concatenate([counts[:0], *paths]), network.links)

    @classmethod
    def unchecked(cls, network: Network, pair: np.ndarray, matrix: sp.csr_array) -> Paths:
        """The paths with these attributes."""
        self = object.__new__(cls)
        self.network, self.pair, self.matrix = network, pair, matrix
        return self

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The path and the link of each entry of `matrix`."""
        return np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr)), self.matrix.indices

    def check_belong_to(self, network: Network) -> None:
        """Raise unless these are paths of that network, or of an equal one."""
        parts = "tails", "heads", "origins", "destinations", "is_zone"
        if not all(np.array_equal(getattr(network, a), getattr(self.network, a)) for a in parts):
            raise ValueError(f"the paths belong to another network: {self.network}, not {network}")

    def __len__(self) -> int:
        return len(self.pair)

    def __getitem__(self, path: int) -> np.ndarray:
        path = range(len(self))[operator.index(path)]
        return self.matrix.indices[slice(*self.matrix.indptr[path : path + 2])].copy()

    def __repr__(self) -> str:
        return f"Paths({len(self)} paths for {self.network.pairs} pairs)"


def k_shortest_paths(network: Network, k: int, length: ArrayLike = 1.0) -> Paths:
    """Each pair's `k` shortest paths without loops, or all that it has; the shortest first.

    `length` is a scalar or has an entry per link, and may not be traced. An infinite length closes
    a link. No path passes through a zone.
    """
    if not isinstance(k, int | np.integer) or k < 1:
        raise ValueError(f"k must be a whole number, at least 1, not {k!r}")
    lengths = vector("length", length, network.links, np.dtype(float), infinite=True)
    if not isinstance(lengths, np.ndarray):
        raise TypeError("length must not be traced: find the paths outside jit")
    found = Graph(network).k_shortest(lengths, network.destinations, int(k))
    pair = np.repeat(np.arange(network.pairs), [own.shape[0] for own in found])
    return Paths.unchecked(network, pair, sp.vstack(found, format="csr"))


def _checked(network: Network, pair: int, path: Any, name: str) -> np.ndarray:
    links = np.asarray(path)
    whole = links.ndim == 1 and (links.dtype.kind in "iu" or not links.size)
    if not whole or ((links < 0) | (links >= network.links)).any():
        raise ValueError(f"{name} must be a list of link indices below {network.links}")
    links = links.astype(int)
    reached = np.append(network.origins[pair], network.heads[links])
    if (reached != np.append(network.tails[links], network.destinations[pair])).any():
        ends = network.nodes[[network.origins[pair], network.destinations[pair]]]
        raise ValueError(f"{name} does not lead from {ends[0]} to {ends[1]}")
    if len(set(reached.tolist())) < len(reached):
        raise ValueError(f"{name} has a loop")
    if network.is_zone[reached[1:-1]].any():
        raise ValueError(f"{name} passes through a zone")
    return links
