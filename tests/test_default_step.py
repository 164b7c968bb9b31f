"""The accelerated sGS-ADMM's step against a NumPy twin, and the size of its program."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxblock as jb
from bench import families, first_call
from jaxblock.core.plan import plan
from jaxblock.core.standard_form import Rows
from jaxblock.core.sweep import Sweep, metric
from jaxblock.core.workspace import prepare, with_factors
from jaxblock.methods.sgs.step import Iterate, step
from jaxblock.solution import StepSizes

COUNT, SIZE, ROWS, LINKS, WEIGHT, SIGMA = 2, 5, 2, 3, 0.4, 0.7
RNG = np.random.default_rng(0)
ROOT, c = RNG.normal(size=(COUNT, SIZE, SIZE)), RNG.normal(size=(COUNT, SIZE))
A, D = RNG.normal(size=(COUNT, LINKS, SIZE)), RNG.normal(size=(COUNT, ROWS, SIZE))
b, b0, Q = RNG.normal(size=(COUNT, ROWS)), RNG.normal(size=LINKS), ROOT @ ROOT.mT
ENDS = np.cumsum([COUNT * SIZE] * 3 + [COUNT * ROWS, LINKS])  # of x, s, Qw, y and y0


@pytest.fixture(scope="module")
def ours():
    """The step as a map of flat vectors, on a problem with w and s steps; and sigma."""
    blocks = jb.Blocks(c, Q, A, D, b, jb.L2Norm(WEIGHT), jb.NonNegative())
    work = with_factors(prepare(plan(jb.Problem(blocks, b0), jb.SGSADMM()), None)[0])
    sweep = Sweep(work, metric(work, StepSizes(jax.numpy.asarray(SIGMA), ())))

    @jax.jit
    def mapped(u):
        *blocks, y0 = jax.numpy.split(u, ENDS[:-1])
        x, s, Qw, y = (a.reshape(COUNT, -1).T for a in blocks)
        new = step(sweep, Iterate((x,), Rows(y0[:, None], (y,)), (Qw,), (s,)), (None,))
        parts = new.x[0], new.s[0], new.Qw[0], new.y.blocks[0], new.y.link
        return jax.numpy.concatenate([a.T.ravel() for a in parts])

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


@pytest.mark.parametrize(("method", "most"), [("sgs-admm", 190), ("auto", 380)])
def test_the_program_of_a_small_solve_stays_small(method, most):
    solve, data = first_call.ours(method), families.block_qp()
    assert first_call.kernels(jax.jit(solve).lower(*data).compile().as_text()) <= most


def test_a_stage_that_is_not_reached_is_not_compiled(monkeypatch):
    from jaxblock.core import certificates
    from jaxblock.methods.second_order import interior_point

    monkeypatch.setattr(certificates, "examine", None)
    monkeypatch.setattr(interior_point, "_Step", None)
    blocks = jb.Blocks(Q=1.0, D=np.ones((1, 13)), b=1.0, domain=jb.NonNegative())
    assert_allclose(jb.solve(jb.Problem(blocks)).check().x[0], 1 / 13)

    monkeypatch.setattr(jb.SGSADMM, "advance", None)
    slope = jax.grad(lambda p: jb.solve(p).x[0][0, 0])(jb.Problem(blocks))
    assert_allclose(slope.blocks[0].b, 1 / 13)


def test_models_of_similar_size_share_a_program(monkeypatch):
    import scipy.sparse as sp

    def problem(entries):
        D = sp.eye_array(30, 90).tolil()
        D[np.arange(entries) % 30, 30 + np.arange(entries) * 7 % 59] = 1.0
        return jb.Problem(jb.Blocks(Q=1.0, D=D.tocsr(), b=np.ones(30), domain=jb.NonNegative()))

    jb.solve(problem(100), method="sgs-admm").check()
    monkeypatch.setattr(jb.SGSADMM, "advance", None)
    jb.solve(problem(104), method="sgs-admm").check()


def test_slow_imports_wait_until_they_are_needed():
    late = "scipy", "optax", "highspy", "chex", "pymetis", "jax.experimental.sparse"
    script = f"import sys, jaxblock; sys.exit(' '.join(set({late}) & set(sys.modules)) or None)"
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
