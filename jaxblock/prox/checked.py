"""A caller's functions: the check on what they return, and the traced values that they hold."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def checked(fn: Callable[..., Any], name: str, *, scalar: bool = False) -> Callable[..., Array]:
    """`fn`, raising unless it returns one array shaped like its first argument, or a scalar."""

    def call(u: Array, *rest: Array) -> Array:
        import chex  # slow to import, and needed nowhere else

        out, shape = fn(u, *rest), () if scalar else u.shape
        wanted = "a scalar" if scalar else f"an array of its argument's shape {shape}"
        if not (hasattr(out, "shape") or isinstance(out, int | float)):
            raise TypeError(f"{name} must return {wanted}, not a {type(out).__name__}")
        out = jnp.asarray(out)
        try:
            chex.assert_shape(out, shape)
        except AssertionError:
            raise ValueError(f"{name} must return {wanted}, not shape {out.shape}") from None
        return out

    return call


@dataclass(frozen=True, eq=False)
class Traced:
    """A function that held traced values, which it now takes first, as a tuple."""

    jaxpr: Any
    constants: list[Any]  # None for each of those values
    readers: tuple[Callable[[Array], Array], ...]  # which undo `_as_floats`

    def __call__(self, held: Sequence[Array], *arguments: Array) -> Array:
        given = (read(a) for read, a in zip(self.readers, held, strict=True))
        values = [next(given) if a is None else a for a in self.constants] + list(arguments)
        variables = zip(values, (*self.jaxpr.constvars, *self.jaxpr.invars), strict=True)
        typed = [jnp.asarray(a, variable.aval.dtype) for a, variable in variables]
        count = len(self.constants)
        return jax.core.eval_jaxpr(self.jaxpr, typed[:count], *typed[count:])[0]


def opened(
    fn: Callable[..., Array], shapes: Sequence[tuple[int, ...]], dtype: np.dtype, strict: bool
) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """`fn` and no values; or, if it closes over traced ones, a `Traced` and those.

    If `strict`, it raises unless `fn` keeps the precision of its arguments.
    """
    closed = jax.make_jaxpr(lambda *a: fn(*a))(*(jax.ShapeDtypeStruct(s, dtype) for s in shapes))
    if strict and any(out.dtype == np.float32 for out in closed.out_avals):
        raise TypeError("the function computes in float32")
    held = [a for a in closed.consts if isinstance(a, jax.core.Tracer)]
    if not held:
        return fn, ()
    constants = [None if isinstance(a, jax.core.Tracer) else a for a in closed.consts]
    floats, readers = zip(*map(_as_floats, held), strict=True)
    return Traced(closed.jaxpr, constants, readers), floats


def _as_floats(a: Any) -> tuple[Array, Callable[[Array], Array]]:
    """A problem's arrays are floats, so an integer goes as its bytes. Also gives the inverse."""
    dtype = a.dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        (floats, read), kind = _as_floats(jax.random.key_data(a)), jax.random.key_impl(a)
        return floats, lambda own: jax.random.wrap_key_data(read(own), impl=kind)
    if not jnp.issubdtype(dtype, jnp.integer):
        return a.astype(jnp.float32) if dtype.kind == "b" else a, lambda own: own
    floats = jax.lax.bitcast_convert_type(a, jnp.uint8).astype(jnp.float32)
    return floats, lambda own: jax.lax.bitcast_convert_type(own.astype(jnp.uint8), dtype)


def bound(fn: Callable[..., Array], held: Sequence[Array]) -> Callable[..., Array]:
    return functools.partial(fn, held) if held else fn
