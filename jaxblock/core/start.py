"""The point that a solve starts from: a warm start, unless zero is nearer to the solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import select
from jaxblock.core.standard_form import Point, Rows, Standard, difference, each_rows
from jaxblock.core.sweep import fitting_steps, initial_steps
from jaxblock.core.workspace import Work
from jaxblock.linalg.reductions import fold, total
from jaxblock.solution import Solution, Start, Status, StepSizes

# A warm start is dropped if its `_error` is this many times zero's. Its step sizes are kept only if
# it is this many times smaller.
_MARGIN = 10.0


def as_point(std: Standard, given: object, label: str) -> Point:
    """The `x`, `y`, `y0`, `z`, `s` and `Qw` of `given`. Absent `x` and `y` are zeros."""

    def array(value: Any, shape: tuple[int, ...], name: str) -> Array:
        value = jnp.asarray(0 if value is None else value, std.dtype)
        if value.shape not in ((), shape, shape[1:]):
            raise ValueError(f"{label}: {name} has shape {value.shape}, but must have {shape}")
        return jnp.broadcast_to(value, shape).T

    def per_group(name: str, size: str, fill: bool) -> tuple[Any, ...]:
        values = getattr(given, name, None)
        values = (None,) * len(std.shapes) if values is None else values
        if not isinstance(values, tuple | list) or len(values) != len(std.shapes):
            raise ValueError(f"{label}: {name} must be a tuple with one array for each group")
        return tuple(
            array(value, (shape.count, getattr(shape, size)), f"{name}[{k}]")
            if fill or value is not None
            else None
            for k, (value, shape) in enumerate(zip(values, std.shapes, strict=True))
        )

    y0 = array(getattr(given, "y0", None), (1, len(std.b.link)), "y0")
    y = tuple(rows if len(rows) else None for rows in per_group("y", "rows", True))
    z, s, Qw = (per_group(name, "size", False) for name in ("z", "s", "Qw"))
    Qw = tuple(part.Q and value for part, value in zip(std.own, Qw, strict=True))
    return Point(per_group("x", "size", True), Rows(y0, y), z, s, Qw)


def has_point(status: Array) -> Array:
    """Whether a solve that ended so was on its way to a solution."""
    return (status <= Status.ITERATION_LIMIT.value) | (status >= Status.STALLED.value)


def cold(work: Work) -> Point:
    std = work.std
    zeros = tuple(jnp.zeros(part.shape, std.dtype) for part in std.own)
    Qw = tuple(None if part.Q is None else zero for part, zero in zip(std.own, zeros, strict=True))
    return Point(zeros, std.zero_rows(), zeros, zeros, Qw)


def warm(work: Work, given: Solution | Start) -> tuple[Point, StepSizes | None]:
    """A finite point with every multiplier, and the step sizes that came with it if they fit."""
    trusted = has_point(given.status) if isinstance(given, Solution) else True
    point, zero, default = as_point(work.std, given, "warm_start"), cold(work), initial_steps(work)

    def finite(given: Array | None, absent: Array) -> Array:
        return absent if given is None else jnp.where(jnp.isfinite(given), given, 0)

    x, y, z, s = jax.tree.map(finite, point[:4], zero[:4], is_leaf=lambda a: a is None)
    Qw = tuple(
        None if part.Q is None else part.Q.mv(x) for part, x in zip(work.std.own, x, strict=True)
    )
    point = Point(x, y, z, s, Qw)
    error, plain = jax.vmap(lambda p: _error(work, p))(jax.tree.map(_pair, point, zero))
    point = select(trusted & (error <= _MARGIN * plain), point, zero)
    if (steps := fitting_steps(work, getattr(given, "_steps", None))) is None:
        return point, None
    return point, select(trusted & (_MARGIN * error < plain), steps, default)


def _pair(a: Array, b: Array) -> Array:
    return jnp.stack([a, b])


def _error(work: Work, point: Point) -> Array:
    """`|x - prox(x - sigma g)|^2 + |Bx - b|^2 + sigma gap` in natural units.

    `g` is `c + Qx - B'y`. The gap tells a point far out on a ray, whose residuals may be small.
    """
    std, sigma = work.std, work.sigma
    x, squares, gaps = std.with_slacks(point.x), [], []
    s = point.s + (None,) * len(std.slacks)
    for part, at, own, weights in zip(std.parts, x, s, work.scaling.weights, strict=True):
        g = part.cost - std.adjoint(part, point.y) + (0 if part.Q is None else part.Q.mv(at))
        g = g if part.split is None or own is None else g - own
        move = at - part.prox(at - sigma * weights * g, sigma * weights, at)
        squares.append(jnp.square(move) / weights)
        gaps.append(at * move / weights)
    r = difference(std.b, std.apply(x))
    # Multipliers so large that they round the costs away cannot be corrected.
    blur = 1e4 * jnp.finfo(std.dtype).eps * sigma
    rows = r, point.y, work.scaling.rows
    squares += each_rows(lambda r, y, n: jnp.square(r / n) + jnp.square(blur * y * n), *rows)
    priced = each_rows(lambda r, y: sigma * r * y, r, point.y)
    square, dual_gap, primal_gap = fold(std.dtype, total(squares), total(gaps), total(priced))
    return square + abs(dual_gap) + abs(primal_gap)
