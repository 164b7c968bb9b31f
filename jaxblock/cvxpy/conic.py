"""CVXPY's conic form, with every number affine in the parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxblock.cvxpy.affine import Entries, Terms, constant_part, placement, tidy
from jaxblock.prox import (
    Divergence,
    Entropy,
    Exponential,
    ExponentialCone,
    Huber,
    Logistic,
    NegativeLog,
    Power,
    PowerCone,
    PSDCone,
    SecondOrderCone,
)

KINDS = NegativeLog, Entropy, Exponential, Logistic, Huber, Power, Divergence


class Cone(NamedTuple):
    kind: type
    length: int
    alpha: float = 0.0


class Functions(NamedTuple):
    """Each column's smooth function and its hinge.

    The first is a place in `KINDS` or -1, with a weight and a threshold, exponent or reference.
    """

    kinds: np.ndarray
    weights: Terms
    shapes: Terms
    above: Terms
    below: Terms

    @property
    def bent(self) -> np.ndarray:
        return np.diff(self.above.indptr) + np.diff(self.below.indptr) > 0


class Conic(NamedTuple):
    """`min c'x + x'Px/2 + functions(x) + d + <left, right>` subject to `A x + s = b`.

    s is 0 in the `equal` rows. Its last entries lie in the `cones`, and the others are nonnegative.
    `<left, right>` is the part of the constant that comes from eliminating variables.
    `lowered` names the atoms behind the cones. A caller's `blocks` has a number for each column:
    -1 if it links, and NaN if it is left open.
    """

    c: Terms
    P: Entries
    A: Entries
    b: Terms
    d: Terms
    left: Terms
    right: Terms
    equal: np.ndarray
    cones: list[Cone]
    functions: Functions | None = None
    lowered: tuple[str, ...] = ()
    blocks: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.b.shape[0], self.c.shape[0]

    @property
    def plain(self) -> np.ndarray:
        """Whether each column has no function."""
        own = self.functions
        return np.ones(self.shape[1], bool) if own is None else (own.kinds < 0) & ~own.bent

    def widened(self, count: int) -> Conic:
        """With more columns, which are empty."""

        def longer(terms: Terms) -> Terms:
            return sp.vstack([terms, sp.csr_array((count, terms.shape[1]))], format="csr")

        own, blocks = self.functions, self.blocks
        own = own and Functions(np.r_[own.kinds, np.full(count, -1)], *map(longer, own[1:]))
        return self._replace(
            c=longer(self.c),
            functions=own,
            blocks=None if blocks is None else np.r_[blocks, np.full(count, np.nan)],
        )

    @property
    def in_cone(self) -> np.ndarray:
        """Whether each row lies in one of the `cones`."""
        m = len(self.equal)
        return np.arange(m) >= m - sum(cone.length for cone in self.cones)


def read_conic(program: Any, to_columns: sp.csr_array | None = None) -> Conic:
    """From CVXPY's `ParamConeProg`, whose parameter vector is `to_columns @ p` or else p itself."""
    n, m, dims = program.x.size, program.constr_size, program.cone_dims
    width = program.total_param_size + 1
    to_columns = sp.eye_array(width, format="csr") if to_columns is None else to_columns

    def entries(tensor: Any, height: int) -> Entries:
        """CVXPY has a row for each entry of the dense matrix, column by column."""
        found = sp.coo_array((0, width) if tensor is None else tensor)
        count = len(found.data)
        cols, rows = np.divmod(found.row.astype(np.int64), max(height, 1))
        terms = placement(np.arange(count), found.col, (count, width), found.data)
        return Entries.of(rows, cols, terms @ to_columns)

    cost, rows, half = tidy(program.q @ to_columns), entries(program.A, m), entries(program.P, n)
    A, b = rows.only(rows.cols < n), rows.only(rows.cols == n)
    half = half._replace(terms=half.terms / 2)
    cones = [Cone(SecondOrderCone, length) for length in dims.soc]
    cones += [Cone(PSDCone, order * (order + 1) // 2) for order in dims.psd]
    cones += [Cone(ExponentialCone, 3)] * dims.exp
    cones += [Cone(PowerCone, 3, float(alpha)) for alpha in dims.p3d]
    return Conic(
        c=cost[:n],
        P=half.plus(half.transposed()),
        A=A._replace(terms=-A.terms),
        b=placement(b.rows, np.arange(len(b.rows)), (m, len(b.rows))) @ b.terms,
        d=cost[n:],
        left=cost[:0],
        right=cost[:0],
        equal=np.arange(m) < dims.zero,
        cones=cones,
    )


def with_squares(conic: Conic, weights: np.ndarray) -> Conic:
    """With a last parameter s, and `s / 2 * sum(weights * x**2)` added to the cost."""
    width, own = conic.b.shape[1], np.flatnonzero(weights)
    wider = placement(np.arange(width), np.r_[: width - 1, width], (width, width + 1))
    column = np.full(len(own), width - 1)
    squares = placement(np.arange(len(own)), column, (len(own), width + 1), weights[own])
    if (old := conic.functions) is not None:
        conic = conic._replace(functions=Functions(old.kinds, *(tidy(a @ wider) for a in old[1:])))
    return conic._replace(
        P=conic.P._replace(terms=conic.P.terms @ wider).plus(Entries(own, own, squares)),
        A=conic.A._replace(terms=tidy(conic.A.terms @ wider)),
        **{name: tidy(getattr(conic, name) @ wider) for name in ("c", "b", "d", "left", "right")},
    )


def check_sides(conic: Conic, b: np.ndarray) -> None:
    """Raise unless each right side is finite, or is an infinity that lifts an inequality."""
    if np.isnan(b).any():
        raise ValueError("a constraint holds NaN")
    lifted = (b == np.inf) & ~conic.equal & ~conic.in_cone
    for row in np.flatnonzero(np.isinf(b) & ~lifted):
        kind = "a cone" if conic.in_cone[row] else "an equality" if conic.equal[row] else "a bound"
        raise ValueError(f"{kind} has an infinite right side, which no point can satisfy")


def check_constants(conic: Conic) -> None:
    """Raise for NaN or infinity where no value of the parameters could mend it."""
    check_sides(conic, constant_part(conic.b))
    for terms in (conic.c, conic.P.terms, conic.A.terms, conic.b[:, :-1]):
        if not np.isfinite(terms.data).all():
            raise ValueError("a coefficient of the cost or of a constraint is NaN or infinite")


def hermitian_average(conic: Conic) -> sp.csr_array:
    """The map that gives the duals of Hermitian constraints the form that CVXPY reads them in.

    CVXPY writes `H >> 0` as a real S of twice the order with `S = J S J'`, for `J = [0 -I; I 0]`.
    If Y is a dual of such a constraint then so is `(Y + J Y J') / 2`, and it reads half of that.
    """
    (m, n), rng = conic.shape, np.random.default_rng(0)
    p, x = rng.uniform(1, 2, conic.b.shape[1]), rng.uniform(1, 2, n)
    A, partner, sign = conic.A.at(p, (m, n)), np.arange(m), np.ones(m)
    samples, end = np.c_[A @ x, conic.b @ p], m - np.count_nonzero(conic.in_cone)
    for kind, length, _ in conic.cones:
        own, end, order = np.arange(end, end + length), end + length, int(np.sqrt(2 * length))
        if kind is not PSDCone or order % 2:
            continue
        cols, rows = np.triu_indices(order)
        entry, half = np.zeros((order, order), int), order // 2
        entry[rows, cols] = entry[cols, rows] = own
        mirrored = entry[(rows + half) % order, (cols + half) % order]
        flips = np.where((rows < half) == (cols < half), 1.0, -1.0)
        if np.allclose(flips[:, None] * samples[mirrored], samples[own], rtol=1e-12, atol=0):
            partner[own], sign[own] = mirrored, flips
    return (sp.eye_array(m, format="csr") + placement(np.arange(m), partner, (m, m), sign)) / 2
