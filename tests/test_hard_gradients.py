"""Gradients on degenerate and ill-conditioned problems, and what they report of themselves."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_problems import pair

import jaxblock as jb
from bench import gradients, lanes
from bench.solvers import layers
from jaxblock import DerivativeStatus
from jaxblock.methods.second_order import polish

# The seeds whose gradient is known to be reported as not exact.
REPORTED = {("box", np.float32): {24}}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("box", np.float32),
        *(pytest.param(name, np.float64, marks=pytest.mark.slow) for name in gradients.CASES[1:]),
    ],
)
def test_no_gradient_is_silently_wrong(name, dtype):
    outcomes = [gradients.trial(name, dtype, seed) for seed in range(40)]
    assert "wrong" not in outcomes
    missed = {seed for seed, outcome in enumerate(outcomes) if outcome != "right"}
    assert missed <= REPORTED.get((name, dtype), set())


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-6), (np.float32, 1e-2)])
@pytest.mark.parametrize("name", lanes.BATCHES)
def test_every_lane_of_a_family(name, dtype, allowed):
    batch = lanes.draw(name, 40)
    with jax.enable_x64(dtype == np.float64):
        layer = layers.jaxblock(batch, None)
        x, found = jax.jit(lambda c: layers.answers(layer, batch.weights, c, None))(batch.c)
    assert batch.judge(np.asarray(x, float))["outcome"] == "ok"
    # Within rounding of a kink, the derivative of either side is right.
    other_side = lanes.draw(name, 40, resolution=4 * np.finfo(dtype).eps)
    assert np.minimum(batch.errors(found), other_side.errors(found)).max() < allowed


@pytest.mark.parametrize("weight", [100.0, 1e9])
@pytest.mark.parametrize("start", [-0.01, 0.0, 0.01])
def test_a_saturated_input_under_a_soft_limit(start, weight):
    """The next state is `start + 1`, on both sides of the point where the limit begins to bind."""

    def next_state(start):
        blocks = jb.Blocks(
            c=jnp.array([-30 * weight, 0, 0]),
            Q=jb.Diagonal(jnp.array([1, 0, weight])),
            D=[[1, -1, 0], [1, 0, -1]],
            b=jb.Box(jnp.array([start, -jnp.inf]), jnp.array([start, 1])),
            domain=jb.Box([-jnp.inf, -1, 0], [jnp.inf, 1, jnp.inf]),
        )
        return jb.solve(jb.Problem(blocks)).x[0][0, 0]

    assert_allclose(jax.grad(next_state)(start), 1, rtol=1e-5)


@pytest.mark.slow
def test_a_softmax_with_a_tiny_probability():
    def softmax(v):
        blocks = jb.Blocks(c=-v, theta=jb.Entropy(), domain=jb.Simplex())
        return jb.solve(jb.Problem(blocks)).x[0][0]

    v = jnp.array([1.0, 0.0, -20.0])
    assert_allclose(jax.jacrev(softmax)(v), jax.jacrev(jax.nn.softmax)(v), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("linked", [True, False])
def test_reverse_over_reverse(linked):
    def square(t):
        problem = pair(t) if linked else pair(None, A=None, b=t[None])
        return jb.solve(problem, method="sgs-admm").x[0][0, 0] ** 2

    assert_allclose(jax.grad(jax.grad(square))(jnp.asarray(0.6)), 0.5, rtol=1e-6)


def split(beta):
    """Only the sum of the first two entries is unique."""
    Q, c = jb.Diagonal(jnp.array([0.0, 0, 1])), jnp.array([0.2, 0.2, 0])
    return jb.Problem(jb.Blocks(c=c, Q=Q, A=np.ones((1, 3)), domain=jb.Box(0, 1)), b0=beta)


def test_each_lane_reports_on_its_gradient():
    def lane(beta, weights):
        solution = jb.solve(split(beta), method="sgs-admm")
        return jb.vjp(split(beta), solution, jb.Start(x=(weights,)), method="sgs-admm")

    betas, weights = jnp.array([1.0, 1, 5]), jnp.array([[1.0, 1, 0], [1, 0, 0], [1, 1, 0]])
    lanes = jax.jit(jax.vmap(lane))
    gradient, report = lanes(betas, weights)
    wanted = DerivativeStatus.EXACT, DerivativeStatus.NOT_UNIQUE, DerivativeStatus.NO_SOLUTION
    assert_array_equal(report.status, wanted)
    assert report.residual[0] < 1e-10 and "callback" not in lanes.lower(betas, weights).as_text()
    assert_allclose(gradient.b0, [1, 0.5, 0], atol=1e-6)


def test_vjp_takes_the_gradient_of_any_loss():
    def loss(solution):
        return solution.objective + solution.x[0][0, 0] ** 2 + solution.y0.sum()

    solution = jb.solve(pair())
    found, _ = jb.vjp(pair(), solution, jax.grad(loss, allow_int=True)(solution))
    assert_allclose(found.b0, -0.4 + 0.3 + 1, atol=1e-9)


@pytest.mark.slow
def test_a_failed_derivative_is_nan_unless_asked_otherwise():
    problem, method = jb.models.random_qp(4, 9, 3, kind=2), jb.SGSADMM(linear_solver="cg")
    solution = jb.solve(problem, method=method, tol=1e-8)

    def gradient(**options):
        derivative, weights = jb.Derivative(**options), jb.Start(x=solution.x)
        found, report = jb.vjp(problem, solution, weights, method=method, derivative=derivative)
        return found.b0, report

    (lost, report), (estimate, _) = (
        gradient(max_iter=2),
        gradient(max_iter=2, on_failure="estimate"),
    )
    assert report.status == DerivativeStatus.FAILED and report.iterations == 2
    assert np.isnan(lost).all() and np.isfinite(estimate).all() and estimate.any()
    assert not gradient(max_iter=2, on_failure="zero")[0].any()

    iterative, report = gradient()
    assert report.status == DerivativeStatus.APPROXIMATE and report.residual < 1e-7
    direct = jax.grad(lambda p: sum((x**2).sum() / 2 for x in jb.solve(p).x))(problem)
    assert_allclose(iterative, direct.b0, rtol=1e-4)
    with pytest.raises(ValueError, match="on_failure"):
        jb.Derivative(on_failure="raise")


@pytest.mark.slow
def test_a_dear_polish_waits_for_the_backward_pass(monkeypatch):
    monkeypatch.setattr("jaxblock.api.run._DEFERRED_SECONDS", 0)

    def outputs(beta):
        solution = jb.solve(pair(beta), method="sgs-admm", tol=1e-3)
        return solution.x[0][0, 0], solution.objective

    assert_allclose(jax.grad(lambda beta: outputs(beta)[0])(0.6), 0.5, atol=1e-12)
    assert_allclose(jax.jvp(outputs, (0.6,), (1.0,))[1], [0.5, -0.4], atol=1e-3)


def by_bisection(u):
    """The projection on the simplex, whose own derivative misses that of the threshold."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        more = jnp.maximum(u - middle, 0).sum() > 1
        return jnp.where(more, middle, ends[0]), jnp.where(more, ends[1], middle)

    return jnp.maximum(u - jax.lax.fori_loop(0, 60, halve, (u.min() - 1, u.max()))[0], 0)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_a_projection_with_a_wrong_jacobian_is_reported(dtype):
    def build(v):
        return jb.Problem(jb.Blocks(c=-v, Q=1.0, domain=jb.Projection(by_bisection)))

    def slope(**options):
        derivative = jb.Derivative(**options)
        return jax.grad(lambda v: jb.solve(build(v), derivative=derivative).x[0][0, 1])(v)

    with jax.enable_x64(dtype == np.float64):
        v = jnp.array([0.5, 0.4, 0.3, -1.0])
        solution = jb.solve(build(v)).check()
        cotangent = jax.grad(lambda s: s.x[0][0, 1], allow_int=True)(solution)
        assert jb.vjp(build(v), solution, cotangent)[1].status == DerivativeStatus.FAILED
        assert np.isnan(slope()).all()
        assert_array_equal(slope(on_failure="zero"), 0)


