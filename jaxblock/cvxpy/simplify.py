"""Undo what the conic form adds: helper variables, and bounds, ranges and cones written as rows.

Each step reads only constants and patterns, so it holds for all values of the parameters. Rows
and columns keep their numbers, and those that are gone are marked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxblock.cvxpy.affine import (
    Entries,
    Terms,
    constant_part,
    constants,
    placement,
    scaled,
    tidy,
    varies,
)
from jaxblock.cvxpy.conic import Conic

# `sum_squares(F x)` becomes `x'F'F x` within these limits: on the products that it takes, on the
# order of each dense block of the result, and on its condition, which float32 must bear.
_MOST_PRODUCTS = 10_000_000
_LARGEST_ORDER = 128
_WORST_CONDITION = 1e4
# Above `_ANY_ORDER`, P may gain only `_MOST_GROWTH` times the entries of F. A wide F adds more.
_ANY_ORDER, _MOST_GROWTH = 32, 4


class Pivots(NamedTuple):
    """Constant entries of A, one for each row that leaves."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray


class Simplified(NamedTuple):
    """A program in u with `lower <= u <= upper` and `x = T u + shift`, and the rows removed."""

    conic: Conic
    lower: Terms
    upper: Terms
    kept_rows: np.ndarray
    kept_columns: np.ndarray
    cone_columns: np.ndarray  # the column that holds the s of each row in a cone
    T: sp.csr_array
    shift: Terms
    helpers: Pivots
    bounds: Pivots
    ranges: np.ndarray  # the rows that now tie a range to a column, whose upper bound they were


def simplify(conic: Conic) -> Simplified:
    (m, n), width = conic.shape, conic.b.shape[1]
    helpers = _helpers(conic)
    conic, T, shift = _eliminated(conic, helpers)
    limits, (conic, ranges) = conic.b, _with_range_columns(conic)
    conic, carriers, cone_columns = _with_cone_columns(conic)
    size = conic.shape[1]
    conic, S, offset = _eliminated(conic, carriers, slack_stays=True)
    bounds, ranged = _bounds(conic, cone_columns), np.isin(np.arange(m), ranges.rows)
    kept_rows = ~np.isin(np.arange(m), np.r_[helpers.rows, carriers.rows, bounds.rows])
    bounds = Pivots(*map(np.concatenate, zip(bounds, ranges, strict=True)))
    limits = _only(~ranged, conic.b) + _only(ranged, limits)

    def side(sign: int) -> Terms:
        rows, cols, values = (part[np.sign(bounds.values) == sign] for part in bounds)
        absent = np.full(size, sign * np.inf)
        absent[cols] = 0
        given = placement(cols, rows, (size, m), 1 / values) @ limits
        return tidy(given + constants(absent, width))

    return Simplified(
        conic._replace(A=conic.A.only(kept_rows[conic.A.rows]), equal=conic.equal | conic.in_cone),
        side(-1),
        side(1),
        kept_rows,
        ~np.isin(np.arange(size), helpers.cols),
        cone_columns,
        T @ S[:n],
        T @ offset[:n] + shift,
        helpers,
        bounds,
        ranged,
    )


def _only(mask: np.ndarray, terms: Terms) -> Terms:
    """0 for the other numbers, even if they are infinite."""
    kept = np.flatnonzero(mask)
    return placement(kept, kept, (len(mask), len(mask))) @ terms


def _with_range_columns(conic: Conic) -> tuple[Conic, Pivots]:
    """Turn `a'x <= b` and `-a'x <= d` into `a'x = v` and `-v <= d`. The pivots are of `v <= b`."""
    (m, n), width, rng = conic.shape, conic.b.shape[1], np.random.default_rng(0)
    A, lengths = conic.A, np.bincount(conic.A.rows, minlength=m)
    rows = np.flatnonzero(~(conic.equal | conic.in_cone) & (lengths > 1))
    samples = (A.at(rng.uniform(1, 2, width), (m, n)) @ rng.uniform(1, 2, (n, 2)))[rows]
    keys, sign = samples.view(complex)[:, 0], np.sign(samples[:, 0])
    _, *places = np.intersect1d(keys[sign > 0], -keys[sign < 0], return_indices=True)
    upper, lower = np.sort([rows[sign > 0][places[0]], rows[sign < 0][places[1]]], axis=0)
    upper, lower = np.sort(upper), lower[np.argsort(upper)]
    added, tied = n + np.arange(len(upper)), np.isin(np.arange(m), upper)
    minus = constants(-np.ones(2 * len(added)), width)
    ranged = conic.widened(len(added))._replace(
        A=A.only(~np.isin(A.rows, lower)).plus(
            Entries(np.r_[upper, lower], np.tile(added, 2), minus)
        ),
        b=_only(~tied, conic.b),
        equal=conic.equal | tied,
    )
    return ranged, Pivots(upper, added, np.ones(len(added)))


