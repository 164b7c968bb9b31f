"""Rows `D x_i + T u = b`, whose `u` is the first group."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from convex_twin import optimum
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.newton import planning

N, M, K = 6, 3, 3
slow = pytest.mark.slow


def bordered(form="stacked", first="box", links=True, ranges=False, scale=1.0):
    rng = np.random.default_rng(0)
    T = rng.normal(size=(N, M, K)) * (rng.random((N, M, K)) < 0.6)
    forms = {
        "stacked": lambda: scale * T,
        "shared": lambda: T[0],
        "scalar": lambda: -1.0,
        "diagonal": lambda: jb.Diagonal(1 + T[:, 0] ** 2),
        "ragged": lambda: [sp.csr_array(own * (abs(own) > 1.2)) for own in T],
        "pattern": lambda: jb.SparseStack([0, 2], [1, 0], T[:, 0, :2] + 0.1, (M, K)),
    }
    firsts = {
        "box": {"Q": 0.1, "domain": jb.Box(-1.0, 0.3)},
        "cone": {"Q": np.eye(K) + 0.3, "domain": jb.SecondOrderCone()},
        "simplex": {"domain": jb.Simplex(), "theta": jb.L2Norm(np.ones(1))},
    }
    A, b = rng.normal(size=(2, K + M + 1)), rng.normal(size=(N, M))
    u = jb.Blocks(c=rng.normal(size=K), A=A[:, :K] if links else None, **firsts[first])
    blocks = jb.Blocks(
        c=0.3 * rng.normal(size=(N, M + 1)),
        Q=0.2,
        A=A[:, K:] if links else None,
        D=np.c_[np.eye(M), np.ones(M)],
        b=jb.Box(b, b + 0.2) if ranges else b,
        theta=jb.Hinge(1.0, 0.4),
        T=forms[form](),
    )
    return jb.Problem([u, blocks], jb.Box(None, np.array([1.0, -1])) if links else None)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("auto", {}),
        ("interior-point", {"form": "ragged", "ranges": True}),
        pytest.param("sgs-admm", {"form": "shared", "ranges": True}, marks=slow),
        pytest.param("sgs-admm", {"form": "pattern", "first": "cone", "links": False}, marks=slow),
        pytest.param("interior-point", {"form": "scalar", "first": "cone"}, marks=slow),
        pytest.param("interior-point", {"form": "diagonal", "first": "simplex"}, marks=slow),
        pytest.param(jb.SGSADMM(linear_solver="cg"), {}, marks=slow),
        *(pytest.param(m, {}, marks=slow) for m in (jb.ClassicSGSADMM(), jb.ALM(), jb.SPALM())),
    ],
)
def test_each_method_finds_the_optimum(method, options):
    problem = bordered(**options)
    solution = jb.solve(problem, method=method, tol=1e-7, max_iter=20_000).check()
    assert_allclose(solution.objective, optimum(problem), rtol=1e-6)


@pytest.mark.parametrize("factor", ["dense", pytest.param("sparse", marks=slow)])
def test_the_gradient_in_T_is_that_of_differences(factor, monkeypatch):
    def loss(scale):
        solution = jb.solve(bordered(scale=scale, ranges=factor == "sparse"), tol=1e-11)
        return jnp.sin(solution.x[1]).sum() + solution.x[0].sum() + solution.y[1][0].sum()

    if factor == "sparse":
        survey = planning.Outline.survey
        monkeypatch.setattr(
            planning.Outline, "survey", lambda self: survey(self)._replace(dense=None, entries=1e3)
        )
    assert_allclose(jax.grad(loss)(1.0), (loss(1 + 1e-5) - loss(1 - 1e-5)) / 2e-5, rtol=1e-5)


@slow
def test_rows_that_no_choice_of_the_linking_columns_meets_are_infeasible():
    def problem(b):
        rows = jb.Blocks(D=[[1.0]], T=[[1.0]], b=b[:, None], domain=jb.Box(0, 1))
        return jb.Problem([jb.Blocks(c=[1.0]), rows])

    sides = np.array([[0, 0.5, 0.9], [0, 0.5, 1.2]], np.float32)
    solution = jax.vmap(lambda b: jb.solve(problem(b)))(sides)
    assert solution.status.tolist() == [jb.Status.SOLVED, jb.Status.PRIMAL_INFEASIBLE]
    assert_allclose(solution.objective[0], -0.1, atol=1e-4)


def test_a_T_that_does_not_fit_is_refused():
    u, rows = jb.Blocks(c=np.ones(2)), {"D": np.ones((4, 3, 5))}
    for groups, text in [
        ([u, jb.Blocks(T=np.ones((3, 4)), **rows)], "T has 4 columns, but group 0 has 2"),
        ([u, jb.Blocks(T=np.ones((2, 2)), **rows)], "T has shape"),
        ([u, jb.Blocks(c=np.ones(2), T=1.0)], "needs a D"),
        ([jb.Blocks(T=np.ones((3, 5)), **rows)], "group 0 must be the linking columns"),
    ]:
        with pytest.raises(ValueError, match=text):
            jb.Problem(groups)


def test_T_is_in_the_pytree_only_where_it_is_given():
    first, second = pickle.loads(pickle.dumps(jax.tree.map(jnp.copy, bordered()))).blocks
    assert first.T is None and second.T.shape == (N, M, K)
    assert [len(jax.tree.structure(group).children()) for group in (first, second)] == [7, 8]
