"""Elimination orders and trees of a symmetric sparsity pattern, on the host."""

import numpy as np


def distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique`, by sorting: its hash table is ten times slower on millions of values."""
    values = np.sort(values)
    return values[np.diff(values, prepend=values[:1] - 1) != 0]


def nested_dissection(rows: np.ndarray, cols: np.ndarray, size: int) -> np.ndarray:
    """Each node's place in an order whose elimination tree is shallow: METIS's, if installed."""
    edges = distinct(np.r_[rows * size + cols, cols * size + rows][np.tile(rows != cols, 2)])
    if not len(edges):
        return np.arange(size)
    try:
        import pymetis
    except ImportError:  # it has no wheels for Windows or Arm Linux
        return _dissection_by_levels(edges // size, edges % size, size)
    starts = np.searchsorted(edges, size * np.arange(size + 1))
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, edges % size))[1], int)


def _dissection_by_levels(rows: np.ndarray, cols: np.ndarray, size: int) -> np.ndarray:
    """Separators last, the first found at the very end, and minimum degree among equals."""
    from jaxblock.linalg.factor.separators import separator_rounds

    order = np.lexsort((minimum_degree(rows, cols, size), -separator_rounds(rows, cols, size)))
    return np.argsort(order)


def minimum_degree(rows: np.ndarray, cols: np.ndarray, size: int) -> np.ndarray:
    """Each node's place in SuperLU's minimum degree order. Both triangles must be given."""
    import scipy.sparse.linalg

    graph = scipy.sparse.csc_array((np.ones(len(rows)), (rows, cols)), (size, size))
    graph.data[:] = 1
    # Dropping all fill makes the incomplete factorisation little more than its ordering.
    return scipy.sparse.linalg.spilu(
        graph + 2.0 * size * scipy.sparse.eye_array(size, format="csc"),
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    ).perm_c.astype(np.int64)


def positions_within(lengths: np.ndarray) -> np.ndarray:
    """`0, 1, ..., n - 1` for each length n, end to end."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def column_pairs(cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of all pairs of different entries in one column, each pair once."""
    entry = np.argsort(cols, kind="stable").astype(np.int32)
    earlier = positions_within(np.bincount(cols))
    first = np.repeat(np.arange(len(cols)), earlier)
    return entry[first], entry[first - 1 - positions_within(earlier)]
