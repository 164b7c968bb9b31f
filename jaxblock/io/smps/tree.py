"""From random vectors, and the periods in which they become known, to a scenario tree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxblock.io.smps.periods import Stages, stage_of_period
from jaxblock.io.smps.scenarios import (
    Continuous,
    Discrete,
    Scenarios,
    build_scenarios,
    check_room,
    combinations,
    sample_size,
)
from jaxblock.io.text import FormatError, PathLike
from jaxblock.models.trees import tree_nodes


class Tree(NamedTuple):
    """Scenarios, and `(N, T)` labels: `paths[s, t]` is the node of scenario s at stage t."""

    scenarios: Scenarios
    paths: np.ndarray


def build_tree(
    path: PathLike,
    vectors: Sequence[Discrete | Continuous],
    stages: Stages,
    count: int | None,
    rng: np.random.Generator,
    width: int,
) -> Tree:
    """The whole tree, or a sample with at most `count` scenarios.

    Independent draws of whole scenarios would all branch at the second stage, giving foresight.
    Instead each stage's outcomes are drawn, and follow every node of the stage before.
    """
    groups: dict[int, list[Discrete | Continuous]] = {}
    for vector in vectors:  # listed scenarios span the stages, and are group 0
        listed = isinstance(vector, Discrete) and vector.names
        groups.setdefault(0 if listed else _stage(path, vector, stages), []).append(vector)
    groups = dict(sorted(groups.items()))
    sizes = [combinations(group) for group in groups.values()]
    sample = sample_size(vectors, count)
    counts = [int(size) for size in sizes] if sample is None else _branching(sizes, sample)
    check_room(math.prod(counts), width + sum(len(vector.keys) for vector in vectors))

    factors = []
    for (stage, group), size in zip(groups.items(), counts, strict=True):
        if stage == 0 and isinstance(group[0], Discrete):
            factors.append(_listed(path, group[0], stages, size, rng))
        else:
            drawn = build_scenarios(group, size, rng, width)
            known = np.arange(len(stages.names)) >= stage
            factors.append(Tree(drawn, np.arange(len(drawn.values))[:, None] * known))
    return _product(factors, "" if sample is None else " x ".join(f"{n:,}" for n in counts))


def _branching(sizes: Sequence[float], most: int) -> list[int]:
    """As even a number of outcomes per stage as `sizes` allow, with a product of `most` at most."""
    counts = [1] * len(sizes)
    order = sorted(range(len(sizes)), key=lambda k: (sizes[k], -k))
    for left, k in zip(range(len(sizes), 0, -1), order, strict=True):
        counts[k] = int(min(sizes[k], (most // math.prod(counts)) ** (1 / left) + 1e-9))
    if any(count == 1 < size for count, size in zip(counts, sizes, strict=True)):
        least = 2 ** sum(size > 1 for size in sizes)
        raise ValueError(
            f"{most:,} scenarios cannot branch at every random stage: "
            f"pass --scenarios (scenarios=) of at least {least:,}"
        )
    return counts


def _stage(path: PathLike, vector: Discrete | Continuous, stages: Stages) -> int:
    """When a vector becomes known: in the period that its lines name, or else in its entries'."""
    found = {stage_of_period(path, period, stages) for period in vector.periods if period.name}
    found = found or {max(stages.of(key), 1) for key in vector.keys} or {1}
    line = vector.periods[0].line
    if len(found) > 1:
        raise FormatError(path, line, "name one period in which these outcomes become known")
    if found == {0} and combinations([vector]) > 1:
        raise FormatError(path, line, "nothing random can be known in the first period")
    return max(*found, 1)


def _listed(
    path: PathLike, vector: Discrete, stages: Stages, count: int, rng: np.random.Generator
) -> Tree:
    """Listed scenarios, or `count` draws of them. Each follows its parent until its period."""
    paths = np.full((len(vector.values) + 1, len(stages.names)), -1)  # the last is the root's
    for k, (parent, period) in enumerate(zip(vector.parents, vector.periods, strict=True)):
        if period.name is None:
            raise FormatError(path, period.line, "name the period in which this scenario branches")
        paths[k] = paths[parent]
        paths[k, max(stage_of_period(path, period, stages), 1) :] = k
    kept, p = np.arange(len(vector.values)), vector.probabilities
    if count < len(kept):
        kept, repeats = np.unique(rng.choice(kept, count, p=p), return_counts=True)
        p = repeats / count
    names = [vector.names[k] for k in kept]
    return Tree(Scenarios(list(vector.keys), vector.values[kept], p, names), paths[kept])


def _product(factors: Sequence[Tree], draws: str) -> Tree:
    """Every combination of the scenarios of independent trees."""
    index = np.arange(math.prod(len(factor.paths) for factor in factors))
    values, p, paths = [], np.ones(len(index)), np.zeros((1, 1), int)
    for drawn, own in reversed(factors):
        index, pick = np.divmod(index, len(own))
        values.append(drawn.values[pick])
        p *= drawn.probabilities[pick]
        paths = paths * (len(own) + 1) + tree_nodes(own)[pick]
    keys = [key for factor in factors for key in factor.scenarios.keys]
    names = factors[0].scenarios.names if len(factors) == 1 else []
    return Tree(Scenarios(keys, np.hstack(values[::-1]), p, names, draws), tree_nodes(paths))
