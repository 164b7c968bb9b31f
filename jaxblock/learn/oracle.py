"""A model as a map from a batch of costs to their optimal decisions, with no derivative."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxblock._calls import substituted
from jaxblock._tree import as_float, replace
from jaxblock.api.solve import solve
from jaxblock.core.plan import check_is_problem
from jaxblock.problem import Problem
from jaxblock.solution import Solution, Status

_OPTIONS = list(inspect.signature(solve).parameters)[1:]
_AFFINE = (
    "The costs must enter the objective affinely: apply any other function in the predictor, and "
    "give a CVXPY parameter of costs no sign or bounds."
)


class Decision(NamedTuple):
    """The optimal decisions of a batch. Every array has the instances on its first axis.

    At other costs, the decision would add `<costs, slope> + fixed` to the objective that the
    solver minimises, apart from terms that no decision changes.

    Attributes:
        variables: a layer's outputs, or else `solution.x`. NaN in an instance that is not solved.
        costs, data: what was solved for.
        slope: `x` for a model that minimises `<costs, x>`, and `-x` for one that maximises it.
        fixed: the part of the objective that the costs do not scale.
        solution: the solver's own.
    """

    variables: tuple[Array, ...]
    costs: Array
    data: tuple[Any, ...]
    slope: Array
    fixed: Array
    solution: Solution

    @property
    def solved(self) -> Array:
        """Whether each instance ended as `SOLVED`."""
        return self.solution.status == Status.SOLVED

    def check(self) -> "Decision":
        """Return this decision if every instance is solved; else raise `RuntimeError`."""
        try:
            self.solution.check()
        except RuntimeError as error:
            if (self.solution.status == Status.INVALID_DATA).any():
                error.add_note(_AFFINE)
            raise
        return self


class Oracle:
    """A model whose costs are to be learned.

    Args:
        model: a function `(costs, *data, *shared) -> Problem` for one instance, or a
            `jaxblock.cvxpy.Layer` with its parameters in that order. The costs may enter only the
            linear part of the objective, and only affinely.
        shared: what all instances have in common. Only its JAX arrays are ever traced.
        batched: whether the instances are one batch, with one factorisation. If not they are solved
            in turn, each with its own, which on a CPU is quicker for large ones with sparse blocks.
        options: those of `jaxblock.solve`.
    """

    def __init__(
        self, model: Callable[..., Any], *shared: Any, batched: bool = True, **options: Any
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a Layer or a function, not {type(model).__name__}")
        if "warm_start" in options:
            raise TypeError("give warm_start to each call, and not to the Oracle")
        for key in options.keys() - _OPTIONS:
            raise TypeError(f"unknown option {key!r}; an Oracle takes those of jaxblock.solve")
        self._model: Any = model
        self._batched, self._options = batched, options
        self._leaves, self._structure = jax.tree.flatten(shared)
        self._places = [k for k, leaf in enumerate(self._leaves) if isinstance(leaf, Array)]
        # Not by its class, since CVXPY may not be installed.
        self._is_layer = hasattr(model, "problem") and hasattr(model, "solve")

    def solve(self, costs: Any, *data: Any, warm_start: Decision | None = None) -> Decision:
        """The decisions for `costs` and `data`, whose first axes run over the instances.

        `warm_start` is an earlier result for as many instances.
        """
        costs, data = as_batch(costs, data, warm_start)
        start = None if warm_start is None else warm_start.solution
        costs, start = jax.lax.stop_gradient((costs, start))
        data, shared = constant((data, [self._leaves[k] for k in self._places]))
        each = jax.vmap(self._instance, (0, 0, None, 0)) if self._batched else self._in_turn
        return each(costs, data, shared, start)

    @functools.cached_property
    def _in_turn(self) -> Callable[..., Decision]:
        """Kept, since a new loop would compile again at each call outside `jit`."""

        def mapped(costs: Array, data: Any, shared: Any, start: Solution | None) -> Decision:
            rows = costs, data, start
            return jax.lax.map(lambda row: self._instance(row[0], row[1], shared, row[2]), rows)

        return jax.jit(mapped)

    def _slope_of(self, observed: Any, sign: int, known: Decision) -> Array:
        """The `slope` of observed decisions, if the model minimises `sign * <costs, x>`."""
        observed = constant(as_float(observed, "target"))
        x = known.variables[0] if self._is_layer else sign * known.slope
        if not observed.shape == x.shape == known.costs.shape:
            raise ValueError(
                f"the target, and a Layer's first output, must have the costs' shape "
                f"{known.costs.shape}, not {observed.shape} and {x.shape}"
            )
        # A layer may count its variables from another origin.
        return known.slope + sign * (observed - x)

    def _problem(self, *values: Any) -> Problem:
        if self._is_layer:
            return self._model.problem(*values, **self._options)
        check_is_problem(problem := self._model(*values))
        return problem

    def _instance(self, costs: Array, data: Any, shared: Any, start: Solution | None) -> Decision:
        shared = jax.tree.unflatten(
            self._structure, substituted(self._leaves, self._places, shared)
        )

        def build(costs: Array) -> Problem:
            return self._problem(costs, *data, *shared)

        problem = build(costs)
        options: dict[str, Any] = self._options | {"warm_start": start}
        _check_only_c_varies(build, costs)
        if self._is_layer:
            result = self._model.solve(costs, *data, *shared, **options)
            variables, solution = result.variables, result.solution
        else:
            solution = solve(constant(problem), **options)
            variables = solution.x

        slope, fixed, affine = _split(lambda at: _linear(build(at)), costs, solution)
        curved = any(group.Q is not None or group.theta is not None for group in problem.blocks)
        if curved or "smoothing" in options:
            fixed = solution.objective - (costs * slope).sum()
        misread = (solution.status == Status.SOLVED) & ~affine
        status = jnp.where(misread, Status.INVALID_DATA.value, solution.status)
        variables, slope, fixed = jax.tree.map(
            lambda a: jnp.where(status == Status.SOLVED, a, jnp.nan), (variables, slope, fixed)
        )
        return Decision(variables, costs, data, slope, fixed, replace(solution, status=status))


def as_batch(costs: Any, data: tuple, start: Decision | None) -> tuple[Array, tuple]:
    """The costs and the data as arrays, if they and the start have one number of instances."""
    if not isinstance(start, Decision | None):
        raise TypeError(f"warm_start must be a Decision, not {type(start).__name__}")
    costs = as_float(costs, "costs")
    data = tuple(jax.tree.map(jnp.asarray, part, is_leaf=_is_list) for part in data)
    arrays = [costs, *jax.tree.leaves(data), *([] if start is None else [start.solution.status])]
    if len(sizes := {a.shape[:1] for a in arrays}) > 1 or sizes & {(), (0,)}:
        raise ValueError(
            "the costs, the data and warm_start need one nonempty first axis of instances, not the "
            f"shapes {[a.shape for a in arrays]}. Give what the instances share to the Oracle"
        )
    return costs, data


def _is_list(node: Any) -> bool:
    return isinstance(node, list)


def _linear(problem: Problem) -> list[Array | None]:
    return [group.c for group in problem.blocks]


def _split(linear: Callable, costs: Array, solution: Solution) -> tuple[Array, Array, Array]:
    """`<c, x>` as `<costs, slope> + fixed`; and whether `c = linear(costs)` allows that."""
    zero = jnp.zeros_like(costs)

    def spent(at: Array) -> Array:
        pairs = zip(linear(at), solution.x, strict=True)
        return sum((c * x).sum() for c, x in pairs if c is not None)  # type: ignore[return-value]

    fixed, slope = jax.value_and_grad(spent)(zero)
    affine, slack = jnp.asarray(True), jnp.finfo(costs.dtype).eps ** 0.5
    parts = linear(costs), *jax.jvp(linear, (zero,), (costs,))
    for c, origin, change in zip(*map(jax.tree.leaves, parts), strict=True):
        affine &= abs(c - origin - change).max() <= slack * (abs(origin) + abs(change)).max()
    return slope, fixed, affine


def _check_only_c_varies(build: Callable[[Array], Problem], costs: Array) -> None:
    """Raise unless the costs reach some group's `c`, and nothing else."""

    def varies(part: Callable[[Problem], Any]) -> bool:
        two = jax.ShapeDtypeStruct((2, *costs.shape), costs.dtype)
        try:
            jax.eval_shape(jax.vmap(lambda at: part(build(at)), out_axes=None), two)
        except ValueError:
            return True
        return False

    if varies(lambda problem: ([replace(g, c=None) for g in problem.blocks], problem.b0)):
        raise ValueError(
            "the costs, which are the model's first argument, must enter only the linear part of "
            "its objective. To learn other data, differentiate the solution with smoothing"
        )
    if not varies(_linear):
        raise ValueError("the objective does not depend on the costs, the model's first argument")


@jax.custom_jvp
def constant(tree: Any) -> Any:
    """The tree itself. Its derivative would be missing from a loss, so asking for one raises."""
    return tree


def _constant_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents)):
        raise TypeError(
            "these losses have a derivative in the predicted costs only; put the model's other "
            "data through jax.lax.stop_gradient"
        )
    return primals[0], tangents[0]


constant.defjvp(_constant_jvp, symbolic_zeros=True)
