"""Which rows and columns of a simplified program make up each block of each group."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxblock.cvxpy.affine import first_equal, placement
from jaxblock.cvxpy.simplify import Simplified
from jaxblock.models._decompose.detect import LINKING_COLUMN, Structure, find_blocks, given_blocks
from jaxblock.models._decompose.grouping import MAX_GROUPS, choose_groups, entry_hashes
from jaxblock.models._decompose.labels import labelled_blocks

# Below this many variables a second group costs more in compiling than blocks save in solving.
_SMALL = 1000
# All inequalities may be taken as linking rows if there are this many variables for each.
_COLUMNS_PER_LINK = 4


class Group(NamedTuple):
    """The number of each variable `(N, n)`, row `(N, m)` and cone `(N, k)`; -1 is padding.

    A block's variables with bounds come first, and those of its cones last.
    """

    columns: np.ndarray
    rows: np.ndarray
    cones: np.ndarray


def arrange(program: Simplified) -> tuple[list[Group], np.ndarray, bool]:
    """The groups, the linking rows, and whether the first group is the linking columns."""
    rows, columns = _structure(program)
    groups, bordered = _grouped(program, rows, columns), bool((columns == LINKING_COLUMN).any())
    size = np.count_nonzero(program.kept_columns) + bordered * np.count_nonzero(program.kept_rows)
    if len(groups) > 1 and size < _SMALL and program.conic.blocks is None:
        rows, bordered = np.where(program.kept_rows, 0, -1), False
        groups = _grouped(program, rows, np.where(program.kept_columns, 0, -1))
    return groups, np.flatnonzero(program.kept_rows & (rows < 0)), bordered


def _cone_of_column(program: Simplified) -> np.ndarray:
    cones = program.conic.cones
    return np.repeat(np.arange(len(cones)), [cone.length for cone in cones]).astype(int)


def _structure(program: Simplified) -> tuple[np.ndarray, np.ndarray]:
    """A block number for each row and column; -1 if it is gone or is a linking row."""
    conic, kept_rows, kept_columns = program.conic, program.kept_rows, program.kept_columns
    (m, n), equal = conic.shape, (conic.equal & ~program.ranges)[kept_rows]
    A = placement(conic.A.rows, conic.A.cols, (m, n))[kept_rows][:, kept_columns]
    P = placement(conic.P.rows, conic.P.cols, (n, n))
    cones = placement(_cone_of_column(program), program.cone_columns, (len(conic.cones), n))
    ties = sp.vstack([P + sp.eye_array(n), cones], format="csr")[:, kept_columns]
    if conic.blocks is None:
        found = _detected(A, equal, ties)
    else:
        found = labelled_blocks(A, conic.blocks[kept_columns], ties)
    rows, columns = np.full(m, -1), np.full(n, -1)
    loose = max(found.rows.max(initial=0), found.columns.max()) + 1
    columns[kept_columns] = np.where(found.columns == -1, loose, found.columns)
    # A row without entries may have been given a block without columns.
    used = np.isin(found.rows, found.columns) | (np.diff(A.indptr) > 0)
    rows[kept_rows] = np.where(used, found.rows, -1)
    return rows, columns


def _detected(A: sp.csr_array, equal: np.ndarray, ties: sp.csr_array) -> Structure:
    found = find_blocks(A, equal, ties, linking_columns=True)
    if found.columns.any():
        return found
    # `find_blocks` scores by rows alone, so it misses wide blocks with few rows each.
    wide = given_blocks(A, np.where(equal, np.arange(len(equal)), -1), ties)
    even = 2 * np.bincount(wide.columns + 1).max() <= A.shape[1]
    return wide if even and _COLUMNS_PER_LINK * np.count_nonzero(~equal) <= A.shape[1] else found


def _table(block: np.ndarray, count: int, order: np.ndarray | None = None) -> sp.csr_array:
    """A row for each block, which lists its items in `order`, or else by number."""
    order = np.arange(len(block)) if order is None else order
    order = order[block[order] >= 0]
    order = order[np.argsort(block[order], kind="stable")]
    ends = np.cumsum(np.bincount(block[order], minlength=count))
    return sp.csr_array((np.ones(len(order)), order, np.r_[0, ends]), (count, max(len(block), 1)))


def _padded(table: sp.csr_array, members: np.ndarray) -> np.ndarray:
    starts, lengths = table.indptr[members, None], np.diff(table.indptr)[members, None]
    slots = np.arange(lengths.max())
    return np.append(table.indices, -1)[np.where(slots < lengths, starts + slots, -1)]


def _grouped(program: Simplified, rows: np.ndarray, columns: np.ndarray) -> list[Group]:
    A, cones, cone_of = program.conic.A, program.conic.cones, _cone_of_column(program)
    # The linking columns, if there are any, are block 0.
    names = np.setdiff1d(np.r_[rows, columns], -1)
    rows, columns = (np.where(v == -1, -1, np.searchsorted(names, v)) for v in (rows, columns))
    count, shapes = len(names), [(cone.kind.__name__, cone.length) for cone in cones]
    border = names == LINKING_COLUMN
    order = np.array(sorted(range(len(cones)), key=shapes.__getitem__), int)
    first = program.cone_columns[np.searchsorted(cone_of, np.arange(len(cones)))]
    block_cones = _table(columns[first], count, order)

    # Only blocks with the same cones stack, so those with rare ones become one block.
    seen: dict[tuple, int] = {}
    lists = np.split(block_cones.indices, block_cones.indptr[1:-1])
    kinds = np.array([seen.setdefault(tuple(shapes[k] for k in own), len(seen)) for own in lists])
    if len(seen) > MAX_GROUPS:
        rare = ~np.isin(kinds, np.argsort(-np.bincount(kinds))[: MAX_GROUPS - 1])
        if np.count_nonzero(rare := rare & ~border) > 1:
            merged = np.append(np.where(rare, names[np.argmax(rare)], names), -1)
            return _grouped(program, merged[rows], merged[columns])

    plain = columns.copy()
    plain[program.cone_columns] = -1
    by_cone = program.cone_columns[np.argsort(np.argsort(order)[cone_of], kind="stable")]
    tables = _table(plain, count), _table(columns, count, by_cone), _table(rows, count)
    place = np.zeros(len(columns), int), np.zeros(len(rows), int)
    for table, out in zip(tables, (place[0], place[0], place[1]), strict=True):
        out[table.indices] = np.arange(table.nnz) - np.repeat(
            table.indptr[:-1], np.diff(table.indptr)
        )
    D = A.only((rows[A.rows] >= 0) & ~border[columns[A.cols]])
    marks = entry_hashes(place[1][D.rows], place[0][D.cols], 1.0 + first_equal(D.terms))
    sizes, heights = np.bincount(columns[columns >= 0], minlength=count), np.diff(tables[2].indptr)
    hashes = np.bincount(rows[D.rows], marks, count)

    def group(members: np.ndarray) -> Group:
        own = np.hstack([_padded(table, members) for table in tables[:2]])
        # Rows on linking columns alone need a variable to be a block.
        own = own if own.size else np.full((len(members), 1), -1)
        return Group(own, _padded(tables[2], members), _padded(block_cones, members))

    return list(map(group, choose_groups(sizes, heights, np.where(border, -1, kinds), hashes)))
