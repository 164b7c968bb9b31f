"""What the target device is like: a rough model of its speed, and its memory."""

import os
import re
from typing import NamedTuple

import jax

from jaxblock._target import current, on_cpu


class Traits(NamedTuple):
    # Seconds for a multiply-add in a matrix product, a number moved, and a kernel started.
    flop: float
    number: float
    kernel: float
    call: float  # seconds to start a library's matrix product
    panel: int  # the columns that a blocked Cholesky factorisation takes at a time
    dense_from: int  # a dense product beats gathers once one entry in this many is nonzero
    scatter_up_to: int  # the entries up to which a scatter on one column is as fast as gathers
    working_memory: float  # the bytes of a batch beyond which a wider one is no faster


# The CPU's figures are measured. On wider panels OpenBLAS starts threads, which spin long after and
# slow the iteration by half. An accelerator's figures are orders of magnitude from data sheets.
_CPU = Traits(6e-11, 7e-10, 6e-7, 6e-6, 30, 6, 20_000, 2**28)
_ACCELERATOR = Traits(1e-12, 2e-11, 5e-6, 5e-6, 128, 20, 1_000_000, 2**34)
_QUICK_FLOAT64 = r"[PV]100|A(30|100|800)\b|H(100|200|800)|B[12]00|MI\d"


def has_float64() -> bool:
    """TPUs only emulate it, and Metal has none."""
    return current().platform in ("cpu", "gpu", "cuda", "rocm")


def quick_float64() -> bool:
    """Other GPUs, such as a T4, an L4 or a GeForce, multiply it 32 to 64 times slower."""
    return on_cpu() or bool(re.search(_QUICK_FLOAT64, current().kind))


def traits() -> Traits:
    return _CPU if on_cpu() else _ACCELERATOR


def seconds(flops: float = 0, passed: float = 0, kernels: float = 0) -> float:
    flop, number, kernel = traits()[:3]
    return flops * flop + passed * number + kernels * kernel


def memory() -> float:
    """The bytes that the device has."""
    if not on_cpu():
        # A program may be compiled for a device that this machine lacks.
        own = (one.memory_stats() for one in jax.local_devices() if one.platform != "cpu")
        return (next(own, None) or {}).get("bytes_limit", float("inf"))
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return float("inf")


def working_memory() -> float:
    """The bytes that a batch should take at a time."""
    return min(memory() / 4, traits().working_memory)
