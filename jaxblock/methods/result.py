"""What a solve has found so far, in a form that does not depend on the method that found it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._stages import fetch, stage
from jaxblock._tree import select
from jaxblock.core import start
from jaxblock.core.certificates import Ray
from jaxblock.core.residuals import complete
from jaxblock.core.workspace import Work
from jaxblock.methods import records
from jaxblock.methods.driver import Best, Run, Search
from jaxblock.solution import History, Phases, Status


class Result(NamedTuple):
    """`best.point` has every multiplier. It is `exact` if the polish converged on it.

    The properties are computed on the host, unless the result is traced.
    """

    best: Best
    status: Array
    ray: Ray
    history: History | None
    phases: Phases
    exact: Array

    @property
    def iterations(self) -> Array:
        return fetch(self.phases.first_order) + fetch(self.phases.interior_point)

    @property
    def error(self) -> Array:
        return fetch(self.best.scores)[:-1].max()

    @property
    def proven(self) -> Array:
        """Whether `ray` is a certificate."""
        status = fetch(self.status)
        return (status == Status.PRIMAL_INFEASIBLE.value) | (status == Status.DUAL_INFEASIBLE.value)


@stage(static=1, once=True)
def blank(history: int, work: Work, status: Array) -> Result:
    """The result before any step."""
    point, dtype, zero, no = start.cold(work), work.std.dtype, jnp.int32(0), jnp.zeros((), bool)
    best = Best(point, jnp.array([np.inf] * 6 + [np.nan], dtype), None)
    log = records.empty_history(history, dtype)
    return Result(best, status, Ray(point.x, point.y), log, Phases(zero, zero, zero, no), no)


def updated(work: Work, old: Result, run: Run, phase: str) -> Result:
    """The result after a method has run, in some lanes or all. `phase` is a field of `Phases`."""
    now = run.progress
    return _updated(phase, work, old, now.best, now.status, now.iterations, now.history, run.search)


@stage(static=1, once=True)
def _updated(
    phase: str,
    work: Work,
    old: Result,
    best: Best,
    status: Array,
    iterations: Array,
    history: History | None,
    search: Search,
) -> Result:
    taken = iterations - old.iterations
    better = (taken > 0) & ((best.error < old.best.error) | ~jnp.isfinite(old.best.error))
    point, scores = select(better, (complete(work.std, best.point), best.scores), old.best[:2])
    status, ray = select(taken > 0, (status, search.mark), (old.status, old.ray))
    changes = {phase: getattr(old.phases, phase) + taken, "polished": old.phases.polished & ~better}
    best = Best(point, scores, best.steps or old.best.steps)
    return Result(best, status, ray, history, old.phases._replace(**changes), old.exact & ~better)
