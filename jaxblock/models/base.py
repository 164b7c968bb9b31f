"""What every model offers: a problem, and a way back from its solution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from jaxblock.problem import Problem
from jaxblock.solution import Solution, Status

Table = tuple[Sequence[str], Iterable[Sequence[str | int | float]]]


class Model(ABC):
    """A `Problem` that remembers what its variables and rows stand for.

    The methods here report to people, so they need a concrete, unbatched solution.

    Attributes:
        problem: what to pass to `solve`.
    """

    problem: Problem

    def objective(self, solution: Solution) -> float:
        """The objective in the model's own sign, with its constant."""
        return float(solution.objective)

    def status(self, solution: Solution) -> Status:
        """The status in the model's own terms."""
        return Status(int(solution.status))

    @abstractmethod
    def table(self, solution: Solution) -> Table:
        """The answer as a header and rows. Names are `str`; numbers are `int` or `float`."""

    @abstractmethod
    def describe(self) -> str:
        """One line on what the model holds."""

    def diagnose(self, solution: Solution) -> str:
        """What is at fault when the model is infeasible, or an empty string."""
        return ""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"
