"""Solve a `Problem` with Clarabel, to test formulations independently and with no compilation."""

from types import SimpleNamespace

import clarabel
import numpy as np
import scipy.sparse as sp
from jaxblock.problem import to_scipy

import jaxblock as jb

STATUSES = {
    "Solved": jb.Status.SOLVED,
    "AlmostSolved": jb.Status.SOLVED,
    "PrimalInfeasible": jb.Status.PRIMAL_INFEASIBLE,
    "DualInfeasible": jb.Status.DUAL_INFEASIBLE,
}


def interior_solve(problem, **_):
    """An object with the fields of a `Solution`, for a problem without `theta`."""
    blocks = [(group, i) for group in problem.blocks for i in range(group.count)]
    c = np.concatenate([lane(g.c, g.count, g.size, i) for g, i in blocks])
    Q = sp.block_diag([matrix(g.Q, i, g.size, g.size) for g, i in blocks], "csc")
    A = sp.hstack([matrix(g.A, i, problem.links, g.size) for g, i in blocks])
    D = sp.block_diag([matrix(g.D, i, g.rows, g.size) for g, i in blocks])
    B = sp.vstack([A, D, sp.eye_array(len(c))], "csr")

    # Each row of B lies in an interval or in a cone.
    sets = [(sides(problem.b0), 1, problem.links, 0)]
    sets += [(sides(g.b), g.count, g.rows, i) for g, i in blocks]
    for g, i in blocks:
        parts = (
            product_parts(g.domain) if isinstance(g.domain, jb.Product) else [(g.domain, g.size)]
        )
        sets += [(part, g.count, length, i) for part, length in parts]
    low, high, cones, conic = np.full(B.shape[0], -np.inf), np.full(B.shape[0], np.inf), [], []
    start = 0
    for part, count, length, i in sets:
        here, start = np.arange(start, start + length), start + length
        if isinstance(part, jb.Box):
            low[here], high[here] = (
                lane(end, count, length, i) for end in (part.lower, part.upper)
            )
        elif isinstance(part, jb.NonNegative):
            low[here] = 0
        elif isinstance(part, jb.SecondOrderCone):
            cones.append(clarabel.SecondOrderConeT(length))
            conic.extend(here)
        elif isinstance(part, jb.PSDCone):
            order = int(np.sqrt(2 * length))
            cones.append(clarabel.PSDTriangleConeT(order))
            conic.extend(here[np.lexsort(np.triu_indices(order))])  # Clarabel goes by rows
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


def product_parts(product):
    return product.parts


def sides(b):
    return b if isinstance(b, jb.Box) else SimpleBox(b)


def SimpleBox(b):
    b = 0.0 if b is None else b
    return jb.Box(b, b)


def lane(values, count, length, i):
    return np.broadcast_to(0.0 if values is None else values, (count, length))[i]


def matrix(operator, i, m, n):
    return sp.csr_array((m, n)) if operator is None else to_scipy(operator, i, (m, n))


def by_group(problem, flat, width):
    shapes = [(group.count, getattr(group, width)) for group in problem.blocks]
    parts = np.split(flat, np.cumsum([count * n for count, n in shapes]))
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=False))
