"""Find the block-angular structure of a sparse matrix.

Take away the linking rows, and the blocks are the connected components of what is left. So the
search is over sets of rows. Modellers leave clues: linking rows tend to be all of one kind,
longer or shorter than the others, or written together at one end. Each clue orders the rows, and
one spanning forest per order scores every cut of that order at once, in near-linear time.

Linking columns are far longer than the others. The same search runs without them.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

# A score runs from 0 to 1. Two equal blocks with a quarter of the rows linking score 0.16.
_WORTH_SPLITTING = 0.1
_GOOD_ENOUGH = 0.45
# The limit on `squares / kept^2`, which is 0.5 for two equal blocks. It rejects one dominant block.
_MOST_CONCENTRATED = 0.51
# The factor on the score of a cut that leaves one block far larger than the rest.
_LOPSIDED = 0.3
# Linking columns number at most this many, and each needs this many rows that they link.
_MOST_COLUMNS, _ROWS_PER_COLUMN = 2000, 3
# They must improve the score by this much, since they are a group of their own.
_WORTH_A_BORDER = 0.02
# Up to this many columns in linking rows only, or rows on linking columns only, join the border.
_FEW = 32

LINKING_COLUMN = -2


class Structure(NamedTuple):
    """A block number for each row and each column of a matrix.

    Attributes:
        rows: `(m,)`; -1 marks a linking row.
        columns: `(n,)`; -1 marks a column that appears in linking rows only, and -2 a linking
            column.
    """

    rows: np.ndarray
    columns: np.ndarray


def one_block(m: int, n: int) -> Structure:
    """The structure that leaves an `(m, n)` matrix whole."""
    return Structure(np.zeros(m, int), np.zeros(n, int))


def find_blocks(
    matrix: Any,
    equalities: np.ndarray | None = None,
    ties: Any = None,
    *,
    linking_columns: bool = False,
) -> Structure:
    """Split a matrix into blocks and few linking rows, or into one block if none stand out.

    Args:
        matrix: `(m, n)`, dense or SciPy sparse.
        equalities: `(m,)`, true for the equality rows. It is only a clue.
        ties: `(k, n)`; the columns that meet in a row of it stay in one block. Pass `Q` here.
        linking_columns: also look for a few columns that the blocks share.
    """
    pattern, bundle = _merge_tied_columns(matrix, ties)
    best, score = _best_rows(pattern, equalities, 0)
    border, sizes = np.zeros(pattern.shape[1], bool), np.bincount(bundle)
    for long in _long_columns(pattern, sizes) if linking_columns else ():
        rest, count = _without(pattern, long), sizes[long].sum()
        empty = np.diff(rest.indptr) == 0
        # Rows on those columns alone are linking rows, unless they are many.
        own = empty if equalities is None else empty & ~equalities
        inside = ~empty | (own & (np.count_nonzero(own) > max(count, _FEW)))
        clue = None if equalities is None else equalities[inside]
        rows, new = _best_rows(rest[inside], clue, count + np.count_nonzero(~inside))
        if rows is not None and new > score + _WORTH_A_BORDER:
            best, score, border = np.full(len(inside), -1), new, long
            best[inside] = rows
    if best is None:
        return one_block(pattern.shape[0], len(bundle))
    return with_border(_with_columns(_without(pattern, border), bundle, best), border[bundle])


def with_border(structure: Structure, border: np.ndarray) -> Structure:
    """With these linking columns. A few that are in no block join them, and save a group."""
    if not border.any():
        return structure
    loose = (structure.columns < 0) & ~border
    border = border | (loose & (np.count_nonzero(loose) <= _FEW))
    return Structure(structure.rows, np.where(border, LINKING_COLUMN, structure.columns))


def _without(pattern: sp.csr_array, columns: np.ndarray) -> sp.csr_array:
    return sp.csr_array(pattern.multiply(~columns)) != 0 if columns.any() else pattern


def _long_columns(pattern: sp.csr_array, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of the columns that are twice as long as the next, and of all that rows share."""
    lengths = np.bincount(pattern.indices, minlength=len(sizes))
    found = np.unique(np.r_[0, lengths])
    gaps = found[1:][(found[1:] >= 2 * found[:-1]) & (found[1:] >= 8)]
    for least in np.unique(np.r_[gaps[-3:], found[found > 1][:1]])[::-1]:
        long = lengths >= least
        count, rows = sizes[long].sum(), np.count_nonzero(pattern @ long)
        if count <= min(_MOST_COLUMNS, rows / _ROWS_PER_COLUMN):
            yield long


