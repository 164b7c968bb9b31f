"""A start for the problem in blocks, from values of some of the model's variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxblock.cvxpy.affine import AffineMap, constant_part, placement, scaled, tidy, varies
from jaxblock.cvxpy.conic import Conic
from jaxblock.cvxpy.program import Program

# Each pass over the rows fills the variables that depend on those before. Each is compiled.
_PASSES = 3


class Filling:
    """One pass: the variables that are the only unknown of a row that ties them to others.

    An equality gives the value. Otherwise it is the tightest bound, as for the helper of `max`.
    """

    def __init__(self, conic: Conic, known: np.ndarray, sizes: Sequence[int]) -> None:
        A, (m, n) = conic.A, conic.shape
        unknown, pivots = ~known[A.cols], constant_part(A.terms)
        alone = (np.bincount(A.rows, unknown, m) == 1) & (np.bincount(A.rows, minlength=m) > 1)
        usable = unknown & (alone & ~conic.in_cone)[A.rows] & ~varies(A.terms)
        # 0 for an equality. Of the bounds, 1 is the side that the cost pushes towards.
        rising = constant_part(conic.c)[A.cols] < 0
        rank = np.where(conic.equal[A.rows], 0, np.where((pivots > 0) == rising, 1, 2))
        best = np.full(n, 3)
        np.minimum.at(best, A.cols[usable], rank[usable])
        usable &= rank == best[A.cols]
        rows, pivots = A.rows[usable], pivots[usable]
        self.columns, self._targets = np.unique(A.cols[usable], return_inverse=True)
        # With this sign the tightest bound is the largest.
        self._signs = np.ones(len(self.columns))
        self._signs[self._targets[(pivots > 0) & ~conic.equal[rows]]] = -1
        place, factors = np.full(m, -1), np.zeros(m)
        place[rows], factors[rows] = np.arange(len(rows)), self._signs[self._targets] / pivots
        others = A.only((place[A.rows] >= 0) & ~unknown)
        self._rows, self._cols = place[others.rows], others.cols
        terms = scaled(factors[others.rows], others.terms), scaled(factors[rows], conic.b[rows])
        self._entries, self._sides = (AffineMap(a, sizes, a.shape[:1]) for a in terms)

    def __call__(self, x: Array, flat: list[Array]) -> Array:
        rows, cols, targets, columns = (
            a.astype("i4") for a in (self._rows, self._cols, self._targets, self.columns)
        )
        terms = jax.ops.segment_sum(self._entries(flat, x.dtype) * x[cols], rows, len(targets))
        found = jax.ops.segment_max(self._sides(flat, x.dtype) - terms, targets, len(columns))
        found *= self._signs.astype(x.dtype)
        return x.at[columns].set(jnp.where(jnp.isfinite(found), found, 0))


class Starter:
    """The flat x of the problem in blocks, from the entries that `given` takes of the conic x.

    `given` has a row for each real number of the values, and `sizes` are the flat parameters'.
    """

    def __init__(self, program: Program, given: sp.csr_array, sizes: Sequence[int]) -> None:
        conic, given = program.conic, tidy(given)
        (m, n), count = conic.shape, given.shape[0]
        # An entry that is given twice, as in a symmetric matrix, gets the mean.
        uses = given.power(2).sum(axis=0)
        known = uses > 0
        spread = scaled(1 / np.where(known, uses, 1), sp.csr_array(given.T))
        self._spread = AffineMap(sp.hstack([spread, np.zeros((n, 1))]), [count], (n,))
        self._passes: list[Filling] = []
        while len(self._passes) < _PASSES and len((own := Filling(conic, known, sizes)).columns):
            self._passes.append(own)
            known[own.columns] = True

        # A variable in blocks is read back from an entry of the conic x that holds it alone.
        starts = np.cumsum([0, *program.source_sizes])
        width, first = starts[1], starts[-1] - sum(sizes)
        T, shift = tidy(program.primal[:, :width]), program.primal[:, first:]
        rows = np.flatnonzero(known & (np.diff(T.indptr) == 1))
        rows = rows[np.unique(T.indices[T.indptr[rows]], return_index=True)[1]]
        columns, values = T.indices[T.indptr[rows]], T.data[T.indptr[rows]]
        back = placement(columns, rows, (width, n), 1 / values)
        # One that holds the slack of a row in a cone has that row's dual for its multiplier.
        slacks = scaled(1.0 * conic.in_cone, program.dual[:, starts[2] : starts[3]]).T
        slacks = tidy(scaled(1.0 * ~np.isin(np.arange(width), columns), sp.csr_array(slacks)))
        A = conic.A.only(np.isin(conic.A.rows, slacks.indices))
        self._cols, self._entries = A.cols, AffineMap(A.terms, sizes, A.cols.shape)
        summed = placement(A.rows, np.arange(len(A.rows)), (m, len(A.rows)))
        whole = sp.hstack([back, -slacks @ summed, slacks @ conic.b - back @ shift])
        self._back = AffineMap(whole, [n, len(A.rows), *sizes], (width,))
        self._ranges = ranges = program.range_rows()
        self._range_entries = AffineMap(ranges.terms, sizes, ranges.rows.shape)

    def __call__(self, values: Array, flat: list[Array]) -> Any:
        x = jnp.asarray(self._spread([values], values.dtype))
        for fill in self._passes:
            x = fill(x, flat)
        terms = self._entries(flat, x.dtype) * x[self._cols.astype("i4")]
        x = jnp.asarray(self._back([x, terms, *flat], x.dtype))
        rows, cols = (index.astype("i4") for index in self._ranges[:2])
        return x.at[rows].add(self._range_entries(flat, x.dtype) * x[cols])
