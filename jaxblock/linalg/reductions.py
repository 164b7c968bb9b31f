"""Several maxima and sums in one pass over each shape of array.

Separate reductions each store their operand and compile several kernels; one variadic reduction
fuses with whatever produces its operands.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._target import on_cpu, on_one
from jaxblock._tree import HOT, LANES_LAST
from jaxblock.linalg.vectors import Vector

_ROWS_AT_ONCE = 8
# From this many entries, in rows of at least this length, `_halved` pays for its kernel.
_LARGE, _ROW = 2**14, 8
# Up to this many entries are reduced in one go.
_SMALL = 4096


class Reduction(NamedTuple):
    combine: Callable[[Array, Array], Array]
    arrays: list[Any]


def _arrays(values: Iterable[Any], summed: bool) -> Iterator[Any]:
    """The arrays in them. In a sum, an entry that a vector's blocks share counts for each."""
    for value in values:
        if isinstance(value, Vector):
            for array, shape in zip(value.arrays, value.space.layout, strict=True):
                if array.size and math.prod(shape):
                    copies = math.prod(shape) // math.prod(array.shape[-len(shape) :])
                    yield array * copies if summed and copies > 1 else array
        elif value is not None and jnp.size(value):
            yield value


def largest(values: Iterable[Any]) -> Reduction:
    """The largest absolute entry of the arrays and vectors that are not None, or 0. For `fold`."""
    return Reduction(jax.lax.max, [abs(a) for a in _arrays(values, False)])


def total(values: Iterable[Any]) -> Reduction:
    """The sum of all entries of the arrays and vectors that are not None. For `fold`."""
    return Reduction(jax.lax.add, list(_arrays(values, True)))


def fold(dtype: Any, *reductions: Reduction) -> list[Array]:
    """The scalar result of each reduction."""
    # Small arrays are padded to one length, and so share a kernel.
    common = max((jnp.size(a) for _, arrays in reductions for a in arrays), default=0)
    padded = common <= _SMALL and on_one() and not (HOT or LANES_LAST)
    by_shape: dict[tuple[int, ...], dict[int, Array]] = {}
    for k, (combine, arrays) in enumerate(reductions):
        for array in arrays:
            array = jnp.asarray(array).astype(dtype)
            if padded:
                array = jnp.pad(array.ravel(), (0, common - array.size))
            merged = by_shape.setdefault(array.shape, {})
            merged[k] = combine(merged[k], array) if k in merged else array
    results: list[list[Array]] = [[] for _ in reductions]
    for shape, merged in by_shape.items():
        combines, values = [reductions[k].combine for k in merged], list(merged.values())
        # Going axis by axis bounds the rounding error of a sum, and lets threads share the work.
        if len(shape) == 2 and min(shape) > 2 and math.prod(shape) > _SMALL:
            values = reduce(combines, _halved(combines, values), (1,))
        for k, value in zip(merged, reduce(combines, values, range(values[0].ndim)), strict=True):
            results[k].append(value)
    return [
        functools.reduce(reduction.combine, values) if values else jnp.zeros((), dtype)
        for reduction, values in zip(reductions, results, strict=True)
    ]


def _halved(combines: Sequence[Any], arrays: Sequence[Array]) -> Sequence[Array]:
    """Large `(n, N)` arrays with their rows combined in pairs.

    XLA's CPU back end vectorises a reduction, and so all that computes its operands, only if it
    can unroll it. Padding an odd `n` would prevent that.
    """
    n, count = arrays[0].shape
    if not on_cpu() or n < 2 or count < _ROW or n * count < _LARGE:
        return arrays
    halves = reduce(combines, [a[n % 2 :].reshape(-1, 2, count) for a in arrays], (1,))
    if n % 2 == 0:
        return halves
    firsts = zip(combines, halves, arrays, strict=True)
    return [h.at[:1].set(combine(h[:1], a[:1])) for combine, h, a in firsts]


def sum_to(arrays: Sequence[Array], shape: tuple[int, ...]) -> list[Array]:
    """Sum `(n, N)` arrays along the axes where `shape` has length 1."""
    add, (n, count) = [jax.lax.add] * len(arrays), arrays[0].shape
    if shape[1] == 1:
        arrays = _halved(add, arrays) if shape[0] == 1 else arrays
        arrays = [a[:, None] for a in reduce(add, arrays, (1,))]
    elif shape[0] == 1 and n > _ROWS_AT_ONCE**2:
        # XLA would walk down each column, missing the cache at every entry.
        padded = [jnp.pad(a, ((0, -len(a) % _ROWS_AT_ONCE), (0, 0))) for a in _halved(add, arrays)]
        arrays = reduce(add, [a.reshape(_ROWS_AT_ONCE, -1, count) for a in padded], (0,))
    if shape[0] == 1 < len(arrays[0]):
        return [a[None] for a in reduce(add, arrays, (0,))]
    return list(arrays)


def reduce(combines: Sequence[Any], arrays: Sequence[Array], axes: Iterable[int]) -> list[Array]:
    """Reduce arrays of one shape together, each from zero with its own operation."""
    axes = tuple(axes)
    if not axes:
        return list(arrays)
    if len(arrays) == 1:
        # XLA's CPU back end stores a lone operand and reduces it as a tree, in up to three kernels.
        # It would drop a second operand that went unused.
        result, top = reduce([*combines, jax.lax.max], [*arrays] * 2, axes)
        return [jnp.where(jnp.isnan(top), top, result)]
    return jax.lax.reduce(
        list(arrays),
        [jnp.zeros((), a.dtype) for a in arrays],
        lambda a, b: [f(p, q) for f, p, q in zip(combines, a, b, strict=True)],
        axes,
    )
