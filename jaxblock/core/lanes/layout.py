"""`vmap` that keeps the lane axis last in memory.

JAX moves that axis to the front at most operations. XLA's CPU kernels vectorise along the last axis
only, which on small blocks is a few entries long. So a function's jaxpr is evaluated here, with a
rule for each operation that would move the axis. Any other goes through `jax.vmap`, which is always
right and at worst transposes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxblock._tree import varying
from jaxblock.linalg.operators import unfused

_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "pow", "square"}
_ELEMENTWISE |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n", "is_finite"}
_ELEMENTWISE |= {"convert_element_type", "sqrt", "exp", "log"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
# The most terms of a sum that are written out at a time.
_SHORT = 16
# From this many entries in a lane, a reduction is worth a second kernel.
_LONG = 64


class Value(NamedTuple):
    """If `mapped`, the array has one more axis, at the end."""

    array: Any
    mapped: bool


Values = list[Value]


def mapped_outputs(f: Callable[..., Any], arguments: Sequence[Value]) -> list[bool]:
    """Which leaves of `f(*arguments)` differ between lanes."""
    found: list[bool] = []

    def probed(*arrays: Any) -> None:
        lane = next(a for a, v in zip(arrays, arguments, strict=True) if v.mapped)
        found[:] = varying(lane, jax.tree.leaves(f(*arrays)))

    jax.eval_shape(_vmapped(probed, arguments, 0), *(v.array for v in arguments))
    return found


def _vmapped(f: Callable[..., Any], arguments: Sequence[Value], out_axes: Any) -> Any:
    return jax.vmap(f, tuple(-1 if v.mapped else None for v in arguments), out_axes)


def lanes_last(f: Callable[..., Any], arguments: Values, size: int) -> Values:
    """The leaves of `f` in each of `size` lanes."""
    lane = [
        jax.ShapeDtypeStruct(t.shape[: t.ndim - mapped], t.dtype, weak_type=t.weak_type)
        for t, mapped in ((jax.typeof(v.array), v.mapped) for v in arguments)
    ]
    return _Evaluator(size).closed(jax.make_jaxpr(f)(*lane), arguments)


class _Evaluator:
    """A rule is a method named after its primitive. It returns None where it does not apply."""

    def __init__(self, size: int) -> None:
        self.size = size

    def closed(self, closed: Any, arguments: Values) -> Values:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [Value(a, False) for a in getattr(closed, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + arguments, strict=True))

        def read(atom: Any) -> Value:
            return Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            with eqn.ctx.manager:
                results = self.equation(eqn, [*map(read, eqn.invars)])
            values.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def equation(self, eqn: JaxprEqn, inputs: Values) -> Values:
        name, arrays = eqn.primitive.name, [v.array for v in inputs]
        if name in _CALLS:
            return self.closed(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
        bind = _bound(eqn)
        if not any(v.mapped for v in inputs):
            return [Value(a, False) for a in bind(*arrays)]
        if name in _ELEMENTWISE:
            shape = _shape(eqn)
            return [Value(bind(*(self.spread(v, shape) for v in inputs))[0], True)]
        rule = getattr(self, f"_{name.replace('-', '_')}", None)
        if rule is not None and (result := rule(eqn, *inputs)) is not None:
            return result if isinstance(result, list) else [Value(result, True)]
        ordinary = not any(hasattr(p, "eqns") for p in jax.tree.leaves([*eqn.params.values()]))
        mapped = [True] * len(eqn.outvars) if ordinary else mapped_outputs(bind, inputs)
        results = _vmapped(bind, inputs, [-1 if m else None for m in mapped])(*arrays)
        return [*map(Value, results, mapped)]

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """The value in every lane, broadcast to `shape`."""
        rank = jnp.ndim(value.array) - value.mapped
        shape = jnp.shape(value.array)[:rank] if shape is None else shape
        axes = (*range(rank), *[len(shape)] * value.mapped)
        return lax.broadcast_in_dim(value.array, (*shape, self.size), axes)

    def _as(self, values: Values, mapped: Sequence[bool]) -> list[Any]:
        return [self.spread(v) if m else v.array for v, m in zip(values, mapped, strict=True)]

    def _optimization_barrier(self, eqn: JaxprEqn, *inputs: Value) -> Values:
        arrays = lax.optimization_barrier([v.array for v in inputs])
        return [Value(a, v.mapped) for a, v in zip(arrays, inputs, strict=True)]

    def _broadcast_in_dim(self, eqn: JaxprEqn, x: Value) -> Array:
        shape, axes = _shape(eqn), eqn.params["broadcast_dimensions"]
        return lax.broadcast_in_dim(x.array, (*shape, self.size), (*axes, len(shape)))

    def _reshape(self, eqn: JaxprEqn, x: Value) -> Array | None:
        reordered = eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None
        return None if reordered else lax.reshape(x.array, (*_shape(eqn), self.size))

    _squeeze = _reshape

    def _transpose(self, eqn: JaxprEqn, x: Value) -> Array:
        return lax.transpose(x.array, (*eqn.params["permutation"], x.array.ndim - 1))

    def _concatenate(self, eqn: JaxprEqn, *pieces: Value) -> Array:
        return lax.concatenate([*map(self.spread, pieces)], eqn.params["dimension"])

    def _slice(self, eqn: JaxprEqn, x: Value) -> Array:
        starts, limits, strides = (
            eqn.params[k] for k in ("start_indices", "limit_indices", "strides")
        )
        return lax.slice(x.array, (*starts, 0), (*limits, self.size), strides and (*strides, 1))

    def _pad(self, eqn: JaxprEqn, x: Value, fill: Value) -> Array | None:
        margins = (*eqn.params["padding_config"], (0, 0, 0))
        return None if fill.mapped else lax.pad(x.array, fill.array, margins)

    def _reduce(self, eqn: JaxprEqn, *inputs: Value) -> Values | None:
        operands, starts = inputs[: len(inputs) // 2], inputs[len(inputs) // 2 :]
        if any(v.mapped for v in starts):
            return None
        arrays, zeros = [*map(self.spread, operands)], [v.array for v in starts]
        shape, axes = arrays[0].shape, eqn.params["dimensions"]
        # XLA vectorises a reduction, and what computes its operands, only if it can unroll it.
        cuts = [(k, axis) for k in (2, 3) for axis in axes if shape[axis] % k == 0]
        if cuts and math.prod(shape[:-1]) >= _LONG:
            k, axis = cuts[0]
            groups = [a.reshape(*shape[:axis], -1, k, *shape[axis + 1 :]) for a in arrays]
            arrays = _bound(eqn, dimensions=(axis + 1,))(*groups, *zeros)
        return [Value(a, True) for a in _bound(eqn)(*arrays, *zeros)]

    def _reduce_sum(self, eqn: JaxprEqn, x: Value) -> Array:
        axes = eqn.params["axes"]
        terms = jnp.moveaxis(x.array, axes, range(len(axes)))
        return _written_out(
            terms.reshape(math.prod(terms.shape[: len(axes)]), *terms.shape[len(axes) :])
        )

    def _gather(self, eqn: JaxprEqn, x: Value, index: Value) -> Array | None:
        numbers, sizes = eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(_shape(eqn))))
        bind = _bound(eqn, dimension_numbers=numbers, slice_sizes=(*sizes, self.size))
        return None if index.mapped else bind(x.array, index.array)[0]

    def _scatter_add(self, eqn: JaxprEqn, x: Value, index: Value, terms: Value) -> Array | None:
        numbers, last = eqn.params["dimension_numbers"], jnp.ndim(terms.array) - terms.mapped
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, last))
        bind = _bound(eqn, dimension_numbers=numbers)
        return None if index.mapped else bind(self.spread(x), index.array, self.spread(terms))[0]

    def _dynamic_update_slice(self, eqn: JaxprEqn, x: Value, new: Value, *at: Value) -> Any:
        if not at or any(v.mapped for v in at):
            return None
        start = (*(v.array for v in at), jnp.zeros_like(at[0].array))
        return _bound(eqn)(self.spread(x), self.spread(new), *start)[0]

    def _dot_general(self, eqn: JaxprEqn, *sides: Value) -> Array | None:
        (summed, shared), dtype = eqn.params["dimension_numbers"], _aval(eqn).dtype
        if len(summed[0]) != 1 or any(v.array.dtype != dtype for v in sides):
            return None
        # Each side as (the shared axes, the summed axis, the others).
        lead, orders = len(shared[0]), zip(sides, shared, summed, strict=True)
        a, b = (jnp.moveaxis(v.array, (*own, *k), range(lead + 1)) for v, own, k in orders)
        if not lead and b.ndim - sides[1].mapped == 1:
            a, b = (self.spread(Value(x, v.mapped)) for x, v in zip((a, b), sides, strict=True))
            return _written_out(a * jnp.expand_dims(b, range(1, a.ndim - 1)))
        if all(v.mapped for v in sides):
            return None
        # The lanes become columns of one product. XLA is slow with a matrix that it must transpose.
        matrix, columns = (b, a) if sides[0].mapped else (a, b)
        matrix = lax.optimization_barrier(jnp.moveaxis(matrix, lead, -1))
        # Fused with the flattening of its columns, the kernel before would not be vectorised.
        columns = unfused(columns) if math.prod(columns.shape[lead + 1 : -1]) > 1 else columns
        numbers = ((matrix.ndim - 1,), (lead,)), (tuple(range(lead)),) * 2
        product = lax.dot_general(matrix, columns, numbers, precision="highest")
        own = range(lead, matrix.ndim - 1)
        return jnp.moveaxis(product, own, range(-1 - len(own), -1)) if sides[0].mapped else product

    def _cond(self, eqn: JaxprEqn, index: Value, *inputs: Value) -> Values | None:
        if index.mapped or eqn.params.get("branches_platforms"):
            return None
        mapped = mapped_outputs(_bound(eqn), [index, *inputs])
        branches = [
            lambda branch=branch: self._as(self.closed(branch, [*inputs]), mapped)
            for branch in eqn.params["branches"]
        ]
        return [*map(Value, lax.switch(index.array, branches), mapped)]

    def _while(self, eqn: JaxprEqn, *inputs: Value) -> Values | None:
        a = eqn.params["cond_nconsts"]
        b, mapped = a + eqn.params["body_nconsts"], mapped_outputs(_bound(eqn), inputs)

        def call(name: str, constants: Sequence[Value], carry: list[Any]) -> Values:
            return self.closed(eqn.params[name], [*constants, *map(Value, carry, mapped)])

        first = self._as([*inputs[b:]], mapped)
        if call("cond_jaxpr", inputs[:a], first)[0].mapped:
            return None
        last = lax.while_loop(
            lambda carry: call("cond_jaxpr", inputs[:a], carry)[0].array,
            lambda carry: self._as(call("body_jaxpr", inputs[a:b], carry), mapped),
            first,
        )
        return [*map(Value, last, mapped)]


def _written_out(terms: Array) -> Array:
    """The sum along the first axis. XLA vectorises only a short one that is written out."""
    while len(terms) > 1:
        count = max((k for k in range(2, _SHORT + 1) if len(terms) % k == 0), default=0)
        if not count:
            return terms.sum(axis=0)
        first, *others = jnp.split(terms, count)
        terms = sum(others, first)
    return terms.sum(axis=0)


def _aval(eqn: JaxprEqn) -> Any:
    return eqn.outvars[0].aval


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return _aval(eqn).shape


def _bound(eqn: JaxprEqn, **changes: Any) -> Callable[..., list[Any]]:
    """The equation as a function, with a list of results."""

    def bind(*arrays: Any) -> list[Any]:
        results = eqn.primitive.bind(*arrays, **eqn.params | changes)
        return [*results] if eqn.primitive.multiple_results else [results]

    return bind
