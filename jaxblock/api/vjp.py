"""A gradient together with its status."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxblock._calls import Applied, call, substituted
from jaxblock._tree import flatten, pytree, static
from jaxblock.api import derivatives, options, run
from jaxblock.api.solve import prepared, solve_by
from jaxblock.core.newton.planning import Outline
from jaxblock.core.plan import check_is_problem, plan
from jaxblock.derivative import Derivative, DerivativeReport
from jaxblock.methods import Method
from jaxblock.methods.dispatch import Given
from jaxblock.methods.records import Monitor
from jaxblock.problem import Problem
from jaxblock.solution import Solution, Start


def vjp(
    problem: Problem,
    solution: Solution,
    cotangent: Solution | Start,
    *,
    method: Method | str = "auto",
    smoothing: float | Array = 0.0,
    derivative: Derivative | None = None,
) -> tuple[Problem, DerivativeReport]:
    """The gradient of a loss in every number of `problem`, and a report on its accuracy.

    It is the gradient that `jax.grad` gives. It works under `jit` and `vmap`, with no callback.

    Args:
        solution: what `solve` gave for this problem.
        cotangent: the loss's gradient in the solution: `jax.grad(loss, allow_int=True)(solution)`,
            or a `Start` with the parts that are not zero.
        method, smoothing: as they were given to `solve`.

    Returns:
        A `Problem` of gradients; and a report with the `status`, a `DerivativeStatus`, the true
        relative `residual` and the `iterations` of the linear solve, and the steps of the `polish`
        and the `interior_point` that came before it.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    check_is_problem(problem)
    found: list[Any] = []

    def laid_out(problem: Problem) -> tuple[list[Array], run.Data]:
        problem, chosen = prepared(problem, options.as_method(method))
        outline, wanted = Outline.of(problem, chosen), options.as_derivative(derivative)
        found.append(run.Settings(chosen, outline, 0, False, wanted))
        layout = plan(problem, chosen)
        leaves = jax.tree.leaves(layout)
        floats = tuple(k for k, a in enumerate(leaves) if jnp.issubdtype(a.dtype, jnp.floating))
        found.append(floats)
        return [leaves[k] for k in floats], run.Data(layout, options.as_smoothing(smoothing))

    _, pull_back, data = jax.vjp(laid_out, problem, has_aux=True)
    given = options.as_start(cotangent)
    weights = derivatives.Values(
        *(getattr(given, name, None) for name in derivatives.Values._fields)
    )
    gradient, report = _pulled_back(found[0], found[1], data, solution, None, weights)
    return pull_back(gradient)[0], report


def _pulled_back(
    settings: run.Settings, moving: tuple[int, ...], data: run.Data, *rest: Any
) -> tuple[list[Array], DerivativeReport]:
    """`derivatives.pulled_back`, as one call."""
    arrays, structure = jax.tree.flatten(jax.lax.stop_gradient((data, *rest)))
    count, residual = (jax.ShapeDtypeStruct((), own) for own in (np.int32, data.plan.dtype))
    like = [jax.typeof(arrays[k]) for k in moving], DerivativeReport(count, residual, *[count] * 3)
    program = Applied(derivatives.pulled_back, (settings, moving), structure)
    return call(program, arrays, like, data.x64)


def blank_probe(batch: tuple[int, ...], dtype: Any) -> Array:
    """An input for `probed_solve` that has no effect. Its gradient holds the report."""
    return jnp.zeros((*batch, 5), dtype)


def read_probe(gradient: Array) -> DerivativeReport:
    status, residual, *steps = jnp.moveaxis(gradient, -1, 0)
    return DerivativeReport(status.astype(jnp.int32), residual, *(a.astype("i4") for a in steps))


def probed_solve(probe: Array, problem: Problem, **options: Any) -> Solution:
    """`solve`, for reverse mode only, whose report comes back through whatever surrounds it."""
    return solve_by(functools.partial(_probed, probe), problem, **options)


@pytree
class _Saved:
    arguments: tuple[run.Data, Solution, run.Kept]
    moving: tuple[int, ...] = static()


def _probed(
    probe: Array, settings: run.Settings, monitor: Monitor, data: run.Data, given: Given
) -> Solution:
    (leaves, structure), dtype = flatten(data), probe.dtype

    @jax.custom_vjp
    def solved(probe: Array, leaves: list[Any], given: Given) -> Solution:
        return run.solve(settings, monitor, structure.unflatten(leaves), given)[0]

    def forward(_: Any, leaves: list[Any], given: Any) -> tuple[Solution, _Saved]:
        moving = tuple(k for k, leaf in enumerate(leaves) if leaf.perturbed)
        data = structure.unflatten(leaf.value for leaf in leaves)
        given = jax.tree.map(lambda leaf: leaf.value, given)
        solution, kept = run.solve(settings, monitor, data, given, run.to_keep(settings, data))
        return solution, _Saved((data, solution, kept), moving)

    def backward(saved: _Saved, cotangent: Solution) -> tuple[Array, list[Any], None]:
        weights = jax.tree.map(
            lambda a: None if isinstance(a, SymbolicZero) else a, derivatives.Values.of(cotangent)
        )
        gradient, report = _pulled_back(settings, saved.moving, *saved.arguments, weights)
        numbers = jnp.stack([a.astype(dtype) for a in jax.tree.leaves(report)])
        return numbers, substituted([None] * structure.num_leaves, saved.moving, gradient), None

    solved.defvjp(forward, backward, symbolic_zeros=True)
    return solved(probe, leaves, given)
