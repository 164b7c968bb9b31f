"""The benchmarks' flat form, checker and ratios. Nothing here is timed."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

import jaxblock as jb
from bench import ablation, check, peers, spo
from bench.flat import flatten
from bench.ratios import ratio
from bench.solvers import PEERS, installed, training


def two_routes(**total):
    """A demand of 3 on two parallel links, as a total-flow block and two commodities."""
    flows = jb.Blocks(A=-1.0, D=np.ones((1, 2)), b=[[1.0], [2.0]], domain=jb.NonNegative())
    return flatten(jb.Problem([jb.Blocks(A=1.0, **total), flows], b0=0.0))


CASES = {
    "lp": ({"c": [1.0, 2.0], "domain": jb.Box(0.0, 2.0)}, 4.0),
    "qp": ({"c": [1.0, 2.0], "Q": 1.0}, 6.5),  # at t = (2, 1)
    "kleinrock": ({"theta": jb.Kleinrock(np.array([4.0, 1.0]))}, 2.5),  # at t = (8, 1) / 3
}


def test_flatten_keeps_every_number():
    A, Q = np.arange(4.0).reshape(2, 1, 2), np.array([[2.0, 1.0], [1.0, 2.0]])
    D = [sp.csr_array([[5.0, 0.0]]), sp.csr_array([[6.0, 7.0]])]
    first = jb.Blocks(c=[9.0], A=[[4.0]])
    pair = jb.Blocks(c=[1, 2], Q=Q, A=A, D=D, b=jb.Box([[1], [2]], 1e20), domain=jb.Box(None, 3))
    flat = flatten(jb.Problem([first, pair], b0=8.0))
    expected = {
        "c": [9, 1, 2, 1, 2],
        "low": [8, 1, 2],
        "high": [8, np.inf, np.inf],
        "lower": [-np.inf] * 5,
        "upper": [np.inf, 3, 3, 3, 3],
    }
    assert {name: getattr(flat, name).tolist() for name in expected} == expected
    assert flat.A.toarray().tolist() == [[4, 0, 1, 2, 3], [0, 5, 0, 0, 0], [0, 0, 0, 6, 7]]
    np.testing.assert_array_equal(flat.Q.toarray(), block_diag(0, Q, Q))


def test_flatten_refuses_what_it_would_lose():
    with pytest.raises(ValueError, match="Simplex"):
        two_routes(domain=jb.Simplex())
    with pytest.raises(ValueError, match="Kleinrock or BPR"):
        two_routes(theta=jb.L1(1.0))


@pytest.mark.parametrize(
    ("x", "outcome"),
    [
        ([2, 1, 1, 0, 1, 1], "ok"),
        ([1, 2, 1, 0, 0, 2], "failed"),  # feasible, but dearer
        ([2, 1, 1, 0, 1, 1.01], "failed"),  # breaks rows
        ([2, 1, 1.01, -0.01, 0.99, 1.01], "failed"),  # breaks a bound
        ([2, 1, 1, 0, 1, np.nan], "failed"),
        ([], "failed"),
    ],
)
def test_checker_accepts_only_the_optimum(x, outcome):
    answer = check.measure(two_routes(**CASES["lp"][0]), np.array(x, float))
    assert check.judge(answer, 4.0)["outcome"] == outcome
    assert check.judge(answer, None)["outcome"] != "ok"


def test_only_optimal_multipliers_close_the_gap():
    flat, x = two_routes(**CASES["lp"][0]), np.array([2.0, 1, 1, 0, 1, 1])
    assert check.suboptimality(flat, x, np.full(4, 2.0)) == 0
    assert check.suboptimality(flat, x, np.full(4, 1.0)) == pytest.approx(0.25)
    assert check.suboptimality(flat, x, np.array([2.0, 2, 4, 1])) > 0.1  # no gap, but infeasible
    curved = two_routes(**CASES["qp"][0])
    assert check.suboptimality(curved, x, np.full(4, 3.0)) == 0
    assert check.suboptimality(curved, x, np.full(4, 2.0)) == pytest.approx(1 / 6.5)


@pytest.mark.parametrize(
    ("name", "kind"), [(n, k) for n, peer in PEERS.items() for k in peer.kinds if n != "mpax"]
)
def test_native_peers_are_given_the_same_problem(name, kind):
    if not installed(PEERS[name].package):
        pytest.skip(f"{name} is not installed")
    total, optimum = CASES[kind]
    flat = two_routes(**total)
    (x,) = PEERS[name].prepare([flat], 1e-7)()
    assert check.judge(check.measure(flat, x), optimum)["outcome"] == "ok"


def test_specialists_reach_the_simplex_optimum():
    rng = np.random.default_rng(0)
    W = np.c_[np.eye(3), -np.eye(3)]
    stages = jb.models.two_stage(
        [1.0, 2.0],
        rng.uniform(1, 5, (7, 6)),
        rng.random((3, 2)),
        W,
        rng.uniform(1, 9, (7, 3)),
        A=[[1.0, 1.0]],
        b=jb.Box(upper=8.0),
    )
    flows = jb.models.random_grid(4, 12, objective="linear")
    for name, model in ("l-shaped", stages), ("column-generation", flows):
        flat = flatten(model.problem)
        (x,), (vertex,) = (PEERS[peer].prepare([flat], 1e-7)() for peer in (name, "highs-simplex"))
        assert check.judge(check.measure(flat, x), check.objective(flat, vertex))["outcome"] == "ok"


def test_ratios_ignore_failures_and_mark_bounds():
    def result(outcome, seconds):
        return {"outcome": outcome, "seconds": seconds}

    ours, wrong, stopped = result("ok", 2), result("failed", 1), result("limit", 10)
    assert str(ratio(ours, {"a": wrong, "b": result("ok", 8), "c": stopped})) == "4"
    assert str(ratio(ours, {"a": wrong, "c": stopped})) == "> 5"
    assert str(ratio(ours, {"b": result("ok", 20), "c": stopped})) == "> 5"
    assert str(ratio(ours, {"b": result("limit", 30), "c": stopped})) == "> 5"
    assert str(ratio(ours, {"c": stopped, "b": result("ok", 10)})) == "5"
    assert str(ratio(stopped, {"b": result("ok", 1)})) == "< 0.1"
    assert ratio(wrong, {"b": ours}) is None


def test_a_report_uses_the_newest_results_of_one_machine(tmp_path, capsys):
    def run(machine, solver, seconds):
        result = {"instance": "lp-pds-10", "solver": solver, "outcome": "ok", "seconds": seconds}
        facts = {"machine": {"processor": machine}, "versions": {"jax": "0"}}
        return {"command": "peers", "results": [result], **facts}

    runs = [
        run("a", "jaxblock", 9),
        run("b", "scs", 1),
        run("a", "jaxblock", 2),
        run("a", "osqp", 7),
    ]
    path, picture = tmp_path / "runs.json", tmp_path / "ratios.png"
    path.write_text(json.dumps(runs))
    peers.main(["--report", "--json", str(path), "--plot", str(picture)])
    assert "| 2 | osqp 7 | 3.5 |" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_training_step_is_judged_in_every_lane():
    flat, batch = flatten(spo.dispatch(2, hours=3)), spo.draw(8, 3, 0.05)
    x = training.highs(flat, *map(batch.reflected, batch[2:]), np.inf)["x"]
    costs = np.c_[batch.reflected(batch.weights), np.tile(flat.c[3:], (8, 1))]
    optima = (costs * x).sum(axis=1).tolist()
    assert spo.judge(flat, batch, optima, x)["outcome"] == "ok"
    assert spo.judge(flat, batch, optima, x[::-1])["outcome"] == "failed"
    x[-1, 0] += 0.01  # in a lane whose optimum is not given
    assert spo.judge(flat, batch, optima[:2], x)["outcome"] == "failed"


@pytest.mark.slow
def test_the_ablation_reaches_the_rules():
    problem, variants = ablation.GENERATED["table, L1"](), [{}, ablation.VARIANTS["fixed sigma"]]
    usual, fixed = ablation.steps(problem, variants, 2000)
    assert fixed > 2 * usual
