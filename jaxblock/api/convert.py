"""Between a caller's `(N, n)` arrays and the solver's points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock.core import certificates
from jaxblock.core.standard_form import Point, Rows, Standard
from jaxblock.core.sweep import initial_steps
from jaxblock.core.workspace import Work
from jaxblock.methods.driver import Progress
from jaxblock.solution import Certificate, Solution, Status


def as_point(std: Standard, given: Any, label: str) -> Point:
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


def starting_point(work: Work, warm_start: Any) -> tuple[Point, Any]:
    """A finite point with every multiplier, and the earlier step sizes if they fit."""
    point = as_point(work.std, warm_start, "warm_start")
    point = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), point)

    def filled(values: tuple[Any, ...]) -> tuple[Array, ...]:
        pairs = zip(point.x, values, strict=True)
        return tuple(jnp.zeros_like(x) if value is None else value for x, value in pairs)

    steps, default = getattr(warm_start, "_steps", None), initial_steps(work)
    if jax.tree.map(jnp.shape, steps) != jax.tree.map(jnp.shape, default):
        steps = None
    steps = jax.tree.map(lambda a: jnp.asarray(a, work.std.dtype), steps)
    return point._replace(z=filled(point.z), s=filled(point.s)), steps


def as_solution(std: Standard, progress: Progress, point: Point, objective: Array) -> Solution:
    def blocks(rows: Rows) -> tuple[Array, ...]:
        pairs = zip(rows.blocks, std.shapes, strict=True)
        return tuple(jnp.zeros((s.count, 0), std.dtype) if y is None else y.T for y, s in pairs)

    status, best = progress.status, progress.best
    ray_x = certificates.normalised(progress.mark[0], status == Status.DUAL_INFEASIBLE)
    ray_y = certificates.normalised(progress.mark[1], status == Status.PRIMAL_INFEASIBLE)
    x, z, s, Qw, ray_x = jax.tree.map(jnp.transpose, (point.x, point.z, point.s, point.Qw, ray_x))
    return Solution(
        x=x,
        y=blocks(point.y),
        z=z,
        s=s,
        y0=point.y.link[:, 0],
        Qw=Qw,
        objective=objective,
        iterations=progress.iterations,
        residuals=best.residuals,
        status=status,
        certificate=Certificate(ray_x, blocks(ray_y), ray_y.link[:, 0]),
        history=progress.history,
        _steps=best.steps,
    )
