"""The smooth atoms that a layer keeps as functions."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy_models import answers, clarabel, parameter
from numpy.testing import assert_allclose
from scipy import special
from scipy.optimize import minimize_scalar

import jaxblock as jb
from jaxblock.cvxpy import Layer
from jaxblock.prox import atoms

WEIGHTS, U, SIGMA = np.array([[0, 0, 0.3, 2, 5, 1]]).T, np.array([[-1, 2, -3, 0, 4, 0.2]]).T, 0.7
TWINS = {
    "log": (atoms.NegativeLog(WEIGHTS), lambda x: -np.log(x), 0),
    "exp": (atoms.Exponential(WEIGHTS), np.exp, -9),
    "logistic": (atoms.Logistic(WEIGHTS), lambda x: np.log1p(np.exp(x)), -9),
    "huber": (atoms.Huber(WEIGHTS, 0.4), lambda x: 2 * special.huber(0.4, x), -9),
    "root": (atoms.Power(WEIGHTS, 0.3), lambda x: -(x**0.3), 0),
    "power": (atoms.Power(WEIGHTS, 1.5), lambda x: x**1.5, 0),
    "inverse": (atoms.Power(WEIGHTS, -1.0), lambda x: 1 / x, 0),
}


def naive_prox(f, weight, u, lower, upper):
    def cost(x):
        return weight * f(x) + (x - u) ** 2 / (2 * SIGMA)

    return minimize_scalar(cost, bounds=(lower, upper), options={"xatol": 1e-10}).x


@pytest.mark.parametrize("name", TWINS)
def test_each_prox_is_that_of_its_twin_alone_and_among_others(name):
    function, f, lower = TWINS[name]
    expected = [naive_prox(f, w, u, lower, 1.5) for w, u in np.c_[WEIGHTS, U]]
    x = jax.jit(lambda function: function.prox(U, SIGMA, (None, 1.5)))(function)
    assert_allclose(x[:, 0], expected, atol=1e-6)
    assert_allclose(function.value(x)[2:], WEIGHTS[2:] * f(np.maximum(x[2:], lower)), rtol=1e-12)

    kinds = np.array([[1.0, -1, 1, 1, 0, 1]]).T
    x = atoms.Mixed((TWINS["huber"][0], function), kinds).prox(U, SIGMA, (None, 1.5))
    expected[1], expected[4] = 1.5, naive_prox(TWINS["huber"][1], 5, 4, -9, 1.5)
    assert_allclose(x[:, 0], expected, atol=1e-6)


CONVEX = {
    "log": lambda a: -cp.log(a),
    "log1p": lambda a: -cp.log1p(a),
    "entr": lambda a: -cp.entr(a),
    "exp": cp.exp,
    "logistic": cp.logistic,
    "huber": lambda a: cp.huber(a - 1, 0.2),
    "sqrt": lambda a: -cp.sqrt(a),
    "inv_pos": cp.inv_pos,
    "power": lambda a: cp.power(a, 1.5),
    "kl_div": lambda a: cp.kl_div(a, np.linspace(0.5, 2, a.size)),
    "rel_entr": lambda a: cp.rel_entr(np.linspace(0.5, 2, a.size), a),
}


def random_model(seed, names=None):
    """Feasible near x = 1. Each atom has a parameter in its weight or in its argument."""
    rng, x = np.random.default_rng(seed), cp.Variable((5, 4), nonneg=bool(seed % 2))
    cost = cp.sum(cp.multiply(parameter(5, 4, seed=seed, low=-1), x)) + cp.sum_squares(x) / 20
    for k, name in enumerate(names or rng.choice(list(CONVEX), rng.integers(1, 4))):
        argument = [x[:, k % 4], x @ rng.dirichlet(np.ones(4)), 2 * x[:, k % 4] - 1][
            rng.integers(3)
        ]
        if rng.random() < 0.5:
            cost += parameter(5, seed=k, nonneg=True) @ CONVEX[name](argument)
        else:
            cost += rng.uniform(0.2, 2, 5) @ CONVEX[name](argument + parameter(seed=k) / 10)
    rows = [cp.sum(x, axis=1) == 4 + parameter(5, seed=9) / 10, cp.sum(x[:, 0]) <= 5.5, x <= 2.5]
    return cp.Problem(cp.Maximize(-cost) if seed % 3 else cp.Minimize(cost), rows)


@pytest.mark.parametrize(
    ("seed", "names", "dtype"),
    [
        (1, ["log", "huber", "kl_div", "sqrt", "logistic"], np.float32),
        *(
            pytest.param(seed, None, [float, np.float32][seed % 4 < 2], marks=pytest.mark.slow)
            for seed in range(16)
        ),
    ],
)
def test_values_duals_and_gradients_are_clarabels(seed, names, dtype):
    problem, rng = random_model(seed, names), np.random.default_rng(seed)
    parameters, value = problem.parameters(), clarabel(problem)
    layer, expected = Layer(problem, parameters, problem.variables()), [*answers(problem), value]
    assert "functions" in layer.describe()
    weights = [rng.normal(size=np.shape(part)) for part in expected]
    values = [np.asarray(p.value) for p in parameters]
    moves = [rng.uniform(-1, 1, p.shape) for p in parameters]

    def weighted(parts):
        return sum((w * part).sum() for w, part in zip(weights, parts, strict=True))

    def ours(t):
        result = layer.solve(
            *((a + t * d).astype(dtype) for a, d in zip(values, moves, strict=True))
        )
        return weighted(jax.tree.leaves(result[:3])), result

    def reference(t):
        for p, a, d in zip(parameters, values, moves, strict=True):
            p.value = a + t * d
        value = clarabel(problem)
        return weighted([*answers(problem), value])

    slope, result = jax.grad(ours, has_aux=True)(0.0)
    for got, wanted in zip(jax.tree.leaves(result.check()[:3]), expected, strict=True):
        assert_allclose(got, wanted, atol=1e-3, rtol=1e-3)
    # A kink may lie within a step. Then only the other side, or a shorter step, has the slope.
    steps = (5e-3, 0), (0, -5e-3), (5e-4, -5e-4)
    differences = ((reference(a) - reference(b)) / (a - b) for a, b in steps)
    assert any(slope == pytest.approx(own, rel=0.02, abs=0.02) for own in differences)


def test_a_plain_variable_carries_one_function_itself():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    (group,) = Layer(problem, [], [x]).problem().blocks
    assert isinstance(group.theta, jb.Entropy) and (group.size, group.rows) == (4, 1)
    both = cp.Problem(cp.Maximize(cp.sum(cp.entr(x) + cp.log(x))), [cp.sum(x) == 1])
    assert "5 rows and 8 columns and functions (4 NegativeLog, 4 Entropy)" in repr(
        Layer(both, [], [x])
    )


def test_beside_a_cone_the_atoms_go_to_cones():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.norm(x) <= 1])
    assert Layer(problem, [], [x]).describe().startswith("conic program")


def test_an_atoms_domain_is_a_constraint():
    x, weight, total = cp.Variable(3), cp.Parameter(3, nonneg=True), cp.Parameter()
    cost = weight @ cp.log(x) - x[2]
    layer = Layer(cp.Problem(cp.Maximize(cost), [cp.sum(x) == total]), [weight, total], [x])
    assert_allclose(layer(np.array([1.0, 3, 0]), 2.0)[0], [0.5, 1.5, 0], atol=1e-5)
    assert layer.solve(np.ones(3), -1.0).status == jb.Status.PRIMAL_INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atom", "dtype"), [(cp.entr, np.float32), (cp.entr, float), (cp.sqrt, float)]
)
def test_rows_that_force_an_entry_to_the_edge_of_its_domain(atom, dtype):
    plan, sides = cp.Variable((3, 3)), cp.Parameter(3)
    rows = [cp.sum(plan, axis=0) == sides, cp.sum(plan, axis=1) == 1 / 3]
    layer = Layer(cp.Problem(cp.Maximize(cp.sum(atom(plan))), rows), [sides], [plan])
    result = layer.solve(np.array([0.25, 0.75, 0], dtype)).check()
    assert_allclose(result.variables[0], np.tile([0.25, 0.75, 0], (3, 1)) / 3, atol=1e-3)


@pytest.mark.slow
def test_a_cost_that_falls_for_ever_is_unbounded_only_if_it_has_no_limit():
    x, slope = cp.Variable(2), cp.Parameter(2)

    def statuses(atom):
        layer = Layer(cp.Problem(cp.Minimize(cp.sum(atom) + slope @ x)), [slope], [x])
        return [layer.solve(np.full(2, c), max_iter=3000).status for c in (0.0, -1.0)]

    limited, unlimited = statuses(cp.inv_pos(x))
    assert limited != jb.Status.DUAL_INFEASIBLE == unlimited
    assert jb.Status.SOLVED not in statuses(-cp.log(x))


@pytest.mark.slow
def test_a_threshold_may_be_a_parameter_and_smoothing_still_works():
    x, limit = cp.Variable(3), cp.Parameter(nonneg=True)
    cost = cp.sum(cp.huber(x - np.array([0.1, 5, -5]), limit))
    layer = Layer(cp.Problem(cp.Minimize(cost)), [limit], [x], smoothing=2.0)
    assert_allclose(layer(0.5)[0], [0.05, 0.5, -0.5], atol=1e-5)
    assert_allclose(jax.jacobian(lambda limit: layer(limit)[0])(0.5), [0, 1, -1], atol=1e-5)
