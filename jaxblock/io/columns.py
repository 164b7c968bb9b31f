"""Columns of numbers that remember their lines, so that a bad value can be pointed at."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxblock.io.text import FormatError, PathLike, Record, parse_int

Parser = Callable[[str, PathLike, int, str], float]


class Columns:
    """Records with one word per field, parsed into an array per field name."""

    def __init__(
        self, path: PathLike, records: Sequence[Record], fields: Mapping[str, Parser]
    ) -> None:
        self.path, self.lines = path, [line for line, _ in records]
        for line, words in records:
            if len(words) != len(fields):
                cause = f"expected {len(fields)} fields ({', '.join(fields)}), found {len(words)}"
                raise FormatError(path, line, cause)
        self._columns = {
            name: np.array(
                [parse(words[j], path, line, name) for line, words in records],
                np.int64 if parse is parse_int else float,
            )
            for j, (name, parse) in enumerate(fields.items())
        }

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __len__(self) -> int:
        return len(self.lines)

    def require(self, name: str, good: np.ndarray, rule: str) -> None:
        """Raise at the first record that is not `good`, saying that its field breaks the `rule`."""
        if not good.all():
            i = int(good.argmin())
            raise FormatError(self.path, self.lines[i], f"{name} {self[name][i]} {rule}")

    def require_between(self, name: str, low: int, high: int) -> None:
        """Raise at the first record whose field lies outside the range that a header allows."""
        good = (low <= self[name]) & (self[name] <= high)
        self.require(name, good, f"must lie between {low} and {high}")

    def require_unique(self, *names: str) -> None:
        """Raise at the first record that repeats these fields of an earlier one."""
        seen: dict[tuple[int, ...], int] = {}
        keys = zip(*(self[name].tolist() for name in names), strict=True)
        for line, key in zip(self.lines, keys, strict=True):
            if key in seen:
                what = ", ".join(map("{} {}".format, names, key))
                raise FormatError(self.path, line, f"{what} is already on line {seen[key]}")
            seen[key] = line


def counts(
    path: PathLike, records: Sequence[Record], least: Mapping[str, int]
) -> tuple[list[int], Sequence[Record]]:
    """The named counts that open a file, on one line or several, and the records after them."""
    words: list[tuple[int, str]] = []
    used = 0
    while len(words) < len(least) and used < len(records):
        words += [(records[used][0], word) for word in records[used][1]]
        used += 1
    if len(words) != len(least):
        cause = f"the file must open with the numbers of {', '.join(least)}"
        raise FormatError(path, records[used - 1][0] if used else None, cause)
    values = []
    for (line, word), (name, low) in zip(words, least.items(), strict=True):
        values.append(parse_int(word, path, line, f"the number of {name}"))
        if values[-1] < low:
            raise FormatError(path, line, f"the number of {name} must be at least {low}")
    return values, records[used:]