def _best_rows(
    pattern: sp.csr_array, equalities: np.ndarray | None, linking_already: int
) -> tuple[np.ndarray | None, float]:
    """A block number for each row, if any stand out, and its score."""
    best, best_score = None, 0.0
    for linking in _candidates(pattern, equalities):
        rows = _absorb_linking_rows(pattern, _components(pattern, linking))
        sizes = np.bincount(rows[rows >= 0]).astype(float)
        kept, squares = sizes.sum(), sizes @ sizes
        score = _score(kept, squares, len(rows) + linking_already)
        if score > _WORTH_SPLITTING and squares <= _MOST_CONCENTRATED * kept**2:
            # A cut that frees only some blocks leaves the others as one that takes all the time.
            score *= _LOPSIDED if sizes.max() > max(kept / 4, 4 * np.median(sizes)) else 1
            best, best_score = (rows, score) if score > best_score else (best, best_score)
        if best_score >= _GOOD_ENOUGH:
            break
    return best, best_score


def given_blocks(matrix: Any, rows: np.ndarray, ties: Any = None) -> Structure:
    """Complete a block number per row, -1 for linking. Blocks that share a column are merged."""
    pattern, bundle = _merge_tied_columns(matrix, ties)
    inside = np.flatnonzero(rows >= 0)
    names, number = np.unique(rows[inside], return_inverse=True)
    membership = sp.csr_array((np.ones(len(inside)), (inside, number)), (len(rows), len(names)))
    joined = sp.hstack([pattern, membership], format="csr")
    return _with_columns(pattern, bundle, _components(joined, rows < 0))


def _csgraph() -> ModuleType:
    """SciPy's graph algorithms, which take long to import and which small files never need."""
    import scipy.sparse.csgraph

    return scipy.sparse.csgraph


def _connected(graph: Any) -> tuple[int, np.ndarray]:
    return _csgraph().connected_components(graph, directed=False)


def _merge_tied_columns(matrix: Any, ties: Any) -> tuple[sp.csr_array, np.ndarray]:
    """The pattern of `matrix` with tied columns merged, and where each column went."""
    pattern = sp.csr_array(matrix) != 0
    n = pattern.shape[1]
    if ties is None:
        return pattern, np.arange(n)
    k, ties = ties.shape[0], sp.coo_array(sp.csr_array(ties) != 0)
    graph = sp.coo_array((ties.data, (ties.col, n + ties.row)), (n + k, n + k))
    bundle = np.unique(_connected(graph)[1][:n], return_inverse=True)[1]
    merge = sp.csr_array((np.ones(n, bool), (np.arange(n), bundle)), (n, bundle.max() + 1))
    return pattern @ merge, bundle


def _score(kept: Any, squares: Any, m: int) -> Any:
    """P(two block rows lie in different blocks) (kept / m)^4. `squares` is sum_i m_i^2."""
    return (1 - squares / np.maximum(kept, 1) ** 2) * (kept / max(m, 1)) ** 4 * (kept > 0)


def _candidates(pattern: sp.csr_array, equalities: np.ndarray | None) -> Iterator[np.ndarray]:
    """Masks of linking rows, the cheap and likely ones first."""
    m = pattern.shape[0]
    if m < 2:
        return
    mixed = equalities is not None and 0 < np.count_nonzero(equalities) < m
    yield np.zeros(m, bool)
    if mixed:
        yield ~np.asarray(equalities, bool)
        yield np.asarray(equalities, bool)
    lengths = np.diff(pattern.indptr)
    yield _best_cut(pattern, np.argsort(lengths, kind="stable"))
    yield _best_cut(pattern, np.arange(m))
    yield _best_cut(pattern, np.arange(m)[::-1])
    yield lengths == lengths.min()


def _row_graph(pattern: sp.csr_array) -> sp.csr_array:
    """A graph with the components of `pattern pattern'`, but at most one edge per nonzero."""
    m, columns = pattern.shape[0], pattern.tocsc()
    counts = np.diff(columns.indptr)
    first = np.repeat(columns.indices[columns.indptr[:-1][counts > 0]], counts[counts > 0])
    later = columns.indices != first
    edges = (columns.indices[later], first[later])
    return sp.csr_array((np.ones(len(edges[0]), bool), edges), (m, m))


