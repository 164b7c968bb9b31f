"""One job in a process of its own, killed when it overruns in time or in memory."""

import contextlib
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

Result = dict[str, Any]

# What a job may spend between timed regions: on imports, reading, compiling and checking.
_UNTIMED_SECONDS = 600.0
_MEMORY_SHARE = 0.75
_REPEAT_BELOW = 1.5
_parent: Connection | None = None


def isolated(job: Callable[..., Result], *args: Any) -> Result:
    """`job(*args)`, or a result whose "outcome" is "limit" (with "seconds") or "error"."""
    context = multiprocessing.get_context("spawn")
    inbox, outbox = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(outbox, job, args))
    child.start()
    outbox.close()
    limit, since = None, time.perf_counter()
    try:
        while True:
            if inbox.poll(0.05):
                kind, content = inbox.recv()
                if kind == "result":
                    return content
                limit, since = content, time.perf_counter()
            elif time.perf_counter() - since > (limit or _UNTIMED_SECONDS):
                return {"outcome": "limit", "seconds": limit} if limit else _error("set-up hung")
            elif _memory_share(child.pid) > _MEMORY_SHARE:
                return _error("out of memory")
    except EOFError:
        child.join()
        return _error(f"the process ended with code {child.exitcode}")
    finally:
        child.kill()
        child.join()
        inbox.close()


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Within an isolated job: be killed unless the body ends in time."""
    if _parent is not None:
        _parent.send(("limit", seconds))
    try:
        yield
    finally:
        if _parent is not None:
            _parent.send(("limit", None))


def timed(run: Callable[[], Any], limit: float) -> tuple[Any, float]:
    """The value of `run()` and its seconds."""
    with deadline(limit):
        began = time.perf_counter()
        return run(), time.perf_counter() - began


def best_of(run: Callable[[], tuple[Any, float]]) -> tuple[Any, float]:
    """A value and its seconds: from one run, or the best of three if it is short."""
    first = run()
    if first[1] >= _REPEAT_BELOW:
        return first
    return min(first, run(), run(), key=lambda pair: pair[1])


def attempt(run: Callable[[], Any], judge: Callable[[Any], Result], limit: float) -> Result:
    """The judged value of `run()`, with its "seconds". One that passes is timed as in `best_of`."""
    value, seconds = timed(run, limit)
    result = judge(value)
    if result["outcome"] != "failed" and seconds < _REPEAT_BELOW:
        seconds = min(seconds, timed(run, limit)[1], timed(run, limit)[1])
    return result | {"seconds": seconds}


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _serve(parent: Connection, job: Callable[..., Result], args: tuple[Any, ...]) -> None:
    global _parent
    _parent = parent
    os.dup2(2, 1)  # native solvers print banners, and standard output is for the tables
    try:
        result = job(*args)
    except Exception as error:
        result = _error(f"{type(error).__name__}: {error}")
    parent.send(("result", result))


def _error(text: str) -> Result:
    return {"outcome": "error", "note": text[:300]}


def _memory_share(pid: int | None) -> float:
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) / os.sysconf("SC_PHYS_PAGES")
    except OSError:  # not Linux, or the process has just ended
        return 0.0
