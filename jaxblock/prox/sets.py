"""Sets given by bounds on each entry."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, assign, columns, pytree, replace
from jaxblock.prox.base import Bounds, Set, clip

INFINITY = 1e20


class Bounded(Set):
    @property
    def separable(self) -> bool:
        return True

    def project(self, u: Array) -> Array:
        return clip(u, self.bounds())


@pytree
class NonNegative(Bounded):
    """`x >= 0`."""

    def bounds(self) -> Bounds:
        return 0.0, None


@pytree
class Box(Bounded):
    """`lower <= x <= upper`, as a domain or as the right side of rows.

    Each bound is a scalar, `(n,)` or `(N, n)`. None, infinity and anything from 1e20 in size mean
    no bound.
    """

    lower: Any
    upper: Any

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        lower = None if lower is None else as_float(lower, "Box's lower")
        upper = None if upper is None else as_float(upper, "Box's upper")
        assign(self, lower=lower, upper=upper)
        try:
            np.broadcast_shapes(np.shape(lower), np.shape(upper))
        except ValueError:
            raise ValueError(
                f"Box: lower has shape {np.shape(lower)} but upper has shape {np.shape(upper)}"
            ) from None
        self.validate()

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        if self.lower is not None:
            yield "lower must be below infinity", lambda lower: lower < np.inf, [self.lower]
        if self.upper is not None:
            yield "upper must be above -infinity", lambda upper: upper > -np.inf, [self.upper]
        if self.lower is not None and self.upper is not None:
            yield "lower must not exceed upper", lambda a, b: a <= b, [self.lower, self.upper]

    def in_columns(self) -> Self:
        def side(bound: Any, sign: int) -> Array | None:
            if bound is None:
                return None
            return columns(jnp.where(sign * bound >= INFINITY, sign * jnp.inf, bound))

        return replace(self, lower=side(self.lower, -1), upper=side(self.upper, 1))

    def bounds(self) -> Bounds:
        return self.lower, self.upper
