"""A caller's options, checked and in the forms that a solve takes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import known
from jaxblock.core.precision import rounding
from jaxblock.derivative import Derivative
from jaxblock.methods import METHODS, Method
from jaxblock.methods.control import Limits
from jaxblock.solution import Solution, Start

DEFAULT_MAX_ITER = 100_000


def as_method(method: Method | str) -> Method:
    found = METHODS.get(method) if isinstance(method, str) else method
    if not isinstance(found, Method):
        raise ValueError(f"method must be a method object or one of {list(METHODS)}, not {method}")
    return found


def as_tol(tol: Any) -> Any:
    """None stays None, since the default depends on the problem's precision."""
    if tol is not None:
        _require(tol, "tol must be a nonnegative scalar", lambda value: value >= 0)
    return tol


def as_max_iter(max_iter: Any, most: int = 2**30) -> Any:
    """The limit, cut to what the int32 count of steps can hold."""
    max_iter = DEFAULT_MAX_ITER if max_iter is None else max_iter
    _require(max_iter, "max_iter must be a scalar of at least 1", lambda value: value >= 1)
    return jnp.minimum(max_iter, most) if known(max_iter) is None else min(max_iter, most)


def as_smoothing(smoothing: Any) -> Any:
    """None for a plain 0, so that the program has no such term even where numbers are traced."""
    if smoothing is None or (isinstance(smoothing, int | float) and smoothing == 0):
        return None
    _require(smoothing, "smoothing must be a nonnegative scalar", lambda value: value >= 0)
    return smoothing


def as_limits(dtype: np.dtype, wide: np.dtype, tol: Any, max_iter: Any) -> Limits:
    """Steps are counted in the type `wide`, so there are no more than that holds exactly."""
    tol = rounding(dtype).tol if tol is None else as_tol(tol)

    def scalar(value: Any, dtype: Any) -> Any:
        return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)

    most = as_max_iter(max_iter, 2**30 if wide == np.float64 else 2**24)
    tol, largest = scalar(tol, dtype), np.finfo(dtype).max
    # An untested point has an infinite error, and must not pass.
    finite = jnp.minimum(tol, largest) if isinstance(tol, Array) else np.minimum(tol, largest)
    return Limits(finite, scalar(most, np.int32))


def as_start(start: Any) -> Solution | Start | None:
    if not isinstance(start, Solution | Start | None):
        raise TypeError(f"expected a Solution or a Start, not {type(start).__name__}")
    if not isinstance(start, Start):
        return start

    def array(value: Any) -> Any:
        return jnp.asarray(value) if isinstance(value, list | tuple) else value

    def groups(values: Any) -> Any:
        return tuple(map(array, values)) if isinstance(values, list | tuple) else values

    return Start(
        groups(start.x), groups(start.y), array(start.y0), groups(start.z), groups(start.s)
    )


def as_derivative(derivative: Any) -> Derivative:
    if not isinstance(derivative, Derivative | None):
        raise TypeError(f"derivative must be a Derivative, not {type(derivative).__name__}")
    return derivative or Derivative()


def as_time_limit(seconds: Any) -> float | None:
    if seconds is not None:
        _require(seconds, "time_limit must be a nonnegative number", lambda value: value >= 0)
    return seconds


def as_history(history: Any) -> int:
    size = 256 if history is True else int(history)
    if size < 0 or size == 1:
        raise ValueError(f"history must be 0 or at least 2, not {history}")
    return size


def _require(value: Any, text: str, test: Any) -> None:
    concrete = known(value)
    if jnp.ndim(value) or (concrete is not None and not test(concrete)):
        raise ValueError(f"{text}, not {value}")
