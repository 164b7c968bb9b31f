"""Derivatives against central differences, and their composition with JAX's transforms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_twin import random_problem
from numpy.testing import assert_allclose, assert_array_equal
from small_problems import pair

import jaxblock as jb

CASES = [
    ("stacked", "stacked", "none", "box", 1),
    *(
        pytest.param(case, marks=pytest.mark.slow)
        for case in [
            ("scipy", "scalar", "l1", "soc", 1),
            ("list", "diagonal", "kleinrock", "nonnegative", 0),
            ("dense", "scalar", "none", "psd", 0),
            ("diagonal", "scalar", "bpr", "simplex", 0),
            ("bcoo", "scalar", "l2", "free", 0),
            ("dense", "diagonal", "separable", "product", 1),
            ("scalar", "scalar", "prox", "projection", 0),
            ("dense", "list", "bpr", "box", 0),
            ("dense", "diagonal", "l1", "box", 0),
        ]
    ),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))
def test_every_number_in_the_problem(case):
    problem, rng = random_problem(*case), np.random.default_rng(1)

    def results(problem, weights, slope=False):
        def measure(problem):
            s = jb.solve(problem, tol=1e-12)
            fields = (s.x[0], s.y[0], s.y0, s.z[0] + s.s[0], s.objective)
            mixed = [(jnp.cos(jnp.arange(a.size)) * a.ravel()).sum() for a in fields]
            return weights @ jnp.array(mixed), s.status

        return (jax.value_and_grad(measure, has_aux=True) if slope else measure)(problem)

    leaves, structure = jax.tree.flatten_with_path(problem)
    for weights in (np.array([1.0, 0.3, 0.2, 0.1, 0]), np.array([0.0, 0, 0, 0, 1])):
        (_, status), gradient = results(problem, weights, True)
        assert status == jb.Status.SOLVED
        for k, (path, leaf) in enumerate(leaves):
            # Scaling all of Q, or its rows and columns alike, keeps it semidefinite.
            direction = rng.standard_normal(leaf.shape)
            if ".Q" in jax.tree_util.keystr(path):
                d = rng.standard_normal(leaf.shape[:-1])
                direction = leaf * (d[..., None] + d[..., None, :] if leaf.ndim == 3 else 1)

            def at(h, k=k, leaf=leaf, direction=direction, weights=weights):
                moved = [a for _, a in leaves]
                moved[k] = leaf + (h * direction if leaf.ndim else h * float(direction))
                return results(structure.unflatten(moved), weights)[0]

            found = (jax.tree.leaves(gradient)[k] * direction).sum()
            expected = (at(1e-6) - at(-1e-6)) / 2e-6
            assert_allclose(found, expected, rtol=1e-5, atol=1e-5, err_msg=str(path))


def x_of(beta):
    return jb.solve(pair(beta), tol=1e-9, method="sgs-admm").x[0][0]


@pytest.mark.slow
def test_forward_and_reverse_jacobians_under_vmap():
    betas = jnp.array([0.6, 1.2])
    assert_allclose(jax.vmap(jax.jacfwd(x_of))(betas), [[0.5, -0.5]] * 2, atol=1e-7)
    assert_allclose(jax.jacrev(jax.vmap(x_of))(betas)[1], [[0, 0.5], [0, -0.5]], atol=1e-7)


def test_gradient_through_a_scan_of_warm_started_solves():
    def rollout(beta):
        def step(carry, _):
            solution = jb.solve(pair(carry[0]), warm_start=carry[1], tol=1e-9, method="sgs-admm")
            return (solution.x[0][0, 0], solution), None

        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(jb.solve, pair()))
        return jax.lax.scan(step, (beta, start), length=3)[0][0]

    assert_allclose(jax.value_and_grad(rollout)(1.6), [0.2, 0.125], atol=1e-7)


@pytest.mark.slow
def test_second_derivatives():
    def outputs(v):
        solution = jb.solve(
            pair(v[0], Q=v[1], c=jnp.array([[0.1, 0], [0, 0]])), tol=1e-10, method="sgs-admm"
        )
        return jnp.array([solution.objective, solution.x[0][0, 0]])

    def by_hand(v):
        first = v[0] / 2 + jnp.array([-1, 1]) * 0.025 / v[1]
        return jnp.array(
            [v[1] / 2 * (first**2 + (1 - first) ** 2).sum() + 0.1 * first[0], first[0]]
        )

    v = jnp.array([0.6, 1.5])
    assert_allclose(jax.hessian(outputs)(v), jax.hessian(by_hand)(v), atol=1e-7)


@pytest.mark.slow
def test_the_objectives_gradient_needs_no_linear_solve():
    def solve(problem):
        return jb.solve(problem, method="sgs-admm")

    def loops(f):
        return jax.jit(f).lower(pair()).compile().as_text().count(" while(")

    forward = loops(lambda problem: solve(problem).objective)
    assert loops(jax.grad(lambda problem: solve(problem).objective)) == forward
    assert loops(jax.grad(lambda problem: solve(problem).x[0].sum())) > forward


def test_failed_lanes_have_no_derivative_and_spoil_no_other():
    def loss(shared, A, beta):
        lanes = jax.vmap(lambda A, beta: jb.solve(pair(beta, A=A, c=shared), method="sgs-admm"))(
            A, beta
        )
        return lanes.x[0][:, 0, 0].sum(), lanes.status

    A = jnp.array([[[1.0, 0]], [[np.nan, 0]], [[1, 0]]])
    gradients, status = jax.grad(loss, (0, 2), has_aux=True)(
        jnp.zeros((2, 2)), A, jnp.array([0.6, 0.6, 3])
    )
    assert status.tolist() == [0, jb.Status.NUMERICAL_ERROR, jb.Status.PRIMAL_INFEASIBLE]
    assert_allclose(gradients[0], [[-0.25, 0.25], [0.25, -0.25]], atol=1e-5)
    assert_allclose(gradients[1][0], 0.5, atol=1e-5)
    assert_array_equal(gradients[1][1:], 0)


@pytest.mark.slow
def test_what_is_not_unique_gets_a_finite_derivative_and_the_rest_the_right_one():
    def flows(data):
        total = jb.Blocks(c=data[0], Q=1.0, A=1.0)
        split = jb.Blocks(A=-1.0, D=[[1, 1], [-1, -1]], b=data[1], domain=jb.NonNegative())
        solution = jb.solve(jb.Problem([total, split], b0=0.0), tol=1e-9)
        return solution.x[0][0], solution.x[1], solution.y[1]

    data = jnp.array([1.0, 2.0]), jnp.array([[2.0, -2.0], [3.0, -3.0]])
    forward, reverse = jax.jacfwd(flows)(data), jax.jacrev(flows)(data)
    chex.assert_trees_all_close(forward, reverse, atol=1e-6)
    assert max(abs(leaf).max() for leaf in jax.tree.leaves(reverse)) < 10
    assert_allclose(reverse[0][0], [[-0.5, 0.5], [0.5, -0.5]], atol=1e-7)
    assert_allclose(reverse[0][1] @ np.array([1, -1]), 0.5, atol=1e-7)
