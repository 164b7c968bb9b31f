"""A model's conic form, with the maps to its own variables and duals."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxblock.cvxpy.affine import scaled
from jaxblock.cvxpy.atoms import Kept
from jaxblock.cvxpy.conic import Conic, read_conic, with_squares
from jaxblock.cvxpy.functions import with_functions
from jaxblock.cvxpy.leaves import Reductions
from jaxblock.cvxpy.lowering import Linear, Parts, lowered
from jaxblock.cvxpy.result import Item, Names

# A constraint's text is cut to this many characters.
_WIDTH = 100


class Form(NamedTuple):
    """A model's conic form, and where the model's own arrays lie in it."""

    conic: Conic
    parameters: list[cp.Parameter]
    sign: int  # -1 if the model maximises
    variables: list[Linear]  # from the conic x; complex for a complex variable
    duals: sp.csr_array  # from the conic y to all dual variables in turn, then to the attributes'
    dual_shapes: list[tuple[int, ...]]
    outputs: list[Any]  # expressions, or places among the variables followed by the duals
    # A layer that an earlier release stored has none of these.
    ids: Sequence[int] = ()  # of those variables and duals
    parts: Sequence[Parts] = ()  # of the model's own parameters
    gp: bool = False  # whether the variables and the objective are logarithms
    names: Names | None = None

    @classmethod
    def of(
        cls, problem: cp.Problem, parameters: list[cp.Parameter], outputs: Sequence[Any], gp: bool
    ) -> Form:
        lowering, leaves = lowered(problem, parameters, gp), problem.variables()
        reductions = Reductions(lowering.problem)
        to_columns = reductions.parameters(lowering.parameters) @ lowering.to_parameters()
        conic, found = read_conic(reductions.program, to_columns), reductions.variables()
        variables = [(lowering.variable(leaf, found), leaf.shape) for leaf in leaves]
        duals = lowering.duals(reductions.duals())
        limits = _attribute_duals([matrix for matrix, _ in variables], reductions.attributes(conic))
        rows = [matrix for own in duals for matrix, _ in own] + [*limits.values()]
        ids = [v.id for v in leaves + [v for c in problem.constraints for v in c.dual_variables]]
        places = {key: k for k, key in enumerate(ids)}
        form = cls(
            conic._replace(lowered=reductions.lowered),
            parameters,
            -1 if isinstance(problem.objective, cp.Maximize) else 1,
            variables,
            sp.vstack([sp.csr_array((0, conic.shape[0])), *rows], format="csr"),
            [shape for own in duals for _, shape in own],
            [places[own.id] if isinstance(own, cp.Variable) else own for own in outputs],
            ids,
            lowering.parts,
            gp,
            _named(problem, duals, variables, list(limits)),
        )
        if reductions.kept:
            form = form.keeping(reductions.kept, reductions.program.var_id_to_col)
        return form

    @property
    def all_parts(self) -> list[Parts]:
        return [*self.parts, *[("value",)] * (len(self.parameters) - len(self.parts))]

    def keeping(self, kept: list[Kept], starts: dict[int, int]) -> Form:
        """With these atoms as functions. See `with_functions`."""
        conic, to_x, to_y = with_functions(self.conic, kept, starts)
        variables = [(matrix @ to_x, shape) for matrix, shape in self.variables]
        return self._replace(conic=conic, variables=variables, duals=self.duals @ to_y)

    def in_blocks(self, blocks: Any) -> Form:
        """With a caller's block numbers, by variable."""
        if not isinstance(blocks, Mapping):
            raise TypeError(f"blocks must be a dict from variables to numbers, not {blocks!r}")
        labels, own = np.full(self.conic.shape[1], np.nan), self.ids[: len(self.variables)]
        for variable, numbers in blocks.items():
            if getattr(variable, "id", None) not in own:
                raise ValueError(f"blocks: {variable} is not a variable of the problem")
            (matrix, shape), numbers = self.variables[own.index(variable.id)], np.asarray(numbers)
            if numbers.dtype.kind not in "iu" or (numbers < -1).any():
                raise ValueError(f"blocks: {variable} needs integers from 0, or -1 where it links")
            try:
                numbers = np.broadcast_to(numbers, shape).ravel()
            except ValueError:
                raise ValueError(f"blocks: {variable} is {shape}, not {numbers.shape}") from None
            rows, columns = matrix.nonzero()
            labels[columns] = numbers[rows]
        return self._replace(conic=self.conic._replace(blocks=labels))

    def smoothed(self) -> Form:
        """With one more parameter s, and `s / 2` times the squares of the model's own variables."""
        # Each entry of a variable is one entry of x. Those of a symmetric one come twice.
        weights = abs(sp.vstack([matrix for matrix, _ in self.variables])).power(2).sum(axis=0)
        smoothing = cp.Parameter(name="smoothing", nonneg=True)
        return self._replace(
            conic=with_squares(self.conic, weights), parameters=[*self.parameters, smoothing]
        )


def _attribute_duals(
    variables: list[sp.csr_array], by_column: sp.csr_array
) -> dict[int, sp.csr_array]:
    """By the place of each variable that has attributes, the matrix from the conic y to a dual."""
    limited, found = np.diff(by_column.indptr) > 0, {}
    for k, matrix in enumerate(variables):
        if limited[matrix.indices].any():
            # Two entries of a symmetric variable share a column.
            sizes = abs(matrix)
            found[k] = sizes @ scaled(1 / np.maximum(sizes.sum(axis=0), 1), by_column)
    return found


def _named(
    problem: cp.Problem, duals: list[list[Linear]], variables: list[Linear], limited: list[int]
) -> Names:
    """The names of a model's parts. `limited` are the places of the variables with attributes."""

    def item(name: str, arrays: Sequence[Linear]) -> Item:
        kinds = tuple(matrix.dtype.kind == "c" for matrix, _ in arrays)
        return Item(name, tuple(shape for _, shape in arrays), kinds)

    with np.printoptions(threshold=6, edgeitems=1, precision=4):
        texts = [" ".join(str(row).split()) for row in problem.constraints]
    half = _WIDTH // 2
    texts = [a if len(a) <= _WIDTH else f"{a[:half]} ... {a[-half:]}" for a in texts]
    rows = [item(f"constraints[{k}], {texts[k]}", own) for k, own in enumerate(duals)]
    leaves = problem.variables()
    uses = collections.Counter(leaf.name() for leaf in leaves)
    own = [
        item(leaf.name() if uses[leaf.name()] == 1 else f"{leaf.name()} (id {leaf.id})", [linear])
        for leaf, linear in zip(leaves, variables, strict=True)
    ]
    limits = tuple(own[k]._replace(is_complex=(False,)) for k in limited)
    return Names(tuple(rows), limits, tuple(own), ())
