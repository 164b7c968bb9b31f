"""A layer solves the model that was written, or says why not."""

import copy
import gc
import pickle
import weakref

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy_models import clarabel, translated

import jaxblock as jb
from jaxblock.cvxpy import Layer

GAIN, MATRIX = np.array([1.0, 2.0, 0.5]), np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])


@pytest.fixture
def by_clarabel(monkeypatch):
    """Clarabel solves the problem in blocks, which costs no compilation."""
    monkeypatch.setattr("jaxblock.cvxpy.layer.solve", translated)


def found_before_solving(layer, *values):
    """The status that traced values decide, for each lane."""
    model, _ = layer._model(None)
    codes = jax.vmap(lambda *lane: model.build(list(lane))[2])(*map(jnp.asarray, values))
    return [jb.Status(code).name for code in codes.tolist()]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_equality_among_inequalities_has_one_right_side(dtype):
    rng = np.random.default_rng(0)
    power, demand = cp.Variable((14, 6), nonneg=True), cp.Parameter((14, 6))
    flows = rng.uniform(-0.3, 0.3, (20, 14)) @ (power - demand)
    rows = [cp.sum(power - demand, axis=0) == 0, flows <= 30]
    ramps = cp.diff(power, axis=1) <= 20
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(power)), [*rows, ramps]), [demand], [power])
    demands = rng.uniform(30, 100, (20, 14, 6)).astype(dtype)
    (group,) = jax.jit(jax.vmap(layer.problem))(demands).blocks
    lower, upper = np.asarray(group.b.lower), np.asarray(group.b.upper)
    equal = np.isfinite(lower)
    assert equal.sum() == 20 * 6 and np.array_equal(lower[equal], upper[equal])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_that_cross_by_rounding_are_equal(dtype):
    x, low, parts = cp.Variable(2), cp.Parameter(), cp.Parameter(3)
    rows = [x[0] >= low, x[0] <= cp.sum(parts), cp.sum(x) <= 1e9]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x)), rows), [low, parts], [x])
    eps = np.finfo(dtype).eps
    lanes = [
        (0.3 + eps, [0.3, 0, 0], "SOLVED"),
        (0.5, [1e3, -1e3, 0.5 - 1e3 * eps], "SOLVED"),
        (0, [-1e-9, 0, 0], "SOLVED"),
        (0, [-1e-3, 0, 0], "PRIMAL_INFEASIBLE"),
        (2e-12, [1e-12, 0, 0], "PRIMAL_INFEASIBLE"),
        (np.inf, [1, 0, 0], "PRIMAL_INFEASIBLE"),
        (0, [np.inf, 0, 0], "SOLVED"),
    ]
    lows, sums, expected = zip(*lanes, strict=True)
    assert found_before_solving(layer, dtype(lows), dtype(sums)) == list(expected)

    def upper(parts):
        return layer.problem(dtype(0.3 + eps), parts).blocks[0].domain.upper.min()

    value, slope = jax.value_and_grad(upper)(dtype([0.3, 0, 0]))
    assert value == dtype(0.3 + eps) and slope.tolist() == [1, 1, 1]


def test_a_right_side_whose_terms_cancel_is_zero():
    x, parts = cp.Variable(2, nonneg=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.sum(x) == cp.sum(parts)])
    layer = Layer(problem, [parts], [x])
    side = jax.value_and_grad(lambda parts: layer.problem(parts).blocks[0].b.sum())
    value, slope = side(np.array([0.3, -0.1, -0.2]))
    assert value == 0 and slope.tolist() == [1, 1, 1]
    assert side(np.array([3e-20, -1e-20, 0]))[0] == pytest.approx(2e-20, rel=1e-12, abs=0)


