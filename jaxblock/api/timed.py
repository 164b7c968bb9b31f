"""A solve for the command line: timed, stoppable, and compiled for a single use."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxblock._stages import Compiler, Store, compiling
from jaxblock.api.solve import monitored
from jaxblock.methods import Method
from jaxblock.methods.records import Monitor
from jaxblock.problem import Problem
from jaxblock.solution import Residuals, Solution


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


@contextlib.contextmanager
def timing(
    time_limit: float | None,
    on_progress: Callable[[int, Residuals, float], None] | None,
    store: Store | None,
    once: bool,
) -> Iterator[tuple[Monitor, dict[str, float]]]:
    """The monitor of a solve that runs inside; and its seconds, which are filled in at the end."""
    compiler, seconds = Compiler(store=store, single_use=once), dict[str, float]()
    with compiling(compiler), _deferred_interrupt() as pressed:
        monitor = Monitor(False, time_limit, on_progress, pressed.is_set)
        yield monitor, seconds
        seconds.update(compile=compiler.seconds, solve=monitor.elapsed())


def run(
    problem: Problem,
    *,
    time_limit: float | None = None,
    on_progress: Callable[[int, Residuals, float], None] | None = None,
    method: Method | str = "auto",
    store: Store | None = None,
    once: bool = False,
    **options: Any,
) -> tuple[Solution, dict[str, float]]:
    """`solve`, which also returns the seconds spent to "compile" and to "solve".

    On Ctrl-C the best point so far is returned. `store` keeps compiled stages for later processes,
    and `once` says that this one will not solve again.
    """
    with timing(time_limit, on_progress, store, once) as (monitor, seconds):
        solution = jax.block_until_ready(monitored(problem, monitor, method=method, **options))
    return solution, seconds
