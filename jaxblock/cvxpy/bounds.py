"""Lower and upper sides that meet: those of equalities, and bounds that rounding has crossed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock._tree import replace
from jaxblock.cvxpy.affine import AffineMap
from jaxblock.prox import Box, Product

# Bounds that cross by this part of their terms count as equal; in float32, by `_ROUNDINGS`.
_OF_TERMS, _ROUNDINGS = 1e-12, 16
# Bounds that cross at 0 have no size of their own, and may do so by this part of the model's.
_OF_MODEL = 1e-8
# A sum within this many roundings of its terms is 0.
_CANCELLED = 2


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def moved(value: Any, target: Any, where: Any) -> Any:
    """`target` where the mask holds and `value` elsewhere, with the derivative of `value`."""
    if _namespace(value, target, where) is np:
        return np.where(where, target, value)
    fixed, target = jax.lax.stop_gradient((value, target))
    return jnp.where(where, target + (value - fixed), value)


@dataclass(frozen=True, eq=False)
class Sides:
    """The right sides of rows, of which those in the mask `equal` are equalities.

    An equality's two sides are one number. Computed apart, they could differ by a rounding. And
    terms that cancel give exactly 0, since the solver cannot tell what they leave from tiny data.
    """

    upper: AffineMap
    equal: np.ndarray

    def __call__(self, parameters: Sequence[Any], dtype: Any) -> Any:
        upper = self.upper(parameters, dtype)
        if self.upper.sums:
            rounding = _CANCELLED * np.finfo(dtype).eps * self.upper.magnitude(parameters, dtype)
            upper = moved(upper, np.zeros((), dtype), abs(upper) < rounding)
        if self.equal.all():
            return upper
        lower = _namespace(upper).where(self.equal, upper, -np.inf) if self.equal.any() else None
        return replace(Box(), lower=lower, upper=upper)


def uncrossed(
    domain: Any, shape: tuple[int, ...], sides: AffineMap, parameters: Sequence[Any], dtype: Any
) -> tuple[Any, Any]:
    """The domain with no upper bound below its lower, and where one was, by more than rounding.

    Rounding is relative to the terms that a bound sums, since they may cancel. At 0 it is relative
    to the largest number in the right `sides` of the whole model, but to no more than 1.
    """
    box = domain.classes[0] if isinstance(domain, Product) else domain
    if not isinstance(box, Box) or box.lower is None or box.upper is None:
        return domain, np.zeros(shape, bool)
    lower, upper = box.lower(parameters, dtype), box.upper(parameters, dtype)
    xp, least = _namespace(lower, upper), _ROUNDINGS * float(np.finfo(dtype).eps)
    if xp is np and not (upper < lower).any():
        return domain, np.zeros(shape, bool)
    xp = _namespace(*parameters)
    terms = xp.maximum(*(side.magnitude(parameters, dtype) for side in (box.lower, box.upper)))
    scale = xp.where(
        (lower >= 0) & (upper <= 0), xp.minimum(sides.largest(parameters, dtype), 1), 0
    )
    crossed = upper + max(least, _OF_TERMS) * terms + max(least, _OF_MODEL) * scale < lower
    crossed = xp.broadcast_to(crossed, (shape[0], crossed.shape[-1]))
    box = replace(box, lower=lower, upper=moved(upper, lower, upper < lower))
    if isinstance(domain, Product):
        box = replace(domain, classes=(box, *domain.classes[1:]))
    return box, xp.pad(crossed, ((0, 0), (0, shape[1] - crossed.shape[1])))
