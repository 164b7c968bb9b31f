"""The stochastic file of SMPS, as independent random vectors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NoReturn

import numpy as np

from jaxblock.io.mps.cards import Card, parse_cards, without_comment
from jaxblock.io.mps.program import ProgramFile
from jaxblock.io.smps.scenarios import Continuous, Discrete, Key, Period
from jaxblock.io.text import FormatError, PathLike, parse_float, quote
from jaxblock.models._decompose.presolve import Flat
from jaxblock.models._support.memory import MAX_ENTRIES
from jaxblock.prox.sets import INFINITY

_SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
_BOUNDS = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
# The error allowed in a sum of probabilities: enough for rounding, as in three times 0.333.
_PROBABILITY_SLACK = 2e-3


@dataclass
class _Outcomes:
    """A random vector being read. An outcome lists its changes to its parent; -1 is the core."""

    label: str
    line: int
    probabilities: list[float] = field(default_factory=list)
    parents: list[int] = field(default_factory=list)
    changes: list[dict[Key, float]] = field(default_factory=list)
    names: dict[str, int] = field(default_factory=dict)
    periods: list[Period] = field(default_factory=list)


class _Reader:
    def __init__(self, path: PathLike, core: ProgramFile, flat: Flat) -> None:
        self._path, self._core, self._flat = path, core, flat
        self._vectors: dict[object, _Outcomes] = {}
        self._continuous: list[Continuous] = []
        self._owner: dict[Key, object] = {}
        self._base = cache(self._core_value)

    def read(self, cards: Iterator[Card]) -> list[Discrete | Continuous]:
        current = None
        for self._line, section, header, words in cards:
            words = without_comment(words, self._core.rows, self._core.columns)
            opens = not header and words[0].upper() == section[:2]
            if header:
                current = None
                self._open(section, [word.upper() for word in words])
            elif section == "INDEP":
                self._independent(words)
            elif section == "BLOCKS" and opens and len(words) in (3, 4) and not self._entry(words):
                current = self._outcome(("block", words[1]), f"block {quote(words[1])}", words[-1])
                current.periods.append(self._period(words[2:-1]))
            elif section == "SCENARIOS" and opens and len(words) > 3 and not self._entry(words):
                current = self._scenario(*words[1:4])
                current.periods.append(self._period(words[4:]))
            elif current is None:
                self._fail(f"{quote(' '.join(words))} must follow a BL or SC line")
            else:
                self._change(current, words)
        if not self._owner:
            raise FormatError(self._path, None, "the file holds no random data")
        return [*map(self._discrete, self._vectors.values()), *self._continuous]

    def _fail(self, cause: str) -> NoReturn:
        raise FormatError(self._path, self._line, cause)

    def _number(self, word: str, what: str = "value") -> float:
        return parse_float(word, self._path, self._line, what)

    def _period(self, words: list[str]) -> Period:
        return Period(words[0] if words else None, self._line)

    def _entry(self, words: list[str]) -> bool:
        """Whether a line that starts with BL or SC is about a column of that name."""
        rows = self._core.rows, self._core.free_rows
        return words[0] in self._core.columns and any(words[1] in known for known in rows)

    def _open(self, section: str, words: list[str]) -> None:
        if section in ("STOCH", "NAME"):
            return
        self._mode = words.pop() if words[-1:] in (["ADD"], ["MULTIPLY"], ["REPLACE"]) else ""
        self._law = " ".join(words) or "DISCRETE"
        laws = ("DISCRETE", "UNIFORM", "NORMAL") if section == "INDEP" else ("DISCRETE",)
        if self._law not in laws:
            self._fail(f"{section} {quote(self._law)} is not supported, only {', '.join(laws)}")

    def _independent(self, words: list[str]) -> None:
        keys, rest = self._keys(words)
        if len(rest) not in (2, 3):
            self._fail("an INDEP line ends with a value, a period if any, and a probability")
        if self._law == "DISCRETE":
            label = quote(" ".join(words[: -len(rest)]))
            self._set(vector := self._outcome(keys, label, rest[-1]), keys, rest[0])
            vector.periods.append(self._period(rest[1:-1]))
            return
        first, second = self._number(rest[0]), self._number(rest[-1])
        if second < (first if self._law == "UNIFORM" else 0):
            self._fail("the interval is empty or the variance is negative")
        self._claim(keys, object())
        offset, factor = self._affine(keys[0])
        periods = [self._period(rest[1:-1])]
        self._continuous.append(Continuous(keys, self._law, first, second, offset, factor, periods))

    def _outcome(self, name: object, label: str, word: str, parent: int | None = None) -> _Outcomes:
        vector = self._vectors.setdefault(name, _Outcomes(label, self._line))
        if not 0 <= (probability := self._number(word, "a probability")) <= 1:
            self._fail(f"a probability must be from 0 to 1, not {quote(word)}")
        # A block's later outcomes need only list where they differ from its first.
        vector.parents.append((0 if vector.changes else -1) if parent is None else parent)
        vector.probabilities.append(probability)
        vector.changes.append({})
        return vector

    def _scenario(self, name: str, parent: str, probability: str) -> _Outcomes:
        names = self._vectors.setdefault("SC", _Outcomes("the scenarios", self._line)).names
        if name in names:
            self._fail(f"scenario {quote(name)} is given twice")
        if parent not in names and parent.strip("'").upper() != "ROOT":
            self._fail(f"the parent {quote(parent)} is not ROOT or an earlier scenario")
        vector = self._outcome("SC", "", probability, names.get(parent, -1))
        names[name] = len(names)
        return vector

    def _change(self, vector: _Outcomes, words: list[str]) -> None:
        keys, rest = self._keys(words)
        if len(rest) == 3 and keys[0].kind not in ("lower", "upper"):
            self._change(vector, [words[0], *rest[1:]])
        elif len(rest) != 1:
            self._fail("expected a name and one or two pairs of a row and a value")
        self._set(vector, keys, rest[0])

    def _set(self, vector: _Outcomes, keys: tuple[Key, ...], word: str) -> None:
        self._claim(keys, vector)
        for key in keys:
            if key in vector.changes[-1]:
                self._fail("this entry is given twice in one outcome")
            offset, factor = self._affine(key)
            vector.changes[-1][key] = offset + factor * self._number(word)

    def _claim(self, keys: tuple[Key, ...], owner: object) -> None:
        if any(self._owner.setdefault(key, owner) is not owner for key in keys):
            self._fail("this entry already has another distribution")

    def _affine(self, key: Key) -> tuple[float, float]:
        """The offset and factor that turn a number in the file into the entry's value."""
        offset = self._base(key) if self._mode == "ADD" else 0.0
        factor = self._base(key) if self._mode == "MULTIPLY" else 1.0
        if not np.isfinite(offset + factor):
            self._fail(f"{self._mode} cannot apply to an infinite bound")
        return offset, factor

    def _keys(self, words: list[str]) -> tuple[tuple[Key, ...], list[str]]:
        """What a line is about, and its remaining words."""
        core = self._core
        if len(words) < 3:
            self._fail("expected a column or RHS, a row and a value")
        name, row = words[:2]
        known_row = row in core.rows or row == core.objective
        if name.upper() in _BOUNDS and not (name in core.columns and known_row):
            if words[2] not in core.columns:
                self._fail(f"column {quote(words[2])} is not in the core file")
            j = core.columns[words[2]]
            return tuple(Key(kind, -1, j) for kind in _BOUNDS[name.upper()]), words[3:]
        if not known_row:
            self._fail(f"{quote(row)} is not a constraint or the objective of the core file")
        i = core.rows.get(row, -1)
        if name in core.columns:
            return (Key("cost" if i < 0 else "entry", i, core.columns[name]),), words[2:]
        if name.upper() != core.sets.get("RHS") and not name.upper().startswith(("RHS", "RIGHT")):
            self._fail(f"{quote(name)} is not a column or the right-hand side of the core file")
        if abs(core.rhs.get(i, 0)) >= INFINITY:
            self._fail(f"row {quote(row)} has an infinite right side in the core file")
        return (Key("constant" if i < 0 else "rhs", i, -1),), words[2:]

    def _core_value(self, key: Key) -> float:
        flat = self._flat
        if key.kind == "entry":
            return float(flat.matrix[key.row, key.column])
        if key.kind in ("rhs", "constant"):
            return self._core.rhs.get(key.row, 0.0) if key.kind == "rhs" else -flat.constant
        return float(
            {"cost": flat.c, "lower": flat.lower, "upper": flat.upper}[key.kind][key.column]
        )

    def _discrete(self, vector: _Outcomes) -> Discrete:
        total = sum(vector.probabilities)
        if abs(total - 1) > _PROBABILITY_SLACK:
            cause = f"the probabilities of {vector.label} add up to {total:g}, not 1"
            raise FormatError(self._path, vector.line, cause)
        keys = tuple(dict.fromkeys(key for changes in vector.changes for key in changes))
        if len(keys) * len(vector.changes) > MAX_ENTRIES:
            raise FormatError(self._path, vector.line, f"more than {MAX_ENTRIES:,} random values")
        place = {key: k for k, key in enumerate(keys)}
        values = np.empty((len(vector.changes) + 1, len(keys)))
        given = np.zeros(values[:-1].shape, bool)
        values[-1] = [self._base(key) for key in keys]
        for k, (parent, changes) in enumerate(zip(vector.parents, vector.changes, strict=True)):
            values[k], own = values[parent], [place[key] for key in changes]
            values[k, own], given[k, own] = list(changes.values()), True
        probabilities = np.array(vector.probabilities) / total
        tree = list(vector.names), vector.parents, vector.periods
        return Discrete(keys, values[:-1], probabilities, *tree, given, values[-1])


def read_stoch(path: PathLike, core: ProgramFile, flat: Flat) -> list[Discrete | Continuous]:
    """The independent random vectors of an INDEP, BLOCKS or SCENARIOS file."""
    return parse_cards(path, _SECTIONS, lambda cards: _Reader(path, core, flat).read(cards))
