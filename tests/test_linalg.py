"""Operators and factors against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.linalg import lapack
from jaxblock.linalg.coupling import Composed, shortcut
from jaxblock.linalg.factor.choose import Policy, gram_factor, plan_gram
from jaxblock.linalg.lowering import lay_out, leading_columns, operator
from jaxblock.linalg.matrices import as_matrix, to_scipy
from jaxblock.linalg.reductions import fold, largest, sum_to, total

RNG = np.random.default_rng(0)


def scattered(m, n, density=0.03):
    matrix = sp.random_array((m, n), density=density, random_state=RNG).toarray()
    matrix[1], matrix[:, 2] = RNG.random(n), RNG.random(m)
    return sp.csr_array(matrix)


def grid(side):
    """The incidence matrix of a grid: its rows are dependent."""
    line = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    identity = sp.eye_array(side)
    return sp.csr_array(sp.vstack([sp.kron(line, identity), sp.kron(identity, line)]).T)


SAME = scattered(40, 400)
MATRICES = {
    "long rows": SAME,
    "one pattern": [SAME, 2 * SAME, -SAME],
    "ragged": [scattered(40, 400) for _ in range(3)],
    "repeated entries": jb.SparseStack([0, 0, 39], [5, 5, 7], [1.0, 2.0, 4.0], (40, 400)),
    "dense stack": RNG.random((3, 40, 400)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_products(name):
    stored = as_matrix(MATRICES[name], "D")
    x, y = RNG.random((400, 3)), RNG.random((40, 3))

    @jax.jit
    def products(block, link):
        M, L = operator(block), operator(link)
        return M.mv(x), M.rmv(y), L.total(x), L.rmv(y[:, :1]), M.magnitude().mv(x)

    found = products(lay_out(stored)[0], lay_out(stored, linking=True)[0])
    blocks = np.array([to_scipy(stored, i, (40, 400)).toarray() for i in range(3)])
    expected = [
        np.einsum("imn,ni->mi", blocks, x),
        np.einsum("imn,mi->ni", blocks, y),
        np.einsum("imn,ni->m", blocks, x)[:, None],
        np.einsum("imn,m->ni", blocks, y[:, 0]),
        np.einsum("imn,ni->mi", abs(blocks), x),
    ]
    for a, b in zip(found, expected, strict=True):
        assert_allclose(np.broadcast_to(a, b.shape), b, rtol=1e-12, atol=1e-12)
    assert name != "repeated entries" or blocks[0, 0, 5] == 3


EXACT = Policy(mixed_precision=False)
SHUFFLED = [grid(14)[RNG.permutation(196)] for _ in range(3)]


@pytest.mark.parametrize(
    ("matrix", "columns", "policy", "kind", "tolerance"),
    [
        (grid(5), 3, Policy(), "dense", 1e-8),
        (grid(30), 20, EXACT, "partitioned", 1e-7),
        (grid(30), 20, Policy(), "partitioned", 2e-3),
        ([grid(30), 2 * grid(30)], 2, EXACT, "partitioned", 1e-7),
        (SHUFFLED, 3, EXACT, "partitioned", 1e-7),
        (grid(30), 2, Policy(factor_memory=1e4), "cg", 1e-5),
        (sp.csr_array(np.kron(np.eye(4), np.ones((1, 3)))), 2, Policy(), "diagonal", 1e-12),
    ],
)
def test_factors_solve_consistent_singular_systems(matrix, columns, policy, kind, tolerance):
    stacked = isinstance(matrix, list)
    blocks = matrix if stacked else [matrix] * columns
    m, n = blocks[0].shape
    laid_out, structure = lay_out(as_matrix(matrix, "D"))
    plan = plan_gram([structure], m, columns, stacked, policy)
    assert plan.kind == kind
    w = jax.numpy.asarray(RNG.uniform(0.5, 2, (n, columns if stacked else 1)))
    grams = [M * np.asarray(w[:, i * stacked]) @ M.T for i, M in enumerate(blocks)]
    r = np.array([G @ RNG.standard_normal(m) for G in grams]).T
    y = jax.jit(lambda plan, M: gram_factor(plan, [operator(M)], [w]).solve(r, 1e-9))(
        plan, laid_out
    )
    image = np.array([G @ np.asarray(y[:, i]) for i, G in enumerate(grams)]).T
    assert_allclose(image, r, atol=tolerance * abs(r).max())


TALL = RNG.standard_normal((300, 7))


@pytest.mark.parametrize(
    ("matrix", "slack", "count"),
    [
        (TALL, True, None),
        (TALL, True, 3),
        (sp.hstack([TALL[:, :3], sp.eye_array(300, 200)]).tocsr(), True, None),
        (sp.hstack([TALL[:289, :2], grid(17)]).tocsr(), False, None),
        (sp.hstack([TALL[:, :2], sp.eye_array(300, 299)]).tocsr(), False, None),
    ],
)
def test_long_columns_stay_out_of_the_gram_matrix(matrix, slack, count):
    (m, n), (laid_out, structure) = matrix.shape, lay_out(as_matrix(matrix, "D"))
    plan = plan_gram([structure, *[lay_out(1.0)[1]] * slack], m, 1, False, Policy())
    assert len(plan.long[0]) == min(7, np.count_nonzero((matrix != 0).sum(axis=0) > 100))
    w, own, r = RNG.uniform(0.5, 2, (n, 1)), RNG.uniform(0.5, 2, (m, 1)), RNG.random((m, 1))
    operators, weights = [operator(laid_out), operator(jax.numpy.ones(()))], [w, own]
    terms = [own[: 1 + slack] for own in (operators, weights)]
    y = jax.jit(lambda *terms: gram_factor(plan, *terms, count and [count, 1]).solve(r, 0))(*terms)
    B = sp.csr_array(matrix).toarray()
    image = (count or 1) * B @ (w * (B.T @ y)) + slack * own * y
    assert_allclose(image, r, atol=1e-3)


def test_the_consensus_factor_inverts_its_gram_matrix():
    first, copies = jb.consensus(5, 2, 3)
    weights = [RNG.random((2, 1)), RNG.random((3, 5))]
    plan = plan_gram([lay_out(first)[1], lay_out(copies)[1]], 10, 1, False, Policy())
    blocks = [to_scipy(first, 0, (10, 2)), *(to_scipy(copies, i, (10, 3)) for i in range(5))]
    A, r = sp.hstack(blocks), RNG.random((10, 1))
    y = gram_factor(plan, [first, copies], weights, [1, 5]).solve(r, 0.0)
    assert_allclose(A * np.r_[weights[0][:, 0], weights[1].T.ravel()] @ A.T @ np.asarray(y), r)


@pytest.mark.parametrize("name", ["long rows", "one pattern", "dense stack"])
@pytest.mark.parametrize("links", ["consensus", "dense"])
def test_a_shortcut_is_the_same_coupling(name, links):
    given = as_matrix(MATRICES[name], "D")
    D, w, t = operator(lay_out(given)[0]), RNG.random((400, 1)), RNG.random((1, 3))
    A = jb.consensus(3, 7, 400)[1] if links == "consensus" else RNG.random((3, 21, 400))
    short = shortcut(D, w, operator(A), leading_columns(given, 7))
    assert (short is None) == (links == "dense" and name != "dense stack")
    blocks = [to_scipy(given, i, (40, 400)) * w.T @ to_scipy(A, i, (21, 400)).T for i in range(3)]
    d0, d = RNG.random((21, 1)), RNG.random((40, 3))
    coupling = short or Composed(D, w, operator(A))
    assert_allclose(coupling.to_blocks(d0), np.hstack([M @ d0 for M in blocks]))
    expected = sum(t[0, i] * M.T @ d[:, [i]] for i, M in enumerate(blocks))
    assert_allclose(coupling.to_link(d, t), expected)


@pytest.mark.parametrize("size", [(101, 3), (200, 90), (201, 90), (2, 9000)])
@pytest.mark.parametrize("axes", [(0, 1), (0,), (1,), ()])
def test_sums_to_a_shape(size, axes):
    arrays = list(jnp.asarray(RNG.random((2, *size))))
    expected = [np.sum(a, axes, keepdims=True) for a in arrays]
    assert_allclose(sum_to(arrays, expected[0].shape), expected)


@pytest.mark.parametrize("rows", [200, 201])
@pytest.mark.parametrize("row", [0, 1, -1])
def test_a_fold_misses_no_row(rows, row):
    def folded(a):
        return fold(a.dtype, largest([a]), total([a]))

    a = jnp.asarray(RNG.random((rows, 90)))
    assert_allclose(folded(a.at[row, 5].set(-7)), [7, a.sum() - a[row, 5] - 7])
    assert np.isnan(folded(a.at[row, 5].set(np.nan))).all()


def test_a_factor_beyond_memory_is_refused_or_replaced():
    size = 300_000
    D = sp.csr_array((np.ones(size), (np.arange(size), np.zeros(size, int))), (size, 10))
    assert plan_gram([lay_out(as_matrix(D, "D"))[1]], size, 1, False, Policy()).long[0] == [0]
    # Only a matrix that the blocks share has its long columns set apart.
    structure = lay_out(as_matrix([D, 2 * D], "D"))[1]
    assert plan_gram([structure], size, 2, True, Policy()).kind == "cg"
    with pytest.raises(ValueError, match="GiB, more than this machine has"):
        plan_gram([structure], size, 2, True, Policy(linear_solver="cholesky"))


def test_a_batch_in_turns_is_the_same_batch(monkeypatch):
    monkeypatch.setattr(lapack, "_at_risk", lambda: True)
    roots = RNG.standard_normal((3, 5, 20, 20))
    stack = roots @ roots.mT
    spectra = jax.jit(jax.vmap(lambda lane: lapack.eigh(lane)[0]))
    assert_allclose(spectra(stack), np.linalg.eigvalsh(stack), atol=1e-12)
    # 15 matrices go two at a time, lanes and all.
    calls = [line for line in spectra.lower(stack).as_text().splitlines() if "@lapack" in line]
    assert calls and all("(tensor<2x20x20xf64>) ->" in line for line in calls)
    slope = jax.grad(lambda lane: lapack.eigh(lane)[0].sum())(stack[0])
    assert_allclose(slope, np.broadcast_to(np.eye(20), slope.shape), atol=1e-12)
