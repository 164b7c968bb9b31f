"""Solve a `Problem` with Clarabel, to test formulations independently and with no compilation."""

from types import SimpleNamespace

import clarabel
import numpy as np
import scipy.sparse as sp

import jaxblock as jb
from jaxblock.problem import to_scipy

STATUSES = {
    "Solved": jb.Status.SOLVED,
    "AlmostSolved": jb.Status.SOLVED,
    "PrimalInfeasible": jb.Status.PRIMAL_INFEASIBLE,
    "AlmostPrimalInfeasible": jb.Status.PRIMAL_INFEASIBLE,
    "DualInfeasible": jb.Status.DUAL_INFEASIBLE,
    "AlmostDualInfeasible": jb.Status.DUAL_INFEASIBLE,
}


def interior_solve(problem, **_):
    """An object with the fields of a `Solution`, for a problem without `theta`."""
    groups, links = zip(problem.blocks, problem.shapes, strict=True), problem.links
    blocks = [(group, shape, i) for group, shape in groups for i in range(shape.count)]
    c = np.concatenate([lane(g.c, shape.count, shape.size, i) for g, shape, i in blocks])
    Q = sp.block_diag([matrix(g.Q, i, shape.size, shape.size) for g, shape, i in blocks], "csc")
    A = sp.hstack([matrix(g.A, i, links, shape.size) for g, shape, i in blocks])
    D = sp.block_diag([matrix(g.D, i, shape.rows, shape.size) for g, shape, i in blocks])
    size = problem.shapes[0].size
    T = sp.vstack([matrix(g.T, i, shape.rows, size) for g, shape, i in blocks])
    D = D + T @ sp.eye_array(size, len(c))
    B = sp.vstack([A, D, sp.eye_array(len(c))], "csr")

    # Each row of B lies in an interval or in a cone.
    sets = [(sides(problem.b0), 1, problem.links, 0)]
    sets += [(sides(g.b), shape.count, shape.rows, i) for g, shape, i in blocks]
    for g, shape, i in blocks:
        sets += [(part, shape.count, length, i) for part, length in slices(g.domain, shape.size)]
    low, high, cones, conic = np.full(B.shape[0], -np.inf), np.full(B.shape[0], np.inf), [], []
    start = 0
    for part, count, length, i in sets:
        here, start = np.arange(start, start + length), start + length
        if isinstance(part, jb.Box):
            low[here] = lane(part.lower, count, length, i, -np.inf)
            high[here] = lane(part.upper, count, length, i, np.inf)
        elif isinstance(part, jb.NonNegative):
            low[here] = 0
        elif isinstance(part, jb.SecondOrderCone):
            cones.append(clarabel.SecondOrderConeT(length))
            conic.extend(here)
        elif isinstance(part, jb.PSDCone):
            order = int(np.sqrt(2 * length))
            cones.append(clarabel.PSDTriangleConeT(order))
            conic.extend(here[np.lexsort(np.triu_indices(order))])  # Clarabel goes by rows
        elif isinstance(part, jb.ExponentialCone):
            cones.append(clarabel.ExponentialConeT())
            conic.extend(here)
        elif isinstance(part, jb.PowerCone):
            cones.append(clarabel.PowerConeT(float(np.broadcast_to(part.alpha, count)[i])))
            conic.extend(here)
        else:
            assert part is None
    fixed = np.flatnonzero(low == high)
    below, above = (np.flatnonzero((abs(end) < 1e20) & (low < high)) for end in (high, low))
    pick = sp.eye_array(B.shape[0], format="csr")
    S = sp.vstack([pick[fixed], pick[below], -pick[above], -pick[np.array(conic, int)]])
    b = np.r_[high[fixed], high[below], -low[above], np.zeros(len(conic))]
    linear = [clarabel.ZeroConeT(len(fixed)), clarabel.NonnegativeConeT(len(below) + len(above))]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    data = sp.triu(Q, format="csc"), c, sp.csc_array(S @ B), b, linear + cones
    result = clarabel.DefaultSolver(*data, settings).solve()
    y0, y, z = np.split(-S.T @ np.array(result.z), [problem.links, B.shape[0] - len(c)])
    answer = SimpleNamespace(
        x=by_group(problem, np.array(result.x), "size"),
        z=by_group(problem, z, "size"),
        y=by_group(problem, y, "rows"),
        y0=y0,
        objective=result.obj_val,
        iterations=result.iterations,
        status=STATUSES[str(result.status)],
    )
    answer.certificate = SimpleNamespace(x=answer.x, y=answer.y, y0=y0)
    return answer


def sides(b):
    return b if isinstance(b, jb.Box) else jb.Box(*[0.0 if b is None else b] * 2)


def slices(domain, size):
    if isinstance(domain, jb.Product):
        return zip(domain.sets, domain.lengths, strict=True)
    return [(domain, size)]


def lane(values, count, length, i, absent=0.0):
    return np.broadcast_to(absent if values is None else values, (count, length))[i]


def matrix(operator, i, m, n):
    return sp.csr_array((m, n)) if operator is None else to_scipy(operator, i, (m, n))


def by_group(problem, flat, width):
    shapes = [(shape.count, getattr(shape, width)) for shape in problem.shapes]
    parts = np.split(flat, np.cumsum([count * n for count, n in shapes]))
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=False))
