"""What the driver asks of a method."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from jax import Array

from jaxblock.core.standard_form import Point
from jaxblock.core.workspace import Work
from jaxblock.linalg.factor.choose import Policy
from jaxblock.solution import StepSizes

# Each method has its own types for these.
Extra: TypeAlias = Any
State: TypeAlias = Any


@dataclass(frozen=True, kw_only=True)
class Method(Policy):
    """A method's options. They are static: equal options share one compiled program.

    Args:
        linear_solver: "cholesky", "cg", or "auto" for whichever `factor_memory` allows.
        factor_memory: the bytes that one system's factors may take under "auto".
        mixed_precision: store large factors in float32. This changes no answer.
        float64_inside: work on a float32 problem in float64, where the device has it.
        check_every: the steps between tests of optimality.
    """

    check_every: int = 20
    # Whether a candidate's `x` and `z` come from one projection, and so are exactly complementary.
    projects: ClassVar[bool] = False
    # Whether a step is only elementwise work and products with factors made beforehand.
    stepping: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.check_every < 1:
            raise ValueError(f"check_every must be at least 1, not {self.check_every}")

    def precompute(self, work: Work) -> Extra:
        """Constants of the method's own, which `init` and `advance` get as `extra`."""
        return None

    def init(self, work: Work, extra: Extra, start: Point, steps: StepSizes | None) -> State:
        """The state at `start`. `steps` is what `step_sizes` gave in an earlier solve, or None."""
        raise NotImplementedError

    def advance(
        self, work: Work, extra: Extra, state: State, done: Array, budget: Array
    ) -> tuple[State, Point]:
        """Take `min(check_every, budget)` steps after the `done` so far; give the new candidate.

        This also runs on lanes that have finished or hold NaN, so inner loops must end on those.
        What it returns for them is ignored.
        """
        raise NotImplementedError

    def observe(self, state: State, lag: Array) -> State:
        """The state for the next `advance`, given `Control.lag`."""
        return state

    def step_sizes(self, state: State) -> StepSizes | None:
        """The step sizes that suit the problem, for warm starts and derivatives, if known."""
        return None
