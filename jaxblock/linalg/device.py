"""What the default device is like: a rough model of its speed, and its memory."""

import os
from typing import NamedTuple

import jax


class Speed(NamedTuple):
    """Seconds for a multiply-add in a matrix product, a number moved, and a kernel started."""

    flop: float
    number: float
    kernel: float


# The CPU's figures are measured. An accelerator's are orders of magnitude from data sheets.
_CPU, _ACCELERATOR = Speed(6e-11, 7e-10, 6e-7), Speed(1e-12, 2e-11, 5e-6)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def speed() -> Speed:
    return _CPU if on_cpu() else _ACCELERATOR


def seconds(flops: float = 0, passed: float = 0, kernels: float = 0) -> float:
    flop, number, kernel = speed()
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
    """The bytes that a batch should take at a time. A CPU gains nothing from more than a little."""
    return min(memory() / 4, 2**28 if on_cpu() else 2**34)
