"""Give the columns of a conic form the functions that `atoms.py` kept out of it."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxblock.cvxpy.affine import Entries, constant_part, placement, tidy, varies
from jaxblock.cvxpy.atoms import Kept, Square
from jaxblock.cvxpy.conic import KINDS, Conic, Functions


def with_functions(
    conic: Conic, kept: list[Kept], starts: dict[int, int]
) -> tuple[Conic, sp.csr_array, sp.csr_array]:
    """The program with the atoms as functions; and the maps from its x and its y to the old ones.

    `starts` has the first column of each variable, by id.
    """
    m, n = conic.shape

    def columns(variable: cp.Variable | None, size: int) -> np.ndarray:
        return np.full(size, -1) if variable is None else starts[variable.id] + np.arange(size)

    values, arguments, carriers = (
        np.concatenate([columns(getattr(own, name), own.value.size) for own in kept])
        for name in ("value", "argument", "shape")
    )
    numbers = {kind: k for k, kind in enumerate(KINDS)}
    facts = [(numbers.get(k.kind, -1), k.kind is Square, k.sign, *k.sides) for k in kept]
    kinds, squared, signs, above, below = np.repeat(facts, [k.value.size for k in kept], axis=0).T
    target, ties = _merged(conic, arguments, arguments[kinds >= 0])
    stays = target == np.arange(n)
    stays[np.r_[values, carriers[carriers >= 0]]] = False
    number, size = np.cumsum(stays) - 1, int(stays.sum())
    moved = np.flatnonzero(stays[target])
    to_x, rest = placement(moved, number[target[moved]], (n, size)), np.delete(np.arange(m), ties)
    to_y, places = placement(rest, np.arange(len(rest)), (m, len(rest))), number[target[arguments]]

    def costs(sources: np.ndarray, factors: Any) -> sp.csr_array:
        return tidy(placement(places, sources.clip(0), (size, n), 1.0 * factors) @ conic.c)

    def shrunk(M: Entries, rows: sp.csr_array) -> Entries:
        return M.times(to_x).transposed().times(rows).transposed()

    every = np.arange(size)
    functions = Functions(
        np.bincount(places, kinds + 1, size).astype(int) - 1,
        costs(values, signs * (kinds >= 0)),
        costs(carriers, carriers >= 0),
        *(costs(values, signs * side) for side in (above, below)),
    )
    smaller = conic._replace(
        c=tidy(to_x.T @ conic.c),
        P=shrunk(conic.P, to_x).plus(Entries(every, every, costs(values, 2 * squared))),
        A=shrunk(conic.A, to_y),
        b=tidy(to_y.T @ conic.b),
        equal=np.delete(conic.equal, ties),
        functions=None if squared.all() else functions,
    )
    return smaller, to_x, to_y


def _merged(conic: Conic, arguments: np.ndarray, smooth: np.ndarray) -> tuple[np.ndarray, Any]:
    """The column that each becomes, and the ties that this leaves unused.

    An argument that is a plain variable needs no column of its own. A column has room for one
    smooth function, and for any hinges.
    """
    (m, n), A = conic.shape, conic.A
    pairs = conic.equal & (np.bincount(A.rows, minlength=m) == 2) & (np.diff(conic.b.indptr) == 0)
    A = A.only(pairs[A.rows])
    order = np.lexsort((np.isin(A.cols, arguments), A.rows)).reshape(-1, 2)
    (other, own), values = A.cols[order].T, constant_part(A.terms)[order]
    same = ~varies(A.terms)[order].any(axis=1) & (values.sum(axis=1) == 0)
    found = np.flatnonzero(same & np.isin(own, arguments) & ~np.isin(other, arguments))
    curved = found[np.isin(own[found], smooth)]
    first = curved[np.unique(other[curved], return_index=True)[1]]
    found, target = np.r_[np.setdiff1d(found, curved), first], np.arange(n)
    target[own[found]] = other[found]
    return target, A.rows[order[found, 0]]
