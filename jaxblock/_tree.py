"""Immutable pytrees, conversion of user numbers, and reductions across `vmap` lanes."""

import copy
import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock import _checkpoints

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` class as structure rather than data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree that is rebuilt without calling `__init__`.

    JAX rebuilds pytrees from batched leaves, axis numbers and placeholders, none of which would
    pass the checks in a constructor.
    """
    own = vars(cls)
    dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in own)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(f.name for f in fields if f.metadata.get("static"))
    data = tuple(f.name for f in fields if f.name not in fixed)

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in data], tuple([getattr(self, n) for n in fixed])

    def flatten_with_keys(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> T:
        self = object.__new__(cls)
        vars(self).update(zip(fixed + data, (*structure, *children), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    _checkpoints.register(cls)
    return cls


def assign(self: object, **fields: Any) -> None:
    """Set the fields of a frozen instance, from its constructor."""
    vars(self).update(fields)


def replace(self: T, **fields: Any) -> T:
    """A copy of a `pytree` instance with other fields, unchecked."""
    other = copy.copy(self)
    assign(other, **fields)
    return other


def as_float(value: Any, name: str) -> Array:
    """A JAX array of floats. Python scalars and integers stay weakly typed."""
    if type(value) is np.ndarray and value.dtype in (np.float32, np.float64):
        return jax.device_put(value.copy())  # `jnp.array` would compile a program for each shape
    try:
        array = value if isinstance(value, Array) else jnp.array(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, not {array.dtype}")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while it is traced or partly on other hosts."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        return None
    return np.asarray(value)


def columns(value: Any) -> Array:
    """Per-entry data, `()`, `(n,)` or `(N, n)`, in the solver's layout of one column per block."""
    return jnp.atleast_2d(value).T


@jax.custom_batching.custom_vmap
def any_lane(flags: Array) -> Array:
    """`flags` itself, but under `vmap` the elementwise `any` over the lanes, unbatched.

    With such a predicate `while_loop` does not select its whole carry on each turn, and `cond`
    does not run both branches.
    """
    return flags


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(flags.any(axis=0) if batched[0] else flags), False


@jax.custom_batching.custom_vmap
def lane_sum(values: Array) -> Array:
    """`values` itself, but under `vmap` the sum over the lanes, unbatched."""
    return values


@lane_sum.def_vmap
def _lane_sum_batched(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return lane_sum(values.sum(axis=0) if batched[0] else size * values), False


def subtract(a: T, b: T) -> T:
    """`a - b`, leaf by leaf."""
    return jax.tree.map(jnp.subtract, a, b)


def select(condition: Array, new: T, old: T) -> T:
    """`new` where the scalar condition holds, else `old`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def update_if(condition: Array, update: Any, old: T) -> T:
    """`update()` if the condition holds, else `old`. Skipped when no `vmap` lane needs it."""
    return jax.lax.cond(any_lane(condition), lambda: select(condition, update(), old), lambda: old)
