"""What the published methods share: the options sigma and tau, and the rule that adapts sigma."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import repeat, select
from jaxblock.methods.base import Method

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Penalised(Method):
    """A method with a penalty `sigma`, which adapts when it is None, and a step length `tau`."""

    sigma: float | None = None
    tau: float = 1.0
    _longest: ClassVar[float] = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise ValueError(f"sigma must be positive and finite, or None, not {self.sigma}")
        if not 0 < self.tau < self._longest:
            raise ValueError(f"tau must lie between 0 and {self._longest:.6g}, not {self.tau}")

    def repeat(self, body: Callable[[T], T], carry: T, budget: Array) -> T:
        """Apply `body` `min(check_every, budget)` times. Each `vmap` lane has its own budget."""
        count = jnp.minimum(budget, self.check_every)
        return repeat(
            lambda c: c[0] < count,
            lambda c: (c[0] + 1, select(c[0] < count, body(c[1]), c[1])),
            (jnp.int32(0), carry),
            self.check_every,
        )[1]


def window_ends(steps: Array, began: Array) -> Array:
    """Whether sigma may change. The windows grow geometrically, so it changes ever more rarely."""
    return steps - began >= jnp.maximum(4, began // 3)


def balanced(value: Array, up: Array, down: Array, centre: Array | float) -> Array:
    """`sqrt(value sqrt(up / down))`, within 10 times `value` and `eps^-0.4` times `centre`."""
    ratio = jnp.sqrt(up / down) / value
    value = value * jnp.sqrt(jnp.clip(jnp.where(jnp.isnan(ratio), 1, ratio), 1e-2, 1e2))
    span = float(jnp.finfo(value.dtype).eps) ** -0.4
    return jnp.clip(value, centre / span, centre * span)
