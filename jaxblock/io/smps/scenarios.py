"""From independent random vectors to scenarios: all of them, or a seeded sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxblock.models._support.memory import check_memory, check_size

MOST_ENUMERATED = 10_000
"""Unless told otherwise, more combinations of outcomes than this are sampled."""

DEFAULT_SAMPLE = 200


class Key(NamedTuple):
    """A number of the core file: an entry, rhs, cost, constant, lower or upper. -1 is no index."""

    kind: str
    row: int
    column: int


class Period(NamedTuple):
    """The period in which an outcome becomes known, if its line names one."""

    name: str | None
    line: int


class Discrete(NamedTuple):
    """Outcomes `(K, len(keys))` and their probabilities. Only listed scenarios have `names`.

    `given` marks the values that the file states, and `base` holds those of the core.
    """

    keys: tuple[Key, ...]
    values: np.ndarray
    probabilities: np.ndarray
    names: list[str]
    parents: list[int]
    periods: list[Period]
    given: np.ndarray
    base: np.ndarray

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
    periods: list[Period]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.law == "UNIFORM":
            t = rng.uniform(self.first, self.second, (count, 1))
        else:
            t = rng.normal(self.first, math.sqrt(self.second), (count, 1))
        return np.tile(self.offset + self.factor * t, len(self.keys))


class Scenarios(NamedTuple):
    """Values `(N, len(keys))`, and how many `draws` made them, if they are a sample."""

    keys: list[Key]
    values: np.ndarray
    probabilities: np.ndarray
    names: list[str]
    draws: str = ""


def combinations(vectors: Sequence[Discrete | Continuous]) -> float:
    """How many combinations of outcomes there are; inf from 10^15 on."""
    sizes = [len(vector.values) if isinstance(vector, Discrete) else math.inf for vector in vectors]
    return math.prod(sizes) if _digits(vectors) < 15 else math.inf


def _digits(vectors: Sequence[Discrete | Continuous]) -> float:
    """log10 of the number of combinations, without forming that huge integer."""
    return sum(math.log10(len(v.values)) if isinstance(v, Discrete) else math.inf for v in vectors)


def sample_size(vectors: Sequence[Discrete | Continuous], count: int | None) -> int | None:
    """How many scenarios to draw when `count` are asked for, or None to take all."""
    listed = [len(vector.values) for vector in vectors if isinstance(vector, Discrete)]
    enough = count or max([MOST_ENUMERATED, *listed])
    return None if combinations(vectors) <= enough else count or DEFAULT_SAMPLE


def sample_note(vectors: Sequence[Discrete | Continuous], draws: str, seed: int) -> str:
    """What `describe` says of a sample."""
    if math.isinf(digits := _digits(vectors)):
        source = "a continuous distribution"
    else:
        source = f"{combinations(vectors):,}" if digits < 15 else f"about 10^{digits:.0f}"
    return f"a sample of {draws} draws from {source}, with seed {seed}"


def check_room(count: int, width: int) -> None:
    """Refuse `count` scenarios of `width` numbers each, if they cannot be held."""
    check_size(count, width)
    check_memory(count * width // 2)  # a matrix entry takes less than a variable does


def build_scenarios(
    vectors: Sequence[Discrete | Continuous],
    count: int | None,
    rng: np.random.Generator,
    width: int,
) -> Scenarios:
    """Every combination of outcomes, or `count` draws if there are more than that.

    `width` is how many numbers a scenario will take, for the check on memory.
    """
    keys = [key for vector in vectors for key in vector.keys]
    discrete = [vector for vector in vectors if isinstance(vector, Discrete)]
    if (count := sample_size(vectors, count)) is None:
        check_room(total := int(combinations(vectors)), width + len(keys))
        index, parts, probabilities = np.arange(total), [], np.ones(total)
        for vector in reversed(discrete):
            index, pick = np.divmod(index, len(vector.values))
            parts.append(vector.values[pick])
            probabilities *= vector.probabilities[pick]
        names = discrete[0].names if len(discrete) == 1 else []
        return Scenarios(keys, np.hstack(parts[::-1]), probabilities, names)

    check_room(count, width + len(keys))
    draws = np.hstack([vector.draw(rng, count) for vector in vectors])
    values, repeats = np.unique(draws, axis=0, return_counts=True)
    return Scenarios(keys, values, repeats / count, [], f"{count:,}")
