"""Two-stage stochastic linear programs, with one block per scenario."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxblock.linalg import SparseStack, consensus
from jaxblock.models._support.arrays import check_size, float_type, namespace, vector
from jaxblock.models._support.reports import heaviest, listing
from jaxblock.models.base import Model, Table
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box
from jaxblock.prox.base import with_infinities
from jaxblock.solution import Solution, Status


class TwoStage(Model):
    """A first-stage block, and a block `(x_s, y_s)` per scenario with the linking rows `x_s = x`.

    Build one with `two_stage`. `probabilities` has shape `(N,)`.
    """

    def __init__(
        self,
        c: Any,
        A: Any,
        b: Any,
        bounds: Sequence[Any],
        q: Any,
        D: Any,
        h: Any,
        recourse_bounds: Sequence[Any],
        probabilities: Any,
    ) -> None:
        self.probabilities, self._size = probabilities, len(c)
        count, self._width = len(probabilities), len(c) + q.shape[-1]
        check_size(count, self._width)
        original, copies = consensus(count, self._size, self._width)
        first = Blocks(c=c, A=original, D=A, b=b, domain=Box(*bounds))
        cost = _side_by_side(np.zeros(len(c), c.dtype), probabilities[:, None] * q)
        domain = Box(*map(_side_by_side, bounds, recourse_bounds))
        self.problem = Problem([first, Blocks(c=cost, A=copies, D=D, b=h, domain=domain)], b0=0.0)

    def first_stage(self, solution: Solution) -> jax.Array:
        """The `(n1,)` decision that is taken before the scenario is known."""
        return solution.x[0][..., 0, :]

    def recourse(self, solution: Solution) -> jax.Array:
        """The `(N, n2)` decisions that are taken after it."""
        return solution.x[1][..., self._size :]

    def column_names(self) -> Sequence[str]:
        """The names of the first stage's columns, then of the second's."""
        first = [f"x{j}" for j in range(self._size)]
        return first + [f"y{j}" for j in range(self._width - self._size)]

    def scenario_names(self) -> Sequence[str]:
        """The names of the scenarios."""
        return [str(s) for s in range(len(self.probabilities))]

    def table(self, solution: Solution) -> Table:
        names, n = self.column_names(), self._size
        rows = [
            ("", 1.0, *pair)
            for pair in zip(names[:n], _list(self.first_stage(solution)), strict=True)
        ]
        outcomes = _list(self.probabilities), _list(self.recourse(solution))
        for scenario, probability, values in zip(self.scenario_names(), *outcomes, strict=True):
            rows += [(scenario, probability, *pair) for pair in zip(names[n:], values, strict=True)]
        return ("scenario", "probability", "name", "value"), rows

    def describe(self) -> str:
        return (
            f"two-stage program with {self._size:,} first-stage columns, and "
            f"{self._width - self._size:,} more in each of {len(self.probabilities):,} scenarios"
        )

    def diagnose(self, solution: Solution) -> str:
        if int(solution.status) != Status.PRIMAL_INFEASIBLE:
            return ""
        first, second = (abs(np.asarray(y)).max(axis=1, initial=0) for y in solution.certificate.y)
        names = ["the first stage", *(f"scenario {name}" for name in self.scenario_names())]
        return "the rows that conflict are in " + listing(
            [names[i] for i in heaviest(np.concatenate([first, second]))]
        )


def two_stage(
    c: Any,
    q: Any,
    T: Any,
    W: Any,
    h: Any,
    *,
    probabilities: Any = None,
    A: Any = None,
    b: Any = None,
    bounds: tuple[Any, Any] = (0.0, np.inf),
    recourse_bounds: tuple[Any, Any] = (0.0, np.inf),
) -> TwoStage:
    """Minimise `c'x + sum_s p_s q_s'y_s` subject to `A x = b` and `T_s x + W_s y_s = h_s`.

    Second-stage data with a leading axis of length N differs by scenario, and is otherwise
    shared. With `T` and `W` both shared, one factor serves all scenarios. Any array may be traced.

    Args:
        c: `(n1,)` first-stage costs.
        q: `(n2,)` or `(N, n2)` recourse costs.
        T: `(m2, n1)` or `(N, m2, n1)`: dense, SciPy sparse or a list of N sparse matrices.
        W: `(m2, n2)` or `(N, m2, n2)`, in the same forms.
        h: `(m2,)` or `(N, m2)`, or a `Box` of such for inequalities.
        probabilities: `(N,)`, with sum 1. Equal by default.
        A: `(m1, n1)` first-stage rows, in any form that `Blocks` takes.
        b: `(m1,)`, or a `Box`.
        bounds: the lower and upper bound of x, each None, a scalar or `(n1,)`.
        recourse_bounds: those of y, each None, a scalar, `(n2,)` or `(N, n2)`.
    """
    c, q, T, W, h, probabilities = map(_numbers, (c, q, T, W, h, probabilities))
    dtype = float_type(c, q)
    c, q = c.astype(dtype), q.astype(dtype)
    if c.ndim != 1 or q.ndim not in (1, 2) or len(_shape(W)) not in (2, 3):
        raise ValueError(f"c, q and W cannot have shapes {c.shape}, {q.shape} and {_shape(W)}")
    n1, n2, m2 = len(c), q.shape[-1], _shape(W)[-2]
    ends = [_numbers(end) for end in with_infinities(recourse_bounds)]
    stacked = [("q", q, (n2,)), ("T", T, (m2, n1)), ("W", W, (m2, n2))]
    stacked += [("h", side, (m2,)) for side in jax.tree.leaves(h) if np.ndim(side)]
    stacked += [("recourse_bounds", end, (n2,)) for end in ends if end.ndim]
    count = _count(stacked + [("probabilities", probabilities, ())] * (probabilities is not None))

    p = vector("probabilities", 1 / count if probabilities is None else probabilities, count, dtype)
    if namespace(p) is np and abs(p.sum() - 1) > 1e-5:
        raise ValueError(f"probabilities must add up to 1, not {p.sum():g}")
    first = [_numbers(end) for end in with_infinities(bounds)]
    if any(end.shape not in ((), (n1,)) for end in first):
        raise ValueError(f"bounds must be scalars or have shape {(n1,)}, like c")
    first = [end + np.zeros(n1, dtype) for end in first]
    ends = [end + np.zeros(n2, dtype) for end in ends]
    return TwoStage(c, A, b, first, q, _joined(T, W), h, ends, p)


def _numbers(value: Any) -> Any:
    """Lists and scalars as arrays; sparse matrices, lists of them, boxes and None as they are."""
    if value is None or isinstance(value, Box) or _is_sparse(value):
        return value
    return namespace(value).asarray(value)


def _list(array: Any) -> list:
    return np.asarray(array).tolist()


def _is_sparse(matrix: Any) -> bool:
    items = matrix if isinstance(matrix, list | tuple) else [matrix]
    return bool(items) and all(map(sp.issparse, items))


def _shape(value: Any) -> tuple[int, ...]:
    if not isinstance(value, list | tuple):
        return value.shape
    if len(shapes := {item.shape for item in value}) > 1:
        raise ValueError(f"the matrices of a list must have one shape, not {sorted(shapes)}")
    return (len(value), *value[0].shape)


def _count(arguments: list[tuple[str, Any, tuple[int, ...]]]) -> int:
    """The number of scenarios, from each argument's name, value and shape when it is shared."""
    counts = {}
    for name, value, single in arguments:
        if (shape := _shape(value)) != single:
            if not shape or shape[1:] != single or shape[0] == 0:
                raise ValueError(f"{name} has shape {shape}, not {single} or a stack of such")
            counts[shape[0]] = name
    if len(counts) > 1:
        claims = ", ".join(f"{name} has {count}" for count, name in counts.items())
        raise ValueError(f"the numbers of scenarios differ: {claims}")
    return next(iter(counts), 1)


