"""Steps around a centre, so that float32 rounds only the move from it.

`B x` is `B centre + B (x - centre)`, and likewise `B'y`. If only the second term is in float32, the
error is 1e-7 of a move that vanishes at the solution. That serves twice: a float64 solve can read
its large dense matrices in float32, and a float32 solve does not round `c - B'y` anew at each step.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import replace
from jaxblock.core.standard_form import Rows, Standard, difference
from jaxblock.core.sweep import Sweep
from jaxblock.linalg.factor.quadratic import Spectral
from jaxblock.linalg.operators import Dense
from jaxblock.methods.sgs.step import Iterate

# Smaller matrices stay in the cache.
_LARGE = 2**19


def _large(matrix: Any) -> bool:
    return isinstance(matrix, Dense) and not matrix.shared and matrix.values.size >= _LARGE


def has_large_matrices(std: Standard) -> bool:
    return std.dtype == jnp.float64 and any(_large(M) for p in std.own for M in (p.A, p.D, p.Q))


def rounded(matrix: Any) -> Any:
    return Dense(matrix.values.astype(jnp.float32)) if _large(matrix) else matrix


class Origin(NamedTuple):
    """The `y` from which a float32 solve counts its multipliers, and `c - B'y` there.

    Those costs are accumulated move by move. Recomputed, they would carry a fresh error of the
    size of `y`, which a long step turns into noise in `x`.
    """

    y: Rows
    costs: tuple[Array | float, ...]

    def moved(self, std: Standard, y: Rows) -> "Origin":
        costs = (c - std.adjoint(part, y) for part, c in zip(std.parts, self.costs, strict=True))
        return Origin(jax.tree.map(jnp.add, self.y, y), tuple(costs))

    def problem(self, std: Standard) -> Standard:
        """The problem whose multipliers are counted from here."""
        parts = (replace(part, c=c) for part, c in zip(std.parts, self.costs, strict=True))
        return replace(std, parts=tuple(parts))


def origin(std: Standard, y: Rows) -> Origin:
    costs = tuple(part.cost for part in std.parts)
    return Origin(std.zero_rows(), costs).moved(std, y)


def centred(sweep: Sweep, centre: Iterate) -> Sweep:
    """The sweep near `centre`. It takes and gives `y` as the difference from `centre.y`."""
    std, factors = origin(sweep.std, centre.y).problem(sweep.std), sweep.factors
    quadratic = tuple(
        solver.around(centre.x[k], Qw, sweep.t[k], rounded(solver.U))
        if isinstance(solver, Spectral) and (Qw := centre.Qw[k]) is not None and _large(solver.U)
        else solver
        for k, solver in enumerate(factors.quadratic)
    )
    near = copy.copy(sweep)
    near.std = replace(std, b=difference(std.b, std.apply(centre.x))).map(rounded)
    cross = jax.tree.map(rounded, factors.cross, is_leaf=lambda M: isinstance(M, Dense))
    near.factors = replace(factors, cross=cross, quadratic=quadratic)
    near.centre = centre.x
    return near


def shifted(at: Iterate, centre: Iterate, sign: int) -> Iterate:
    """`at` with `sign * centre.y` added to its `y`."""
    return at._replace(y=jax.tree.map(lambda y, c: y + sign * c, at.y, centre.y))
