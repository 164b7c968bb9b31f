"""Where compiled programs are kept between runs. Whoever can write there can run code."""

from __future__ import annotations

import glob
import os
import re
import stat
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import jax

_FOLDER = "jax_compilation_cache_dir"
DAMAGED = r"Error reading persistent compilation cache entry for '([^'/\\]+)'"
"""JAX's warning for an entry that it cannot load, with the name of the program."""


def keep_compiled_programs() -> Path | None:
    """Turn on JAX's persistent cache, in the user's cache folder unless JAX was given another.

    Returns the folder, if it is on this machine and may be used.
    """
    given = jax.config.values[_FOLDER]
    if given is not None and (not given or "://" in given):
        return None
    try:
        default = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        folder = Path(
            given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / default, "jaxblock")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposed = _open_to_others(folder.resolve())
    except (OSError, RuntimeError):  # with no home to write in, every run compiles
        jax.config.update(_FOLDER, None)
        return None
    if exposed:
        message = (
            f"other users can write to {exposed}, so no compiled programs are kept in {folder}"
        )
        warnings.warn(message, stacklevel=2)
    if exposed or not (given or os.access(folder, os.W_OK)):
        jax.config.update(_FOLDER, None)
        return None
    if not given:
        jax.config.update(_FOLDER, str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    return folder


def _open_to_others(folder: Path) -> Path | None:
    """The folder if others own it or can write to it, or a parent in which they can swap it."""
    if sys.platform == "win32":  # its permissions are not in these bits
        return None
    own = folder.stat()
    if own.st_uid != os.geteuid() or own.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return folder
    for parent in folder.parents:
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            return parent
    return None


def drop_damaged(warning: str) -> bool:
    """If JAX warns of a damaged entry, delete it, for JAX never overwrites one. Says if so.

    The warning names only the program, so its entries for other shapes go too.
    """
    found, folder = re.match(DAMAGED, warning), jax.config.values[_FOLDER]
    if not (found and folder):
        return False
    with suppress(OSError):
        entries = list(Path(folder).glob(glob.escape(found[1]) + "-*"))
        for entry in entries:
            entry.unlink(missing_ok=True)
        return bool(entries)
    return False
