"""Between a caller's `(N, n)` arrays and the solver's points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import replace
from jaxblock.core import certificates
from jaxblock.core.standard_form import Optionals, Point, Rows, Standard, Vectors
from jaxblock.core.start import Warm
from jaxblock.methods.result import Result
from jaxblock.solution import Certificate, Residuals, Solution, Start, Status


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


def as_warm(std: Standard, given: Solution | Start) -> Warm:
    trusted = has_point(given.status) if isinstance(given, Solution) else True
    return Warm(as_point(std, given, "warm_start"), getattr(given, "_steps", None), trusted)


def _by_block(std: Standard, y: Optionals) -> Vectors:
    pairs = zip(y, std.shapes, strict=True)
    return tuple(jnp.zeros((s.count, 0), std.dtype) if y is None else y.T for y, s in pairs)


def with_point(std: Standard, solution: Solution, point: Point) -> Solution:
    x, z, s, Qw = jax.tree.map(jnp.transpose, (point.x, point.z, point.s, point.Qw))
    y = _by_block(std, point.y.blocks)
    return replace(solution, x=x, y=y, z=z, s=s, y0=point.y.link[:, 0], Qw=Qw)


def as_solution(std: Standard, result: Result, status: Array) -> Solution:
    proofs = status == Status.DUAL_INFEASIBLE, status == Status.PRIMAL_INFEASIBLE
    (x, y), (*residuals, objective) = (
        certificates.normalised(result.ray, *proofs),
        result.best.scores,
    )
    solution = Solution(
        x=(),
        y=(),
        z=(),
        s=(),
        y0=y.link,
        Qw=(),
        objective=objective,
        iterations=result.iterations,
        residuals=Residuals(*residuals),
        status=status,
        certificate=Certificate(tuple(a.T for a in x), _by_block(std, y.blocks), y.link[:, 0]),
        history=result.history,
        _steps=result.best.steps,
        phases=result.phases,
    )
    return with_point(std, solution, result.best.point)
