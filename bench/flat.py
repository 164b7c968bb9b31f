"""A problem as one sparse matrix, which is what the peers and the checker are given."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

if TYPE_CHECKING:
    from jaxblock import Problem, Solution


class Flat(NamedTuple):
    """A program with rows `low <= A x <= high` and bounds `lower <= x <= upper`.

    It minimises `c'x + x'Qx/2 + constant + theta(x)`.
    Columns run through the groups, block by block. Rows do too, after the linking rows.
    `theta` acts on the columns `curved`: Kleinrock's delay if `capacity` is given, and BPR's
    travel time if `bpr` holds its four parameters. `shapes` has each group's blocks, columns, rows.
    """

    c: np.ndarray
    Q: sp.csr_array
    A: sp.csr_array
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constant: float = 0.0
    curved: np.ndarray = np.zeros(0, int)
    capacity: np.ndarray | None = None
    bpr: tuple[np.ndarray, ...] | None = None
    shapes: tuple[tuple[int, ...], ...] = ()

    @property
    def kind(self) -> str:
        if len(self.curved):
            return "kleinrock" if self.bpr is None else "bpr"
        return "qp" if self.Q.nnz else "lp"


def flatten(problem: Problem, constant: float = 0.0) -> Flat:
    """The same variables, rows and costs. Only boxes, and at most one smooth theta, are covered."""
    import jaxblock as jb  # imported late: a native peer's process need not load JAX

    c: list[np.ndarray] = []
    Q, A, D, bounds = [], [], [], []
    sides = [_interval(problem.b0, (1, problem.links))]
    theta: dict[str, Any] = {}
    for group, (count, size, rows) in zip(problem.blocks, problem.shapes, strict=True):
        shape, offset = (count, size), sum(map(len, c))
        c.append(_spread(group.c, shape, 0.0))
        Q.append(_assemble(group.Q, count, (size, size), diagonal=True))
        A.append(_assemble(group.A, count, (problem.links, size), diagonal=False))
        D.append(_assemble(group.D, count, (rows, size), diagonal=True))
        sides.append(_interval(group.b, (count, rows)))
        domain = jb.Box(0.0) if isinstance(group.domain, jb.NonNegative) else group.domain
        if not isinstance(domain, jb.Box | None):
            raise ValueError(f"cannot flatten the domain {type(domain).__name__}")
        lower, upper = _interval(domain or jb.Box(), shape)
        if (cost := group.theta) is not None:
            if theta or not isinstance(cost, jb.Kleinrock | jb.BPR):
                raise ValueError("can only flatten one Kleinrock or BPR term")
            capacity, lower = _spread(cost.capacity, shape), np.maximum(lower, 0)
            if isinstance(cost, jb.Kleinrock):
                upper = np.minimum(upper, capacity)
                limited = np.flatnonzero(np.isfinite(capacity) & (capacity > 0))
                theta = {"curved": offset + limited, "capacity": capacity[limited]}
            else:
                parameters = (cost.free_flow_time, cost.capacity, cost.b, cost.power)
                bpr = tuple(_spread(p, shape) for p in parameters)
                theta = {"curved": offset + np.arange(count * size), "bpr": bpr}
        bounds.append((lower, upper))
    low, high = map(np.concatenate, zip(*sides, strict=True))
    lower, upper = map(np.concatenate, zip(*bounds, strict=True))
    matrix, hessian = sp.vstack([sp.hstack(A), sp.block_diag(D)]), sp.block_diag(Q)
    data = np.concatenate(c), _csr(hessian), _csr(matrix), low, high, lower, upper, constant
    return Flat(*data, **theta, shapes=tuple(map(tuple, problem.shapes)))


def primal(solution: Solution) -> np.ndarray:
    """A solution's variables in the order of the flat columns."""
    return np.concatenate([np.ravel(x) for x in solution.x])


def dual(solution: Solution) -> np.ndarray:
    """A solution's multipliers in the order of the flat rows."""
    return np.concatenate([np.ravel(y) for y in (solution.y0, *solution.y)])


def _spread(value: Any, shape: tuple[int, int], absent: float = np.nan) -> np.ndarray:
    return np.broadcast_to(np.asarray(absent if value is None else value, float), shape).flatten()


def _interval(side: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    if not hasattr(side, "lower"):
        return _spread(side, shape, 0.0), _spread(side, shape, 0.0)
    low, high = _spread(side.lower, shape, -np.inf), _spread(side.upper, shape, np.inf)
    return np.where(low <= -1e20, -np.inf, low), np.where(high >= 1e20, np.inf, high)


def _assemble(matrix: Any, count: int, shape: tuple[int, int], diagonal: bool) -> sp.coo_array:
    """A group's matrices along a diagonal, or side by side."""
    from jaxblock.problem import to_scipy

    (m, n), step = shape, shape[0] * diagonal
    whole = (m * count if diagonal else m, n * count)
    if matrix is None or not m:
        return sp.coo_array(whole)
    blocks = [to_scipy(matrix, i, shape).tocoo() for i in range(count)]
    rows = np.concatenate([block.row + i * step for i, block in enumerate(blocks)])
    cols = np.concatenate([block.col + i * n for i, block in enumerate(blocks)])
    return sp.coo_array((np.concatenate([block.data for block in blocks]), (rows, cols)), whole)


def _csr(matrix: Any) -> sp.csr_array:
    matrix = sp.csr_array(matrix, dtype=float)
    matrix.eliminate_zeros()
    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sp.csr_array((matrix.data, indices, starts), matrix.shape)
