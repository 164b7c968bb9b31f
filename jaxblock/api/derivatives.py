"""Derivatives of a solution, from the optimality conditions, so the same for every method.

The solve runs on data with no derivative. A second call then maps a change of the data to that of
the solution. JAX transposes that map, or differentiates it again.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxblock._calls import Applied, call, substituted
from jaxblock._tree import cast, flatten, replace
from jaxblock.api import run
from jaxblock.api.context import contexts
from jaxblock.api.run import Data, Kept, Settings
from jaxblock.core.linearization import Conditions, Context, lagrangian
from jaxblock.core.newton.lifting import Lifted
from jaxblock.core.residuals import complete
from jaxblock.core.standard_form import Point, Standard
from jaxblock.core.start import as_point
from jaxblock.derivative import DerivativeReport
from jaxblock.linalg.vectors import Vector
from jaxblock.methods.dispatch import Given
from jaxblock.methods.records import Monitor
from jaxblock.solution import Solution


class Values(NamedTuple):
    """The fields of a `Solution` that have a derivative."""

    x: Any
    y: Any
    z: Any
    s: Any
    y0: Any
    Qw: Any
    objective: Any

    @classmethod
    def of(cls, solution: Solution) -> "Values":
        return cls(*(getattr(solution, name) for name in cls._fields))


def solve(settings: Settings, monitor: Monitor, data: Data, given: Given) -> Solution:
    """`run.solve`, as a function of the data."""

    @jax.custom_jvp
    def solved(data: Data, given: Given) -> Solution:
        return run.solve(settings, monitor, data, given)[0]

    def rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        keep = run.to_keep(settings, primals[0])
        solution, kept = run.solve(settings, monitor, primals[0], primals[1], keep)
        values, changes = _attached_jvp(settings, (primals[0], solution, kept), tangents)
        zeros = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), solution)
        return replace(solution, **values._asdict()), replace(zeros, **changes._asdict())

    solved.defjvp(rule, symbolic_zeros=True)
    return solved(data, given)


def _attached_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Values, Values]:
    @jax.custom_jvp
    def attached(data: Data, solution: Solution, kept: Kept) -> Values:
        """For derivatives of higher order."""
        return Values.of(solution)

    attached.defjvp(functools.partial(_attached_jvp, settings), symbolic_zeros=True)
    data, values = primals[0], attached(*primals)
    leaves = flatten(data)[1].flatten_up_to(tangents[0])
    moving = tuple(
        k
        for k, t in enumerate(leaves)
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    )
    if not moving:
        return values, jax.tree.map(jnp.zeros_like, values)
    arrays, structure = jax.tree.flatten((*primals, [leaves[k] for k in moving]))
    return values, call(_Changes(_changes, (settings, moving), structure), arrays, values, data.x64)


class _Changes(Applied):
    def announce(self, results: Sequence[int] | None) -> None:
        """The last result is the objective's, which needs no linear solve."""
        settings, solution = self.static[0], self.structure.children()[1]
        others = results is None or len(results) > 1 or results[0] != _objective_place(solution)
        if others and settings.derivative.direct and settings.newton() is None:
            warnings.warn(
                "this derivative is an iterative estimate, which may be far off: the Newton "
                "system's factor does not fit in factor_memory, or linear_solver is 'cg'. Allow "
                "the factor, or accept the estimate with derivative=Derivative(direct=False)",
                stacklevel=1,
            )


def _objective_place(structure: Any) -> int:
    return len(jax.tree.leaves(Values.of(structure.unflatten([0] * structure.num_leaves)))) - 1


def _changes(
    settings: Settings,
    moving: tuple[int, ...],
    data: Data,
    solution: Solution,
    kept: Kept,
    changes: list[Array],
) -> Values:
    """The change of the solution, for these changes of the `moving` leaves of the data."""
    leaves, structure = flatten(data)
    fixed = jax.lax.optimization_barrier(leaves)
    known = jax.lax.stop_gradient((structure.unflatten(fixed), solution, kept))
    context, reported, _ = contexts(settings, *known)

    def values(moved: list[Array]) -> Values:
        plan, smoothing = structure.unflatten(substituted(fixed, moving, _masked(context, moved)))
        std = plan.standard(smoothing, wide=True)
        at = _unknowns(std, context)
        # The objective's derivative is taken at the point that was reported, so needs no polish.
        there = _with_values(reported.at, at)
        objective = _optimal_value(std, there, reported, solution.objective.astype(std.dtype))
        found = _as_values(std, _as_point(std, context, at), objective)
        return jax.tree.map(lambda a: jnp.where(context.usable, a, 0), cast(found, std.given))

    return jax.jvp(values, ([leaves[k] for k in moving],), (changes,))[1]


def _masked(context: Context, data: Any) -> Any:
    """The data, with no derivative in a failed lane, whose NaN would reach that of shared data."""
    return jax.tree.map(lambda a: jnp.where(context.usable, a, jax.lax.stop_gradient(a)), data)


def _as_point(std: Standard, context: Context, at: Vector) -> Point:
    lifted = Lifted(std, context.direct)
    return complete(std, lifted.restricted(*at.split(len(lifted.parts))))


