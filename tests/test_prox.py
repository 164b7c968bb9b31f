"""Every projection and prox against a naive twin."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_twin import constraints_of, cost_of
from numpy.testing import assert_allclose

import jaxblock as jb

SIZE, COUNT = 6, 4
U = 2 * np.random.default_rng(0).standard_normal((SIZE, COUNT))
MIXED = jb.Product([(jb.SecondOrderCone(), 2), (jb.Box(-1, 0.5), 1), (None, 1), (jb.Simplex(), 2)])


def by_solver(cost, constraints, tau=1.0):
    columns = []
    for i, u in enumerate(U.T):
        x = cp.Variable(SIZE)
        objective = cp.Minimize(cost(x, i) + cp.sum_squares(x - u) / (2 * tau))
        cp.Problem(objective, constraints(x, i)).solve(
            "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        columns.append(x.value)
    return np.array(columns).T


@pytest.mark.parametrize(
    "domain",
    [
        jb.NonNegative(),
        jb.Box(-np.ones((COUNT, SIZE)), [1, np.inf, 0, -1, 1e20, 2]),
        jb.Simplex(),
        jb.SecondOrderCone(),
        jb.PSDCone(),
        MIXED,
        jb.Product([(jb.PSDCone(), 3)] * 2),
    ],
    ids=lambda domain: type(domain).__name__,
)
def test_projection(domain):
    expected = by_solver(lambda x, i: 0, lambda x, i: constraints_of(domain, x, i))
    assert_allclose(jax.jit(lambda u: domain.in_columns().project(u))(U), expected, atol=2e-6)


@pytest.mark.parametrize(
    "theta", [jb.L1(np.arange(SIZE)), jb.L2Norm([0, 1, 2, 30])], ids=["l1", "l2"]
)
def test_norm(theta):
    expected = by_solver(lambda x, i: cost_of(theta, x, i), lambda x, i: [], tau=0.7)
    assert_allclose(theta.in_columns().prox(U, 0.7), expected, atol=2e-6)


def test_a_users_projection_and_prox_get_their_own_parameters():
    radius = np.arange(1.0, COUNT + 1)
    ball = jb.Projection(
        lambda u, r: u / jnp.maximum(1, jnp.linalg.norm(u) / r), radius, stacked=True
    )
    assert_allclose(ball.project(U), U / np.maximum(1, np.linalg.norm(U, axis=0) / radius))
    square = jb.Prox(lambda x, a: a * x @ x / 2, lambda u, t, a: u / (1 + t * a), 3.0)
    assert_allclose(square.prox(U, jnp.array(0.5)), U / 2.5)
    assert_allclose(square.value(U), 1.5 * np.square(U).sum(axis=0))
    each = jb.Prox(square.value_fn, square.prox_fn, radius, stacked=True)
    assert_allclose(each.prox(U, jnp.array(0.5)), U / (1 + radius / 2))


def bisect(slope, u, tau, low, high):
    """The root of `t - u + tau slope(t)`, by halving the count of floats between two ends."""
    low, high = (np.full(u.shape, end, float).view(np.int64) for end in (low, high))
    for _ in range(64):
        middle = low + (high - low) // 2
        t = middle.view(float)
        above = t - u + tau * slope(t) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low.view(float)


INPUTS, STEPS = np.meshgrid(
    np.r_[-1e3, 0, 1e-9, np.logspace(-3, 12, 31)], np.logspace(-8, 6, 15), indexing="ij"
)
prox = jax.jit(lambda f, guess: f.in_columns().prox(INPUTS, STEPS, guess=guess + 0 * INPUTS))


@pytest.mark.parametrize("guess", [0.0, 1.0, 5 - 1e-13, 1e9])
def test_kleinrock_is_accurate_next_to_capacity(guess):
    found = np.asarray(prox(jb.Kleinrock(5.0), guess))
    expected = bisect(lambda t: 5 / (5 - t) ** 2, INPUTS, STEPS, 0, 5)
    assert (found >= 0).all() and (found < 5).all()
    assert_allclose(found, expected, rtol=1e-12, atol=1e-13)
    assert_allclose(5 - found, 5 - expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("guess", [0.0, 1e9])
@pytest.mark.parametrize(
    ("b", "power"), [(0.15, 4), (0.15, 0), (0, 0), (2, 0.3), (1, 1), (1e-19, 6.7), (1e9, 1)]
)
def test_bpr_at_any_power(b, power, guess):
    found = prox(jb.BPR(2.0, 3.0, b=float(b), power=float(power)), guess)
    expected = bisect(lambda t: 2 + 2 * b * (power + 1) * (t / 3) ** power, INPUTS, STEPS, 0, 1e13)
    assert_allclose(found, expected, rtol=1e-10, atol=1e-14)


def test_separable_with_a_pole_on_the_edge_of_its_domain():
    entropy = jb.Separable(lambda t, a: a * t * jnp.log(t), 2.0).in_columns()
    found = entropy.prox(U, 0.5, within=(0.0, None))
    assert_allclose(found, bisect(lambda t: 2 * np.log(t) + 2, U, 0.5, 0, 100), rtol=1e-12)


def test_kleinrock_without_a_limit_and_without_room():
    found = jb.Kleinrock([np.inf, 0.0]).in_columns().prox(jnp.array([[3.0], [3.0]]), 1.0)
    assert_allclose(found, [[3], [0]])


def test_the_semidefinite_projection_has_a_derivative_at_repeated_eigenvalues():
    identity, direction = jnp.array([1.0, 0, 0, 1, 0, 1]), jnp.asarray(U[:, 0])
    _, tangent = jax.jvp(jb.PSDCone().project_block, (identity,), (direction,))
    assert_allclose(tangent, direction, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: jb.Box([0, 2], [1, 1]),
            r"lower must not exceed upper, but found 2 and 1 at index",
        ),
        (lambda: jb.Box(np.zeros(2), np.ones(3)), r"shape \(2,\) but upper has shape \(3,\)"),
        (lambda: jb.L1(-1), "weight must not be negative"),
        (lambda: jb.BPR(1, 0), "capacity must be positive"),
        (lambda: jb.BPR(1, 1, power=-1), "power must not be negative"),
        (lambda: jb.Projection(abs, 1, 2, stacked=(True,)), "1 entries for 2 parameters"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
