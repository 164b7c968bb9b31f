"""Steps that read large dense matrices in float32, and lose no accuracy.

A step with a dense matrix per block is bound by memory. Around a centre, `B x` is
`B centre + B (x - centre)`. The first term is computed once in float64. Only the second uses the
rounded matrix, so the error is 1e-7 of a move that vanishes at the solution.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp

from jaxblock._tree import replace
from jaxblock.linalg.operators import Dense
from jaxblock.linalg.quadratic import Spectral
from jaxblock.methods.metric import Sweep
from jaxblock.methods.sgs_step import Iterate, difference
from jaxblock.standard import Standard

# Smaller matrices stay in the cache.
_LARGE = 2**19


def _large(matrix: Any) -> bool:
    return isinstance(matrix, Dense) and not matrix.shared and matrix.values.size >= _LARGE


def pays(std: Standard) -> bool:
    return std.dtype == jnp.float64 and any(_large(M) for p in std.own for M in (p.A, p.D, p.Q))


def rounded(matrix: Any) -> Any:
    return Dense(matrix.values.astype(jnp.float32)) if _large(matrix) else matrix


def centred(sweep: Sweep, centre: Iterate) -> Sweep:
    """The sweep near `centre`. It takes and gives `y` as the difference from `centre.y`."""
    std, factors = sweep.std, sweep.factors
    parts = tuple(
        replace(p, c=(0 if p.c is None else p.c) - std.adjoint(p, centre.y)) for p in std.parts
    )
    quadratic = tuple(
        solver.around(centre.x[k], centre.Qw[k], sweep.t[k], rounded(solver.U))
        if isinstance(solver, Spectral) and _large(solver.U)
        else solver
        for k, solver in enumerate(factors.quadratic)
    )
    near = copy.copy(sweep)
    near.std = replace(std, parts=parts, b=difference(std.b, std.apply(centre.x))).map(rounded)
    near.factors = replace(factors, cross=tuple(map(rounded, factors.cross)), quadratic=quadratic)
    near.centre = centre.x
    return near


def shifted(z: Iterate, centre: Iterate, sign: int) -> Iterate:
    """`z` with `sign * centre.y` added to its `y`."""
    return z._replace(y=jax.tree.map(lambda y, c: y + sign * c, z.y, centre.y))
