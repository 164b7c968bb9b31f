"""Files that the command line writes: whole, or not at all."""

from __future__ import annotations

import csv
import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxblock.models.base import Table

_FORMULA_MARKS = ("=", "+", "-", "@")
_STOPS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)
]


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()


def check_writable(path: Path) -> None:
    """Raise now, rather than after a long solve, if `path` cannot be written."""
    if _is_stream(path):
        return
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


def check_not_among(path: Path, sources: Iterable[Path]) -> None:
    """Raise if `path` is, under any name, one of the files that the model was read from."""
    for source in sources:
        if path.exists() and path.samefile(source):
            raise ValueError(f"cannot write {path}: it is the input file {source.name}")


@contextmanager
def _draft_folder(parent: Path) -> Iterator[Path]:
    """A private folder that is removed afterwards, even if a signal ends the process."""
    folder = parent / f".jaxblock-{uuid.uuid4().hex}"

    def stop(number: int, _: object) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # Only here: Python would not run a handler until a long compilation or solve had returned.
    may_handle = threading.current_thread() is threading.main_thread()
    fatal = [n for n in _STOPS if may_handle and signal.getsignal(n) == signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, stop)
        folder.mkdir(mode=0o700)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` only once it is complete."""
    if _is_stream(path):
        yield path
        return
    target = path.resolve()
    try:
        with _draft_folder(target.parent) as folder:
            draft = folder / path.name
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from None


def write_csv(path: Path, table: Table) -> None:
    """Write a model's table, with names quoted and numbers in full."""
    header, rows = table
    with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: str | float) -> str | float:
    """An apostrophe keeps a spreadsheet from taking a name for a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_MARKS)
    return f"'{cell}" if is_formula else cell
