import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# Nearly all of the suite's time is compilation of small programs, so ask XLA for its quickest.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))


@pytest.fixture(scope="session")
def data():
    """The folder of public instances; tests that need it skip without it."""
    folder = os.environ.get("JAXBLOCK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXBLOCK_DATA to the folder of public instances")
    return Path(folder)


@pytest.fixture(autouse=True)
def release_programs():
    """Each kernel takes memory mappings, and a process crashes at Linux's limit of them."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
