"""Symbolic analysis for the multifrontal `L S L'` of `ldl.py`, on the host.

A *front* is a dense matrix: some pivots of one sign, and the later rows that they touch. Fronts
are padded to a few shapes, the *tiers*. A tier runs as one loop of *rounds*, and a round eliminates
several independent fronts at once. So the program's size depends on the number of tiers alone.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxblock._target import on_cpu
from jaxblock.linalg import device
from jaxblock.linalg.factor.elimination import distinct, nested_dissection, positions_within
from jaxblock.linalg.factor.ldl import Schedule, Tier

# Another tier takes half a second to compile. Up to four must each save this share of the time,
# and any more this many seconds.
_MAX_TIERS, _TIER_SHARE, _TIER_SECONDS = 10, 0.15, 0.01
# A front's pivots are cut into runs of at most this many, or a quarter of its size.
_PIVOTS = 16


class _Front(NamedTuple):
    pivots: list[int]
    boundary: list[int]
    parent: int


def _seconds(p: float, q: float) -> float:
    """The time to eliminate a front with p pivots and q later rows, and for a few solves."""
    f = p + q
    return device.seconds(2 * p * f * f, 2 * f * f + 3 * q * q + 12 * p * f, 4 * on_cpu())


def _supernodes(low: np.ndarray, high: np.ndarray, size: int, limit: float) -> list[_Front] | None:
    """Columns merged with their children wherever one front is cheaper than two; children first.

    Gives up once the fronts have more than `limit` entries.
    """
    order = np.argsort(low, kind="stable")
    ends, later = np.searchsorted(low[order], np.arange(size + 1)).tolist(), high[order].tolist()
    waiting: list[list[tuple[list[int], set[int], list[int]]]] = [[] for _ in range(size + 1)]
    done: list[_Front] = []
    entries = 0

    def close(pivots: list[int], boundary: set[int], children: list[int]) -> int:
        nonlocal entries
        entries += (len(pivots) + len(boundary)) ** 2
        for child in children:
            done[child] = done[child]._replace(parent=len(done))
        done.append(_Front(pivots, list(boundary), -1))
        return len(done) - 1

    flop, number, *_ = device.traits()
    fixed = _seconds(0, 0)

    def cost(p: int, q: int) -> float:
        """`_seconds`, without its calls, which would take much of the time here."""
        f = p + q
        return 2 * flop * p * f * f + number * (2 * f * f + 3 * q * q + 12 * p * f) + fixed

    for node in range(size):
        boundary, pivots = set(later[ends[node] : ends[node + 1]]), [node]
        children: list[int] = []
        for _, rows, _ in waiting[node]:
            boundary |= rows
        boundary.discard(node)
        q = len(boundary)
        for below, rows, theirs in sorted(waiting[node], key=lambda child: -len(child[1])):
            apart = cost(len(pivots), q) + cost(len(below), len(rows))
            if len(rows) == q + len(pivots) or cost(len(pivots) + len(below), q) <= apart:
                below += pivots
                pivots, children = below, children + theirs
            else:
                children.append(close(below, rows, theirs))
        waiting[node] = []
        waiting[min(boundary, default=size)].append((pivots, boundary, children))
        if entries + q * q > limit:
            return None
    for root in waiting[size]:
        close(*root)
    return done


def _split(supernodes: list[_Front], positive: list[bool]) -> tuple[list[_Front], np.ndarray]:
    """Chains of fronts with few pivots, all of one sign; and the largest front below each."""
    fronts: list[_Front] = []
    largest, first, last, reach = [0] * (len(supernodes) + 1), [], [], []
    for k, (pivots, boundary, parent) in enumerate(supernodes):
        largest[k] = max(largest[k], len(pivots) + len(boundary))
        largest[parent] = max(largest[parent], largest[k])
        most, runs = max(_PIVOTS, -(-largest[k] // 4)), []
        for sign in (True, False):
            alike = [node for node in pivots if positive[node] == sign]
            runs += [alike[start : start + most] for start in range(0, len(alike), most)]
        first.append(len(fronts))
        for index, run in enumerate(runs):
            rest = list(itertools.chain(*runs[index + 1 :], boundary))
            fronts.append(_Front(run, rest, len(fronts) + 1))
        last.append(len(fronts) - 1)
        reach += [largest[k]] * len(runs)
    for end, (_, _, parent) in zip(last, supernodes, strict=True):
        fronts[end] = fronts[end]._replace(parent=-1 if parent < 0 else first[parent])
    return fronts, np.array(reach)


def _tiers(p: np.ndarray, q: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Each front's tier. It rises with `reach`, so no front comes before one that it needs."""
    bins = np.unique(np.floor(np.log(reach) / np.log(1.25)), return_inverse=True)[1]
    counts = np.bincount(bins)
    most = np.zeros((2, len(counts)), int)
    for largest, values in zip(most, (p, q), strict=True):
        np.maximum.at(largest, bins, values)
    sizes = counts.tolist(), *most.tolist()

    def cost(start: int, stop: int) -> float:
        count, pivots, rows = (values[start:stop] for values in sizes)
        return sum(count) * _seconds(max(pivots), max(rows))

    # best[stop]: the cheapest cut of the bins before `stop` into as many tiers as tried so far.
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    best += [(cost(0, stop), []) for stop in range(1, len(counts) + 1)]
    for tiers in range(2, _MAX_TIERS + 1):
        more = best[:1] + [
            min((best[k][0] + cost(k, stop), [*best[k][1], k] if k else []) for k in range(stop))
            for stop in range(1, len(best))
        ]
        saved = best[-1][0] - more[-1][0]
        if saved < _TIER_SECONDS and (tiers > 4 or saved < _TIER_SHARE * best[-1][0]):
            break
        best = more
    return np.searchsorted(best[-1][1], bins, side="right")


