"""The sections of an LP file. Its keywords are not reserved, so a variable may be called `end`."""

from __future__ import annotations

import re
import warnings
from functools import cache
from typing import NamedTuple

from jaxblock.io.text import FormatError, PathLike, Record, parse_float, quote

_KEYWORDS = {
    "other": r"general\s+constraints|semi-continuous|semis?|sos[12]?|pwl(?:obj)?",
    "max": r"max(?:imi[sz]e|imum)?",
    "min": r"min(?:imi[sz]e|imum)?",
    "rows": r"subject\s+to:?|such\s+that:?|s\.t\.:?|st\.?|lazy\s+constraints(?:\s+-?\d\s*$)?",
    "cuts": r"user\s+cuts",
    "bounds": r"bounds?",
    "general": r"(?:gen(?:erals?)?|integers?)(?!.*[-+<>=])",
    "binary": r"bin(?:ary|aries)?(?!.*[-+<>=])",
    "end": r"end(?!.*[-+<>=])",
}
# A keyword opens its line, and is a name if a colon, a comparison or `free` comes next.
_KEYWORD = re.compile(
    r"(?i)\s*(?:"
    + "|".join(f"(?P<{key}>{words})" for key, words in _KEYWORDS.items())
    + r")(?!\S)(?!\s*(?:[:<>=]|free\s*$))"
)
# Spaces part words, except within a subscript such as that of `x[New York]`.
_WORD = re.compile(r"(?:(?<=\w)\[[^\[\]]*\]|\S)+")
_GLPK_CONSTANT = re.compile(r"\*\s*constant term\s*=\s*(\S+)\s*\*\\\s*")
_CLOSED_EARLY = re.compile(r"\*.*?\*\\([^\\]*[-+<>=][^\\]*)")
_LISTS = ("general", "binary")


class Sections(NamedTuple):
    """The words of each section, the comments before the first, and a constant from a comment."""

    lines: dict[str, list[Record]]
    heading: str
    constant: float


def split_sections(path: PathLike, text: str) -> Sections:
    """Cut a file at its keywords. A backslash comments out the rest of its line, and no more."""
    parts = [content.partition("\\") for content in text.split("\n")]
    keywords = _Keywords(path, [content for content, _, _ in parts])
    sections: dict[str, list[Record]] = {}
    key, heading, constant = "", [], 0.0
    for line, (content, _, comment) in enumerate(parts, 1):
        if content.strip():
            key, content = keywords.section_of(line, key)
            lines = sections.setdefault(key, [])
            if words := _WORD.findall(content) if "[" in content else content.split():
                lines.append((line, words))
        if comment and not key:
            heading.append(comment)
        elif comment:
            constant += _constant_in(comment, path, line)
    if key != "end":
        raise FormatError(path, None, "there is no End line, so the file may be truncated")
    for line, _ in sections["end"]:
        raise FormatError(path, line, "text follows End")
    for line, _ in sections.get("other", []):
        cause = "only linear rows, bounds and integer variables are supported"
        raise FormatError(path, line, cause)
    for line, _ in sections.pop("cuts", [])[:1]:
        _warn(path, line, "user cuts are left out; to impose them, move them under Subject To")
    return Sections(sections, "\n".join(heading), constant)


def _constant_in(comment: str, path: PathLike, line: int) -> float:
    """The objective's constant, if this is the comment in which GLPK writes it."""
    if found := _GLPK_CONSTANT.fullmatch(comment):
        cause = f"the constant {found[1]} in this comment is added to the objective"
        _warn(path, line, f"{cause}, as GLPK meant it; other readers leave it out")
        return parse_float(found[1], path, line, "the constant")
    if found := _CLOSED_EARLY.match(comment):
        cause = f"{quote(found[1].strip())} is left out: a comment runs to the end of its line"
        _warn(path, line, cause)
    return 0.0


def _warn(path: PathLike, line: int, message: str) -> None:
    warnings.warn(f"{path}, line {line}: {message}", stacklevel=3)


class _Keywords:
    """Tells a keyword from a variable of the same name, by the manner of the opening keyword."""

    def __init__(self, path: PathLike, contents: list[str]) -> None:
        self._path, self._contents = path, contents
        filled = [line for line, content in enumerate(contents, 1) if content.strip()]
        self._opening, self._last = (contents[filled[0] - 1], filled[-1]) if filled else ("", 0)
        self._previous, self._doubtful = "", ""
        self._is_variable = cache(self._stands_in_a_formula)

    def section_of(self, line: int, key: str) -> tuple[str, str]:
        """The section of a line that follows one of section `key`, and its text past a keyword."""
        content = self._contents[line - 1]
        found = None if self._previous.endswith(("+", "-")) else _KEYWORD.match(content)
        self._previous, doubtful, self._doubtful = content.rstrip(), self._doubtful, ""
        new = found.lastgroup if found else None
        if not key and new not in ("max", "min"):
            cause = "CPLEX's LP format must open with Minimize or Maximize"
            raise FormatError(self._path, line, f"{cause}, not {quote(content.strip())}")
        if found and new and (not key or self._opens_section(found[new], new, line, key)):
            if key in _LISTS and self._is_variable(found[new]):
                self._doubtful = found[new]
            return new, content[found.end() :]
        if doubtful and not self._indented(content):
            cause = f"the {quote(doubtful)} above is read as a keyword, not as the variable"
            _warn(self._path, line, f"{cause}; indent it if the variable is meant")
        return key, content

    def _opens_section(self, word: str, new: str, line: int, key: str) -> bool:
        if key == "end" or new in ("max", "min"):
            return False
        if new == "end" and line == self._last:
            return True
        # PuLP does not indent the names that it lists, but its keywords have capitals.
        listed = key in _LISTS and (word.islower() and not self._opening.split()[0].islower())
        set_apart = new == "end" or listed or self._indented(self._contents[line - 1])
        return not (set_apart and self._is_variable(word))

    def _indented(self, content: str) -> bool:
        depth, opening = (len(text) - len(text.lstrip()) for text in (content, self._opening))
        return depth > opening

    def _stands_in_a_formula(self, word: str) -> bool:
        name = re.escape(word)
        use = re.compile(rf"[-+:\d]\s+{name}(?!\S)|(?<!\S){name}\s+(?:[-+]\s|[<>=]|free\s*$)")
        return any(word in content and use.search(content) for content in self._contents)