def test_an_estimate_that_was_not_asked_for_warns_while_tracing():
    def traced(field, **options):
        def loss(beta):
            solution = jb.solve(pair(beta), method=jb.Auto(factor_memory=8), **options)
            return jax.tree.leaves(getattr(solution, field))[0].sum()

        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            jax.jit(jax.grad(loss)).lower(0.6)
        return any("iterative estimate" in str(w.message) for w in seen)

    assert traced("x")
    assert not traced("objective")
    assert not traced("x", derivative=jb.Derivative(direct=False))


@pytest.mark.slow
def test_a_failed_polish_is_a_failed_derivative(monkeypatch):
    def never_exact(*arguments, judged=polish.judged):
        weights, changes = judged(*arguments)
        return weights, changes | {"exact": changes["exact"] & False}

    monkeypatch.setattr(polish, "judged", never_exact)
    problem = jb.models.random_qp(3, 7, 2)
    method = jb.SGSADMM(check_every=3)

    def slope(on_failure):
        def loss(b0):
            options = {"method": method, "derivative": jb.Derivative(on_failure=on_failure)}
            return jb.solve(jb.Problem(problem.blocks, b0), tol=1e-2, **options).x[1][0].sum()

        return jax.jit(jax.grad(loss))(problem.b0)

    assert np.isnan(slope("nan")).all()
    assert_array_equal(slope("zero"), 0)


def test_the_value_of_a_solve_that_is_cut_short_has_its_own_multipliers_as_gradient():
    def value(beta):
        solution = jb.solve(pair(beta, c=jnp.array([[1.0, -2.0], [3.0, 1.0]])), max_iter=1)
        return solution.objective, solution

    gradient, solution = jax.grad(value, has_aux=True)(0.6)
    assert solution.status == jb.Status.ITERATION_LIMIT and abs(solution.y0[0]) > 0.1
    assert_allclose(gradient, solution.y0[0], rtol=1e-9)
