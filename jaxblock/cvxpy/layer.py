"""A CVXPY problem as a JAX function from its parameters to its variables."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, known
from jaxblock.api.solve import solve
from jaxblock.cvxpy import attributes
from jaxblock.cvxpy.conic import read_conic
from jaxblock.cvxpy.leaves import Reductions
from jaxblock.cvxpy.model import Form, Model, precision
from jaxblock.problem import Problem
from jaxblock.solution import Solution

_OPTIONS = list(inspect.signature(solve).parameters)[1:]


class LayerResult(NamedTuple):
    """What `Layer.solve` returns. Every array has the call's batch axes first.

    Attributes:
        variables: the values of the layer's variables.
        duals: for each of the problem's constraints, what CVXPY calls its `dual_value`.
        objective: the problem's optimal value.
        solution: jaxblock's own, for the problem in blocks.
    """

    variables: tuple[Array, ...]
    duals: tuple[Any, ...]
    objective: Array
    solution: Solution

    @property
    def status(self) -> Array:
        """How each solve ended, as integers that compare with `jaxblock.Status`."""
        return self.solution.status

    def check(self) -> LayerResult:
        """Return this result if it is solved, in every lane; else raise `RuntimeError`."""
        self.solution.check()
        return self


@jax.tree_util.register_static
class Layer:
    """`layer(*values)` solves a DPP `problem` for these values of its `parameters`.

    It returns a tuple with the value of each of `variables`, which may include a constraint's
    `dual_variables`. A value may have leading batch axes, and those of all values broadcast. The
    precision is that of the values. Where there is no solution the results are NaN.

    The `options` are those of `jaxblock.solve`. Each call may give more, or override them.
    `smoothing` adds the squares of the problem's own variables, and not of those that CVXPY adds.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        **options: Any,
    ) -> None:
        self._parameters, self._options = list(parameters), _checked(options)
        duals = [dual.id for row in problem.constraints for dual in row.dual_variables]
        _check_model(problem, variables, duals)
        reductions = Reductions(problem)
        _check_parameters(problem, self._parameters)
        own, to_variables = problem.variables(), reductions.variables()
        places = {key: k for k, key in enumerate([*(v.id for v in own), *duals])}
        self._form = Form(
            read_conic(reductions.program, reductions.parameters(self._parameters)),
            self._parameters,
            -1 if isinstance(problem.objective, cp.Maximize) else 1,
            [(to_variables[v.id], v.shape) for v in own],
            *reductions.duals(),
            [places[v.id] for v in variables],
        )
        if reductions.kept:
            self._form = self._form.keeping(reductions.kept, reductions.program.var_id_to_col)
        self._dual_counts = [len(row.dual_variables) for row in problem.constraints]
        self._models: dict[bool, Model] = {}
        self._model(self._options.get("smoothing"))

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        return self._run(values, options, with_duals=False).variables

    def solve(self, *values: Any, **options: Any) -> LayerResult:
        """Like a call, with the duals, objective and status too. A result is a `warm_start`."""
        return self._run(values, options, with_duals=True)

    def problem(self, *values: Any, **options: Any) -> Problem:
        """The problem in blocks, for values without batch axes. It includes any `smoothing`."""
        arrays, batch = self._arrays(values)
        if batch:
            raise ValueError(f"Layer.problem takes no batch axes, but the values have {batch}")
        model, extra = self._model((self._options | _checked(options)).get("smoothing"))
        dtype = precision(arrays)
        flat = [array.astype(dtype).ravel() for array in arrays + extra]
        return model.program.problem(flat, dtype)[0]

    def describe(self) -> str:
        """One line on the problem's size, and on the blocks that were found."""
        return self._model(self._options.get("smoothing"))[0].program.describe()

    def __repr__(self) -> str:
        return f"<Layer: {self.describe()}>"

    def _model(self, smoothing: Any) -> tuple[Model, list[Array]]:
        """The model for this smoothing, and the value of the parameter that it adds, if any."""
        extra = []
        if not (smoothing is None or (isinstance(smoothing, int | float) and smoothing == 0)):
            extra = [as_float(smoothing, "smoothing")]
            if extra[0].ndim or ((seen := known(smoothing)) is not None and not seen >= 0):
                raise ValueError(f"smoothing must be a nonnegative scalar, not {smoothing}")
        if (smooth := bool(extra)) not in self._models:
            self._models[smooth] = Model(self._form.smoothed() if smooth else self._form)
        return self._models[smooth], extra

    def _arrays(self, values: Sequence[Any]) -> tuple[list[Array], tuple[int, ...]]:
        """The values in one precision, and their common batch shape."""
        if len(values) != len(self._parameters):
            names = ", ".join(parameter.name() for parameter in self._parameters)
            raise TypeError(f"the layer takes a value for each of [{names}], not {len(values)}")
        arrays, batches = [], []
        for parameter, value in zip(self._parameters, values, strict=True):
            name, array = parameter.name(), as_float(value, parameter.name())
            lead = array.ndim - parameter.ndim
            if lead < 0 or array.shape[lead:] != parameter.shape:
                raise ValueError(
                    f"{name} has shape {array.shape}, but must end in {parameter.shape}"
                )
            # Under jit even a constant is traced once it is converted.
            if (
                seen := known(value if isinstance(value, np.ndarray | float) else array)
            ) is not None:
                attributes.check(parameter, seen.astype(precision([array])))
            arrays.append(array)
            batches.append(array.shape[:lead])
        try:
            batch = np.broadcast_shapes(*batches)
        except ValueError:
            raise ValueError(f"the values' batch axes {batches} do not broadcast") from None
        return [array.astype(precision(arrays)) for array in arrays], batch

    def _run(self, values: Sequence[Any], options: dict, *, with_duals: bool) -> LayerResult:
        (arrays, batch), options = self._arrays(values), self._options | _checked(options)
        start = options.pop("warm_start", None)
        start = start.solution if isinstance(start, LayerResult) else start
        started = start.status.shape if isinstance(start, Solution) else ()
        if started not in ((), batch):
            raise ValueError(f"warm_start has the batch axes {started}, but the values {batch}")
        axes: list[int | None] = [None] * len(arrays)
        for k, parameter in enumerate(self._parameters):
            if arrays[k].ndim > parameter.ndim:
                arrays[k], axes[k] = jnp.broadcast_to(arrays[k], batch + parameter.shape), 0
        model, extra = self._model(options.pop("smoothing", None))
        extra = [value.astype(precision(arrays)) for value in extra]

        def lane(arrays: list[Array], start: Any) -> LayerResult:
            problem, flat, status = model.build(arrays + extra)
            solution = solve(problem, warm_start=start, **options)
            variables, duals, *rest = model.read(with_duals, flat, solution, status)
            return LayerResult(variables, self._by_constraint(duals) if with_duals else (), *rest)

        run: Any = lane
        for _ in batch:
            run = jax.vmap(run, (axes, 0 if started else None))
        return run(arrays, start)

    def _by_constraint(self, duals: list[Array]) -> tuple[Any, ...]:
        parts = iter(duals)
        return tuple(
            next(parts) if count == 1 else tuple(itertools.islice(parts, count))
            for count in self._dual_counts
        )


def _checked(options: dict) -> dict:
    for key in options.keys() - _OPTIONS:
        raise TypeError(f"unknown option {key!r}; a Layer takes {', '.join(_OPTIONS)}")
    return options


def _check_parameters(problem: cp.Problem, parameters: list) -> None:
    given = [getattr(parameter, "id", None) for parameter in parameters]
    if len(set(given)) < len(given) or set(given) != {p.id for p in problem.parameters()}:
        names = ", ".join(parameter.name() for parameter in problem.parameters())
        raise ValueError(f"parameters must list each of the problem's once: [{names}]")


def _check_model(problem: cp.Problem, variables: Sequence[Any], duals: list[int]) -> None:
    own = {variable.id for variable in problem.variables()}
    for variable in variables:
        if getattr(variable, "id", None) not in own.union(duals):
            raise ValueError(f"{variable} is not a variable of the problem, nor one of its duals")
    if not own or problem.is_mixed_integer():
        raise ValueError("a Layer needs a problem with variables, none of them integer")
    leaves = *problem.variables(), *problem.parameters(), *problem.constants()
    if any(leaf.is_complex() for leaf in leaves):
        raise ValueError("a Layer takes real problems only; Solver takes complex ones too")
