"""Geometric and complex models, expressions as outputs, names, and starts from variables."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy_models import MODELS, answers, clarabel, parameter, translated
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.cvxpy import Layer


@pytest.fixture
def by_clarabel(monkeypatch):
    """Clarabel solves the problem in blocks, which costs no compilation."""
    monkeypatch.setattr("jaxblock.cvxpy.layer.solve", translated)


def complex_parameter(*shape, seed=0, **attributes):
    real, imag = np.random.default_rng(seed).normal(size=(2, *shape))
    value = 1j * imag if attributes.get("imag") else real + 1j * imag
    value = value + value.conj().T if attributes.get("hermitian") else value
    return cp.Parameter(shape, value=value, **attributes or {"complex": True})


def box():
    """`power` is an exponent and a factor, and a bound holds a parameter."""
    x, surface, power = cp.Variable(3, pos=True), parameter(pos=True), parameter(seed=1, pos=True)
    y = cp.Variable(pos=True, bounds=[0.01, parameter(seed=2, pos=True) / 4])
    walls = 2 * (x[0] * x[1] + x[1] * x[2] + x[0] * x[2])
    rows = [walls <= 9 * surface, x[0] ** power * y == power * x[1] / 3]
    return cp.Problem(cp.Maximize(cp.prod(x) * y**2), [*rows, cp.maximum(x[2], y) <= 0.9])


def hermitian():
    X, C = cp.Variable((3, 3), hermitian=True), complex_parameter(3, 3, hermitian=True)
    rows = [X >> 0, cp.real(cp.trace(X)) == parameter(), X[0, 1] == 0.02 + 0.05j]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), rows)


def beams():
    z, w, t = cp.Variable((2, 2), complex=True), cp.Variable(2, imag=True), cp.Variable()
    cost = cp.sum_squares(z - complex_parameter(2, 2)) + cp.sum_squares(w - 1 - 1j) + cp.square(t)
    rows = [complex_parameter(2, seed=1) @ z == w + 1, cp.abs(z[0, 0]) <= 0.1]
    rows.append(w[0] == complex_parameter(seed=2, imag=True))
    return cp.Problem(cp.Minimize(cost + cp.abs(z[1, 1] - t)), rows)


def layer_of(problem, outputs=None, **options):
    parameters, gp = problem.parameters(), not problem.is_dcp()
    layer = Layer(problem, parameters, outputs or problem.variables(), gp=gp, **options)
    return layer, [p.value for p in parameters]


def reference(problem):
    if any(isinstance(row, cp.PSD) and row.is_complex() for row in problem.constraints):
        # CVXPY reads half of the real dual, and only SCS keeps the two halves equal.
        return problem.solve(cp.SCS, eps=1e-10)
    if problem.is_dcp():
        return clarabel(problem)
    return problem.solve(cp.CLARABEL, gp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10)


@pytest.mark.parametrize("model", [box, hermitian, beams])
def test_values_and_duals_are_cvxpys(by_clarabel, model):
    problem = model()
    layer, values = layer_of(problem)
    result = pickle.loads(pickle.dumps(layer)).solve(*values)
    assert result.objective == pytest.approx(reference(problem), abs=1e-6)
    ours = jax.tree.leaves((result.variables, result.duals))
    for got, expected in zip(ours, answers(problem), strict=True):
        assert got.shape == np.shape(expected)
        assert_allclose(got, expected, atol=3e-4)


def test_a_complex_cone_has_a_complex_dual(by_clarabel):
    z, wish = cp.Variable(2, complex=True), complex_parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - wish)), [cp.SOC(cp.Constant(0.1), z)])
    result = Layer(problem, [wish], [z]).solve(wish.value)
    (got,), ((size, dual),) = result.variables, result.duals
    assert_allclose(got, 0.1 * wish.value / np.linalg.norm(wish.value), atol=1e-4)
    assert_allclose(dual.ravel(), 2 * (got - wish.value), atol=1e-3)
    assert_allclose(size, np.linalg.norm(dual), atol=1e-3)


def test_smoothing_squares_the_moduli(by_clarabel):
    problem = hermitian()
    (layer, values), (X,) = layer_of(problem), problem.variables()
    cost = cp.Minimize(problem.objective.expr + 2 * cp.sum_squares(X))
    clarabel(cp.Problem(cost, problem.constraints))
    assert_allclose(layer(*values, smoothing=4.0)[0], X.value, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [box, hermitian, beams])
def test_gradients_match_differences(model):
    problem, rng = model(), np.random.default_rng(0)
    (layer, values), value = layer_of(problem, tol=1e-8), reference(problem)
    shapes = map(np.shape, [*answers(problem), value])
    weights = [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]

    def weighted(parts):
        return sum((w * part).sum() for w, part in zip(weights, parts, strict=True)).real

    def moved(k, change):
        for j, own in enumerate(problem.parameters()):
            own.value = values[j] + (change if j == k else 0)
        value = reference(problem)
        return weighted([*answers(problem), value])

    gradients = jax.jit(jax.grad(lambda v: weighted(jax.tree.leaves(layer.solve(*v)[:3]))))(values)
    for k, (own, gradient) in enumerate(zip(problem.parameters(), gradients, strict=True)):
        step = rng.uniform(-1, 1, own.shape) + 1j * rng.uniform(-1, 1, own.shape)
        step = 4e-3 * own.project(step if own.is_complex() else abs(step))
        slope = (moved(k, step) - moved(k, -step)) / 8e-3
        assert (gradient * step).sum().real / 4e-3 == pytest.approx(slope, rel=2e-2, abs=1e-2)
        if own.attributes["hermitian"]:
            assert_allclose(gradient, gradient.conj().T, atol=1e-9)


def test_values_that_break_the_new_attributes():
    H = cp.Parameter((2, 2), "H", hermitian=True)
    w, size = cp.Parameter(name="w", imag=True), cp.Parameter(name="size", pos=True)
    z, x = cp.Variable((2, 2), complex=True), cp.Variable(pos=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(z - H - w))), [H, w], [z])
    with pytest.raises(ValueError, match="H is declared Hermitian"):
        layer(np.array([[1, 1j], [1j, 1]]), 1j)
    with pytest.raises(ValueError, match="w is declared imaginary"):
        layer(np.eye(2), 1 + 1j)
    assert layer.problem(np.eye(2, dtype="c8"), np.complex64(1j)).blocks[0].c.dtype == np.float32
    geometric = cp.Problem(cp.Minimize(x + size / x))
    with pytest.raises(ValueError, match="size is declared positive"):
        Layer(geometric, [size], [x], gp=True)(0.0)
    with pytest.raises(cp.error.DCPError, match="gp=True"):
        Layer(geometric, [size], [x])
    with pytest.raises(cp.error.DGPError):
        Layer(cp.Problem(cp.Minimize(x - size)), [size], [x], gp=True)
    with pytest.raises(ValueError, match="DPP"):
        Layer(cp.Problem(cp.Minimize(x + (size / x) ** size)), [size], [x], gp=True)


def test_expressions_have_cvxpys_values(by_clarabel):
    X, z = cp.Variable((2, 3)), cp.Variable(2, complex=True)
    P, p, x = parameter(2, 3), parameter(3, seed=1), X[0]
    row, S = cp.sum(X) <= 4, X @ X.T
    cost = cp.sum_squares(X - P) + cp.sum_squares(z - 1 - 2j * p[:2])
    thin = sp.csr_array(np.eye(4, 2) + np.eye(4, 2, -1))
    outputs = [
        *(cost, p, X.T, X[::-1, [0, 2]], X @ p, thin @ X, X.T @ thin.T, cp.multiply(X, p) / 3 - 1),
        *(cp.sum(X, axis=1, keepdims=True), cp.cumsum(X, axis=1), cp.diff(x), cp.trace(S)),
        *(cp.reshape(X, (3, 2), order="F"), cp.vec(X, order="C"), cp.hstack([x, p, [1.0]])),
        *(cp.diag(x), cp.upper_tri(S), cp.kron(np.ones((2, 1)), X), cp.convolve([1, 2], x)),
        *(
            cp.norm(X, "fro"),
            cp.norm(X, 2, axis=0),
            cp.norm1(x - p),
            cp.norm_inf(x),
            cp.pnorm(x, 3),
        ),
        *(cp.max(X, axis=0), cp.min(X), cp.pos(x - p), cp.minimum(x, p), cp.huber(x, 0.5)),
        *(cp.sqrt(p), cp.square(x - 9), cp.inv_pos(p), cp.entr(p), cp.log_sum_exp(X, axis=1)),
        *(cp.kl_div(p, p[::-1]), cp.logistic(x), cp.exp(x), cp.log(p), cp.prod(x), cp.mean(X)),
        *(cp.quad_form(x, np.eye(3) + 1), cp.sigma_max(X), cp.normNuc(X), cp.lambda_max(S)),
        *(cp.log_det(S), cp.abs(z), cp.conj(z) @ X * 1j, cp.real(z), cp.imag(z), z[::-1]),
        *(thin @ z, cp.hstack([z, x]), row.dual_variables[0] * (cp.sum(X) + 1)),
    ]
    problem = cp.Problem(cp.Minimize(cost), [row])
    layer, values = layer_of(problem, outputs)
    clarabel(problem)
    for got, output in zip(layer(*values), outputs, strict=True):
        assert got.shape == output.shape
        assert_allclose(got, np.reshape(output.value, got.shape), atol=2e-4, err_msg=str(output))
    with pytest.raises(ValueError, match="cannot evaluate dotsort"):
        layer_of(problem, [cp.dotsort(x, [1, 2])])


def test_an_expression_of_a_geometric_program_is_in_its_own_units(by_clarabel):
    problem = box()
    layer, values = layer_of(problem, [problem.objective.expr, problem.constraints[0].args[1]])
    assert_allclose(layer(*values), [reference(problem), 9 * parameter().value], rtol=1e-5)


def test_parameters_by_name_and_options_from_cvxpylayers(by_clarabel):
    x, a, b = cp.Variable(), cp.Parameter(name="a"), cp.Parameter(name="b")
    tol = cp.Parameter(name="tol")
    problem = cp.Problem(cp.Minimize(cp.square(x - tol - 2 * a - 4 * b)))
    layer = Layer(problem, [tol, a, b], [x])
    assert_allclose([layer(1.0, b=1.0, a=0.0), layer(1.0, 0.0, b=1.0, tol=1e-6)], 5, atol=1e-5)
    for values, options, message in [
        ((1.0, 2.0), {"a": 1.0}, "a is given twice"),
        ((), {"tol": 1.0, "a": 1.0, "b": 1.0}, "tol is missing, and must come by position"),
        ((1.0, 2.0), {"c": 1.0}, r"unknown option 'c'.*parameters \[tol, a, b\]"),
        ((1.0,) * 3, {"solver_args": {"eps": 1e-8}}, r"as in layer\(\*values, tol="),
        ((1.0,) * 3, {"warm_start": True}, "warm_start=result"),
    ]:
        with pytest.raises(TypeError, match=message):
            layer(*values, **options)
    with pytest.raises(TypeError, match="solver_args is not an option"):
        Layer(problem, [tol, a, b], [x], solver_args={})


def helpers():
    """Helpers for `max`, `abs` and a square, and a kept atom of an affine argument."""
    x, c = cp.Variable(4), parameter(4)
    cost = cp.max(x) + cp.norm1(x - c) + cp.sum_squares(x) - cp.sum(cp.log(2 * x + x[::-1] + c))
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 2])


@pytest.mark.parametrize(
    "model", [helpers, hermitian, MODELS["quadratic"], MODELS["semidefinite"], MODELS["power"]]
)
def test_a_start_from_the_optimal_variables_is_the_optimal_point(monkeypatch, model):
    problem, seen = model(), []
    (layer, values), _ = layer_of(problem), reference(problem)
    given = {own: own.value for own in problem.variables()}
    blocks = layer.problem(*values)
    best = jb.solve(blocks, tol=1e-9) if model is helpers else translated(blocks)
    monkeypatch.setattr(
        "jaxblock.cvxpy.layer.solve", lambda _, warm_start: seen.append(warm_start) or best
    )
    for start in given, {own.name(): a for own, a in given.items()}, tuple(given.values()):
        layer(*values, warm_start=start)
    assert all(jax.tree.all(jax.tree.map(np.array_equal, seen[0], own)) for own in seen)
    for got, expected in zip(seen[0].x, best.x, strict=True):
        assert_allclose(got, expected, atol=3e-4)


def test_bad_starts():
    layer, values = layer_of(helpers())
    name = layer._form.names.variables[0].name
    for start, message in [
        ({"y": 1.0}, "y is not among the variables"),
        ({name: jnp.ones(3)}, r"must end in \(4,\)"),
        ({name: jnp.ones((2, 4))}, "batch axes"),
        ((1.0, 2.0), "2 values, for 1 outputs"),
        ({}, "no value"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(*values, warm_start=start)
