"""Compiled stages on disk, so that a later run neither traces nor compiles them."""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from jaxblock.cli.files import replacing


class Programs:
    """A file for each stage and shape of its arguments, in `folder` if there is one."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._loaded: dict[Any, Any] = {}

    def program(self, name: str, static: Any, leaves: list[Any], build: Callable[[], Any]) -> Any:
        key = name, static, tuple(map(jax.typeof, leaves))
        if key not in self._loaded:
            folder = self._folder
            self._loaded[key] = build() if folder is None else _load_or_build(folder, key, build)
        return self._loaded[key]


def _load_or_build(folder: Path, key: tuple[Any, ...], build: Callable[[], Any]) -> Any:
    """A file holds the SHA-256 of a pickled executable, and then that pickle."""
    text = re.sub(r" at 0x\w+", "", repr((key, _platform())))  # functions go by their names
    digest = hashlib.sha256(text.encode()).hexdigest()
    path = folder / f"{key[0].strip('_')}-{digest[:40]}"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            if b"lapack_" in stored:
                _load_lapack()
            code, inputs, outputs = pickle.loads(stored[32:])
            # A stage runs on one device, but by default would be loaded for all of them.
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )
    program = build()
    body = pickle.dumps(serialize_executable.serialize(program))
    with suppress(ValueError), replacing(path) as draft:  # a full disk only costs time
        draft.write_bytes(hashlib.sha256(body).digest() + body)
    return program


@functools.cache
def _platform() -> tuple[Any, ...]:
    """All that a compiled stage depends on, besides its arguments."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.processor() if platform.system() != "Linux" else ""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    device, settings = jax.devices()[0], sorted(os.environ.items())
    # The number of cores decides how XLA splits loops, and whether LAPACK's calls are guarded.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        cores,
        source.hexdigest(),
        (jax.__version__, jax.lib.__version__, platform.python_version(), jnp.result_type(float)),
        (device.device_kind, device.client.platform_version, jax.device_count(), processor),
        [(name, value) for name, value in settings if name.startswith(("XLA_", "JAX_"))],
    )


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a loaded program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
