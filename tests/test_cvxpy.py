import importlib
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from interior import interior_solve

from jaxblock.cvxpy import Solver

# Left out: integer, exponential and power cone problems, and lp_7, which needs the solver SDPA.
CLASSES = {
    standard.StandardTestLPs: "lp_0 lp_1 lp_2 lp_3 lp_4 lp_5 lp_6 lp_bound_attr",
    standard.StandardTestQPs: "qp_0 qp_bound_attr qp_parameter_update",
    standard.StandardTestSOCPs: "socp_0 socp_1 socp_2 socp_3ax0 socp_3ax1 socp_4 socp_bounds_attr",
    standard.StandardTestSDPs: "sdp_1min sdp_1max sdp_2 sdp_batched",
    standard.StandardTestInfeasibleProblems: "lp_ineq_constraints lp_eq_constraints soc psd_cone",
}
STANDARD = {
    name: getattr(kind, f"test_{name}") for kind, names in CLASSES.items() for name in names.split()
}
QUICK = ("lp_3", "lp_5", "qp_parameter_update", "socp_1", "sdp_1min", "sdp_1max", "psd_cone")


@pytest.fixture
def translation_only(monkeypatch):
    """Let Clarabel solve the translated problem, which costs no compilation."""
    monkeypatch.setattr("jaxblock.cvxpy.solve", interior_solve)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in STANDARD]
)
def test_standard_problems(name):
    STANDARD[name](Solver())


@pytest.mark.parametrize("name", STANDARD)
def test_standard_problems_are_translated_right(translation_only, name):
    STANDARD[name](Solver())


def blocks_with_cones():
    rng = np.random.default_rng(0)
    vectors = [cp.Variable(4) for _ in range(6)]
    matrices = [cp.Variable((2, 2), symmetric=True) for _ in range(6)]
    constraints, cost = [], 0
    for v, X, plain in zip(vectors, matrices, range(6), strict=True):
        u = cp.Variable(2 + plain % 2)
        constraints += [cp.SOC(2 * v[0] + 1, v[1:] - 1), X >> np.eye(2), u >= -1, u <= 2]
        constraints += [cp.sum(v) + cp.trace(X) + cp.sum(u) == 5, v[1] - X[0, 1] + u[0] == 1]
        cost += 9 * v[0] + rng.random(3) @ v[1:] + cp.trace(X) + cp.sum_squares(u) + v[1] ** 2
    constraints.append(sum(v[2] for v in vectors) == 3)
    return cp.Problem(cp.Minimize(cost), constraints)


def test_cones_on_variables_become_domains_and_blocks_are_found(translation_only):
    problem, reference = blocks_with_cones(), blocks_with_cones()
    value = reference.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert problem.solve(Solver()) == pytest.approx(value)
    assert problem.solution.opt_val == pytest.approx(value)
    text = problem.solver_stats.extra_stats["model"].describe()
    assert text.startswith("conic program")
    assert text.endswith("found 6 blocks (6 of 3 x 11) and 1 linking rows")
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        for got, expected in zip(ours.dual_variables, theirs.dual_variables, strict=True):
            np.testing.assert_allclose(got.value, expected.value, atol=1e-4)


def test_float64_options_and_warm_starts_under_a_float32_default():
    x, target = cp.Variable(3), cp.Parameter(3, value=[0.1, 0.7, 0.4])
    problem = cp.Problem(cp.Maximize(target @ x - cp.sum_squares(x) / 2), [cp.sum(x) == 1, x >= 0])
    with jax.enable_x64(False):
        problem.solve(Solver(tol=1e-2), tol=1e-11)
        np.testing.assert_allclose(x.value, target.value - 0.2 / 3, atol=1e-9)
        assert not jax.config.jax_enable_x64
    first = problem.solver_stats.extra_stats["solution"]
    target.value = [0.2, 0.7, 0.4]
    problem.solve(Solver(tol=1e-2), tol=1e-11, warm_start=True)
    np.testing.assert_allclose(x.value, target.value - 0.1, atol=1e-9)
    assert first.x[0].dtype == np.float64


def test_a_limit_is_not_called_optimal():
    problem = standard.sdp_1("min").prob
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(Solver(), max_iter=1)
    assert problem.status == cp.USER_LIMIT


def test_a_warm_start_is_dropped_when_the_variables_move(monkeypatch):
    starts = []

    def spy(problem, warm_start, **_):
        starts.append(warm_start is not None)
        return interior_solve(problem)

    monkeypatch.setattr("jaxblock.cvxpy.solve", spy)
    x, cap = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(x @ [1, 2, 3]), [cp.sum(x) == 1, x >= 0, x <= cap])
    for cap.value in ([0, 1, 1], [0, 2, 1], [1, 0, 1]):
        problem.solve(Solver(), warm_start=True)
    assert starts == [False, True, False]


def test_method_and_verbose_get_through(monkeypatch, capsys):
    seen = {}

    def spy(problem, **options):
        seen.update(options)
        return interior_solve(problem)

    monkeypatch.setattr("jaxblock.cvxpy.solve", spy)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x @ [1, 2]), [cp.sum(x) == 1, x >= 0])
    assert problem.solve(Solver(method="alm"), verbose=True) == pytest.approx(1)
    assert (seen["method"], seen["verbose"]) == ("alm", True)
    assert "as one block" in capsys.readouterr().out


def test_refusals():
    x = cp.Variable()
    with pytest.raises(TypeError, match="unknown option 'eps'"):
        cp.Problem(cp.Minimize(x), [x >= 1]).solve(Solver(), eps=1e-3)
    with pytest.raises(cp.SolverError, match="cannot solve"):
        cp.Problem(cp.Minimize(cp.exp(x))).solve(Solver())


def test_a_missing_cvxpy_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "jaxblock.cvxpy")
    with pytest.raises(ImportError, match="pip install"):
        importlib.import_module("jaxblock.cvxpy")
