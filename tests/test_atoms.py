"""The atoms that a layer keeps as functions."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy_models import answers, clarabel, parameter
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.cvxpy import Layer
from jaxblock.cvxpy.atoms import keeping_atoms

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
    "reference": lambda a: cp.kl_div(a, parameter(a.size, seed=5, pos=True)),
    "square": lambda a: cp.square(a - 1) + cp.square(cp.abs(1 - a)) + cp.abs(a - 1) / 9,
    "fourth": lambda a: cp.power(a - 1, 4),
    "abs": lambda a: cp.abs(a - 1),
    "pos": lambda a: cp.pos(a - 1),
    "both": lambda a: cp.pos(a - 1) + 2 * cp.pos(1 - a) + cp.neg(a - 1.2),
    "maximum": lambda a: cp.maximum(a, 2 - a / 2) - cp.minimum(a, parameter(seed=6)),
    "trade": lambda a: cp.abs(a - 1) / 5 + cp.abs(a - 1) ** 1.5,
    "nested": lambda a: cp.exp(cp.abs(a - 1)) - cp.log(cp.minimum(a, 1.2)),
}
# These take the rows of a matrix, or a whole vector.
OF_VECTORS = {
    "norm1": lambda a, **axis: cp.norm(a - 1, 1, **axis),
    "norm2": lambda a, **axis: cp.norm(a - 1, 2, **axis),
    "norm_inf": lambda a, **axis: cp.norm(a - 1, "inf", **axis),
    "max": cp.max,
    "min": lambda a, **axis: -cp.min(a, **axis),
    "sum_largest": lambda a, **axis: cp.sum_largest(a, 2, **axis),
    "log_sum_exp": cp.log_sum_exp,
}


def random_model(seed, names=None):
    """Feasible near x = 1. Each atom has a parameter in its weight or in its argument."""
    rng, x = np.random.default_rng(seed), cp.Variable((5, 4), nonneg=bool(seed % 2))
    cost = cp.sum(cp.multiply(parameter(5, 4, seed=seed, low=-1), x)) + cp.sum_squares(x) / 20
    for k, name in enumerate(names or rng.choice([*CONVEX, *OF_VECTORS], rng.integers(1, 5))):
        if name in OF_VECTORS:
            moved, atom = x + parameter(5, 4, seed=k) / 10, OF_VECTORS[name]
            whole = parameter(seed=k, nonneg=True) * atom(x[:, k % 4])
            cost += whole if rng.random() < 0.4 else cp.sum(atom(moved, axis=int(rng.integers(2))))
            continue
        argument = [x[:, k % 4], x @ rng.dirichlet(np.ones(4)), 2 * x[:, k % 4] - 1][
            rng.integers(3)
        ]
        if rng.random() < 0.5 and not CONVEX[name](argument).parameters():
            cost += parameter(5, seed=k, nonneg=True) @ CONVEX[name](argument)
        else:
            cost += rng.uniform(0.2, 2, 5) @ CONVEX[name](argument + parameter(seed=k) / 10)
    # Equal bounds would tie the entries of a maximum, and leave their multipliers open.
    most = np.linspace(2.4, 2.6, x.size).reshape(x.shape)
    rows = [cp.sum(x, axis=1) == 4 + parameter(5, seed=9) / 10, cp.sum(x[:, 0]) <= 5.5, x <= most]
    return cp.Problem(cp.Maximize(-cost) if seed % 3 else cp.Minimize(cost), rows)


@pytest.mark.parametrize(
    ("seed", "names", "dtype"),
    [
        (1, ["log", "huber", "reference", "trade", "both", "log_sum_exp"], np.float32),
        *(
            pytest.param(k, [*CONVEX, *OF_VECTORS][k::6], float, marks=pytest.mark.slow)
            for k in range(6)
        ),
        *(
            pytest.param(seed, None, [float, np.float32][seed % 4 < 2], marks=pytest.mark.slow)
            for seed in range(6, 14)
        ),
    ],
)
def test_values_duals_and_gradients_are_clarabels(seed, names, dtype):
    problem, rng = random_model(seed, names), np.random.default_rng(seed)
    parameters, value = problem.parameters(), clarabel(problem)
    layer, expected = Layer(problem, parameters, problem.variables()), [*answers(problem), value]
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


def test_describe_tells_the_functions_from_the_atoms_in_cones():
    x, limit = cp.Variable(3), cp.Parameter(3)
    cost = cp.sum(cp.log(x)) - cp.norm1(x) - cp.sum_squares(x) - cp.max(x)
    problem = cp.Problem(cp.Maximize(cost), [cp.geo_mean(x) >= 0.1, cp.abs(x) <= limit])
    text = Layer(problem, [limit], [x]).describe()
    assert "functions (3 NegativeLog, 3 Hinge), with cones for geomean, as one" in text


@pytest.mark.slow
def test_opposite_hinges_share_a_row_and_a_lone_one_may_have_no_limit():
    x, limit = cp.Variable(3), cp.Parameter(3)
    over, under = cp.pos(x - limit), cp.pos(limit - x)
    both = Layer(cp.Problem(cp.Minimize(cp.sum(over + 3 * under))), [limit], [x])
    assert "3 rows and 6 columns and functions (3 Hinge)" in both.describe()
    cost = cp.sum_squares(x - 2) + 9 * cp.sum(over)
    (found,) = Layer(cp.Problem(cp.Minimize(cost)), [limit], [x])(np.array([1, np.inf, 1e9]))
    assert_allclose(found, [1, 2, 2], atol=1e-4)


@pytest.mark.slow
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


@pytest.mark.parametrize("size", [2e12, 1e-14])
def test_arguments_are_told_apart_beside_huge_and_tiny_constants(size):
    x = cp.Variable(2)
    cost = cp.abs(x[0] - size) + cp.abs(x[1] - size) + cp.abs(x[0] - 2 * size) + cp.abs(size - x[0])
    _, kept = keeping_atoms(cp.Problem(cp.Minimize(cost)))
    first, second, third, opposite = (own.argument.id for own in kept)
    assert len({first, second, third}) == 3 and opposite == first


def test_a_function_of_a_parameter_in_an_argument_leaves_the_atom_to_cones():
    x, p = cp.Variable(), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.exp(x + cp.abs(p)) - x)), [p], [x], method="sgs-admm")
    assert_allclose(layer(-0.5)[0], -0.5, atol=1e-3)


def test_a_logarithm_with_no_weight_leaves_a_tiny_point_alone():
    tiny = np.float32([1e-20])
    assert jb.NegativeLog(np.float32(0)).prox(tiny, np.float32(1)) == tiny
