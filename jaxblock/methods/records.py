"""What a solve tells of its progress: a history, printed lines, and reports to the host."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxblock._stages import current_compiler
from jaxblock._tree import any_lane, select
from jaxblock.core.lanes.lanes import opened
from jaxblock.core.residuals import Tested
from jaxblock.core.workspace import RUNNING
from jaxblock.methods.control import Control
from jaxblock.solution import History, Residuals, Status

# Outside a trace, the loop returns to Python this often, so that Ctrl-C and time limits work. Each
# return makes XLA allocate its buffers anew, so only a new solve that reports does it more often.
_STRETCH_SECONDS, _REPORT_SECONDS = 2.0, 0.25
# Under a time limit, a step that has not been timed yet counts as this many times its estimate.
_MARGIN = 10


def blank(size: int, dtype: DTypeLike) -> History | None:
    if not size:
        return None
    residuals = Residuals._make(jnp.full(size, jnp.nan, dtype) for _ in Residuals._fields)
    return History(jnp.zeros(size, jnp.int32), residuals, jnp.int32(0))


def noted(
    history: History | None, verbose: bool, control: Control, scores: Array, wanted: Array
) -> History | None:
    """The history after a test, if that is `wanted` there. If `verbose`, it may be printed too."""
    iterations = control.iterations.astype(jnp.int32)
    if verbose:
        _show(control, wanted, iterations, scores)
    if history is None:
        return None
    residuals = Residuals(*scores[:-1].astype(history.residuals.gap.dtype))
    return select(wanted, _record(history, iterations, residuals), history)


def _record(history: History, iterations: Array, residuals: Residuals) -> History:
    """Write the last entry. It is kept once it is as far on as the first; a full log is halved."""
    size, length, steps = len(history.iterations), history.length, history.iterations
    gap = steps[length - 1] - jnp.where(length > 1, steps[length - 2], 0)
    advance = (length == 0) | (gap >= steps[0])
    halve = advance & (length == size)
    order = jnp.where(halve, jnp.minimum(2 * jnp.arange(size) + 1, size - 1), jnp.arange(size))
    slot = jnp.where(halve, size // 2, length - 1 + advance)
    steps, errors = jax.tree.map(
        lambda old, new: old[order].at[slot].set(new),
        (steps, history.residuals),
        (iterations, residuals),
    )
    return History(steps, errors, (slot + 1).astype(jnp.int32))


def _show(control: Control, wanted: Array, iterations: Array, scores: Array) -> None:
    """Print a line, at growing intervals and at the end of a phase."""

    def write(wanted: Array, iterations: Array, scores: Array) -> None:
        *residuals, objective = map(float, scores)
        primal, dual, *_, gap = residuals
        if wanted:
            print(
                f"step {int(iterations):>6}  objective {objective:< 14.7g}  primal {primal:.1e}  "
                f"dual {dual:.1e}  gap {gap:.1e}",
                flush=True,
            )

    marked = jnp.isin(control.count, np.array([1, 2, 5, 10, 20, 50])) | (control.count % 100 == 0)
    due = wanted & (marked | (control.status != RUNNING))
    jax.lax.cond(
        any_lane(due), lambda: jax.debug.callback(write, due, iterations, scores), lambda: None
    )


def show_phases(names: tuple[str, ...], old: Control, new: Control) -> None:
    """Print each phase that has just begun, and for a batch in how many lanes."""

    def write(before: Any, now: Any) -> None:
        before, now = np.asarray(before), np.asarray(now)
        for row, name in enumerate(names):
            if count := np.count_nonzero((now == row) & (before != row)):
                lanes = f" ({count} of {now.size} lanes)" if now.ndim else ""
                print(f"phase: {name}{lanes}", flush=True)

    if isinstance(new.values, np.ndarray):
        jax.effects_barrier()
        write(old.phase, new.phase)
    else:
        jax.debug.callback(write, old.phase, new.phase)


def _agreed(value: Any) -> Any:
    """The first process's value. Each has its own clock, and all must run the same programs."""
    from jax.experimental import multihost_utils

    return int(multihost_utils.broadcast_one_to_all(np.int32(value)))


@dataclass(eq=False)
class Monitor:
    """The host's side of a solve. Under a trace it does nothing, but for `verbose`.

    `stopped` is the status with which it ended the solve, if it did. It is `shared` if other
    processes take part in the solve.
    """

    verbose: bool = False
    time_limit: float | None = None
    callback: Callable[[int, Residuals, float], object] | None = None
    interrupted: Callable[[], bool] = lambda: False
    shared: bool = False
    stopped: Status | None = None
    _turn: dict[int, float] = field(default_factory=dict)  # the seconds of a turn of each loop

    def __post_init__(self) -> None:
        self._compiler = current_compiler()
        self._began = time.perf_counter() - self._compiler.seconds

    def elapsed(self) -> float:
        """The seconds since the solve began, compilation apart."""
        return time.perf_counter() - self._compiler.seconds - self._began

    def stretch(self, loop: int, estimate: float) -> int:
        """The turns after which that loop is to return to Python. One may take about `estimate`."""
        self._before, seconds = self.elapsed(), _STRETCH_SECONDS
        if self.time_limit is not None:
            seconds, estimate = (
                min(seconds, (self.time_limit - self._before) / 2),
                _MARGIN * estimate,
            )
        if self.callback is not None:
            seconds, estimate = min(seconds, max(_REPORT_SECONDS, self._before / 4)), np.inf
        turns = max(1, int(seconds / max(self._turn.get(loop, estimate), 1e-6)))
        return _agreed(turns) if self.shared else turns

    def report(self, loop: int, turns: float, control: Control, best: Tested) -> None:
        """Take note of a stretch, and stop the solve if it is time to."""
        self._turn[loop] = (self.elapsed() - self._before) / max(1, turns)
        if not (control.status == RUNNING).any():
            return
        if self.callback is not None:
            *residuals, objective = np.asarray(opened(jax.device_get(best)).scores)
            self.callback(int(control.iterations), Residuals(*residuals), float(objective))
        late = self.time_limit is not None and self.elapsed() >= self.time_limit
        status = Status.INTERRUPTED if self.interrupted() else Status.TIME_LIMIT if late else 0
        status = _agreed(status) if self.shared else status
        self.stopped = Status(status) if status else None
