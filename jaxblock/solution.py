"""What a solve returns."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import TracerArrayConversionError

from jaxblock._faults import faults, one_lane
from jaxblock._tree import known, pytree


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    SOLVED = 0
    ITERATION_LIMIT = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    NUMERICAL_ERROR = 4
    INVALID_DATA = 5
    STALLED = 6
    TIME_LIMIT = 7
    INTERRUPTED = 8


_ADVICE = {
    Status.SOLVED: "Every residual is within the tolerance.",
    Status.ITERATION_LIMIT: "The step limit came first, and this is the best point seen. Raise "
    "max_iter or tol, or solve again with this solution as warm_start.",
    Status.PRIMAL_INFEASIBLE: "No point satisfies the constraints. The large entries of "
    "certificate.y0 and certificate.y mark the rows in conflict.",
    Status.DUAL_INFEASIBLE: "The cost falls without limit along certificate.x, so the problem is "
    "unbounded if it is feasible. Look for a missing bound or a cost of the wrong sign.",
    Status.NUMERICAL_ERROR: "NaN or infinity is in the data or arose from it. Check the data, and "
    "that theta is defined on the whole domain; otherwise use moderate units or float64.",
    Status.INVALID_DATA: "The data has a Q that is not symmetric and positive semidefinite, a "
    "lower bound above its upper bound, or a negative capacity or weight.",
    Status.STALLED: "Progress stopped before the tolerance, and this is the best point seen. The "
    "cause is rounding, or a problem that is barely feasible or bounded. Raise tol, or use "
    "float64: set jax_enable_x64 before building the problem.",
    Status.TIME_LIMIT: "Time ran out, and this is the best point seen. Raise the limit or tol.",
    Status.INTERRUPTED: "The solve was interrupted, and this is the best point seen.",
}


class Residuals(NamedTuple):
    """Relative errors in the optimality conditions, each the worst over all rows or variables.

    `primal`: `Bx = b`. `dual`: `c + Qx = B'y + s + z`. `quadratic`: `Qw = Qx`. `cone`: `x` is in
    its domain with `-z` normal to it. `prox`: `-s` is a subgradient of theta. `gap`: the
    duality gap.
    """

    primal: Array
    dual: Array
    quadratic: Array
    cone: Array
    prox: Array
    gap: Array

    def worst(self) -> Array:
        """The largest of them, which `tol` bounds."""
        return jnp.max(jnp.array(self), axis=0)


class Certificate(NamedTuple):
    """A ray that proves the status, scaled to a largest entry of 1. Otherwise zeros.

    For `PRIMAL_INFEASIBLE`, `<b, y> > <B'y, x>` for every `x` in the domain. For
    `DUAL_INFEASIBLE`, moving along `x` keeps every constraint and lowers the cost for ever.
    """

    x: tuple[Array, ...]
    y: tuple[Array, ...]
    y0: Array


class History(NamedTuple):
    """Residuals along the solve, in the first `length` entries. Long solves are thinned evenly."""

    iterations: Array
    residuals: Residuals
    length: Array


class Start(NamedTuple):
    """A point of your own, shaped as in a `Solution`, to start from or to test."""

    x: Any = None
    y: Any = None
    y0: Any = None
    z: Any = None
    s: Any = None


class Phases(NamedTuple):
    """The steps that each phase took, and whether the point returned is the polish's.

    `first_order` and `interior_point` add up to `Solution.iterations`.
    """

    first_order: Array
    interior_point: Array
    polish: Array
    polished: Array


class StepSizes(NamedTuple):
    """The penalty that a solve has learned: `sigma * relative[group] * weights` for each variable.

    An entry of `relative` is `(1, 1)`, `(1, N)`, or `(n, N)` if nothing ties the group's entries.
    `shifts` is in stored solutions of format 1 only, and is not used.
    """

    sigma: Array
    relative: tuple[Array, ...]
    shifts: tuple[Array, ...] = ()


@pytree
class Solution:
    """A primal and dual point in the caller's units, with `c + Qx - A'y0 - D'y - s - z = 0`.

    Attributes:
        x, y, z, s: one `(N, .)` array per group: the variables, and the multipliers of the block
            rows, of the domain and of theta. `y` is the derivative of the optimal value in `b`.
        y0: the multipliers of the linking rows: the derivative of the optimal value in `b0`.
        Qw: the dual's own estimate of `Q x`, or None for a group that needs none.
        objective, iterations, residuals, status: at the returned point.
        certificate: the proof of infeasibility or unboundedness.
        history: None unless the solve was asked for one.
        phases: what each phase did. None in a solution that an earlier release stored.
    """

    x: tuple[Array, ...]
    y: tuple[Array, ...]
    z: tuple[Array, ...]
    s: tuple[Array, ...]
    y0: Array
    Qw: tuple[Array | None, ...]
    objective: Array
    iterations: Array
    residuals: Residuals
    status: Array
    certificate: Certificate
    history: History | None
    _steps: StepSizes | None  # for a warm start
    phases: Phases | None = None

    def explain(self, problem: Any = None) -> str:
        """The status in words, with advice; for a batch, one line per status that occurs.

        Given the `problem`, it names the datum that is invalid or NaN. For a batch, give the
        problems with the same leading axes, as `vmap` returns them.
        """
        status, lines = self._known_status(), []
        for code in np.unique(status).tolist():
            lanes = f" ({(status == code).sum()} of {status.size})" if status.ndim else ""
            advice = self._advice(Status(code), np.argwhere(status == code), problem)
            lines.append(f"{Status(code).name}{lanes}: {advice}")
        return "\n".join(lines)

    def _advice(self, status: Status, lanes: np.ndarray, problem: Any) -> str:
        """For the `lanes`, one index each, that ended with this status."""
        if status not in (Status.INVALID_DATA, Status.NUMERICAL_ERROR):
            return _ADVICE[status]
        if problem is None:
            return f"{_ADVICE[status]} explain(problem) names the datum."
        lane = tuple(lanes[0].tolist())
        label = f"lane {list(lane)}: " if lane else ""
        found = faults(one_lane(problem, np.shape(self.status), lane))
        return "\n".join([_ADVICE[status], *(f"  {label}{text}" for text in found)])

    def check(self, problem: Any = None) -> "Solution":
        """Return this solution if it is solved, in every lane; else raise what `explain` says."""
        failed = self._known_status() != Status.SOLVED
        if failed.any():
            first = f"Lane {np.argwhere(failed)[0].tolist()} is the first unsolved.\n"
            raise RuntimeError(first * bool(failed.ndim) + self.explain(problem))
        return self

    def _known_status(self) -> np.ndarray:
        try:
            return np.asarray(self.status)
        except TracerArrayConversionError as error:
            error.add_note("Under jit or vmap, return the solution and check it outside.")
            raise

    def __repr__(self) -> str:
        status = known(self.status) if isinstance(self.status, Array | np.ndarray) else None
        if status is None or status.dtype.kind != "i":
            return f"Solution(status={self.status!r}, objective={self.objective!r})"
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            return f"Solution(batch of shape {status.shape}: {tally})"
        value = known(self.objective)
        return (
            f"Solution({Status(int(status)).name}, "
            f"objective={'traced' if value is None else format(value, '.7g')}, "
            f"iterations={self.iterations}, residual={np.max(self.residuals):.1e}, "
            f"x={[x.shape for x in self.x]})"
        )
