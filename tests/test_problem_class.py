"""Random problems over the whole class, against Clarabel and against the optimality conditions."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from convex_twin import DOMAINS, FORMS, QS, THETAS, optimum, random_problem
from interior import matrix
from jax.experimental import sparse
from numpy.testing import assert_allclose
from small_problems import solved

import jaxblock as jb
from jaxblock.methods.sgs import precision

# Every theta with every domain. Shifts pair each of those, and each other, with every form and Q.
CASES = [
    (FORMS[(t + d) % 7], QS[(2 * t + d + d // 7) % 7], theta, domain, t + d // 2)
    for (t, theta), (d, domain) in itertools.product(enumerate(THETAS), enumerate(DOMAINS))
]
# A theta whose limits coincide with the domain's; and one in a domain that does not bind.
DELICATE = [("kleinrock", "simplex"), ("kleinrock", "projection")]
QUICK = [("none", "free"), ("l1", "nonnegative"), ("prox", "product")]


def agrees(problem, **options):
    solution = solved(problem, tol=1e-8, **options)
    assert_allclose(solution.objective, optimum(problem), rtol=1e-6, atol=1e-6)
    for k, (group, (count, n, m)) in enumerate(zip(problem.blocks, problem.shapes, strict=True)):
        for i in range(count):
            x, y, z, s = (
                np.asarray(v[k][i]) for v in (solution.x, solution.y, solution.z, solution.s)
            )
            pull = matrix(group.A, i, problem.links, n).T @ np.asarray(solution.y0)
            pull += matrix(group.D, i, m, n).T @ y
            assert_allclose(group.c[i] + matrix(group.Q, i, n, n) @ x, pull + z + s, atol=1e-6)
    return solution


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=() if c[2:4] in QUICK + DELICATE else pytest.mark.slow) for c in CASES],
    ids=lambda case: "-".join(map(str, case)),
)
def test_against_clarabel(case):
    problem = random_problem(*case)
    agrees(problem)
    agrees(problem, method="sgs-admm")
    if case[2] == "prox" or case[3] == "projection":
        with pytest.raises(ValueError, match="needs a barrier"):
            jb.solve(problem, method="interior-point")
    else:
        assert agrees(problem, method="interior-point").iterations < 40


def test_unequal_groups_in_one_problem():
    first = random_problem("stacked", "dense", "l1", "soc")
    second = jb.Blocks(c=np.ones((2, 4)), Q=1.0, A=sp.eye_array(4), domain=jb.Box(-1, 1))
    problem = jb.Problem([*first.blocks, second], first.b0)
    solution = agrees(problem)
    assert_allclose(jb.residuals(problem, solution), solution.residuals, atol=1e-12)


@pytest.mark.parametrize("form", ["stacked", "list"])
def test_conjugate_gradients(form):
    agrees(random_problem(form, form, "none", "box", 1), method=jb.SGSADMM(linear_solver="cg"))


def test_a_sparse_pattern_that_is_traced():
    problem = random_problem("dense", "dense", "none", "nonnegative")
    group = problem.blocks[0]

    @jax.jit
    def value(Q, A, D):
        blocks = jb.Blocks(c=group.c, Q=Q, A=A, D=D, b=group.b, domain=group.domain)
        return jb.solve(jb.Problem(blocks, problem.b0), tol=1e-8, method="sgs-admm").objective

    matrices = map(sparse.BCOO.fromdense, (group.Q, group.A, group.D))
    assert_allclose(value(*matrices), optimum(problem), rtol=1e-6)


@pytest.mark.slow
def test_large_dense_blocks_read_in_float32_reach_float64_accuracy(monkeypatch):
    problem, read = jb.models.random_qp(40, 90, 150, kind=2), []

    def noted(matrix, rounded=precision.rounded):
        read.append(rounded(matrix))
        return read[-1]

    monkeypatch.setattr(precision, "rounded", noted)
    solution = solved(problem, tol=1e-10, method="sgs-admm")
    assert {M.values.shape[1:] for M in read if M.values.dtype == np.float32} >= {
        (40, 90),
        (90, 90),
    }
    group, x = problem.blocks[1], np.asarray(solution.x[1])
    assert_allclose(np.einsum("imn,in->im", group.D, x), group.b, atol=1e-8)
    slope = group.c + np.einsum("imn,in->im", group.Q, x)
    slope -= np.einsum("imn,m->in", group.A, solution.y0)
    slope -= np.einsum("imn,im->in", group.D, solution.y[1])
    assert_allclose(np.minimum(slope, x), 0, atol=1e-8)
