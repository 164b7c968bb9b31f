"""Cut a flat program along its structure into padded groups of blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxblock.linalg.lowering import size_class
from jaxblock.models._decompose.detect import LINKING_COLUMN, Structure
from jaxblock.models._decompose.grouping import (
    MAX_GROUPS,
    choose_groups,
    entry_hashes,
    shared,
    stack_entries,
)
from jaxblock.models._decompose.presolve import Flat
from jaxblock.models._support.arrays import Array
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box, NonNegative, Product

Cone = tuple[type, np.ndarray]
"""A cone's class, such as `PSDCone`, and the columns that lie in it, in order."""


class Layout(NamedTuple):
    """The flat index of each variable `(N, n)` and row `(N, m)` per group, with -1 for padding."""

    columns: list[np.ndarray]
    rows: list[np.ndarray]
    links: np.ndarray
    shape: tuple[int, int]
    bordered: bool  # whether the first group is the linking columns

    def by_column(self, groups: Sequence[Any]) -> np.ndarray:
        """A solution's `x` or `z` in flat order."""
        return _flatten(self.columns, groups, self.shape[1])

    def by_row(self, y0: Any, groups: Sequence[Any]) -> np.ndarray:
        """A solution's `y0` and `y` in flat order."""
        return _flatten([self.links, *self.rows], [y0, *groups], self.shape[0])


def _flatten(indices: Sequence[np.ndarray], parts: Sequence[Any], length: int) -> np.ndarray:
    flat = np.zeros(length + 1)
    for index, part in zip(indices, parts, strict=True):
        flat[index] = part
    return flat[:-1]


def partition(
    flat: Flat, structure: Structure, cones: Sequence[Cone] = (), *, size_classes: bool = False
) -> tuple[Problem, Layout]:
    """The `Problem` that equals `flat` but for its constant, and where everything went.

    With `size_classes`, blocks without cones are padded up to the next `size_class`.
    """
    cones = sorted(cones, key=lambda cone: (cone[0].__name__, len(cone[1])))
    row_block, column_block, count = _number_blocks(structure, cones)
    cones_of = _cones_by_block(cones, column_block, count)
    rank = np.zeros(len(column_block), int)  # within a block: bounded columns, then the cones
    if cones:
        conic = np.concatenate([columns for _, columns in cones])
        rank[conic] = 1 + np.arange(len(conic))
    sizes, column_place = _places(column_block, count, rank)
    heights, row_place = _places(row_block, count, np.zeros_like(row_block))
    bounded = np.bincount(column_block[rank == 0], minlength=count)

    links = np.flatnonzero(row_block < 0)
    row_place[links] = np.arange(len(links))
    A, D = _select(flat.matrix, row_block < 0), _select(flat.matrix, row_block >= 0)
    Q, border = flat.Q.tocoo(), structure.columns == LINKING_COLUMN
    T, D = (_select(D.T, own).T for own in (border, ~border))
    kinds = np.where(np.isin(np.arange(count), column_block[border]), -1, _kinds(cones_of))
    marks = entry_hashes(row_place[D.row], column_place[D.col], D.data)
    hashes = np.bincount(column_block[D.col], marks, count)

    groups: list[Blocks] = []
    layout = Layout([], [], links, flat.matrix.shape, bool(border.any()))
    for members in choose_groups(sizes, heights, kinds, hashes):
        slot = np.full(count + 1, -1)  # the spare entry is for the linking rows
        slot[members] = np.arange(len(members))
        width = int(bounded[members].max())
        n, m = max(int(sizes[members].max()), 1), int(heights[members].max())
        if size_classes and not cones_of[members[0]]:
            n, m = size_class(n), size_class(m)
        lane = slot[column_block]  # each column's block within the group, or -1
        place = column_place + (rank > 0) * (width - bounded[column_block])
        columns = _index(lane, place, (len(members), n))
        rows = _index(slot[row_block], row_place, (len(members), m))
        lower, upper = _take(flat.lower, columns), _take(flat.upper, columns)
        shared_columns = None
        if (own := slot[row_block[T.row]] >= 0).any():
            i, j, shape = T.row[own], T.col[own], (len(members), m, int(border.sum()))
            places = slot[row_block[i]], row_place[i], column_place[j]
            shared_columns = stack_entries(*places, T.data[own], shape)
        group = Blocks(
            c=_take(flat.c, columns) if len(members) > 1 else _take(flat.c, columns[0]),
            Q=_cut(Q, lane, place, place, (len(members), n, n), optional=True),
            A=_cut(A, lane, row_place, place, (len(members), len(links), n), optional=bool(groups)),
            D=_cut(D, lane, row_place, place, (len(members), m, n), optional=False),
            b=sides(_take(flat.row_lower, rows), _take(flat.row_upper, rows)),
            domain=_domain(lower, upper, width, cones_of[members[0]]),
            T=shared_columns,
        )
        groups.append(group)
        layout.columns.append(columns)
        layout.rows.append(rows)
    b0 = sides(flat.row_lower[None, links], flat.row_upper[None, links])
    return Problem(groups, b0), layout