def _as_values(std: Standard, point: Point, objective: Array) -> Values:
    x, z, s, Qw = jax.tree.map(jnp.transpose, (point.x, point.z, point.s, point.Qw))
    pairs = zip(point.y.blocks, std.shapes, strict=True)
    y = tuple(jnp.zeros((shape.count, 0), std.dtype) if a is None else a.T for a, shape in pairs)
    return Values(x, y, z, s, point.y.link[:, 0], Qw, objective)


@jax.custom_jvp
def _with_values(values: Vector, function: Vector) -> Vector:
    """`values`, with the derivative of `function`, which they equal but for the tolerance."""
    return values


_with_values.defjvp(lambda primals, tangents: (_with_values(*primals), tangents[1]))


@jax.custom_jvp
def _unknowns(std: Standard, context: Context) -> Vector:
    """`context.at`, as a function of the data."""
    return context.at


def _moving(
    tree: Any, change: Any
) -> tuple[Callable[[list[Array]], Any], list[Array], list[Array]]:
    """The leaves that are differentiated: a way to put them back, their values and tangents."""
    leaves, structure = flatten(tree)
    tangents = structure.flatten_up_to(change)
    found = [k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

    def rebuild(values: list[Array]) -> Any:
        return structure.unflatten(substituted(leaves, found, values))

    return rebuild, [leaves[k] for k in found], [tangents[k] for k in found]


def _unknowns_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    """The implicit function theorem: `F' (dx, dy)` cancels the change of `F` with the data."""
    std, context = primals
    at, conditions = _unknowns(std, context), Conditions(context)
    rebuild, data, change = _moving(std, tangents[0])

    def residual(data: list[Array]) -> Vector:
        return -conditions.residual(Lifted(rebuild(data), context.direct), at)

    rhs = _tied(jax.jvp(residual, (data,), (change,))[1])
    return at, _tied(conditions.solve(Lifted(std, context.direct), at, rhs))


def _tied(vector: Vector) -> Vector:
    """The same vector, each of whose arrays now depends on all.

    JAX transposes or differentiates a linear solve only if that is so of its right side. In the
    transposed solve, the right side is the cotangent of the result.
    """
    if len(vector.arrays) == 1:
        return vector
    return vector + 0 * sum(array[:1, :1].sum() for array in vector.arrays)


_unknowns.defjvp(_unknowns_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _optimal_value(std: Standard, at: Vector, context: Context, objective: Array) -> Array:
    """`objective`, as a function of the data. `at` moves only in second derivatives."""
    return objective


def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    std, at, context, _ = primals
    rebuild, data, change = _moving(std, tangents[0])
    value = _envelope(std, at, context)
    slope = jax.jvp(lambda data: value(rebuild(data)), (data,), (change,))[1]
    return _optimal_value(*primals), slope


_optimal_value.defjvp(_value_jvp, symbolic_zeros=True)


def _envelope(std: Standard, at: Vector, context: Context) -> Callable[[Standard], Array]:
    """The Lagrangian, with `x` following its prox. Its gradient is the optimal value's."""
    conditions, lifted = Conditions(context), Lifted(std, context.direct)
    (x, y), u = conditions.halves(at), conditions.prox_input(lifted, at)
    before = lifted.prox(u, conditions.t, conditions.x)

    def value(moved: Standard) -> Array:
        lifted = Lifted(moved, context.direct)
        return lagrangian(lifted, x + (lifted.prox(u, conditions.t, conditions.x) - before), y)

    return value


def pulled_back(
    settings: Settings,
    moving: tuple[int, ...],
    data: Data,
    solution: Solution,
    kept: Kept,
    cotangent: Values,
) -> tuple[list[Array], DerivativeReport]:
    """The gradient of a linear loss in the `moving` leaves of the data, and its report."""
    context, reported, steps = contexts(settings, data, solution, kept)
    conditions, value = Conditions(context), _envelope(context.std, reported.at, reported)
    weights = as_point(context.std, cotangent, "cotangent")

    def inner(weights: Any, values: Any) -> Array:
        def term(w: Array | None, a: Array) -> Array | None:
            return None if w is None else (w * a).sum()

        terms = jax.tree.map(term, weights, values, is_leaf=lambda w: w is None)
        return sum(jax.tree.leaves(terms), jnp.zeros((), context.std.dtype))

    def loss(std: Standard, at: Vector) -> Array:
        return inner(weights, _as_point(std, context, at))

    through, report = conditions.transposed(jax.grad(loss, 1)(context.std, context.at))

    leaves, structure = flatten(data)

    def corrected(moved: list[Array]) -> Array:
        plan, smoothing = structure.unflatten(substituted(leaves, moving, moved))
        std = plan.standard(smoothing, wide=True)
        residual = conditions.residual(Lifted(std, context.direct), context.at)
        own = 0 if cotangent.objective is None else cotangent.objective * value(std)
        return loss(std, context.at) + own - inner(through, residual)

    gradient = jax.grad(corrected)([leaves[k] for k in moving])
    residual = report.residual.astype(data.plan.dtype)
    report = report._replace(residual=residual, polish=steps[0], interior_point=steps[1])
    return [jnp.where(context.usable, a, 0) for a in gradient], report
