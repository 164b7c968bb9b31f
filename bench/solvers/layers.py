"""Differentiable solvers of a whole batch, as functions of the lanes' costs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bench.lanes import Lanes
from bench.solvers.conic import conic


class Layer(NamedTuple):
    """`solve(c, data)` gives `x` with a row per lane. `traced` says that it runs under `jit`."""

    solve: Callable[[Any, Any], Any]
    data: Any
    traced: bool = True


def jaxblock(lanes: Lanes, tol: float, chunk_size: int | None = None) -> Layer:
    """By `vmap`, or by `solve_batch` if there is a `chunk_size`."""
    import jax
    import jax.numpy as jnp

    import jaxblock as jb

    problems, axes = lanes.problems()
    structure = jax.tree.structure(problems)
    batched = [axis is not None for axis in structure.flatten_up_to(axes)]

    def solve_all(problems: Any) -> Any:
        if chunk_size is None:
            return jax.vmap(partial(jb.solve, tol=tol), (axes,))(problems)
        leaves = jax.tree.leaves(problems)

        def build(own: dict[int, Any]) -> Any:
            return structure.unflatten([own.get(k, leaf) for k, leaf in enumerate(leaves)])

        inputs = {k: leaf for k, leaf in enumerate(leaves) if batched[k]}
        return jb.solve_batch(build, inputs, chunk_size=chunk_size, tol=tol)

    def solve(c: Any, problems: Any) -> Any:
        old = [group.c for group in problems.blocks]
        parts = jnp.split(c, np.cumsum([np.prod(a.shape[1:]) for a in old])[:-1], axis=1)
        new = {id(a): part.reshape(a.shape) for a, part in zip(old, parts, strict=True)}
        solution = solve_all(jax.tree.map(lambda leaf: new.get(id(leaf), leaf), problems))
        x = jnp.hstack([x.reshape(len(c), -1) for x in solution.x])
        return jnp.where(solution.status[:, None] == jb.Status.SOLVED, x, jnp.nan)

    return Layer(solve, problems)


def qpax(lanes: Lanes, tol: float) -> Layer:
    import jax
    from qpax import solve_qp_primal

    form = conic(lanes.flats())
    rows = form.A.toarray()
    # It factorises A H^-1 A', so the dependent rows of an incidence matrix have to go.
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(
        (form.A @ form.A.T)[: form.zero, : form.zero].toarray()
    )
    kept, rest = np.sort(order[:rank] - 1), slice(form.zero, None)
    # Its default target_kappa of 1e-3 would smooth the gradient.
    one = partial(solve_qp_primal, solver_tol=tol, target_kappa=tol, max_iter=100)

    def solve(c: Any, data: Any) -> Any:
        return jax.vmap(one, (None, 0, None, 0, None, 0))(data[0], c, *data[1:])

    Q = lanes.flat.Q.toarray()
    return Layer(solve, (Q, rows[kept], form.b[:, kept], rows[rest], form.b[:, rest]))


def cvxpylayers(lanes: Lanes, tol: float) -> Layer:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    flat = lanes.flat
    x, c, b = cp.Variable(len(flat.c)), cp.Parameter(len(flat.c)), cp.Parameter(len(flat.low))
    capped = np.flatnonzero(np.isfinite(flat.upper))
    rows = [flat.A @ x == b, x >= flat.lower] + (
        [x[capped] <= flat.upper[capped]] if len(capped) else []
    )
    cost = c @ x + flat.Q.diagonal() @ cp.square(x) / 2  # both families have a diagonal Q
    problem = cp.Problem(cp.Minimize(cost), rows)
    layer = CvxpyLayer(problem, [c, b], [x], solver_args={"eps": tol})
    return Layer(lambda c, b: layer(c, b)[0], lanes.b, traced=False)


def moreau(lanes: Lanes, tol: float) -> Layer:
    import jax
    from moreau import Cones, IPMSettings, Settings
    from moreau.jax import Solver

    form = conic(lanes.flats())
    P, A = lanes.flat.Q, sp.csr_array(form.A)
    cones = Cones(num_zero_cones=form.zero, num_nonneg_cones=form.nonnegative)
    accuracy = IPMSettings(tol_feas=tol, tol_gap_abs=tol, tol_gap_rel=tol)
    settings = Settings(solver="ipm", batch_size=len(lanes.c), ipm_settings=accuracy)
    solver = Solver(*A.shape[::-1], P.indptr, P.indices, A.indptr, A.indices, cones, settings)

    def solve(c: Any, data: Any) -> Any:
        return jax.vmap(solver.solve, (None, None, 0, 0))(data[0], data[1], c, data[2]).x

    return Layer(solve, (P.data, A.data, form.b))
