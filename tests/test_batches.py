"""Batches, reused factors, warm starts and refits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_problems import pair, solved

import jaxblock as jb
from jaxblock._tree import cast, replace
from jaxblock.core import costs
from jaxblock.core.plan import plan
from jaxblock.core.workspace import prepare, with_factors

BASE = jb.models.random_qp(6, 12, 4)
COSTS = BASE.blocks[1].c + np.random.default_rng(0).random((5, 4, 12))


def build(c, Q=BASE.blocks[1].Q):
    first, rest = BASE.blocks
    return jb.Problem([first, jb.Blocks(c, Q, rest.A, rest.D, rest.b, domain=rest.domain)], BASE.b0)


def test_each_lane_is_a_single_solve():
    method = jb.SGSADMM(refit=False)
    singles = [solved(build(c), method=method) for c in COSTS]
    steps = [s.iterations for s in singles]
    assert len(set(map(int, steps))) > 1
    for batch in (
        jax.vmap(lambda c: jb.solve(build(c), method=method))(COSTS),
        jb.solve_batch(build, COSTS, chunk_size=2, method=method),
    ):
        assert_array_equal(batch.iterations, steps)
        assert_allclose(batch.x[1], [s.x[1] for s in singles], atol=1e-9)
    assert "5 SOLVED" in repr(batch)


def factorised(function, *arguments):
    """The shapes of the Cholesky factorisations in its program."""
    text = jax.jit(function).lower(*arguments).as_text()
    return set(re.findall(r"potrf.*-> \(tensor<([\dx]+)xf64", text))


@pytest.mark.slow
def test_shared_matrices_are_factorised_once():
    """Only the default's Newton system, which follows each lane's point, has the 5 lanes' axis."""

    def shapes(**options):
        return factorised(jax.vmap(lambda c: jb.solve(build(c), **options)), COSTS)

    assert shapes(method="sgs-admm") == {"1x6x6", "4x6x6"}
    assert shapes() == {"1x6x6", "4x6x6"} | shapes(method="interior-point")


def test_the_default_chunk_follows_the_device(monkeypatch):
    def lanes_in_flight(memory):
        monkeypatch.setattr("jaxblock.linalg.device.working_memory", lambda: memory)
        traced = jax.jit(lambda c: jb.solve_batch(lambda c: build(c), c, method="sgs-admm").status)
        text = traced.lower(np.tile(COSTS, (2, 1, 1))).as_text()
        return set(re.findall(r"tensor<(\d+)x12x4xf64>", text)) - {"1", "2", "4", "6"}

    assert lanes_in_flight(2**30) == {"10"}
    assert lanes_in_flight(300_000) == {"5"}


@pytest.mark.slow
def test_chunks_with_matrices_of_their_own_are_differentiable():
    def loss(scales):
        batch = jb.solve_batch(
            lambda a: pair(A=a * jnp.array([[1.0, 0]])), scales, chunk_size=2, method="sgs-admm"
        )
        return batch.x[0][:, 0, 0].sum()

    scales = jnp.array([1.0, 2.0, 0.5])
    assert_allclose(jax.grad(loss)(scales), -0.3 / scales**2, rtol=1e-4)


def test_chunks_pass_every_option_on(monkeypatch):
    method, wanted = jb.SPALM(), "zero"
    derivative = jb.Derivative(on_failure=wanted)

    def echo(problem, **options):
        assert options.pop("method") is method
        assert options.pop("derivative").on_failure == wanted
        return options

    monkeypatch.setattr("jaxblock.api.batch.solve", echo)
    monkeypatch.setattr("jaxblock.api.batch.factorize", lambda _, method: method.tau)
    betas = np.array([0.2, 0.4, 0.6])
    options = {"method": method, "tol": 1e-3, "max_iter": 2**31, "warm_start": jb.Start(y0=betas)}
    seen = jb.solve_batch(
        pair, betas, chunk_size=2, smoothing=0.5, derivative=derivative, **options
    )
    assert_array_equal(seen.pop("warm_start").y0, betas)
    first = {name: values[0] for name, values in seen.items()}
    assert first == {"tol": 1e-3, "max_iter": 2**30, "smoothing": 0.5, "factors": method.tau}
    assert jb.solve_batch(pair, betas, method=method, derivative=derivative)["smoothing"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warm_start": jb.Start(y0=np.ones(3))}, "leading axis"),
        ({"chunk_size": 0}, "chunk_size must"),
        ({"tol": -1.0}, "tol must"),
        ({"max_iter": 0}, "max_iter must"),
        ({"smoothing": -1.0}, "smoothing must"),
    ],
)
def test_chunks_refuse_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jb.solve_batch(pair, np.ones(2), **options)


