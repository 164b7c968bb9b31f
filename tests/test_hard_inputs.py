"""Kinds of input that have tripped other solvers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from small_problems import ANSWER, pair, solved

import jaxblock as jb
from jaxblock import Status
from jaxblock.methods.sgs import precision as coarse


def test_the_pair_problem():
    solution = solved(pair())
    assert_allclose(solution.x[0], ANSWER, atol=2e-5)
    assert_allclose([solution.objective, solution.y0[0]], [0.58, -0.4], atol=2e-5)


def test_no_rows_at_all():
    solution = solved(jb.Problem(jb.Blocks(Q=1.0, c=[-3, 0.25], domain=jb.Box(-1, 1))))
    assert_allclose(solution.x[0], [[1, -0.25]], atol=1e-5)
    assert_allclose(solution.z[0], [[-2, 0]], atol=1e-5)
    assert solution.y0.shape == (0,) and solution.y[0].shape == (1, 0)


@pytest.mark.parametrize(
    ("A", "b0"), [(None, None), (np.zeros((0, 2)), np.zeros(0)), (np.zeros((1, 2)), 0.0)]
)
def test_no_linking_rows(A, b0):
    assert_allclose(solved(pair(b0, A=A)).x[0], 0.5, atol=1e-5)


def first_entry(problem):
    solution = jb.solve(problem)
    return solution.x[0][0, 0], solution


slopes = jax.grad(first_entry, has_aux=True)


@pytest.mark.parametrize("upper", [(np.inf, 5.0), (np.inf, 1e20), (1e12, 1e15)])
def test_loose_bounds_change_nothing(upper):
    gradient, solution = slopes(pair(domain=jb.Box(0.0, jnp.array(upper))))
    assert_allclose(solution.x[0], ANSWER, atol=2e-5)
    assert solution.iterations <= solved(pair()).iterations + 20
    assert_array_equal(gradient.blocks[0].domain.upper, 0)


def test_a_loose_linking_inequality_changes_nothing():
    sides = jb.Box(jnp.array([0.6, -np.inf]), jnp.array([0.6, 1e30]))
    gradient, solution = slopes(pair(sides, A=jnp.eye(2)))
    assert_allclose(solution.x[0], ANSWER, atol=2e-5)
    assert solution.iterations <= 1.5 * solved(pair()).iterations
    assert gradient.b0.upper[1] == 0 and gradient.b0.lower[1] == 0
    assert_allclose(gradient.b0.lower[0] + gradient.b0.upper[0], 0.5, atol=1e-5)


def test_gradient_with_default_options():
    gradient, _ = slopes(pair())
    assert_allclose([gradient.b0, gradient.blocks[0].c[0, 0]], [0.5, -0.25], atol=1e-5)


def test_a_repeated_row():
    D = jnp.array([[1.0, 1.0], [3.0, 3.0]])
    gradient, solution = slopes(pair(D=D, b=jnp.array([1.0, 3.0])))
    assert_allclose(solution.x[0], ANSWER, atol=2e-5)
    assert_allclose([gradient.b0, gradient.blocks[0].c[0, 0]], [0.5, -0.25], atol=1e-5)
    assert slopes(pair(D=D, b=jnp.array([1.0, 3.1])))[1].status == Status.PRIMAL_INFEASIBLE


def test_every_right_side_zero():
    gradient, solution = slopes(pair(0.0, b=jnp.zeros(1)))
    assert solution.status == Status.SOLVED
    assert_array_equal(solution.x[0], 0)
    chex.assert_tree_all_finite(gradient)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["costs", "sides", "row", "link"])
def test_units_do_not_matter(what, factor):
    cost, side, row, link = (
        factor if what == w else 1.0 for w in ("costs", "sides", "row", "link")
    )
    c = jnp.array([[0.1, 0.0], [0.0, 0.0]])
    problem = pair(
        0.6 * side * link,
        c=cost * c,
        Q=jnp.array(cost / side, float),
        A=link * jnp.array([[1.0, 0.0]]),
        D=row * jnp.ones((1, 2)),
        b=row * side * jnp.ones(1),
    )
    solution, plain = solved(problem), solved(pair(c=c))
    assert_allclose(solution.x[0] / side, [[0.275, 0.725], [0.325, 0.675]], atol=2e-5)
    assert_allclose(solution.y0 * link / cost, plain.y0, rtol=1e-6)
    assert solution.iterations == plain.iterations


def test_a_chain_of_large_ratios():
    D = [[1, -1e3, 0], [0, 1, -1e3]]
    solution = solved(jb.Problem(jb.Blocks(c=[0, 0, -1], D=D, domain=jb.Box(0, 1e3))))
    assert_allclose(solution.x[0], [[1e3, 1, 1e-3]], rtol=1e-4)


def test_a_chain_of_dynamics_with_tiny_entries():
    """Units fitted to the logarithms of `exp(A dt)` drift by many orders along the horizon."""
    steps, masses = 30, 3
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = expm(0.1 * np.block([[0 * springs, np.eye(masses)], [springs, 0 * springs]]))
    B = 0.1 * np.eye(2 * masses)[:, masses:]
    states = np.eye(steps * len(A)) - np.kron(np.eye(steps, k=-1), A)
    D, b = np.c_[states, -np.kron(np.eye(steps), B)], np.zeros(len(states))
    b[: len(A)] = A @ np.arange(len(A))
    problem = jb.Problem(jb.Blocks(Q=1.0, D=D, b=b))
    solution = solved(problem, method="sgs-admm", max_iter=500)
    assert_allclose(solution.x[0][0], np.linalg.pinv(D) @ b, atol=1e-3)


def test_on_either_side_of_feasibility():
    assert_allclose(solved(pair(2.0), tol=1e-7).x[0], [[1, 0], [1, 0]], atol=1e-6)
    solution = jb.solve(pair(2 + 1e-4), tol=1e-7)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    y0, y = solution.certificate.y0, solution.certificate.y[0]
    assert (y0 * np.array([1, 0]) + y <= 1e-9).all()
    assert (2 + 1e-4) * y0[0] + y.sum() > 5e-5


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_cost_stops_its_own_lane(bad):
    costs = jnp.zeros((3, 2, 2)).at[1, 0, 0].set(bad)
    batch, single = jax.vmap(lambda c: jb.solve(pair(c=c)))(costs), solved(pair())
    assert batch.status.tolist() == [Status.SOLVED, Status.NUMERICAL_ERROR, Status.SOLVED]
    assert batch.iterations.tolist() == [single.iterations, 0, single.iterations]
    assert_allclose(batch.x[0][2], single.x[0], atol=1e-12)


INVALID = {
    "unsymmetric": ("Q is not symmetric", lambda v: pair(Q=jnp.array([[1.0, v], [0.0, 1.0]]))),
    "indefinite": ("Q is not positive", lambda v: pair(Q=jnp.array([[1.0, 2 * v], [2 * v, 1.0]]))),
    "negative": ("Q is not positive", lambda v: pair(Q=-v)),
    "bounds": ("lower must not exceed upper", lambda v: pair(domain=jb.Box(v, 0.5))),
    "capacity": ("capacity must not be negative", lambda v: pair(theta=jb.Kleinrock(-v))),
}


@pytest.mark.parametrize("fault", INVALID)
def test_invalid_data_raises_or_fails(fault):
    message, build = INVALID[fault]
    with pytest.raises(ValueError, match=message):
        build(1.0)
    solution = jb.solve(jax.jit(build)(1.0))
    assert solution.status == Status.INVALID_DATA and solution.iterations == 0


def test_no_tolerance_passes_a_point_that_was_never_tested():
    solution = jb.solve(pair(c=jnp.full((2, 2), jnp.nan)), tol=np.inf)
    assert solution.status == Status.NUMERICAL_ERROR


def test_a_column_too_many():
    with pytest.raises(ValueError, match=r"group 0: D has shape \(1, 3\).* c has shape \(2, 2\)"):
        pair(D=np.ones((1, 3)))


@pytest.mark.parametrize("method", ["auto", "sgs-admm"])
@pytest.mark.parametrize("second", [2.0001, 2.003])
def test_nearly_dependent_rows_in_float32(method, second):
    """The first row alone gives (1, 1, 0), which misses a second side of 2.003 by 14 tolerances."""
    D, b = np.float32([[1, 1, 0], [1, 1.0001, 0]]), np.float32([2, second])
    solution = jb.solve(jb.Problem(jb.Blocks(Q=1.0, D=D, b=b)), method=method, max_iter=4000)
    x = np.asarray(solution.x[0][0])
    assert x.dtype == np.float32 and np.isfinite(x).all()
    if solution.status == Status.SOLVED or second == 2.0001:
        assert solution.status == Status.SOLVED
        assert (abs(D.astype(float) @ x - b) <= 1e-4 * np.maximum(b, 0.1 * abs(D) @ abs(x))).all()
    else:
        assert solution.status in (Status.ITERATION_LIMIT, Status.STALLED)


def test_reading_matrices_in_float32_changes_no_answer(monkeypatch):
    monkeypatch.setattr(coarse, "_LARGE", 1)
    problem = jb.models.random_qp(3, 7, 5, kind=2)
    mixed, plain = (
        solved(problem, tol=1e-11, method=jb.SGSADMM(mixed_precision=choice))
        for choice in (True, False)
    )
    assert 0 < abs(mixed.x[1] - plain.x[1]).max() < 1e-9


def test_integers_lists_and_mixed_precision():
    group = jb.Blocks(Q=1, A=np.float32([[1, 0]]), D=np.array([[1, 1]]), b=[[1], [1]])
    shape = jax.eval_shape(jb.solve, jb.Problem(group, b0=0.6))
    assert shape.x[0].dtype == np.float32
    solution = solved(jb.Problem(group, b0=np.array([0.6])))
    assert solution.x[0].dtype == np.float64
    assert_allclose(solution.x[0], ANSWER, atol=2e-5)


def test_new_data_and_equal_options_are_not_traced_again(monkeypatch):
    solved(pair(), method=jb.SGSADMM(), tol=1e-6)
    chex.clear_trace_counter()
    monkeypatch.setattr(jb.SGSADMM, "advance", chex.assert_max_traces(jb.SGSADMM.advance, n=0))
    before = len(jax.live_arrays())
    for beta in np.linspace(0.1, 1.9, 200):
        assert_allclose(solved(pair(beta), method=jb.SGSADMM()).x[0][0, 0], beta / 2, atol=1e-4)
    assert len(jax.live_arrays()) < before + 50


def test_gradient_in_a_whole_problem():
    groups = [
        jb.Blocks(Q=1.0, A=np.ones((1, 3))),
        jb.Blocks(c=np.zeros((2, 2)), Q=jb.Diagonal([1.0, 1.0]), A=[[1, 0]], D=[[1, 1]], b=1),
    ]
    problem = jb.Problem(groups, b0=1.0)
    gradient = jax.grad(lambda problem: jb.solve(problem, tol=1e-8).objective)(problem)
    assert isinstance(gradient, jb.Problem) and gradient.blocks[0].D is None
    chex.assert_trees_all_equal_shapes(gradient, problem)
    assert_allclose(gradient.blocks[1].c, 0.5, atol=1e-7)
    assert_allclose(gradient.blocks[1].b, 1.0, atol=1e-7)


@pytest.mark.slow
def test_a_vertex_and_its_smoothing():
    def point(c, smoothing):
        x = jb.solve(jb.Problem(jb.Blocks(c=c, domain=jb.Simplex())), smoothing=smoothing).x[0][0]
        return x, x

    c, differentiate = jnp.array([1.0, 2.0]), jax.jacfwd(point, has_aux=True)
    jacobian, x = differentiate(c, 0.0)
    assert_allclose(x, [1, 0], atol=1e-5)
    assert_allclose(jacobian, 0, atol=1e-9)
    jacobian, x = differentiate(c, 4.0)
    assert_allclose([*x, jacobian[0, 0]], [0.625, 0.375, -0.125], atol=2e-5)
    curved = solved(jb.Problem(jb.Blocks(c=c, Q=4.0, domain=jb.Simplex())))
    assert_allclose(curved.x[0][0], [0.625, 0.375], atol=2e-5)


@pytest.mark.slow
def test_gradient_in_every_matrix_of_many_blocks():
    def lowered(count):
        ones = jnp.ones((count, 2, 5))
        group = jb.Blocks(Q=jnp.eye(5) + 0 * ones[:, :1], A=ones, D=ones, domain=jb.NonNegative())
        gradient = jax.grad(lambda p: jb.solve(p, method="sgs-admm").x[0].sum())
        return jax.jit(gradient).lower(jb.Problem(group, b0=1.0))

    few, many = lowered(10_000), lowered(20_000)  # both past the size that changes a reduction
    assert len(few.as_text().splitlines()) == len(many.as_text().splitlines())
    data = 10_000 * 8 * (25 + 10 + 10)
    assert few.compile().memory_analysis().temp_size_in_bytes < 30 * data


def test_two_parallel_links():
    total = jb.Blocks(A=1.0, theta=jb.BPR([1.0, 2.0], [1.0, 2.0], b=1 / 2, power=1))
    flow = jb.Blocks(A=-1.0, D=[[1, 1], [-1, -1]], b=[3, -3], domain=jb.NonNegative())
    assert_allclose(solved(jb.Problem([total, flow], b0=0.0)).x[0], [[2, 1]], atol=1e-4)
    stranded = jb.Blocks(A=-1.0, D=[[1, 1], [-1, -1]], b=[-3, 3], domain=jb.NonNegative())
    assert jb.solve(jb.Problem([total, stranded], b0=0.0)).status == Status.PRIMAL_INFEASIBLE
