"""The blocks, linking columns and ranges that a CVXPY model is cut into."""

import tracemalloc

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy_models import answers, clarabel, parameter, translated
from interior import interior_solve
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxblock as jb
from bench.written import MODELS
from jaxblock.cvxpy import Layer


def shared_level(count=400):
    """Each block must reach a level that all share, and they share two resources too."""
    rng, x, level = np.random.default_rng(0), cp.Variable((count, 2), nonneg=True), cp.Variable()
    rows = [
        cp.sum(cp.multiply(rng.uniform(0.5, 2, (count, 2)), x), axis=1) >= level,
        cp.abs(x[:, 0] - x[:, 1]) <= parameter(seed=1) / 5,
        cp.sum(x, axis=0) <= count * parameter(2) / 2,
    ]
    return cp.Problem(cp.Maximize(count * level - cp.sum_squares(x)), rows), x, level


def tall_rows(count=1200):
    """No row has a variable of its own."""
    rng, w = np.random.default_rng(0), cp.Variable(3)
    rows = [rng.normal(size=(count, 3)) @ w <= 1 + parameter(count), cp.sum(w) == 0.1]
    return cp.Problem(cp.Minimize(cp.sum_squares(w - np.array([3, -2, 1]))), rows), w, None


@pytest.mark.parametrize(
    ("build", "given", "ending"),
    [
        (shared_level, None, "found 400 blocks (400 of 2 x 3), 1 linking columns and 2 linking"),
        (tall_rows, None, "found 1,200 blocks (1,200 of 1 x 1), 3 linking columns and 1 linking"),
        (shared_level, np.arange(400)[:, None] // 2, "given 200 blocks (200 of 4 x 6), 1 linking"),
        (shared_level, 0, "as one block"),
    ],
)
def test_values_and_duals_survive_the_cut(monkeypatch, build, given, ending):
    monkeypatch.setattr("jaxblock.cvxpy.layer.solve", translated)
    problem, x, _ = build()
    blocks, parameters = None if given is None else {x: given}, problem.parameters()
    layer = Layer(problem, parameters, problem.variables(), blocks=blocks)
    assert ending in layer.describe()
    result = layer.solve(*(p.value for p in parameters))
    assert result.objective == pytest.approx(clarabel(problem), rel=1e-7)
    for got, expected in zip(jax.tree.leaves(result[:2]), answers(problem), strict=True):
        assert_allclose(got, expected, atol=1e-3)


def test_bad_blocks_are_refused():
    problem, x, level = shared_level(4)
    for blocks, text in [
        ([0, 1], "must be a dict"),
        ({cp.Variable(): 0}, "not a variable of the problem"),
        ({level: 0.5}, "needs integers"),
        ({x: np.arange(4)}, r"is \(4, 2\), not \(4,\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=text):
            Layer(problem, problem.parameters(), [x], blocks=blocks)


@pytest.mark.slow
def test_conflicts_and_warm_starts_pass_through_ranges_and_linking_columns():
    problem, x, level = shared_level()
    problem = cp.Problem(problem.objective, [*problem.constraints, level >= 1])
    layer = Layer(problem, problem.parameters(), [x, level], method="sgs-admm")
    crossed, scarce = (layer.solve(*own) for own in [(-1.0, np.ones(2)), (1.0, np.full(2, 0.1))])
    assert "constraints[1]" in crossed.explain() and "constraints[2]" not in crossed.explain()
    assert all(f"constraints[{k}]" in scarce.explain() for k in (0, 2, 3))
    found = layer.solve(1.0, np.ones(2)).check()
    model, _ = layer._model(None)
    given = dict(enumerate(found.variables[::-1]))
    start = model.start(given, model.flat([np.ones(()), np.ones(2)]))
    assert_allclose(start, np.concatenate([a.ravel() for a in found.solution.x]), atol=1e-3)


def test_a_flat_program_gets_linking_columns():
    rng, count = np.random.default_rng(0), 1500
    recourse = sp.kron(sp.eye_array(count), rng.uniform(0.5, 1, (2, 3)))
    shared = rng.uniform(0, 1, (2 * count, 9))
    matrix = sp.block_array([[np.ones((1, 9)), None], [shared, recourse]], format="csr")
    c = np.r_[rng.uniform(0.3, 0.6, 9) * count, rng.uniform(1, 2, 3 * count)]
    lower = np.r_[1, rng.uniform(1, 3, 2 * count)]
    model = jb.models.linear_program(c, matrix, lower)
    assert model.describe().endswith("(1,500 of 2 x 3), 9 linking columns and 1 linking rows")
    solution, expected = interior_solve(model.problem), linprog(c, -matrix, -lower)
    assert_allclose(model.x(solution), expected.x, atol=1e-5)
    assert_allclose(model.duals(solution), -expected.ineqlin.marginals, atol=1e-5)
    assert jb.models.find_blocks(matrix).columns.min() > -2


def test_a_large_parameter_is_read_in_linear_memory():
    x, cost = cp.Variable((100, 100)), cp.Parameter((100, 100))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, x)) + cp.sum_squares(x)))
    tracemalloc.start()
    Layer(problem, [cost], [x])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["svm", "softmax", "poisson_groups", "worst_days", "fair_rates"])
def test_written_models_are_solved_in_float32(name):
    problem, x = MODELS[name](np.random.default_rng(1))
    parameters = problem.parameters()
    result = Layer(problem, parameters, [x]).solve(*(np.float32(p.value) for p in parameters))
    assert result.check().objective == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-3)
