import importlib
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from cvxpy_models import MODELS, answers, clarabel, translated

import jaxblock as jb
from jaxblock.cvxpy import Solver

# Left out: integer problems, and lp_7, which needs the solver SDPA.
CLASSES = {
    standard.StandardTestLPs: "lp_0 lp_1 lp_2 lp_3 lp_4 lp_5 lp_6",
    standard.StandardTestQPs: "qp_0 qp_parameter_update",
    standard.StandardTestSOCPs: "socp_0 socp_1 socp_2 socp_3ax0 socp_3ax1 socp_4 socp_bounds_attr",
    standard.StandardTestSDPs: "sdp_1min sdp_1max sdp_2 sdp_batched",
    standard.StandardTestECPs: "expcone_1",
    standard.StandardTestPCPs: "pcp_1 pcp_2 pcp_3",
    standard.StandardTestMixedCPs: "exp_soc_1 sdp_pcp_1",
    standard.StandardTestInfeasibleProblems: "lp_ineq_constraints lp_eq_constraints soc psd_cone "
    "power_cone_3d power_cone_nd exp_cone soc_exp_mixed",
}
STANDARD = {
    name: getattr(kind, f"test_{name}") for kind, names in CLASSES.items() for name in names.split()
}
QUICK = ("lp_3", "qp_parameter_update", "socp_1", "sdp_1min", "expcone_1", "exp_cone")


@pytest.fixture
def translation_only(monkeypatch):
    """Let Clarabel solve the translated problem, which costs no compilation."""
    monkeypatch.setattr("jaxblock.cvxpy.solver.solve", translated)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in STANDARD]
)
def test_standard_problems(name):
    STANDARD[name](Solver())


@pytest.mark.parametrize("name", STANDARD)
def test_standard_problems_are_translated_right(translation_only, name):
    STANDARD[name](Solver())


@pytest.mark.parametrize("build", [standard.lp_bound_attr, standard.qp_bound_attr])
def test_standard_problems_with_bounded_variables(translation_only, build):
    """CVXPY's tests of these first ask that it hand over bounds apart, which we decline."""
    case = build()
    case.solve(Solver())
    case.verify_objective(4)
    case.verify_primal_values(4)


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
    assert text.endswith("found 6 blocks (6 of 2 x 10) and 1 linking rows")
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


def test_new_values_keep_the_program_and_start_from_the_last_solution(monkeypatch):
    calls = []

    def spy(problem, warm_start, **_):
        shapes = jax.tree.map(np.shape, (problem, warm_start))
        calls.append((jax.tree.flatten(shapes), warm_start.x[0].any()))
        return translated(problem)

    monkeypatch.setattr("jaxblock.cvxpy.solver.solve", spy)
    x, cap, row = cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(x @ [1, 2, 3]), [row @ x == 1, x >= 0, x <= cap])
    for cap.value, row.value in ([1, 1, 1], [1, 1, 1]), ([0, 2, np.inf], [1, 0, 2]):
        problem.solve(Solver())
    assert problem.value == pytest.approx(1.5)
    assert calls[0][0] == calls[1][0] and [warm for _, warm in calls] == [False, True]


def test_a_parametrised_model_compiles_once(caplog):
    x, B = cp.Variable(2), cp.Parameter((1, 2), value=np.array([[1.0, 2.0]]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [B @ x == 1, cp.abs(x) <= 1])
    assert problem.solve(Solver()) == pytest.approx(0.2, abs=1e-6)
    B.value = np.array([[0.0, 2.0]])
    with jax.log_compiles():
        assert problem.solve(Solver()) == pytest.approx(0.25, abs=1e-6)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_are_clarabels(translation_only, name):
    problem, reference = MODELS[name](), MODELS[name]()
    value = clarabel(reference)
    assert problem.solve(Solver()) == pytest.approx(value, abs=1e-6)
    assert problem.solution.opt_val == pytest.approx(value, abs=1e-6)
    for ours, theirs in zip(answers(problem), answers(reference), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4)


def test_the_hinge_loss_gets_no_inferred_bounds(translation_only):
    X, w = np.array([[1.0, 2.0], [2.0, 1.0]]), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - X @ w)) + 0.3 * cp.norm1(w)))
    assert problem.solve(Solver()) == pytest.approx(0.2)


