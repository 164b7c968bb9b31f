"""A CVXPY problem as a JAX function from its parameters to its variables."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import as_float, known
from jaxblock.api.options import as_smoothing
from jaxblock.api.solve import solve
from jaxblock.api.vjp import blank_probe, probed_solve, read_probe
from jaxblock.cvxpy import arguments, attributes
from jaxblock.cvxpy.form import Form
from jaxblock.cvxpy.model import Model, has_no_answer, precision
from jaxblock.cvxpy.result import LayerResult, LayerSolution, by_constraint
from jaxblock.derivative import DerivativeReport, DerivativeStatus
from jaxblock.problem import Problem
from jaxblock.solution import Solution, Start

PullBack = Callable[[Any], tuple[tuple[Array, ...], DerivativeReport]]


@jax.tree_util.register_static
class Layer:
    """`layer(*values)` solves a DPP `problem` for these values of its `parameters`.

    It returns a tuple with the value of each of `variables`, which may include a constraint's
    `dual_variables`, and expressions in all those and the parameters. A value may also be given by
    its parameter's name. It may have leading batch axes, and those of all values broadcast. The
    precision is that of the values. Where there is no solution the results are NaN.

    With `gp` the problem is a geometric program. The `options` are those of `jaxblock.solve`. Each
    call may give more, or override them. `smoothing` adds the squares of the problem's own
    variables (with `gp`, of their logarithms), and not of those that CVXPY adds. `warm_start` is a
    result, a tuple like the layer's outputs, or a dict from some variables or their names to
    values.

    `blocks` replaces the search for blocks. It gives some variables a block number for each entry,
    or -1 where all blocks share the entry.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Expression],
        *,
        gp: bool = False,
        blocks: Mapping[cp.Variable, Any] | None = None,
        **options: Any,
    ) -> None:
        self._parameters, self._options = list(parameters), arguments.checked(options)
        variables = list(variables)
        _check_model(problem, variables)
        _check_parameters(problem, self._parameters)
        self._form = Form.of(problem, self._parameters, variables, gp)
        self._form = self._form if blocks is None else self._form.in_blocks(blocks)
        self._dual_counts = [len(row.dual_variables) for row in problem.constraints]
        self._models: dict[bool, Model] = {}
        self._model(self._options.get("smoothing"))

    def __call__(self, /, *values: Any, **options: Any) -> tuple[Array, ...]:
        return self._run(*self._bound(values, options), in_full=False).variables

    def solve(self, /, *values: Any, **options: Any) -> LayerResult:
        """Like a call, with the duals, objective and status too. A result is a `warm_start`."""
        return self._run(*self._bound(values, options), in_full=True)

    def vjp(self, /, *values: Any, **options: Any) -> tuple[LayerResult, PullBack]:
        """What `solve` gives, and a function for the gradient of a loss with its status.

        That takes the loss's gradient in `result.variables`, or in the whole result as from
        `jax.grad(loss, allow_int=True)`. It returns the gradient in each parameter, which is that
        of `jax.grad`, and a `DerivativeReport` with an entry for each lane. Both work under `jit`.
        """
        arrays, batch, options = self._bound(values, options)

        def run(arrays: list[Array], probe: Array) -> tuple[Any, LayerResult]:
            result = self._run(arrays, batch, options, in_full=True, probe=probe)
            return result[:3], result

        _, back, result = jax.vjp(run, arrays, blank_probe(batch, precision(arrays)), has_aux=True)

        def pull_back(cotangent: Any) -> tuple[tuple[Array, ...], DerivativeReport]:
            gradients, probe = back(arguments.as_cotangent(cotangent, result))
            report, failed = read_probe(probe), has_no_answer(result.status)
            status = jnp.where(failed, DerivativeStatus.NO_SOLUTION.value, report.status)
            return tuple(gradients), report._replace(status=status)

        return result, pull_back

    def problem(self, /, *values: Any, **options: Any) -> Problem:
        """The problem in blocks, for values without batch axes. It includes any `smoothing`."""
        arrays, batch, options = self._bound(values, options)
        if batch:
            raise ValueError(f"Layer.problem takes no batch axes, but the values have {batch}")
        (model, extra), dtype = self._model(options.get("smoothing")), precision(arrays)
        flat = model.flat(self._in_one_precision(arrays) + [a.astype(dtype) for a in extra])
        return model.program.problem(flat, dtype)[0]

    def describe(self) -> str:
        """One line on the problem's size, and on the blocks that were found."""
        return self._model(self._options.get("smoothing"))[0].program.describe()

    def __repr__(self) -> str:
        return f"<Layer: {self.describe()}>"

    def _model(self, smoothing: Any) -> tuple[Model, list[Array]]:
        """The model for this smoothing, and the value of the parameter that it adds, if any."""
        extra = [] if as_smoothing(smoothing) is None else [as_float(smoothing, "smoothing")]
        if (smooth := bool(extra)) not in self._models:
            self._models[smooth] = Model(self._form.smoothed() if smooth else self._form)
        return self._models[smooth], extra

    def _bound(
        self, values: Sequence[Any], options: dict
    ) -> tuple[list[Array], tuple[int, ...], dict]:
        """An array for each parameter, their common batch shape, and all options."""
        values, options = arguments.bound(self._parameters, values, options)
        arrays, batches = [], []
        for leaf, parts, value in zip(self._parameters, self._form.all_parts, values, strict=True):
            array, batch = arguments.as_value(value, leaf.name(), leaf.shape, leaf.is_complex())
            # Under jit even a constant is traced once it is converted.
            seen = known(value if isinstance(value, np.ndarray | float) else array)
            if seen is not None:
                dtype = _kind(precision([array]), leaf.is_complex())
                attributes.check(leaf, seen.astype(dtype), "log" in parts)
            arrays.append(array)
            batches.append(batch)
        try:
            return arrays, np.broadcast_shapes(*batches), self._options | options
        except ValueError:
            raise ValueError(f"the values' batch axes {batches} do not broadcast") from None

    def _in_one_precision(self, arrays: list[Array]) -> list[Array]:
        pairs, dtype = zip(self._parameters, arrays, strict=True), precision(arrays)
        return [array.astype(_kind(dtype, leaf.is_complex())) for leaf, array in pairs]

    def _start(self, start: Any, batch: tuple[int, ...], dtype: Any) -> tuple[Any, Any]:
        """A `Solution`, a `Start`, or values by each variable's place; and its axis of lanes."""
        start = start.solution if isinstance(start, LayerResult) else start
        if isinstance(start, LayerSolution):
            start = Solution(**{k: v for k, v in vars(start).items() if k != "diagnosis"})
        if isinstance(start, Solution):
            if (started := start.status.shape) not in ((), batch):
                raise ValueError(f"warm_start has the batch axes {started}, but the values {batch}")
            return start, 0 if started else None
        if isinstance(start, Start) or not isinstance(start, Mapping | tuple | list):
            return start, None
        given, axes = arguments.start_values(start, self._form), {}
        for k, (name, value) in given.items():
            (matrix, shape), name = self._form.variables[k], f"warm_start: {name}"
            array, started = arguments.as_value(value, name, shape, matrix.dtype.kind == "c")
            if started not in ((), batch):
                raise ValueError(f"{name} has the batch axes {started}, but the values {batch}")
            given[k] = jax.lax.stop_gradient(array.astype(_kind(dtype, matrix.dtype.kind == "c")))
            axes[k] = 0 if started else None
        return given, axes

    def _run(
        self,
        arrays: list[Array],
        batch: tuple[int, ...],
        options: dict,
        *,
        in_full: bool,
        probe: Array | None = None,
    ) -> LayerResult:
        arrays, options, dtype = self._in_one_precision(arrays), dict(options), precision(arrays)
        start, start_axes = self._start(options.pop("warm_start", None), batch, dtype)
        axes: list[int | None] = [None] * len(arrays)
        for k, parameter in enumerate(self._parameters):
            if arrays[k].ndim > parameter.ndim:
                arrays[k], axes[k] = jnp.broadcast_to(arrays[k], batch + parameter.shape), 0
        model, extra = self._model(options.pop("smoothing", None))
        extra = [value.astype(dtype) for value in extra]

        def lane(arrays: list[Array], start: Any, probe: Array | None) -> LayerResult:
            problem, flat, status = model.build(arrays + extra)
            if isinstance(start, dict):
                start = _by_group(problem, model.start(start, jax.lax.stop_gradient(flat)))
            if probe is None:
                solution = solve(problem, warm_start=start, **options)
            else:
                solution = probed_solve(probe, problem, warm_start=start, **options)
            values = arrays + extra if in_full else None
            variables, duals, objective, solution = model.read(values, flat, solution, status)
            by_row = self._by_constraint(duals) if in_full else ()
            return LayerResult(variables, by_row, objective, solution)

        run: Any = lane
        for _ in batch:
            run = jax.vmap(run, (axes, start_axes, 0))
        return run(arrays, start, probe)

    def _by_constraint(self, duals: list[Array]) -> tuple[Any, ...]:
        parts = iter(duals)
        return tuple(by_constraint([*itertools.islice(parts, n)]) for n in self._dual_counts)


