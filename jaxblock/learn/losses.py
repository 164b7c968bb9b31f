"""The losses of decision-focused learning. Each needs solutions, and no derivative of the solver.

`F(x; c)` is the objective that the solver minimises: the negative of a maximised one. `x(c)` is its
minimiser, and `V(c)` its least value. Each function also returns the `Decision` of its solves.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from optax.losses import make_fenchel_young_loss
from optax.perturbations import Normal, make_perturbed_fun

from jaxblock._tree import as_float, known
from jaxblock.learn.oracle import Decision, Oracle, as_batch, constant


def regret(
    oracle: Oracle, predicted: Any, best: Decision, *, warm_start: Decision | None = None
) -> tuple[Array, Decision]:
    """`F(x(predicted); c) - V(c)` for each instance, where `best = oracle.solve(c, *data)`.

    It is piecewise constant in a linear program, so it is a measure: its gradient is 0.
    """
    chosen = oracle.solve(_like(predicted, best), *best.data, warm_start=warm_start)
    return _excess(chosen, best, best.costs), chosen


def spo_plus(
    oracle: Oracle, predicted: Any, best: Decision, *, warm_start: Decision | None = None
) -> tuple[Array, Decision]:
    """`F(x(c); r) - V(r)` with `r = 2 predicted - c`, where `best = oracle.solve(c, *data)`.

    The SPO+ loss of Elmachtoub and Grigas, for each instance: a convex upper bound on the regret.
    For `F = <c, x>` its gradient is `2 (x(c) - x(r))`.
    """
    reflected = 2 * _like(predicted, best) - best.costs
    rival = oracle.solve(reflected, *best.data, warm_start=warm_start)
    loss = _excess(_or_zeros(best), _or_zeros(rival), reflected)
    return _only_if(best.solved & rival.solved, loss, reflected), rival


def perturbed(
    oracle: Oracle,
    key: Array,
    predicted: Any,
    *data: Any,
    sigma: Any,
    samples: int = 8,
    noise: Any = None,
    warm_start: Decision | None = None,
) -> tuple[tuple[Array, ...], Decision]:
    """The mean of the model's variables at the costs `predicted + sigma Z`, over samples of `Z`.

    The perturbed optimiser of Berthet et al. Its derivative is an unbiased estimate of that of the
    expectation, by the score function, with the mean of the other samples as a baseline.

    Args:
        sigma: the scale of the noise, in the units of the costs.
        noise: a distribution as in `optax.perturbations`; by default `Normal()`.
        warm_start: all samples of an instance start from its one solution. The `Decision` that
            is returned holds each instance's first unsolved sample, or else its first.
    """
    predicted, data = as_batch(predicted, data, warm_start)
    keys, smoothed = _sampling(key, len(predicted), sigma, samples, noise)
    found, one = _sampled(oracle, keys, smoothed, predicted, data, warm_start)

    def estimate(values: Array) -> Array:
        mean = values.mean(axis=1, keepdims=True)
        spread = (values - mean) * (samples / (samples - 1)) if samples > 1 else values

        def sample(key: Array, at: Array, value: Array) -> Array:
            return smoothed(lambda _: value)(key, at)

        scored = jax.vmap(jax.vmap(sample, (0, None, 0)))(keys, at, spread).mean(axis=1)
        return _only_if(one.solved, mean[:, 0] + (scored - stop_gradient(scored)), predicted)

    at = _where(one.solved, predicted, 0)
    return jax.tree.map(estimate, _or_zeros(found).variables), one


def fenchel_young(
    oracle: Oracle,
    key: Array,
    predicted: Any,
    target: Any,
    *data: Any,
    sigma: Any,
    samples: int = 8,
    noise: Any = None,
    maximize: bool | None = None,
    warm_start: Decision | None = None,
) -> tuple[Array, Decision]:
    """`F(target; predicted) - mean V(predicted + sigma Z)` for each instance.

    The Fenchel-Young loss of the perturbed optimiser, up to a term in the target alone. For
    `F = <c, x>` its gradient is the target less the mean decision. The keywords that it shares
    with `perturbed` are the same.

    Args:
        target: a `Decision`, which holds its own `data`. Or observed values of the `x` in
            `<costs, x>`, which for a `Layer` must be its first output.
        maximize: with observed values, whether the model maximises `<costs, x>`. It is required.
    """
    if isinstance(target, Decision):
        if data or maximize is not None:
            raise TypeError("a Decision as the target takes neither data nor maximize")
        predicted, data = _like(predicted, target), target.data
    elif maximize is None:
        raise TypeError("an array as the target needs maximize=False, or True, as the model does")
    predicted, data = as_batch(predicted, data, warm_start)
    keys, smoothed = _sampling(key, len(predicted), sigma, samples, noise)
    found, one = _sampled(oracle, keys, smoothed, predicted, data, warm_start)
    if isinstance(target, Decision):
        slope, fixed = target.slope, target.fixed
    else:
        slope, fixed = oracle._slope_of(target, -1 if maximize else 1, one), jnp.zeros(())
    usable = one.solved & jnp.isfinite(_flat(slope)).all(axis=1)

    def instance(at: Array, slope: Array, costs: Array, slopes: Array, fixed: Array) -> Array:
        # By Danskin's theorem the decisions give the gradient, with less variance than a score.
        def greatest(scores: Array) -> Array:
            moved = costs - (scores - stop_gradient(scores))
            return -((moved * slopes).sum(axis=1) + fixed).mean()

        with jax.default_matmul_precision("highest"):
            return make_fenchel_young_loss(greatest)(-at, slope)

    found, slope = _or_zeros(found), _where(usable, slope, 0)
    rows = _flat(predicted), _flat(slope), _flat(found.costs, 2), _flat(found.slope, 2)
    return _only_if(usable, jax.vmap(instance)(*rows, found.fixed) + fixed, predicted), one


def _like(predicted: Any, best: Decision) -> Array:
    if not isinstance(best, Decision):
        raise TypeError(f"expected the Decision oracle.solve(costs), not {type(best).__name__}")
    predicted = as_float(predicted, "predicted")
    if predicted.shape != best.costs.shape:
        raise ValueError(f"predicted has shape {predicted.shape}, and the costs {best.costs.shape}")
    return predicted


def _flat(array: Array, lead: int = 1) -> Array:
    return array.reshape(*array.shape[:lead], -1)


def _where(flags: Array, values: Array, other: Any) -> Array:
    """`jnp.where`, with flags for the leading axes."""
    return jnp.where(jnp.expand_dims(flags, range(flags.ndim, values.ndim)), values, other)


@jax.jit
def _or_zeros(decision: Decision) -> Decision:
    """With zeros for an unsolved lane's NaN, which a zero cotangent would not cancel."""
    names = "variables", "slope", "fixed"
    zeroed = functools.partial(_where, decision.solved, other=0)
    return decision._replace(**{n: jax.tree.map(zeroed, getattr(decision, n)) for n in names})


