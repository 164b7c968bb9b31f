"""A solve driven from the host in short stretches, so that it can be timed and stopped."""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxblock._tree import replace
from jaxblock.api.convert import as_solution, starting_point
from jaxblock.api.solve import as_history, as_limits, as_method, as_start
from jaxblock.core.residuals import complete
from jaxblock.core.workspace import Plan, Work, plan, prepare
from jaxblock.methods import Method, driver
from jaxblock.problem import Problem
from jaxblock.solution import Residuals, Solution, Status

_STRETCH_SECONDS = 0.25
_LARGE = 50_000


@functools.partial(jax.jit, static_argnames=("method", "history"))
def _start(layout: Plan, warm_start: Any, method: Method, history: int) -> tuple[Any, ...]:
    work = prepare(layout, layout.standard(), refit=method.refits)
    extra = method.precompute(work)
    return (
        work,
        extra,
        driver.start(method, work, extra, *starting_point(work, warm_start), history),
    )


@functools.partial(jax.jit, static_argnames="method", donate_argnames="progress")
def _run(method: Method, work: Work, extra: Any, progress: Any, limits: Any, pause: Any) -> Any:
    work, progress = driver.run(method, work, extra, progress, limits, pause)
    return work.factors if work.refit_gap else None, progress


@jax.jit
def _finish(work: Work, progress: driver.Progress) -> Solution:
    best = progress.best
    return as_solution(work.std, progress, complete(work.std, best.point), best.objective)


def _compiler_options(variables: int) -> dict[str, Any]:
    """XLA's older code generator, where it exists, is quicker, but its long loops run slower."""
    older = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
    return {"xla_cpu_use_fusion_emitters": False} if older and variables < _LARGE else {}


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag. A second one interrupts as usual."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def handle(*_: Any) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    previous = signal.signal(signal.SIGINT, handle)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)


def run(
    problem: Problem,
    *,
    method: Method | str = "sgs-admm",
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Any = None,
    time_limit: float | None = None,
    history: int = 0,
    on_progress: Callable[[int, Residuals, float], None] | None = None,
) -> tuple[Solution, dict[str, float]]:
    """Solve as `solve` does, and return the seconds spent to "compile" and to "solve" as well.

    `time_limit` bounds the latter, which includes analysis, scaling and factorisation. At the
    limit, or on Ctrl-C, the best point so far is returned. `on_progress` is given its step count,
    residuals and objective a few times a second.
    """
    began = time.perf_counter()
    method, warm_start = as_method(method), as_start(warm_start)
    layout = plan(problem, method)
    limits = as_limits(layout, tol, max_iter)

    with _deferred_interrupt() as interrupted:
        compiling = time.perf_counter()
        start = _start.lower(layout, warm_start, method, as_history(history))
        work, extra, progress = start.out_info
        advance: Any = _run.lower(method, work, extra, progress, limits, np.int32(0))
        advance = advance.compile(_compiler_options(sum(s.count * s.size for s in layout.shapes)))
        begin, finish = (
            stage.compile(_compiler_options(0)) for stage in (start, _finish.lower(work, progress))
        )
        compile_seconds = time.perf_counter() - compiling

        def elapsed() -> float:
            return time.perf_counter() - began - compile_seconds

        work, extra, progress = begin(layout, warm_start)
        checks, stretch, stopped = 0, 1, None
        while stopped is None:
            checks, before = checks + stretch, elapsed()
            factors, progress = advance(work, extra, progress, limits, np.int32(checks))
            work = replace(work, factors=factors or work.factors)
            if int(progress.status) != driver.RUNNING:
                break
            if on_progress is not None:
                best = jax.device_get(progress.best._replace(point=None, steps=None))
                on_progress(int(progress.iterations), best.residuals, float(best.objective))
            if interrupted.is_set():
                stopped = Status.INTERRUPTED
            elif time_limit is not None and elapsed() >= time_limit:
                stopped = Status.TIME_LIMIT
            stretch = max(1, int(stretch * min(16, _STRETCH_SECONDS / (elapsed() - before))))
        solution = jax.block_until_ready(finish(work, progress))
    if stopped is not None:
        solution = replace(solution, status=jax.device_put(np.int32(stopped)))
    return solution, {"compile": compile_seconds, "solve": elapsed()}
