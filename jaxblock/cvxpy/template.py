"""The groups of a `Problem`, with an `AffineMap` of the parameters in place of each array.

Each distinct number gets a label, and the arrays are laid out as labels. So blocks share an array
exactly if it is the same for all values of the parameters.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxblock._tree import replace
from jaxblock.cvxpy.affine import AffineMap, Entries, constants, first_equal
from jaxblock.cvxpy.bounds import Sides
from jaxblock.cvxpy.conic import KINDS
from jaxblock.cvxpy.layout import Group
from jaxblock.cvxpy.simplify import Simplified
from jaxblock.linalg.matrices import SparseStack, as_matrix, to_scipy
from jaxblock.models._decompose.grouping import shared, stack_entries
from jaxblock.problem import Blocks
from jaxblock.prox import Box, NonNegative, PowerCone, Product
from jaxblock.prox.atoms import Mixed
from jaxblock.prox.hinge import Hinge, HingeAnd

_ZERO, _BELOW, _ABOVE = range(3)  # the labels of 0 and of the two infinities
# A matrix that all blocks share is dense up to this many entries: one product then serves them all.
_SMALL_MATRIX = 128 * 128


class Template:
    """`blocks` and `b0`, with `AffineMap`s, `Sides` and NumPy arrays for leaves."""

    def __init__(
        self,
        program: Simplified,
        groups: list[Group],
        links: np.ndarray,
        bordered: bool,
        sizes: Sequence[int],
    ) -> None:
        conic, self._sizes = program.conic, sizes
        special = constants(np.array([0, -np.inf, np.inf]), sum(sizes) + 1)
        vectors = special, conic.c, conic.b, program.lower, program.upper
        pieces = [*vectors, conic.A.terms, conic.P.terms]
        pieces += [] if conic.functions is None else conic.functions[1:]
        self._numbers = sp.vstack(pieces, format="csr")
        labels = np.split(first_equal(self._numbers), np.cumsum([p.shape[0] for p in pieces]))
        # Padding, numbered -1, has 0 for its cost, its bounds and its right side.
        c, b, lower, upper = (np.append(part, _ZERO) for part in labels[1:5])
        equal = np.append(conic.equal, True)
        (m, n), A, P = conic.shape, (conic.A, labels[5]), (conic.P, labels[6])

        linking = _positions(links[None], m)

        def group(columns: np.ndarray, rows: np.ndarray, cones: np.ndarray) -> Blocks:
            where, needed = _positions(columns, n), len(links) > 0 and columns is groups[0].columns
            own, (count, size), height = _positions(rows, m), columns.shape, rows.shape[1]
            T = None
            if bordered and height:
                first = groups[0].columns
                shape = count, height, first.size
                T = self._matrix(*A, own, _positions(first, n), shape, False, by_row=True)
            return replace(
                Blocks(),
                **{} if T is None else {"T": T},
                c=self._map(c[columns]),  # never shared, since it may be all that tells N
                Q=self._matrix(*P, where, where, (count, size, size), False),
                A=self._matrix(*A, linking, where, (count, len(links), size), needed),
                D=self._matrix(*A, own, where, (count, height, size), True),
                b=self._sides(b[rows], equal[rows]),
                domain=self._domain(lower[columns], upper[columns], conic.cones, cones),
                theta=conic.functions and self._theta(conic.functions.kinds, labels[7:11], columns),
            )

        # Labels pass through JAX arrays of floats, and must come out exact.
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            self.blocks = tuple(group(*layout) for layout in groups)
            self.b0 = self._sides(b[links][None], equal[links][None])

    def _map(self, labels: Any) -> AffineMap:
        labels = np.asarray(labels).astype(int)
        return AffineMap(self._numbers[labels.ravel()], self._sizes, labels.shape)

    def _matrix(
        self,
        entries: Entries,
        labels: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        shape: tuple[int, int, int],
        needed: bool,
        by_row: bool = False,
    ) -> Any:
        """An entry belongs to the block of its column, or if `by_row` to that of its row."""
        (block, i), (lane, j) = rows[:, entries.rows], columns[:, entries.cols]
        own, lane = (i >= 0) & (j >= 0), block if by_row else lane
        if not shape[1] or not (needed or own.any()):
            return None
        stack = as_matrix(stack_entries(lane[own], i[own], j[own], 1.0 * labels[own], shape), "A")
        one = isinstance(stack, SparseStack) and stack.values.ndim == 1 and not stack.pattern.count
        if one and shape[0] > 1 and shape[1] * shape[2] <= _SMALL_MATRIX:
            return self._map(to_scipy(stack, 0, shape[1:]).toarray())  # type: ignore[arg-type]
        return jax.tree.map(self._map, stack)

    def _theta(self, kinds: np.ndarray, labels: Sequence[np.ndarray], columns: np.ndarray) -> Any:
        smooth = self._smooth(kinds, labels[:2], columns)
        above, below = (np.append(side, _ZERO)[columns] for side in labels[2:])
        if not (above.any() or below.any()):
            return smooth
        hinge = replace(Hinge(), above=self._map(shared(above)), below=self._map(shared(below)))
        return hinge if smooth is None else HingeAnd(hinge, smooth)

    def _smooth(self, kinds: np.ndarray, labels: Sequence[np.ndarray], columns: np.ndarray) -> Any:
        kinds, members = np.append(kinds, -1)[columns], []
        present = np.unique(kinds[kinds >= 0])
        for number in present:
            blank = KINDS[number]()
            own = (np.where(kinds == number, a[columns], _ZERO) for a in labels)
            fields = zip(dataclasses.fields(blank), own, strict=False)
            members.append(replace(blank, **{f.name: self._map(shared(a)) for f, a in fields}))
        if not members or (kinds == present[0]).all():
            return members[0] if members else None
        places = np.where(kinds < 0, -1.0, np.searchsorted(present, kinds))
        return Mixed(tuple(members), shared(places))  # type: ignore[arg-type]

    def _box(self, lower: np.ndarray, upper: np.ndarray) -> Box:
        return replace(
            Box(),
            lower=None if (lower == _BELOW).all() else self._map(shared(lower)),
            upper=None if (upper == _ABOVE).all() else self._map(shared(upper)),
        )

    def _sides(self, upper: np.ndarray, equal: np.ndarray) -> Sides | None:
        return Sides(self._map(shared(upper)), np.asarray(shared(equal))) if upper.size else None

    def _domain(self, lower: np.ndarray, upper: np.ndarray, cones: list, own: np.ndarray) -> Any:
        parts: list[tuple[Any, int]] = []
        for slot in own.T:
            kind, length, _ = cones[slot[0]]
            alphas = shared(np.array([cones[k].alpha for k in slot])) if kind is PowerCone else None
            parts.append((kind() if alphas is None else kind(alphas), length))
        if width := lower.shape[1] - sum(length for _, length in parts):
            lower, upper = lower[:, :width], upper[:, :width]
            box: Any = self._box(lower, upper)
            if box.upper is None and (box.lower is None or not lower.any()):
                box = box.lower and NonNegative()
            parts.insert(0, (box, width))
        domain = parts[0][0] if len(parts) == 1 else Product(parts)
        return jax.tree.map(lambda v: v if isinstance(v, AffineMap) else np.asarray(v), domain)


def _positions(table: np.ndarray, count: int) -> np.ndarray:
    """The block and the place of each of `count` items in the table, or -1, as `(2, count)`."""
    found = np.full((2, count + 1), -1)
    found[:, table] = np.indices(table.shape)
    return found[:, :-1]
