"""CVXPY problems as JAX functions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy_models import CONES, MODELS, answers, clarabel, translated

import jaxblock as jb
from bench.families import FAMILIES
from jaxblock.cvxpy import Layer


def layer_of(problem, **options):
    parameters = problem.parameters()
    return Layer(problem, parameters, problem.variables(), **options), [p.value for p in parameters]


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_are_translated_right(monkeypatch, name):
    monkeypatch.setattr("jaxblock.cvxpy.layer.solve", translated)
    problem = MODELS[name]()
    layer, values = layer_of(problem)
    result = layer.solve(*values)
    assert result.objective == pytest.approx(clarabel(problem), abs=1e-6)
    ours = jax.tree.leaves((result.variables, result.duals))
    for got, expected in zip(ours, answers(problem), strict=True):
        assert got.shape == np.shape(expected)
        np.testing.assert_allclose(got, expected, atol=2e-4)


@pytest.mark.parametrize(
    "model", [CONES[0], *(pytest.param(model, marks=pytest.mark.slow) for model in CONES[1:])]
)
def test_gradients_match_differences_on_clarabel(model):
    problem, rng = model(), np.random.default_rng(0)
    (layer, values), value = layer_of(problem, tol=1e-9), clarabel(problem)
    weights = [rng.normal(size=np.shape(part)) for part in [*answers(problem), value]]

    def weighted(parts):
        return sum((w * part).sum() for w, part in zip(weights, parts, strict=True))

    def loss(values):
        result = layer.solve(*values)
        return weighted(jax.tree.leaves(result[:3])), result.status

    def reference(k, change):
        for j, parameter in enumerate(problem.parameters()):
            parameter.value = values[j] + (change if j == k else 0)
        value = clarabel(problem)
        return weighted([*answers(problem), value])

    (got, status), gradients = jax.jit(jax.value_and_grad(loss, has_aux=True))(values)
    assert status == jb.Status.SOLVED and got == pytest.approx(reference(0, 0), abs=1e-3)
    for k, gradient in enumerate(gradients):
        step = 5e-3 * rng.uniform(-1, 1, gradient.shape)
        slope = (reference(k, step) - reference(k, -step)) / 1e-2
        assert (gradient * step).sum() / 5e-3 == pytest.approx(slope, rel=1e-2, abs=5e-3)


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.slow) for m in ("sgs-admm", "alm"))]
)
def test_a_tall_regression_is_factorised_on_its_short_side(method):
    rng, w, y = np.random.default_rng(0), cp.Variable(10), cp.Parameter(2000)
    X = rng.normal(size=(2000, 10))
    y.value = X @ rng.normal(size=10) + rng.standard_t(2, 2000)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ w - y))))
    layer, _ = Layer(problem, [y], [w], method=method), clarabel(problem)
    factors = jax.eval_shape(lambda: jb.factorize(layer.problem(y.value)))
    assert sum(leaf.size for leaf in jax.tree.leaves(factors)) < 2 * X.size
    np.testing.assert_allclose(layer.solve(y.value).check().variables[0], w.value, atol=1e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_equal_blocks_come_out_as_their_array_form(name):
    family = FAMILIES[name](1)
    problem, c, x = family.in_cvxpy()
    (got,), (wanted,) = (
        Layer(problem, [c], [x]).problem(family.c[0]).blocks,
        family.in_arrays(family.c[0]).blocks,
    )
    assert (got.count, got.size, got.rows) == (wanted.count, wanted.size, wanted.rows)
    assert isinstance(got.domain, jb.Box) and not isinstance(got.b, jb.Box)
    for ours, theirs in (got.Q, wanted.Q), (got.A, wanted.A), (got.D, wanted.D):
        ours, theirs = (jnp.diag(M.d) if isinstance(M, jb.Diagonal) else M for M in (ours, theirs))
        np.testing.assert_allclose(np.abs(ours), np.abs(theirs))


def test_only_what_a_batched_parameter_touches_is_batched():
    layer, values = layer_of(CONES[0]())
    seen = []

    def spy(target):
        seen.append(layer.problem(*[target if v.shape == (4, 3) else v for v in values]))

    jax.vmap(spy)(np.ones((2, 4, 3)))
    leaves = jax.tree.leaves_with_path(seen[0])
    traced = [jax.tree_util.keystr(k) for k, v in leaves if isinstance(v, jax.core.Tracer)]
    assert traced == [".blocks[0].c"]


def test_a_symmetric_parameter_has_a_symmetric_gradient():
    S, x = cp.Parameter((2, 2), symmetric=True), cp.Variable(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x) + S[0] @ x)), [S], [x])
    gradient = jax.grad(lambda S: layer.problem(S).blocks[0].c.sum())(np.eye(2))
    np.testing.assert_allclose(gradient, [[1, 0.5], [0.5, 0]])


@pytest.fixture(scope="module")
def capped():
    """The nearest point to `target` that sums to 1, within `[0, cap]`."""
    x, target, cap = (
        cp.Variable(3),
        cp.Parameter(3, "target"),
        cp.Parameter(name="cap", nonneg=True),
    )
    total = cp.sum(x) == 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [total, x >= 0.1, x <= cap])
    return Layer(problem, [target, cap], [x, total.dual_variables[0]])


TARGET, NEAREST = np.float32([0.1, 0.7, 0.5]), np.array([0.1, 0.55, 0.35])


def test_batches_statuses_and_warm_starts_in_float32(capped):
    caps = np.float32([[1.0], [0.2], [0.05], [-1.0]])
    result = jax.jit(capped.solve)(np.stack([TARGET, TARGET[::-1]]), caps)
    x, price = result.variables
    assert (x.shape, x.dtype, price.shape) == ((4, 2, 3), jnp.float32, (4, 2))
    expected = ["SOLVED", "PRIMAL_INFEASIBLE", "PRIMAL_INFEASIBLE", "INVALID_DATA"]
    assert [jb.Status(code).name for code in result.status[:, 0].tolist()] == expected
    np.testing.assert_allclose(x[0], [NEAREST, NEAREST[::-1]], atol=1e-3)
    np.testing.assert_allclose([price[0], result.duals[0][0]], 0.3, atol=1e-3)
    assert np.isnan(x[1:]).all() and np.isnan(result.objective[1:]).all()
    with pytest.raises(RuntimeError, match="PRIMAL_INFEASIBLE"):
        result.check()
    first = jax.tree.map(lambda leaf: leaf[0], result)
    again = capped.solve(np.stack([TARGET, TARGET[::-1]]), 1.0, warm_start=first, tol=1e-3).check()
    assert (again.solution.iterations <= first.solution.iterations).all()


@pytest.mark.slow
def test_export(capped):
    pytest.importorskip("flatbuffers")
    exported = jax.export.export(jax.jit(lambda target: capped(target, 1.0)))(TARGET)
    x, _ = jax.export.deserialize(exported.serialize()).call(TARGET)
    np.testing.assert_allclose(x, NEAREST, atol=1e-3)


@pytest.mark.slow
def test_inside_equinox_and_flax_modules(capped):
    eqx, nn = pytest.importorskip("equinox"), pytest.importorskip("flax.linen")

    class Equinox(eqx.Module):
        bias: jax.Array
        layer: Layer

        def __call__(self):
            return self.layer(self.bias, 1.0)[0][1]

    class Flax(nn.Module):
        layer: Layer

        @nn.compact
        def __call__(self):
            return self.layer(self.param("bias", lambda _: TARGET), 1.0)[0][1]

    first = jax.grad(lambda model: model())(Equinox(jnp.array(TARGET), capped)).bias
    second = jax.grad(Flax(capped).apply)({"params": {"bias": TARGET}})["params"]["bias"]
    np.testing.assert_allclose([first, second], [[0, 0.5, -0.5]] * 2, atol=1e-3)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ((TARGET,), {}, r"a value for each of \[target, cap\], not 1"),
        ((TARGET[:2], 1.0), {}, r"target has shape \(2,\), but must end in \(3,\)"),
        ((np.ones((2, 3)), np.ones(4)), {}, "do not broadcast"),
        ((TARGET, -1.0), {}, "cap is declared nonnegative"),
        ((TARGET, 1.0), {"eps": 1e-3}, "unknown option 'eps'"),
    ],
)
def test_bad_calls(capped, values, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        capped(*values, **options)


def test_bad_models():
    x, a, b = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="b")
    cost = cp.Minimize(cp.square(x - a))
    for problem, parameters, variables, message in [
        (cp.Problem(cost, [a * b * x <= 1]), [a, b], [x], "DPP, and this part is not: a . b . x"),
        (cp.Problem(cost, [x <= b]), [a], [x], r"each of the problem's once: \[a, b\]"),
        (cp.Problem(cost), [a], [x + cp.Variable()], "not a variable of the problem"),
        (cp.Problem(cost, [x == cp.Variable(integer=True)]), [a], [x], "integer"),
        (cp.Problem(cost, [x == np.inf]), [a], [x], "infinite right side"),
    ]:
        with pytest.raises(ValueError, match=message):
            Layer(problem, parameters, variables)
    with pytest.raises(cp.error.DCPError):
        Layer(cp.Problem(cp.Maximize(cp.square(x - a))), [a], [x])


def test_blocks_are_found_where_most_rows_link():
    family = FAMILIES["charging"](1, cars=20)
    problem, c, x = family.in_cvxpy()
    assert Layer(problem, [c], [x]).describe().endswith("(20 of 1 x 24) and 24 linking rows")


@pytest.mark.parametrize(("ridge", "size"), [(0.1, 4), (1e-9, 6)])
def test_a_factor_is_multiplied_out_unless_that_is_ill_conditioned(ridge, size):
    x, c, F = cp.Variable((8, 4)), cp.Parameter(4), np.random.default_rng(0).normal(size=(4, 2))
    cost = cp.sum_squares(x @ F) + ridge * cp.sum_squares(x) + cp.sum(x @ c)
    layer = Layer(cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=1) == 1, x >= 0]), [c], [x])
    (group,) = layer.problem(np.ones(4)).blocks
    assert (group.count, group.size) == (8, size)


def test_a_layer_takes_constants_under_jit():
    x, p = cp.Variable(2), cp.Parameter(2)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), [p], [x], method="sgs-admm")
    wish = jnp.array([1.0, 2.0])
    np.testing.assert_allclose(jax.jit(lambda w: w * layer(wish)[0])(2.0), [2, 4], atol=1e-3)
