"""Which phase follows which. Each lane goes down a table, and takes the rows whose turn it is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import anew, packed
from jaxblock.core.newton.system import least_guard
from jaxblock.core.precision import arithmetic, rounding
from jaxblock.core.workspace import RUNNING
from jaxblock.linalg.ell import take
from jaxblock.linalg.reductions import fold, largest
from jaxblock.methods.control import DONE, FIRST_ORDER, INTERIOR, POLISH, Control, Limits
from jaxblock.solution import Status

# A lane is close if its error is within this factor of what the polish needs.
_CLOSE = 100
# After the interior point, and for a derivative, the polish is tried below this error.
_NEAR = 1e-2


class Course(NamedTuple):
    """What the cost of the Newton system, and the caller, make of the table. It is all data."""

    budget: Any  # the turns that sGS-ADMM gets before it gives way
    newton: Any  # whether the system is affordable
    cheap: Any  # whether it is worth a polish that `tol` does not need
    exact: Any  # whether a derivative needs the exact solution


@dataclass(frozen=True)
class _Lane:
    control: Control
    verdict: Array
    limits: Limits
    course: Course
    usual: Any  # the default `tol`

    @property
    def enough(self) -> Array:
        """The error from which the polish usually succeeds."""
        return jnp.maximum(self.limits.tol, self.usual)

    def may_step(self) -> Array:
        return ~self.control.proven & (self.control.iterations < self.limits.max_iter)

    def unsolved(self) -> Array:
        return self.may_step() & ~(self.control.error <= self.limits.tol)

    def sound(self) -> Array:
        """Whether it is unsolved, and sGS-ADMM has not given up on it."""
        return self.unsolved() & (self.verdict == RUNNING)

    def close(self) -> Array:
        return self.sound() & (self.control.error <= _CLOSE * self.enough)

    def slow(self) -> Array:
        return self.unsolved() & self.course.newton

    def _worth_polishing(self) -> Array:
        free = self.course.cheap & (self.limits.tol <= self.usual)
        return self.course.newton & (free | (self.control.error > self.limits.tol))

    def reached(self) -> Array:
        """Whether sGS-ADMM has just reached its goal."""
        done = (self.control.method == FIRST_ORDER) & (self.control.status == Status.SOLVED.value)
        return done & self.may_step() & self._worth_polishing()

    def _near(self) -> Array:
        return (self.control.error < _NEAR) & ~self.control.proven

    def centred(self) -> Array:
        """Whether the interior point has just ended near a solution."""
        return (self.control.method == INTERIOR) & self._near() & self._worth_polishing()

    def inexact(self) -> Array:
        return self.course.exact & self._near() & (self.control.exact == 0)

    def unpolished(self) -> Array:
        return self.inexact() & (self.control.method != POLISH)

    def retried(self) -> Array:
        return (self.control.method == INTERIOR) & (self.control.reported == 0)


class Phase(NamedTuple):
    """sGS-ADMM runs for so many `budgets` in all. A phase not `reported` changes no result."""

    name: str
    method: int
    wanted: Callable[[_Lane], Array]
    budgets: float = math.inf
    reported: bool = True
    resumes: bool = False  # from the Newton loop's own point, and not from the best


Table = tuple[Phase, ...]

DEFAULT: Table = (
    Phase("sGS-ADMM", FIRST_ORDER, _Lane.sound, budgets=1),
    Phase("its polish", POLISH, _Lane.reached),
    Phase("sGS-ADMM, for as long again", FIRST_ORDER, _Lane.close, budgets=2),
    Phase("its polish", POLISH, _Lane.reached),
    Phase("the interior point", INTERIOR, _Lane.slow),
    Phase("its polish", POLISH, _Lane.centred),
    Phase("sGS-ADMM, from where it was", FIRST_ORDER, _Lane.sound),
    Phase("its polish", POLISH, _Lane.reached),
)
ALONE: Table = (Phase("the method", FIRST_ORDER, _Lane.sound),)
INTERIOR_POINT: Table = DEFAULT[4:6]
DERIVATIVE: Table = (
    Phase("a polish, for the derivative", POLISH, _Lane.unpolished, reported=False),
    Phase("the interior point, for the derivative", INTERIOR, _Lane.inexact, reported=False),
    Phase("its polish", POLISH, _Lane.retried, reported=False, resumes=True),
)


def without_barrier(table: Table) -> Table:
    return tuple(phase for phase in table if phase.method != INTERIOR)


def has_time(control: Control, course: Course) -> Any:
    return control.count < control.budgets * course.budget


def has_ended(control: Control, course: Course) -> Any:
    """Whether the lane is at the end of a phase."""
    return (control.method != DONE) & ((control.status != RUNNING) | ~has_time(control, course))


def _derivative_steps(old: Control) -> dict[str, Array]:
    """The counts, with the steps of a phase that was not reported. Its last turn took none."""
    steps = jnp.where(old.reported > 0, 0, jnp.maximum(old.count - 1, 0))
    return {
        "derivative_interior": old.derivative_interior + steps * (old.method == INTERIOR),
        "derivative_polish": old.derivative_polish + steps * (old.method == POLISH),
    }


def moved_on(
    table: Table,
    every: int,
    given: np.dtype,
    exact: bool,
    limits: Limits,
    course: Course,
    old: Control,
) -> Control:
    """The control, in the next phase if its own has ended. A turn of sGS-ADMM is `every` steps.

    If `exact`, the run is for a derivative, whose steps are counted.
    """
    # sGS-ADMM has the last word on a lane that it gives up on; so has a method that runs alone.
    last = FIRST_ORDER if any(phase.method == FIRST_ORDER for phase in table) else INTERIOR
    failed = (old.method == last) & (old.status > Status.SOLVED.value) & (old.reported > 0)
    verdict = jnp.where(failed & ~old.proven, old.status, old.verdict)
    limits, course = anew((limits, course), old.values)
    lane = _Lane(old, verdict, limits, course, np.asarray(rounding(given).tol, given))
    wanted = packed([phase.wanted(lane) for phase in table], bool)
    places = np.arange(len(table), dtype=np.int32)
    (left,) = fold(
        np.int32, largest([jnp.where(wanted & (old.phase < places), len(table) - places, 0)])
    )
    row = len(table) - left
    rows = np.array([(phase.method, *phase[3:]) for phase in table] + [(DONE, math.inf, 1, 0)])
    method, budgets, reported, resumes = take(rows.astype(old.values.dtype), row)
    dtype = old.values.dtype
    loose = (budgets < math.inf) & ~(old.error <= lane.enough)
    goal = jnp.where(
        reported > 0, jnp.where(loose, lane.enough, limits.tol), arithmetic(dtype).tight
    )
    now = jnp.where(method == FIRST_ORDER, jnp.floor(old.first_order / every), 0)
    return old.written(
        has_ended(old, course),
        verdict=verdict,
        phase=row,
        method=method,
        goal=goal,
        budgets=budgets,
        reported=reported,
        resumes=resumes,
        status=RUNNING,
        refit=0,
        share=1,
        guard=least_guard(dtype),
        **dict.fromkeys(("count", "next_test", "next_look", "improved", "halved"), now),
        **dict.fromkeys(("least", "level", "last"), math.inf),
        **(_derivative_steps(old) if exact else {}),
    )
