"""Models as people write them in CVXPY. Each returns its problem and the variable of interest."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

Written = tuple[cp.Problem, cp.Variable]
MODELS: dict[str, Callable[..., Written]] = {}


def _model(size: int) -> Callable[[Callable[[Generator, int], Written]], None]:
    """List a model, whose `n` is `size` times a scale."""

    def listed(build: Callable[[Generator, int], Written]) -> None:
        MODELS[build.__name__] = lambda rng, scale=1: build(rng, size * scale)

    return listed


def _parameter(value: Any, **attributes: Any) -> cp.Parameter:
    return cp.Parameter(np.shape(value), value=value, **attributes)


def _regression(rng: Generator, samples: int, features: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(samples, features)) + 0.5 * rng.normal(size=(samples, 1))
    truth = rng.normal(size=features) * (rng.random(features) < 0.3)
    return X, X @ truth + rng.standard_t(3, samples)


@_model(3000)
def svm(rng: Generator, n: int) -> Written:
    (X, y), w, offset = _regression(rng, n, 40), cp.Variable(40), cp.Variable()
    loss = cp.sum(cp.pos(1 - cp.multiply(np.sign(y), X @ w + offset))) / n
    return cp.Problem(cp.Minimize(loss + _parameter(0.01, nonneg=True) * cp.sum_squares(w))), w


@_model(3000)
def quantile(rng: Generator, n: int) -> Written:
    (X, y), w = _regression(rng, n, 30), cp.Variable(30)
    error = _parameter(y) - X @ w
    return cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.8 * error, -0.2 * error)))), w


@_model(2000)
def lasso(rng: Generator, n: int) -> Written:
    (X, y), w = _regression(rng, n, 200), cp.Variable(200)
    cost = cp.sum_squares(X @ w - y) + _parameter(300.0, nonneg=True) * cp.norm1(w)
    return cp.Problem(cp.Minimize(cost)), w


@_model(2000)
def minimax_fit(rng: Generator, n: int) -> Written:
    X, w = rng.normal(size=(n, 20)), cp.Variable(20)
    target = _parameter(X @ rng.normal(size=20) + rng.uniform(-1, 1, n))
    return cp.Problem(cp.Minimize(cp.norm_inf(X @ w - target))), w


@_model(1000)
def softmax(rng: Generator, n: int) -> Written:
    X, W = rng.normal(size=(n, 15)), cp.Variable((15, 4))
    labels = np.eye(4)[np.argmax(X @ rng.normal(size=(15, 4)) + 2 * rng.gumbel(size=(n, 4)), 1)]
    loss = cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(X.T @ labels, W))
    return cp.Problem(cp.Minimize(loss + _parameter(1.0, nonneg=True) * cp.sum_squares(W))), W


@_model(2000)
def poisson_groups(rng: Generator, n: int) -> Written:
    X, w = rng.normal(size=(n, 40)) / 4, cp.Variable(40)
    counts = rng.poisson(np.exp(X[:, :10].sum(axis=1)))
    groups = cp.sum(cp.norm(cp.reshape(w, (8, 5), "C"), 2, axis=1))
    loss = cp.sum(cp.exp(X @ w)) - (counts @ X) @ w
    return cp.Problem(cp.Minimize(loss + _parameter(40.0, nonneg=True) * groups)), w


@_model(5000)
def denoising(rng: Generator, n: int) -> Written:
    x, signal = cp.Variable(n), np.repeat(rng.normal(size=n // 100), 100) + rng.normal(0, 0.3, n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - _parameter(signal)) + 2 * cp.tv(x))), x


@_model(2000)
def rebalancing(rng: Generator, n: int) -> Written:
    w, loadings = cp.Variable(n, nonneg=True), rng.normal(0, 0.05, (20, n))
    risk = cp.sum_squares(loadings @ w) + rng.uniform(0.01, 0.09, n) @ cp.square(w)
    trades = 0.002 * cp.norm1(w - rng.dirichlet(np.ones(n)))
    gain = _parameter(rng.normal(0, 0.01, n)) @ w - 10 * risk - trades
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w <= 0.02]), w


@_model(1500)
def worst_days(rng: Generator, n: int) -> Written:
    returns = rng.normal(0, 0.01, (n, 40)) + rng.normal(0, 0.01, (n, 1))
    w, mean = cp.Variable(40, nonneg=True), _parameter(rng.uniform(0, 0.003, 40))
    cost = cp.sum_largest(-returns @ w, n // 20) / (n // 20) - mean @ w + 0.01 * cp.sum_squares(w)
    return cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]), w


@_model(2000)
def capacity(rng: Generator, n: int) -> Written:
    built, output = cp.Variable((1, 8), nonneg=True), cp.Variable((n, 8), nonneg=True)
    available = np.c_[np.ones((n, 5)), rng.beta(2, 3, (n, 3))]
    fuel, capital = np.r_[1, 2, 4, 7, 12, 0, 0, 0], np.r_[5, 4, 2.7, 1.6, 0.8, 1.3, 1.5, 1.7]
    unserved = cp.pos(_parameter(rng.lognormal(4, 0.25, n)) - cp.sum(output, axis=1))
    cost = cp.sum(built @ capital) + (cp.sum(output @ fuel) + 60 * cp.sum(unserved)) / n
    return cp.Problem(cp.Minimize(cost), [output <= cp.multiply(available, built)]), built


@_model(300)
def heating(rng: Generator, n: int) -> Written:
    power, warmth = cp.Variable((n, 24), nonneg=True), cp.Variable((n, 25))
    outside = _parameter(5 + 4 * np.sin(np.arange(24) / 4)[None])
    rows = [
        warmth[:, 0] == rng.uniform(18, 22, n),
        warmth[:, 1:] == 0.9 * warmth[:, :-1] + 0.1 * outside + 0.5 * power,
        power <= 6,
        cp.sum(power, axis=0) <= 3.17 * n,
    ]
    bill = cp.sum(power @ (1 + 0.6 * np.cos(np.arange(24) / 3)))
    return cp.Problem(cp.Minimize(bill + cp.sum(cp.huber(warmth - 21, 1))), rows), power


@_model(5000)
def fair_rates(rng: Generator, n: int) -> Written:
    links, flows = rng.integers(0, 300, 3 * n), np.repeat(np.arange(n), 3)
    routes, x = sp.csr_array((np.ones(3 * n), (links, flows))), cp.Variable(n)
    rows = [routes @ x <= _parameter(rng.uniform(20, 200, 300))]
    return cp.Problem(cp.Maximize(rng.uniform(1, 3, n) @ cp.sqrt(x)), rows), x


@_model(5000)
def reweighting(rng: Generator, n: int) -> Written:
    traits, w = 1.0 * (rng.random((20, n)) < 0.4), cp.Variable(n)
    rows = [traits @ w == _parameter(rng.uniform(0.35, 0.45, 20)), cp.sum(w) == 1]
    return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(w, rng.dirichlet(np.full(n, 5))))), rows), w
