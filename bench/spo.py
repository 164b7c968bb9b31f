"""An SPO+ training step on a batch of linear programs, whose costs a linear model predicts."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bench import check, records
from bench.flat import Flat, flatten
from bench.isolate import Result, attempt, isolated, timed
from bench.ratios import ratio
from bench.solvers import installed, training

OURS = "jaxblock"
_COMPILING = 300
_TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7)
_LOOSE = 1e-2


def routing(side: int, pairs: int) -> Any:
    """Linear multicommodity flow on a grid whose cheap links fill up. The costs are the links'."""
    import jaxblock as jb

    return jb.models.random_grid(side, pairs, objective="linear").problem


def dispatch(count: int, hours: int = 24) -> Any:
    """Batteries trade through one feeder. The costs are the hours' prices."""
    import scipy.sparse as sp

    import jaxblock as jb

    rng, eye = np.random.default_rng(0), sp.eye_array(hours)
    power, duration, wear = rng.uniform([0.5, 2, 0.01], [1.5, 5, 0.1], (count, 3)).T
    # Each has its charge, its discharge and its level, in each hour.
    D = sp.hstack([-0.95 * eye, eye / 0.95, eye - sp.eye_array(hours, k=-1)])
    upper, c = (
        np.repeat(np.stack(parts, axis=1), hours, axis=1)
        for parts in ([power, power, power * duration], [wear, wear, 0 * wear])
    )
    b = np.outer(power * duration * rng.random(count), np.arange(hours) == 0)
    fleet = jb.Blocks(c=c, A=sp.hstack([-eye, eye, 0 * eye]), D=D, b=b, domain=jb.Box(0, upper))
    limit = 0.6 * power.sum()
    return jb.Problem([jb.Blocks(c=np.zeros(hours), A=1.0, domain=jb.Box(-limit, limit)), fleet])


# The costs of each problem's first group, which is one block, are predicted.
CASES: dict[str, Callable[[], Any]] = {
    "routing-5": partial(routing, 5, 8),
    "routing-8": partial(routing, 8, 20),
    "routing-12": partial(routing, 12, 40),
    "dispatch-20": partial(dispatch, 20),
    "dispatch-100": partial(dispatch, 100),
    "dispatch-400": partial(dispatch, 400),
}
_USUAL = ("routing-5", "routing-8", "dispatch-20", "dispatch-100")


class Batch(NamedTuple):
    """The predictor has these `weights`, and had the `earlier` ones when it last saw the batch."""

    features: np.ndarray
    costs: np.ndarray
    weights: np.ndarray
    earlier: np.ndarray

    def reflected(self, weights: np.ndarray) -> np.ndarray:
        return 2 * self.features @ weights - self.costs


def draw(count: int, size: int, drift: float) -> Batch:
    """Costs that are a noisy polynomial of five features, and a linear fit that is on the move."""
    rng = np.random.default_rng(0)
    features = np.c_[rng.standard_normal((count, 5)), np.ones(count)]
    mixed = features[:, :5] @ (rng.random((5, size)) < 0.5) / np.sqrt(5)
    costs = ((mixed + 3) ** 4 + 1) / 3.5**4 * rng.uniform(0.5, 1.5, (count, size))
    weights = np.linalg.lstsq(features, costs)[0]
    move = rng.standard_normal(weights.shape)
    move *= drift * np.linalg.norm(features @ weights) / np.linalg.norm(features @ move)
    return Batch(features, costs, weights, weights - move)


def main(argv: list[str]) -> None:
    parser = records.parser("spo", __doc__)
    add = parser.add_argument
    add("cases", nargs="*", default=_USUAL, help=f"{', '.join(CASES)} (%(default)s)")
    add("--solvers", nargs="+", choices=[OURS, "pyepo"], default=[OURS], help="besides HiGHS")
    add("--method", default="sgs-admm", help="ours (%(default)s)")
    add("--batch-up-to", type=int, default=2000, help="columns; then in turn (%(default)s)")
    add("--lanes", type=int, default=128, help="(%(default)s)")
    add("--drift", type=float, default=0.05, help="of the predictions between visits (%(default)s)")
    add("--sample", type=float, default=4, help="seconds for the loop over HiGHS (%(default)s)")
    add("--limit", type=float, default=60, help="seconds for one step (%(default)s)")
    options = parser.parse_args(argv)
    cases = records.choose(parser, options.cases, CASES)
    if not options.report:
        run = records.Run("spo", options)
        for case in cases:
            _contest(case, options, run)
    results, machine = records.latest(options.json, "spo")
    header = ["Seconds", "Columns", "First call", "Ours", "HiGHS", "HiGHS, stored bases", "PyEPO"]
    rows = [[case, *_cells(results.get(f"{case} {options.lanes}", {}))] for case in cases]
    print(
        records.markdown([*header, f"Ours at tol {_LOOSE:g}"], rows),
        "After a peer's time is its ratio to ours. Only the first call includes compilation.",
        check.CRITERION,
        "The objective is checked in the lanes that HiGHS solved, and the rest in all.",
        machine,
        sep="\n",
    )


def _contest(case: str, options: argparse.Namespace, run: records.Run) -> None:
    name, reference = f"{case} {options.lanes}", isolated(_highs, case, options)
    if "optima" not in reference:
        raise SystemExit(f"{case}: {reference['note']}")
    optima = reference.pop("optima")
    for solver, result in reference.items():
        run.add(name, solver, result)
    for solver in options.solvers:
        if solver != OURS and not (installed("pyepo") and installed("mpax")):
            print("PyEPO or MPAX is not installed: pip install pyepo mpax", file=sys.stderr)
            continue
        run.add(name, solver, isolated(_ours if solver == OURS else _pyepo, case, options, optima))


