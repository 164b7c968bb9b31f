"""Small problems with answers that are known by hand."""

import jax.numpy as jnp
import numpy as np

import jaxblock as jb

ANSWER = np.array([[0.3, 0.7], [0.3, 0.7]])


def pair(beta=0.6, **changes):
    """Two blocks in R^2: least `|x|^2 / 2` with unit sums and first entries that add to beta.

    Feasible for beta in [0, 2], where each block is `(beta / 2, 1 - beta / 2)`.
    """
    data = {
        "c": jnp.zeros((2, 2)),
        "Q": jnp.array(1.0, float),
        "A": jnp.array([[1.0, 0.0]]),
        "D": jnp.array([[1.0, 1.0]]),
        "b": jnp.ones(1),
        "domain": jb.NonNegative(),
    }
    b0 = beta if isinstance(beta, jb.Box | None) else jnp.asarray(beta, float)
    return jb.Problem([jb.Blocks(**data | changes)], b0=b0)


def solved(problem, **options):
    solution = jb.solve(problem, **options)
    assert solution.status == jb.Status.SOLVED, solution
    return solution
