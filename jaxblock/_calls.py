"""A JAX primitive that calls a function which JAX's transformations do not look into.

A solve is one such call, and its derivative another. That buys three things:

- The function is traced once, when the caller's program is lowered, and with 64-bit types on if it
  wants them. Only the caller's own types cross the call, so x64 may be off outside.
- Outside `jit` it is given numbers, under `vmap` too, and can compile its stages as it needs them.
- It may batch itself, so JAX batches none of its loops.

Each transformation of a call is a call of the transformed function.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxblock._stages import stage, traced
from jaxblock._target import holding, lowering_for, using
from jaxblock._tree import BATCHED, pytree, varying

T = TypeVar("T")
Types = tuple[jax.ShapeDtypeStruct, ...]


class Program:
    """A function from arrays to a list of arrays. Equal programs share their compiled code."""

    def __call__(self, *arrays: Any) -> list[Any]:
        raise NotImplementedError

    def run(self, *arrays: Any) -> list[Any]:
        """The same, outside a trace."""
        return _compiled(self, *arrays)

    def batched(self, size: int, mapped: tuple[bool, ...]) -> "Program":
        """The program for a leading axis on the `mapped` arguments, and on every result."""
        return _Mapped(self, mapped)

    def announce(self, results: Sequence[int] | None) -> None:
        """Warn of what the caller should know about these results, or about all."""

    def check_traceable(self) -> None:
        """Raise if the program works only outside a trace."""


@stage(static=1)
def _compiled(program: Program, *arrays: Any) -> list[Any]:
    return program(*arrays)


@dataclass(frozen=True)
class Applied(Program):
    """`function(*static, *arguments)`, for arguments of this `structure`."""

    function: Any
    static: tuple[Any, ...]
    structure: Any

    def __call__(self, *arrays: Any) -> list[Any]:
        return jax.tree.leaves(self.function(*self.static, *self.structure.unflatten(arrays)))


@dataclass(frozen=True)
class _Sharing(Applied):
    """Under `vmap`, its results that are the same in all lanes stay so. That takes a trace."""


def substituted(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, others, strict=True))
    return [new.get(k, value) for k, value in enumerate(values)]


@dataclass(frozen=True)
class _Mapped(Program):
    inner: Program
    mapped: tuple[bool, ...]
    varied: tuple[bool, ...] | None = None  # the results that get the axis, if not all

    def __call__(self, *arrays: Any) -> list[Any]:
        with BATCHED.entered():
            return jax.vmap(self.inner.__call__, _axes(self.mapped), self._out_axes)(*arrays)

    @property
    def _out_axes(self) -> Any:
        return 0 if self.varied is None else [*_axes(self.varied)]

    def announce(self, results: Sequence[int] | None) -> None:
        self.inner.announce(results)


def _axes(mapped: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if m else None for m in mapped)


@dataclass(frozen=True)
class _Tangent(Program):
    """From the arguments and the tangents of those `moving`, to the tangents of the `results`."""

    inner: Program
    moving: tuple[int, ...]
    results: tuple[int, ...]

    def __call__(self, *arrays: Any) -> list[Any]:
        primals, tangents = arrays[: -len(self.moving)], arrays[-len(self.moving) :]

        def moved(*values: Any) -> list[Any]:
            outputs = self.inner(*substituted(primals, self.moving, values))
            return [outputs[k] for k in self.results]

        return jax.jvp(moved, tuple(primals[k] for k in self.moving), tangents)[1]


@dataclass(frozen=True)
class _Transposed(Program):
    """From the known arguments and the cotangents of `results`, to those of the `linear` ones."""

    inner: Program
    linear: tuple[int, ...]
    types: Types
    results: tuple[int, ...]

    def __call__(self, *arrays: Any) -> list[Any]:
        known, cotangents = arrays[: -len(self.results)], arrays[-len(self.results) :]

        def linear(*values: Any) -> list[Any]:
            arguments = list(known)
            for k, value in zip(self.linear, values, strict=True):
                arguments.insert(k, value)
            outputs = self.inner(*arguments)
            return [outputs[k] for k in self.results]

        return list(jax.linear_transpose(linear, *self.types)(list(cotangents)))


_CALL = Primitive("jaxblock")
_CALL.multiple_results = True


def call(program: Program, arrays: Sequence[Any], like: T, x64: bool) -> T:
    """`program(*arrays)`, whose results are the leaves of a tree `like` this one."""
    leaves, structure = jax.tree.flatten(like)
    results = _CALL.bind(*arrays, program=program, types=_types(leaves), x64=x64)
    return jax.tree.unflatten(structure, results)


def applied(function: Callable[..., T], arguments: tuple[Any, ...], x64: bool) -> T:
    """`function(*arguments)` as a call, which has no derivative."""
    arrays, structure = jax.tree.flatten(arguments)
    arrays = jax.lax.stop_gradient(arrays) if traced(arrays) else arrays
    types = _types([*map(jax.typeof, arrays)])
    like = _shapes(function, structure, types, x64)
    return call(_Sharing(function, (), structure), arrays, like, x64)


@functools.lru_cache(maxsize=64)
def _shapes(function: Any, structure: Any, types: Types, x64: bool) -> Any:
    with _widened(x64):
        return jax.eval_shape(function, *structure.unflatten(types))


@pytree
class Bits:
    """A float64 array as pairs of words, which stay whole where x64 is off."""

    words: Array


def in_bits(tree: T) -> T:
    def one(a: Array) -> Any:
        return Bits(jax.lax.bitcast_convert_type(a, jnp.uint32)) if a.dtype == jnp.float64 else a

    return jax.tree.map(one, tree)


def from_bits(tree: T) -> T:
    def one(a: Any) -> Array:
        return jax.lax.bitcast_convert_type(a.words, jnp.float64) if isinstance(a, Bits) else a

    return jax.tree.map(one, tree, is_leaf=lambda a: isinstance(a, Bits))


def _types(values: Sequence[Any], lead: tuple[int, ...] = ()) -> Types:
    return tuple(jax.ShapeDtypeStruct((*lead, *a.shape), a.dtype) for a in values)


def _widened(x64: bool) -> Any:
    return jax.enable_x64(True) if x64 else contextlib.nullcontext()


@_CALL.def_impl
def _run(*arrays: Any, program: Program, types: Types, x64: bool) -> list[Any]:
    program.announce(None)
    with _widened(x64), using(holding(arrays)):
        return program.run(*arrays)


@_CALL.def_abstract_eval
def _abstract(*arrays: Any, program: Program, types: Types, x64: bool) -> list[Any]:
    program.check_traceable()
    return [jax.core.ShapedArray(t.shape, t.dtype) for t in types]


def _lower(context: Any, *arrays: Any, program: Program, types: Types, x64: bool) -> Any:
    program.announce(None)
    with _widened(x64), using(lowering_for(context.module_context)):
        return mlir.lower_fun(program.__call__, multiple_results=True)(context, *arrays)


def _batch(axis: Any, arrays: Any, axes: Any, *, program: Program, types: Types, x64: bool) -> Any:
    mapped = tuple(a is not None for a in axes)
    if not any(mapped):
        return call(program, arrays, list(types), x64), [None] * len(types)
    program.check_traceable()
    moved = [jnp.moveaxis(a, k, 0) if k else a for a, k in zip(arrays, axes, strict=True)]
    varied, batched = [True] * len(types), program.batched(axis.size, mapped)
    if isinstance(program, _Sharing):

        def probed(*arrays: Any) -> None:
            varied[:] = varying(arrays[mapped.index(True)], program(*arrays))

        with _widened(x64):
            jax.eval_shape(jax.vmap(probed, _axes(mapped)), *_types(moved))
        batched = _Mapped(program, mapped, tuple(varied))
    like = [_types([t], (axis.size,))[0] if m else t for t, m in zip(types, varied, strict=True)]
    return call(batched, moved, like, x64), _axes(varied)


def _jvp(primals: Any, tangents: Any, *, program: Program, types: Types, x64: bool) -> Any:
    moving = tuple(k for k, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    results = tuple(k for k, t in enumerate(types) if jnp.issubdtype(t.dtype, jnp.floating))
    outputs = call(program, primals, list(types), x64)
    arrays, like = [*primals, *(tangents[k] for k in moving)], [types[k] for k in results]
    changes = call(_Tangent(program, moving, results), arrays, like, x64)
    zeros = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in outputs]
    return outputs, substituted(zeros, results, changes)


def _transpose(cotangents: Any, *arrays: Any, program: Program, types: Types, x64: bool) -> Any:
    linear = tuple(k for k, a in enumerate(arrays) if ad.is_undefined_primal(a))
    results = tuple(k for k, c in enumerate(cotangents) if not isinstance(c, ad.Zero))
    if not results:
        return [None] * len(arrays)
    program.announce(results)
    like = _types([arrays[k].aval for k in linear])
    known = [a for k, a in enumerate(arrays) if k not in linear] + [cotangents[k] for k in results]
    found = call(_Transposed(program, linear, like, results), known, list(like), x64)
    return substituted([None] * len(arrays), linear, found)


mlir.register_lowering(_CALL, _lower)
batching.fancy_primitive_batchers[_CALL] = _batch
ad.primitive_jvps[_CALL] = _jvp
ad.primitive_transposes[_CALL] = _transpose
