"""Two-stage programs in SMPS: a core, a time and a stochastic file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from jaxblock.io.mps.cards import Card, parse_cards, without_comment
from jaxblock.io.mps.parser import CheckedMps, check_mps
from jaxblock.io.mps.reader import load_flat
from jaxblock.io.smps.scenarios import Scenarios, build_scenarios
from jaxblock.io.smps.stoch import read_stoch
from jaxblock.io.text import (
    FormatError,
    PathLike,
    blamed_on,
    companion,
    find_companion,
    plain_name,
    quote,
)
from jaxblock.linalg import SparseStack
from jaxblock.models._decompose.partition import sides
from jaxblock.models._decompose.presolve import Flat
from jaxblock.models._support.reports import listing
from jaxblock.models.stochastic import TwoStage
from jaxblock.prox.sets import INFINITY
from jaxblock.solution import Solution

_CORE, _TIME, _STOCH = (".cor", ".core", ".mps"), (".tim", ".time"), (".sto", ".stoch")


class SmpsProgram(TwoStage):
    """A two-stage program with the names, sense and constant of its files."""

    def __init__(self, core: CheckedMps, flat: Flat, m: int, n: int, drawn: Scenarios) -> None:
        self._columns, self._scenarios, self._note = list(core.columns), drawn.names, drawn.note
        self._sign, p = -1.0 if core.maximize else 1.0, drawn.probabilities
        # Random costs of the first stage, and a random constant, count with their means.
        cost = self._sign * _random(drawn, "cost", flat.c)
        c = p @ cost[:, :n] if cost.ndim == 2 else cost[:n]
        constant = _random(drawn, "constant", np.array([-flat.constant]))
        self._constant = -float(np.sum(p * constant[..., 0]))
        lower, upper = _random(drawn, "lower", flat.lower), _random(drawn, "upper", flat.upper)
        for j in np.nonzero(lower > upper)[-1]:
            raise ValueError(f"the bounds of column {quote(self._columns[j])} cross")
        base = np.array([core.rhs.get(i, 0.0) for i in range(len(core.rows))])
        base[abs(base) >= INFINITY] = 0
        rhs = _random(drawn, "rhs", base)  # a range moves with its right side
        h = sides(
            *(np.atleast_2d(end - base + rhs)[:, m:] for end in (flat.row_lower, flat.row_upper))
        )
        super().__init__(
            c=c,
            A=flat.matrix[:m, :n] if m else None,
            b=sides(flat.row_lower[None, :m], flat.row_upper[None, :m]),
            bounds=(flat.lower[:n], flat.upper[:n]),
            q=cost[..., n:],
            D=_recourse_matrix(flat.matrix, m, drawn),
            h=h,
            recourse_bounds=(lower[..., n:], upper[..., n:]),
            probabilities=p,
        )

    def objective(self, solution: Solution) -> float:
        return self._sign * float(solution.objective) + self._constant

    def column_names(self) -> Sequence[str]:
        return self._columns

    def scenario_names(self) -> Sequence[str]:
        return self._scenarios or [str(s + 1) for s in range(len(self.probabilities))]

    def describe(self) -> str:
        return super().describe() + (f" ({self._note})" if self._note else "")


def read_smps(
    path: PathLike, *, relax: bool = False, scenarios: int | None = None, seed: int = 0
) -> SmpsProgram:
    """Read a two-stage program from any of its three files.

    Args:
        relax: drop integrality instead of refusing it.
        scenarios: if there are more than this many, draw this many. By default up to 10,000 are
            enumerated, and 200 are drawn from more.
        seed: for the draws.
    """
    for name, value, least in ("scenarios", scenarios, 1), ("seed", seed, 0):
        if value is not None and not (isinstance(value, int | np.integer) and value >= least):
            raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}")
    stoch = _stoch_file(Path(path))
    core = check_mps(_shared_file(Path(path), _CORE))
    flat, time = load_flat(core, relax), _shared_file(Path(path), _TIME)
    if flat.Q.nnz:
        raise FormatError(core.path, None, "a two-stage program must have a linear objective")
    m, n = parse_cards(time, ("TIME", "NAME", "PERIODS"), lambda cards: _stages(time, core, cards))
    for i, j in zip(*flat.matrix[:m, n:].nonzero(), strict=True):
        row, column = quote(list(core.rows)[i]), quote(list(core.columns)[n + j])
        raise FormatError(time, None, f"first-stage row {row} holds second-stage column {column}")

    vectors = read_stoch(stoch, core, flat)
    keys = [key for vector in vectors for key in vector.keys]
    for kind, i, j in keys:
        if 0 <= i < m or (kind in ("lower", "upper") and j < n):
            name = quote(list(core.rows)[i] if i >= 0 else list(core.columns)[j])
            raise FormatError(stoch, None, f"{name} is in the first stage, so it cannot be random")
    width = sum(flat.matrix.shape) + flat.matrix.nnz * any(key.kind == "entry" for key in keys)
    with blamed_on(stoch):
        return SmpsProgram(core, flat, m, n, build_scenarios(vectors, scenarios, seed, width))


def _shared_file(path: Path, suffixes: Sequence[str]) -> Path:
    """The core or time file. `a.cor` also serves `a-16.sto` and `a_big.sto`; the longest wins."""
    stem = Path(plain_name(path)).stem
    cuts = [
        k for k in range(len(stem), 0, -1) if not stem[k - 1 : k + 1].isalpha() or k == len(stem)
    ]
    names = [stem[:k] + suffix for k in cuts for suffix in suffixes]
    return find_companion(path, names) or companion(path, [stem + suffixes[0]])


def _stoch_file(path: Path) -> Path:
    """The file given, or else the only one that goes with it."""
    if _is_stoch(path.name):
        return path
    stem = Path(plain_name(path)).stem
    if found := find_companion(path, [stem + suffix for suffix in _STOCH]):
        return found
    names = sorted(
        n for n in os.listdir(path.parent) if _is_stoch(n) and n.lower().startswith(stem.lower())
    )
    if len(names) > 1:
        raise FormatError(path, None, f"name one of its stochastic files: {listing(names)}")
    return companion(path, [plain_name(names[0])] if names else [stem + _STOCH[0]])


def _is_stoch(name: str) -> bool:
    return plain_name(name).lower().endswith(_STOCH)


def _stages(path: Path, core: CheckedMps, cards: Iterator[Card]) -> tuple[int, int]:
    """The number of rows and columns in the first stage, from an implicit time file."""
    starts = []
    for line, section, header, words in cards:
        if header:
            if section == "PERIODS" and words and words[0].upper() == "EXPLICIT":
                raise FormatError(path, line, "only the IMPLICIT form of a time file is supported")
            continue
        words = without_comment(words)
        if section != "PERIODS" or len(words) not in (2, 3):
            raise FormatError(path, line, "expected a period's first column, first row and name")
        column, row = (
            core.columns.get(words[0]),
            core.rows.get(words[1], core.free_rows.get(words[1])),
        )
        if column is None or row is None:
            name = quote(words[0] if column is None else words[1])
            raise FormatError(path, line, f"{name} is not in the core file {Path(core.path).name}")
        starts.append((row, column))
    if len(starts) != 2:
        raise FormatError(path, None, f"it has {len(starts)} stages, but only two are supported")
    if starts[0] != (0, 0) or starts[1][1] == 0:
        raise FormatError(path, None, "the stages must follow the order of the core file")
    return starts[1]


def _random(drawn: Scenarios, kind: str, base: np.ndarray) -> np.ndarray:
    """`base` with the random values of one kind: `(N, .)` if there are any, or else itself."""
    chosen = [k for k, key in enumerate(drawn.keys) if key.kind == kind]
    if not chosen:
        return base
    values = np.tile(base, (len(drawn.values), 1))
    values[:, [max(drawn.keys[k][1:]) for k in chosen]] = drawn.values[:, chosen]
    return values


def _recourse_matrix(matrix: sp.csr_array, m: int, drawn: Scenarios) -> object:
    """The rows from `m` on: shared, or a stack on one pattern if some entries are random."""
    rows, n = matrix[m:].tocoo(), matrix.shape[1]
    chosen = [k for k, key in enumerate(drawn.keys) if key.kind == "entry"]
    if not chosen:
        return rows.tocsr() if rows.shape[0] else None
    random = [(drawn.keys[k].row - m) * n + drawn.keys[k].column for k in chosen]
    places, place = np.unique(
        np.r_[rows.row.astype(int) * n + rows.col, random], return_inverse=True
    )
    values = np.zeros((len(drawn.values), len(places)))
    values[:, place[: rows.nnz]] = rows.data
    values[:, place[rows.nnz :]] = drawn.values[:, chosen]
    return SparseStack(*np.divmod(places, n), values, rows.shape)