@pytest.mark.parametrize("order", [2, 3])
def test_the_dual_of_a_hermitian_constraint(translation_only, order):
    rng = np.random.default_rng(0)
    F, G = rng.normal(size=(2, order, order)) + 1j * rng.normal(size=(2, order, order))
    C, H = F @ F.conj().T, cp.Variable((order, order), hermitian=True)
    above = H >> G + G.conj().T
    cp.Problem(cp.Minimize(cp.real(cp.trace(C @ H))), [above]).solve(Solver())
    np.testing.assert_allclose(above.dual_value, C, atol=1e-6)


def test_crossed_bounds_are_infeasible_with_a_certificate(translation_only):
    x, floor = cp.Variable(2), cp.Parameter(2, value=[0.0, 3.0])
    rows = [2 * x >= floor, x <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), rows)
    assert problem.solve(Solver()) == np.inf
    np.testing.assert_allclose([row.dual_value for row in rows], [[0, 0.5], [0, 1]])
    floor.value = [0.0, 2.0]
    assert problem.solve(Solver()) == pytest.approx(1)
    z = cp.Variable(bounds=[cp.Parameter(value=2.0), 1])
    assert cp.Problem(cp.Minimize(z)).solve(Solver()) == np.inf
    assert cp.Problem(cp.Minimize(0), [cp.abs(x) <= -1]).solve(Solver()) == np.inf


@pytest.mark.parametrize("side", [np.inf, cp.Parameter(value=np.inf)], ids=["constant", "varying"])
def test_infinite_right_sides(translation_only, side):
    x = cp.Variable(2)
    cost = cp.Minimize(cp.sum_squares(x - 3))
    for row in cp.sum(x) == side, x == side, x >= side, cp.sum(x) <= -side, cp.norm(x) <= -side:
        with pytest.raises(ValueError, match="infinite right side"):
            cp.Problem(cost, [row]).solve(Solver())
    for row in cp.sum(x) <= side, x <= side, x >= -side, cp.abs(x) <= side:
        cp.Problem(cost, [row]).solve(Solver())
        np.testing.assert_allclose(x.value, 3, atol=1e-6)
        np.testing.assert_allclose(row.dual_value, 0, atol=1e-6)


def test_a_covariance_that_was_rounded_to_float32_is_accepted():
    returns, x = 0.01 * np.random.default_rng(0).normal(size=(4, 8)), cp.Variable(8)
    cost = cp.quad_form(x, np.cov(returns.T).astype(np.float32)) - 0.01 * returns.mean(0) @ x
    problem = cp.Problem(cp.Minimize(cost), [x >= 0, cp.sum(x) == 1])
    assert problem.solve(Solver()) == pytest.approx(clarabel(problem), rel=1e-4)


def test_method_and_verbose_get_through(monkeypatch, capsys):
    seen = {}

    def spy(problem, **options):
        seen.update(options)
        return translated(problem)

    monkeypatch.setattr("jaxblock.cvxpy.solver.solve", spy)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x @ [1, 2]), [cp.sum(x) == 1, x >= 0])
    assert problem.solve(Solver(method="alm"), verbose=True) == pytest.approx(1)
    assert (seen["method"], seen["verbose"]) == ("alm", True)
    assert "as one block" in capsys.readouterr().out
    for method in "dqa", jb.SPALM():
        assert problem.solve(solver=Solver(), method=method, tol=1e-3) == pytest.approx(1)
        assert (seen["method"], seen["tol"]) == (method, 1e-3)
    with pytest.raises(KeyError, match="no solve method 'simplex'"):
        problem.solve(solver=Solver(), method="simplex")