def with_old_values(cost):
    """A model with parameters that hold other values than the layer will be given."""
    x, a = cp.Variable(3), cp.Parameter(name="a", pos=True, value=1.0)
    P = cp.Parameter((3, 3), "P", PSD=True, value=np.eye(3))
    return x, cp.Problem(cp.Minimize(cost(x, a, P) - GAIN @ x))


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, a, P: cp.sum_squares(x) + cp.square(a) + cp.sum(cp.square(P - 1)),
        lambda x, a, P: cp.quad_form(x - a, P) + cp.quad_form(a * x, MATRIX),
        lambda x, a, P: (
            cp.quad_form(x, P) + cp.sum(cp.huber(x - cp.Variable(3, bounds=[P[0], 9]), a))
        ),
    ],
)
def test_no_old_value_is_kept(by_clarabel, cost):
    x, problem = with_old_values(cost)
    a, P = sorted(problem.parameters(), key=lambda parameter: parameter.size)
    result = Layer(problem, [a, P], [x]).solve(0.4, MATRIX)
    assert a.value == 1 and np.array_equal(P.value, np.eye(3))
    best, expected = cp.Variable(3), cp.Constant(MATRIX)
    plain = cp.Problem(cp.Minimize(cost(best, cp.Constant(0.4), expected) - GAIN @ best))
    assert result.objective == pytest.approx(clarabel(plain), abs=1e-6)
    np.testing.assert_allclose(result.variables[0], best.value, atol=1e-4)


@pytest.mark.parametrize(
    ("cost", "rule"),
    [
        (lambda x, a, P: cp.maximum(cp.quad_form(x, P), 1), "matrix of a quad_form"),
        (lambda x, a, P: cp.square(cp.quad_form(x, P)), "matrix of a quad_form"),
        (lambda x, a, P: cp.sum(cp.huber(x, cp.sqrt(a))), "affinely"),
        (lambda x, a, P: cp.norm(x - cp.Variable(bounds=[0, cp.sqrt(a)])), "the bounds of"),
        (
            lambda x, a, P: cp.perspective(cp.sum_squares(x - a), cp.Variable(nonneg=True)),
            "perspective",
        ),
        (lambda x, a, P: cp.transforms.indicator([cp.PowCone3D(*x, a / 4)]), "power cone"),
    ],
)
def test_a_parameter_that_cvxpy_would_fix_is_refused(cost, rule):
    x, problem = with_old_values(cost)
    with pytest.raises(ValueError, match=f"DPP.*{rule}"):
        Layer(problem, problem.parameters(), [x])


@pytest.mark.parametrize(
    ("declared", "good", "bad", "name"),
    [
        ({"diag": True}, [[1, 0], [0, 2]], [[1, 5], [5, 2]], "diagonal"),
        ({"sparsity": ([0, 1], [1, 1])}, [[0, 1], [0, 2]], [[0, 1], [np.nan, 2]], "zero outside"),
        ({"symmetric": True}, [[0, 1 + 1e-7], [1, 0]], [[1, 2], [1, 1]], "symmetric"),
        ({"PSD": True}, np.outer([0.3, 0.7], [0.3, 0.7]), [[1e4, 0], [0, -0.1]], "positive semi"),
        ({"NSD": True}, np.zeros((2, 2)), [[-1, 2], [2, -1]], "negative semi"),
        ({"nonneg": True}, [[0, -1e-12], [1, 1]], [[0, -1e-6], [1, 1e9]], "nonnegative"),
        ({"bounds": [0.1, 0.7]}, [[0.1, 0.7]] * 2, [[0.1, 0.71]] * 2, "within bounds"),
        ({"integer": True}, [[1, -2], [0, 3]], [[1, 2.5], [0, 3]], "integer"),
        ({"boolean": True}, [[1, 0], [0, 1]], [[1, 2], [0, 1]], "boolean"),
    ],
)
def test_a_value_must_have_its_attributes(declared, good, bad, name):
    X, P = cp.Variable((2, 2)), cp.Parameter((2, 2), "P", **declared)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - P))), [P], [X])
    values = np.float32([good, bad])
    (group,) = layer.problem(values[0]).blocks
    np.testing.assert_allclose(group.c.ravel(), -2 * values[0].ravel("F"), atol=1e-6)
    for call in layer, lambda values: jax.jit(lambda: layer(values))():
        with pytest.raises(ValueError, match=f"P is declared {name}"):
            call(values)
    assert found_before_solving(layer, values) == ["SOLVED", "INVALID_DATA"]


