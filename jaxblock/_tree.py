"""Immutable pytrees, conversion of user numbers, and reductions across `vmap` lanes."""

import contextlib
import contextvars
import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock import _checkpoints
from jaxblock._target import on_cpu, on_one

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` class as structure rather than data."""
    return dataclasses.field(metadata={"static": True}, **options)


def optional() -> Any:
    """Mark a field that is part of the pytree only once it is set. Until then it reads as None.

    So an instance without it has the structure that earlier releases put in checkpoints.
    """
    return dataclasses.field(metadata={"optional": True}, default=None)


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
    later = tuple(f.name for f in fields if f.metadata.get("optional"))
    data = tuple(f.name for f in fields if f.name not in fixed + later)

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        """The structure ends with the names of the optional fields that are set."""
        present = tuple([name for name in later if name in vars(self)])
        structure = tuple([getattr(self, name) for name in fixed])
        return [getattr(self, name) for name in data + present], structure + present

    def flatten_with_keys(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(self)
        keys = map(jax.tree_util.GetAttrKey, data + structure[len(fixed) :])
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> T:
        self, names = object.__new__(cls), fixed + data + structure[len(fixed) :]
        vars(self).update(zip(names, (*structure[: len(fixed)], *children), strict=True))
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


def over_lanes(total: Any, values: Array) -> Array:
    """`jnp.sum` or `jnp.any` along the first axis. XLA makes three kernels of a long one."""
    rows = -(-len(values) // 32) if on_one() else 1
    values = jnp.pad(values, [(0, -len(values) % rows)] + [(0, 0)] * (values.ndim - 1))
    return total(values.reshape(1, rows, -1, *values.shape[1:]), (1, 2))[0]


@jax.custom_batching.custom_vmap
def any_lane(flags: Array) -> Array:
    """`flags` itself, but under `vmap` the elementwise `any` over the lanes, unbatched.

    With such a predicate `while_loop` does not select its whole carry on each turn, and `cond`
    does not run both branches.
    """
    return flags


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(over_lanes(jnp.any, flags) if batched[0] else flags), False


@jax.custom_batching.custom_vmap
def lane_sum(values: Array) -> Array:
    """`values` itself, but under `vmap` the sum over the lanes, unbatched."""
    return values


@lane_sum.def_vmap
def _lane_sum_batched(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return lane_sum(over_lanes(jnp.sum, values) if batched[0] else size * values), False


def varying(lane: Array, leaves: Sequence[Any]) -> list[bool]:
    """Inside a `vmap` that maps `lane`: which of the leaves differ between its lanes."""
    found: list[bool] = []

    @jax.custom_batching.custom_vmap
    def probe(*leaves: Any) -> Any:
        return leaves

    @probe.def_vmap
    def record(size: int, mapped: list[bool], *leaves: Any) -> Any:
        found[:] = found or mapped[1:]
        return leaves, tuple(mapped)

    probe(lane, *leaves)
    return found


def packed(values: Sequence[Any], dtype: Any) -> Array:
    """Scalars as one array. XLA makes one kernel of these selects, and of a stack one for each."""
    out, index = jnp.zeros(len(values), dtype), np.arange(len(values), dtype=np.int32)
    for k, value in enumerate(values):
        out = jax.lax.select(index == k, jnp.full(len(values), value, dtype), out)
    return out


def cast(tree: T, dtype: Any) -> T:
    """The tree with its floating-point arrays in this type."""

    def one(a: Any) -> Any:
        return jnp.asarray(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a

    return jax.tree.map(one, tree)


def subtract(a: T, b: T) -> T:
    """`a - b`, leaf by leaf."""
    return jax.tree.map(jnp.subtract, a, b)


def select(condition: Array, new: T, old: T) -> T:
    """`new` where the scalar condition holds, else `old`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


@jax.custom_batching.custom_vmap
def _in_lanes(value: Array) -> Array:
    """Whether `value` differs between the lanes of a `vmap`. A constant."""
    return jnp.zeros((), bool)


@_in_lanes.def_vmap
def _in_lanes_batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return jnp.ones((), bool), False


def update_if(condition: Array, update: Any, old: T, costly: bool = False) -> T:
    """`update()` if the condition holds, else `old`. Skipped when no `vmap` lane needs it.

    At a branch the host waits for an accelerator, so there only a `costly` update is skipped.
    """
    if not (costly or on_cpu()):
        return select(condition, update(), old)

    def updated() -> T:
        return select(condition | ~_in_lanes(condition), update(), old)

    return jax.lax.cond(any_lane(condition), updated, lambda: old)


def repeat(going: Callable[[T], Array], body: Callable[[T], T], carry: T, turns: int) -> T:
    """Apply `body` while any lane is `going`. It must leave the result of the others as it is.

    An accelerator takes a fixed number of `turns`, since the host would wait for it at each test.
    """
    if on_cpu():
        return jax.lax.while_loop(lambda carry: any_lane(going(carry)), body, carry)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(turns), lambda _, carry: body(carry), carry)


def unread(tree: T) -> T:
    """A carry that a loop's first turn ignores.

    A CPU would compile a kernel to fill it. An accelerator would copy it, or any two equal fills.
    """
    fills = itertools.count(2)
    return tree if on_cpu() else jax.tree.map(lambda a: jnp.full_like(a, next(fills)), tree)


def anew(fixed: T, varying: Array) -> T:
    """`fixed`, as if it changed with each turn of a loop, as `varying` does.

    XLA would otherwise hoist each expression in it out of the loop, into a kernel of its own.
    """
    return jax.lax.optimization_barrier((fixed, varying))[0]


def flatten(tree: Any) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose annotations hide the structure's methods from a type checker."""
    return jax.tree.flatten(tree)


class Scope:
    """A fact about the code that is traced inside `with scope.entered()`. It changes no result."""

    def __init__(self) -> None:
        self._inside = contextvars.ContextVar("inside", default=False)

    def __bool__(self) -> bool:
        return self._inside.get()

    @contextlib.contextmanager
    def entered(self, inside: bool = True) -> Iterator[None]:
        token = self._inside.set(inside)
        try:
            yield
        finally:
            self._inside.reset(token)


# The traced code stands for many lanes, so its arrays are larger than they look.
BATCHED = Scope()
# Those lanes are the last axis in memory, along which simple kernels are vectorised.
LANES_LAST = Scope()
# It runs a dozen times or more in each of those lanes, so a large product is worth its kernels.
REPEATED = Scope()
# The traced code runs so often that its speed counts for more than its compilation.
HOT = Scope()
