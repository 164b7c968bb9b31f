"""The plan and the loops that an accelerator gets, run on the CPU; and their compilation."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from convex_twin import optimum, random_problem
from numpy.testing import assert_allclose

import jaxblock as jb
from bench import families, launches
from bench.isolate import isolated
from jaxblock import _target
from jaxblock.core.plan import plan

slow = pytest.mark.slow


def pretending(kind="NVIDIA A100", platform="gpu"):
    return _target.using(_target.Target(platform, 1, kind), fixed=True)


def test_the_steps_are_those_of_the_cpu():
    problem = jb.models.random_grid(4, 10).problem
    with pretending():
        ours = jb.solve(problem, method="sgs-admm", max_iter=17)
    theirs = jb.solve(problem, method="sgs-admm", max_iter=17)
    for got, expected in zip(*(jax.tree.leaves((s.x, s.y0)) for s in (ours, theirs)), strict=True):
        assert_allclose(got, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", ["charging", pytest.param("control", marks=slow)])
def test_a_batch_and_its_gradients_under_jit(name):
    family = families.FAMILIES[name](3)

    def loss(c):
        solution = jb.solve(family.in_arrays(c), tol=1e-8)
        return jnp.sin(solution.x[0]).sum(), solution.status

    move = np.random.default_rng(0).normal(size=family.c.shape) * abs(family.c).mean()
    with pretending():
        f = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
        (_, status), gradient = f(family.c)
        ends = [f(family.c + h * move)[0][0] for h in (1e-7, -1e-7)]
    assert (status == jb.Status.SOLVED).all()
    assert_allclose((gradient * move).sum(axis=(1, 2)), (ends[0] - ends[1]) / 2e-7, rtol=1e-3)


def exponential():
    rows = {"D": [[0.0, 1, 0], [0, 0, 1]], "b": [[1.0, 2], [2, 9]]}
    return jb.Problem(jb.Blocks(c=[-1.0, 0, 0], domain=jb.ExponentialCone(), **rows))


def banded():
    D = sp.eye_array(400, 600) + sp.eye_array(400, 600, k=1) - sp.eye_array(400, 600, k=40)
    return jb.Problem(jb.Blocks(c=np.linspace(1, 2, 600), D=D, b=1.0, domain=jb.NonNegative()))


@slow
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: random_problem("stacked", "stacked", "l1", "product"), "interior-point"),
        (lambda: random_problem("scipy", "none", "kleinrock", "box"), "auto"),
        (lambda: random_problem("dense", "none", "lse", "box"), jb.SGSADMM(linear_solver="cg")),
        (exponential, "interior-point"),
        (banded, "interior-point"),
    ],
)
def test_each_kind_of_loop_reaches_the_optimum(build, method):
    with pretending():
        solution = jb.solve(build(), method=method, tol=1e-7).check()
    expected = -np.log(2) - 2 * np.log(4.5) if build is exponential else optimum(build())
    assert_allclose(solution.objective, expected, rtol=1e-6)


@slow
def test_a_certificate_under_jit():
    blocks = jb.Blocks(A=1.0, D=np.ones((1, 2)), b=np.ones((3, 1)), domain=jb.NonNegative())
    with pretending():
        solution = jax.jit(jb.solve)(jb.Problem(blocks, jb.Box(None, np.ones(2))))
    assert solution.status == jb.Status.PRIMAL_INFEASIBLE


def test_the_precision_suits_the_device():
    def types(**device):
        dense = jb.Blocks(c=np.ones((200, 200), "f4"), D=np.ones((2, 200), "f4"))
        with pretending(**device):
            laid = plan(jb.Problem(dense), jb.Auto())
        return laid.standard().dtype, laid.wide

    assert types() == (np.float64, np.float64)
    assert types(kind="Tesla T4") == (np.float32, np.float64)
    assert types(kind="TPU v5", platform="tpu") == (np.float32, np.float32)


def test_the_plan_follows_the_data_and_not_the_default(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = jb.Problem(jb.Blocks(c=np.ones(3)))
    assert plan(problem, jb.Auto()).target.platform == "gpu"
    assert plan(jax.device_put(problem, jax.devices()[0]), jb.Auto()).target.platform == "cpu"


@slow
@pytest.mark.skipif(not importlib.util.find_spec("jax_cuda12_plugin"), reason="the cuda extra")
@pytest.mark.parametrize("name", ["linear flow", "128 gradients"])
def test_the_program_for_an_a100_seldom_waits_or_copies(name):
    found = isolated(launches.counts, name, "A100")
    assert found["waiting"] <= 10 and found["copies"] <= 30 and not found["factorises"]
    assert found["test waits"] == 1 and (found["Newton waits"] or 0) <= 2
    assert found["launches"] <= 8 or name != "linear flow"


@slow
@pytest.mark.skipif(not importlib.util.find_spec("jax_cuda12_plugin"), reason="the cuda extra")
def test_a_batch_with_a_shared_dense_matrix_compiles_for_an_a100():
    found = isolated(launches.counts, "128 dense gradients", "A100")
    assert found.get("test waits") == 1, found
