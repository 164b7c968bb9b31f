"""Stochastic linear programs with a block per scenario, and those with two stages."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxblock.linalg import consensus
from jaxblock.models._support.arrays import float_type
from jaxblock.models._support.memory import check_size
from jaxblock.models._support.reports import heaviest, listing
from jaxblock.models._support.risk import Risk, as_risk
from jaxblock.models._support.scenario_data import (
    as_numbers,
    count_scenarios,
    joined,
    scenario_probabilities,
    shape_of,
    side_by_side,
    split,
)
from jaxblock.models.base import Model, Table
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import Box
from jaxblock.prox.base import with_infinities
from jaxblock.solution import Solution, Status


class StochasticProgram(Model):
    """A program with a block per scenario. `probabilities` has shape `(N,)`."""

    probabilities: Any
    _risk = False  # whether a scenario's first and last columns are those of CVaR
    _copies = True  # whether a scenario has its own copy of the first stage

    @abstractmethod
    def first_stage(self, solution: Solution) -> jax.Array:
        """The `(n1,)` decision that is taken before anything is known."""

    @abstractmethod
    def recourse(self, solution: Solution) -> jax.Array:
        """The `(N, n - n1)` decisions that are taken later."""

    @abstractmethod
    def column_names(self) -> Sequence[str]:
        """The names of the columns, stage by stage."""

    def scenario_names(self) -> Sequence[str]:
        """The names of the scenarios."""
        return [str(s) for s in range(len(self.probabilities))]

    def table(self, solution: Solution) -> Table:
        first, later, probabilities = (
            np.asarray(array).tolist()
            for array in (self.first_stage(solution), self.recourse(solution), self.probabilities)
        )
        names, n = self.column_names(), len(first)
        rows = [("", 1.0, *pair) for pair in zip(names[:n], first, strict=True)]
        for scenario, p, values in zip(self.scenario_names(), probabilities, later, strict=True):
            rows += [(scenario, p, *pair) for pair in zip(names[n:], values, strict=True)]
        return ("scenario", "probability", "name", "value"), rows

    def diagnose(self, solution: Solution) -> str:
        if int(solution.status) != Status.PRIMAL_INFEASIBLE:
            return ""
        ray = solution.certificate
        rows = ray.y if self._copies else (ray.y0[None], ray.y[1])
        weights = [abs(np.asarray(y)).max(axis=1, initial=0) for y in rows]
        names = ["the first stage"] * (len(weights) - 1)
        names += [f"scenario {name}" for name in self.scenario_names()]
        culprits = [names[i] for i in heaviest(np.concatenate(weights))]
        return f"the rows that conflict are in {listing(culprits)}"


class TwoStage(StochasticProgram):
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
        risk: Risk | None = None,
    ) -> None:
        self.probabilities, self._size = probabilities, len(c)
        count, self._width = len(probabilities), len(c) + q.shape[-1]
        check_size(count, self._width)
        cost = side_by_side(np.zeros(len(c), c.dtype), q)
        ends = list(map(side_by_side, bounds, recourse_bounds))
        if risk is not None:
            # CVaR passes a certain cost through, so that of x stays out of it.
            self._risk, (cost, D, h, ends) = True, risk.scenarios(cost, D, h, ends)
            c, A, bounds = risk.first_stage(c, A, bounds)
        original, copies = consensus(count, len(c), cost.shape[-1])
        first = Blocks(c=c, A=original, D=A, b=b, domain=Box(*bounds))
        later = Blocks(c=probabilities[:, None] * cost, A=copies, D=D, b=h, domain=Box(*ends))
        self.problem = Problem([first, later], b0=0.0)

    def without_copies(self) -> Self:
        """The same program, with `x` as linking columns and its own rows as the linking rows."""
        first, later = self.problem.blocks
        size, width = self._size + self._risk, self._width + 2 * self._risk
        if not self._copies or later.D is None or size == width:
            return self
        T, W = split(later.D, size)
        domain = jax.tree.map(lambda end: jax.device_put(as_numbers(end)[..., size:]), later.domain)
        own, costs = as_numbers(first.c), as_numbers(later.c)
        groups = (
            Blocks(c=own + costs[:, :size].sum(axis=0), A=first.D, domain=first.domain),
            Blocks(c=costs[:, size:], D=W, b=later.b, domain=domain, T=T),
        )
        other = copy.copy(self)
        sides = jax.tree.map(
            lambda side: jax.device_put(as_numbers(side)[0]) if side.ndim == 2 else side, first.b
        )
        other.problem, other._copies = Problem(groups, sides), False
        return other

    def first_stage(self, solution: Solution) -> jax.Array:
        """The `(n1,)` decision that is taken before the scenario is known."""
        return solution.x[0][..., 0, int(self._risk) :]

    def recourse(self, solution: Solution) -> jax.Array:
        """The `(N, n2)` decisions that are taken after it."""
        start = (self._size + self._risk) * self._copies
        return solution.x[1][..., start : start + self._width - self._size]

    def column_names(self) -> Sequence[str]:
        """The names of the first stage's columns, then of the second's."""
        first = [f"x{j}" for j in range(self._size)]
        return first + [f"y{j}" for j in range(self._width - self._size)]

    def describe(self) -> str:
        return (
            f"two-stage program with {self._size:,} first-stage columns, and "
            f"{self._width - self._size:,} more in each of {len(self.probabilities):,} scenarios"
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
    cvar: Any = None,
    cvar_weight: Any = None,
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
        cvar: a level in [0, 1). Minimise the mean of the worst `1 - cvar` of the total cost.
        cvar_weight: the share of that risk in the objective, 1 by default. The rest is the mean.
    """
    c, q, T, W, h, probabilities = map(as_numbers, (c, q, T, W, h, probabilities))
    dtype = float_type(c, q)
    c, q = c.astype(dtype), q.astype(dtype)
    if c.ndim != 1 or q.ndim not in (1, 2) or len(shape_of(W)) not in (2, 3):
        raise ValueError(f"c, q and W cannot have shapes {c.shape}, {q.shape} and {shape_of(W)}")
    n1, n2, m2 = len(c), q.shape[-1], shape_of(W)[-2]
    ends = [as_numbers(end) for end in with_infinities(recourse_bounds)]
    stacked = [("q", q, (n2,)), ("T", T, (m2, n1)), ("W", W, (m2, n2))]
    stacked += [("h", side, (m2,)) for side in jax.tree.leaves(h) if np.ndim(side)]
    stacked += [("recourse_bounds", end, (n2,)) for end in ends if end.ndim]
    count = count_scenarios(
        stacked + [("probabilities", probabilities, ())] * (probabilities is not None)
    )

    p = scenario_probabilities(probabilities, count, dtype)
    first = [as_numbers(end) for end in with_infinities(bounds)]
    if any(end.shape not in ((), (n1,)) for end in first):
        raise ValueError(f"bounds must be scalars or have shape {(n1,)}, like c")
    first = [end + np.zeros(n1, dtype) for end in first]
    ends = [end + np.zeros(n2, dtype) for end in ends]
    return TwoStage(c, A, b, first, q, joined(T, W), h, ends, p, as_risk(cvar, cvar_weight, dtype))
