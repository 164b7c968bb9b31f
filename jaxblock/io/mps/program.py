"""What the sections of an MPS file hold, and the program that they mean."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from jaxblock.io.text import FormatError, PathLike, blamed_on, quote
from jaxblock.models._decompose.presolve import Flat, intervals

NEGLIGIBLE = 1e-12
"""Matrix entries up to this size are dropped."""


@dataclass
class ProgramFile:
    """The entries of a file. Rows and columns go by index; what is not listed has its default.

    Attributes:
        rows, columns: the index of each constraint's and each column's name.
        free_rows: how many constraints come before each row of type N.
        objective: the row of type N that is the objective.
        kinds: E, L or G for each constraint.
        sides: each constraint's two limits, where these take the place of kinds, rhs and ranges.
        entries: row, column, value, row, column, value, ...
        quadratic: both triangles of Q.
        sets: the name of the RHS, RANGES and BOUNDS set, in upper case.
    """

    path: PathLike
    maximize: bool = False
    rows: dict[str, int] = field(default_factory=dict)
    columns: dict[str, int] = field(default_factory=dict)
    free_rows: dict[str, int] = field(default_factory=dict)
    objective: str | None = None
    kinds: list[str] = field(default_factory=list)
    sides: list[tuple[float, float]] = field(default_factory=list)
    entries: list[float] = field(default_factory=list)
    quadratic: dict[tuple[int, int], float] = field(default_factory=dict)
    costs: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integers: set[int] = field(default_factory=set)
    sets: dict[str, str] = field(default_factory=dict)

    def flat(self, relax: bool) -> Flat:
        """The program, with the objective in the file's own sign."""
        rows, columns, n = list(self.rows), list(self.columns), len(self.columns)
        check_continuous(self.path, self.integers, columns, relax)
        binary = dict.fromkeys(self.integers - self.lower.keys(), 1.0)
        if bare := binary.keys() - self.upper.keys():
            warnings.warn(
                f"{self.path}: integer columns without bounds, such as {quote(columns[min(bare)])}"
                ", are read as binary; give them a PL bound if they have no upper limit",
                stacklevel=2,
            )
        lower, upper = _vector(self.lower, n, 0.0), _vector(binary | self.upper, n, np.inf)
        with blamed_on(self.path):
            sides = intervals(*self._row_bounds(), len(rows), "row_", rows)
            bounds = intervals(lower, upper, n, "", columns)
        Q = _matrix([(*place, value) for place, value in self.quadratic.items() if value], (n, n))
        matrix = _matrix(self.entries, (len(rows), n))
        return Flat(_vector(self.costs, n, 0.0), Q, matrix, *sides, *bounds, self.constant)

    def fix_idle_integers(self) -> None:
        """Fix each integer column with no cost and no entry at its whole value nearest to 0."""
        if not self.integers:
            return
        used = {*self.entries[1::3], *(j for j, cost in self.costs.items() if cost)}
        for j in self.integers - used - {j for _, j in self.quadratic}:
            least, most = np.ceil(self.lower.get(j, 0.0)), np.floor(self.upper.get(j, np.inf))
            if least <= most:
                self.lower[j] = self.upper[j] = float(np.clip(0.0, least, most))
                self.integers.remove(j)

    def _row_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A range R reaches |R| below an L row, |R| above a G row, and R from an E row."""
        if self.sides:
            lower, upper = np.transpose(self.sides)
            return lower, upper
        kinds = np.array(self.kinds, str)
        rhs, ranges = _vector(self.rhs, len(kinds), 0.0), _vector(self.ranges, len(kinds), np.nan)
        width = np.where(np.isnan(ranges), np.where(kinds == "E", 0, np.inf), abs(ranges))
        below = (kinds == "L") | ((kinds == "E") & (ranges < 0))
        far = np.where(np.isinf(width), 0, rhs) + np.where(below, -width, width)
        return np.where(below, far, rhs), np.where(below, rhs, far)


def check_continuous(
    path: PathLike, integers: Iterable[int], columns: Sequence[str], relax: bool
) -> None:
    """Refuse integer variables, unless they are to be relaxed."""
    if not relax and (found := sorted(integers)):
        cause = (
            f"integer variables ({len(found):,}, such as {quote(columns[found[0]])}) cannot be "
            "solved for; pass --relax (relax=True) for the continuous relaxation"
        )
        raise FormatError(path, None, cause)


def _vector(values: dict[int, float], size: int, default: float) -> np.ndarray:
    vector = np.full(size, default)
    vector[list(values)] = list(values.values())
    return vector


def _matrix(entries: Sequence[object], shape: tuple[int, int]) -> sp.csr_array:
    i, j, values = np.array(entries, float).reshape(-1, 3).T
    return sp.csr_array((values, (i.astype(int), j.astype(int))), shape)
