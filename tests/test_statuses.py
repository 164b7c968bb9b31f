"""Statuses mean what they say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import ANSWER, pair, solved

import jaxblock as jb
from bench import statuses
from jaxblock import Status
from jaxblock._tree import replace
from jaxblock.api.timed import run


@pytest.mark.parametrize("family", statuses.FAMILIES)
def test_no_wrong_status_in_any_units(family):
    outcomes = [statuses.trial(family, seed, 5000)[1] for seed in range(24)]
    assert outcomes == ["right"] * 24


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
    assert jb.solve(pair(2.0), warm_start=start, max_iter=5000).status in (
        Status.SOLVED,
        Status.ITERATION_LIMIT,
    )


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
        solution = jb.solve(problem, tol=tol)
        return jnp.square(solution.x[-1]).sum(), solution

    differentiate = jax.jit(jax.grad(measure, has_aux=True))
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
    ("file", "optimum"), [("flow/planar30", 44350624), ("tntp/Anaheim_net.tntp", 1286032.171)]
)
def test_float32_on_real_networks(data, file, optimum):
    with jax.enable_x64(False):
        solution = solved(jb.read(data / file).problem, max_iter=10_000)
    assert solution.x[0].dtype == np.float32
    assert_allclose(solution.objective, optimum, rtol=1e-4)


def test_history_and_progress(capsys):
    solution = solved(pair(), tol=1e-13, history=4, verbose=True)
    jax.effects_barrier()
    length, steps = int(solution.history.length), np.asarray(solution.history.iterations)
    assert solution.iterations > 4 * 20 and steps[length - 1] == solution.iterations
    assert (np.diff(steps[:length]) > 0).all()
    assert solution.history.residuals.worst()[length - 1] == solution.residuals.worst()
    assert f"step {solution.iterations:>6}  objective  0.58 " in capsys.readouterr().out


def test_a_time_limit_returns_the_best_point():
    reports = []
    solution, seconds = run(
        pair(), tol=0.0, time_limit=0.0, on_progress=lambda *r: reports.append(r)
    )
    assert solution.status == Status.TIME_LIMIT and set(seconds) == {"compile", "solve"}
    assert reports[-1][0] == solution.iterations and reports[-1][2] == solution.objective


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
    first, _ = run(pair(), tol=1e-12)
    again, _ = run(pair(), tol=1e-12, warm_start=first, history=True)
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
