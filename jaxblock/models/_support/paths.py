"""Graphs: incidence matrices, reachability and shortest paths."""

from __future__ import annotations

from collections import deque

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.linalg import SparseStack
from jaxblock.models.network import Network


def incidence(tails: np.ndarray, heads: np.ndarray, nodes: int, dtype: np.dtype) -> SparseStack:
    """The `(nodes, links)` matrix that takes link flows to each node's outflow minus inflow."""
    links = np.flatnonzero(tails != heads)
    rows, columns = np.r_[tails[links], heads[links]], np.r_[links, links]
    signs, order = np.repeat(np.array([1, -1], dtype), len(links)), np.lexsort((columns, rows))
    return SparseStack(rows[order], columns[order], signs[order], (nodes, len(tails)))


def passable(network: Network, sources: np.ndarray) -> np.ndarray:
    """`(sources, links)`: whether flow from a source may use a link, given the zones."""
    return ~network.is_zone[network.tails] | (network.tails == sources[:, None])


def connected(network: Network, is_open: np.ndarray) -> np.ndarray:
    """Per pair: whether a path of open links joins it without passing through a zone."""
    n = len(network.nodes)
    # A zone's links leave from a copy of it that no link enters.
    exits = np.arange(n) + n * network.is_zone
    tails, heads = exits[network.tails[is_open]], network.heads[is_open]
    successors: list[list[int]] = [[] for _ in range(2 * n)]
    for tail, head in zip(tails.tolist(), heads.tolist(), strict=True):
        successors[tail].append(head)
    # One search serves all origins: bit k of `reached[v]` says that origin k reaches v.
    sources, source_of = np.unique(exits[network.origins], return_inverse=True)
    reached, queue = [0] * (2 * n), deque(sources.tolist())
    for k, source in enumerate(queue):
        reached[source] = 1 << k
    waiting = set(queue)
    while queue:
        waiting.remove(tail := queue.popleft())
        for head in successors[tail]:
            if (both := reached[head] | reached[tail]) != reached[head]:
                reached[head] = both
                if head not in waiting:
                    waiting.add(head)
                    queue.append(head)
    pairs = zip(source_of.tolist(), network.destinations.tolist(), strict=True)
    found = np.array([reached[node] >> k & 1 for k, node in pairs], bool)
    return found | (network.origins == network.destinations)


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
