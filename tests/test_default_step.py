"""The accelerated sGS-ADMM's step against a NumPy twin."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxblock as jb
from jaxblock.core.plan import plan
from jaxblock.core.standard_form import Rows
from jaxblock.core.sweep import Sweep, metric
from jaxblock.core.workspace import prepare, with_factors
from jaxblock.methods.sgs import method
from jaxblock.methods.sgs.step import Iterate, step
from jaxblock.solution import StepSizes

COUNT, SIZE, ROWS, LINKS, WEIGHT, SIGMA = 2, 5, 2, 3, 0.4, 0.7
RNG = np.random.default_rng(0)
ROOT, c = RNG.normal(size=(COUNT, SIZE, SIZE)), RNG.normal(size=(COUNT, SIZE))
A, D = RNG.normal(size=(COUNT, LINKS, SIZE)), RNG.normal(size=(COUNT, ROWS, SIZE))
b, b0, Q = RNG.normal(size=(COUNT, ROWS)), RNG.normal(size=LINKS), ROOT @ ROOT.mT
ENDS = np.cumsum([COUNT * SIZE] * 3 + [COUNT * ROWS, LINKS])  # of x, s, Qw, y and y0


def as_iterate(u):
    *blocks, y0 = jax.numpy.split(u, ENDS[:-1])
    x, s, Qw, y = (a.reshape(COUNT, -1).T for a in blocks)
    return Iterate((x,), Rows(y0[:, None], (y,)), (Qw,), (s,))


def as_vector(at):
    parts = at.x[0], at.s[0], at.Qw[0], at.y.blocks[0], at.y.link
    return jax.numpy.concatenate([a.T.ravel() for a in parts])


@pytest.fixture(scope="module")
def sweep():
    """Of a problem with w and s steps."""
    blocks = jb.Blocks(c, Q, A, D, b, jb.L2Norm(WEIGHT), jb.NonNegative())
    work = with_factors(prepare(plan(jb.Problem(blocks, b0), jb.SGSADMM()), None)[0])
    return Sweep(work, metric(work, StepSizes(jax.numpy.asarray(SIGMA), ())))


@pytest.fixture(scope="module")
def ours(sweep):
    """The step as a map of flat vectors; and sigma."""
    mapped = jax.jit(lambda u: as_vector(step(sweep, as_iterate(u), (None,))))
    return mapped, np.asarray(sweep.sigma[0]).T.ravel()


def twin(u, sigma):
    """The prox, then each dual variable's exact minimisation in the order y0, y, w, s, w, y, y0."""
    x, s, Qw, y, y0 = np.split(u.copy(), ENDS[:-1])
    link, rows, H = np.hstack(A), block_diag(*D), block_diag(*Q)
    x_bar = np.maximum(x + sigma * (link.T @ y0 + rows.T @ y - Qw + s - c.ravel()), 0)
    v = 2 * x_bar - x
    for name in ("y0", "y", "w", "s", "w", "y", "y0"):
        if name == "w":
            change = np.linalg.solve(np.eye(len(v)) + H * sigma, H @ v - Qw)
            Qw, v = Qw + change, v - sigma * change
        elif name == "s":
            inner = (v - sigma * s).reshape(COUNT, SIZE)
            lengths = np.linalg.norm(inner, axis=1).repeat(SIZE)
            v = np.maximum(1 - sigma * WEIGHT / lengths, 0) * inner.ravel()
            s = (v - inner.ravel()) / sigma
        else:
            M, side, own = (link, b0, y0) if name == "y0" else (rows, b.ravel(), y)
            change = np.linalg.solve(M * sigma @ M.T, side - M @ v)
            own += change
            v = v + sigma * (M.T @ change)
    return np.r_[x_bar, s, Qw, y, y0]


def test_the_step_is_its_twin(ours):
    mapped, sigma = ours
    for u in RNG.normal(size=(10, ENDS[-1])):
        assert_allclose(mapped(u), twin(u, sigma), atol=1e-7)


@pytest.mark.parametrize("budget", [3, 6])
def test_the_defaults_loop_is_halperns_iteration_on_the_twin(sweep, ours, budget):
    """`u <- lambda anchor + (1 - lambda) (2 T(u) - u)`, for no more steps than the budget."""
    anchor, weight = RNG.normal(size=ENDS[-1]), 0.7
    start = as_iterate(anchor)
    state = method.State(start, start, (None,), None, np.float64(weight), np.int32(0), None)
    at, _ = method._untested_steps(sweep, state, 6, budget)
    u = anchor
    for k in range(budget):
        share = weight / (k + 2)
        u = share * anchor + (1 - share) * (2 * twin(u, ours[1]) - u)
    assert_allclose(as_vector(method._anchored(state, at, 6, budget)), u, atol=1e-6)


def test_the_reflected_step_is_nonexpansive(ours):
    mapped, sigma = ours
    n, edges = COUNT * SIZE, np.r_[0, ENDS[1:] - ENDS[0]]
    M = np.hstack([np.eye(n), -np.eye(n), block_diag(*D).T, np.hstack(A).T])
    hessian = M.T * sigma @ M
    hessian[n : 2 * n, n : 2 * n] += np.linalg.inv(block_diag(*Q))
    which = np.searchsorted(edges, np.arange(edges[-1]), side="right")
    upper, diagonal = hessian * (which[:, None] < which), hessian * (which[:, None] == which)
    proximal = upper @ np.linalg.solve(diagonal, upper.T)

    def length(d):
        return np.sqrt(
            (np.square(d[:n] + sigma * (M @ d[n:])) / sigma).sum() + d[n:] @ proximal @ d[n:]
        )

    ratios = []
    for scale in 10 ** RNG.uniform(-3, 1, 300):
        u = RNG.normal(size=ENDS[-1])
        d = scale * RNG.normal(size=ENDS[-1])
        ratios.append(length(2 * np.asarray(mapped(u + d) - mapped(u)) - d) / length(d))
    assert 0.9 < max(ratios) <= 1 + 1e-6
