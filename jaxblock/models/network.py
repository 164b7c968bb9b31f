"""The fixed part of a flow model: links, pairs, and the paths between them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import breadth_first_order


class Network:
    """A directed graph, and the pairs of nodes that have demand between them.

    Nodes carry any integer labels. Nothing here may be traced.

    Args:
        tails, heads: link `j` runs from `tails[j]` to `heads[j]`. Links may be parallel.
        origins, destinations: the ends of each pair.
        zones: nodes at which a path may start or end, but through which none may pass.
        coordinates: for plots; `coordinates[label]` is `(x, y)`, in an array or a dict.

    Attributes:
        nodes: the sorted labels that a link or a pair uses.
        tails, heads, origins, destinations: positions in `nodes`.
        is_zone, coordinates: one entry per node; `coordinates` may be None.
    """

    def __init__(
        self,
        tails: ArrayLike,
        heads: ArrayLike,
        origins: ArrayLike,
        destinations: ArrayLike,
        *,
        zones: ArrayLike = (),
        coordinates: Any = None,
    ) -> None:
        ends = _ends(tails=tails, heads=heads) + _ends(origins=origins, destinations=destinations)
        self.nodes = np.unique(np.concatenate(ends))
        self.tails, self.heads, self.origins, self.destinations = (
            np.searchsorted(self.nodes, labels) for labels in ends
        )
        self.is_zone = np.isin(self.nodes, _labels("zones", zones))
        self.coordinates = None if coordinates is None else _positions(coordinates, self.nodes)

    @property
    def links(self) -> int:
        """The number of links."""
        return len(self.tails)

    @property
    def pairs(self) -> int:
        """The number of pairs."""
        return len(self.origins)

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {self.links} links, {self.pairs} pairs)"


def _labels(name: str, value: ArrayLike) -> np.ndarray:
    try:
        labels = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} must not be traced: build the Network outside jit") from None
    if labels.ndim != 1 or labels.dtype.kind not in "iuf" or np.any(labels != np.round(labels)):
        raise ValueError(f"{name} must be a vector of integer node labels")
    return labels.astype(np.int64)


def _ends(**named: ArrayLike) -> list[np.ndarray]:
    first, second = (_labels(name, value) for name, value in named.items())
    if len(first) != len(second) or not len(first):
        raise ValueError(
            f"{' and '.join(named)} must have one length, at least 1, "
            f"not {len(first)} and {len(second)}"
        )
    return [first, second]


def _positions(coordinates: Any, nodes: np.ndarray) -> np.ndarray:
    try:
        return np.array([coordinates[label] for label in nodes.tolist()], float).reshape(
            len(nodes), 2
        )
    except (LookupError, ValueError):
        raise ValueError("coordinates[label] must give (x, y) for every node") from None


def incidence(tails: np.ndarray, heads: np.ndarray, nodes: int, dtype: np.dtype) -> sp.csr_array:
    """The `(nodes, links)` matrix that takes link flows to each node's outflow minus inflow."""
    links = np.arange(len(tails))
    signs = np.repeat(np.array([1, -1], dtype), len(links))
    matrix = sp.csr_array((signs, (np.r_[tails, heads], np.r_[links, links])), (nodes, len(links)))
    matrix.eliminate_zeros()  # left by loops
    return matrix


def passable(network: Network, sources: np.ndarray) -> np.ndarray:
    """`(sources, links)`: whether flow from a source may use a link, given the zones."""
    return ~network.is_zone[network.tails] | (network.tails == sources[:, None])


def connected(network: Network, is_open: np.ndarray) -> np.ndarray:
    """Per pair: whether a path of open links joins it without passing through a zone."""
    n = len(network.nodes)
    # A zone's links leave from a copy of it that no link enters.
    exits = np.arange(n) + n * network.is_zone
    tails, heads = exits[network.tails[is_open]], network.heads[is_open]
    graph = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (2 * n, 2 * n))
    sources, source_of = np.unique(network.origins, return_inverse=True)
    reached = np.zeros((len(sources), 2 * n), bool)
    for row, source in zip(reached, sources, strict=True):
        row[breadth_first_order(graph, exits[source], return_predecessors=False)] = True
    return reached[source_of, network.destinations] | (network.origins == network.destinations)


def shortest_tree(
    tails: jax.Array, heads: jax.Array, nodes: int, source: jax.Array, lengths: jax.Array
) -> jax.Array:
    """Per node, the last link of a shortest path from `source`; `len(tails)` where there is none.

    Bellman and Ford's method, for nonnegative `lengths`. An infinite length closes a link.
    """
    none = len(tails)
    State = tuple[jax.Array, jax.Array, jax.Array]

    def relax(state: State) -> State:
        distance, last, _ = state
        through = distance[tails] + lengths
        best = jax.ops.segment_min(through, heads, nodes)
        links = jnp.where(through == best[heads], jnp.arange(none), none)
        # Only a strict gain moves a link, so cycles of length zero cannot enter the tree.
        gain = best < distance
        last = jnp.where(gain, jax.ops.segment_min(links, heads, nodes), last)
        return jnp.where(gain, best, distance), last, gain.any()

    distance = jnp.full(nodes, jnp.inf, lengths.dtype).at[source].set(0)
    start = (distance, jnp.full(nodes, none), jnp.array(True))
    return jax.lax.while_loop(lambda state: state[2], relax, start)[1]


def tree_sums(tails: jax.Array, last: jax.Array, source: jax.Array, costs: jax.Array) -> jax.Array:
    """Per node, the sum of `costs` on its path in a `shortest_tree`, or inf. Differentiable."""

    def double(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        total, ancestor = state
        return total + total[ancestor], ancestor[ancestor]

    nodes = jnp.arange(len(last))
    parent = jnp.where(last < len(tails), jnp.append(tails, 0)[last], nodes)
    start = (jnp.append(costs, 0)[last], parent)
    total, root = jax.lax.fori_loop(0, len(last).bit_length(), double, start)
    return jnp.where(root == source, total, jnp.inf)
