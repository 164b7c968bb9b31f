"""The time file of SMPS, which cuts the core's rows and columns into stages."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxblock.io.mps.cards import Card, parse_cards, without_comment
from jaxblock.io.mps.program import ProgramFile
from jaxblock.io.smps.scenarios import Key, Period
from jaxblock.io.text import FormatError, PathLike, quote


class Stages(NamedTuple):
    """The name of each stage, if it has one, and the stage of each row and each column."""

    names: list[str | None]
    rows: np.ndarray
    columns: np.ndarray

    def needs(self, key: Key) -> int:
        """The last stage at which a number may become known: any for a cost, whose mean is used."""
        if key.kind in ("cost", "constant"):
            return len(self.names) - 1
        return self.of(key)

    def of(self, key: Key) -> int:
        """The stage that a number belongs to: its row's, or else its column's."""
        if key.kind == "constant":
            return len(self.names) - 1
        return int(self.rows[key.row] if key.row >= 0 else self.columns[key.column])


def stage_of_period(path: PathLike, period: Period, stages: Stages) -> int:
    """The stage that a line of the stochastic file names."""
    names = [name and name.upper() for name in stages.names]
    if period.name in stages.names:
        return stages.names.index(period.name)
    if period.name and names.count(period.name.upper()) == 1:
        return names.index(period.name.upper())
    raise FormatError(
        path, period.line, f"{quote(period.name or '')} is no period of the time file"
    )


def read_time(path: Path, core: ProgramFile, matrix: sp.csr_array) -> Stages:
    """The stages, from the implicit form: the first column and row of each."""
    stages = parse_cards(path, ("TIME", "NAME", "PERIODS"), lambda c: _stages(path, core, c))
    check_staircase(path, core, stages, *matrix.nonzero())
    return stages


def check_staircase(
    path: Path, core: ProgramFile, stages: Stages, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Refuse an entry that puts a column in a row of an earlier stage."""
    for k in np.flatnonzero(stages.rows[rows] < stages.columns[columns]):
        i, j = rows[k], columns[k]
        row, column = quote(list(core.rows)[i]), quote(list(core.columns)[j])
        cause = f"{_ordinal(stages.rows[i])} row {row} holds {_ordinal(stages.columns[j])} column"
        raise FormatError(path, None, f"{cause} {column}")


def _ordinal(stage: int) -> str:
    return ("first-stage", "second-stage")[stage] if stage < 2 else f"stage-{stage + 1}"


def _stages(path: Path, core: ProgramFile, cards: Iterator[Card]) -> Stages:
    starts, names = [], list[str | None]()
    for line, section, header, words in cards:
        if header:
            if section == "PERIODS" and words and words[0].upper() == "EXPLICIT":
                raise FormatError(path, line, "only the IMPLICIT form of a time file is supported")
            continue
        words = without_comment(words)
        if section != "PERIODS" or len(words) not in (2, 3):
            raise FormatError(path, line, "expected a period's first column, first row and name")
        column = core.columns.get(words[0])
        row = core.rows.get(words[1], core.free_rows.get(words[1]))
        if column is None or row is None:
            name = quote(words[0] if column is None else words[1])
            raise FormatError(path, line, f"{name} is not in the core file {Path(core.path).name}")
        starts.append((row, column))
        names.append(words[2] if words[2:] else None)
    if len(starts) < 2:
        raise FormatError(path, None, "a stochastic program needs at least two stages")
    if starts[0] != (0, 0) or (np.diff(starts, axis=0) < (0, 1)).any():
        raise FormatError(path, None, "the stages must follow the order of the core file")
    if len(names) > 2 and len(set(names) - {None}) < len(list(filter(None, names))):
        raise FormatError(path, None, "two periods have the same name")
    rows, columns = (
        np.searchsorted(first, np.arange(len(items)), "right") - 1
        for first, items in zip(np.transpose(starts), (core.rows, core.columns), strict=True)
    )
    return Stages(names, rows, columns)
