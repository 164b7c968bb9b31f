"""Problems and solutions go through Flax's serialisation and Orbax."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxblock as jb

serialization = pytest.importorskip("flax.serialization")


def build(scale, size=4):
    domain = jb.Product([(jb.PowerCone(0.2 * scale), 3), (jb.Box(0, scale), size - 3)])
    D = sp.csr_array(np.full((1, size), scale))
    return jb.Problem(jb.Blocks(Q=scale, c=-np.ones(size), D=D, b=jb.Box(upper=1), domain=domain))


def numbered_solution(start):
    """A solution's own structure, with empty arrays since nothing links, and no solve."""
    leaves, structure = jax.tree.flatten(jax.eval_shape(jb.solve, build(1.0)))
    assert any(leaf.size == 0 for leaf in leaves)
    return structure.unflatten([np.full(v.shape, k, v.dtype) for k, v in enumerate(leaves, start)])


@pytest.fixture(scope="module")
def states():
    return [{"problem": build(k + 1.0), "solution": numbered_solution(k)} for k in (0, 1)]


def test_bytes(states):
    saved, target = states
    restored = serialization.from_bytes(target, serialization.to_bytes(saved))
    jax.tree.map(np.testing.assert_array_equal, restored, saved)
    with pytest.raises(
        ValueError, match=r"another Problem: its blocks_0_D_values has shape \(4,\)"
    ):
        serialization.from_bytes(build(1.0, 5), serialization.to_bytes(saved["problem"]))


def test_orbax(states, tmp_path):
    orbax, (saved, target) = pytest.importorskip("orbax.checkpoint"), states
    with orbax.StandardCheckpointer() as store:
        store.save(tmp_path / "problem", saved["problem"])
        store.save(tmp_path / "both", serialization.to_state_dict(saved))
        store.wait_until_finished()
        problem = store.restore(tmp_path / "problem", target["problem"])
        state = store.restore(tmp_path / "both", serialization.to_state_dict(target))
    jax.tree.map(np.testing.assert_array_equal, problem, saved["problem"])
    jax.tree.map(np.testing.assert_array_equal, serialization.from_state_dict(target, state), saved)


@pytest.mark.parametrize("first", ["", "import flax"])
def test_either_may_be_imported_first(first):
    script = f"""{first}
import sys, jaxblock as jb
assert {bool(first)} or not {{"flax", "optax", "chex"}} & sys.modules.keys()
from flax.serialization import to_state_dict
assert list(to_state_dict(jb.Problem(jb.Blocks(c=[1.0])))) == ["blocks_0_c"]"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
