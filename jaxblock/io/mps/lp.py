"""CPLEX's LP format, in the dialects that modelling tools and solvers write.

No solver's reader will do: HiGHS takes `inflow` for infinity times `low`, drops constants on the
left of a row, reads other dialects as empty models, and never gives a line number.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from typing import NoReturn

from jaxblock.io.mps.lp_sections import Sections, split_sections
from jaxblock.io.mps.lp_words import Spelling, parse_words
from jaxblock.io.mps.program import NEGLIGIBLE, ProgramFile
from jaxblock.io.text import FormatError, PathLike, parse_float, quote, read_text
from jaxblock.prox.sets import INFINITY

# The grammar, over the letters of a `Spelling`.
_NAME, _LIMIT, _LABEL = r"[vif](?!:)", r"s*[n2i]", r"(?P<label>[vifn2]:)?"
_TERM, _PRODUCT = rf"[n2]?{_NAME}", rf"[n2]?{_NAME}(?:\^2|\*{_NAME})"
_SUM = rf"s*{_TERM}(?:s+{_TERM})*"
_SUMMAND = rf"(?:{_TERM}|[n2]|\[(?:s*{_PRODUCT}(?:s+{_PRODUCT})*)?\]/2)"
_LEFT, _RIGHT = rf"(?P<left>{_LIMIT}o)", rf"(?P<right>o{_LIMIT})"
_OBJECTIVE = [rf"{_LABEL}(?P<terms>(?:s*{_SUMMAND}(?:s+{_SUMMAND})*)?)"]
_ROW = [rf"{_LABEL}(?P<terms>{_SUM}|(?<=:)){_RIGHT}", rf"{_LABEL}{_LEFT}(?P<terms>{_SUM}){_RIGHT}"]
_BOUND = [
    rf"{_LEFT}(?P<name>{_NAME}){_RIGHT}",
    rf"(?P<name>{_NAME})(?:{_RIGHT}|(?P<free>f))",
    rf"{_LEFT}(?P<name>{_NAME})",
]
_PART = re.compile(rf"(s*)(?:(\[)|\]/2|([n2])?({_NAME})?(\^2|\*{_NAME})?)")
# A lawful name that is more likely a slip of the pen, such as `x/2` or `x;`.
_SLIP = re.compile(r"(.+)(?:/[\d.]+|[;,])")


class _Parser:
    def __init__(self, path: PathLike, sections: Sections, spelling: Spelling) -> None:
        self._sections, self._spelling = sections.lines, spelling
        self.file = file = ProgramFile(path, "max" in sections.lines, constant=sections.constant)
        self.notes: dict[str, str] = {}  # the first warning of each kind
        self._objective()
        what = "a linear row with its variables on the left and one number on the right"
        for row in self._statements("rows", _ROW, what):
            self._row(row)
        for bound in self._statements("bounds", _BOUND, "a bound"):
            self._bound(bound)
        for section in "general", "binary":
            self._integers(section)
        if not file.columns:
            raise FormatError(path, None, "the model has no columns")

    def _fail(self, at: int, cause: str) -> NoReturn:
        raise FormatError(self.file.path, self._lines[at], cause)

    def _note(self, kind: str, at: int, message: str) -> None:
        self.notes.setdefault(kind, f"{self.file.path}, line {self._lines[at]}: {message}")

    def _open(self, section: str) -> None:
        """Lay out a section's tokens, with the kind and the line of each."""
        kinds, self._tokens, self._lines = [], list[str](), list[int]()
        for line, words in self._sections.get(section, []):
            for word in words:
                letters, tokens = self._spelling[word]
                kinds.append(letters)
                self._tokens += tokens
            self._lines += [line] * (len(self._tokens) - len(self._lines))
        self._kinds = "".join(kinds)

    def _statements(self, section: str, forms: list[str], what: str) -> Iterator[re.Match[str]]:
        self._open(section)
        grammars, start = [re.compile(form) for form in forms], 0
        while start < len(self._kinds):
            matches = [found for form in grammars if (found := form.match(self._kinds, start))]
            found = next((m for m in matches if m.end() > start and self._ends_at(m.end())), None)
            if found is None:
                end = min(max((m.end() for m in matches), default=start), len(self._kinds) - 1)
                rest = quote(" ".join(self._tokens[end : end + 20]))
                self._fail(end, f"expected {what}, but cannot read {rest}")
            yield found
            start = found.end()

    def _ends_at(self, end: int) -> bool:
        """What follows on the same line must be labelled, or `x >= 2 y` would end at the 2."""
        last = end == len(self._kinds) or self._lines[end] != self._lines[end - 1]
        return last or self._kinds[end + 1 : end + 2] == ":"

    def _column(self, at: int) -> int:
        name, columns = self._tokens[at], self.file.columns
        if name not in columns and (slip := _SLIP.fullmatch(name)) and slip[1] in self._spelling:
            self._note("slip", at, f"{quote(name)} is read as a name, apart from {quote(slip[1])}")
        return columns.setdefault(name, len(columns))

    def _number(self, signs: int, at: int, *, given: bool = True, infinite: bool = False) -> float:
        """The number `at` a token, or 1 if none is `given`, with the signs from `signs` on."""
        word, line = self._tokens[at], self._lines[at]
        value = parse_float(word, self.file.path, line, infinite=infinite) if given else 1.0
        return -value if self._tokens[signs:at].count("-") % 2 else value

    def _terms(self, statement: re.Match[str]) -> dict[int, float]:
        """The coefficient of each column. Constants and products go to the objective."""
        file, linear, bracket = self.file, dict[int, float](), 1.0
        for part in _PART.finditer(self._kinds, *statement.span("terms")):
            _, opens, number, name, factor = part.groups()
            if not (opens or number or name):
                continue
            value = self._number(part.start(), part.end(1), given=bool(number))
            if opens:
                bracket = value
            elif not name:
                file.constant += value
            elif not factor:
                j = self._column(part.start(4))
                linear[j] = linear.get(j, 0.0) + value
            else:
                i = self._column(part.start(4))
                j = i if factor == "^2" else self._column(part.end() - 1)
                for place in (i, j), (j, i):
                    file.quadratic[place] = file.quadratic.get(place, 0.0) + bracket * value / 2
        return linear

    def _objective(self) -> None:
        what = "an objective such as `2 x - y + [ x^2 + 2 x * y ] / 2 + 3`"
        for found in self._statements("max" if self.file.maximize else "min", _OBJECTIVE, what):
            if at := found.start():
                self._fail(at, f"a sign or a section is missing before {quote(self._tokens[at])}")
            self.file.costs = self._terms(found)
            if max(map(abs, [self.file.constant, *self.file.costs.values()])) >= INFINITY:
                self._fail(0, "the costs must be finite, and 1e20 counts as infinite")

    def _limits(self, statement: re.Match[str]) -> dict[str, float]:
        """The `lower` and `upper` limits that the comparisons of a row or a bound set."""
        limits: dict[str, float] = {}
        for side in filter(statement.groupdict().get, ("left", "right")):
            start, end = statement.span(side)
            at, number = (
                (end - 1, (start, end - 2)) if side == "left" else (start, (start, end - 1))
            )
            relation = self._tokens[at].strip("=")
            ends = ["upper" if (relation == "<") == (side == "right") else "lower"]
            for which in ends if relation else ["lower", "upper"]:
                if which in limits:
                    self._fail(at, "the two comparisons of a range must both be <=, or both >=")
                limits[which] = self._number(*number, infinite=True)
        return limits

    def _row(self, row: re.Match[str]) -> None:
        file, i, limits = self.file, len(self.file.rows), self._limits(row)
        name = self._tokens[row.start()] if row["label"] else f"#{i + 1}"
        while name in file.rows:
            name += f"#{i + 1}"
        file.rows[name] = i
        file.sides.append((limits.get("lower", -math.inf), limits.get("upper", math.inf)))
        for j, value in self._terms(row).items():
            if abs(value) > NEGLIGIBLE:
                file.entries += i, j, value
            elif value:
                cause = f"entries up to {NEGLIGIBLE:g}, such as {value:g}, are dropped"
                self._note("tiny", row.start(), cause)

    def _bound(self, bound: re.Match[str]) -> None:
        j = self._column(at := bound.start("name"))
        for which, value in (
            self._limits(bound) or {"lower": -math.inf, "upper": math.inf}
        ).items():
            bounds = self.file.lower if which == "lower" else self.file.upper
            if abs(old := bounds.get(j, value)) < INFINITY and old != value:
                cause = f"{quote(self._tokens[at])} is given two {which} bounds"
                self._note("bound", at, f"{cause}; the last, {value:g}, replaces {old:g}")
            bounds[j] = value

    def _integers(self, section: str) -> None:
        file = self.file
        self._open(section)
        for at, (kind, name) in enumerate(zip(self._kinds, self._tokens, strict=True)):
            if kind not in "vif":
                self._fail(at, f"expected the name of a variable, not {quote(name)}")
            if name not in file.columns:
                self._note("unused", at, f"{quote(name)} is in no row, bound or objective")
            file.integers.add(j := self._column(at))
            # Here, unlike in MPS, an integer variable without bounds is not binary.
            lower = file.lower.setdefault(j, 0.0)
            if section == "binary":
                file.lower[j], file.upper[j] = max(lower, 0.0), min(file.upper.get(j, 1.0), 1.0)


def parse_lp(path: PathLike) -> ProgramFile:
    """The entries of an LP file, with its columns in the order of their first use."""
    sections = split_sections(path, read_text(path))
    parser = parse_words(path, sections, lambda spelling: _Parser(path, sections, spelling))
    for note in parser.notes.values():
        warnings.warn(note, stacklevel=2)
    return parser.file
