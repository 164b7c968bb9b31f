"""Peers that take `A x + s = b` with `s` in a cone: Clarabel and SCS."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bench.flat import Flat
from bench.solvers.native import NO_LIMIT, Run


class Conic(NamedTuple):
    """`s` has `zero` zeros, `nonnegative` such entries, then `cones` second-order cones of size 3.

    `c` and `b` have a row per lane.
    """

    P: sp.csc_matrix
    A: sp.csc_matrix
    c: np.ndarray
    b: np.ndarray
    zero: int
    nonnegative: int
    cones: int


def conic(lanes: Sequence[Flat]) -> Conic:
    """The conic form, whose first variables are the flat ones.

    A Kleinrock term gets a variable `w >= t / (capacity - t)`. With `r = t / capacity` that is
    `(1 + w)(1 - r) >= 1`, or `2 + w - r >= |(2, w + r)|`.
    """
    first = lanes[0]
    n, k = len(first.c), len(first.curved)
    rows = sp.vstack([first.A, sp.eye_array(n)], "csr")
    low = np.array([np.r_[f.low, f.lower] for f in lanes])
    high = np.array([np.r_[f.high, f.upper] for f in lanes])
    equal = low[0] == high[0]
    above, below = ~equal & np.isfinite(low[0]), ~equal & np.isfinite(high[0])
    A = sp.vstack([rows[equal], -rows[above], rows[below]])
    b = np.hstack([low[:, equal], -low[:, above], high[:, below]])
    P, c = first.Q, np.array([f.c for f in lanes])
    if first.capacity is not None:
        r = sp.csr_array((1 / first.capacity, (np.arange(k), first.curved)), (k, n))
        in_r, in_w = sp.kron(r, [[1], [0], [-1]]), sp.kron(sp.eye_array(k), [[-1], [0], [-1]])
        A = sp.block_array([[A, None], [in_r, in_w]])
        b = np.hstack([b, np.tile([2.0, 2.0, 0.0], (len(lanes), k))])
        P, c = sp.block_diag([P, sp.csr_array((k, k))]), np.hstack([c, np.ones((len(lanes), k))])
    P, A = sp.csc_matrix(sp.triu(P)), sp.csc_matrix(A)
    A.eliminate_zeros()
    b = np.ascontiguousarray(b)
    return Conic(P, A, c, b, int(equal.sum()), int(above.sum() + below.sum()), k)


def clarabel(lanes: Sequence[Flat], tol: float) -> Run:
    import clarabel as cl

    form, n = conic(lanes), len(lanes[0].c)
    cones = [cl.ZeroConeT(form.zero), cl.NonnegativeConeT(form.nonnegative)]
    cones += [cl.SecondOrderConeT(3)] * form.cones
    settings = cl.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = False  # it only drops infinite bounds, and it forbids updates
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol

    def run() -> Iterator[np.ndarray]:
        solver = cl.DefaultSolver(form.P, form.c[0], form.A, form.b[0], cones, settings)
        for lane in range(len(lanes)):
            if lane:
                solver.update(q=form.c[lane], b=form.b[lane])
            yield np.array(solver.solve().x[:n])

    return run


def scs(lanes: Sequence[Flat], tol: float) -> Run:
    from scs import SCS

    form, n = conic(lanes), len(lanes[0].c)
    data = {"P": form.P if form.P.nnz else None, "A": form.A, "b": form.b[0], "c": form.c[0]}
    cones = {"z": form.zero, "l": form.nonnegative, "q": [3] * form.cones}

    def run() -> Iterator[np.ndarray]:
        solver = SCS(data, cones, eps_abs=tol, eps_rel=tol, max_iters=NO_LIMIT, verbose=False)
        for lane in range(len(lanes)):
            if lane:
                solver.update(b=form.b[lane], c=form.c[lane])
            yield solver.solve(warm_start=lane > 0)["x"][:n]

    return run
