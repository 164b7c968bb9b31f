"""The levels that depend on a precision.

A float32 problem is usually worked on in float64. Its data is still only as exact as float32, so
`Rounding` follows the caller's type, and `Arithmetic` the type that is computed in.
"""

from dataclasses import dataclass

import numpy as np
from jax.typing import DTypeLike


@dataclass(frozen=True, kw_only=True)
class Rounding:
    tol: float  # the default
    share: float  # a sum is never measured against less than this share of its terms
    share_if_widened: float  # the same for a row, if only the result is rounded
    defect: float  # see `certificates`, for these four
    radius: float
    inflation: float
    noise: tuple[float, ...]
    first_delta: float  # the polish's first and least regularisation of the rows
    least_delta: float
    exact: float  # the residuals up to which a derivative is exact, and has not failed
    failed: float

    @property
    def negligible(self) -> float:
        """A right side below this share of its row's bounds may be an earlier solve's error."""
        return self.tol / 10


@dataclass(frozen=True, kw_only=True)
class Arithmetic:
    horizon: float  # where a set looks like its recession cone, and a function's growth is read off
    interior_rho: float  # proximal terms, relative to a typical curvature and to its inverse
    interior_delta: float
    tight: float  # the interior point's tolerance before a derivative's polish
    aim: float  # the polish's errors to aim for, and to accept
    exact: float
    rounded: float  # or to accept once nothing lessens them
    first_rho: float  # its first and least regularisation of the variables
    least_rho: float
    least_curvature: float  # the limits of curvature in a factor, relative to a typical one
    most_curvature: float
    derivative_share: float  # the regularisation of a derivative's factor
    on_bound: float  # an entry is weakly active if it is this near a bound
    no_multiplier: float  # and its multiplier is below this
    weak_slope: float  # the Jacobian of the prox at such an entry
    direct: float  # the residuals that a derivative aims for
    iterative: float


_ROUNDING = {
    8: Rounding(
        tol=1e-5,
        share=1e-6,
        share_if_widened=1e-6,
        defect=1e-10,
        radius=1e5,
        inflation=1e4,
        noise=(1e-8, 1e-12, 1e-4),
        first_delta=1e-8,
        least_delta=1e-14,
        exact=1e-7,
        failed=1e-4,
    ),
    4: Rounding(
        tol=1e-4,
        share=0.1,
        share_if_widened=5e-3,
        defect=1e-6,
        radius=1e3,
        inflation=1,
        noise=(1e-5, 1e-12, 1e-3),
        first_delta=1e-7,
        least_delta=1e-9,
        exact=1e-3,
        failed=1e-2,
    ),
}
_ARITHMETIC = {
    8: Arithmetic(
        horizon=1e30,
        interior_rho=1e-10,
        interior_delta=1e-15,
        tight=1e-9,
        aim=1e-13,
        exact=1e-10,
        rounded=1e-8,
        first_rho=1e-8,
        least_rho=1e-14,
        least_curvature=1e-3,
        most_curvature=1e8,
        derivative_share=1e-5,
        on_bound=1e-11,
        no_multiplier=1e-9,
        weak_slope=1e-8,
        direct=1e-12,
        iterative=1e-8,
    ),
    4: Arithmetic(
        horizon=1e12,
        interior_rho=1e-5,
        interior_delta=1e-7,
        tight=1e-5,
        aim=1e-6,
        exact=1e-5,
        rounded=1e-5,
        first_rho=1e-4,
        least_rho=1e-6,
        least_curvature=0.1,
        most_curvature=1e3,
        derivative_share=3e-4,
        on_bound=1e-6,
        no_multiplier=1e-5,
        weak_slope=1e-4,
        direct=1e-6,
        iterative=1e-5,
    ),
}


def rounding(dtype: DTypeLike) -> Rounding:
    return _ROUNDING[np.dtype(dtype).itemsize]


def arithmetic(dtype: DTypeLike) -> Arithmetic:
    return _ARITHMETIC[np.dtype(dtype).itemsize]
