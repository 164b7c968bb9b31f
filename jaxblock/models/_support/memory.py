"""Refusing a model that is too large, before it is built."""

import os
import sys
from contextlib import suppress
from pathlib import Path

MAX_ENTRIES = 500_000_000
"""The most entries of one stacked array: 4 GB, and a solve holds several."""

# A solve holds more than a dozen doubles for each variable and row.
_BYTES_PER_ENTRY = 100


def check_size(blocks: int, size: int) -> None:
    """Refuse `blocks * size > MAX_ENTRIES`, before anything is allocated."""
    if blocks * size > MAX_ENTRIES:
        raise ValueError(
            f"{blocks:,} blocks of {size:,} entries exceed the limit of {MAX_ENTRIES:,} in all"
        )


def check_memory(entries: int) -> None:
    """Refuse a model with this many variables and rows if solving it here cannot fit in memory.

    A system that overcommits memory kills the process instead of failing an allocation.
    """
    needed, limit = entries * _BYTES_PER_ENTRY, _memory_limit()
    if needed > limit:
        raise ValueError(
            f"out of memory: {entries:,} variables and rows need at least {needed / 1e9:,.1f} GB, "
            f"above the limit of {limit / 1e9:,.1f} GB here"
        )


def _memory_limit() -> float:
    """The least of the machine's memory, the container's and the process's, where known."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
