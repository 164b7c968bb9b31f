"""Batches, reused factors, warm starts and refits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_problems import pair, solved

import jaxblock as jb

BASE = jb.models.random_qp(6, 12, 4)
COSTS = BASE.blocks[1].c + np.random.default_rng(0).random((5, 4, 12))


def build(c, Q=BASE.blocks[1].Q):
    first, rest = BASE.blocks
    return jb.Problem([first, jb.Blocks(c, Q, rest.A, rest.D, rest.b, domain=rest.domain)], BASE.b0)


def test_each_lane_is_a_single_solve():
    singles = [solved(build(c)) for c in COSTS]
    steps = [s.iterations for s in singles]
    assert len(set(map(int, steps))) > 1
    for batch in (
        jax.vmap(lambda c: jb.solve(build(c)))(COSTS),
        jb.solve_batch(build, COSTS, chunk_size=2),
    ):
        assert_array_equal(batch.iterations, steps)
        assert_allclose(batch.x[1], [s.x[1] for s in singles], atol=1e-9)
    assert "5 SOLVED" in repr(batch)


def test_shared_matrices_are_factorised_once():
    text = jax.jit(jax.vmap(lambda c: jb.solve(build(c)))).lower(COSTS).as_text()
    factorised = re.findall(r"potrf.*-> \(tensor<([\dx]+)xf64", text)
    assert set(factorised) == {"1x6x6", "4x6x6"}


def test_chunks_with_matrices_of_their_own_are_differentiable():
    def loss(scales):
        batch = jb.solve_batch(lambda a: pair(A=a * jnp.array([[1.0, 0]])), scales, chunk_size=2)
        return batch.x[0][:, 0, 0].sum()

    scales = jnp.array([1.0, 2.0, 0.5])
    assert_allclose(jax.grad(loss)(scales), -0.3 / scales**2, rtol=1e-4)


def test_chunks_pass_every_option_on(monkeypatch):
    method = jb.SPALM()

    def echo(problem, **options):
        assert options.pop("method") is method
        return options

    monkeypatch.setattr("jaxblock.api.batch.solve", echo)
    monkeypatch.setattr("jaxblock.api.batch.factorize", lambda _, method: method.tau)
    betas = np.array([0.2, 0.4, 0.6])
    options = {"method": method, "tol": 1e-3, "max_iter": 2**31, "warm_start": jb.Start(y0=betas)}
    seen = jb.solve_batch(pair, betas, smoothing=0.5, **options)
    assert_array_equal(seen.pop("warm_start").y0, betas)
    first = {name: values[0] for name, values in seen.items()}
    assert first == {"tol": 1e-3, "max_iter": 2**30, "smoothing": 0.5, "factors": method.tau}
    assert jb.solve_batch(pair, betas, method=method)["smoothing"] is None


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
    text = jax.jit(jb.solve).lower(build(COSTS[0]), factors=factors).as_text()
    assert "potrf" not in text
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


def test_refits_shorten_a_long_solve():
    rng = np.random.default_rng(0)
    # Sparse rows whose terms span many orders, which no scaling of the matrix can foresee.
    D = rng.standard_normal((60, 150)) * (rng.random((60, 150)) < 0.05)
    x, c = 10 ** rng.uniform(-4, 1, (2, 150))
    problem = jb.Problem(jb.Blocks(c=c, D=D, b=D @ x, domain=jb.NonNegative()))
    adaptive = solved(problem, tol=1e-8)
    fixed = solved(problem, tol=1e-8, method=jb.SGSADMM(refit=False, check_every=25))
    assert adaptive.iterations < fixed.iterations and fixed.iterations % 25 == 0
    assert_allclose(adaptive.objective, fixed.objective, rtol=1e-7)
