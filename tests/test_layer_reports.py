"""What a layer says when it has no solution, and of its gradient."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy_models import translated
from numpy.testing import assert_allclose, assert_array_equal

import jaxblock as jb
from jaxblock.cvxpy import Layer, LayerResult
from jaxblock.derivative import DerivativeReport

NEEDS = np.array([1.0, 2.0, 3.0])


@pytest.fixture(scope="module")
def charging():
    x = cp.Variable((3, 4), "power", nonneg=True)
    price, feeder = cp.Parameter(4, "price"), cp.Parameter(name="feeder", nonneg=True)
    plug = cp.Parameter(name="plug")
    rows = [cp.sum(x, axis=1) == NEEDS, x <= plug, (cp.sum(x, axis=0) <= feeder).set_label("grid")]
    cost = cp.sum(x @ price) + cp.sum_squares(x)
    return Layer(cp.Problem(cp.Minimize(cost), rows), [price, feeder, plug], [x, x[0] @ price])


PRICE = np.array([0.1, 0.4, 0.2, 0.3])
# Solved; a weak feeder; a weak plug; crossed bounds; a broken attribute; NaN.
FEEDERS, PLUGS = np.array([[1.65, 5], [1, 5], [9, 0.6], [9, -1], [-1, 5], [9, np.nan]]).T


@pytest.fixture(scope="module")
def trained(charging):
    @jax.jit
    def step(price, feeders, plugs):
        result, pull_back = charging.vjp(price, plug=plugs, feeder=feeders)
        return result, result.certificate, *pull_back((None, jnp.ones(len(plugs))))

    return step(PRICE, FEEDERS, PLUGS)


def test_each_lane_has_a_proof_in_the_models_terms(trained):
    result, certificate, *_ = trained
    assert result.status.tolist() == [0, 2, 2, 2, 5, 4]
    (need, plug, grid), floor = certificate.constraints, certificate.attributes["power"]
    for k in 1, 2, 3:
        assert min(own[k].min() for own in (plug, grid, floor)) >= 0
        assert_allclose(need[k][:, None] + plug[k] + grid[k] - floor[k], 0, atol=1e-8)
        assert need[k] @ NEEDS + plug[k].sum() * PLUGS[k] + grid[k].sum() * FEEDERS[k] < -0.01
        assert max(abs(own[k]).max() for own in (need, plug, grid, floor)) == 1
    assert not any(np.asarray(own)[[0, 4, 5]].any() for own in jax.tree.leaves(certificate))
    assert np.isnan(result.duals[0][1:]).all() and np.isnan(result.variables[1][1:]).all()


def test_the_text_names_what_is_at_fault(trained):
    result = pickle.loads(pickle.dumps(trained[0]))
    with pytest.raises(RuntimeError) as raised:
        result.check()
    text = str(raised.value)
    for line in [
        "lane [1]: constraints[2], grid: ",
        "<= feeder: 4 of 4 entries",
        "lane [2]: constraints[1], power <= plug",
        "lane [3]: the attributes of power: 12 of 12 entries",
        "lane [4]: feeder is declared nonnegative",
        "lane [5]: plug holds NaN",
    ]:
        assert line in text
    assert "lane [1]: constraints[1]" not in text and "lane [3]: constraints[0]" not in text
    assert "grid" in jax.tree.map(lambda a: a[1], result).explain()


def test_a_gradient_comes_with_a_status_for_each_lane(trained):
    result, _, (price, feeder, plug), report = trained
    assert report.status.tolist() == [0] + [jb.DerivativeStatus.NO_SOLUTION] * 5
    assert report.residual[0] < 1e-10 and report.iterations[0] > 0
    assert not report.polish.any() and not report.interior_point.any()
    # The feeder binds in the cheapest hour alone, and the three cars share each move equally.
    x, others = result.variables[0][0], PRICE[1:] - PRICE[1:].mean()
    assert_allclose(x[:, 0].sum(), FEEDERS[0])
    assert_allclose(price, x[0] - np.r_[0, others] / 2, atol=1e-7)
    assert_allclose(feeder, np.eye(6)[0] * (PRICE[0] - PRICE[1:].mean()) / 3, atol=1e-7)
    assert not plug.any()


def test_results_and_reports_are_still_tuples(trained):
    result, *_, report = trained
    assert len(result) == 4 and LayerResult(*result).certificate.attributes.keys() == {"power"}
    status, residual, iterations = report
    assert DerivativeReport(status, residual, iterations).polish is None
    for twin in pickle.loads(pickle.dumps(report)), report._replace(status=status):
        assert_array_equal(twin.polish, report.polish)


def test_a_checkpoint_without_a_diagnosis_opens(trained):
    flax, result = pytest.importorskip("flax.serialization"), trained[0]
    state = flax.to_state_dict(result)
    state["solution"] = {k: v for k, v in state["solution"].items() if "diagnosis" not in k}
    assert_array_equal(flax.from_state_dict(result, state).status, result.status)


@pytest.mark.slow
def test_the_report_counts_a_polish_and_the_gradient_is_jaxs(charging):
    def loss(result):
        return result.objective + result.variables[0][0, 1] ** 2 + result.duals[2][0]

    options = {"method": "sgs-admm", "warm_start": {"power": np.tile(NEEDS[:, None] / 4, 4)}}
    values = np.float32(PRICE), np.float32(1.65), np.float32(5)
    result, pull_back = charging.vjp(*values, **options)
    gradients, report = pull_back(jax.grad(loss, allow_int=True)(result))
    assert report.status == jb.DerivativeStatus.EXACT and report.polish > 0
    expected = jax.grad(lambda values: loss(charging.solve(*values, **options)))(values)
    for got, wanted in zip(gradients, expected, strict=True):
        assert got.dtype == np.float32
        assert_allclose(got, wanted, atol=1e-5)
    with pytest.raises(ValueError, match="a cotangent has shape"):
        pull_back((np.ones(3), None))


def test_an_unbounded_layer_names_its_variables(monkeypatch):
    monkeypatch.setattr("jaxblock.cvxpy.layer.solve", translated)
    sold, made, rest = (cp.Variable(2, name, nonneg=True) for name in ("sold", "made", "rest"))
    price = cp.Parameter(2)
    gain = price @ sold - cp.sum(made) - cp.sum_squares(rest - 1)
    problem = cp.Problem(cp.Maximize(gain), [2 * sold == made + 1 + rest, sold[0] <= 5])
    result = Layer(problem, [price], [sold]).solve(np.array([1.0, 3.0]))
    ray = result.certificate.variables
    assert_allclose([ray["sold"], ray["made"], ray["rest"]], [[0, 0.5], [0, 1], [0, 0]], atol=1e-6)
    assert "DUAL_INFEASIBLE" in result.explain() and "  made: " in result.explain()


def test_cvxpys_own_rows_are_not_taken_for_attributes():
    x = cp.Variable(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - 1))), [], [x])
    assert jax.eval_shape(lambda: layer.solve().certificate).attributes == {}


def test_a_conflict_with_cones_and_complex_numbers(monkeypatch):
    monkeypatch.setattr("jaxblock.cvxpy.layer.solve", translated)
    S, z, p = cp.Variable((2, 2), "S", PSD=True), cp.Variable(complex=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(0), [cp.trace(S) == 1, S[0, 1] == p])
    found = Layer(problem, [p], [S]).solve(2.0).certificate
    (trace, corner), dual = found.constraints, found.attributes["S"]
    assert_allclose(dual, [[trace, corner / 2], [corner / 2, trace]], atol=1e-6)
    assert np.linalg.eigvalsh(dual).min() > -1e-6 and trace + 2 * corner < 0
    problem = cp.Problem(cp.Minimize(0), [z == 3 + 4j, cp.abs(z) <= p])
    equal, size = Layer(problem, [p], [z]).solve(2.0).certificate.constraints
    assert abs(equal) <= size + 1e-6 and (np.conj(equal) * (3 + 4j)).real + 2 * size < 0


def test_invalid_arrays_are_named_given_the_problem():
    def build(q, upper, weight, c):
        domain = jb.Box(0.0, jnp.array([1.0, upper]))
        return jb.Problem(jb.Blocks(Q=q, c=jnp.array([1.0, c]), domain=domain, theta=jb.L1(weight)))

    lanes = np.where(np.eye(4), [-1, -1, -1, np.nan], 1)
    problems = jax.vmap(build)(*lanes.T)
    blank = jb.Solution(**dict.fromkeys(jb.Solution.__dataclass_fields__))
    for k, text in enumerate(
        [
            "Q is not positive semidefinite",
            "domain: lower must not exceed upper, first at [1]",
            "theta: weight must not be negative",
            "c holds NaN, first at [1]",
        ]
    ):
        status = np.eye(4, dtype=int)[k] * jb.Status.INVALID_DATA
        solution = jb._tree.replace(blank, status=status)
        assert solution.explain(problems).splitlines()[2:] == [f"  lane [{k}]: group 0: {text}"]
    with pytest.raises(ValueError, match="batch axes"):
        solution.check(build(1.0, 1.0, 1.0, 1.0))


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_verbose_says_when_the_phase_changes(charging, capsys, wrap):
    wrap(lambda feeders: charging(PRICE, feeders, 5.0, verbose=True))(FEEDERS[:2])
    jax.effects_barrier()
    phases = [line for line in capsys.readouterr().out.splitlines() if line.startswith("phase")]
    assert phases[:2] == ["phase: sGS-ADMM (2 of 2 lanes)", "phase: its polish (1 of 2 lanes)"]


@pytest.mark.slow
def test_too_many_active_bounds_do_not_send_a_gradient_to_the_interior_point():
    """A battery that is nearly full or empty looks so at `tol`, and its rows then conflict."""
    rng, price = np.random.default_rng(0), cp.Parameter(24)
    u, charge = cp.Variable((50, 24)), cp.Variable((50, 25), bounds=[0, 10])
    rows = [charge[:, 0] == rng.uniform(2, 8, 50), cp.diff(charge, axis=1) == 0.95 * u]
    cost = cp.sum(u @ price) + 0.05 * cp.sum_squares(u) + 2 * cp.max(cp.sum(u, axis=0))
    problem = cp.Problem(cp.Minimize(cost), [*rows, cp.abs(u) <= 2])
    prices, weights = np.float32(5 * rng.normal(size=(12, 24))), rng.normal(size=(12, 24))
    result, pull_back = Layer(problem, [price], [cp.sum(u, axis=0)]).vjp(prices)
    (gradient,), report = pull_back((weights,))
    assert (report.status == jb.DerivativeStatus.EXACT).all() and not report.interior_point.any()
    lane, step = int(result.solution.phases.polish.argmax()), 1e-4 * rng.normal(size=24)
    assert result.solution.phases.polish[lane] > 1

    def loss(change):
        price.value = prices[lane] + change
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        return u.value.sum(axis=0) @ weights[lane]

    assert gradient[lane] @ step == pytest.approx((loss(step) - loss(-step)) / 2, rel=1e-2)
