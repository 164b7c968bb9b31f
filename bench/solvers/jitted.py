"""MPAX, compiled ahead of time, and under `vmap` when there are several lanes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bench.flat import Flat
from bench.solvers.native import Run

# In a batch, a matrix with this share of nonzero entries is applied faster as a dense one.
_DENSE_FROM = 0.02


def compiled(function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    """`function(*args)`, with nothing left to do but run it and wait."""
    import jax

    args = jax.device_put(args)
    program = jax.jit(function).lower(*args).compile()

    def call(keep_alive: object = function) -> Any:  # Moreau's callbacks hold their solver weakly
        return jax.block_until_ready(program(*args))

    return call


def mpax(lanes: Sequence[Flat], tol: float) -> Run:
    import jax
    from jax.experimental.sparse import BCOO
    from mpax import create_lp, create_qp, r2HPDHG, raPDHG

    first = lanes[0]
    equal = first.low == first.high
    above, below = ~equal & np.isfinite(first.low), ~equal & np.isfinite(first.high)
    sparse = len(lanes) == 1 or first.A.nnz < _DENSE_FROM * np.prod(first.A.shape)
    matrices = [
        BCOO.from_scipy_sparse(matrix) if sparse else matrix.toarray()
        for matrix in (first.Q, first.A[equal], sp.vstack([first.A[above], -first.A[below]]))
    ]
    vectors = [(f.c, f.low[equal], np.r_[f.low[above], -f.high[below]]) for f in lanes]
    # The Halpern method is the one MPAX recommends, and it is for linear programs only.
    solver = (raPDHG if first.Q.nnz else r2HPDHG)(eps_abs=tol, eps_rel=tol)

    def solve(shared: Any, lane: Any) -> Any:
        (Q, A, G, lower, upper), (c, b, h) = shared, lane
        data = (c, A, b, G, h, lower, upper, sparse)
        problem = create_qp(Q, *data) if first.Q.nnz else create_lp(*data)
        problem.is_lp = not first.Q.nnz  # it must not be traced, as it is for dense matrices
        return solver.optimize(problem).primal_solution

    shared = (*matrices, first.lower, first.upper)
    if len(lanes) == 1:
        program = compiled(solve, shared, vectors[0])
    else:
        stacked = tuple(map(np.array, zip(*vectors, strict=True)))
        program = compiled(jax.vmap(solve, (None, 0)), shared, stacked)

    def run() -> Iterator[np.ndarray]:
        yield from np.atleast_2d(program())

    return run