def _side_by_side(left: Any, right: Any, axes: int = 1) -> Any:
    """Concatenate along the last axis, repeating a part that lacks the other's scenario axis."""
    xp = namespace(left, right)
    lead = np.broadcast_shapes(left.shape[:-axes], right.shape[:-axes])
    return xp.concatenate([xp.broadcast_to(v, lead + v.shape[-axes:]) for v in (left, right)], -1)


def _joined(T: Any, W: Any) -> Any:
    """The matrix `[T W]`: dense if both are."""
    if not (_is_sparse(T) or _is_sparse(W)):
        return _side_by_side(T, W, axes=2)
    (i, j, left), (k, l_, right) = _entries(T), _entries(W)
    (m, n1), n2 = _shape(T)[-2:], _shape(W)[-1]
    return SparseStack(np.r_[i, k], np.r_[j, n1 + l_], _side_by_side(left, right), (m, n1 + n2))


def _entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows and columns of one pattern, and values `(nnz,)` or `(N, nnz)` on it."""
    *lead, m, n = _shape(matrix)
    if _is_sparse(matrix):
        flat = sp.vstack([a.reshape(1, m * n) for a in (matrix if lead else [matrix])], "coo")
        places, place = np.unique(flat.col, return_inverse=True)
        values = sp.coo_array((flat.data, (flat.row, place)), (flat.shape[0], len(places)))
        return *np.divmod(places, n), values.toarray().reshape(*lead, len(places))
    values = matrix.reshape(*lead, m * n)
    used = np.ones(m * n) if namespace(matrix) is not np else values.reshape(-1, m * n).any(axis=0)
    places = np.flatnonzero(used)
    return *np.divmod(places, n), values[..., places]
