"""A layer's two compiled maps: from values to a problem in blocks, and back from its solution."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxblock._tree import replace
from jaxblock.cvxpy.affine import AffineMap
from jaxblock.cvxpy.atoms import Kept, with_functions
from jaxblock.cvxpy.attributes import admitted
from jaxblock.cvxpy.conic import Conic, with_squares
from jaxblock.cvxpy.program import Program
from jaxblock.problem import Problem
from jaxblock.solution import Solution, Status

# With these statuses a solve's last point is no estimate of anything.
_NO_ANSWER = (
    Status.PRIMAL_INFEASIBLE,
    Status.DUAL_INFEASIBLE,
    Status.NUMERICAL_ERROR,
    Status.INVALID_DATA,
)


class Form(NamedTuple):
    """A model's conic form, and where the model's own arrays lie in it."""

    conic: Conic
    parameters: list[cp.Parameter]
    sign: int  # -1 if the model maximises
    variables: list[tuple[sp.csr_array, tuple[int, ...]]]  # from the conic x, and the shape
    duals: sp.csr_array  # from the conic y to all dual variables in turn
    dual_shapes: list[tuple[int, ...]]
    outputs: list[int]  # the layer's, as places among the variables followed by the duals

    def keeping(self, kept: list[Kept], starts: dict[int, int]) -> Form:
        """With these atoms as functions. See `with_functions`."""
        conic, to_x, to_y = with_functions(self.conic, kept, starts)
        variables = [(matrix @ to_x, shape) for matrix, shape in self.variables]
        return self._replace(conic=conic, variables=variables, duals=self.duals @ to_y)

    def smoothed(self) -> Form:
        """With one more parameter s, and `s / 2` times the squares of the model's own variables."""
        # Each entry of a variable is one entry of x. Those of a symmetric one come twice.
        weights = sp.vstack([matrix for matrix, _ in self.variables]).power(2).sum(axis=0)
        smoothing = cp.Parameter(name="smoothing", nonneg=True)
        return self._replace(
            conic=with_squares(self.conic, weights), parameters=[*self.parameters, smoothing]
        )


class Maps:
    """The maps of a `Form`, as JAX operations."""

    def __init__(self, form: Form) -> None:
        self._parameters, self._sign = form.parameters, form.sign
        self.program = program = Program(form.conic, [p.size for p in form.parameters])
        sizes, to_duals = program.source_sizes, form.duals @ program.dual
        starts = np.cumsum([0, *map(math.prod, form.dual_shapes)])
        self._duals = [
            AffineMap(to_duals[start:end], sizes, shape)
            for (start, end), shape in zip(
                itertools.pairwise(starts), form.dual_shapes, strict=True
            )
        ]
        count = len(form.variables)
        self._outputs = [
            AffineMap(form.variables[k][0] @ program.primal, sizes, form.variables[k][1])
            if k < count
            else self._duals[k - count]
            for k in form.outputs
        ]

    def build(self, values: list[Array]) -> tuple[Problem, list[Array], Array]:
        """The problem, the flat values in it, and the status if those decide it, else SOLVED."""
        pairs = list(map(admitted, self._parameters, values))
        flat = [value.ravel() for value, _ in pairs]
        problem, crossed = self.program.problem(flat, precision(values))
        status = jnp.asarray(Status.SOLVED.value, jnp.int32)
        for code, flags in (
            (Status.PRIMAL_INFEASIBLE, [mask.any() for mask in crossed]),
            (Status.NUMERICAL_ERROR, [jnp.isnan(value).any() for value in values]),
            (Status.INVALID_DATA, [invalid for _, invalid in pairs]),
        ):
            status = jnp.where(jnp.array(flags, bool).any(), code.value, status)
        return problem, flat, status

    def read(
        self, with_duals: bool, flat: list[Array], solution: Solution, status: Array
    ) -> tuple[tuple[Array, ...], list[Array], Array, Solution]:
        """The layer's outputs, every dual variable, the objective, and the solution."""
        dtype = solution.objective.dtype
        status = jnp.where(status == Status.SOLVED, solution.status, status)
        failed = jnp.isin(status, np.array(_NO_ANSWER))
        # A failed lane is cut off by selections, on the way in and out. A product would let its
        # NaN into the gradient of what the lanes share, even where the loss masks it.
        flat = [jnp.where(failed, 0, value) for value in flat]
        sources = self.program.sources(solution, flat)

        def answer(value: Any) -> Array:
            return jnp.where(failed, jnp.nan, value)

        outputs = tuple(answer(part(sources, dtype)) for part in self._outputs)
        duals = [answer(part(sources, dtype)) for part in self._duals] if with_duals else []
        objective = answer(self._sign * (solution.objective + self.program.offset(flat, dtype)))
        solution = replace(solution, status=status.astype(solution.status.dtype))
        return outputs, duals, objective, solution


class Model:
    """`Maps`, compiled. JAX keeps a program only while its function lives, and so while this does.

    As a static argument of a function that lives on, the maps would never be freed.
    """

    def __init__(self, form: Form) -> None:
        self._form, maps = form, Maps(form)
        self.program = maps.program
        self.build = jax.jit(functools.partial(Maps.build, maps))
        self.read = jax.jit(functools.partial(Maps.read, maps), static_argnums=0)

    def __reduce__(self) -> tuple[type, tuple[Form]]:
        return Model, (self._form,)


def precision(values: Sequence[Array]) -> np.dtype:
    return jnp.promote_types(jnp.result_type(float, *values), jnp.float32)
