"""Whether a word of an LP file, such as `New-York` or `1st`, is one name or a formula.

By CPLEX's rules an operator ends a name and a number may touch one. Gurobi, linopy and PuLP put
spaces around everything instead, and write names with little or no change.
"""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxblock.io.mps.lp_sections import Sections
from jaxblock.io.text import FormatError, PathLike, quote

T = TypeVar("T")
Spelling = Mapping[str, tuple[str, list[str]]]
"""The tokens of each word, and a letter for each of them: v name, n number, s sign, o comparison,
2 the number 2, i infinity or a name, f `free` or a name, ? nonsense, and `:[]^*/` as they are."""

_LETTER = r"[^\s:<>=+*^\[\]-]"
_TOKEN = re.compile(
    r"(?P<n>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<s>[-+])|(?P<o>[<>]=?|=[<>]?)"
    rf"|(?P<v>(?:\([^()+-]*\)|(?![/;,(]){_LETTER})(?:\[[^\[\]]+\]|\([^()]*\)|{_LETTER})*)|\S"
)
_KINDS = {"inf": "i", "infinity": "i", "free": "f", "2": "2", "2.0": "2"}
# Words that mean the same by either rule.
_PLAIN = re.compile(r"s*[vifn2\[]?|v:|os?[n2i]?|\]?(?:/2?)?|\^2?|[*:]")
_LIKE_A_NAME = re.compile(r"[^\W\d][^*^]*(?:-|\de\+\d)[^*^]+")
_LINOPY_NAME = re.compile(r".+#\d+")
_GUROBI = re.compile(r"LP\W+format\W+for\W+model\W+browsing")
# The first line of PuLP, Pyomo and GLPK, and that of HiGHS.
_OTHER_WRITER = re.compile(r"\*.*\*\\| File written by HiGHS")


def _split(word: str) -> tuple[str, list[str]]:
    if word[-1] == ":" and word != ":":
        return "v:", [word[:-1], ":"]
    found = list(_TOKEN.finditer("-" + word[1:] if word[0] == "\N{MINUS SIGN}" else word))
    kinds = (
        _KINDS.get(token[0].lower()) or token.lastgroup or (token[0] in ":[]^*/" and token[0])
        for token in found
    )
    return "".join(kind or "?" for kind in kinds), [token[0] for token in found]


def _whole(word: str) -> tuple[str, list[str]]:
    return ("sv", [word[0], word[1:]]) if word[0] in "+-" else ("v", [word])


class _Words:
    """The words of a file. The `odd` ones, with their first lines, can be read in two ways."""

    def __init__(self, sections: Sections) -> None:
        self.formulas: dict[str, tuple[str, list[str]]] = {}
        self.odd: dict[str, int] = {}
        for lines in sections.lines.values():
            for line, words in lines:
                for word in words:
                    if word not in self.formulas:
                        kinds, _ = self.formulas[word] = _split(word)
                        if not _PLAIN.fullmatch(kinds):
                            self.odd[word] = line
        self._uses = Counter(name for word in self.formulas if self.odd for name in self._in(word))

    def _in(self, word: str) -> set[str]:
        kinds, tokens = self.formulas[word]
        names = {token for kind, token in zip(kinds, tokens, strict=True) if kind in "vif"}
        return set() if kinds == "v:" else names

    def names(self) -> Spelling:
        """The spelling in which each odd word is one name."""
        return self.formulas | {word: _whole(word) for word in self.odd}

    def recurs(self, word: str) -> bool:
        """Whether each name that the word would hold as a formula is in some other word too."""
        return all(self._uses[name] > 1 for name in self._in(word))

    def of_variables(self, word: str) -> bool:
        """Whether each such name even stands alone somewhere."""
        return all(name in self.formulas for name in self._in(word))


def parse_words(path: PathLike, sections: Sections, parse: Callable[[Spelling], T]) -> T:
    """Run `parse` on the spelling that the file's author meant, with a warning if in doubt."""
    words = _Words(sections)
    odd, written = list(words.odd), _OTHER_WRITER.match(sections.heading)
    certain = _GUROBI.search(sections.heading) or all(map(_LINOPY_NAME.fullmatch, odd))
    possible = [word for word in odd if certain or written or _LIKE_A_NAME.fullmatch(word)]
    if not possible:
        return parse(words.formulas)

    def warn(doubtful: list[str], reading: str) -> None:
        for word in doubtful[:1]:
            warnings.warn(
                f"{path}, line {words.odd[word]}: {quote(word)} could be one name or a formula, "
                f"and words like it are read as {reading}; put spaces between the parts of a "
                "formula, and only letters, digits and _ in a name, with a letter first",
                stacklevel=3,
            )

    as_formulas, as_names = _attempt(parse, words.formulas), _attempt(parse, words.names())
    sums = [word for word in odd if words.of_variables(word)]
    if isinstance(as_names, FormatError):
        if isinstance(as_formulas, FormatError):
            further = (as_names.line or 0) > (as_formulas.line or 0) and not sums
            raise as_names if further or certain else as_formulas
        warn([word for word in possible if not words.recurs(word)], "formulas")
        return as_formulas
    if certain:
        warn(sums, "names")
        return as_names
    if isinstance(as_formulas, FormatError):
        products = [word for word in odd if "*" in word or "^" in word]
        for word in [word for word in sums if word in products] if written else sums + products:
            cause = f"{as_formulas.cause}; if {quote(word)} is meant as one name, rename it"
            raise FormatError(path, as_formulas.line, cause)
        warn(sums or products if written else odd, "names")
        return as_names
    spaced = "+" in words.formulas or "-" in words.formulas
    if spaced and possible == odd and not any(map(words.recurs, odd)):
        warn(odd, "names")
        return as_names
    # A file with `x+y` in it does not space its operators, so its `x-y` is no name either.
    unspaced = possible != odd and all(map(words.recurs, possible))
    warn([] if unspaced else possible, "formulas")
    return as_formulas


def _attempt(parse: Callable[[Spelling], T], spelling: Spelling) -> T | FormatError:
    try:
        return parse(spelling)
    except FormatError as error:
        return error
