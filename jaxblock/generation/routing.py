"""What path generation returns."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxblock._tree import pytree, static
from jaxblock.generation.loop import Outcome
from jaxblock.models.paths import Paths
from jaxblock.solution import Certificate, History, Phases, Residuals, Solution, Status


class Record:
    """A solve's own arrays on the host. They compare by identity, as a static field must."""

    def __init__(self, outcome: Outcome, objective: str) -> None:
        self.outcome, self.objective = outcome, objective


@pytree
class Routing:
    """Flows on a network, with the proof of how near to optimal they are.

    Attributes:
        link_flows, link_prices, pair_costs, class_flows: as the methods of `FlowModel` give them.
        objective: the cost of these flows.
        paths, path_flows: the last working set, and the vehicles on each of its paths.
        status: `SOLVED` if both `gap` and `overload` are at most the tolerance.
        gap: the objective's relative distance from the bound that `pair_costs` give.
        overload: the largest share by which a link's flow exceeds a hard capacity.
        iterations, rounds: the master's steps, and the times that the paths were priced.
        message: what is at fault, or advice; empty when solved.
    """

    link_flows: Array
    link_prices: Array
    pair_costs: Array
    class_flows: Array
    objective: Array
    path_flows: Array
    paths: Paths = static()
    status: Status = static()
    gap: float = static()
    overload: float = static()
    iterations: int = static()
    rounds: int = static()
    message: str = static()
    _record: Record = static()

    def check(self) -> Routing:
        """Return this routing if it is solved; else raise `RuntimeError`."""
        if self.status != Status.SOLVED:
            raise RuntimeError(f"{self.status.name}: {self.message}")
        return self

    def __repr__(self) -> str:
        facts = f"gap={self.gap:.1e}, overload={self.overload:.1e}, rounds={self.rounds}"
        return f"Routing({self.status.name}, {facts}, paths={len(self.paths)})"


def as_solution(outcome: Outcome) -> Solution:
    """The part of a `Solution` that a flow model's reports and pictures read: group 0."""
    best = outcome.best
    steps, residuals = zip(*outcome.history, strict=True)
    zero: Any = np.int32(0)
    parts: dict[str, Any] = {
        "x": (best.flows[None],),
        "y0": best.prices,
        "objective": np.float64(best.objective),
        "iterations": zero + steps[-1],
        "status": zero + outcome.status.value,
        "certificate": Certificate((), (), outcome.ray),  # type: ignore[arg-type]
        "history": History(zero + steps, Residuals(*np.array(residuals).T), zero + len(steps)),
        "phases": Phases(zero + steps[-1], zero, zero, zero > 0),
    }
    return Solution(y=(), z=(), s=(), Qw=(), residuals=best.residuals(), _steps=None, **parts)
