"""Stochastic linear programs with any number of stages, on a scenario tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxblock.models._support.arrays import float_type
from jaxblock.models._support.memory import check_size
from jaxblock.models._support.risk import Risk, as_risk
from jaxblock.models._support.scenario_data import (
    as_numbers,
    count_scenarios,
    scenario_probabilities,
    shape_of,
)
from jaxblock.models.stochastic import StochasticProgram
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box
from jaxblock.prox.base import with_infinities
from jaxblock.solution import Solution


class Multistage(StochasticProgram):
    """A block per scenario, which holds the decisions of all stages. Build one with `multistage`.

    The linking rows are the non-anticipativity constraints: each scenario's decision at a node
    of the tree equals that of the previous scenario through that node.

    Attributes:
        stages: the number of columns of each stage.
        nodes: `(N, T)`; the node of each scenario at each stage, counted from 0 in each stage.
    """

    def __init__(
        self,
        c: Any,
        D: Any,
        b: Any,
        bounds: Sequence[Any],
        stages: Sequence[int],
        nodes: np.ndarray,
        probabilities: Any,
        risk: Risk | None = None,
    ) -> None:
        self.stages, self.nodes, self.probabilities = tuple(stages), nodes, probabilities
        check_size(len(nodes), sum(stages))
        if risk is not None:
            self._risk, (c, D, b, bounds) = True, risk.scenarios(c, D, b, bounds)
            # Its first column is decided at the root, and its last by each scenario alone.
            nodes, stages = np.c_[nodes[:, 0], nodes, np.arange(len(nodes))], [1, *stages, 1]
        A = _non_anticipativity(nodes, stages, c.dtype)
        scenarios = Blocks(c=probabilities[:, None] * c, A=A, D=D, b=b, domain=Box(*bounds))
        self.problem = Problem([scenarios], b0=None if A is None else 0.0)

    def _own(self, x: jax.Array) -> jax.Array:
        """The caller's columns of the scenarios."""
        return x[..., 1:-1] if self._risk else x

    def decisions(self, solution: Solution) -> list[jax.Array]:
        """For each stage, the `(N, n_t)` decisions. Scenarios at one node have the same."""
        x, ends = self._own(solution.x[0]), np.cumsum(self.stages).tolist()
        return [x[..., end - n : end] for end, n in zip(ends, self.stages, strict=True)]

    def first_stage(self, solution: Solution) -> jax.Array:
        # The copies agree to the tolerance, and their mean is the nearest point at which they do.
        return self.decisions(solution)[0].mean(axis=-2)

    def recourse(self, solution: Solution) -> jax.Array:
        return self._own(solution.x[0])[..., self.stages[0] :]

    def column_names(self) -> Sequence[str]:
        return [f"x{j}" for j in range(sum(self.stages))]

    def describe(self) -> str:
        columns, nodes = (
            " + ".join(f"{n:,}" for n in row) for row in (self.stages, self.nodes.max(axis=0) + 1)
        )
        return (
            f"{len(self.stages)}-stage program with {columns} columns in each of "
            f"{len(self.nodes):,} scenarios, on a tree of {nodes} nodes"
        )


