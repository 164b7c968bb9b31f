"""From the certificate of a problem in blocks to one in the model's constraints and variables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxblock._tree import replace
from jaxblock.cvxpy import attributes
from jaxblock.cvxpy.affine import AffineMap
from jaxblock.cvxpy.form import Form
from jaxblock.cvxpy.program import Program
from jaxblock.cvxpy.result import Diagnosis, Item
from jaxblock.linalg.border import laid_out
from jaxblock.linalg.lowering import lay_out, operator
from jaxblock.linalg.operators import Operator
from jaxblock.problem import Problem
from jaxblock.solution import Solution, Status


def _in_parts(matrix: sp.csr_array, items: Sequence[Item]) -> sp.csr_array:
    """The matrix in real rows: those of a complex array's real part, and then of its imaginary."""
    if matrix.dtype.kind != "c":
        return matrix
    end, rows = 0, [np.zeros(0, int)]
    for item in items:
        for shape, is_complex in zip(item.shapes, item.is_complex, strict=True):
            own, end = end + np.arange(math.prod(shape)), end + math.prod(shape)
            rows += [own, own + matrix.shape[0]][: 1 + is_complex]
    return sp.vstack([matrix.real, matrix.imag], format="csr")[np.concatenate(rows)]


class Diagnoser:
    """Gives a solve's `Diagnosis`, as JAX operations.

    A ray has no part from the parameters or constants, so the maps lose those columns.
    """

    def __init__(self, form: Form, program: Program) -> None:
        assert form.names is not None
        self._form, self._program, self._names = form, program, form.names
        sizes, rays = program.source_sizes, program.source_sizes[: -len(form.parameters) or None]

        def linear(matrix: sp.csr_array, to_conic: sp.csr_array) -> AffineMap:
            whole = (
                matrix @ to_conic @ sp.diags_array(1.0 * (np.arange(sum(sizes) + 1) < sum(rays)))
            )
            return AffineMap(whole, sizes, whole.shape[:1])

        rows = _in_parts(form.duals, (*form.names.constraints, *form.names.attributes))
        columns = sp.vstack([matrix for matrix, _ in form.variables], format="csr")
        self._weights = linear(rows, program.dual)
        self._ray = linear(_in_parts(columns, form.names.variables), program.primal)

    def __call__(
        self, values: list[Array], flat: list[Array], solution: Solution, status: Array
    ) -> Diagnosis:
        values, flat, solution = jax.lax.stop_gradient((values, flat, solution))
        dtype, ray = solution.objective.dtype, solution.certificate
        problem, crossed = self._program.problem(flat, dtype)
        blank = {name: getattr(solution, name) for name in ("x", "y", "y0", "z", "s")}
        blank = jax.tree.map(jnp.zeros_like, blank)

        def sources(**own: Any) -> list[Array]:
            return self._program.sources(replace(solution, **blank | own), flat)

        # Where bounds cross, the two of them are the proof, and the solver never saw them so.
        z = tuple(jnp.asarray(mask, dtype) for mask in crossed)
        both = map(jnp.add, sources(z=z), sources(z=tuple(-own for own in z)))
        rows = sources(y=ray.y, y0=ray.y0, z=_multipliers(problem, ray.y, ray.y0))
        any_crossed = jnp.array([mask.any() for mask in crossed]).any()
        proof = [jnp.where(any_crossed, a, b) for a, b in zip(both, rows, strict=True)]
        texts, flags = self._faults(values)
        return Diagnosis(
            _normalised(self._weights(proof, dtype), status == Status.PRIMAL_INFEASIBLE),
            _normalised(self._ray(sources(x=ray.x), dtype), status == Status.DUAL_INFEASIBLE),
            flags,
            self._names._replace(faults=texts),
        )

    def _faults(self, values: list[Array]) -> tuple[tuple[str, ...], Array]:
        """What may be wrong with each value, and whether it is."""
        found, vague = [], []
        for parameter, parts, value in zip(
            self._form.parameters, self._form.all_parts, values, strict=True
        ):
            for attribute, broken in attributes.faults(parameter, value, "log" in parts):
                found.append((attributes.complaint(parameter, attribute), broken.any()))
            found.append((f"{parameter.name()} holds NaN", jnp.isnan(value).any()))
            vague.append((f"{parameter.name()} holds an infinity", jnp.isinf(value).any()))
        # An infinity may be a bound that is lifted, so it is named only if nothing else is.
        sure, unsure = (jnp.array([flag for _, flag in own], bool) for own in (found, vague))
        texts = tuple(text for text, _ in itertools.chain(found, vague))
        return texts, jnp.concatenate([sure, unsure & ~sure.any()])


def _multipliers(problem: Problem, y: Sequence[Array], y0: Array) -> tuple[Array, ...]:
    """`z = -B'y` for each group, and 0 where its terms cancel."""
    found, shapes = [], problem.shapes
    products: list[list[tuple[Operator, Array]]] = [[] for _ in shapes]
    for k, (group, (count, _, rows), own) in enumerate(zip(problem.blocks, shapes, y, strict=True)):
        for matrix, side, linking in (group.A, y0[:, None], True), (group.D, own.T, False):
            if matrix is not None and len(side):
                M = operator(lay_out(matrix, linking=linking, single=count == 1)[0])
                products[k].append((M, side))
        if group.T is not None:
            products[0].append((laid_out(group.T, count, rows, shapes[0].size).lowered(), own.T))
    for shape, pairs in zip(shapes, products, strict=True):
        total = terms = jnp.zeros((shape.size, shape.count), y0.dtype)
        for M, side in pairs:
            total, terms = total + M.rmv(side), terms + M.map(jnp.abs).rmv(abs(side))
        noise = float(jnp.finfo(y0.dtype).eps) ** 0.6 * terms
        found.append(jnp.where(abs(total) <= noise, 0, -total).T)
    return tuple(found)


def _normalised(vector: Any, wanted: Array) -> Array:
    largest = jnp.abs(vector).max(initial=0)
    return jnp.where(wanted & (largest > 0), vector / largest, 0)
