"""Programs on scenario trees, against HiGHS on the equivalent with a variable per node."""

import itertools

import highspy
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from interior import interior_solve
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxblock as jb
from jaxblock.io import FormatError, read
from jaxblock.linalg.matrices import to_scipy


def by_nodes(scenarios, stage_of):
    """The optimum for `(p, history, c, matrix, low, high, lower, upper)` of each scenario."""
    index = {}
    places = [
        [index.setdefault((tuple(s[1][: t + 1]), j), len(index)) for j, t in enumerate(stage_of)]
        for s in scenarios
    ]
    n, rows = len(index), []
    cost, lower, upper = np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf)
    for own, (p, _, c, matrix, _, _, least, most) in zip(places, scenarios, strict=True):
        cost[own] += p * np.asarray(c)
        lower[own], upper[own] = np.maximum(lower[own], least), np.minimum(upper[own], most)
        rows.append(sp.csr_array(matrix) @ sp.eye_array(n, format="csr")[own])
    low, high = (np.concatenate([s[k] for s in scenarios]) for k in (4, 5))
    A = sp.vstack(rows, format="csc")
    # SciPy 1.14 passes only such indices to HiGHS.
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    constraints = LinearConstraint(A, low, high)
    return milp(cost, constraints=constraints, bounds=Bounds(lower, upper)).fun


def by_blocks(problem):
    """HiGHS's optimum of a model's own problem, for data on which Clarabel fails."""
    (group,), ((count, n, m),) = problem.blocks, problem.shapes
    A = sp.hstack([to_scipy(group.A, s, (problem.links, n)) for s in range(count)])
    D = sp.block_diag([to_scipy(group.D, s, (m, n)) for s in range(count)])
    sides = (np.broadcast_to(end, (count, m)).ravel() for end in group.b.bounds())
    bounds = (np.broadcast_to(end, (count, n)).ravel() for end in group.domain.bounds())
    rows = [LinearConstraint(A, 0, 0), LinearConstraint(D, *sides)]
    return milp(np.ravel(group.c), constraints=rows, bounds=Bounds(*bounds)).fun


def optimum(model):
    return model.objective(interior_solve(model.problem))


# Buy at 1, then at 2, then at 5, to have met the second and the third stage's demand.
COST, MATRIX = np.array([1.0, 2, 5]), np.array([[1.0, 0, 0], [1, 1, 0], [1, 1, 1]])
CORE = """NAME\nROWS\n N cost\n G one\n G two\n G three\nCOLUMNS
 a cost 1 one 1\n a two 1 three 1\n b cost 2 two 1\n b three 1\n c cost 5 three 1
RHS\n RHS two 1 three 2\nBOUNDS\n UP s a 1\nENDATA\n"""
TIME = "TIME\nPERIODS\n a one T1\n b two T2\n c three T3\nENDATA\n"


def stock(outcomes):
    """The optimum for `(p, history, second demand, third demand)` of each scenario."""
    rest = np.full(3, np.inf), 0, [1, np.inf, np.inf]
    return by_nodes([(p, h, COST, MATRIX, [0, *d], *rest) for p, h, *d in outcomes], range(3))


def load(folder, body, **options):
    for name, text in ("a.cor", CORE), ("a.tim", TIME), ("a.sto", f"STOCH\n{body}\nENDATA\n"):
        (folder / name).write_text(text)
    return read(folder / "a.sto", **options)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_random_tree(sparse):
    rng, stages = np.random.default_rng(0), [2, 3, 1, 2]
    tree = rng.permutation(
        [(7, *path) for path in itertools.product(range(2), range(3), range(2))]
    )[:9]
    stage_of, p = np.repeat(range(4), stages), rng.dirichlet(np.ones(9))
    c, b = rng.uniform(0.1, 2, (9, 8)), rng.uniform(1, 5, (9, 4))
    matrix = rng.uniform(0.1, 1, (9, 4, 8)) * (stage_of <= np.arange(4)[:, None])
    given = list(map(sp.csr_array, matrix)) if sparse else matrix
    model = jb.models.multistage(
        c, given, jb.Box(b, None), stages=stages, tree=tree, probabilities=p
    )
    solution = interior_solve(model.problem)
    scenarios = [(p[s], tree[s], c[s], matrix[s], b[s], [np.inf] * 4, 0, np.inf) for s in range(9)]
    assert model.objective(solution) == pytest.approx(by_nodes(scenarios, stage_of))
    decisions = model.decisions(solution)
    assert [d.shape for d in decisions] == [(9, n) for n in stages]
    assert np.ptp(decisions[1][tree[:, 1] == 0], axis=0).max() < 1e-7
    assert len(model.table(solution)[1]) == 2 + 9 * 6