def _pivots(A: Entries, candidates: np.ndarray, *distinct: np.ndarray) -> Pivots:
    """Of the entries numbered in `candidates`, the first for each value of each key."""
    for key in distinct:
        candidates = candidates[np.sort(np.unique(key[candidates], return_index=True)[1])]
    return Pivots(A.rows[candidates], A.cols[candidates], constant_part(A.terms[candidates]))


def _constant_columns(conic: Conic) -> np.ndarray:
    """Whether no parameter touches each column of A and P."""
    moving = np.concatenate([M.cols[varies(M.terms)] for M in (conic.A, conic.P)])
    return np.bincount(moving, minlength=conic.shape[1]) == 0


def _row_lengths(conic: Conic) -> np.ndarray:
    """For each entry of A, the number in its row."""
    return np.bincount(conic.A.rows)[conic.A.rows]


def _helpers(conic: Conic) -> Pivots:
    """Variables that one row decides.

    Those are `t = a'x + b` for a t in no other row, as from `square(a @ x + b)`, and `t <= b` for
    a t without cost that eases all its other rows by growing, as from `abs(x) <= b`.
    """
    A, (m, n) = conic.A, conic.shape
    constant_column, lengths = _constant_columns(conic)[A.cols], _row_lengths(conic)

    def in_column(mask: np.ndarray) -> np.ndarray:
        return np.bincount(A.cols, mask, n)[A.cols]

    constant_row = np.bincount(A.rows, varies(A.terms), m)[A.rows] == 0
    alone = in_column(np.ones(len(A.rows))) == 1
    squared = np.isin(A.cols, conic.P.cols)
    defining = conic.equal[A.rows] & ((lengths == 2) | (squared & (lengths > 2)))
    defined = defining & alone & constant_row

    positive, limited = constant_part(A.terms) > 0, np.isfinite(constant_part(conic.b))[A.rows]
    costless = (np.diff(conic.c.indptr) == 0)[A.cols] & ~squared
    only_limit = np.where(positive, in_column(positive), in_column(~positive)) == 1
    eases = in_column((conic.equal | conic.in_cone)[A.rows]) == 0
    pushed = (lengths == 1) & limited & costless & only_limit & eases & ~alone

    # In each row, prefer to eliminate a variable that is in P, as CVXPY's own helpers are.
    candidates = np.flatnonzero(constant_column & conic.plain[A.cols] & (defined | pushed))
    candidates = candidates[np.argsort(~squared[candidates], kind="stable")]
    found = _pivots(A, candidates, A.rows, A.cols)
    if not _keeps_cost_simple(conic, found):
        found = _pivots(A, candidates[lengths[candidates] <= 2], A.rows, A.cols)
    return found if len(found.cols) < n else _pivots(A, candidates[:0])


def _keeps_cost_simple(conic: Conic, pivots: Pivots) -> bool:
    """Whether the pivots' long rows turn P into small, well-conditioned blocks."""
    (m, n), A = conic.shape, conic.A
    lengths, weight = np.bincount(A.rows, minlength=m)[pivots.rows], np.ones(n)
    weight[pivots.cols] = lengths
    if not (lengths > 2).any() or weight[conic.P.rows] @ weight[conic.P.cols] > _MOST_PRODUCTS:
        return False
    P = _eliminated(conic, pivots)[0].P
    P = placement(P.rows, P.cols, (n, n), constant_part(P.terms))
    block = connected_components(P.astype(bool), directed=False)[1]
    touched = np.setdiff1d(A.cols[np.isin(A.rows, pivots.rows[lengths > 2])], pivots.cols)
    order, grown = np.bincount(block)[block[touched]].max(), P.nnz - len(conic.P.rows)
    if order > (_LARGEST_ORDER if grown <= _MOST_GROWTH * lengths.sum() else _ANY_ORDER):
        return False
    members = np.split(np.argsort(block), np.cumsum(np.bincount(block)))
    spectra = (
        np.linalg.eigvalsh(P[members[k]][:, members[k]].toarray()) for k in set(block[touched])
    )
    return all(values[-1] < _WORST_CONDITION * values[0] for values in spectra)


