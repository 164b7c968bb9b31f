"""A complex or geometric model as a real convex one, and the way back to its own arrays.

CVXPY's reductions rewrite the model. All that follows sees only the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from jax import Array

from jaxblock.cvxpy.affine import placement
from jaxblock.cvxpy.dpp import refuse_non_dpp, without_values

# The matrix from a vector to an array's entries, row by row, and that array's shape.
Linear: TypeAlias = tuple[sp.csr_array, tuple[int, ...]]
# The real arrays, in turn, that stand for a parameter: "value", "log", or "real" and "imag".
Parts: TypeAlias = tuple[str, ...]


def encoded(parts: Parts, value: Array) -> Array:
    """A parameter's parts as one flat vector."""

    def log(value: Array) -> Array:
        # The inner selection keeps a NaN out of the derivative.
        return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), jnp.nan)

    take: Any = {"value": lambda value: value, "log": log, "real": jnp.real, "imag": jnp.imag}
    found = [take[part](value).ravel() for part in parts]
    return found[0] if len(found) == 1 else jnp.concatenate(found)


def decoded(parts: Parts, flat: Array, shape: tuple[int, ...]) -> Array:
    first, *others = flat.reshape(len(parts), *shape)
    if parts[0] == "real":
        return jax.lax.complex(first, others[0])
    return jnp.exp(first) if parts[0] == "log" else first


