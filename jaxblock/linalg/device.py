"""What the default device is like: a rough model of its speed, and its memory."""

import os
from typing import NamedTuple

import jax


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


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def has_float64() -> bool:
    """TPUs only emulate it, and Metal has none."""
    return jax.default_backend() in ("cpu", "gpu", "cuda", "rocm")


def traits() -> Traits:
    return _CPU if on_cpu() else _ACCELERATOR


def seconds(flops: float = 0, passed: float = 0, kernels: float = 0) -> float:
    flop, number, kernel = traits()[:3]
    return flops * flop + passed * number + kernels * kernel


def memory() -> float:
    """The bytes that the device has."""
    if not on_cpu():
        return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", float("inf"))
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return float("inf")


def working_memory() -> float:
    """The bytes that a batch should take at a time."""
    return min(memory() / 4, traits().working_memory)
