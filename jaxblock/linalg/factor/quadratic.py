"""The paper's w step for a general `Q`, at any penalty `sigma = weights * t`.

Each solver returns the `Qw` that satisfies `Qw = Q (v - sigma (Qw - previous))`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree, replace
from jaxblock.linalg.cg import conjugate_gradients
from jaxblock.linalg.lapack import eigh
from jaxblock.linalg.operators import Dense, Operator, Scale


@pytree
class Spectral:
    """`root Q root = U diag(eigenvalues) U'` for `root = sqrt(weights)`; it serves every `t`."""

    U: Dense
    eigenvalues: Array
    root: Array
    inverse_root: Array  # a division takes several times as long as a product
    centre: Any = None  # a `v` and a `previous`, and the result for them

    def solve(
        self, Q: Operator | None, v: Array, previous: Array, t: Array, accuracy: Array | float
    ) -> Array:
        v0, previous0, result = self.centre or (0, 0, 0)
        u = (v - v0) * self.inverse_root + t * self.root * (previous - previous0)
        gain = self.eigenvalues / (1 + t * self.eigenvalues)
        return result + self.U.mv(gain * self.U.rmv(u)) * self.inverse_root

    def around(self, v: Array, previous: Array, t: Array, U: Dense) -> "Spectral":
        """The solver that is exact at these arguments, and uses `U` for the difference."""
        return replace(self, U=U, centre=(v, previous, self.solve(None, v, previous, t, 0.0)))


@pytree
class Iterative:
    """Conjugate gradients from the previous `Qw`; a division when `Q` is diagonal."""

    root: Array
    diagonal: Array

    def solve(
        self, Q: Operator, v: Array, previous: Array, t: Array, accuracy: Array | float
    ) -> Array:
        def product(p: Array) -> Array:
            return p + t * self.root * Q.mv(self.root * p)

        rhs = self.root * (Q.mv(v) - previous)
        if isinstance(Q, Scale):
            return previous + rhs / (1 + t * self.root**2 * Q.values) / self.root
        diagonal = 1 + t * self.diagonal
        return previous + conjugate_gradients(product, rhs, diagonal, accuracy) / self.root


QuadraticSolver = Spectral | Iterative


def quadratic_solver(Q: Operator, weights: Array, spectral: bool) -> QuadraticSolver:
    root = jnp.sqrt(weights)
    if isinstance(Q, Scale):
        return Iterative(root, weights)
    if not spectral:
        return Iterative(root, weights * Q.diagonal())
    # LAPACK reads by columns, so the transpose needs no copy.
    eigenvalues, U = eigh((root.T[:, :, None] * Q.dense() * root.T[:, None, :]).mT)
    return Spectral(Dense(U), jnp.maximum(eigenvalues.T, 0), root, 1 / root)