def _setting(case: str, options: argparse.Namespace) -> tuple[Any, Flat, Batch]:
    problem = CASES[case]()
    return problem, flatten(problem), draw(options.lanes, problem.shapes[0].size, options.drift)


def _measured(flat: Flat, batch: Batch, x: np.ndarray) -> list[dict[str, float]]:
    costs = batch.reflected(batch.weights)
    lanes = (flat._replace(c=np.r_[c, flat.c[len(c) :]]) for c in costs)
    return [check.measure(lane, own) for lane, own in zip(lanes, x, strict=False)]


def judge(flat: Flat, batch: Batch, optima: list[float], x: np.ndarray) -> Result:
    """Whether every lane's `x` is feasible, and the first ones reach their `optima`."""
    known = [*optima, *[None] * (len(x) - len(optima))]
    lanes = list(map(check.judge, _measured(flat, batch, x), known))
    return {"outcome": "failed" if any(own["outcome"] == "failed" for own in lanes) else "ok"}


def _highs(case: str, options: argparse.Namespace) -> Result:
    _, flat, batch = _setting(case, options)
    found = training.highs(flat, *map(batch.reflected, batch[2:]), options.sample)
    x = found.pop("x")
    optima = [lane["objective"] for lane in _measured(flat, batch, x)]
    common = judge(flat, batch, optima, x) | {"columns": len(flat.c)}
    common |= {"timed_lanes": len(x)} if len(x) < options.lanes else {}
    scaled = {k: common | {"seconds": np.mean(v) * options.lanes} for k, v in found.items()}
    return scaled | {"optima": optima}


def _ours(case: str, options: argparse.Namespace, optima: list[float]) -> Result:
    import jax

    from jaxblock import learn
    from jaxblock._tree import replace

    problem, flat, batch = _setting(case, options)
    first, *others = problem.blocks
    batched = len(flat.c) <= options.batch_up_to

    def oracle(tol: Any) -> learn.Oracle:
        def build(costs: Any) -> Any:
            return replace(problem, blocks=(replace(first, c=costs), *others))

        return learn.Oracle(build, batched=batched, method=options.method, tol=tol)

    @jax.jit
    def program(weights: Any, features: Any, best: Any, last: Any, tol: Any) -> Any:
        def loss(weights: Any) -> Any:
            losses, new = learn.spo_plus(oracle(tol), features @ weights, best, warm_start=last)
            return losses.mean(), new

        (value, new), gradient = jax.value_and_grad(loss, has_aux=True)(weights)
        return weights - 0.01 * gradient, value, new

    def step(weights: np.ndarray, best: Any, last: Any, tol: float) -> Any:
        return jax.block_until_ready(program(weights, batch.features, best, last, tol))

    def judged(tol: float) -> Result:
        def verdict(result: Any) -> Result:
            x = np.hstack([np.reshape(a, (options.lanes, -1)) for a in result[2].variables])
            moves[tol] = result[0] - batch.weights
            steps = float(np.mean(result[2].solution.iterations))
            return judge(flat, batch, optima, x) | {"steps": steps}

        return attempt(partial(step, batch.weights, best, last, tol), verdict, options.limit)

    # With no weights and the costs negated, the step solves for the true costs: a cold first call.
    shapes = jax.eval_shape(oracle(None).solve, batch.costs)
    blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    cold = partial(step, 0 * batch.weights, blank._replace(costs=-batch.costs), blank, 1e-3)
    (*_, best), seconds = timed(cold, _COMPILING + options.limit)
    last, moves = step(batch.earlier, best.check(), best, 1e-3)[2].check(), {}
    result, loose = check.loosest(judged, _TOLERANCES), judged(_LOOSE)
    right = moves[result["tol"]]
    loose["error"] = float(np.linalg.norm(moves[_LOOSE] - right) / np.linalg.norm(right))
    return result | {"first": seconds, "loose": loose}


def _pyepo(case: str, options: argparse.Namespace, optima: list[float]) -> Result:
    _, flat, batch = _setting(case, options)

    def judged(tol: float) -> Result:
        began = time.perf_counter()
        step, solve = training.pyepo(flat, batch.features, batch.weights, batch.costs, tol)
        ready, costs = time.perf_counter() - began, batch.reflected(batch.weights)
        result = attempt(step, lambda _: judge(flat, batch, optima, solve(costs)), options.limit)
        return result | {"first": ready + result["seconds"]}

    return check.loosest(judged, _TOLERANCES)


def _cells(row: dict[str, Result]) -> list[str]:
    ours = row.get(OURS, {})

    def peer(name: str) -> str:
        found = ratio(ours or None, {name: row[name]}) if name in row else None
        return records.cell(row.get(name)) + (f", {found}" if found else "")

    columns = f"{row['highs']['columns']:,}" if "highs" in row else "-"
    first, loose = "-", "-"
    if "first" in ours:
        first, seconds = map(records.number, (ours["first"], ours["loose"]["seconds"]))
        loose = f"{seconds}, gradient off by {ours['loose']['error']:.1%}"
    peers = map(peer, ("highs", "highs-stored", "pyepo"))
    return [columns, first, records.cell(ours or None), *peers, loose]