def _kind(dtype: Any, is_complex: bool) -> np.dtype:
    return np.result_type(dtype, np.complex64) if is_complex else dtype


def _by_group(problem: Problem, x: Array) -> Start:
    shapes = [(shape.count, shape.size) for shape in problem.shapes]
    pieces = jnp.split(x, np.cumsum([count * size for count, size in shapes])[:-1])
    return Start(tuple(map(jnp.reshape, pieces, shapes)))


def _check_parameters(problem: cp.Problem, parameters: list) -> None:
    given = [getattr(parameter, "id", None) for parameter in parameters]
    if len(set(given)) < len(given) or set(given) != {p.id for p in problem.parameters()}:
        names = ", ".join(parameter.name() for parameter in problem.parameters())
        raise ValueError(f"parameters must list each of the problem's once: [{names}]")


def _check_model(problem: cp.Problem, outputs: Sequence[Any]) -> None:
    duals = [dual for row in problem.constraints for dual in row.dual_variables]
    own = {leaf.id for leaf in (*problem.variables(), *duals, *problem.parameters())}
    for output in outputs:
        if not isinstance(output, cp.Expression):
            raise ValueError(f"{output} is not a variable of the problem, nor an expression")
        for leaf in (*output.variables(), *output.parameters()):
            if leaf.id not in own:
                kind = "variable" if isinstance(leaf, cp.Variable) else "parameter"
                raise ValueError(f"{leaf} is not a {kind} of the problem, nor one of its duals")
    if not problem.variables() or problem.is_mixed_integer():
        raise ValueError("a Layer needs a problem with variables, none of them integer")
