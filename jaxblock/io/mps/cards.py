"""The lines of the MPS family: section headers, data lines and comments."""

from __future__ import annotations

import re
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple, TypeVar

from jaxblock.io.text import FormatError, PathLike, quote, read_text

T = TypeVar("T")

# The six fields of the fixed format, in which names may hold spaces.
_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})")
_QUALIFIERS = {"MAX", "MAXIMIZE", "MIN", "MINIMIZE", "LP", "IMPLICIT", "EXPLICIT"}
_QUALIFIERS |= {"DISCRETE", "UNIFORM", "NORMAL", "REPLACE", "ADD", "MULTIPLY"}


class Card(NamedTuple):
    """A line's number, its section, whether it opens that section, and its (other) words."""

    line: int
    section: str
    header: bool
    words: list[str]


def parse_cards(
    path: PathLike,
    sections: Container[str],
    parse: Callable[[Iterator[Card]], T],
    text: str | None = None,
) -> T:
    """Run `parse` on the cards of a file in free format, or else in fixed format."""
    text = text or read_text(path)
    try:
        return parse(_cards(text, path, sections, fixed=False))
    except FormatError as free:
        try:
            return parse(_cards(text, path, sections, fixed=True))
        except FormatError as fixed:
            # The reading that got further is the one that the author meant.
            further = free.line is not None and (fixed.line is None or fixed.line > free.line)
            raise (fixed if further else free) from None


def _cards(text: str, path: PathLike, sections: Container[str], fixed: bool) -> Iterator[Card]:
    section = ""
    for line, content in enumerate(text.split("\n"), 1):
        words = content.split()
        if not words or content[0] == "*" or words[0] == "*":
            continue
        key, indented = words[0].upper(), content[0].isspace()
        if (
            indented
            and not fixed
            and key not in sections
            and key != "ENDATA"
            and section not in ("", "ENDATA")
        ):
            yield Card(line, section, False, words)  # nearly every line, so it is kept short
            continue
        # Indentation alone does not tell: data may start in the first column, with a name like RHS.
        header = len(words) <= (1 if indented else 2) or words[-1].upper() in _QUALIFIERS
        if key == "ENDATA" and header:
            section = key
        elif key in sections and (header or section in ("", "ENDATA")):
            if section == "ENDATA":
                raise FormatError(path, line, f"a {key} section follows ENDATA")
            section = key
            yield Card(line, section, True, words[1:])
        elif not section or (len(words) == 1 and not indented and section[:3] != "OBJ"):
            if section != "ENDATA":
                raise FormatError(path, line, f"unknown section {quote(words[0])}")
        elif section != "ENDATA":
            if fixed and (fields := _FIELDS.fullmatch(content.rstrip().ljust(61))):
                words = [field.strip() for field in fields.groups() if not field.isspace()]
            yield Card(line, section, False, words)
    if section != "ENDATA":
        raise FormatError(path, None, "there is no ENDATA line, so the file may be truncated")


def without_comment(words: list[str], *names: Container[str]) -> list[str]:
    """Cut at the first `$` or `*` word, from the third on, that is not one of the `names`."""
    for k in range(2, len(words)):
        if words[k][0] in "$*" and not any(words[k] in known for known in names):
            return words[:k]
    return words
