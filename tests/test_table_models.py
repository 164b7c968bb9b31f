"""Table protection and the seeded generators."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxblock as jb
from jaxblock.models import random_grid, random_qp, random_table, table_protection
from jaxblock.models.tables import with_margins
from jaxblock.problem import to_scipy

VALUES = np.array([[10.0, 20.0], [30.0, 40.0]])


def rows_of(problem):
    """All rows as one matrix, with their right sides and the bounds of the variables."""
    blocks = [(group, i) for group in problem.blocks for i in range(group.count)]
    A = sp.hstack([to_scipy(g.A, i, (problem.links, g.size)) for g, i in blocks])
    D = [to_scipy(g.D, i, (g.rows, g.size)) if g.rows else np.zeros((0, g.size)) for g, i in blocks]
    b, bounds = [np.broadcast_to(problem.b0, problem.links)], []
    for g in problem.blocks:
        b += [np.broadcast_to(g.b, (g.count, g.rows)).ravel()] if g.rows else []
        ends = getattr(g.domain, "lower", 0.0), getattr(g.domain, "upper", np.inf)
        bounds += [np.c_[*(np.broadcast_to(end, (g.count, g.size)).ravel() for end in ends)]]
    return sp.vstack([A, sp.block_diag(D)]), np.concatenate(b), np.vstack(bounds)


def test_l2_spreads_a_change_over_cells_and_margins():
    model = table_protection(VALUES, [[4, 0], [0, 0]])
    solution = jb.solve(model.problem, tol=1e-9)
    change = np.outer([2, -1, 1], [2, -1, 1])
    assert_allclose(model.adjusted(solution), with_margins(VALUES) + change, atol=1e-6)
    assert model.objective(solution) == pytest.approx(18)
    header, rows = model.table(solution)
    *_, last = rows
    assert header == ("axis0", "axis1", "value", "adjusted", "change")
    assert last == ["total", "total", 100, pytest.approx(101), pytest.approx(1)]


def test_l1_with_fixed_margins_and_its_infeasible_twin():
    def attempt(protection):
        labels = {"sex": "fm", "age": ["young", "old"]}
        model = table_protection(
            VALUES, protection, objective="l1", fixed_margins=True, labels=labels
        )
        return model, jb.solve(model.problem, tol=1e-9)

    model, solution = attempt([[-4, 0], [0, 0]])
    assert_allclose(model.adjusted(solution), [[6, 24, 30], [34, 36, 70], [40, 60, 100]], atol=1e-6)
    assert model.objective(solution) == pytest.approx(16)
    assert model.diagnose(solution) == ""

    model, solution = attempt([[-4, 0], [0, 3]])
    assert model.status(solution) == jb.Status.PRIMAL_INFEASIBLE
    message = model.diagnose(solution)
    assert "(f, young)" in message and "(m, old)" in message and "(f, old)" not in message


def test_three_way_rows_say_exactly_that_margins_add_up():
    rng = np.random.default_rng(0)
    values = rng.integers(0, 3, (2, 3, 4))
    B, _, bounds = rows_of(table_protection(values, np.zeros_like(values)).problem)
    assert_allclose(B @ with_margins(rng.normal(size=values.shape)).ravel(), 0, atol=1e-12)
    assert B.shape[1] - np.linalg.matrix_rank(B.toarray()) == values.size
    cells = with_margins(values).ravel()
    assert_allclose(bounds, np.c_[-cells, np.where(cells == 0, 0, np.inf)])


@pytest.mark.parametrize(
    ("values", "protection", "options", "message"),
    [
        ([1, 2], [0, 0], {}, "two or three"),
        (VALUES, np.zeros((3, 3)), {"fixed_margins": True}, r"shape \(2, 2\), not \(3, 3\)"),
        (VALUES, [[0, 0], [-31, 0]], {}, r"\(1, 0\) would have to fall below zero"),
        ([[0, 1], [1, 1]], np.eye(2), {}, r"\(0, 0\) is zero"),
        (-VALUES, np.eye(2), {}, "is negative"),
        (VALUES, np.full((2, 2), np.nan), {}, "not finite"),
        (VALUES, np.eye(2), {"labels": {"a": "x", "b": "xy"}}, "labels"),
        (VALUES, np.eye(2), {"objective": "l3"}, "l2, l1"),
    ],
)
def test_bad_tables_are_explained(values, protection, options, message):
    with pytest.raises(ValueError, match=message):
        table_protection(values, protection, **options)


GENERATORS = {
    "qp1": lambda seed: random_qp(3, 8, 4, seed=seed),
    "qp2": lambda seed: random_qp(3, 8, 4, kind=2, seed=seed),
    "table": lambda seed: random_table(2, 3, 2, sensitive=0.5, seed=seed).problem,
    "grid": lambda seed: random_grid(3, 9, seed=seed).problem,
}


@pytest.mark.parametrize("generate", GENERATORS.values(), ids=GENERATORS)
def test_generators_are_seeded_and_feasible(generate):
    def same(a, b):
        return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))

    assert same(generate(0), generate(0)) and not same(generate(0), generate(1))
    for seed in range(5):
        B, b, bounds = rows_of(generate(seed))
        assert linprog(np.zeros(B.shape[1]), A_eq=B, b_eq=b, bounds=bounds).status == 0


def test_generators_have_the_published_shapes():
    problem = random_qp(40, 50, 3, kind=2)
    first, others = problem.blocks
    assert (problem.links, first.count, first.rows, others.count, others.rows) == (40, 1, 0, 3, 40)
    densities = [to_scipy(M, 0, (40, 50)).count_nonzero() / 2000 for M in (others.A, others.D)]
    assert densities == pytest.approx([0.5, 0.3], abs=0.04)
    table = random_table(4, 5, 3, objective="l1").problem
    assert isinstance(table.blocks[0].theta, jb.L1)
    assert [(g.count, g.size, g.rows) for g in table.blocks] == [(3, 20, 9)] and table.links == 20


@pytest.mark.parametrize(
    "build",
    [
        lambda: random_qp(0, 2, 2),
        lambda: random_qp(1, 2, 2, kind=3),
        lambda: random_table(2, 2, 2, sensitive=0.9),
        lambda: random_grid(1),
    ],
)
def test_generators_refuse_bad_sizes(build):
    with pytest.raises(ValueError, match="must"):
        build()
