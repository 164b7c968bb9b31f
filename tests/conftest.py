import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data():
    """The folder of public instances; tests that need it skip without it."""
    folder = os.environ.get("JAXBLOCK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXBLOCK_DATA to the folder of public instances")
    return Path(folder)
