"""The form in which a model is solved: its own, on generated paths, or without copies."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxblock.api.timed import timing
from jaxblock.models import FlowModel, Model
from jaxblock.models.stochastic import TwoStage
from jaxblock.solution import Solution

# Paths are generated once the link form has this many columns. A smaller one takes milliseconds
# once compiled, and ends with an exact answer. Kleinrock flows spread over many paths, so their
# threshold is higher.
_COLUMNS, _KLEINROCK_COLUMNS = 1_000, 1_000_000


def in_form(model: Model, form: str, method: str) -> Model:
    """A two-stage program drops its copies, unless the form or the method is chosen."""
    plain = isinstance(model, TwoStage) and form == method == "auto"
    return model.without_copies() if plain else model  # type: ignore[attr-defined]


def takes_paths(model: Model, form: str, method: str) -> bool:
    """Whether to generate paths, given `--form` and `--method`."""
    if form == "paths" and not isinstance(model, FlowModel):
        raise ValueError("--form paths needs a flow or TNTP file")
    if form == "paths" and method != "auto":
        raise ValueError("--form paths takes no --method")
    if form != "auto" or method != "auto" or not isinstance(model, FlowModel):
        return form == "paths"
    if model.name == "quadratic" or (np.asarray(model.cost) < 0).any():
        return False
    return model.columns >= (_KLEINROCK_COLUMNS if model.name == "kleinrock" else _COLUMNS)


def generated(
    model: Any, tol: float | None, max_iter: int | None, **options: Any
) -> tuple[Model, Solution, int, dict[str, float]]:
    """The model on its last working set, the solution, the number of paths, and the seconds."""
    from jaxblock.generation.routing import as_solution  # these import much of SciPy
    from jaxblock.generation.solve import monitored
    from jaxblock.models import PathModel

    with timing(once=True, **options) as (monitor, seconds):
        routing = monitored(model, monitor, tol, max_iter)
    shown = PathModel(model, routing.paths) if len(routing.paths) else model
    return shown, as_solution(routing._record.outcome), len(routing.paths), seconds
