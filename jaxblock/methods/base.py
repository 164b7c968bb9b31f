"""What the driver asks of a method."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxblock.core.standard_form import Point
from jaxblock.core.workspace import Work
from jaxblock.linalg.factor.choose import Policy
from jaxblock.solution import Residuals


@dataclass(frozen=True, kw_only=True)
class Method(Policy):
    """A method's options. They are static: equal options share one compiled program.

    Args:
        linear_solver: "cholesky", "cg", or "auto" for whichever `factor_memory` allows.
        factor_memory: the bytes that one system's factors may take under "auto".
        mixed_precision: store large factors in float32. This changes no answer.
        check_every: the steps between tests of optimality.
    """

    check_every: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.check_every < 1:
            raise ValueError(f"check_every must be at least 1, not {self.check_every}")

    def precompute(self, work: Work) -> Any:
        """Constants of the method's own, which `init` and `advance` get as `extra`."""
        return None

    def init(self, work: Work, extra: Any, start: Point, steps: Any) -> Any:
        """The state at `start`. `steps` is what `step_sizes` gave in an earlier solve, or None."""
        raise NotImplementedError

    def advance(
        self, work: Work, extra: Any, state: Any, done: Array, budget: Array
    ) -> tuple[Any, Point]:
        """Take `min(check_every, budget)` steps after the `done` so far; give the new candidate.

        Under `vmap` this also runs on lanes that have finished or hold NaN, so inner loops must
        end on those. What it returns for them is ignored.
        """
        raise NotImplementedError

    def observe(self, state: Any, residuals: Residuals, tol: Array) -> Any:
        """The state, told of the last test's result."""
        return state

    @property
    def refits(self) -> bool:
        """Whether the method may ask for new factors, through `stale` and `refactorise`."""
        return False

    def stale(self, state: Any) -> Array:
        """Whether to call `refactorise` now: true at the start, and never batched."""
        raise NotImplementedError

    def refactorise(self, work: Work, state: Any) -> tuple[Work, Any]:
        raise NotImplementedError

    def step_sizes(self, state: Any) -> Any:
        """The `StepSizes` that suit the problem, for warm starts and derivatives, if known."""
        return None
