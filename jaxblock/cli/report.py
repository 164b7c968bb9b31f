"""What the command line says during a solve and after it."""

from __future__ import annotations

import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxblock._stages import current_compiler
from jaxblock.models.base import Model
from jaxblock.solution import Residuals, Solution, Status

_WITHOUT_ANSWER = (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INVALID_DATA)
QUIET_SECONDS = 1.0


@contextmanager
def progress() -> Iterator[Callable[[int, Residuals, float], None]]:
    """A callback that shows, on standard error, how a solve that takes a while is going."""
    bar, first = None, None

    def show(iterations: int, residuals: Residuals, objective: float) -> None:
        nonlocal bar, first
        now = time.monotonic() - current_compiler().seconds
        first = first or now
        if now - first < QUIET_SECONDS:
            return
        largest = f"largest residual {max(map(float, residuals)):.1e}"
        if bar is None:
            from tqdm import tqdm

            bar = tqdm(
                bar_format="{elapsed}  iteration {n:,}{postfix}",
                initial=int(iterations),
                postfix=largest,
                mininterval=0.2 if sys.stderr.isatty() else 5 * QUIET_SECONDS,
                miniters=1,
                leave=not sys.stderr.isatty(),
            )
        bar.set_postfix_str(largest, refresh=False)
        bar.update(int(iterations) - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


def has_answer(status: Status, solution: Solution) -> bool:
    """Whether the point is usable. A numerical error may precede the first convergence test."""
    if status == Status.NUMERICAL_ERROR:
        return int(solution.iterations) > 0 and all(map(math.isfinite, solution.residuals))
    return status not in _WITHOUT_ANSWER


def summary(
    model: Model, solution: Solution, seconds: dict[str, float], paths: int | None = None
) -> dict[str, Any]:
    """The outcome in plain values. A number that is not finite, or means nothing, is None."""
    status = model.status(solution)
    return {
        "status": status.name.lower(),
        "objective": _finite(model.objective(solution)) if has_answer(status, solution) else None,
        "iterations": int(solution.iterations),
        "phases": solution.phases and {k: v.item() for k, v in solution.phases._asdict().items()},
        "paths": paths,
        "residuals": {name: _finite(r) for name, r in solution.residuals._asdict().items()},
        "seconds": seconds,
        "model": model.describe(),
        "message": _message(model, solution, status),
    }


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _message(model: Model, solution: Solution, status: Status) -> str:
    if status == Status.SOLVED:
        return ""
    if fault := model.diagnose(solution):
        return fault
    # The solver's advice is about its own status, which a model may have overruled.
    return solution.explain() if status == int(solution.status) else ""


def as_json(outcome: dict[str, Any]) -> str:
    """One line of strict JSON."""
    return json.dumps(outcome, allow_nan=False)


def as_text(outcome: dict[str, Any]) -> str:
    """A line per fact, for people."""
    objective = outcome["objective"]
    residuals = (f"{name} {r:.1e}" for name, r in outcome["residuals"].items() if r)
    lines = {
        "model": outcome["model"],
        "status": outcome["status"],
        "objective": "" if objective is None else f"{objective:.7g}",
        "iterations": f"{outcome['iterations']:,}",
        "paths": "" if outcome["paths"] is None else f"{outcome['paths']:,}",
        "residuals": ", ".join(residuals),
        "seconds": ", ".join(f"{name} {s:.2f}" for name, s in outcome["seconds"].items()),
        "message": outcome["message"],
    }
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items() if text)
