"""Separators of a graph from breadth-first levels, as in George and Liu's nested dissection."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

_SMALLEST_PART = 32


def separator_rounds(rows: np.ndarray, cols: np.ndarray, size: int) -> np.ndarray:
    """The round in which each node joins a separator, or `size`. Both triangles must be given.

    Each round halves every connected part at its middle level. A part whose level is wider than
    that of a planar graph is left whole: minimum degree does better there.
    """
    # Hubs, such as linking rows, would put all other nodes on one level, so they go first.
    degrees = np.bincount(rows, minlength=size)
    rounds = np.where(degrees > max(np.sqrt(size), 10 * degrees.mean()), 0, size)
    for number in range(1, size):
        kept = (rounds[rows] == size) & (rounds[cols] == size)
        rows, cols = rows[kept], cols[kept]
        ends = rows.astype(np.int32), cols.astype(np.int32)
        graph = sp.csr_array((np.ones(len(rows)), ends), (size, size))
        part = csgraph.connected_components(graph, directed=False)[1]
        counts = np.bincount(part)
        level = _levels(graph, part, counts)
        middle = level[np.lexsort((level, part))[np.cumsum(counts) - counts // 2 - 1]]
        # Of the middle level, only nodes that touch the next one keep the halves apart.
        cut = np.zeros(size, bool)
        cut[rows[(level[rows] == middle[part[rows]]) & (level[cols] > level[rows])]] = True
        narrow = np.bincount(part, cut) <= 2 * np.sqrt(counts)
        cut &= (narrow & (counts >= _SMALLEST_PART))[part]
        if not cut.any():
            break
        rounds[cut] = number
    return rounds


def _levels(graph: sp.csr_array, part: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each node's distance from a node at the rim of its part."""
    level = np.zeros(len(part))
    for _ in range(2):
        farthest = np.lexsort((level, part))[np.cumsum(counts) - 1]
        level = csgraph.dijkstra(graph, indices=farthest, min_only=True)
    return level
