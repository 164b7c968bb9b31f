"""What is compiled, how large it is, and how much of it is kept."""

import gc
import itertools
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend
from numpy.testing import assert_allclose
from small_problems import pair

import jaxblock as jb
from bench import families, first_call
from jaxblock import _stages

OLDEST_XLA = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="each fuses its own way")
CHARGING = families.charging(128)._replace(A=1.0)
LIMITS = {"solve": 300, "gradient": 380, "batch": 500}
ALWAYS = [*itertools.product(["charging"], LIMITS), ("control", "solve")]


def all_dense(blocks=10, size=20, rows=5):
    rng = np.random.default_rng(0)
    root, x = rng.standard_normal((size, size)), rng.random((blocks, size))
    c, (A, D) = rng.standard_normal((128, blocks, size)), rng.standard_normal((2, rows, size))
    return families.Family(c, root @ root.T, A, D, x @ D.T, 0 * x, 0 * x + 2, A @ x.sum(0))


FAMILIES = {
    "charging": CHARGING,
    "control": families.control(128),
    "portfolio": families.portfolio(128)._replace(A=1.0),
    "dense": all_dense(),
}


def fusions(f, c):
    """In a float32 program, with the code generator that users get."""
    with jax.enable_x64(False):
        lowered = jax.jit(f).lower(c)
    return lowered.compile({"xla_cpu_use_fusion_emitters": True}).as_text().count(" fusion(")


@OLDEST_XLA
@pytest.mark.parametrize(
    ("name", "task"),
    [
        pytest.param(*case, marks=() if case in ALWAYS else pytest.mark.slow)
        for case in itertools.product(FAMILIES, LIMITS)
    ],
)
def test_the_default_program_stays_small(name, task):
    family = FAMILIES[name]

    def solve(c):
        return jb.solve(family.in_arrays(c)).x[0]

    gradient = jax.grad(lambda c: (solve(c) ** 2).sum())
    f = {"solve": solve, "gradient": gradient, "batch": jax.vmap(gradient)}[task]
    most = LIMITS[task] * (100 if name == "charging" else 115) // 100
    assert fusions(f, family.c if task == "batch" else family.c[0]) <= most


@OLDEST_XLA
@pytest.mark.slow
def test_four_groups_take_at_most_twice_the_program_of_one():
    def solve(cuts, c):
        def part(cars):
            own = {name: getattr(CHARGING, name)[cars] for name in ("b", "lower", "upper")}
            return CHARGING._replace(**own).in_arrays(c[cars])

        parts = [part(slice(*ends)) for ends in itertools.pairwise(cuts)]
        return jb.solve(jb.Problem([p.blocks[0] for p in parts], parts[0].b0)).x

    one, four = (
        fusions(partial(solve, cuts), CHARGING.c[0]) for cuts in ([0, 40], [0, 7, 16, 27, 40])
    )
    assert four <= 2 * one


@pytest.mark.parametrize(("method", "most"), [("sgs-admm", 190), ("auto", 380)])
def test_a_dense_qp_has_few_distinct_kernels(method, most):
    solve, data = first_call.ours(method), families.block_qp()
    assert first_call.kernels(jax.jit(solve).lower(*data).compile().as_text()) <= most


@pytest.mark.slow
def test_the_programs_of_old_shapes_are_freed(monkeypatch):
    monkeypatch.setattr(_stages, "_MOST", 8)
    alive = []
    for size in range(3, 8):
        blocks = jb.Blocks(c=np.zeros(size), Q=1.0, domain=jb.NonNegative())
        jb.solve(jb.Problem(blocks), method="sgs-admm").check()
        gc.collect()
        alive.append(len(get_backend().live_executables()))
    # JAX keeps the one or two programs that its own functions need for each shape.
    assert alive[-1] - alive[-3] <= 4


@pytest.mark.slow
def test_gradients_outside_jit_leave_nothing_behind():
    slope, objects = jax.grad(lambda beta: jb.solve(pair(beta)).x[0][0, 0]), []
    for calls in (10, 100):
        assert_allclose([slope(0.6) for _ in range(calls)], 0.5)
        gc.collect()
        objects.append(len(gc.get_objects()))
    assert objects[1] - objects[0] < 100


def test_a_stage_that_is_not_reached_is_not_compiled(monkeypatch):
    from jaxblock.core import certificates
    from jaxblock.methods.second_order import interior_point

    monkeypatch.setattr(certificates, "examine", None)
    monkeypatch.setattr(interior_point, "Step", None)
    blocks = jb.Blocks(Q=1.0, D=np.ones((1, 13)), b=1.0, domain=jb.NonNegative())
    assert_allclose(jb.solve(jb.Problem(blocks)).check().x[0], 1 / 13)

    monkeypatch.setattr(jb.SGSADMM, "advance", None)
    slope = jax.grad(lambda p: jb.solve(p).x[0][0, 0])(jb.Problem(blocks))
    assert_allclose(slope.blocks[0].b, 1 / 13)


def test_models_of_similar_size_share_a_program(monkeypatch):
    import scipy.sparse as sp

    def problem(entries):
        D = sp.eye_array(30, 90).tolil()
        D[np.arange(entries) % 30, 30 + np.arange(entries) * 7 % 59] = 1.0
        return jb.Problem(jb.Blocks(Q=1.0, D=D.tocsr(), b=np.ones(30), domain=jb.NonNegative()))

    jb.solve(problem(100), method="sgs-admm").check()
    monkeypatch.setattr(jb.SGSADMM, "advance", None)
    jb.solve(problem(104), method="sgs-admm").check()


def test_dropping_the_copies_of_a_first_stage_compiles_nothing(caplog):
    import scipy.sparse as sp

    T, W = sp.eye_array(7, 3), sp.eye_array(7, 11)
    rows = {"A": np.ones((1, 3)), "b": jb.Box([[0.0]], [[1.0]])}
    model = jb.models.two_stage(np.ones(3), np.ones(11), T, W, np.ones((5, 7)), **rows)
    with jax.log_compiles():
        assert model.without_copies().problem.shapes[1] == (5, 11, 7)
    assert "Compiling" not in caplog.text


def test_slow_imports_wait_until_they_are_needed():
    late = "scipy", "optax", "highspy", "chex", "pymetis", "jax.experimental.sparse"
    script = f"import sys, jaxblock; sys.exit(' '.join(set({late}) & set(sys.modules)) or None)"
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
