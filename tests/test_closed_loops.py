"""Data as a feedback loop makes it: tiny, and a little beyond its bounds."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxblock as jb
from jaxblock import Status
from jaxblock.cvxpy import Layer, Solver

HOURS, STORES = 6, 2
PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


@pytest.fixture(scope="module")
def stores():
    """Model predictive control of leaking stores, which share a line."""
    u, s = cp.Variable((STORES, HOURS)), cp.Variable((STORES, HOURS + 1))
    state, top, rate, kept = (cp.Parameter((STORES, 1)) for _ in range(4))
    price, weight = cp.Parameter((STORES, HOURS)), cp.Parameter(nonneg=True)
    rows = [s[:, :1] == state, s[:, 1:] == cp.multiply(kept, s[:, :-1]) + 0.95 * u]
    rows += [s >= 0, s <= top, u >= -rate, u <= rate, cp.sum(u, axis=0) <= cp.sum(rate)]
    cost = cp.sum(cp.multiply(price, u)) + weight * cp.sum_squares(u)
    problem, parameters = (
        cp.Problem(cp.Minimize(cost), rows),
        [state, top, rate, kept, price, weight],
    )

    def reference(*values):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = np.asarray(value, float)
        problem.solve(solver=cp.CLARABEL)
        return u.value

    return Layer(problem, parameters, [u]), reference


@PRECISIONS
@pytest.mark.parametrize("seed", range(6))
def test_random_loops_come_to_rest_on_their_bounds(stores, seed, x64):
    (layer, reference), rng = stores, np.random.default_rng(seed)
    size, dtype = 10 ** rng.uniform(-2, 3), np.float64 if x64 else np.float32
    top = (size * rng.uniform(1, 2, (STORES, 1))).astype(dtype)
    rate, state = top * rng.uniform(0.2, 0.5, top.shape), top * rng.random(top.shape, dtype)
    # Selling empties a store, and being paid to charge fills it.
    sign = np.array([[1], [-1 if seed % 2 else 1]])
    kept = np.where(sign > 0, rng.choice([0.9, 1]), 1.0)
    prices = sign * np.linspace(2, 1, HOURS) ** 2
    with jax.enable_x64(x64):
        for _ in range(40):
            others = top, rate, kept, prices + 0.05 * rng.normal(size=prices.shape), 0.1 / size
            result = layer.solve(state, *others)
            assert result.status == Status.SOLVED, state
            action = np.asarray(result.variables[0])[:, :1]
            before, state = state, kept.astype(dtype) * state + dtype(0.95) * action
    assert_allclose(state / top, sign < 0, atol=1e-4)
    assert_allclose(action, reference(np.clip(before, 0, top), *others)[:, :1], atol=1e-3 * size)


@PRECISIONS
def test_a_tiny_state_is_an_empty_one_and_a_clearly_negative_one_is_infeasible(stores, x64):
    layer, reference = stores
    ones = np.ones((STORES, 1))
    others = 10 * ones, 2 * ones, ones, ones * np.cos(np.arange(HOURS) + 2), 0.1
    right = reference(0 * ones, *others)
    with jax.enable_x64(x64):
        for state in (0, 1e-21, -1e-21, 1e-16, 1e-12, -1e-12, 1e-9, -1e-9, 1e-7, -1e-7, 1e-5):
            result = layer.solve(state * ones, *others)
            assert result.status == Status.SOLVED, state
            assert_allclose(result.variables[0], right, atol=1e-3)
        assert layer.solve(-0.01 * ones, *others).status == Status.PRIMAL_INFEASIBLE


@PRECISIONS
def test_rows_that_are_all_tiny_can_still_contradict_each_other(x64):
    with jax.enable_x64(x64):
        sides = np.array([[1e-9, 2e-9], [1e-9, 1e-9]])
        found = [jb.solve(jb.Problem(jb.Blocks(Q=1.0, D=np.ones((2, 2)), b=b))) for b in sides]
    assert_array_equal([s.status for s in found], [Status.PRIMAL_INFEASIBLE, Status.SOLVED])
    assert_allclose(found[1].x[0], 5e-10, rtol=1e-4)


@pytest.mark.slow
def test_a_plant_that_runs_away_from_its_soft_limits():
    A, B, start = np.array([[2.0, 1], [0.5, 2]]), np.array([[0.5], [1]]), np.array([8.0, 5])
    x, u, first = cp.Variable((2, 9)), cp.Variable((1, 8)), cp.Parameter(2)
    excess, root = cp.Variable((4, 9), nonneg=True), np.array([[1, 0.2], [0, 1]])
    cost = cp.sum_squares(root @ x) + 0.1 * cp.sum_squares(u) + 1e3 * cp.sum_squares(excess)
    rows = [x[:, 0] == first, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 1]
    rows.append(cp.vstack([x, -x]) <= 4 + excess)
    result = Layer(cp.Problem(cp.Minimize(cost), rows), [first], [x]).solve(start)
    braked = start
    for _ in range(8):
        braked = A @ braked - B[:, 0]
    assert result.status == Status.SOLVED
    assert_allclose(result.variables[0][:, -1], braked, rtol=1e-4)


@pytest.mark.slow
def test_the_largest_ellipsoid_in_a_thin_tilted_box():
    turn, half = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], [1, 0.5, 1e-4]
    normals = np.r_[turn, -turn]
    shape, centre = cp.Variable((3, 3), PSD=True), cp.Variable(3)
    reach = cp.norm(normals @ shape, axis=1) + normals @ (centre - [1, 2, -1])
    problem = cp.Problem(cp.Maximize(cp.log_det(shape)), [reach <= np.tile(half, 2)])
    assert_allclose(problem.solve(solver=Solver()), np.log(half).sum(), atol=1e-3)
    assert problem.status == cp.OPTIMAL
