import jax
import numpy as np
import pytest
import scipy.sparse as sp
from interior import interior_solve
from scipy.optimize import LinearConstraint, milp

import jaxblock as jb
from jaxblock.models import linear_program

INF = np.inf


def random_program(seed, quadratic=False):
    """Unequal blocks, ranges, and a chain of singleton rows for presolve to unravel."""
    rng = np.random.default_rng(seed)
    blocks = [rng.normal(size=(m, m + 3)) for m in (4, 4, 5, 6, 4)]
    n = sum(block.shape[1] for block in blocks) + 2
    body = sp.block_diag([*blocks, sp.csr_array((0, 2))])
    short = np.zeros((7, n))
    short[[0, 1, 1, 2, 2, 3, 4, 5], [0, 0, 1, 1, 2, 9, 9, 15]] = rng.normal(size=8)
    matrix = np.vstack([short, body.toarray(), rng.normal(size=(2, n))])
    point, m = rng.random(n), len(matrix)
    slack = rng.choice([0, 0.1, INF], (2, m), p=[0.5, 0.3, 0.2])
    slack[:, :2] = 0
    lower, upper = np.zeros(n), np.full(n, 1.0)
    lower[20] = upper[20] = point[20]
    Q = np.diag(rng.random(n))
    Q[:4, :4] += np.outer(*[rng.normal(size=4)] * 2)
    sides = matrix @ point - slack[0], matrix @ point + slack[1]
    return (rng.normal(size=n), matrix, *sides, lower, upper), Q * quadratic


def support(weight, low, high):
    """The least value of `weight't` over `low <= t <= high`."""
    weight = np.where(abs(weight) < 1e-7, 0, weight)
    return weight @ np.where(weight > 0, low, np.where(weight < 0, high, 0))


def assert_optimal(model, solution, data, Q, sign=1):
    c, matrix, row_lower, row_upper, lower, upper = data
    x, y, z = model.x(solution), model.duals(solution), model.reduced_costs(solution)
    assert np.all((row_lower - 1e-6 <= matrix @ x) & (matrix @ x <= row_upper + 1e-6))
    assert np.all((lower - 1e-6 <= x) & (x <= upper + 1e-6))
    np.testing.assert_allclose(c + Q @ x, matrix.T @ y + z, atol=1e-6)
    bound = support(sign * y, row_lower, row_upper) + support(sign * z, lower, upper)
    assert sign * bound == pytest.approx(c @ x + x @ Q @ x, abs=1e-5)
    assert model.objective(solution) == pytest.approx(c @ x + x @ Q @ x / 2 + 3, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_answers_are_optimal_in_the_original_order(seed, quadratic, sign):
    data, Q = random_program(seed, quadratic)
    model = linear_program(*data, Q=sign * Q, constant=3, maximize=sign < 0)
    assert "blocks" in model.describe() and "presolve" in model.describe()
    assert_optimal(model, interior_solve(model.problem), data, sign * Q, sign)


def test_the_solver_agrees_with_highs():
    data, Q = random_program(0)
    model = linear_program(*data, constant=3)
    solution = jb.solve(model.problem, tol=1e-9)
    assert_optimal(model, solution, data, Q)
    best = milp(data[0], constraints=LinearConstraint(*data[1:4]), bounds=data[4:]).fun
    assert model.objective(solution) == pytest.approx(best + 3, abs=1e-6)


def test_equal_blocks_share_their_matrix_and_equalities_get_no_slacks():
    block = np.arange(1.0, 13).reshape(3, 4)
    matrix = sp.vstack([sp.block_diag([sp.csr_array(block)] * 10), np.ones((1, 40))])
    model = linear_program(np.ones(40), matrix, np.arange(31), np.arange(31))
    (group,) = model.problem.blocks
    assert (group.count, group.rows, group.size, model.problem.links) == (10, 3, 4, 1)
    assert max(np.size(leaf) for leaf in jax.tree.leaves(group.D)) <= 12
    assert not isinstance(group.b, jb.Box) and not isinstance(model.problem.b0, jb.Box)
    assert model.describe().endswith("found 10 blocks (10 of 3 x 4) and 1 linking rows")


def test_presolve_may_leave_nothing():
    model = linear_program([2, 3], [[2, 0], [1, 1]], [2, 5], [2, 5], column_names=["a", "b"])
    solution = interior_solve(model.problem)
    assert model.objective(solution) == pytest.approx(14)
    assert model.table(solution)[1] == [
        ("column", "a", 1, 0),
        ("column", "b", 4, 0),
        ("row", "r0", 2, -0.5),
        ("row", "r1", 5, 3),
    ]


def test_rounding_in_the_data_is_left_to_the_solver():
    model = linear_program([1], [[3], [1]], [1, 0.33333333], [1, 0.33333333])
    assert model.problem.blocks[0].rows == 2


@pytest.mark.parametrize("total", [3.0, 1.5])
def test_a_certificate_names_rows_that_presolve_removed(total):
    matrix = np.array([[1, 0, 0], [0, -2, 0], [1, 1, 0], [0, 1, 1.0]])
    row_lower, row_upper = np.array([2, -INF, -INF, 0]), np.array([INF, -4, total, INF])
    model = linear_program([1, 1, 1], matrix, row_lower, row_upper, row_names=list("abcd"))
    solution = interior_solve(model.problem)
    y = model.certificate(solution)
    assert support(y, row_lower, row_upper) + support(-matrix.T @ y, 0, INF) > 1e-3
    assert sorted(model.diagnose(solution).split(": ")[1].split(", ")) == ["a", "b", "c"]


def test_an_unbounded_program_gives_its_ray():
    model = linear_program([0, 1, 0], [[1, 0, 0], [1, 1, -2]], 1, 1, maximize=True)
    solution = interior_solve(model.problem)
    ray = model.certificate(solution)
    np.testing.assert_allclose(ray / ray[2], [0, 2, 1], atol=1e-6)
    assert model.diagnose(solution).endswith("x1, x2")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": [1, 2, 3]}, r"c has shape \(3,\), but matrix has shape \(1, 2\)"),
        ({"c": 1.0}, r"c has shape \(\)"),
        ({"c": [1, np.nan]}, "finite"),
        ({"matrix": [1, 1]}, "two axes"),
        ({"matrix": [[1, INF]]}, "matrix must be finite"),
        ({"Q": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"upper": [1, -1], "column_names": ["a", "b"]}, "upper = -1, at 'b'"),
        ({"row_lower": np.nan}, "row_lower = nan"),
        ({"row_upper": [1, 2]}, "row_upper has shape"),
        ({"blocks": [0.5]}, "integers"),
        ({"row_names": ["a", "b"]}, "row_names has shape"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        linear_program(**{"c": [1, 2], "matrix": [[1, 1]]} | change)


def test_none_is_no_bound():
    model = jb.models.linear_program([1.0, 1.0], [[1.0, 1.0]], -2.0, None, None, None)
    (group,) = model.problem.blocks
    assert group.domain is None and (group.b.lower, group.b.upper) == (-2, np.inf)