class Lowering:
    """`problem` is real and convex. This class is for a model that is so already.

    Attributes:
        parts: for each of the model's parameters.
        parameters: those of `problem`.
    """

    def __init__(self, model: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        self._model, self.problem, self.parameters = model, model, list(parameters)
        self.parts: list[Parts] = [("value",)] * len(parameters)

    def to_parameters(self) -> sp.csr_array:
        """From the parts followed by a 1, to the `parameters` followed by a 1."""
        return sp.eye_array(sum(p.size for p in self.parameters) + 1, format="csr")

    def variable(self, variable: cp.Variable, found: dict[int, sp.csr_array]) -> sp.csr_array:
        """The matrix that gives a variable of the model, from those of `problem`'s, by id."""
        return found[variable.id]

    def duals(self, found: list[list[Linear]]) -> list[list[Linear]]:
        """The same for the dual variables of each constraint, in order."""
        return found


def lowered(model: cp.Problem, parameters: Sequence[cp.Parameter], gp: bool) -> Lowering:
    is_complex = complex2real.accepts(model)
    if gp and (is_complex or not model.is_dgp()):
        raise cp.error.DGPError("with gp=True the problem must follow CVXPY's DGP rules")
    if gp:
        return _Logarithms(model, parameters)
    if not model.is_dcp() and model.is_dgp():
        raise cp.error.DCPError("the problem is not DCP, but is geometric: give Layer gp=True")
    # CVXPY itself says what is wrong with a problem that is not convex.
    return (_RealParts if is_complex and model.is_dcp() else Lowering)(model, parameters)


class _Logarithms(Lowering):
    """A geometric program in the logarithms of its variables. An exponent keeps its value."""

    def __init__(self, model: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        if not model.is_dgp(dpp=True):  # type: ignore[call-arg]
            refuse_non_dpp(model, "dgp")
        self._model, reduction = model, Dgp2Dcp()
        with without_values(model):
            self.problem, inverse = reduction.apply(model)
        self._variables, self._constraints = reduction.var_id_map, inverse.cons_id_map
        inner, logs = {p.id: p for p in self.problem.parameters()}, reduction.param_id_map
        self.parameters, self.parts = [], []
        for parameter in parameters:
            keys = {"value": parameter.id, "log": logs.get(parameter.id, [None])[0]}
            own = {part: inner[key] for part, key in keys.items() if key in inner}
            own = own or {"value": parameter}
            self.parts.append(tuple(own))
            self.parameters += own.values()

    def variable(self, variable: cp.Variable, found: dict[int, sp.csr_array]) -> sp.csr_array:
        return found[self._variables[variable.id][0]]

    def duals(self, found: list[list[Linear]]) -> list[list[Linear]]:
        by_id = {row.id: own for row, own in zip(self.problem.constraints, found, strict=True)}
        return [by_id[self._constraints[row.id]] for row in self._model.constraints]


class _RealParts(Lowering):
    """A complex model in real and imaginary parts. A Hermitian matrix keeps one triangle."""

    def __init__(self, model: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        for variable in filter(cp.Variable.is_complex, model.variables()):
            for name in ("diag", "sparsity", "symmetric", "bounds"):
                if variable.attributes[name]:
                    raise ValueError(
                        f"CVXPY ignores {name} on the complex {variable}; write it as a constraint"
                    )
        self._model, reduction = model, complex2real.Complex2Real()
        with without_values(model):
            self.problem, inverse = reduction.apply(model)
        self._variables, self._imaginary = reduction.var_id_map, inverse.real2imag
        inner, split = {p.id: p for p in self.problem.parameters()}, reduction.param_id_map
        self.parts = [("real", "imag") if p.is_complex() else ("value",) for p in parameters]
        self.parameters, self._blocks = [], []
        for parameter in parameters:
            same = sp.eye_array(parameter.size, format="csr")
            rows: Any = [(parameter, same)]
            if parameter.is_complex():
                if parameter.id in inner:
                    raise ValueError(f"the complex {parameter} cannot be in a variable's bounds")
                real, imag = _real_and_imaginary(parameter, split[parameter.id])
                spread = _skew(parameter.shape[0]).T / 2 if parameter.is_hermitian() else same
                pairs = (real, sp.hstack([same, 0 * same])), (imag, sp.hstack([0 * spread, spread]))
                rows = [(inner[key], matrix) for key, matrix in pairs if key in inner]
            self.parameters += [own for own, _ in rows]
            none = sp.csr_array((0, parameter.size * (1 + parameter.is_complex())))
            self._blocks.append(sp.vstack([none, *(matrix for _, matrix in rows)]))

    def to_parameters(self) -> sp.csr_array:
        return sp.block_diag([*self._blocks, sp.eye_array(1)], format="csr")

    def variable(self, variable: cp.Variable, found: dict[int, sp.csr_array]) -> sp.csr_array:
        # A part that the model does not use is 0.
        total = sp.csr_array((variable.size, next(iter(found.values())).shape[1]))
        if not variable.is_complex():
            return found.get(variable.id, total)
        real, imag = _real_and_imaginary(variable, self._variables[variable.id])
        total = found.get(real, total).astype(complex)
        if imag in found:
            skew = variable.is_hermitian()
            total += 1j * (_skew(variable.shape[0]) @ found[imag] if skew else found[imag])
        return total

    def duals(self, found: list[list[Linear]]) -> list[list[Linear]]:
        places = {row.id: k for k, row in enumerate(self.problem.constraints)}

        def dual(row: cp.Constraint) -> list[Linear]:
            real, imag = (places.get(key) for key in (row.id, self._imaginary.get(row.id)))
            own = found[imag if real is None else real]  # type: ignore[index]
            (matrix, shape), factor = own[-1], 1j if real is None else 1
            if isinstance(row, cp.PSD) and shape != row.shape:
                order = row.shape[0]
                upper, lower = np.arange(4 * order**2).reshape(2, order, -1)[..., :order]
                return [(2 * (matrix[upper.ravel()] + 1j * matrix[lower.ravel()]), row.shape)]
            if isinstance(row, cp.SOC) and real is not None and row.args[1].is_complex():
                # The constraint before it bounds the modulus of each entry, column by column.
                entries = np.arange(row.args[1].size).reshape(shape, order="F").ravel()
                both = found[real - 1][-1][0]
                return [own[0], (both[entries] + 1j * both[len(entries) + entries], shape)]
            if real is not None and imag is not None:
                return [(matrix + 1j * found[imag][0][0], shape)]
            return [*own[:-1], (factor * matrix, shape)]

        return list(map(dual, self._model.constraints))


def _real_and_imaginary(leaf: Any, ids: list[int]) -> tuple[int, int]:
    """The ids of a leaf's two parts; -1 for one that it does not have."""
    return (-1, ids[0]) if leaf.is_imag() else (ids[0], ids[1] if len(ids) > 1 else -1)


def _skew(order: int) -> sp.csr_array:
    """From the entries above the diagonal to a skew-symmetric matrix."""
    rows, cols = np.triu_indices(order, 1)
    index, shape = np.arange(len(rows)), (order**2, len(rows))
    upper, lower = (placement(a * order + b, index, shape) for a, b in ((rows, cols), (cols, rows)))
    return upper - lower
