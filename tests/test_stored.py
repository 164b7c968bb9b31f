"""What earlier releases stored still opens, and what they exported still imports."""

import importlib
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb


def test_format_1():
    """A sparse problem that had been solved, and so carried its analysis, with its solution."""
    stored = pickle.loads((Path(__file__).parent / "stored/format1.pickle").read_bytes())
    problem, solution = stored["problem"], stored["solution"]
    assert solution.check().phases is None and solution.history.length > 0
    assert jb.residuals(problem, solution).worst() <= 1e-7
    again = jb.solve(problem, warm_start=solution, method="sgs-admm").check()
    assert again.iterations == 20
    assert_allclose(again.objective, solution.objective, rtol=1e-6)
    copy = pickle.loads(pickle.dumps(stored))
    assert all(map(np.array_equal, jax.tree.leaves(copy), jax.tree.leaves(stored)))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("solve", "solve"),
        ("batch", "solve_batch"),
        ("sharding", "shard"),
        ("methods.alm", "SPALM"),
        ("methods.classic", "ClassicSGSADMM"),
        ("methods.sgs_admm", "SGSADMM"),
    ],
)
def test_public_names_are_still_in_their_first_modules(module, name):
    assert getattr(importlib.import_module(f"jaxblock.{module}"), name) is getattr(jb, name)
