"""Check an MPS file line by line, and spell it in the one way that HiGHS always reads right.

Left alone, HiGHS skips unknown rows, makes up columns for misspelt bounds, minimises under
`OBJSENSE MAXIMIZE`, trips over comments and lower case, and never gives a line number.
What the entries mean (ranges, bound types, markers, the Hessian) is still left to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NoReturn

from jaxblock.io.mps.cards import Card, parse_cards, without_comment
from jaxblock.io.text import FormatError, PathLike, parse_float, quote

_UNSUPPORTED = ("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "LAZYCONS", "GENCONS")
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_LINEAR = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_SECTIONS = frozenset(_LINEAR + _QUADRATIC + _UNSUPPORTED)
_BOUNDS_WITH_VALUE = ("LO", "UP", "FX", "LI", "UI")
_BOUNDS_WITHOUT = ("FR", "MI", "PL", "BV")


class CheckedMps:
    """An MPS file whose rows are renamed `r0, r1, ...` and columns `c0, c1, ...` in `lines`.

    Attributes:
        rows: the index of each constraint row.
        free_rows: how many constraint rows come before each row of type N.
        objective: the row of type N that is the objective, or None.
        columns: the index of each column.
        rhs: the right side of each constraint that has one, by index.
        sets: the name of the RHS, RANGES and BOUNDS set, in upper case.
    """

    def __init__(self, path: PathLike, cards: Iterator[Card]) -> None:
        self.path, self.lines, self.maximize = path, ["NAME checked"], False
        self.rows: dict[str, int] = {}
        self.free_rows: dict[str, int] = {}
        self.objective: str | None = None
        self.columns: dict[str, int] = {}
        self.rhs: dict[int, float] = {}
        self.sets: dict[str, str] = {}
        self._seen: dict[object, float] = {}
        opened: set[str] = set()
        for self._line, self._section, header, words in cards:
            if header:
                self._open(words, opened)
            else:
                self._read(without_comment(words, self.rows, self.free_rows, self.columns))
        if not self.columns:
            raise FormatError(path, None, "the model has no columns")
        if self.objective is not None and self.objective not in self.free_rows:
            raise FormatError(path, None, f"OBJNAME {quote(self.objective)} is no row of type N")
        self.lines.append("ENDATA\n")

    def _fail(self, cause: str) -> NoReturn:
        raise FormatError(self.path, self._line, cause)

    def _open(self, words: list[str], opened: set[str]) -> None:
        section = self._section
        if section in _UNSUPPORTED or (section == "QSECTION" and words != [self.objective]):
            self._fail(f"{section} is not supported; constraints must be linear")
        if section in opened:
            self._fail(f"a second {'quadratic' if section in _QUADRATIC else section} section")
        needs = "ROWS" if section == "COLUMNS" else "COLUMNS"
        if section not in ("NAME", "OBJSENSE", "OBJNAME", "ROWS") and needs not in opened:
            self._fail(f"{section} must come after {needs}")
        if section == "OBJNAME" and "ROWS" in opened:
            self._fail("OBJNAME must come before ROWS")
        opened.update(_QUADRATIC if section in _QUADRATIC else [section])
        self._seen.clear()
        if section.startswith("OBJ") and words:
            self._read(words[:1])
        elif section != "NAME" and not section.startswith("OBJ"):
            self.lines.append(
                {"ROWS": "ROWS\n N cost", "QSECTION": "QUADOBJ"}.get(section, section)
            )

    def _read(self, words: list[str]) -> None:
        match self._section, words:
            case "COLUMNS", [_, marker, kind] if marker.upper() == "'MARKER'":
                if kind.upper() not in ("'INTORG'", "'INTEND'"):
                    self._fail(f"unknown marker {quote(kind)}")
                self.lines.append(f" marker 'MARKER' {kind.upper()}")
            case "COLUMNS", [name, *pairs] if len(pairs) in (2, 4):
                self._column_entries(name, pairs)
            case "ROWS", [kind, name] if kind.upper() in ("N", "E", "L", "G"):
                self._declare_row(kind.upper(), name)
            case "RHS" | "RANGES", _ if 2 <= len(words) <= 5:
                self._join_set(words[: len(words) % 2])
                self._row_entries("set", words[len(words) % 2 :])
            case "BOUNDS", [kind, *rest] if 1 <= len(rest) <= 3:
                self._bound(kind.upper(), rest)
            case "QUADOBJ" | "QMATRIX" | "QSECTION", [name, *pairs] if len(pairs) in (2, 4):
                for other, word in zip(pairs[::2], pairs[1::2], strict=True):
                    pair = self._column(name), self._column(other)
                    key = pair if self._section == "QMATRIX" else frozenset(pair)
                    if self._is_new(key, other, value := self._number(word)):
                        self.lines.append(f" c{pair[0]} c{pair[1]} {value!r}")
            case "OBJSENSE", [sense] if sense.upper()[:3] in ("MIN", "MAX"):
                self.maximize = sense.upper().startswith("MAX")
            case "OBJNAME", [name]:
                self.objective = name
            case _:
                self._fail(f"{quote(' '.join(words))} is not a line of the {self._section} section")

    def _declare_row(self, kind: str, name: str) -> None:
        if name in self.rows or name in self.free_rows:
            self._fail(f"row {quote(name)} is declared twice")
        if kind == "N":
            self.free_rows[name] = len(self.rows)
            self.objective = self.objective or name
        else:
            self.lines.append(f" {kind} r{len(self.rows)}")
            self.rows[name] = len(self.rows)

    def _column_entries(self, name: str, pairs: list[str]) -> None:
        if name not in self.columns:
            self.columns[name] = len(self.columns)
            self._seen.clear()
            self.lines.append(f" c{self.columns[name]} cost 0")  # it may have no other entry
        elif self.columns[name] != len(self.columns) - 1:
            self._fail(f"the entries of column {quote(name)} must stand together")
        self._row_entries(f"c{self.columns[name]}", pairs)

    def _row_entries(self, owner: str, pairs: list[str]) -> None:
        for name, word in zip(pairs[::2], pairs[1::2], strict=True):
            row = self.rows.get(name)
            if row is None and name not in self.free_rows:
                self._fail(f"row {quote(name)} is not in the ROWS section")
            value = self._number(word, infinite=owner == "set" and row is not None)
            if not self._is_new(name, name, value):
                continue
            if self._section == "RHS" and row is not None:
                self.rhs[row] = value
            if row is not None:
                self.lines.append(f" {owner} r{row} {value!r}")
            elif name == self.objective and self._section != "RANGES":
                self.lines.append(f" {owner} cost {value!r}")

    def _bound(self, kind: str, words: list[str]) -> None:
        value = ""
        if kind in _BOUNDS_WITH_VALUE and len(words) > 1:
            value = repr(self._number(words.pop(), infinite=True))
        elif kind not in _BOUNDS_WITHOUT:
            known = ", ".join(_BOUNDS_WITH_VALUE)
            self._fail(f"a bound is {known} with a value, or {', '.join(_BOUNDS_WITHOUT)}")
        elif len(words) == 3 or (len(words) == 2 and words[1] not in self.columns):
            self._column(words[-2] if len(words) == 3 or words[0] in self.columns else words[1])
            self._number(words.pop(), infinite=True)  # some writers give these a value too
        self._join_set(words[:-1])
        self.lines.append(f" {kind} set c{self._column(words[-1])} {value}")

    def _join_set(self, names: list[str]) -> None:
        for name in names:
            if self.sets.setdefault(self._section, name.upper()) != name.upper():
                self._fail(f"{quote(name)} starts a second {self._section} set; keep only one")

    def _column(self, name: str) -> int:
        if name not in self.columns:
            self._fail(f"column {quote(name)} is not in the COLUMNS section")
        return self.columns[name]

    def _is_new(self, key: object, name: str, value: float) -> bool:
        """Programs differ on which of two values wins, so only a plain repeat is let through."""
        new = key not in self._seen
        if self._seen.setdefault(key, value) != value:
            self._fail(f"{quote(name)} is given two different values")
        return new

    def _number(self, word: str, *, infinite: bool = False) -> float:
        return parse_float(word, self.path, self._line, infinite=infinite)


def check_mps(path: PathLike) -> CheckedMps:
    """Read and check an MPS or QPS file, in free or fixed format."""
    return parse_cards(path, _SECTIONS, lambda cards: CheckedMps(path, cards))
