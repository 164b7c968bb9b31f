"""Where a scenario gets the entries that it does not list. Readers of SMPS disagree."""

from __future__ import annotations

import warnings

import numpy as np

from jaxblock.io.smps.periods import Stages, stage_of_period
from jaxblock.io.smps.scenarios import Continuous, Discrete
from jaxblock.io.text import PathLike, quote


def inherited(
    path: PathLike, vector: Discrete | Continuous, stages: Stages, source: str | None
) -> Discrete | Continuous:
    """Listed scenarios with their gaps filled from the `source`, "parent" or "core".

    They come filled from the parent. With no `source` they stay so, with a warning if it matters.
    """
    if source == "parent" or not (isinstance(vector, Discrete) and vector.names):
        return vector
    values = _from_core(path, vector, stages)
    if source == "core":
        return vector._replace(values=values)
    for k, j in np.argwhere(values != vector.values)[:1]:
        warnings.warn(
            f"{path}, line {vector.periods[k].line}: scenario {quote(vector.names[k])} takes the "
            f"entries that it does not list from its parent, such as {vector.values[k, j]:g} where "
            f"COIN-OR's Smi takes {values[k, j]:g} from the core; to choose, pass --inherit "
            "(inherit=) as parent or core",
            stacklevel=2,
        )
    return vector


def _from_core(path: PathLike, vector: Discrete, stages: Stages) -> np.ndarray:
    """The values if a scenario shares with its parent only the stages before it branches."""
    values = np.where(vector.given, vector.values, vector.base)
    stage = np.array([stages.of(key) for key in vector.keys], int)
    for k, (parent, period) in enumerate(zip(vector.parents, vector.periods, strict=True)):
        if parent >= 0 and period.name and len(stages.names) > 2:
            shared = (stage < stage_of_period(path, period, stages)) & ~vector.given[k]
            values[k, shared] = values[parent, shared]
    return values