def test_factors_are_reused_and_a_warm_start_saves_steps():
    factors = jb.factorize(BASE)

    def shapes(**options):
        return factorised(lambda p, f: jb.solve(p, factors=f, **options), BASE, factors)

    assert not shapes(method="sgs-admm")
    assert shapes() == factorised(lambda p: jb.solve(p, method="interior-point"), BASE)
    before = solved(build(COSTS[0]))
    nearby = build(COSTS[0] * (1 + 1e-3 * COSTS[1]))
    cold, warm = solved(nearby), solved(nearby, factors=factors, warm_start=before)
    assert warm.iterations <= 0.6 * cold.iterations
    assert_allclose(warm.x[1], cold.x[1], atol=1e-3)
    with pytest.raises(ValueError, match="other shapes"):
        jb.solve(pair(), factors=factors)


def test_factors_belong_to_their_linear_solver():
    factors = jax.eval_shape(lambda: jb.factorize(BASE, method=jb.SGSADMM(linear_solver="cg")))
    with pytest.raises(ValueError, match="another linear_solver"):
        jb.solve(BASE, factors=factors)


@pytest.mark.slow
def test_refits_shorten_long_solves():
    ratios = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        # Sparse rows whose terms span many orders, which no scaling of the matrix can foresee.
        D = rng.standard_normal((60, 150)) * (rng.random((60, 150)) < 0.05)
        x, c = 10 ** rng.uniform(-4, 1, (2, 150))
        problem = jb.Problem(jb.Blocks(c=c, D=D, b=D @ x, domain=jb.NonNegative()))
        adaptive, fixed = (
            jb.solve(problem, tol=1e-7, max_iter=20_000, method=jb.SGSADMM(refit=refit))
            for refit in (True, False)
        )
        assert adaptive.status == jb.Status.SOLVED
        ratios.append(fixed.iterations / adaptive.iterations)
    assert np.median(ratios) > 1.5


def test_tests_come_every_so_many_steps():
    assert solved(pair(), method=jb.SGSADMM(check_every=7), tol=1e-9).iterations % 7 == 0


def test_chunks_take_no_lanes_ranges_for_all():
    def widened(width):
        return pair(jb.Box(0.8 - width[None], 0.8 + width[None]), c=jnp.array([[1.0, -1], [0, 2]]))

    widths, method = jnp.linspace(0, 1, 4), jb.SGSADMM(refit=False)
    # The first lane's range is an equality, which the factors shared by chunks must not assume.
    batch = jb.solve_batch(widened, widths, chunk_size=2, method=method).check()
    singles = [solved(widened(w), method=method) for w in widths]
    assert_allclose(batch.x[0], [single.x[0] for single in singles], atol=1e-4)
    assert_array_equal(batch.iterations[1:], [single.iterations for single in singles[1:]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_warm_start_is_much_worse_than_none(dtype):
    def solve(beta, start=None, cost=1.0):
        problem = jax.tree.map(lambda a: a.astype(dtype), pair(beta, Q=jnp.array(cost)))
        return jb.solve(problem, warm_start=start, method="sgs-admm", max_iter=2000)

    cold, near = solve(0.8), solve(0.79)
    wild = near._steps._replace(sigma=near._steps.sigma * 1e12)
    starts = [
        jax.tree.map(jnp.zeros_like, cold),
        *(solve(beta, near) for beta in (3.0, 1e3, 1e6)),
        replace(solve(1e6, near), status=np.int32(jb.Status.ITERATION_LIMIT)),
        *(solve(0.8, cost=cost) for cost in (1e-8, 1e8)),
        replace(near, _steps=wild),
    ]
    for start in starts:
        warm = solve(0.8, start)
        assert warm.status == jb.Status.SOLVED and warm.iterations <= 2 * cold.iterations + 20


@pytest.mark.slow
def test_chunks_do_not_share_the_scaling_of_a_diagonal_q_over_a_cone():
    def on_a_cone(q):
        cone = jb.SecondOrderCone()
        return jb.Problem(jb.Blocks(Q=jb.Diagonal(q), c=[-4.0, -1, -1], domain=cone))

    q = np.arange(1.0, 5)[:, None] * np.ones(3)
    found = jb.solve_batch(on_a_cone, q, chunk_size=2, method="sgs-admm").check()
    assert_allclose(found.x[0][:, 0], [4, 1, 1] / q, atol=1e-3)


def test_the_cost_of_a_step_counts_factors_in_either_precision():
    def seconds(dtype):
        rows = np.random.default_rng(0).random((50, 100, 200))
        problem = jb.Problem(jb.Blocks(Q=1.0, D=rows, b=1.0))
        layout = plan(cast(problem, dtype), jb.SGSADMM(float64_inside=False))
        return costs.step(jax.eval_shape(lambda at: with_factors(prepare(at, None)[0]), layout))

    with jax.enable_x64(False):
        single = seconds(np.float32)
    assert single == seconds(np.float64)