def _eliminated(
    conic: Conic, pivots: Pivots, *, slack_stays: bool = False
) -> tuple[Conic, sp.csr_array, Terms]:
    """Solve each pivot's row for its variable. Returns the program in u, and `x = T u + shift`.

    With `slack_stays`, the row's s takes the variable's column. Otherwise s is 0.
    """
    (m, n), (rows, cols, values) = conic.shape, pivots
    gone, solved = np.isin(np.arange(n), cols), placement(cols, rows, (n, m), 1 / values)
    used = np.isin(conic.A.rows, rows)
    others = conic.A.only(used & ~gone[conic.A.cols])
    same = np.flatnonzero(~gone)
    T = placement(same, same, (n, n)) - solved @ placement(
        others.rows, others.cols, (m, n), constant_part(others.terms)
    )
    if slack_stays:
        T += placement(cols, cols, (n, n), -1 / values)
    shift, A = tidy(solved @ conic.b), conic.A.only(~used)
    # The cost becomes (c + P shift)'T u + u'T'P T u / 2 + <shift, c + P shift / 2>.
    P_shift = conic.P.apply(shift, n)
    slope = tidy(conic.c + P_shift / 2)
    nonzero = np.flatnonzero(np.diff(shift.indptr) * np.diff(slope.indptr))
    changed = conic._replace(
        c=tidy(T.T @ (conic.c + P_shift)),
        P=conic.P.times(T).transposed().times(T),
        A=A.times(T),
        b=tidy(conic.b - A.apply(shift, m)),
        left=sp.vstack([conic.left, shift[nonzero]], format="csr"),
        right=sp.vstack([conic.right, slope[nonzero]], format="csr"),
    )
    return changed, T, shift


def _with_cone_columns(conic: Conic) -> tuple[Conic, Pivots, np.ndarray]:
    """Give each s in a cone a column: that of its row's only variable if free, or a new one."""
    A, (m, n), width, in_cone = conic.A, conic.shape, conic.b.shape[1], conic.in_cone
    single = (_row_lengths(conic) == 1) & ~varies(A.terms) & conic.plain[A.cols]
    bounded = np.isin(A.cols, A.cols[single & ~(conic.equal | in_cone)[A.rows]])
    affine = _constant_columns(conic)[A.cols] | (np.diff(conic.b.indptr) == 0)[A.rows]
    carriers = _pivots(A, np.flatnonzero(single & in_cone[A.rows] & ~bounded & affine), A.cols)
    rows = np.setdiff1d(np.flatnonzero(in_cone), carriers.rows)
    added, column = n + np.arange(len(rows)), np.zeros(m, int)
    column[carriers.rows], column[rows] = carriers.cols, added
    ones = Entries(rows, added, constants(np.ones(len(rows)), width))
    wider = conic.widened(len(rows))._replace(A=A.plus(ones))
    return wider, carriers, column[in_cone]


def _bounds(conic: Conic, cone_columns: np.ndarray) -> Pivots:
    """For each side of each column, one inequality on it alone: a varying one, or the tightest."""
    A, values = conic.A, constant_part(conic.A.terms)
    single = (_row_lengths(conic) == 1) & ~varies(A.terms) & ~np.isin(A.cols, cone_columns)
    candidates = np.flatnonzero(single & ~(conic.equal | conic.in_cone)[A.rows])
    limits = scaled(1 / np.abs(values[candidates]), conic.b[A.rows[candidates]])
    order = np.lexsort((constant_part(limits), ~varies(limits)))
    return _pivots(A, candidates[order], 2 * A.cols + (values > 0))