@jax.jit
def _excess(one: Decision, other: Decision, costs: Array) -> Array:
    """`F(one; costs) - F(other; costs)`."""
    return _flat(costs * (one.slope - other.slope)).sum(axis=1) + (one.fixed - other.fixed)


@jax.jit
def _only_if(solved: Array, values: Array, costs: Array) -> Array:
    """`values` in the solved instances. The others and their derivatives in `costs` are NaN.

    A zero cotangent still gives 0, so they can be masked. That rule is not linear, and a linear
    solve is where JAX lets a rule of one's own serve both modes.
    """
    move = _flat(_where(~solved, costs - stop_gradient(costs), 0)).sum(axis=1)
    spoiled = jax.lax.custom_linear_solve(
        lambda a: a, move, lambda _, a: jnp.where(solved | (a == 0), 0 * a, jnp.nan), symmetric=True
    )
    return _where(solved, values, jnp.nan) + jnp.expand_dims(spoiled, range(1, values.ndim))


def _sampling(key: Array, count: int, sigma: Any, samples: int, noise: Any) -> tuple[Array, Any]:
    """A key for each instance and sample, and Optax's transformation for one sample.

    With all samples at once, Optax would hide their statuses and nest one batch in another.
    """
    if not isinstance(samples, int | np.integer) or samples < 1:
        raise ValueError(f"samples must be an integer of at least 1, not {samples}")
    if jnp.ndim(sigma) or ((seen := known(sigma)) is not None and not 0 < seen < jnp.inf):
        raise ValueError(f"sigma must be a positive scalar, not {sigma}")
    options = {"sigma": constant(sigma), "noise": noise or Normal(), "use_baseline": False}
    smoothed = functools.partial(make_perturbed_fun, num_samples=1, **options)
    return jax.random.split(key, (count, samples)), smoothed


def _sampled(
    oracle: Oracle, keys: Array, smoothed: Any, costs: Array, data: tuple, start: Decision | None
) -> tuple[Decision, Decision]:
    """The decisions by instance and sample, solved as one batch; and one for each instance."""
    count, samples = keys.shape[:2]
    drawn = jax.vmap(jax.vmap(smoothed(lambda at: at), (0, None)))(keys, stop_gradient(costs))
    data, start = jax.tree.map(lambda a: jnp.repeat(a, samples, axis=0), (data, start))
    found = oracle.solve(drawn.reshape(-1, *costs.shape[1:]), *data, warm_start=start)
    found = jax.tree.map(lambda a: a.reshape(count, samples, *a.shape[1:]), found)
    worst = jnp.argmin(found.solved, axis=1)
    return found, jax.tree.map(lambda a: a[jnp.arange(count), worst], found)