def test_smoothing_squares_each_of_the_models_variables_and_no_other(by_clarabel):
    x, y, room = cp.Variable(3), cp.Variable(), cp.Variable()
    S, price = cp.Variable((2, 2), symmetric=True), cp.Parameter(3, value=GAIN)
    gain = price @ x - cp.max(x) - cp.norm(2 * x - price) / 4 + S[0, 1] - cp.square(x[2] - 3)
    rows = [y == 3 * x[0] + price[1], x[1] <= room, room <= 7, cp.trace(S) == 1]
    variables = [x, y, room, S]
    layer = Layer(cp.Problem(cp.Maximize(gain), rows), [price], variables)
    result = layer.solve(GAIN, smoothing=0.6)
    smoothed = cp.Problem(cp.Maximize(gain - 0.3 * sum(map(cp.sum_squares, variables))), rows)
    assert result.objective == pytest.approx(clarabel(smoothed), abs=1e-6)
    expected = [v.value for v in variables] + [row.dual_value for row in rows]
    for got, wanted in zip(result.variables + result.duals, expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=2e-4)
    for bad in -1.0, np.ones(2):
        with pytest.raises(ValueError, match="smoothing must be a nonnegative scalar"):
            layer(GAIN, smoothing=bad)


def test_failed_lanes_add_nothing_to_a_shared_gradient():
    x, wish, total = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter()
    cap, extra = cp.Parameter(), cp.Parameter(nonneg=True)
    rows = [cp.sum(x) == total, x <= cap]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - wish - extra)), rows)
    layer = Layer(problem, [wish, cap, total, extra], [x])
    lanes = [
        (1, 1, 0, "SOLVED"),
        (1, 9, 0, "PRIMAL_INFEASIBLE"),
        (-1, 1, 0, "PRIMAL_INFEASIBLE"),
        (np.nan, 1, 0, "NUMERICAL_ERROR"),
        (1, 1, np.inf, "NUMERICAL_ERROR"),
        (1, 1, -1, "INVALID_DATA"),
    ]
    *values, expected = zip(*lanes, strict=True)

    def loss(wish, *values):
        result = layer.solve(wish, *values)
        each = result.objective + result.variables[0][:, 0] ** 2 + result.duals[0]
        return jnp.where(result.status == jb.Status.SOLVED, each, 0).sum(), result.status

    gradient = jax.jit(jax.grad(loss, (0, 1, 2, 3), has_aux=True))
    (shared, *own), status = gradient(np.array([0.3, 0.4, 0.2]), *np.array(values, float))
    assert [jb.Status(code).name for code in status.tolist()] == list(expected)
    # In the first lane x = wish + (1 - sum(wish)) / 3, and the dual is 2 (sum(wish) - 1) / 3.
    right = -0.2 / 3 + 2 / 3 * (np.eye(3)[0] - 1 / 3) + 2 / 3
    np.testing.assert_allclose(shared, right, atol=1e-4)
    assert not np.array(own)[:, 1:].any()


def storage():
    u, level, start = cp.Variable(6), cp.Variable(7), cp.Parameter()
    rows = [level[0] == start, level[1:] == level[:-1] + 0.95 * u, level >= 0, cp.abs(u) <= 2]
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(u + 1)), rows), [start], [u])


def test_x64_may_change_between_calls(by_clarabel):
    layer = storage()
    for x64, dtype in (True, np.float64), (False, np.float32), (True, np.float64):
        with jax.enable_x64(x64):
            (u,) = layer(2.85)
        assert u.dtype == dtype
        np.testing.assert_allclose(np.asarray(u), -0.5, atol=1e-4)


def test_a_layer_is_copied_and_freed(by_clarabel):
    layer = storage()
    for twin in layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        np.testing.assert_allclose(twin(2.85)[0], -0.5, atol=1e-4)
    model, _ = layer._model(None)
    references = [weakref.ref(part) for part in (layer, model.program, model.build, model.read)]
    del layer, model
    gc.collect()
    assert [reference() for reference in references] == [None] * 4
