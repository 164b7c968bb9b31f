"""Functions whose proximal map is given in closed form."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, assign, pytree, replace, static
from jaxblock.prox.base import Claim, Function, UserTerm, safe_norm, stacked_flags
from jaxblock.prox.checked import bound, checked, opened
from jaxblock.prox.hinge import Kinked


def block_claim(name: str, value: Any) -> Claim:
    """The sizes that one number per block implies. It is a scalar or `(N,)`."""
    shape = jnp.shape(value)
    if len(shape) > 1:
        raise ValueError(f"{name} has shape {shape}, but must be a scalar or (N,)")
    return name, shape, shape[0] if shape else None, None


@pytree
class Weighted(Function):
    weight: Array

    def __init__(self, weight: Any = 1.0) -> None:
        assign(self, weight=as_float(weight, "weight"))
        self.validate()

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        yield "weight must not be negative", lambda weight: weight >= 0, [self.weight]


@pytree
class L1(Weighted, Kinked):
    """`sum_j weight_j |x_j|`. `weight` is a scalar, `(n,)` or `(N, n)`."""

    __init__ = Weighted.__init__

    @property
    def kink(self) -> tuple[Array, Array]:
        return self.weight, self.weight


class OfBlock(Weighted):
    """A function of a whole block, with one weight for each."""

    def claims(self) -> Iterator[Claim]:
        yield block_claim("weight", self.weight)

    def in_columns(self) -> Self:
        return self


@pytree
class L2Norm(OfBlock):
    """`weight * norm(x)` for each block. `weight` is a scalar or `(N,)`."""

    __init__ = OfBlock.__init__

    def value(self, x: Array) -> Array:
        return self.weight * safe_norm(x)

    def prox(self, u: Array, sigma: Array, *_: Any, **__: Any) -> Array:
        norm, threshold = safe_norm(u), sigma * self.weight
        return jnp.where(norm <= threshold, 0, 1 - threshold / jnp.where(norm > 0, norm, 1)) * u


@pytree
class Prox(UserTerm, Function):
    """A closed convex function of one block, given by its value and its proximal map.

    `value(x, *params)` is a scalar, and `prox(u, step, *params)` minimises
    `value(x) + |x - u|^2 / (2 step)` for a scalar `step`. `stacked` is as for `Projection`.
    """

    params: tuple[Array, ...]
    value_fn: Callable[..., Array] = static()
    prox_fn: Callable[..., Array] = static()
    stacked: tuple[bool, ...] = static()
    held: tuple[tuple[Array, ...], ...] = ((), ())

    def __init__(
        self,
        value: Callable[..., Array],
        prox: Callable[..., Array],
        *params: Any,
        stacked: bool | tuple[bool, ...] = False,
    ) -> None:
        assign(self, value_fn=value, prox_fn=prox, stacked=stacked_flags(stacked, len(params)))
        assign(self, params=tuple(as_float(param, "a parameter of Prox") for param in params))

    def value(self, x: Array) -> Array:
        return self.over_blocks(self._value(), x)

    def _value(self) -> Callable[..., Array]:
        return checked(bound(self.value_fn, self.held[0]), "Prox's value", scalar=True)

    def _prox(self) -> Callable[..., Array]:
        return checked(bound(self.prox_fn, self.held[1]), "Prox's prox")

    def closed(self, size: int, dtype: np.dtype, strict: bool) -> Self:
        if any(self.held):
            return self
        value, first = opened(self._value(), [(size,), *self.param_shapes()], dtype, False)
        prox, second = opened(self._prox(), [(size,), (), *self.param_shapes()], dtype, strict)
        value, prox = value if first else self.value_fn, prox if second else self.prox_fn
        return replace(self, value_fn=value, prox_fn=prox, held=(first, second))

    def prox(self, u: Array, sigma: Array, *_: Any, **__: Any) -> Array:
        return self.over_blocks(self._prox(), u, jnp.broadcast_to(sigma, u.shape)[0])
