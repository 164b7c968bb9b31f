"""From independent random vectors to scenarios: all of them, or a seeded sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxblock.models._support.arrays import check_size

MOST_ENUMERATED = 10_000
"""Unless told otherwise, more combinations of outcomes than this are sampled."""

DEFAULT_SAMPLE = 200


class Key(NamedTuple):
    """A number of the core file: an entry, rhs, cost, constant, lower or upper. -1 is no index."""

    kind: str
    row: int
    column: int


class Discrete(NamedTuple):
    """Outcomes `(K, len(keys))` and their probabilities. Only listed scenarios have `names`."""

    keys: tuple[Key, ...]
    values: np.ndarray
    probabilities: np.ndarray
    names: list[str]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.values[rng.choice(len(self.values), count, p=self.probabilities)]


class Continuous(NamedTuple):
    """`offset + factor t`, for t UNIFORM between two ends or NORMAL with a mean and a variance."""

    keys: tuple[Key, ...]
    law: str
    first: float
    second: float
    offset: float
    factor: float

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.law == "UNIFORM":
            t = rng.uniform(self.first, self.second, (count, 1))
        else:
            t = rng.normal(self.first, math.sqrt(self.second), (count, 1))
        return np.tile(self.offset + self.factor * t, len(self.keys))


class Scenarios(NamedTuple):
    """Values `(N, len(keys))`, and a `note` on how they were sampled, if they were."""

    keys: list[Key]
    values: np.ndarray
    probabilities: np.ndarray
    names: list[str]
    note: str


def build_scenarios(
    vectors: Sequence[Discrete | Continuous], count: int | None, seed: int, width: int
) -> Scenarios:
    """Every combination of outcomes, or `count` draws if there are more than that.

    `width` is how many numbers a scenario will take, for the check on memory.
    """
    keys = [key for vector in vectors for key in vector.keys]
    discrete = [vector for vector in vectors if isinstance(vector, Discrete)]
    sizes = [len(vector.values) for vector in discrete]
    # Summing logarithms keeps the time linear when there are astronomically many.
    digits = sum(map(math.log10, sizes)) if len(discrete) == len(vectors) else math.inf
    total = math.prod(sizes) if digits < 15 else math.inf
    if total <= (count or max([MOST_ENUMERATED, *sizes])):
        check_size(int(total), width + len(keys))
        index, parts, probabilities = np.arange(total), [], np.ones(int(total))
        for vector in reversed(discrete):
            index, pick = np.divmod(index, len(vector.values))
            parts.append(vector.values[pick])
            probabilities *= vector.probabilities[pick]
        names = discrete[0].names if len(discrete) == 1 else []
        return Scenarios(keys, np.hstack(parts[::-1]), probabilities, names, "")

    count, rng = count or DEFAULT_SAMPLE, np.random.default_rng(seed)
    check_size(count, width + len(keys))
    draws = np.hstack([vector.draw(rng, count) for vector in vectors])
    values, repeats = np.unique(draws, axis=0, return_counts=True)
    if math.isinf(digits):
        source = "a continuous distribution"
    else:
        source = f"{total:,}" if digits < 15 else f"about 10^{digits:.0f}"
    note = f"a sample of {count:,} draws from {source}, with seed {seed}"
    return Scenarios(keys, values, repeats / count, [], note)
