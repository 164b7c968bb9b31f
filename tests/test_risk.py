"""The CVaR option of stochastic programs, against CVXPY and HiGHS on the extensive form."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from interior import interior_solve
from jax.experimental.sparse import BCOO

import jaxblock as jb
from jaxblock.models import multistage, two_stage

rng = np.random.default_rng(0)
C, Q, P = rng.random(3) - 1, 1 + 3 * rng.random((6, 4)), rng.dirichlet(np.ones(6))
T, H = rng.random((6, 2, 3)), rng.random((6, 2))
W = np.c_[np.eye(2), -np.eye(2)]


def risk(costs, level, weight):
    """The objective by its definition: the tail's mean, from sorted costs."""
    order = np.argsort(-costs)
    tail = np.diff(np.minimum(np.cumsum(P[order]), 1 - level), prepend=0)
    return (1 - weight) * P @ costs + weight * tail @ costs[order] / (1 - level)


def least(costs, rows, level, weight):
    eta = cp.Variable()
    tail = eta + P @ cp.pos(costs - eta) / (1 - level)
    return cp.Problem(cp.Minimize((1 - weight) * P @ costs + weight * tail), rows).solve("HIGHS")


def twin(level, weight, q=Q, T=T, A=None):
    x, y = cp.Variable(3, bounds=[0, 1]), cp.Variable((6, 4), nonneg=True)
    rows = [T[s] @ x + W @ y[s] == H[s] for s in range(6)] + ([] if A is None else [A @ x <= 0.3])
    return least(C @ x + cp.sum(cp.multiply(y, q + 0 * Q), axis=1), rows, level, weight)


def build(level, weight, q=Q, T=T, **more):
    more |= {"probabilities": P, "bounds": (0, 1), "cvar": level, "cvar_weight": weight}
    return two_stage(C, q, T, W, H, **more)


@pytest.mark.parametrize(("level", "weight"), [(0.7, 1), (0.7, 0.4), (0, 1), (0.999, 1), (0.5, 0)])
@pytest.mark.parametrize("q", [Q, Q[0]], ids=["own costs", "shared costs"])
@pytest.mark.parametrize("sparse", [False, True])
def test_two_stages(level, weight, q, sparse):
    model = build(level, weight, q, list(map(sp.csr_array, T)) if sparse else T)
    solution = interior_solve(model.problem)
    x, y = model.first_stage(solution), model.recourse(solution)
    assert model.objective(solution) == pytest.approx(twin(level, weight, q), abs=1e-6)
    assert risk(C @ x + (q * y).sum(axis=1), level, weight) == pytest.approx(solution.objective)
    np.testing.assert_allclose(T @ x + y @ W.T, H, atol=1e-6)
    assert len(model.table(solution)[1]) == 3 + 6 * 4


@pytest.mark.parametrize(
    "form",
    [np.diag, jb.Diagonal, sp.diags_array, lambda d: BCOO.fromdense(np.diag(d)), lambda d: d[0]],
)
def test_first_stage_rows_in_any_form(form):
    model = build(0.7, 0.5, A=form(np.full(3, 2.0)), b=jb.Box(None, 0.3))
    right = twin(0.7, 0.5, A=2 * np.eye(3))
    assert right > twin(0.7, 0.5) + 1e-3
    assert model.objective(interior_solve(model.problem)) == pytest.approx(right, abs=1e-6)


def test_shared_costs_and_matrices_keep_one_matrix():
    assert build(0.7, 1, Q[0], T[0]).problem.blocks[1].D.shape == (3, 9)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("last", [range(6), [0, 0, 1, 2, 3, 3]])
def test_three_stages(form, last):
    tree, stages = np.c_[np.zeros(6, int), [0, 0, 0, 1, 1, 1], last], [1, 2, 1]
    matrix, need = np.array([[1.0, 1, 1, 0], [1, 2, 0, 1]]), 4 * H
    options = {"stages": stages, "tree": tree, "probabilities": P, "bounds": (0, [1, 9, 9, 9])}
    model = multistage(Q, form(matrix), jb.Box(need), **options, cvar=0.6, cvar_weight=0.8)
    nodes = [cp.Variable((6, n), bounds=[0, 1 if t == 0 else 9]) for t, n in enumerate(stages)]
    x = cp.hstack([node[seen] for node, seen in zip(nodes, tree.T, strict=True)])
    right = least(cp.sum(cp.multiply(Q, x), axis=1), [x @ matrix.T >= need], 0.6, 0.8)
    solution = interior_solve(model.problem)
    found = np.hstack(model.decisions(solution))
    assert model.objective(solution) == pytest.approx(right, abs=1e-6)
    assert risk((Q * found).sum(axis=1), 0.6, 0.8) == pytest.approx(right, abs=1e-6)
    np.testing.assert_array_equal(model.recourse(solution), found[:, 1:])
    np.testing.assert_allclose(model.first_stage(solution), found[0, :1], atol=1e-6)


@pytest.mark.slow
def test_a_traced_risk_in_float32():
    def value(level, weight, q):
        solution = jb.solve(build(level, weight, q).problem)
        return solution.objective, solution.status

    with jax.enable_x64(False):
        solved = jax.jit(jax.value_and_grad(value, (0, 1), has_aux=True))
        (objective, status), slopes = solved(0.7, 0.4, jnp.float32(Q))
        assert solved(0.7, 1.5, jnp.float32(Q))[0][1] == jb.Status.NUMERICAL_ERROR
    assert status == jb.Status.SOLVED and objective.dtype == np.float32
    assert objective == pytest.approx(twin(0.7, 0.4), abs=1e-4)
    at = np.array([0.7, 0.4])
    right = [(twin(*at + h) - twin(*at - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(slopes, right, atol=1e-3)


@pytest.mark.parametrize(
    ("level", "weight", "message"),
    [
        (1, None, "cvar must be"),
        (95, None, "cvar must be"),
        ([0.5], None, "cvar must be"),
        (0.5, -0.1, "cvar_weight must be"),
        (None, 0.5, "cvar_weight needs cvar"),
    ],
)
def test_bad_risks_are_named(level, weight, message):
    with pytest.raises(ValueError, match=message):
        build(level, weight)