def _number_blocks(
    structure: Structure, cones: Sequence[Cone]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Block numbers from 0 for all columns and block rows, and how many there are.

    Only blocks with the same cones can be stacked, so those with rare ones become one block.
    Linking columns come first.
    """
    if (border := structure.columns == LINKING_COLUMN).any():
        rows, columns = (np.where(own < 0, -1, own + 1) for own in structure)
        structure = Structure(rows, np.where(border, 0, columns))
    loose = max(structure.rows.max(initial=-1), structure.columns.max(initial=-1)) + 1
    columns = np.where(structure.columns < 0, loose, structure.columns)
    kinds = _kinds(_cones_by_block(cones, columns, loose + 1))
    weight = np.bincount(kinds[columns], minlength=kinds.max() + 1)
    target = np.arange(loose + 1)
    if np.count_nonzero(weight) > MAX_GROUPS:
        rare = ~np.isin(kinds, np.argsort(-weight)[: MAX_GROUPS - 1])
        target[rare] = np.argmax(rare)
    used = np.union1d(target[columns], target[structure.rows[structure.rows >= 0]])
    number = np.append(np.searchsorted(used, target), -1)
    return number[structure.rows], number[columns], max(len(used), 1)


def _cones_by_block(cones: Sequence[Cone], block: np.ndarray, count: int) -> list[tuple]:
    cones_of: list[list] = [[] for _ in range(count)]
    for cone, columns in cones:
        cones_of[block[columns[0]]].append((cone, len(columns)))
    return [tuple(shapes) for shapes in cones_of]


def _kinds(cones_of: list[tuple]) -> np.ndarray:
    seen: dict[tuple, int] = {}
    return np.array([seen.setdefault(shapes, len(seen)) for shapes in cones_of])


def _places(block: np.ndarray, count: int, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of each block, and each item's place in its block, by `rank` and then as given."""
    sizes = np.bincount(block + 1, minlength=count + 1)
    place = np.empty(len(block), int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    place[np.lexsort((rank, block))] = np.arange(len(block)) - starts
    return sizes[1:], place


def _select(matrix: Any, rows: np.ndarray) -> sp.coo_array:
    entries = matrix.tocoo()
    keep = rows[entries.row]
    return sp.coo_array((entries.data[keep], (entries.row[keep], entries.col[keep])), matrix.shape)


def _index(lane: np.ndarray, place: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    index, inside = np.full(shape, -1), np.flatnonzero(lane >= 0)
    index[lane[inside], place[inside]] = inside
    return index


def _take(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Padding gets 0: as a cost, as both bounds and as a right side."""
    return np.append(values, 0.0)[index]


def _cut(
    entries: sp.coo_array,
    lane: np.ndarray,
    row_place: np.ndarray,
    column_place: np.ndarray,
    shape: tuple[int, int, int],
    *,
    optional: bool,
) -> Any:
    """The entries in a group's columns as its operator, or None if it needs none."""
    keep = lane[entries.col] >= 0
    if shape[1] == 0 or (optional and not keep.any()):
        return None
    i, j = entries.row[keep], entries.col[keep]
    return stack_entries(lane[j], row_place[i], column_place[j], entries.data[keep], shape)


def sides(lower: np.ndarray, upper: np.ndarray) -> Array | Box | None:
    """The simplest right side with these `(N, m)` bounds: a `Box` costs a slack per row."""
    if lower.size == 0:
        return None
    return shared(lower) if np.array_equal(lower, upper) else Box(shared(lower), shared(upper))


def _domain(lower: np.ndarray, upper: np.ndarray, width: int, cones: tuple) -> Any:
    if not cones:
        return _bounds(lower, upper)
    parts = [(_bounds(lower[:, :width], upper[:, :width]), width)] if width else []
    parts += [(cone(), length) for cone, length in cones]
    return parts[0][0] if len(parts) == 1 else Product(parts)


def _bounds(lower: np.ndarray, upper: np.ndarray) -> Any:
    """The simplest set with these `(N, n)` bounds."""
    if np.all(upper == np.inf) and np.all(lower == -np.inf):
        return None
    if np.all(upper == np.inf) and not lower.any():
        return NonNegative()
    return Box(shared(lower), shared(upper))
