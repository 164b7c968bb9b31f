"""A layer's compiled maps: from values to a problem in blocks, and back from its solution."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxblock._stages import own_stage
from jaxblock._tree import replace
from jaxblock.cvxpy.affine import AffineMap
from jaxblock.cvxpy.attributes import admitted
from jaxblock.cvxpy.diagnosis import Diagnoser
from jaxblock.cvxpy.expressions import Formula
from jaxblock.cvxpy.form import Form
from jaxblock.cvxpy.lowering import Linear, decoded, encoded
from jaxblock.cvxpy.program import Program
from jaxblock.cvxpy.result import LayerSolution
from jaxblock.cvxpy.start import Starter
from jaxblock.problem import Problem
from jaxblock.solution import Solution, Status

# With these statuses a solve's last point is no estimate of anything.
_NO_ANSWER = (
    Status.PRIMAL_INFEASIBLE,
    Status.DUAL_INFEASIBLE,
    Status.NUMERICAL_ERROR,
    Status.INVALID_DATA,
)


class _Array:
    """An array of the model, real or complex, as a linear map of the solution's vectors."""

    def __init__(self, linear: Linear, is_complex: bool, sizes: Sequence[int]) -> None:
        matrix, shape = linear
        # SciPy's parts share their indices with the matrix.
        parts = [matrix.real, matrix.imag] if is_complex else [matrix.real]
        self._parts = [AffineMap(part.copy(), sizes, shape) for part in parts]

    def __call__(self, sources: list[Array], dtype: Any) -> Any:
        parts = [part(sources, dtype) for part in self._parts]
        return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)


class Maps:
    """The maps of a `Form`, as JAX operations."""

    def __init__(self, form: Form) -> None:
        self._form, self._parts = form, form.all_parts
        pairs = zip(form.parameters, self._parts, strict=True)
        self._sizes = [parameter.size * len(parts) for parameter, parts in pairs]
        self.program = program = Program(form.conic, self._sizes)
        sizes, to_duals = program.source_sizes, form.duals @ program.dual
        starts, count = np.cumsum([0, *map(math.prod, form.dual_shapes)]), len(form.variables)
        kinds = (
            [a for item in form.names.constraints for a in item.is_complex] if form.names else []
        )
        self._duals = list(range(count, count + len(form.dual_shapes)))
        self._arrays = {
            count + k: _Array((to_duals[start:end], shape), bool(kinds) and kinds[k], sizes)
            for k, (start, end, shape) in enumerate(
                zip(starts, starts[1:], form.dual_shapes, strict=False)
            )
        }
        self._outputs = [own if isinstance(own, int) else Formula(own) for own in form.outputs]
        read = {leaf.id for a in self._outputs if isinstance(a, Formula) for leaf in a.leaves}
        self._read = {key: k for k, key in enumerate(form.ids) if key in read}
        wanted = {*self._read.values(), *self._outputs}
        for k, (matrix, shape) in enumerate(form.variables):
            if k in wanted:
                is_complex = matrix.dtype.kind == "c"
                self._arrays[k] = _Array((matrix @ program.primal, shape), is_complex, sizes)

    @functools.cached_property
    def _diagnoser(self) -> Diagnoser:
        return Diagnoser(self._form, self.program)

    def flat(self, values: Sequence[Array]) -> list[Array]:
        return list(map(encoded, self._parts, values))

    def build(self, values: list[Array]) -> tuple[Problem, list[Array], Array]:
        """The problem, the flat values in it, and the status if those decide it, else SOLVED."""
        logged = ["log" in parts for parts in self._parts]
        pairs = list(map(admitted, self._form.parameters, values, logged))
        flat = self.flat([value for value, _ in pairs])
        problem, crossed = self.program.problem(flat, precision(values))
        status = jnp.asarray(Status.SOLVED.value, jnp.int32)
        for code, flags in (
            (Status.PRIMAL_INFEASIBLE, [mask.any() for mask in crossed]),
            (Status.NUMERICAL_ERROR, [jnp.isnan(value).any() for value in values]),
            (Status.INVALID_DATA, [invalid for _, invalid in pairs]),
        ):
            status = jnp.where(jnp.array(flags, bool).any(), code.value, status)
        return problem, flat, status

    def start(self, given: dict[int, Array], flat: list[Array]) -> Array:
        """The flat x of the problem in blocks, from values of the variables at these places."""
        rows, numbers = [], []
        for k, value in given.items():
            matrix = self._form.variables[k][0]
            is_complex = matrix.dtype.kind == "c"
            rows += [matrix.real.copy(), matrix.imag.copy()] if is_complex else [matrix]
            parts = ("real", "imag") if is_complex else ("log" if self._form.gp else "value",)
            numbers.append(encoded(parts, value))
        starter = Starter(self.program, sp.vstack(rows, format="csr"), self._sizes)
        return starter(jnp.concatenate(numbers), flat)

    def read(
        self, values: list[Array] | None, flat: list[Array], solution: Solution, status: Array
    ) -> tuple[tuple[Array, ...], list[Array], Array, Solution]:
        """The layer's outputs, every dual variable, the objective, and the solution.

        Without the parameters' `values`, there are no duals and the solution has no diagnosis.
        """
        form, dtype = self._form, solution.objective.dtype
        status = jnp.where(status == Status.SOLVED, solution.status, status)
        solution = replace(solution, status=status.astype(solution.status.dtype))
        if values is not None and form.names is not None:
            diagnosis = self._diagnoser(values, flat, solution, status)
            solution = LayerSolution(**vars(solution), diagnosis=diagnosis)
        failed = has_no_answer(status)
        # A failed lane is cut off by selections, on the way in and out. A product would let its
        # NaN into the gradient of what the lanes share, even where the loss masks it.
        flat = [jnp.where(failed, 0, value) for value in flat]
        sources = self.program.sources(solution, flat)

        def answer(value: Any, is_log: bool = False) -> Array:
            value = jnp.where(failed, jnp.nan, value)
            return jnp.exp(value) if is_log else value

        @functools.cache
        def array(k: int) -> Array:
            return answer(self._arrays[k](sources, dtype), form.gp and k < len(form.variables))

        def output(own: int | Formula) -> Array:
            if isinstance(own, int):
                return array(own)
            leaves = {key: array(k) for key, k in self._read.items()}
            for parameter, parts, value in zip(form.parameters, self._parts, flat, strict=True):
                leaves[parameter.id] = decoded(parts, value, parameter.shape)
            return answer(own(leaves, dtype))

        outputs = tuple(map(output, self._outputs))
        duals = [] if values is None else list(map(array, self._duals))
        objective = form.sign * (solution.objective + self.program.offset(flat, dtype))
        return outputs, duals, answer(objective, form.gp), solution


class Model:
    """`Maps`, compiled. The programs belong to this object's functions, and are freed with it.

    As a static argument of a module-level function, the maps would never be freed.
    """

    def __init__(self, form: Form) -> None:
        self._form, maps = form, Maps(form)
        self.program, self.flat = maps.program, maps.flat
        self.build = own_stage(functools.partial(Maps.build, maps))
        self.start = own_stage(functools.partial(Maps.start, maps))
        self.read = own_stage(functools.partial(Maps.read, maps))

    def __reduce__(self) -> tuple[type, tuple[Form]]:
        return Model, (self._form,)


def has_no_answer(status: Array) -> Array:
    return jnp.isin(status, np.array(_NO_ANSWER))


def precision(values: Sequence[Array]) -> np.dtype:
    """The real type to work in."""
    return jnp.finfo(jnp.promote_types(jnp.result_type(float, *values), jnp.float32)).dtype
