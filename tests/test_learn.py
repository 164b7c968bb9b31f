"""The losses of decision-focused learning, against NumPy and HiGHS."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from optax.perturbations import Gumbel, Normal, make_perturbed_fun
from scipy.optimize import linprog

import jaxblock as jb
from jaxblock.cvxpy import Layer
from jaxblock.learn import Oracle, fenchel_young, perturbed, regret, spo_plus

# Three buyers each split a demand over four goods, whose totals are limited. The costs are those of
# the totals, and each buyer has fixed costs too. Eight instances take one program, as do 2 x 4.
rng = np.random.default_rng(0)
OWN, LIMIT = rng.uniform(0, 0.3, (3, 4)), np.array([1.0, 1.5, 2.0, 2.5])
COSTS, PREDICTED = rng.normal(size=(2, 8, 4))
DEMAND, KEY, SIGMA = rng.uniform(0.5, 2, (8, 3)), jax.random.key(1), 0.7


def build(costs, demand, limit):
    total = jb.Blocks(c=costs, A=-1.0, domain=jb.Box(0, limit))
    rows = {"A": 1.0, "D": np.ones((1, 4)), "b": demand[:, None]}
    return jb.Problem([total, jb.Blocks(c=OWN, **rows, domain=jb.NonNegative())])


def maximising_layer():
    """The same with prices for costs, and totals counted from 1, which the layer eliminates."""
    x, total, above = cp.Variable((3, 4), nonneg=True), cp.Variable(4), cp.Variable(4)
    prices, demand, limit = cp.Parameter(4), cp.Parameter(3), cp.Parameter(4)
    rows = [x.sum(axis=1) == demand, x.sum(axis=0) == total, total <= limit, above == total + 1]
    gain = cp.Maximize(prices @ above - cp.sum(cp.multiply(OWN, x)) + 5)
    return Layer(cp.Problem(gain, rows), [prices, demand, limit], [above])


# The oracle, the sign of its costs, and the origin of its first variable.
MODELS = {
    "arrays": (Oracle(build, LIMIT, tol=1e-9), 1, 0),
    "layer": (Oracle(maximising_layer(), LIMIT, tol=1e-9), -1, 1),
}
ORACLE = MODELS["arrays"][0]
each_model = pytest.mark.parametrize(("oracle", "sign", "origin"), MODELS.values(), ids=MODELS)


def highs(costs, demand=DEMAND):
    """For each row of costs: the totals, the fixed costs, and the optimal value."""
    totals, rows = np.tile(np.eye(4), 3), np.kron(np.eye(3), np.ones(4))
    pairs = zip(costs, demand, strict=True)
    x = np.array([linprog((c + OWN).ravel(), totals, LIMIT, rows, d).x for c, d in pairs])
    t, fixed = x @ totals.T, x @ OWN.ravel()
    return t, fixed, (costs * t).sum(axis=1) + fixed


def draws(noise, samples=4):
    """The noise of the first instances, as `(instances, samples, 4)`."""
    one = make_perturbed_fun(lambda at: at, 1, 1.0, noise, use_baseline=False)
    keys = jax.random.split(KEY, (8 // samples, samples))
    return np.asarray(jax.vmap(jax.vmap(lambda key: one(key, jnp.zeros(4))))(keys))


def with_gradient(loss, at):
    values, pull_back, decision = jax.vjp(loss, jnp.asarray(at), has_aux=True)
    return values, pull_back(jnp.ones_like(values))[0], decision


def first_two(decision):
    return jax.tree.map(lambda a: a[:2], decision)


def close(got, right, atol=1e-6):
    np.testing.assert_allclose(got, right, atol=atol, equal_nan=False)


@each_model
def test_regret_and_spo_plus(oracle, sign, origin):
    best = oracle.solve(sign * COSTS, DEMAND).check()
    (t, fixed, least), (chosen, own, _) = highs(COSTS), highs(PREDICTED)
    lost, decision = regret(oracle, sign * PREDICTED, best)
    close(lost, (COSTS * chosen).sum(axis=1) + own - least)
    close(decision.variables[0].reshape(8, 4), chosen + origin)

    rival, _, value = highs(2 * PREDICTED - COSTS)
    loss, gradient, _ = with_gradient(lambda at: spo_plus(oracle, at, best), sign * PREDICTED)
    close(loss, 2 * ((PREDICTED * t).sum(axis=1) + fixed) - least - value)
    close(gradient, 2 * sign * (t - rival))
    assert (loss >= lost - 1e-6).all() and lost.max() > 1


@each_model
def test_fenchel_young(oracle, sign, origin):
    best, at = first_two(oracle.solve(sign * COSTS, DEMAND)), PREDICTED[:2]
    moved = at[:, None] + sign * SIGMA * draws(Normal())
    chosen, _, values = highs(moved.reshape(8, 4), DEMAND[:2].repeat(4, axis=0))
    t, fixed, _ = highs(COSTS[:2], DEMAND[:2])
    right = (at * t).sum(axis=1) - values.reshape(2, 4).mean(axis=1)
    for target, more, constant in (
        ((best,), {}, fixed),
        ((t + origin, DEMAND[:2]), {"maximize": sign < 0}, 0),
    ):

        def loss(at, target=target, more=more):
            return fenchel_young(oracle, KEY, at, *target, sigma=SIGMA, samples=4, **more)

        value, gradient, _ = with_gradient(loss, sign * at)
        close(value, right + constant)
        close(gradient, sign * (t - chosen.reshape(2, 4, 4).mean(axis=1)))


@pytest.mark.parametrize(
    ("model", "noise", "samples"),
    [
        ("arrays", Normal(), 4),
        ("layer", Gumbel(), 4),
        pytest.param("arrays", Normal(), 1, marks=pytest.mark.slow),
    ],
)
def test_perturbed(model, noise, samples):
    (oracle, sign, origin), z = MODELS[model], draws(noise, samples)
    at, demand, weights = sign * PREDICTED[: len(z)], DEMAND[: len(z)], COSTS[: len(z)]
    moved = sign * (at[:, None] + SIGMA * z).reshape(8, 4)
    x = highs(moved, demand.repeat(samples, axis=0))[0].reshape(z.shape) + origin

    def loss(at):
        found, one = perturbed(oracle, KEY, at, demand, sigma=SIGMA, samples=samples, noise=noise)
        return (weights * found[0].reshape(-1, 4)).sum(axis=1), one

    value, gradient, _ = with_gradient(loss, at)
    gains, score = (weights[:, None] * x).sum(axis=2), z if sign > 0 else 1 - np.exp(-z)
    others = (gains.sum(axis=1, keepdims=True) - gains) / max(samples - 1, 1)
    close(value, gains.mean(axis=1))
    close(gradient, ((gains - others)[..., None] * score).mean(axis=1) / SIGMA)


LOSSES = {
    "spo_plus": lambda at, best: spo_plus(ORACLE, at, best),
    "fenchel_young": lambda at, best: fenchel_young(ORACLE, KEY, at, best, sigma=1, samples=1),
    "perturbed": lambda at, best: summed(
        *perturbed(ORACLE, KEY, at, *best.data, sigma=1, samples=1)
    ),
}


def summed(variables, decision):
    return variables[0][:, 0] @ np.arange(4.0), decision


@pytest.mark.parametrize(
    "name", ["spo_plus", "fenchel_young", pytest.param("perturbed", marks=pytest.mark.slow)]
)
def test_an_unsolved_instance_is_nan_in_both_modes_and_can_be_masked(name):
    demand, at, good = DEMAND.copy(), PREDICTED.copy(), np.arange(8) > 1
    demand[0], at[1, 2] = 9, np.nan
    best = ORACLE.solve(COSTS, demand)
    values, pull_back, decision = jax.vjp(lambda at: LOSSES[name](at, best), at, has_aux=True)
    assert decision.solved.tolist() == good.tolist()
    changes = jax.jvp(lambda at: LOSSES[name](at, best)[0], (at,), (COSTS,))[1]
    for found in values, changes, pull_back(np.ones(8))[0]:
        assert np.isnan(found[~good]).all() and np.isfinite(found[good]).all()
    (masked,) = pull_back(1.0 * good)
    close(masked[~good], 0)
    close(masked[good], pull_back(np.ones(8))[0][good])
    close(changes[good], (masked * COSTS).sum(axis=1)[good])


def test_a_solve_that_is_cut_short_spoils_its_loss():
    hasty = Oracle(build, LIMIT, tol=1e-9, max_iter=2)
    best, cut = ORACLE.solve(COSTS, DEMAND), hasty.solve(COSTS, DEMAND)
    assert np.isnan(regret(hasty, PREDICTED, best)[0]).all()
    for loss in (
        lambda at: spo_plus(hasty, at, best),
        lambda at: spo_plus(ORACLE, at, cut),
        lambda at: fenchel_young(ORACLE, KEY, at, cut, sigma=1, samples=1),
    ):
        assert all(np.isnan(a).all() for a in with_gradient(loss, PREDICTED)[:2])
    with pytest.raises(RuntimeError, match="ITERATION_LIMIT"):
        cut.check()


def test_one_failed_sample_fails_its_instance():
    # A cost that is clipped is not affine, which only the samples beyond the clip can show.
    oracle = Oracle(lambda c, *rest: build(jnp.minimum(c, 5), *rest), LIMIT, tol=1e-9)
    z = draws(Normal())[0, :, 0]
    assert z.argmax() > 0
    at = np.zeros((2, 4))
    at[0, 0] = 5 - np.sort(z)[-2:].mean()
    found, decision = perturbed(oracle, KEY, at, DEMAND[:2], sigma=1.0, samples=4)
    assert decision.solution.status.tolist() == [jb.Status.INVALID_DATA, jb.Status.SOLVED]
    assert np.isnan(found[0][0]).all() and np.isfinite(found[0][1]).all()
    with pytest.raises(RuntimeError, match="affinely"):
        decision.check()


@pytest.mark.slow
def test_a_layer_that_limits_its_costs_or_takes_their_logarithm_says_so():
    x, costs = cp.Variable(4, pos=True), cp.Parameter(4, pos=True, name="costs")
    problem = cp.Problem(cp.Minimize(costs @ x), [x >= 1])
    oracle = Oracle(Layer(problem, [costs], [x]))
    loss, rival = spo_plus(oracle, 0 * COSTS, oracle.solve(abs(COSTS)).check())
    assert np.isnan(loss).all()
    with pytest.raises(RuntimeError, match="no sign"):
        rival.check()
    with pytest.raises(ValueError, match="only the linear part"):
        Oracle(Layer(problem, [costs], [x], gp=True)).solve(abs(COSTS))


@pytest.mark.slow
def test_a_quadratic_layer_with_a_cost_inside_its_square():
    x, wish = cp.Variable(4), cp.Parameter(4)
    oracle = Oracle(Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [x >= 0]), [wish], [x]))

    def value(at, costs):
        return ((np.maximum(at, 0) - costs) ** 2).sum(axis=1)

    best, r = oracle.solve(COSTS), 2 * PREDICTED - COSTS
    close(regret(oracle, PREDICTED, best)[0], value(PREDICTED, COSTS) - value(COSTS, COSTS), 1e-4)
    close(spo_plus(oracle, PREDICTED, best)[0], value(COSTS, r) - value(r, r), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize("model", ["arrays", "layer"])
def test_training_in_float32_under_scan_with_warm_starts(model, batched):
    sign = MODELS[model][1]
    with jax.enable_x64(False):
        limit, demand = LIMIT.astype("f4"), DEMAND.astype("f4")
        model = build if sign > 0 else maximising_layer()
        oracle = Oracle(model, limit, batched=batched, method="sgs-admm")
        best = oracle.solve(sign * COSTS, demand).check()

        def step(carry, rate):
            at, last = carry
            loss, gradient, last = with_gradient(
                lambda at: spo_plus(oracle, at, best, warm_start=last), at
            )
            return (at - rate * gradient, last), (loss, last.solution.iterations)

        rates = jnp.array([0.0, 0.0, *[0.05] * 20])
        _, (losses, steps) = jax.lax.scan(step, (jnp.asarray(sign * PREDICTED), best), rates)
    (t, fixed, least), value = highs(COSTS), highs(2 * PREDICTED - COSTS)[2]
    assert losses.dtype == np.float32
    close(losses[0], 2 * ((PREDICTED * t).sum(axis=1) + fixed) - least - value, 5e-3)
    assert steps[1].sum() < steps[0].sum() / 2 and losses[-1].mean() < losses[0].mean() / 5


@pytest.mark.slow
def test_vmap_over_predictors():
    oracle = Oracle(build, LIMIT, method="sgs-admm", tol=1e-9)
    best, both = ORACLE.solve(COSTS, DEMAND), np.stack([PREDICTED, -PREDICTED])
    gradients = jax.jit(jax.vmap(jax.grad(lambda at: spo_plus(oracle, at, best)[0].sum())))(both)
    close(gradients, [2 * (highs(COSTS)[0] - highs(2 * at - COSTS)[0]) for at in both])


def test_a_gradient_takes_one_call_of_the_solver_and_no_derivative_of_it():
    def loss(at):
        found, _ = perturbed(ORACLE, KEY, at, DEMAND, sigma=1.0)
        return found[0].sum()

    program = str(jax.make_jaxpr(jax.grad(loss))(PREDICTED))
    assert program.count("jaxblock[") == 1 and "i32[64]" in program


def in_bounds(costs, demand):
    return build(costs, demand, LIMIT + costs)


def noisy(*target, **options):
    return fenchel_young(ORACLE, KEY, COSTS, *target, **{"sigma": 1, "samples": 1} | options)


def in_closure(limit):
    return Oracle(lambda c, d: build(c, d, limit)).solve(COSTS, DEMAND).fixed.sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Oracle(in_bounds).solve(COSTS, DEMAND), "only the linear part"),
        (lambda: Oracle(lambda _, d: build(LIMIT, d, LIMIT)).solve(COSTS, DEMAND), "not depend"),
        (lambda: Oracle(lambda costs: costs).solve(COSTS), "Problem"),
        (lambda: Oracle(build).solve(COSTS, DEMAND, LIMIT), "first axis of instances"),
        (lambda: Oracle(build, eps=1), "unknown option 'eps'"),
        (lambda: ORACLE.solve(COSTS, DEMAND, warm_start=COSTS), "must be a Decision"),
        (lambda: spo_plus(ORACLE, PREDICTED, COSTS), "expected the Decision"),
        (lambda: regret(ORACLE, COSTS[0], ORACLE.solve(COSTS, DEMAND)), r"has shape \(4,\)"),
        (lambda: noisy(COSTS, DEMAND), "needs maximize"),
        (lambda: noisy(DEMAND, DEMAND, maximize=False), "the costs' shape"),
        (lambda: noisy(COSTS, DEMAND, maximize=False, sigma=0), "sigma must be"),
        (lambda: noisy(COSTS, DEMAND, maximize=False, samples=0), "samples must be"),
        (lambda: jax.grad(lambda d: ORACLE.solve(COSTS, d).fixed.sum())(DEMAND), "costs only"),
        (lambda: jax.grad(in_closure)(LIMIT), "costs only"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_shared_values_need_not_be_arrays():
    def model(costs, size, rows):
        return jb.Problem(jb.Blocks(c=costs, D=rows, b=1.0, domain=jb.Box(np.zeros(size), 1.0)))

    oracle = Oracle(model, 4, sp.csr_array(np.ones((1, 4))), method="sgs-admm", tol=1e-7)
    close(oracle.solve(COSTS).check().slope, np.eye(4)[COSTS.argmin(axis=1)], atol=1e-4)