def test_refusals():
    x = cp.Variable()
    with pytest.raises(TypeError, match="unknown option 'eps'"):
        cp.Problem(cp.Minimize(x), [x >= 1]).solve(Solver(), eps=1e-3)
    with pytest.raises(cp.SolverError, match=r"cannot solve|MIP"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(Solver())


def test_a_missing_cvxpy_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy.constraints", None)
    monkeypatch.delitem(sys.modules, "jaxblock.cvxpy")
    with pytest.raises(ImportError, match="pip install"):
        importlib.import_module("jaxblock.cvxpy")


def random_model(seed):
    """A few atoms and rows drawn at random, on data that is a constant or a parameter."""
    rng = np.random.default_rng(seed)
    x, y = cp.Variable(3, nonneg=rng.random() < 0.3), cp.Variable(3)

    def data(*shape):
        value = rng.integers(-2, 3, shape) / 2
        return cp.Parameter(shape, value=value) if rng.random() < 0.4 else value

    def affine():
        v, w = (x, y) if rng.random() < 0.5 else (y, x)
        forms = [v, v - data(3), data(3) - 2 * v, data(3, 3) @ v + data(3), v + w, v[::-1] - w]
        return [*forms, cp.multiply(data(3), v)][rng.integers(7)]

    atoms = [cp.sum_squares, cp.norm1, cp.norm, cp.norm_inf, cp.max, cp.log_sum_exp]
    atoms += [lambda e: cp.sum(cp.pos(e)), lambda e: cp.sum(cp.huber(e)), cp.sum]
    rows = [lambda e: e <= data(3) + 1, lambda e: e[0] == data(), lambda e: e >= data() - 1]
    rows += [lambda e: cp.abs(e) <= data(3) + 1.25, lambda e: cp.norm(e[1:]) <= e[0] + 1]
    rows += [lambda e: cp.norm_inf(e) <= 2, lambda e: cp.sum(e) == 1, lambda e: e == data(3)]
    cost = sum(atoms[k](affine()) for k in rng.integers(len(atoms), size=rng.integers(1, 4)))
    chosen = rng.integers(len(rows), size=rng.integers(4))
    return cp.Problem(cp.Minimize(cost), [rows[k](affine()) for k in chosen])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("count", [20, pytest.param(400, marks=pytest.mark.slow)])
def test_random_models_meet_the_conditions_of_their_conic_form(translation_only, count):
    statuses = set()
    for seed in range(count):
        problem, solver = random_model(seed), Solver()
        data = problem.get_problem_data(solver)[0]
        found = solver.solve_via_data(data, False, False, {})
        A, b, c, linear = data["A"], data["b"], data["c"], data["dims"].nonneg
        inequalities = slice(data["dims"].zero, data["dims"].zero + linear)
        statuses.add(found["status"])
        value = problem.solve(cp.CLARABEL)
        if found["status"] != cp.OPTIMAL:
            assert not np.isfinite(value), seed
        else:
            x, y = found["primal"], found["dual"]
            Px = data["P"] @ x if "P" in data else 0 * x
            attained = np.abs(x).max() < 1e3  # else each solver stops on its own way to infinity
            # Far out, the slackness holds `x` times the dual residual, and only the gap is small.
            near = np.array([y @ (b - A @ x), found["value"] - value])
            errors = np.r_[c + Px + A.T @ y, x @ (c + Px) + b @ y, attained * near]
            assert np.abs(errors).max() < 1e-4 and ((b - A @ x)[inequalities] > -1e-6).all(), seed
        if found["status"] == cp.INFEASIBLE:
            assert np.abs(A.T @ found["dual"]).max() < -1e-4 * (b @ found["dual"]), seed
        if found["status"] != cp.UNBOUNDED:
            assert (found["dual"][inequalities] > -1e-6).all(), seed
    assert cp.OPTIMAL in statuses and len(statuses) > 1