def _components(pattern: sp.csr_array, linking: np.ndarray) -> np.ndarray:
    """A block number per row, with -1 for the `linking` ones."""
    rows = np.full(len(linking), -1)
    rows[~linking] = _connected(_row_graph(pattern[~linking]))[1]
    return rows


def _best_cut(pattern: sp.csr_array, order: np.ndarray) -> np.ndarray:
    """The tail of `order`, half of it at most, that scores best as the linking rows."""
    m, half = len(order), (len(order) + 1) // 2
    graph = _row_graph(pattern[order]).tocoo()
    early = graph.row < half
    head = sp.coo_array((graph.data[early], (graph.row[early], graph.col[early])), (m, m))
    count, part = _connected(head)

    # Kruskal's algorithm adds the other rows in order; the forest holds the edges that merge.
    rows, ends = graph.row[~early], part[graph.col[~early]]
    edges = sp.csr_array((np.ones(len(rows), bool), (part[rows], ends)), (count, count))
    time = np.zeros(count)
    time[part[half:]] = np.arange(half, m)
    forest = _csgraph().minimum_spanning_tree(sp.diags_array(time) @ edges).tocoo()
    turn = np.argsort(forest.data, kind="stable")
    growth = _merge(np.bincount(part).tolist(), forest.row[turn], forest.col[turn])

    added = 1 + np.bincount(forest.data[turn].astype(int) - half, growth, m - half)
    start = (np.bincount(part[:half]).astype(float) ** 2).sum()
    squares = start + np.concatenate([[0], np.cumsum(added)])
    linking = np.zeros(m, bool)
    linking[order[half + np.argmax(_score(np.arange(half, m + 1), squares, m)) :]] = True
    return linking


def _merge(size: list[int], left: np.ndarray, right: np.ndarray) -> list[int]:
    """Union-find along a forest's edges: how much each adds to the sum of squared sizes."""
    parent, growth = list(range(len(size))), []

    def root(i: int) -> int:
        while parent[i] != i:
            parent[i] = i = parent[parent[i]]
        return i

    for i, j in zip(left.tolist(), right.tolist(), strict=True):
        i, j = root(i), root(j)
        i, j = (i, j) if size[i] >= size[j] else (j, i)
        growth.append(2 * size[i] * size[j])
        parent[j], size[i] = i, size[i] + size[j]
    return growth


def _owners(pattern: sp.csr_array, rows: np.ndarray) -> np.ndarray:
    """The block of each column, or -1 if no block row holds it."""
    columns = np.full(pattern.shape[1], -1)
    np.maximum.at(columns, pattern.indices, np.repeat(rows, np.diff(pattern.indptr)))
    return columns


def _absorb_linking_rows(pattern: sp.csr_array, rows: np.ndarray) -> np.ndarray:
    """Move each linking row that touches just one block into it, if that joins no two blocks."""
    linking = np.flatnonzero(rows < 0)
    i, j = pattern[linking].nonzero()
    block = unanimous(i, _owners(pattern, rows)[j], len(linking)).clip(-1)
    claim = unanimous(j, block[i], pattern.shape[1])
    block[i[claim[j] != block[i]]] = -1
    rows = rows.copy()
    rows[linking] = block
    return rows


def unanimous(index: np.ndarray, votes: np.ndarray, length: int) -> np.ndarray:
    """The block that each index's votes name: -1 if none, -2 if several. Negative ones abstain."""
    index, votes = index[votes >= 0], votes[votes >= 0]
    winner = np.full(length, -1)
    winner[index] = votes
    winner[index[winner[index] != votes]] = -2
    return winner


def _with_columns(pattern: sp.csr_array, bundle: np.ndarray, rows: np.ndarray) -> Structure:
    """Columns follow their rows. Tied columns that no block row holds are a block by themselves."""
    columns = _owners(pattern, rows)
    alone = (columns < 0) & (np.bincount(bundle) > 1)
    columns[alone] = rows.max(initial=-1) + 1 + np.arange(np.count_nonzero(alone))
    return Structure(rows, columns[bundle])
