"""GCG's `.dec` files, which name the rows of each block."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxblock.io.text import FormatError, PathLike, parse_int, quote, read_text, records

_SETTINGS = ("NBLOCKS", "PRESOLVED", "CONSDEFAULTMASTER")
_BLOCK = ("BLOCK", "BLOCKCONS", "BLOCKCONSS")
_MASTER = ("MASTERCONS", "MASTERCONSS")
# Columns follow their rows, so these lists add nothing.
_VARIABLES = ("BLOCKVAR", "BLOCKVARS", "MASTERVAR", "MASTERVARS", "LINKINGVAR", "LINKINGVARS")


def read_dec(path: PathLike, rows: Mapping[str, int]) -> np.ndarray:
    """The block of each of the model's `rows`, with -1 for linking and unlisted ones."""
    words = ((line, word) for line, found in records(read_text(path), "\\") for word in found)
    settings: dict[str, int] = {}
    blocks: dict[int, int] = {}
    declared: set[int] = set()
    section, block = None, -1
    for line, word in words:
        key = None if section and word in rows else word.upper()
        if key in _SETTINGS + _BLOCK:
            line, value = next(words, (line, ""))
            number = parse_int(value, path, line, f"the word after {key}")
            if key == "PRESOLVED" and number:
                raise FormatError(path, line, "it describes a presolved model, not this one")
            if key in _BLOCK and number < 0:
                raise FormatError(path, line, "a block's number cannot be negative")
            if key in _SETTINGS:
                settings[key] = number
            else:
                declared.add(number)
            section, block = ("rows", number) if key in _BLOCK else (None, -1)
        elif key in _MASTER + _VARIABLES:
            section, block = "rows" if key in _MASTER else "columns", -1
        elif section != "columns":
            if section is None or word not in rows:
                raise FormatError(path, line, f"{quote(word)} is no keyword or row of the model")
            if blocks.setdefault(rows[word], block) != block:
                raise FormatError(path, line, f"row {quote(word)} is listed in two places")
    if settings.get("NBLOCKS") not in (len(declared), len(set(blocks.values()) - {-1})):
        promised = settings.get("NBLOCKS", "missing")
        raise FormatError(path, None, f"NBLOCKS is {promised}, but {len(declared)} are listed")
    result = np.full(len(rows), -1)
    result[list(blocks)] = list(blocks.values())
    return result