@pytest.mark.slow
def test_the_gradient_in_the_demand():
    tree = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1]])
    demand = np.array([[0.0, 2, 3], [0, 2, 6], [0, 4, 5], [0, 4, 9]])

    def value(demand):
        bounds = 0.0, np.array([1, np.inf, np.inf])
        model = jb.models.multistage(
            COST, MATRIX, jb.Box(demand, None), stages=[1, 1, 1], tree=tree, bounds=bounds
        )
        return jb.solve(model.problem, tol=1e-8).objective

    def reference(demand):
        return stock([(0.25, path, *d[1:]) for path, d in zip(tree, demand, strict=True)])

    found, gradient = jax.jit(jax.value_and_grad(value))(demand)
    steps = 0.01 * np.eye(12).reshape(12, 4, 3)
    expected = [(reference(demand + step) - reference(demand)) / 0.01 for step in steps]
    assert found == pytest.approx(reference(demand), rel=1e-6)
    np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stages": [1, 0, 2]}, "stages must list"),
        ({"stages": [1, 1, 2]}, "c has shape"),
        ({"tree": [[0, 0], [0, 1]]}, r"shape \(scenarios, 3\)"),
        ({"tree": [[0, 0, 0], [1, 0, 0]]}, "share the root"),
        ({"b": np.ones((3, 3))}, "numbers of scenarios differ"),
        ({"probabilities": [0.5, 0.6]}, "add up to 1"),
    ],
)
def test_bad_arguments(change, message):
    good = {"b": np.ones(3), "stages": [1, 1, 1], "tree": [[0, 0, 0], [0, 0, 1]]}
    with pytest.raises(ValueError, match=message):
        jb.models.multistage(COST, MATRIX, **good | change)


GRID = [(i, j, d, e) for i, d in enumerate((1, 4)) for j, e in enumerate((2, 9))]
LATE = [(0.25, (0, i, j), d, e) for i, j, d, e in GRID]
EARLY = [(0.25, (0, (i, j), 0), d, e) for i, j, d, e in GRID]
INDEP = "INDEP\n RHS two 1 T2 .5\n RHS two 4 T2 .5\n RHS three 2 T3 .5\n RHS three 9 T3 .5"
LISTED = (
    "SCENARIOS\n SC p ROOT .25 T1\n SC q p .25 T3\n RHS three 9\n"
    " SC r p .25 T2\n RHS two 4\n SC s r .25 T3\n RHS three 9"
)


@pytest.mark.parametrize(
    ("body", "outcomes"),
    [
        (INDEP, LATE),
        (INDEP.replace(" T2", "").replace(" T3", ""), LATE),
        (INDEP.replace("T3", "T2"), EARLY),
        (
            "BLOCKS\n BL v T3 .5\n RHS three 2\n BL v T3 .5\n RHS three 9\n"
            "INDEP\n RHS two 1 .5\n RHS two 4 .5",
            LATE,
        ),
        (LISTED, LATE),
        (LISTED.replace("T3", "T2"), EARLY),
        (LISTED.replace("ROOT .25 T1", "ROOT .25 T3").replace(" p .25", " ROOT .25"), LATE),
    ],
)
def test_files(tmp_path, body, outcomes):
    assert stock(LATE) > stock(EARLY) + 1
    assert optimum(load(tmp_path, body)) == pytest.approx(stock(outcomes))


