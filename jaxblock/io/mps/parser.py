"""An MPS file, line by line. Input on which MPS readers disagree is refused, or gets a warning."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NoReturn

from jaxblock.io.mps.cards import Card, parse_cards, without_comment
from jaxblock.io.mps.comments import constant_from_comments, sense_from_comments, sense_of
from jaxblock.io.mps.program import NEGLIGIBLE, ProgramFile
from jaxblock.io.text import FormatError, PathLike, parse_float, quote, read_text
from jaxblock.prox.sets import INFINITY

_UNSUPPORTED = ("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "USERCUTS", "GENCONS")
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_OPENING = ("NAME", "OBJSENSE", "OBJNAME", "ROWS")
_LINEAR = (*_OPENING, "LAZYCONS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_SECTIONS = frozenset(_LINEAR + _QUADRATIC + _UNSUPPORTED)
_INF = float("inf")
# The lower and upper bound that each type sets: None leaves it, and "value" takes the line's.
_BOUNDS: dict[str, tuple[float | str | None, float | str | None]] = {
    "LO": ("value", None),
    "UP": (None, "value"),
    "FX": ("value", "value"),
    "LI": ("value", None),
    "UI": (None, "value"),
    "FR": (-_INF, _INF),
    "MI": (-_INF, None),
    "PL": (None, _INF),
    "BV": (0.0, 1.0),
}


class _Parser:
    def __init__(self, path: PathLike, cards: Iterator[Card]) -> None:
        self.file = ProgramFile(path)
        self.maximize: bool | None = None
        self.notes: dict[str, str] = {}  # the first warning of each kind
        self._seen: dict[object, float] = {}
        self._marked, self._opened = False, set[str]()
        file, read = self.file, self._read
        for self._line, self._section, header, words in cards:
            if header:
                self._open(words)
            else:
                read(without_comment(words, file.rows, file.free_rows, file.columns))
        if not file.columns:
            raise FormatError(path, None, "the model has no columns")
        if file.objective is not None and file.objective not in file.free_rows:
            raise FormatError(path, None, f"OBJNAME {quote(file.objective)} is no row of type N")
        if "OBJSENSE" in self._opened and self.maximize is None:
            raise FormatError(path, None, "the OBJSENSE section says neither MAX nor MIN")
        for (i, j), value in file.quadratic.items():
            if file.quadratic.get((j, i), 0.0) != value:
                pair = " and ".join(quote(list(file.columns)[k]) for k in (i, j))
                cause = f"QMATRIX must hold both triangles, but those of {pair} differ"
                raise FormatError(path, None, f"{cause}; one triangle belongs in QUADOBJ")

    def _fail(self, cause: str) -> NoReturn:
        raise FormatError(self.file.path, self._line, cause)

    def _note(self, kind: str, message: str) -> None:
        self.notes.setdefault(kind, f"{self.file.path}, line {self._line}: {message}")

    def _open(self, words: list[str]) -> None:
        section, opened = self._section, self._opened
        if section in _UNSUPPORTED or (section == "QSECTION" and words != [self.file.objective]):
            self._fail(f"{section} is not supported; constraints must be linear")
        if section in opened and section != "LAZYCONS":  # Gurobi writes one for each level
            self._fail(f"a second {'quadratic' if section in _QUADRATIC else section} section")
        needs = "ROWS" if section in ("LAZYCONS", "COLUMNS") else "COLUMNS"
        if section not in _OPENING and needs not in opened:
            self._fail(f"{section} must come after {needs}")
        if section == "OBJNAME" and "ROWS" in opened:
            self._fail("OBJNAME must come before ROWS")
        opened.update(_QUADRATIC if section in _QUADRATIC else [section])
        self._seen.clear()
        if section.startswith("OBJ") and words and words[0][0] not in "$*":
            self._read(words)

    def _read(self, words: list[str]) -> None:
        match self._section, words:
            case "COLUMNS", [_, marker, kind] if marker.upper() == "'MARKER'":
                if kind.upper() not in ("'INTORG'", "'INTEND'"):
                    self._fail(f"unknown marker {quote(kind)}")
                self._marked = kind.upper() == "'INTORG'"
            case "COLUMNS", [name, *pairs] if len(pairs) in (2, 4):
                self._column_entries(name, pairs)
            case "ROWS" | "LAZYCONS", [kind, name] if kind.upper() in ("N", "E", "L", "G"):
                self._declare_row(kind.upper(), name)
            case "RHS" | "RANGES", _ if 2 <= len(words) <= 5:
                self._join_set(words[: len(words) % 2])
                self._right_sides(words[len(words) % 2 :])
            case "BOUNDS", [kind, *rest] if 1 <= len(rest) <= 3:
                self._bound(kind.upper(), rest)
            case "QUADOBJ" | "QMATRIX" | "QSECTION", [name, *pairs] if len(pairs) in (2, 4):
                for other, word in zip(pairs[::2], pairs[1::2], strict=True):
                    self._quadratic_entry(name, other, self._number(word))
            case "OBJSENSE" | "OBJNAME", [word, comment, *_] if comment[0] in "$*":
                self._read([word])
            case "OBJSENSE", [word] if (maximize := sense_of(word)) is not None:
                if self.maximize not in (None, maximize):
                    self._fail("the OBJSENSE section says both MAX and MIN")
                self.maximize = maximize
            case "OBJNAME", [name] if self.file.objective in (None, name):
                self.file.objective = name
            case _:
                self._fail(f"{quote(' '.join(words))} is not a line of the {self._section} section")

    def _declare_row(self, kind: str, name: str) -> None:
        file = self.file
        if name in file.rows or name in file.free_rows:
            self._fail(f"row {quote(name)} is declared twice")
        if kind == "N":
            file.free_rows[name] = len(file.rows)
            file.objective = file.objective or name
        else:
            file.rows[name] = len(file.rows)
            file.kinds.append(kind)

    def _column_entries(self, name: str, pairs: list[str]) -> None:
        file = self.file
        if (j := file.columns.get(name)) is None:
            j = file.columns[name] = len(file.columns)
            self._seen.clear()
            if self._marked:
                file.integers.add(j)
        elif j != len(file.columns) - 1:
            self._fail(f"the entries of column {quote(name)} must stand together")
        for k in range(0, len(pairs), 2):
            row, i, value = pairs[k], self._row(pairs[k]), self._number(pairs[k + 1])
            if not self._is_new(row, row, value):
                if value:
                    self._note("repeat", f"the repeated entry {quote(row)} counts once, not twice")
            elif i is not None and abs(value) > NEGLIGIBLE:
                file.entries += i, j, value
            elif i is not None and value:
                self._note("tiny", f"entries up to {NEGLIGIBLE:g}, such as {value:g}, are dropped")
            elif row == file.objective:
                if abs(value) >= INFINITY:
                    self._fail(f"a cost must be finite, and {value:g} counts as infinite")
                file.costs[j] = value

    def _right_sides(self, pairs: list[str]) -> None:
        for name, word in zip(pairs[::2], pairs[1::2], strict=True):
            i = self._row(name)
            self._is_new(name, name, value := self._number(word, infinite=i is not None))
            if i is not None:
                (self.file.rhs if self._section == "RHS" else self.file.ranges)[i] = value
            elif name == self.file.objective and self._section == "RHS":
                self.file.constant = -value

    def _quadratic_entry(self, name: str, other: str, value: float) -> None:
        pair, quadratic = (self._column(name), self._column(other)), self.file.quadratic
        places = [pair] if self._section == "QMATRIX" else [pair, pair[::-1]]
        if not self._is_new(min(places), other, value) and value:
            cause = f"the entry of {quote(name)} and {quote(other)} is given twice"
            hint = "" if self._section == "QMATRIX" else "; both triangles belong in QMATRIX"
            self._fail(f"{cause}, which some programs add up and others do not{hint}")
        quadratic.update(dict.fromkeys(places, value))

    def _bound(self, kind: str, words: list[str]) -> None:
        file, ends, value = self.file, _BOUNDS.get(kind), 0.0
        if ends is None or ("value" in ends and len(words) == 1):
            self._fail("a bound is LO, UP, FX, LI, UI with a value, or FR, MI, PL, BV")
        if "value" in ends:
            value = self._number(words.pop(), infinite=True)
        elif len(words) == 3 or (len(words) == 2 and words[1] not in file.columns):
            self._column(words[-2] if len(words) == 3 or words[0] in file.columns else words[1])
            self._number(words.pop(), infinite=True)  # some writers give these a value too
        self._join_set(words[:-1])
        j = self._column(words[-1])
        for bounds, end in zip((file.lower, file.upper), ends, strict=True):
            end = value if isinstance(end, str) else end
            if end is not None and (old := bounds.setdefault(j, end)) != end:
                cause = f"column {quote(words[-1])} has a duplicate bound with another value"
                if abs(old) < INFINITY:
                    self._fail(cause)
                self._note("bound", f"{cause}; {end:g} replaces {old:g}")
                bounds[j] = end
        if kind in ("LI", "UI", "BV"):
            file.integers.add(j)

    def _join_set(self, names: list[str]) -> None:
        for name in names:
            if self.file.sets.setdefault(self._section, name.upper()) != name.upper():
                self._fail(f"{quote(name)} starts a second {self._section} set; keep only one")

    def _row(self, name: str) -> int | None:
        """A constraint's index, or None for a row of type N."""
        if (i := self.file.rows.get(name)) is None and name not in self.file.free_rows:
            self._fail(f"row {quote(name)} is not in the ROWS section")
        return i

    def _column(self, name: str) -> int:
        if name not in self.file.columns:
            self._fail(f"column {quote(name)} is not in the COLUMNS section")
        return self.file.columns[name]

    def _is_new(self, key: object, name: str, value: float) -> bool:
        """Whether `key` is new. A second, different value is refused: readers disagree on it."""
        new = key not in self._seen
        if self._seen.setdefault(key, value) != value:
            self._fail(f"{quote(name)} is given two different values")
        return new

    def _number(self, word: str, *, infinite: bool = False) -> float:
        return parse_float(word, self.file.path, self._line, infinite=infinite)


def parse_mps(path: PathLike) -> ProgramFile:
    """Read an MPS or QPS file, in free or fixed format."""
    text = read_text(path)
    parser = parse_cards(path, _SECTIONS, lambda cards: _Parser(path, cards), text)
    for note in parser.notes.values():
        warnings.warn(note, stacklevel=2)
    parser.file.maximize = sense_from_comments(path, text, parser.maximize)
    parser.file.constant = constant_from_comments(path, text, parser.file.constant)
    return parser.file