def multistage(
    c: Any,
    matrix: Any,
    b: Any,
    *,
    stages: Sequence[int],
    tree: ArrayLike,
    probabilities: Any = None,
    bounds: tuple[Any, Any] = (0.0, np.inf),
    cvar: Any = None,
    cvar_weight: Any = None,
) -> Multistage:
    """Minimise `sum_s p_s c_s'x_s` subject to `matrix_s x_s = b_s`, without foresight.

    `x_s` holds scenario s's decisions of all T stages in turn. Scenarios that cannot be told
    apart at a stage take the same decision there. Data with a leading axis of length N differs
    by scenario, and is otherwise shared. All but `stages` and `tree` may be traced.

    Args:
        c: `(n,)` or `(N, n)` costs.
        matrix: `(m, n)` or `(N, m, n)`: dense, SciPy sparse or a list of N sparse matrices.
        b: `(m,)` or `(N, m)`, or a `Box` of such for inequalities.
        stages: the number of columns of each stage, with sum n.
        tree: `(N, T)` integers: what each scenario has seen at each stage, as the number of an
            outcome or of a node. Those whose rows agree up to column t share stage t's decision.
        probabilities: `(N,)`, with sum 1. Equal by default.
        bounds: the lower and upper bound of x, each None, a scalar, `(n,)` or `(N, n)`.
        cvar, cvar_weight: as for `two_stage`. The risk is that of the total cost of all stages.
    """
    sizes, tree = np.asarray(stages), np.asarray(tree)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or not (sizes > 0).all():
        raise ValueError(f"stages must list each stage's number of columns, not {stages}")
    if tree.shape[1:] != sizes.shape or not tree.size or tree.dtype.kind not in "iub":
        raise ValueError(
            f"tree must hold integers in shape (scenarios, {len(sizes)}), "
            f"not {tree.dtype} in shape {tree.shape}"
        )
    if (tree[:, 0] != tree[0, 0]).any():
        raise ValueError("the first column of tree must be constant: all scenarios share the root")
    c, matrix, b, probabilities = map(as_numbers, (c, matrix, b, probabilities))
    if len(shape_of(matrix)) not in (2, 3):
        raise ValueError(f"matrix must have two or three axes, not shape {shape_of(matrix)}")
    m, n, dtype = shape_of(matrix)[-2], int(sizes.sum()), float_type(c)
    ends = [as_numbers(end) for end in with_infinities(bounds)]
    stacked = [("tree", tree, sizes.shape), ("c", c, (n,)), ("matrix", matrix, (m, n))]
    stacked += [("b", side, (m,)) for side in jax.tree.leaves(b) if np.ndim(side)]
    stacked += [("bounds", end, (n,)) for end in ends if end.ndim]
    p = scenario_probabilities(probabilities, count_scenarios(stacked), dtype)
    risk = as_risk(cvar, cvar_weight, dtype)
    return Multistage(c.astype(dtype), matrix, b, ends, sizes.tolist(), tree_nodes(tree), p, risk)


def tree_nodes(tree: np.ndarray) -> np.ndarray:
    """Number the distinct histories `tree[s, : t + 1]` of each stage t."""
    nodes, before = np.zeros(tree.shape, int), np.zeros(len(tree), int)
    for t, seen in enumerate(tree.T):
        _, history = np.unique(np.c_[before, seen], axis=0, return_inverse=True)
        before = nodes[:, t] = history.ravel()
    return nodes


def _non_anticipativity(
    nodes: np.ndarray, stages: Sequence[int], dtype: np.dtype
) -> list[sp.coo_array] | None:
    """Each scenario's part of the rows `x_s[j] - x_r[j] = 0`, for neighbours r and s at a node.

    A chain through each node keeps the rows' Gram matrix tridiagonal.
    """
    pairs, columns, start = [], [], 0
    for node, size in zip(nodes.T, stages, strict=True):
        order = np.argsort(node, kind="stable")
        neighbours = np.c_[order[1:], order[:-1]][np.diff(node[order]) == 0]
        pairs.append(np.tile(neighbours, (size, 1)))
        columns.append(np.repeat(np.arange(start, start + size), len(neighbours)))
        start += size
    owner, column = np.concatenate(pairs).ravel(), np.concatenate(columns)
    if not len(column):
        return None
    # Entry k lies in row k // 2, and is 1 or -1 as k is even or odd.
    ends = np.cumsum(np.bincount(owner, minlength=len(nodes)))
    return [
        sp.coo_array(
            ((1 - 2 * (k % 2)).astype(dtype), (k // 2, column[k // 2])), (len(column), start)
        )
        for k in np.split(np.argsort(owner, kind="stable"), ends[:-1])
    ]