@pytest.mark.filterwarnings("error")
def test_unlisted_entries_come_from_the_parent_or_the_core(tmp_path):
    # The core has demands of 1 and 2. Scenario q shares the second stage of p, and r does not.
    body = "SCENARIOS\n SC p ROOT .5 T1\n RHS two 4 three 9\n SC q p .25 T3\n SC r p .25 T2"
    first = (0.5, (0, 0, 0), 4, 9)
    parent = stock([first, (0.25, (0, 0, 1), 4, 9), (0.25, (0, 1, 0), 4, 9)])
    core = stock([first, (0.25, (0, 0, 1), 4, 2), (0.25, (0, 1, 0), 1, 2)])
    assert abs(parent - core) > 0.1
    with pytest.warns(UserWarning, match="scenario 'q' .* such as 9 where .* 2 from the core"):
        assert optimum(load(tmp_path, body)) == pytest.approx(parent)
    assert optimum(load(tmp_path, body, inherit="parent")) == pytest.approx(parent)
    assert optimum(load(tmp_path, body, inherit="core")) == pytest.approx(core)
    assert optimum(load(tmp_path, LISTED)) == pytest.approx(stock(LATE))  # both agree: no warning
    with pytest.raises(ValueError, match="inherit must be"):
        load(tmp_path, body, inherit="root")


def test_a_sample_branches_at_every_stage(tmp_path):
    model = load(tmp_path, "INDEP UNIFORM\n RHS two 0 T2 1\n RHS three 1 T3 11", scenarios=400)
    assert "1 + 20 + 400 nodes" in model.describe() and "20 x 20 draws" in model.describe()
    # Stocking up to 7 costs 17. With foresight it would be 11.
    assert optimum(model) == pytest.approx(17, abs=2.5)
    assert "3 draws from 4" in load(tmp_path, LISTED, scenarios=3).describe()
    with pytest.raises(FormatError, match="at least 4"):
        load(tmp_path, INDEP, scenarios=3)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (INDEP.replace("T2", "T3"), "'two' is in stage 2, but differs"),
        (INDEP.replace("T2", "T9"), "line 3: 'T9' is no period"),
        (INDEP.replace("T2", "T1"), "first period"),
        (INDEP.replace("9 T3", "9 T2"), "name one period"),
        (LISTED.replace("T2", "T3"), "'two' is in stage 2, but differs"),
        (LISTED.replace(" T2", ""), "line 6: name the period"),
        ("INDEP\n c two 1 1", "second-stage row 'two' holds stage-3 column 'c'"),
    ],
)
def test_faults_are_named(tmp_path, body, message):
    with pytest.raises(FormatError, match=message):
        load(tmp_path, body)


def test_lands_has_its_published_optimum(data):
    assert optimum(read(data / "smps/lands3/lands-indep.sto")) == pytest.approx(719.2067, abs=1e-4)


def test_sgpf_matches_highs(data, tmp_path):
    name = data / "smps/sgpf/sgpf5y-4"
    (tmp_path / "core.mps").write_text(name.with_suffix(".cor").read_text())
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "core.mps"))
    lp = highs.getLp()
    entries, columns, rows = lp.a_matrix_, lp.col_names_, lp.row_names_
    matrix = sp.csc_array((entries.value_, entries.index_, entries.start_))
    periods = [line.split() for line in name.with_suffix(".tim").read_text().splitlines()[2:6]]
    stage_of = sum(np.arange(len(columns)) >= columns.index(period[0]) for period in periods[1:])
    vectors = lp.col_cost_, lp.row_lower_, lp.row_upper_
    listed = {"ROOT": (0, [0] * 4, *map(np.array, vectors))}
    for words in map(str.split, name.with_suffix(".sto").read_text().splitlines()[2:-1]):
        if words[0] == "SC":
            _, history, *numbers = listed[words[2]]
            t, (c, low, high) = max(int(words[4][-1]), 1), map(np.copy, numbers)
            listed[words[1]] = float(words[3]), history[:t] + [words[1]] * (4 - t), c, low, high
        elif words[1] in rows:
            i = rows.index(words[1])
            for side in low, high:
                side[i] = float(words[2]) if np.isfinite(side[i]) else side[i]
        else:
            c[columns.index(words[0])] = float(words[2])
    del listed["ROOT"]
    total, bounds = sum(s[0] for s in listed.values()), (lp.col_lower_, lp.col_upper_)
    scenarios = [(p / total, h, c, matrix, *ends, *bounds) for p, h, c, *ends in listed.values()]
    expected = by_nodes(scenarios, stage_of)
    assert by_blocks(read(name.with_suffix(".sto")).problem) == pytest.approx(expected, rel=1e-6)
