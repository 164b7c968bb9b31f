"""Smooth separable costs. Each gives only its value: `jax.grad` supplies the Newton steps."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, assign, columns, pytree, replace, static
from jaxblock.prox.base import Bounds, Claim, Function, clip, intersect, with_infinities
from jaxblock.prox.checked import bound, opened
from jaxblock.prox.newton import derivative, newton_prox


class SmoothFunction(Function):
    @property
    def separable(self) -> bool:
        return True

    @property
    def smooth(self) -> Function:
        return self

    def prox(
        self,
        u: Array,
        sigma: Array,
        within: Bounds = (None, None),
        guess: Array | None = None,
        steps: int | None = None,
    ) -> Array:
        lower, upper = with_infinities(intersect(within, self.bounds()))
        guess = clip(u if guess is None else guess, self.bracket(u, sigma))
        arrays = (u, sigma, lower, upper, jax.lax.stop_gradient(guess))
        return newton_prox(
            steps, self, *(jnp.broadcast_to(jnp.asarray(a, u.dtype), u.shape) for a in arrays)
        )

    def bracket(self, u: Array, sigma: Array) -> Bounds:
        """Limits on the prox that are so close that one Newton step between them is good."""
        return None, None

    def slope(self, x: Array, target: Array) -> Array:
        return derivative(self, x)


@pytree
class Kleinrock(SmoothFunction):
    """The delay `sum_j x_j / (capacity_j - x_j)`, for `0 <= x < capacity`.

    `capacity` is a scalar, `(n,)` or `(N, n)`. An infinite capacity costs nothing, and a zero
    capacity carries nothing.
    """

    capacity: Array

    def __init__(self, capacity: Any) -> None:
        assign(self, capacity=as_float(capacity, "capacity"))
        self.validate()

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        yield "capacity must not be negative", lambda capacity: capacity >= 0, [self.capacity]

    def bounds(self) -> Bounds:
        return 0.0, self.capacity

    def value(self, x: Array) -> Array:
        limited = jnp.isfinite(self.capacity) & (self.capacity > 0)
        return jnp.where(limited, x / jnp.where(limited, self.capacity - x, 1), 0)


@pytree
class BPR(SmoothFunction):
    """Total travel time `sum_j free_flow_time_j x_j (1 + b_j (x_j / capacity_j)^power_j)`, x >= 0.

    Each parameter is a scalar, `(n,)` or `(N, n)`. With `b / (power + 1)` for `b` this is the
    potential whose minimum is the user equilibrium.
    """

    free_flow_time: Array
    capacity: Array
    b: Array
    power: Array

    def __init__(self, free_flow_time: Any, capacity: Any, b: Any = 0.15, power: Any = 4) -> None:
        given = {"free_flow_time": free_flow_time, "capacity": capacity, "b": b, "power": power}
        assign(self, **{name: as_float(value, name) for name, value in given.items()})
        self.validate()

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        yield "capacity must be positive", lambda capacity: capacity > 0, [self.capacity]
        for name in ("free_flow_time", "b", "power"):
            yield f"{name} must not be negative", lambda value: value >= 0, [getattr(self, name)]

    def bounds(self) -> Bounds:
        return 0.0, None

    def value(self, x: Array) -> Array:
        # The power is kept away from zero, where its higher derivatives may be infinite.
        loaded = jnp.isfinite(self.capacity) & (x > 0)
        capacity = jnp.where(loaded, self.capacity, 1)
        load = jnp.exp(self.power * jnp.log(jnp.where(loaded, x, 1) / capacity))
        return self.free_flow_time * x * (1 + self.b * jnp.where(loaded, load, self.power == 0))


@pytree
class Separable(SmoothFunction):
    """`sum_j fn(x_j, *params_j)` for a smooth convex `fn` of a scalar, written with JAX.

    Each parameter is a scalar, `(n,)` or `(N, n)`.
    `fn` must be defined inside the group's `Box` or `NonNegative` domain, and may have a pole on
    its edge. With any other domain it must be defined everywhere.
    """

    params: tuple[Array, ...]
    fn: Callable[..., Array] = static()
    held: tuple[Array, ...] = ()

    def __init__(self, fn: Callable[..., Array], *params: Any) -> None:
        if not callable(fn):
            raise TypeError(f"Separable's fn must be callable, not {type(fn).__name__}")
        assign(self, fn=fn, params=tuple(as_float(p, "a parameter of Separable") for p in params))

    def value(self, x: Array) -> Array:
        fn = jnp.vectorize(bound(self.fn, self.held))
        return fn(*jnp.broadcast_arrays(x, *self.params)).astype(x.dtype)

    def claims(self) -> Iterator[Claim]:
        return super(Separable, replace(self, held=())).claims()

    def in_columns(self) -> Self:
        return replace(self, params=tuple(map(columns, self.params)))

    @property
    def has_functions(self) -> bool:
        return True

    def closed(self, size: int, dtype: np.dtype, strict: bool) -> Self:
        if self.held:
            return self
        fn, held = opened(self.fn, [()] * (1 + len(self.params)), dtype, strict)
        return replace(self, fn=fn, held=held)
