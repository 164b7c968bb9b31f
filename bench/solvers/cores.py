"""A batch for a peer that solves one problem at a time, dealt to a process on each core."""

import contextlib
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection

import numpy as np

from bench.flat import Flat
from bench.solvers.native import Run

Prepare = Callable[[Sequence[Flat], float], Run]


def _serve(parent: Connection, prepare: Prepare, lanes: Sequence[Flat], tol: float) -> None:
    run = prepare(lanes, tol)
    with contextlib.suppress(EOFError, ConnectionError):
        parent.send(None)
        while parent.recv():
            parent.send(np.array(list(run())))


def on_all_cores(prepare: Prepare, lanes: Sequence[Flat], tol: float) -> Run:
    """Starting the processes is not timed. They end when the function that is returned is freed."""
    context, size = multiprocessing.get_context("spawn"), -(-len(lanes) // (os.cpu_count() or 1))
    workers = []
    for start in range(0, len(lanes), size):
        ours, theirs = context.Pipe()
        arguments = theirs, prepare, lanes[start : start + size], tol
        context.Process(target=_serve, args=arguments, daemon=True).start()
        theirs.close()
        workers.append(ours)
    for worker in workers:
        worker.recv()

    def run() -> Iterator[np.ndarray]:
        for worker in workers:
            worker.send(True)
        for worker in workers:
            yield from worker.recv()

    return run
