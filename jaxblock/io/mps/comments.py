"""What the comments of an MPS file tell: whether it maximises, and the sign of its constant."""

from __future__ import annotations

import re
import warnings

from jaxblock.io.text import FormatError, PathLike, quote

_SENSE = r"(max|min)(?:imi[sz]e|imum|imi[sz]ation)?"
# PuLP's `*SENSE:Maximize`, and its like.
_DECLARED = re.compile(rf"(?im)\*[ \t]*sense[ \t]*[:=][ \t]*{_SENSE}[ \t]*$")
_MENTIONED = re.compile(r"(?im)^(?:[ \t]*\*|NAME[ \t]).*?(?<![\w-])max(?:imi[sz]\w+)?(?![\w-]).*")
_ROWS = re.compile(r"(?im)^[ \t]*ROWS\b")
_GLPK = re.compile(r"(?im)^\*\s*Non-zeros:.*\s+\*\s*Format:\s+(?:Free|Fixed)\s+MPS")


def sense_of(word: str) -> bool | None:
    """True for a word that means to maximise, False to minimise, and otherwise None."""
    found = re.fullmatch(_SENSE, word.lower())
    return found[1] == "max" if found else None


def sense_from_comments(path: PathLike, text: str, stated: bool | None) -> bool:
    """Whether to maximise, given what an OBJSENSE section `stated`, if there is one.

    Some writers negate the costs and say so in a comment, so a mere mention only gets a warning.
    """

    def line(found: re.Match[str]) -> int:
        return text.count("\n", 0, found.start()) + 1

    head = _head(text)
    for found in _DECLARED.finditer(text):
        if stated not in (None, maximize := found[1].lower() == "max"):
            cause = f"{quote(found[0])} contradicts the sense that the file gives elsewhere"
            raise FormatError(path, line(found), cause)
        stated = maximize
    if stated is None and (mention := _MENTIONED.search(head)):
        warnings.warn(
            f"{path}, line {line(mention)}: {quote(mention[0])} speaks of maximising, but the file "
            "has no OBJSENSE section, so it is minimised; add `OBJSENSE MAX` to maximise",
            stacklevel=2,
        )
    elif stated is None and _GLPK.search(head):
        warnings.warn(
            f"{path}: GLPK wrote this file, and it does not record whether to maximise, so it is "
            "minimised; add `OBJSENSE MAX` or `OBJSENSE MIN` to say which",
            stacklevel=2,
        )
    return bool(stated)


def constant_from_comments(path: PathLike, text: str, constant: float) -> float:
    """The objective's constant, given the one that the usual sign rule makes of its right side."""
    if not (constant and _GLPK.search(_head(text))):
        return constant
    warnings.warn(
        f"{path}: GLPK wrote this file, so the objective's constant is read as {-constant:g}; "
        f"other programs read it as {constant:g}",
        stacklevel=2,
    )
    return -constant


def _head(text: str) -> str:
    return text[: rows.start()] if (rows := _ROWS.search(text)) else text
