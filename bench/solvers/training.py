"""The peers of an SPO+ training step: loops over HiGHS, and PyEPO with MPAX."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from bench.flat import Flat
from bench.solvers.jitted import compiled
from bench.solvers.native import linear_program

# HiGHS's default is the dual simplex. Left to choose, it takes the primal after a change of costs.
_CHOOSE = 0


def highs(flat: Flat, costs: np.ndarray, before: np.ndarray, limit: float) -> dict[str, Any]:
    """Solve for each row of `costs`, those of the first columns, until `limit` seconds are spent.

    Gives each `x`, and the seconds of each solve from two starts: the basis of the row before, as
    one model in a loop has it; and the basis that was stored for the same row of `before`.
    """
    model = linear_program(flat.c, flat.A, flat.low, flat.high, flat.lower, flat.upper)
    columns = np.arange(costs.shape[1], dtype=np.int32)

    def solve(c: np.ndarray, basis: Any = None) -> tuple[np.ndarray, Any, float]:
        began = time.perf_counter()
        model.changeColsCost(len(c), columns, c)
        if basis is not None:
            model.setBasis(basis)
        model.run()
        x, basis = np.array(model.getSolution().col_value), model.getBasis()
        if (status := model.modelStatusToString(model.getModelStatus())) != "Optimal":
            raise RuntimeError(f"HiGHS ended as {status}")
        return x, basis, time.perf_counter() - began

    solve(costs[-1])
    model.setOptionValue("simplex_strategy", _CHOOSE)
    chained: list[tuple[np.ndarray, Any, float]] = []
    for c in costs:
        chained.append(solve(c))
        if sum(seconds for *_, seconds in chained) > limit:
            break
    x, bases, seconds = zip(*chained, strict=True)
    stored = [solve(c, basis)[1] for c, basis in zip(before, bases, strict=False)]
    own = [solve(c, basis)[2] for c, basis in zip(costs, stored, strict=False)]
    return {"x": np.array(x), "highs": seconds, "highs-stored": own}


def pyepo(
    flat: Flat, features: np.ndarray, weights: np.ndarray, costs: np.ndarray, tol: float
) -> tuple[Callable[[], Any], Callable[[np.ndarray], np.ndarray]]:
    """A compiled step of PyEPO's JAX front end, and its solver, which the step does not expose."""
    import jax
    import jax.numpy as jnp
    from mpax import create_lp, raPDHG
    from pyepo.func.jax import SPOPlus
    from pyepo.model.mpax import optMpaxModel

    equal = flat.low == flat.high
    above, below = ~equal & np.isfinite(flat.low), ~equal & np.isfinite(flat.high)

    class Model(optMpaxModel):
        def _getModel(self) -> tuple[None, list]:
            self.A, self.b = _bcoo(flat.A[equal]), jnp.array(flat.low[equal])
            self.G = _bcoo(sp.vstack([flat.A[above], -flat.A[below]]))
            self.h = jnp.array(np.r_[flat.low[above], -flat.high[below]])
            self.l, self.u = jnp.array(flat.lower), jnp.array(flat.upper)
            return None, []

        @staticmethod
        def _jitted_solve_lp(c: Any, A: Any, b: Any, G: Any, h: Any, **box: Any) -> Any:
            """PyEPO fixes its method's tolerance at 1e-4."""
            program = create_lp(c, A, b, G, h, box["l"], box["u"])
            found = raPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=50_000).optimize(program)
            return found.primal_solution, c @ found.primal_solution, found.termination_status

    def whole(c: Any) -> Any:
        return jnp.tile(flat.c, (len(c), 1)).at[:, : c.shape[1]].set(c)

    model = Model()
    spo_plus, true = SPOPlus(model), whole(costs)

    def step(weights: Any, features: Any, *labels: Any) -> Any:
        loss, gradient = jax.value_and_grad(lambda w: spo_plus(whole(features @ w), *labels))(
            weights
        )
        return weights - 0.01 * gradient, loss

    # The true decisions and their values do not change the work, so they are left as zeros.
    program = compiled(step, weights, features, true, 0 * true, np.zeros(len(true)))
    return program, lambda c: np.asarray(model.batch_optimize(whole(c))[0])


def _bcoo(matrix: Any) -> Any:
    from jax.experimental.sparse import BCOO

    return BCOO.from_scipy_sparse(matrix)
