"""Peers that take rows and bounds as they are: HiGHS, PIQP, OSQP and IPOPT."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from bench.flat import Flat

Run = Callable[[], Iterator[np.ndarray]]
NO_LIMIT = 10**9


def linear_program(
    c: np.ndarray, matrix: Any, low: Any, high: Any, lower: Any, upper: Any, **options: Any
) -> Any:
    """HiGHS, holding `min c'x` subject to `low <= matrix x <= high` and `lower <= x <= upper`."""
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS refuses the option {name} = {value}")
    highs.addRows(len(low), low, high, 0, *np.zeros((2, 0), np.int32), np.zeros(0))
    add_columns(highs, c, matrix, lower, upper)
    return highs


def add_columns(
    highs: Any, c: np.ndarray, matrix: Any, lower: Any = 0, upper: Any = np.inf
) -> None:
    A, bounds = sp.csc_array(matrix), (np.zeros(len(c)) + end for end in (lower, upper))
    highs.addCols(len(c), c, *bounds, A.nnz, A.indptr[:-1], A.indices, A.data)


def _highs(solver: str, lanes: Sequence[Flat], tol: float) -> Run:
    (flat,) = lanes
    data = flat.c, flat.A.tocsc(), flat.low, flat.high, flat.lower, flat.upper

    def run() -> Iterator[np.ndarray]:
        # No basis is asked for, so the interior point method is spared its crossover.
        highs = linear_program(*data, solver=solver, run_crossover="off", kkt_tolerance=tol)
        highs.changeObjectiveOffset(flat.constant)
        highs.run()
        yield np.array(highs.getSolution().col_value)

    return run


highs_simplex = partial(_highs, "simplex")
highs_ipm = partial(_highs, "ipm")
highs_pdlp = partial(_highs, "pdlp")


def piqp(lanes: Sequence[Flat], tol: float, back_end: str = "sparse_ldlt") -> Run:
    from piqp import KKTSolver, SparseSolver

    first = lanes[0]
    equal = first.low == first.high
    ranged = ~equal & (np.isfinite(first.low) | np.isfinite(first.high))
    P, A, G = map(sp.csc_matrix, (first.Q, first.A[equal], first.A[ranged]))
    vectors = [
        {"c": f.c, "b": f.low[equal], "h_l": f.low[ranged], "h_u": f.high[ranged]} for f in lanes
    ]

    def run() -> Iterator[np.ndarray]:
        solver = SparseSolver()
        solver.settings.kkt_solver = getattr(KKTSolver, back_end)
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        solver.setup(P=P, A=A, G=G, x_l=first.lower, x_u=first.upper, **vectors[0])
        for lane, data in enumerate(vectors):
            if lane:
                solver.update(**data)
            solver.solve()
            yield np.array(solver.result.x)

    return run


def piqp_multistage(lanes: Sequence[Flat], tol: float) -> Run:
    """This back end needs the variables stage by stage, which an order of least bandwidth gives."""
    first = lanes[0]
    ties = sp.csr_matrix(abs(first.Q) + abs(first.A).T @ abs(first.A))
    order = sp.csgraph.reverse_cuthill_mckee(ties, symmetric_mode=True)
    shared = {"Q": first.Q[order][:, order], "A": first.A[:, order]}
    shared |= {"lower": first.lower[order], "upper": first.upper[order]}
    run = piqp([f._replace(c=f.c[order], **shared) for f in lanes], tol, "sparse_multistage")
    back = np.argsort(order)
    return lambda: (x[back] for x in run())


def osqp(lanes: Sequence[Flat], tol: float) -> Run:
    from osqp import OSQP

    first = lanes[0]
    bounded = np.isfinite(first.lower) | np.isfinite(first.upper)
    rows = sp.vstack([first.A, sp.eye_array(len(bounded), format="csr")[bounded]])
    P, A = sp.csc_matrix(sp.triu(first.Q)), sp.csc_matrix(rows)
    vectors = [
        {"q": f.c, "l": np.r_[f.low, f.lower[bounded]], "u": np.r_[f.high, f.upper[bounded]]}
        for f in lanes
    ]
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": NO_LIMIT, "verbose": False}

    def run() -> Iterator[np.ndarray]:
        solver = OSQP()
        solver.setup(P=P, A=A, **vectors[0], **settings)
        for lane, data in enumerate(vectors):
            if lane:
                solver.update(**data)  # keeps the factor, and starts from the last solution
            yield np.array(solver.solve(raise_error=False).x, float)

    return run


def ipopt(lanes: Sequence[Flat], tol: float) -> Run:
    import casadi as ca

    (flat,) = lanes
    x, p, A = ca.MX.sym("x", len(flat.c)), ca.MX.sym("p", 0), ca.DM(sp.csc_matrix(flat.A))
    cost, rows = ca.dot(ca.DM(flat.c), x), ca.mtimes(A, x)
    if flat.Q.nnz:
        cost += ca.bilin(ca.DM(sp.csc_matrix(flat.Q)), x, x) / 2
    if flat.capacity is not None:
        t = x[flat.curved.tolist()]
        cost += ca.sum1(t / (ca.DM(flat.capacity) - t))
    settings = {
        "tol": tol,
        "print_level": 0,
        "sb": "yes",
        "mu_strategy": "adaptive",
        "jac_c_constant": "yes",
        "jac_d_constant": "yes",
        "bound_relax_factor": 0.0,  # a relaxed capacity would let flow cross the pole
    }
    jacobian = ca.Function("jac_g", [x, p], [rows, ca.MX(A)])
    options: Any = {"ipopt": settings, "print_time": False, "jac_g": jacobian}
    solver = ca.nlpsol("peer", "ipopt", {"x": x, "p": p, "f": cost, "g": rows}, options)

    def run() -> Iterator[np.ndarray]:
        answer = solver(lbx=flat.lower, ubx=flat.upper, lbg=flat.low, ubg=flat.high)
        yield answer["x"].full().ravel()

    return run
