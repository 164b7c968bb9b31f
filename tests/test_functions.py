"""The built-in thetas: each prox against a naive twin, and each in the Newton system."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_twin import COUNT, cost_of, optimum, random_problem
from numpy.testing import assert_allclose
from scipy import special
from scipy.optimize import minimize_scalar

import jaxblock as jb
from jaxblock._tree import replace
from jaxblock.prox import atoms
from jaxblock.prox.hinge import HingeAnd

WEIGHTS, U, SIGMA = np.array([[0, 0, 0.3, 2, 5, 1]]).T, np.array([[-1, 2, -3, 0, 4, 0.2]]).T, 0.7
TWINS = {
    "log": (atoms.NegativeLog(WEIGHTS), lambda x: -np.log(x), 0),
    "exp": (atoms.Exponential(WEIGHTS), np.exp, -9),
    "logistic": (atoms.Logistic(WEIGHTS), lambda x: np.log1p(np.exp(x)), -9),
    "huber": (atoms.Huber(WEIGHTS, 0.4), lambda x: 2 * special.huber(0.4, x), -9),
    "root": (atoms.Power(WEIGHTS, 0.3), lambda x: -(x**0.3), 0),
    "power": (atoms.Power(WEIGHTS, 1.5), lambda x: abs(x) ** 1.5, -9),
    "divergence": (jb.Divergence(WEIGHTS, 0.6), lambda x: special.rel_entr(x, 0.6), 0),
    "hinge": (jb.Hinge(WEIGHTS, WEIGHTS / 4), lambda x: np.maximum(x, -x / 4), -9),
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

    if name == "hinge":
        return
    both = HingeAnd(jb.Hinge(WEIGHTS / 2, 2 * WEIGHTS), function).prox(U, SIGMA, (None, 1.5))
    bent = [
        naive_prox(lambda x: f(x) + max(x / 2, -2 * x), *own, lower, 1.5)
        for own in np.c_[WEIGHTS, U]
    ]
    assert_allclose(both[:, 0], bent, atol=1e-6)

    kinds = np.array([[1.0, -1, 1, 1, 0, 1]]).T
    x = atoms.Mixed((TWINS["huber"][0], function), kinds).prox(U, SIGMA, (None, 1.5))
    expected[1], expected[4] = 1.5, naive_prox(TWINS["huber"][1], 5, 4, -9, 1.5)
    assert_allclose(x[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "theta",
    [
        *(jb.SumLargest(k, np.array([0, 0.5, 40])) for k in (1, 2.5, 5)),
        *(kind(np.array([0, 0.5, 40])) for kind in (jb.LInfNorm, jb.LogSumExp)),
    ],
)
def test_each_prox_of_a_block_and_its_derivative_are_those_of_clarabel(theta):
    u, move = np.random.default_rng(0).normal(size=(2, 5, COUNT))
    u[:2, 1] = u[2, 1] + 1e-3 * np.arange(1, 3)
    prox = jax.jit(lambda u: theta.prox(u, SIGMA))
    x, slope = jax.jvp(prox, (u,), (move,))
    for i in range(COUNT):
        own = cp.Variable(5)
        cost = cost_of(theta, own, i)
        twin = cp.Problem(cp.Minimize(cost + cp.sum_squares(own - u[:, i]) / (2 * SIGMA)))
        twin.solve("CLARABEL")
        assert_allclose(x[:, i], own.value, atol=2e-4)
        assert_allclose(theta.value(x)[i], cost.value, atol=1e-2)
    assert_allclose(slope, (prox(u + 1e-6 * move) - prox(u - 1e-6 * move)) / 2e-6, atol=1e-6)


MORE = [("hinge", "box"), ("hinge", "soc"), ("linf", "box"), ("lse", "free")]


@pytest.mark.parametrize(
    ("theta", "domain"),
    [("largest", "box"), *(pytest.param(*own, marks=pytest.mark.slow) for own in MORE)],
)
def test_the_interior_point_and_the_gradient_take_each_theta(theta, domain):
    problem = random_problem("dense", "scalar", theta, domain)
    (group,) = problem.blocks

    def loss(t):
        scaled = jax.tree.map(lambda weight: t * weight, group.theta)
        moved = replace(problem, blocks=(replace(group, theta=scaled, c=group.c + t - 1),))
        solution = jb.solve(moved, method="interior-point", tol=1e-9)
        return jnp.sin(solution.x[0]).sum() + solution.objective, solution

    slope, solution = jax.grad(loss, has_aux=True)(1.0)
    assert solution.check().phases.polished
    assert_allclose(solution.objective, optimum(problem), rtol=1e-6)
    assert_allclose(slope, (loss(1 + 1e-5)[0] - loss(1 - 1e-5)[0]) / 2e-5, rtol=1e-4)
    assert_allclose(jb.solve(problem, method="sgs-admm").check().x[0], solution.x[0], atol=1e-3)


def test_parameters_out_of_range_are_refused():
    for build, text in [
        (lambda: jb.Hinge(1.0, -1.0), "below must not be negative"),
        (lambda: jb.SumLargest(0), "k must be positive"),
        (lambda: jb.Problem(jb.Blocks(c=np.ones(2), theta=jb.SumLargest(3))), "has 2 entries"),
        (lambda: jb.Divergence(1.0, -1.0), "reference must not be negative"),
    ]:
        with pytest.raises(ValueError, match=text):
            build()


@pytest.mark.parametrize(
    "theta", [jb.Exponential(), pytest.param(jb.Separable(jnp.exp), marks=pytest.mark.slow)]
)
def test_a_steep_theta_under_a_loose_bound_does_not_loosen_the_test(theta):
    rows = jb.Blocks(D=[[1.0, -2.0], [0, 0]], b=0.0, theta=theta, domain=jb.Box(-300, 300))
    assert jb.residuals(jb.Problem(rows), jb.Start(x=(np.zeros((1, 2)),))).worst() > 1e-3


@pytest.mark.parametrize("name", ["exp", "logistic", "root", "power", "inverse"])
def test_one_newton_step_from_a_poor_guess_is_near_the_prox(name):
    function, rng = replace(TWINS[name][0], weight=1.0), np.random.default_rng(0)
    u, sigma = rng.normal(size=300) * 10 ** rng.uniform(-2, 2, 300), 10 ** rng.uniform(-3, 3, 300)
    x, rough = (
        function.prox(u, sigma, guess=rng.normal(size=300) * 99, steps=k) for k in (None, 1)
    )
    assert_allclose(x - u, -sigma * function.slope(x, x), rtol=1e-6, atol=1e-9)
    assert_allclose(rough, x, rtol=0.6, atol=0.05)
