"""What the command line says during a solve and after it."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from jaxblock.models.base import Model
from jaxblock.solution import Residuals, Solution, Status

WITHOUT_ANSWER = (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INVALID_DATA)
QUIET_SECONDS = 1.0


@contextmanager
def progress() -> Iterator[Callable[[int, Residuals, float], None]]:
    """A callback that shows, on standard error, how a solve that takes a while is going."""
    bar = None

    def show(iterations: int, residuals: Residuals, objective: float) -> None:
        nonlocal bar
        if bar is None:  # not before, or the time spent compiling would count
            bar = tqdm(
                bar_format="{elapsed}  iteration {n:,}{postfix}",
                delay=QUIET_SECONDS,
                mininterval=0.2 if sys.stderr.isatty() else 5 * QUIET_SECONDS,
                miniters=1,
                leave=not sys.stderr.isatty(),
            )
        bar.set_postfix_str(f"largest residual {max(map(float, residuals)):.1e}", refresh=False)
        bar.update(int(iterations) - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


def summary(model: Model, solution: Solution, seconds: dict[str, float]) -> dict[str, Any]:
    """The outcome in plain values. A number that is not finite, or means nothing, is None."""
    status = model.status(solution)
    return {
        "status": status.name.lower(),
        "objective": None if status in WITHOUT_ANSWER else _finite(model.objective(solution)),
        "iterations": int(solution.iterations),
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
        "residuals": ", ".join(residuals),
        "seconds": ", ".join(f"{name} {s:.2f}" for name, s in outcome["seconds"].items()),
        "message": outcome["message"],
    }
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items() if text)
