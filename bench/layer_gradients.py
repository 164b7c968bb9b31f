"""Batches of small problems: the cost of their gradients, and the error in the worst lane."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import jaxblock as jb
from bench.families import FAMILIES, Family


def _weights(family: Family) -> np.ndarray:
    """The loss is the inner product of `x` with these."""
    return np.random.default_rng(1).standard_normal(family.lower.shape)


def value_and_gradient(family: Family) -> Callable[[Any], Any]:
    def loss(c: Any) -> tuple[Any, Any]:
        solution = jb.solve(family.in_arrays(c))
        return (_weights(family) * solution.x[0]).sum(), solution.status

    return jax.vmap(jax.value_and_grad(loss, has_aux=True))


def _flat(family: Family) -> tuple[Any, Any, Any]:
    """`Q`, `D` and `A` on all blocks' variables."""
    each = sp.eye_array(len(family.b))
    Q = sp.diags_array(family.Q) if family.Q.ndim == 1 else family.Q
    return tuple(
        sp.csc_matrix(M)
        for M in (sp.kron(each, Q), sp.kron(each, family.D), np.tile(family.A, len(family.b)))
    )


def exact_gradients(family: Family) -> np.ndarray:
    """From Clarabel's point, active-set steps until the optimality conditions hold to rounding."""
    import clarabel

    Q, D, A = _flat(family)
    n, equal = Q.shape[0], D.shape[0]
    G = sp.vstack([D, A, sp.eye_array(n), -sp.eye_array(n)]).tocsr()
    h = np.r_[family.b.ravel(), family.cap, family.upper.ravel(), -family.lower.ravel()]
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(h) - equal)]
    settings, found = clarabel.DefaultSettings(), []
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    for c in family.c.reshape(len(family.c), n):
        start = clarabel.DefaultSolver(sp.triu(Q).tocsc(), c, G.tocsc(), h, cones, settings).solve()
        x, z = np.array(start.x), np.array(start.z)
        for _ in range(20):
            active = (z + G @ x - h > 0) | (np.arange(len(h)) < equal)
            K = sp.block_array([[Q, G[active].T], [G[active], None]]).tocsc()
            factor = sp.linalg.splu(K - 1e-9 * sp.diags_array(1.0 * (np.arange(K.shape[0]) >= n)))
            sides = np.c_[np.r_[-c, h[active]], np.r_[-_weights(family).ravel(), 0 * h[active]]]
            # Corrections keep the multipliers of dependent rows where Clarabel put them.
            both = np.c_[np.r_[x, z[active]], np.zeros(len(sides))]
            for _ in range(4):
                both += factor.solve(sides - K @ both)
            x, z[:] = both[:n, 0], 0
            z[active] = both[n:, 0]
            if (G @ x - h).max() < 1e-11 and z[equal:].min() > -1e-11:
                break
        else:
            raise RuntimeError("the reference found no exact active set")
        found.append(both[:n, 1])
    return np.reshape(found, family.c.shape)


def errors(found: Any, exact: np.ndarray) -> np.ndarray:
    """Each lane's relative error."""
    return np.sqrt(np.square(found - exact).sum((1, 2)) / np.square(exact).sum((1, 2)))


def _timed(f: Callable[[Any], Any], c: Any) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, and the least of three more."""
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        result = jax.block_until_ready(f(c))
        seconds.append(time.perf_counter() - began)
    return result, seconds[0], min(seconds[1:])


def _piqp(family: Family) -> Callable[[Any], Any]:
    import piqp

    (Q, D, A), solver = _flat(family), piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-5
    limits = family.lower.ravel(), family.upper.ravel()
    solver.setup(Q, family.c[0].ravel(), D, family.b.ravel(), A, None, family.cap, *limits)

    def solve(costs: Any) -> list[Any]:
        return [solver.update(c=c.ravel()) or solver.solve() for c in costs]

    return solve


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench layer_gradients", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FAMILIES))
    parser.add_argument("--lanes", type=int, default=128)
    options = parser.parse_args(argv)
    print("| Family | Solves, s | First call | PIQP, s | With gradients, s | First call |", end=" ")
    print("Worst error | float32: unsolved, off by 1% |\n|---|" + "--:|" * 7)
    for name in options.names:
        family = FAMILIES[name](options.lanes)
        exact, both = exact_gradients(family), jax.jit(value_and_gradient(family))
        with jax.enable_x64(True):
            solves = jax.jit(jax.vmap(lambda c, f=family: jb.solve(f.in_arrays(c)).x[0]))
            _, first, forward = _timed(solves, family.c)
            (_, found), first_gradient, gradient = _timed(both, family.c)
        peer = _timed(_piqp(family), family.c)[2]
        with jax.enable_x64(False):
            (_, status), single = both(family.c)
        print(
            f"| {name} | {forward:.2g} | {first:.0f} | {peer:.2g} | {gradient:.2g} | "
            f"{first_gradient:.0f} | {errors(found, exact).max():.0e} | "
            f"{np.count_nonzero(status)}, {(~(errors(single, exact) <= 0.01)).sum()} |",
            flush=True,
        )
