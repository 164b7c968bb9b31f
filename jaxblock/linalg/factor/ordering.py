"""Host analysis for the partitioned factor: which rows to eliminate together, level by level.

A minimum-degree ordering gives an elimination tree. Its small subtrees do not touch each other,
so they are packed into equal parts and eliminated at once. Every part is padded to the longest
boundary, so that is limited too. What is left is the separator, which is cut in the same way or
factorised densely.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxblock.linalg import device
from jaxblock.linalg.factor.elimination import distinct, minimum_degree, nested_dissection

_PART_SIZES = (8, 16, 32, 64, 128, 256, 512, 1024)
# The longest boundary, as a multiple of the size of a part.
_BOUNDARIES = (2, 1, 4)
_MAX_LEVELS = 4
# Setting up one entry of a Schur update, in multiply-adds per step of a typical solve.
_SETUP_COST = 2.0
# Below this `step_cost`, a longer search takes more time than it saves.
_WORTH_SEARCHING = 1e7
# Nested dissection is tried too when the last level has more entries than this.
_LARGE_ROOT = 250_000


class Level(NamedTuple):
    """The rows of each part, `(P, p)`, and the later rows it touches, `(P, q)`. Padding is -1."""

    interior: np.ndarray
    boundary: np.ndarray

    @property
    def entries(self) -> int:
        (parts, p), q = self.interior.shape, self.boundary.shape[1]
        return parts * p * (p + q)

    @property
    def updates(self) -> int:
        return self.boundary.size * self.boundary.shape[1]


def step_cost(entries: float, moved: float, columns: int, kernels: int) -> float:
    """A model of one solve, in multiply-adds of a large matrix product.

    A gathered number costs twice as much as a matrix entry that is read.
    """
    own = device.traits()
    return (
        entries * columns
        + (own.number * (entries + 2 * moved * columns) + own.call * kernels) / own.flop
    )


class _Forest:
    """The elimination tree of a symmetric pattern, with rows renumbered children first."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, rank: np.ndarray) -> None:
        import scipy.sparse.csgraph

        size = len(rank)
        low, high = np.divmod(distinct(rank[rows] * size + rank[cols]), size)
        self.low, self.high = low[low < high], high[low < high]
        self.original = np.argsort(rank)
        self.parent = _elimination_tree(self.low, self.high, size)
        self.reach = _reach(self.low, self.high, self.parent)
        below = (self.parent.astype(np.int32), np.arange(size, dtype=np.int32))
        tree = scipy.sparse.csr_array((np.ones(size), below), (size + 1, size + 1))
        # Subtrees that a depth-first walk meets together have much of their boundary in common.
        self.visit = np.argsort(scipy.sparse.csgraph.depth_first_order(tree, size, True, False))

    def cut(self, left: np.ndarray, limit: int, longest: int) -> tuple[Level, np.ndarray]:
        """The level whose parts have at most `limit` of the rows `left`, and the other rows."""
        size, parent = len(left), self.parent
        weight = np.r_[left, 0].tolist()
        for node, above in enumerate(parent.tolist()):
            weight[above] += weight[node]
        weight[size] = size + limit
        sizes = np.array(weight)
        small = (sizes <= limit) & ((self.reach <= longest) | (sizes == 0))
        roots = np.flatnonzero(small[:-1] & ~small[parent] & (sizes[:-1] > 0))
        roots = roots[np.argsort(self.visit[roots])]
        top = np.r_[np.where(small[parent], parent, np.arange(size)), size]
        for _ in range(size.bit_length()):
            top = top[top]
        subtree = np.full(size + 1, -1)
        subtree[roots] = np.arange(len(roots))
        subtree = subtree[top][:-1]

        inside, rest = np.flatnonzero(left & (subtree >= 0)), left & (subtree < 0)
        touching = (subtree[self.low] >= 0) & rest[self.high]
        owner, row = np.divmod(
            distinct(subtree[self.low[touching]] * size + self.high[touching]), size
        )
        ends, touched = np.searchsorted(owner, np.arange(len(roots) + 1)).tolist(), row.tolist()
        boundaries = [set(touched[a:b]) for a, b in itertools.pairwise(ends)]
        part = np.array(_pack(sizes[roots].tolist(), boundaries, limit, longest), int)
        count, pairs = part.max(initial=0) + 1, distinct(part[owner] * size + row)
        interior = _padded(part[subtree[inside]], self.original[inside], count)
        return Level(interior, _padded(pairs // size, self.original[pairs % size], count)), rest

    def largest_tree(self, left: np.ndarray) -> int:
        top = np.where(self.parent == len(left), np.arange(len(left)), self.parent)
        for _ in range(len(left).bit_length()):
            top = top[top]
        return int(np.bincount(top[left]).max())


def partition(
    rows: np.ndarray, cols: np.ndarray, size: int, columns: int
) -> tuple[list[Level], float]:
    """The cheapest levels found for a symmetric pattern, and their `step_cost`."""
    found = _cut(_Forest(rows, cols, minimum_degree(rows, cols, size)), size, columns)
    # On a band, minimum degree gives one long chain, which leaves a large last level.
    if found[0] and found[0][-1].entries > max(_LARGE_ROOT, 20 * len(rows)):
        other = _cut(_Forest(rows, cols, nested_dissection(rows, cols, size)), size, columns)
        return min(found, other, key=lambda choice: choice[1])
    return found


def _cut(forest: _Forest, size: int, columns: int) -> tuple[list[Level], float]:

    def cost(level: Level) -> float:
        moved = 2 * (level.interior.size + level.boundary.size)
        entries = level.entries + level.interior.shape[1] * level.boundary.size
        return step_cost(entries, moved, columns, 6) + _SETUP_COST * level.updates

    def finish(left: np.ndarray) -> list[Level]:
        return [forest.cut(left, forest.largest_tree(left), size)[0]] if left.any() else []

    def total(levels: list[Level]) -> float:
        return sum(map(cost, levels))

    def grow(limit: int, shape: int) -> list[Level]:
        """Add levels with ever larger parts, for as long as that can pay."""
        levels: list[Level] = []
        left, found = np.ones(size, bool), best
        while len(levels) < _MAX_LEVELS and left.any() and 2 * limit < forest.largest_tree(left):
            level, left = forest.cut(left, limit, shape * limit)
            if level.interior.size:
                levels.append(level)
            if total(levels) >= total(found):
                break
            found = min(found, levels + finish(left), key=total)
            limit, shape = 2 * limit, min(2 * shape, 8)
        return found

    best = finish(np.ones(size, bool))
    for shape in _BOUNDARIES:
        for limit in _PART_SIZES:
            best = grow(limit, shape)
        if total(best) < _WORTH_SEARCHING:
            break
    return best, total(best)


def _reach(low: np.ndarray, high: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """For each row, the longest boundary of any subtree within its own."""
    size = len(parent)
    later: list[Any] = [set() for _ in range(size + 1)]
    for row, other in zip(low.tolist(), high.tolist(), strict=True):
        later[row].add(other)
    reach = [0] * (size + 1)
    for row, above in enumerate(parent.tolist()):
        later[row].discard(row)
        reach[row] = max(reach[row], len(later[row]))
        reach[above] = max(reach[above], reach[row])
        fewer, more = sorted((later[row], later[above]), key=len)
        more |= fewer
        later[row], later[above] = None, more
    return np.array(reach)


def _elimination_tree(low: np.ndarray, high: np.ndarray, size: int) -> np.ndarray:
    """Each row's parent, or `size` for a root."""
    import scipy.sparse.csgraph

    # A spanning forest that prefers early edges has the same tree, and only size - 1 edges.
    ends = (low.astype(np.int32), high.astype(np.int32))
    spanning = scipy.sparse.csgraph.minimum_spanning_tree(
        scipy.sparse.csr_array((high.astype(float), ends), (size, size))
    ).tocoo()
    low, high = np.minimum(spanning.row, spanning.col), np.maximum(spanning.row, spanning.col)
    order = np.argsort(high)
    parent, ancestor = [size] * size, list(range(size))
    for node, above in zip(low[order].tolist(), high[order].tolist(), strict=True):
        while ancestor[node] != node:
            ancestor[node], node = above, ancestor[node]
        parent[node] = ancestor[node] = above
    return np.array(parent)


def _pack(sizes: list[int], boundaries: list[set[int]], limit: int, longest: int) -> list[int]:
    """A part for each subtree: one of the last few if it fits there, or else a new one."""
    room: list[int] = []
    touched: list[set[int]] = []
    parts = []
    for size, boundary in zip(sizes, boundaries, strict=True):
        recent = range(len(room) - 1, max(len(room) - 8, 0) - 1, -1)
        fits = (k for k in recent if room[k] >= size and len(touched[k] | boundary) <= longest)
        part = next(fits, len(room))
        if part == len(room):
            room.append(limit)
            touched.append(set())
        room[part] -= size
        touched[part] |= boundary
        parts.append(part)
    return parts


def _padded(part: np.ndarray, item: np.ndarray, count: int) -> np.ndarray:
    """The items of each part as one row."""
    order = np.argsort(part, kind="stable")
    lengths = np.bincount(part, minlength=count)
    out = np.full((count, lengths.max()), -1)
    out[np.arange(out.shape[1]) < lengths[:, None]] = item[order]
    return out
