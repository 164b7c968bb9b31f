"""Statuses mean what they say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from small_problems import ANSWER, pair, solved

import jaxblock as jb
from bench import statuses
from jaxblock import Status
from jaxblock._tree import replace
from jaxblock.api.timed import run

# The seeds that are known to end at a limit. Half of the semidefinite problems are scaled within
# their cones, which no method undoes.
NO_VERDICT = {
    ("semidefinite", np.float64): {5, 6, 8, 9, 20, 21, 23, 24, 28},
    ("semidefinite", np.float32): {6, 21, 23},
    ("qp", np.float32): {21},
    ("cone", np.float64): {21},
    ("cone", np.float32): {6, 21},
}


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        pytest.param(family, dtype, marks=[pytest.mark.slow] * bool((k + j) % 2 or k > 2))
        for k, family in enumerate(statuses.FAMILIES)
        for j, dtype in enumerate((np.float64, np.float32))
    ],
)
def test_no_wrong_status_in_any_units(family, dtype):
    outcomes = [statuses.trial(family, dtype, "auto", seed, 3000)[1] for seed in range(30)]
    assert "wrong" not in outcomes
    missed = {seed for seed, outcome in enumerate(outcomes) if outcome != "right"}
    assert missed <= NO_VERDICT.get((family, dtype), set())


@pytest.mark.parametrize(("dtype", "large"), [(np.float32, 1e5), (np.float32, 1e9), (float, 1e14)])
@pytest.mark.parametrize("rows", [[[1, 1], [1, 1], [0, 0]], [[1, 0], [0, 1], [1, -1]]])
def test_small_rows_are_tested_beside_large_ones(dtype, large, rows):
    D, b = block_diag(np.eye(5), rows).astype(dtype), np.r_[[large] * 5, 1, 2, 0].astype(dtype)
    solution = jb.solve(jb.Problem(jb.Blocks(Q=1.0, D=D, b=b)), method="sgs-admm", max_iter=3000)
    assert solution.status in (Status.PRIMAL_INFEASIBLE, Status.ITERATION_LIMIT, Status.STALLED)


@pytest.mark.parametrize(
    ("method", "dtype", "large"), [("auto", np.float32, 1e9), ("interior-point", np.float64, 1e14)]
)
@pytest.mark.parametrize("sides", [[1, 2], [0, 1]])
def test_entries_that_cancel_hide_no_contradiction(method, dtype, large, sides):
    D, b = block_diag(np.eye(5), [[1, -1], [1, -1]]), np.r_[[large] * 5, sides]
    blocks = jb.Blocks(D=D.astype(dtype), b=b.astype(dtype), domain=jb.NonNegative())
    solution = jb.solve(jb.Problem(blocks), method=method, max_iter=3000)
    assert solution.status in (Status.PRIMAL_INFEASIBLE, Status.ITERATION_LIMIT, Status.STALLED)


def test_a_small_cost_is_tested_beside_large_ones():
    c, D = np.float32([1e6] * 5 + [-1, 0]), np.float32([[1] * 5 + [0, 0], [0] * 5 + [1, -1]])
    problem = jb.Problem(jb.Blocks(c=c, D=D, b=np.float32([1, 0]), domain=jb.NonNegative()))
    assert jb.solve(problem, method="sgs-admm").status == Status.DUAL_INFEASIBLE


def test_factors_of_other_matrices_hide_nothing():
    def problem(k, Q=1.0):
        D, Q = [[1.0, 1, 1], [k, -k, 0]], jnp.diag(jnp.array([1, 1, Q]))
        return jb.Problem(jb.Blocks(Q=Q, c=[-1.0, 0, 0], D=D, b=[1.0, 0]))

    options = {"factors": jb.factorize(problem(1.0)), "method": "sgs-admm", "max_iter": 500}
    stale = jb.solve(problem(1e-6), **options)
    assert stale.status == Status.ITERATION_LIMIT
    assert_allclose(stale.residuals, jb.residuals(problem(1e-6), stale), atol=1e-12)
    assert jb.solve(jax.jit(problem)(1.0, -0.1), **options).status == Status.INVALID_DATA


@pytest.mark.slow
def test_a_badly_scaled_cone_gives_no_false_certificate(data):
    model = jb.read(data / "sdpa/control1.dat-s")
    assert (
        jb.solve(model.problem, method="sgs-admm", max_iter=8000).status == Status.ITERATION_LIMIT
    )
    assert_allclose(model.objective(solved(model.problem)), 17.78463, rtol=1e-5)


def test_a_covariance_that_was_rounded_to_float32_is_convex():
    Q = np.cov(np.random.default_rng(0).normal(size=(25, 10))).astype(np.float32).astype(float)
    assert np.linalg.eigvalsh(Q)[0] < -1e-9
    blocks = jb.Blocks(Q=Q, D=np.ones((1, 25)), b=1.0, domain=jb.NonNegative())
    solved(jb.Problem(blocks), method="sgs-admm")
    with pytest.raises(ValueError, match="not positive semidefinite"):
        jb.Problem(jb.Blocks(Q=Q - 1e-4 * np.eye(25)))


def test_a_plateau_is_not_blamed_on_rounding():
    """In float32, with costs that differ by 5e-4, x drifts for thousands of steps at one error."""
    blocks = jb.Blocks(
        c=np.float32([1, 1.0005]), D=np.float32([[1, 1]]), b=1.0, domain=jb.NonNegative()
    )
    solution = solved(jb.Problem(blocks), method=jb.ClassicSGSADMM(sigma=0.05))
    assert solution.iterations > 5000 and solution.x[0][0, 0] > 0.99


def test_a_huge_right_side_hides_no_violation():
    def problem(last):
        D = [[1.0, 0, 0], [0, 1, 1], [0, 1, 1]]
        return jb.Problem(jb.Blocks(Q=1.0, D=D, b=[1e9, 1, last], domain=jb.NonNegative()))

    assert_allclose(solved(problem(1.0)).x[0], [[1e9, 0.5, 0.5]], rtol=1e-3)
    assert jb.solve(problem(1.1), max_iter=2000).status != Status.SOLVED
    assert jb.residuals(problem(1.0), jb.Start(x=[[1e9, 0.5, 0.6]])).primal > 0.01


def test_residuals_of_a_candidate():
    exact = jb.Start(x=(ANSWER,), y=(np.full((2, 1), 0.7),), y0=np.array([-0.4]))
    assert jb.residuals(pair(), exact).worst() < 1e-14
    wrong_price = jb.residuals(pair(), exact._replace(y0=np.array([0.0])))
    assert wrong_price.primal < 1e-14 and wrong_price.dual > 0.1
    outside = np.array([[-0.1, 1.1], [0.7, 0.3]])
    assert jb.residuals(pair(), exact._replace(x=(outside,))).cone > 0.05


def test_an_unbounded_problem_gives_its_ray():
    solution = jb.solve(
        pair(c=-jnp.ones((2, 2)), Q=jnp.array(0.0, float), D=jnp.array([[1.0, 0]]), beta=2.0)
    )
    assert solution.status == Status.DUAL_INFEASIBLE
    assert_allclose(solution.certificate.x[0], [[0, 1], [0, 1]], atol=1e-8)


@pytest.mark.parametrize("size", [1e3, 1e12, np.nan])
def test_no_warm_start_makes_a_feasible_problem_infeasible(size):
    start = jb.Start(x=(size * ANSWER,), y=(np.full((2, 1), -size),), y0=np.array([size]))
    assert_allclose(solved(pair(2.0), warm_start=start).x[0], [[1, 0], [1, 0]], atol=1e-4)


def test_at_the_limit_the_point_has_its_true_residuals():
    solution = jb.solve(pair(), max_iter=27, tol=1e-12)
    assert solution.status == Status.ITERATION_LIMIT and solution.iterations == 27
    assert_allclose(jb.residuals(pair(), solution), solution.residuals, atol=1e-12)
    assert solution.residuals.worst() <= jb.solve(pair(), max_iter=20).residuals.worst()
    assert jb.solve(pair(), max_iter=2).objective != jb.solve(pair(), max_iter=3).objective
    assert "ITERATION_LIMIT" in repr(solution) and "max_iter" in solution.explain()
    with pytest.raises(RuntimeError, match="ITERATION_LIMIT"):
        solution.check()
    assert "SOLVED" in repr(solved(pair()).check())


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: jb.models.random_qp(10, 20, 10, kind=1),
        lambda: jb.models.random_qp(10, 20, 10, kind=2),
        lambda: jb.models.random_table(6, 5, 4).problem,
    ],
    ids=["qp1", "qp2", "table"],
)
def test_float32(build):
    def measure(problem, tol):
        solution = jb.solve(problem, tol=tol, method="sgs-admm")
        return jnp.square(solution.x[-1]).sum(), solution

    differentiate = jax.grad(measure, has_aux=True)
    exact_gradient, exact = differentiate(build(), 1e-9)
    with jax.enable_x64(False):
        gradient, solution = differentiate(build(), 1e-4)
        _, beyond = differentiate(build(), 1e-12)
    assert solution.status == Status.SOLVED and solution.x[0].dtype == np.float32
    assert_allclose(solution.objective, exact.objective, rtol=2e-4)
    # A table's rows are dependent, so b0 alone cannot move; its bounds can.
    found, expected = (
        getattr(g.blocks[-1].domain, "lower", g.b0) for g in (gradient, exact_gradient)
    )
    assert np.linalg.norm(found - expected) <= 1e-2 * np.linalg.norm(expected)
    assert beyond.status == Status.STALLED and beyond.residuals.worst() < 1e-4


@pytest.mark.parametrize(
    ("file", "optimum"),
    [
        ("flow/planar30", 44350624),
        pytest.param("tntp/Anaheim_net.tntp", 1286032.171, marks=pytest.mark.slow),
    ],
)
def test_float32_on_real_networks(data, file, optimum):
    with jax.enable_x64(False):
        solution = solved(jb.read(data / file).problem, max_iter=10_000)
    assert solution.x[0].dtype == np.float32
    assert_allclose(solution.objective, optimum, rtol=1e-4)


def test_history_and_progress(capsys):
    solution = solved(pair(), tol=1e-13, history=4, verbose=True, method="sgs-admm")
    jax.effects_barrier()
    length, steps = int(solution.history.length), np.asarray(solution.history.iterations)
    assert solution.iterations > 4 * 20 and steps[length - 1] == solution.iterations
    assert (np.diff(steps[:length]) > 0).all()
    assert solution.history.residuals.worst()[length - 1] == solution.residuals.worst()
    assert f"step {solution.iterations:>6}  objective  0.58 " in capsys.readouterr().out


def test_a_time_limit_returns_the_best_point():
    reports = []
    solution = jb.solve(pair(), tol=0.0, time_limit=0.0, on_progress=lambda *r: reports.append(r))
    assert solution.status == Status.TIME_LIMIT
    assert reports[-1][0] == solution.iterations and reports[-1][2] == solution.objective
    with pytest.raises(ValueError, match="under jit or vmap"):
        jax.jit(lambda: jb.solve(pair(), time_limit=1.0))()


def test_a_right_side_without_linking_rows_gets_a_warning():
    with pytest.warns(UserWarning, match="b0 has no effect"):
        pair(jb.Box(upper=3.0), A=None)


def test_check_says_where_it_failed():
    solution = solved(pair())
    with pytest.raises(RuntimeError, match=r"Lane \[1\] is the first"):
        replace(solution, status=np.array([0, 2, 1])).check()
    with pytest.raises(TypeError, match="check it outside"):
        jax.jit(jb.Solution.check)(solution)


def test_a_session_resumes_from_a_solution():
    first, _ = run(pair(), tol=1e-12, method="sgs-admm")
    again, _ = run(pair(), tol=1e-12, warm_start=first, history=True, method="sgs-admm")
    assert again.status == Status.SOLVED and again.iterations < first.iterations
    assert len(again.history.iterations) == 256


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pair([0.6, 1]), r"A has shape \(1, 2\).* b0 has shape \(2,\)"),
        (lambda: pair(b=np.ones((3, 1))), r"group 0: b has shape \(3, 1\).* 3 blocks"),
        (lambda: pair(b=np.ones(2)), r"one value per block would be \(N, 1\)"),
        (lambda: pair(Q=np.ones(2)), "Q has shape .* use Diagonal"),
        (lambda: pair(D=None), "b is given without D"),
        (lambda: pair(domain=jb.PSDCone()), "PSDCone needs"),
        (lambda: pair(domain=jb.Product([(None, 3)])), r"lengths has shape \(3,\)"),
        (lambda: jb.Problem(jb.Blocks(Q=1.0)), "no variables"),
        (lambda: jb.solve(pair(), tol=-1), "tol must"),
        (lambda: jb.solve(pair(), max_iter=0), "max_iter must"),
        (lambda: jb.solve(pair(), smoothing=-1.0), "smoothing must"),
        (lambda: jb.solve(pair(), history=1), "history must"),
        (lambda: jb.solve(pair(), method="newton"), "sgs-admm"),
        (lambda: jb.solve(pair(), warm_start=jb.Start(x=[np.ones(3)])), r"x\[0\] has shape \(3,\)"),
        (lambda: jb.SGSADMM(linear_solver="lu"), "linear_solver must"),
    ],
)
def test_input_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
