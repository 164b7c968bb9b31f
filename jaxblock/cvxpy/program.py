"""A parametrised conic program in blocks, and the way back from its solution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxblock._tree import replace
from jaxblock.cvxpy.affine import AffineMap, Entries, placement, scaled
from jaxblock.cvxpy.bounds import Sides, uncrossed
from jaxblock.cvxpy.conic import KINDS, Conic, check_constants, hermitian_average
from jaxblock.cvxpy.layout import arrange
from jaxblock.cvxpy.simplify import simplify
from jaxblock.cvxpy.template import Template
from jaxblock.models._support.reports import described
from jaxblock.problem import Problem
from jaxblock.prox.sets import INFINITY
from jaxblock.solution import Certificate


class Program:
    """Everything about a conic program that holds for all values of its parameters.

    The parameters come as flat vectors of the given `sizes`, in NumPy or in JAX.

    Attributes:
        primal, dual: the conic program's x and y, as sparse matrices to apply to the vectors from
            `sources`, followed by a 1. The y is in the dual cone, with `c + P x + A'y = 0`.
    """

    def __init__(self, conic: Conic, sizes: Sequence[int]) -> None:
        check_constants(conic)
        self.conic, self._simple = conic, simplify(conic)
        simple, (groups, links, self._bordered) = self._simple, arrange(self._simple)
        self._groups, self._links = groups, links
        self._template = Template(simple, groups, links, self._bordered, sizes)
        self._columns = np.concatenate([group.columns.ravel() for group in groups])
        self._rows = np.concatenate([*(group.rows.ravel() for group in groups), links])
        self.source_sizes = [len(self._columns), len(self._rows), *[len(self._columns)] * 2, *sizes]
        self.primal, self.dual = self._recovery()
        self._sides = AffineMap(conic.b, sizes, conic.shape[:1])
        self._offset = [
            AffineMap(terms, sizes, terms.shape[:1])
            for terms in (conic.d, simple.conic.left, simple.conic.right)
        ]

    def _recovery(self) -> tuple[sp.csr_array, sp.csr_array]:
        conic, simple = self.conic, self._simple
        (m, n), size = conic.shape, simple.conic.shape[1]
        starts, width = np.cumsum([0, *self.source_sizes]), conic.b.shape[1]
        total = starts[-1] + 1

        def source(k: int, numbers: np.ndarray, count: int) -> sp.csr_array:
            places = np.flatnonzero(numbers >= 0)
            return placement(numbers[places], starts[k] + places, (count, total))

        u, z_lower, z_upper = (source(k, self._columns, size) for k in (0, 2, 3))
        p = placement(np.arange(width), starts[4] + np.arange(width), (width, total))
        x = simple.T @ u + simple.shift @ p

        y = -scaled(1.0 * ~(conic.in_cone | simple.ranges), source(1, self._rows, m))
        cones = placement(np.flatnonzero(conic.in_cone), simple.cone_columns, (m, size))
        y += cones @ (z_lower + z_upper)
        rows, cols, values = simple.bounds
        for z, own in (z_lower, values < 0), (z_upper, values > 0):
            y -= placement(rows[own], cols[own], (m, size), 1 / values[own]) @ z
        # A helper's own column of `c + P x + A'y = 0` is constant, and gives its row's dual.
        rows, cols, values = simple.helpers
        solved, one = placement(rows, cols, (m, n), 1 / values), np.r_[np.zeros(width - 1), 1]
        P, A = solved @ conic.P.at(one, (n, n)), solved @ conic.A.at(one, (m, n)).T
        y -= solved @ conic.c @ p + P @ x + A @ y
        return x, hermitian_average(conic) @ y

    def range_rows(self) -> Entries:
        """The matrix from the problem's flat x to the variables in it that hold a range's row."""
        simple, inside = self._simple, np.flatnonzero(self._columns >= 0)
        A, place = simple.conic.A, np.zeros(simple.conic.shape[1], int)
        A, place[self._columns[inside]] = A.only(simple.ranges[A.rows]), inside
        column = np.zeros(len(simple.ranges), int)
        column[simple.bounds.rows] = simple.bounds.cols
        A = A.only(A.cols != column[A.rows])
        return Entries(place[column[A.rows]], place[A.cols], A.terms)

    def problem(self, parameters: Sequence[Any], dtype: Any) -> tuple[Problem, list[Any]]:
        """The problem, and for each group an `(N, n)` mask of the variables whose bounds cross.

        There the upper bound is raised to the lower one, so that the problem is well formed.
        """

        def evaluate(leaf: Any) -> Any:
            is_map = isinstance(leaf, AffineMap | Sides)
            value = leaf(parameters, dtype) if is_map else leaf.astype(dtype)
            return jax.tree.map(jnp.asarray, value)

        blocks, crossed = [], []
        for group, layout in zip(self._template.blocks, self._groups, strict=True):
            shape = layout.columns.shape
            domain, mask = uncrossed(group.domain, shape, self._sides, parameters, dtype)
            blocks.append(jax.tree.map(evaluate, replace(group, domain=domain)))
            crossed.append(mask)
        return Problem(blocks, jax.tree.map(evaluate, self._template.b0)), crossed

    def offset(self, parameters: Sequence[Any], dtype: Any) -> Any:
        """`d + <left, right>`: the conic program's cost less the problem's."""
        d, left, right = (part(parameters, dtype) for part in self._offset)
        return d[0] + (left * right).sum()

    def sources(self, solution: Any, parameters: Sequence[Any]) -> list[Any]:
        """x, y, the positive and negative parts of z, and the parameters, as flat vectors."""
        xp = np if isinstance(solution.y0, np.ndarray) else jnp
        x, y, z = (
            xp.concatenate([part.ravel() for part in parts])
            for parts in (solution.x, (*solution.y, solution.y0), solution.z)
        )
        # A helper variable may be set to a bound that is infinite.
        finite = [xp.where(xp.isinf(p), xp.sign(p) * INFINITY, p) for p in parameters]
        return [x, y, xp.where(z > 0, z, 0), xp.where(z > 0, 0, z), *finite]

    def farkas(self, certificate: Certificate, p: np.ndarray) -> np.ndarray:
        """The conic program's y with `A'y = 0` and `b'y < 0`, from the problem's certificate."""
        conic = self._simple.conic
        y = np.concatenate([part.ravel() for part in (*certificate.y, certificate.y0)])
        by_row = np.zeros(conic.shape[0] + 1)
        by_row[self._rows] = y
        z = np.append(-conic.A.at(np.append(p, 1), conic.shape).T @ by_row[:-1], 0)[self._columns]
        return self._ray(y, np.maximum(z, 0), np.minimum(z, 0))

    def farkas_of_bounds(self, crossed: Sequence[np.ndarray]) -> np.ndarray:
        """The same y for bounds that cross, from the masks that `problem` gave."""
        z = 1.0 * np.concatenate([mask.ravel() for mask in crossed])
        return self._ray(np.zeros(len(self._rows)), z, -z)

    def _ray(self, *multipliers: np.ndarray) -> np.ndarray:
        start, joined = len(self._columns), np.concatenate(multipliers)
        return self.dual[:, start : start + len(joined)] @ joined

    def describe(self) -> str:
        """One line on the program's size, and on the blocks that were found."""
        conic, groups, own = self.conic, self._groups, self.conic.functions
        kind = "conic program" if conic.cones else "QP" if len(conic.P.rows) else "LP"
        text = "{} with {:,} rows and {:,} columns".format(kind, *conic.shape)
        if own is not None:
            counts = {kind.__name__: (own.kinds == k).sum() for k, kind in enumerate(KINDS)}
            counts["Hinge"] = own.bent.sum()
            text += f" and functions ({', '.join(f'{c:,} {k}' for k, c in counts.items() if c)})"
        if conic.cones and conic.lowered:
            text += f", with cones for {', '.join(conic.lowered)}"
        shapes = [(*g.rows.shape, g.columns.shape[1]) for g in groups]
        origin = "found" if conic.blocks is None else "given"
        return text + described(origin, shapes, len(self._links), self._bordered)
