"""SDPA's sparse format, for block semidefinite programs."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from jaxblock.io.text import (
    FormatError,
    PathLike,
    Record,
    blamed_on,
    parse_float,
    parse_int,
    read_text,
    records,
    warn_if_cut,
)
from jaxblock.models._imported.semidefinite import SemidefiniteProgram, packed_length
from jaxblock.models._support.memory import check_memory

MAX_ENTRIES = 10**8
"""The most variables, that is entries in the blocks' triangles, that a file may ask for."""

_PUNCTUATION = str.maketrans(",(){}", "     ")
_REMARK = re.compile(r'["*=].*')


def read_sdpa(path: PathLike) -> SemidefiniteProgram:
    """Read `min c'x` subject to `sum_k x_k F_k - F_0` positive semidefinite."""
    text = read_text(path)
    lines = records(_REMARK.sub("", text).translate(_PUNCTUATION))
    m, count = (_count(lines, path, what) for what in ("variables", "blocks"))
    sizes = [
        parse_int(word, path, line, "a block size")
        for line, word in _take(lines, path, count, "block sizes")
    ]
    lengths = [packed_length(n) for n in sizes]
    if not all(sizes):
        raise FormatError(path, None, "a block has size 0")
    if sum(lengths) > MAX_ENTRIES:
        cause = f"the blocks hold {sum(lengths):,} entries, above the limit of {MAX_ENTRIES:,}"
        raise FormatError(path, None, cause)
    with blamed_on(path):
        check_memory(sum(lengths))
    c = [parse_float(word, path, line, "a cost") for line, word in _take(lines, path, m, "costs")]

    starts = np.cumsum([0, *lengths]).tolist()
    entries: dict[tuple[int, int], float] = {}
    for line, words in lines:
        if len(words) != 5:
            cause = f"an entry is `matrix block row column value`, not {len(words)} words"
            raise FormatError(path, line, cause)
        k = _index(words[0], 0, m, path, line, "the matrix number")
        block = _index(words[1], 1, count, path, line, "the block number") - 1
        n = sizes[block]
        j, i = sorted(_index(word, 1, abs(n), path, line, "an index") - 1 for word in words[2:4])
        if n < 0 and i != j:
            raise FormatError(path, line, f"block {block + 1} is diagonal, but this entry is not")
        place = starts[block] + (i if n < 0 else j * n - j * (j + 1) // 2 + i)
        if (k, place) in entries:
            raise FormatError(path, line, "this entry or its mirror image was given before")
        entries[k, place] = parse_float(words[4], path, line) * (1 if i == j else 2**0.5)

    # The format has no end mark, but a file that was cut short has lost its last matrices.
    used = {k for k, _ in entries}
    for k in (k for k in range(1, m + 1) if k not in used):
        raise FormatError(path, None, f"matrix {k} of {m} has no entries; is the file truncated?")
    warn_if_cut(path, text)
    F = sp.csr_array((list(entries.values()), np.array(list(entries)).T), (m + 1, starts[-1]))
    F.eliminate_zeros()
    return SemidefiniteProgram(np.array(c), F, sizes)


def _count(lines: Iterator[Record], path: PathLike, what: str) -> int:
    line, word = _take(lines, path, 1, f"number of {what}")[0]
    return _index(word, 1, MAX_ENTRIES, path, line, f"the number of {what}")


def _take(lines: Iterator[Record], path: PathLike, count: int, what: str) -> list[tuple[int, str]]:
    """The next `count` words. They may span lines, and a comment may follow on the last."""
    found: list[tuple[int, str]] = []
    for line, words in lines:
        found += ((line, word) for word in words)
        if len(found) > count and re.match(r"[-+.\d]", found[count][1]):
            raise FormatError(path, line, f"too many values for the {what}: expected {count}")
        if len(found) >= count:
            return found[:count]
    raise FormatError(path, None, f"the file ends within the {what}; is it truncated?")


def _index(word: str, low: int, high: int, path: PathLike, line: int, what: str) -> int:
    value = parse_int(word, path, line, what)
    if not low <= value <= high:
        raise FormatError(path, line, f"{what} must be from {low} to {high:,}, not {value:,}")
    return value