def _rounds(heights: np.ndarray, each: float) -> tuple[np.ndarray, int, int, float]:
    """A slot for each front of a tier; the numbers of rounds and of slots in each; the time."""
    counts, overhead = np.bincount(heights), device.seconds(kernels=60)

    def time(width: int) -> float:
        return float((-(-counts // width)).sum() * (width * each + overhead))

    width = min((2**k for k in range(int(counts.max()).bit_length() + 1)), key=time)
    rounds = -(-counts // width)
    slots = np.empty(len(heights), int)
    starts = np.repeat(width * (np.cumsum(rounds) - rounds), counts)
    slots[np.argsort(heights, kind="stable")] = starts + positions_within(counts)
    return slots, int(rounds.sum()), width, time(width)


class Analysis(NamedTuple):
    """`locate(i, j)` gives the positions in the storage of the entries between nodes i and j."""

    schedule: Schedule
    locate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    seconds: float


def analyse(
    rows: np.ndarray, cols: np.ndarray, positive: np.ndarray, limit: float
) -> Analysis | None:
    """The schedule for a quasi-definite pattern; None if it would store over `limit` numbers."""
    size = len(positive)
    rank = nested_dissection(rows, cols, size)
    low, high = np.minimum(rank[rows], rank[cols]), np.maximum(rank[rows], rank[cols])
    edges = distinct((low * size + high)[low < high])
    signs = np.empty(size, bool)
    signs[rank] = positive
    if (supernodes := _supernodes(edges // size, edges % size, size, limit)) is None:
        return None
    fronts, reach = _split(supernodes, signs.tolist())
    members = [front.pivots for front in fronts], [front.boundary for front in fronts]
    p, q = (np.array(list(map(len, lists))) for lists in members)
    parent, tier = np.array([front.parent for front in fronts]), _tiers(p, q, reach)
    heights, same = [0] * (len(fronts) + 1), (tier == tier[parent]).tolist()
    for k, front in enumerate(fronts):
        heights[front.parent] = max(heights[front.parent], same[k] * (heights[k] + 1))

    # Each front's slot in its tier, its matrix in the storage, its pivots in a vector.
    slot, base, start, side, pivots = np.zeros((5, len(fronts)), int)
    shapes, storage, length, seconds = [], 0, 0, 0.0
    for own in (tier == k for k in range(tier.max() + 1)):
        P, Q = int(p[own].max()), int(q[own].max())
        slot[own], rounds, width, time = _rounds(np.array(heights[:-1])[own], _seconds(P, Q))
        base[own], start[own] = storage + slot[own] * (P + Q) ** 2, length + slot[own] * P
        side[own], pivots[own] = P + Q, P
        shapes.append((rounds, width, P, Q, storage, length))
        storage, length = storage + rounds * width * (P + Q) ** 2, length + rounds * width * P
        seconds += time
    if storage > min(limit, 2**31 - 1):
        return None

    nodes, later = (np.fromiter(itertools.chain(*lists), np.int64) for lists in members)
    owner, toucher = (np.repeat(np.arange(len(fronts)), counts) for counts in (p, q))
    front_of, column = np.empty((2, size), int)
    front_of[nodes], column[nodes] = owner, positions_within(p)
    place = start[front_of] + column
    keys = np.r_[owner * size + nodes, toucher * size + later]
    order = np.argsort(keys)
    keys = keys[order]
    lines = np.r_[positions_within(p), pivots[toucher] + positions_within(q)][order]

    def line(front: np.ndarray, node: np.ndarray) -> np.ndarray:
        return lines[np.searchsorted(keys, front * size + node)]

    def locate(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        i, j = rank[i], rank[j]
        before = (front_of[i] < front_of[j]) | (
            (front_of[i] == front_of[j]) & (column[i] < column[j])
        )
        first, second = np.where(before, i, j), np.where(before, j, i)
        front = front_of[first]
        return (base[front] + line(front, second) * side[front] + column[first]).astype(np.int32)

    above, tiers = parent[toucher], []
    target = line(above, later)
    for k, (rounds, width, P, Q, offset, first) in enumerate(shapes):
        own, slots = tier == k, rounds * width
        touching = own[toucher]
        at = slot[toucher[touching]], positions_within(q)[touching]
        boundary, rows_at, cols_at, row_signs = np.zeros((4, slots, Q), np.int32)
        boundary[at], cols_at[at] = place[later[touching]], target[touching]
        rows_at[:] = storage  # so padding falls off the end, where its zeros contend for no entry
        rows_at[at] = (base[above] + target * side[above])[touching]
        row_signs[at] = 2 * signs[later[touching]] - 1
        pivot_signs = np.zeros((slots, P), np.int32)
        in_tier = own[front_of]
        pivot_signs[slot[front_of[in_tier]], column[in_tier]] = 2 * signs[in_tier] - 1
        tables = (pivot_signs, boundary, row_signs, rows_at, cols_at)
        lower = np.array(
            np.nonzero(np.broadcast_to(np.tri(Q, dtype=bool), (width, Q, Q))), np.int32
        )
        shaped = [a.reshape(rounds, width, a.shape[1]) for a in tables]
        tiers.append(Tier(offset, first, lower, *shaped))
    schedule = Schedule(tuple(tiers), place[rank].astype(np.int32), storage, length)
    return Analysis(schedule, locate, seconds)
