"""The one place where bytes become text, and words become numbers."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import math
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

PathLike = str | os.PathLike[str]
Record = tuple[int, list[str]]  # a line's number and its words

MAX_BYTES = 2**31
"""The most text that one file may hold, after decompression."""

# Real models expand 5 to 30 times, and have lines of 10 bytes or more. Small files are let through.
_MOST_EXPANSION, _LEAST_LINE_BYTES = 100, 4
_CHUNK = 2**22

_COMPRESSED: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz")
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1b]")
_OPENED: ContextVar[list[Path]] = ContextVar("opened")


class FormatError(ValueError):
    """A file that cannot be read. Holds the `file`, the `line` (or None) and the `cause`."""

    def __init__(self, file: PathLike, line: int | None, cause: str) -> None:
        super().__init__(file, line, cause)
        self.file, self.line, self.cause = os.fspath(file), line, cause

    def __str__(self) -> str:
        where = self.file if self.line is None else f"{self.file}, line {self.line}"
        return f"{where}: {self.cause}"


@contextmanager
def blamed_on(path: PathLike) -> Iterator[None]:
    """Turn a model's ValueError into a FormatError that names the file."""
    try:
        yield
    except FormatError:
        raise
    except ValueError as error:
        raise FormatError(path, None, str(error)) from None


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """A list that gains every file that is read inside the block."""
    token = _OPENED.set([])
    try:
        yield _OPENED.get()
    finally:
        _OPENED.reset(token)


def read_text(path: PathLike) -> str:
    """The text of a file, decompressed and decoded, with every line ending as a line feed."""
    _OPENED.get([]).append(Path(path))
    text = _decode(_read_bytes(path), path).replace("\r\n", "\n").replace("\r", "\n")
    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise FormatError(path, line, f"not a text file: it holds the byte {control[0]!r}")
    if not text or text.isspace():
        raise FormatError(path, None, "the file is empty")
    return text


def _read_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            magic = file.peek(6)
            opener = next((f for mark, f in _COMPRESSED.items() if magic.startswith(mark)), None)
            stream = opener(file) if opener else file
            chunks, size, lines = [], 0, 0
            stored = os.fstat(file.fileno()).st_size if opener else MAX_BYTES
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                size, lines = size + len(chunk), lines + max(map(chunk.count, b"\n\r"))
                _check_volume(path, size, lines, stored)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"damaged or truncated archive ({error})"
        raise FormatError(path, None, cause) from None
    return b"".join(chunks)


def _check_volume(path: PathLike, size: int, lines: int, stored: int) -> None:
    """Refuse text that is too long, nearly empty, or far larger than its `stored` bytes."""
    if size > MAX_BYTES:
        raise FormatError(path, None, f"more than the limit of {MAX_BYTES:,} bytes")
    if lines > max(_CHUNK, size // _LEAST_LINE_BYTES):
        raise FormatError(path, None, f"its first {lines:,} lines are nearly all empty")
    if size > max(8 * _CHUNK, _MOST_EXPANSION * stored):
        cause = f"it expands more than {_MOST_EXPANSION} times; if it is a model, unpack it first"
        raise FormatError(path, None, cause)


def _decode(raw: bytes, path: PathLike) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:4].count(0) == 2:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise FormatError(path, line, f"not valid {encoding}: {error.reason}") from None
    # Numbers are the same in every legacy code page, so only names can come out wrong.
    text = raw.decode("cp1252", errors="backslashreplace")
    if not _CONTROL.search(text):
        warnings.warn(f"{path}, line {line}: not UTF-8, so read as Windows-1252", stacklevel=2)
    return text


def warn_if_cut(path: PathLike, text: str) -> None:
    """Warn if the file ends in a number with no line end: it may have lost digits."""
    if text[-1].isdigit() or text[-1] in ".,":
        message = f"{path}: the last line has no line end; check that the file is not truncated"
        warnings.warn(message, stacklevel=2)


def plain_name(path: PathLike) -> str:
    """The file's name without its folder or a compression suffix."""
    path = Path(path)
    return path.stem if path.suffix.lower() in _COMPRESSION_SUFFIXES else path.name


def records(text: str, comment: str | None = None) -> Iterator[Record]:
    """The number and the words of each line that has any before the `comment` mark."""
    for line, content in enumerate(text.split("\n"), 1):
        if words := (content.partition(comment)[0] if comment else content).split():
            yield line, words


def quote(word: str) -> str:
    """A word from a file, made short and printable for a message."""
    return repr(word if len(word) <= 40 else word[:37] + "...")


def parse_float(
    word: str, path: PathLike, line: int | None, what: str = "value", *, infinite: bool = False
) -> float:
    """A decimal number, with Fortran's `1D3` too. Never NaN, and finite unless `infinite`."""
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.lower().replace("d", "e").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            value = math.nan
    if math.isnan(value) or "_" in word:
        hint = " (write a decimal point, and no thousands separator)" if "," in word else ""
        raise FormatError(path, line, f"{what} must be a number, not {quote(word)}{hint}")
    if math.isinf(value) and not infinite:
        raise FormatError(path, line, f"{what} must be finite, not {quote(word)}")
    return value


def parse_limit(word: str, path: PathLike, line: int | None, what: str = "value") -> float:
    """A decimal number that may be infinite."""
    return parse_float(word, path, line, what, infinite=True)


def parse_int(word: str, path: PathLike, line: int | None, what: str = "value") -> int:
    """A whole number below 2^53 in size, which may be written as `3.0`."""
    value = parse_float(word, path, line, what)
    if not value.is_integer():
        raise FormatError(path, line, f"{what} must be a whole number, not {quote(word)}")
    if abs(value) >= 2**53:
        raise FormatError(path, line, f"{what} is too large: {quote(word)}")
    return int(value)
