"""Many instances that share their matrices: all solutions, and a loss's gradient in the costs."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench import check, records
from bench.isolate import Result, best_of, deadline, isolated, timed
from bench.lanes import FAMILIES, GRADIENT_ACCURACY, REFERENCE_LANES, Lanes, draw
from bench.ratios import ratio
from bench.solvers import PEERS, installed, layers
from bench.solvers.jitted import compiled

OURS = ("vmap", "solve_batch")
LOOPS = ("osqp", "piqp", "scs", "clarabel")
TASKS = {
    "solve": (*OURS, *LOOPS, "mpax", "qpax", "moreau"),
    "gradient": (OURS[0], "qpax", "cvxpylayers", "moreau"),
}
# Peers that would take minutes, or more memory than there is, get this many lanes.
_FEWER = {
    "qp": {"qpax": 32, "cvxpylayers": 32},
    "grid1": {"mpax": 32, "qpax": 1, "cvxpylayers": 2, "moreau": 32},
}
# A gradient needs the right active set, which can take a much tighter solve.
_GRADIENT_TOLERANCES = (1e-5, 1e-7, 1e-9)
# A native loop stops after this many seconds.
_LOOP_SECONDS = 2.0


def main(argv: list[str]) -> None:
    parser = records.parser("batch", __doc__)
    add, solvers = parser.add_argument, list(dict.fromkeys(TASKS["solve"] + TASKS["gradient"]))
    add("families", nargs="*", help=" or ".join(FAMILIES))
    add("--solvers", nargs="+", choices=solvers, default=solvers)
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--lanes", type=int, default=256, help="(%(default)s)")
    add("--chunk-size", type=int, default=32, help="for solve_batch (%(default)s)")
    add("--limit", type=float, default=10, help="seconds for a peer's call (%(default)s)")
    add("--all-lanes", action="store_true", help="never scale a time up from fewer lanes")
    options = parser.parse_args(argv)
    families = records.choose(parser, options.families, FAMILIES)
    if not options.report:
        run = records.Run("batch", options)
        for family in families:
            _contest(family, options, run)
    results, machine = records.latest(options.json, "batch")
    for family in families:
        print(_report(family, options.lanes, results))
    print(
        "The ratio is a solver's time over jaxblock's best. Compilation does not count.",
        check.CRITERION,
        f"Objectives are compared on {REFERENCE_LANES} lanes, and so are gradients: the median "
        f"error against central differences must be within {GRADIENT_ACCURACY:g}.",
        machine,
        sep="\n",
    )


def _contest(family: str, options: argparse.Namespace, run: records.Run) -> None:
    drawn = isolated(draw, family, options.lanes)
    if "lanes" not in drawn:
        raise SystemExit(f"{family}: {drawn['note']}")
    for task in options.tasks:
        for name in (name for name in TASKS[task] if name in options.solvers):
            if name not in OURS and not installed(name):
                print(f"{name} is not installed: pip install {name}", file=sys.stderr)
                continue
            count = options.lanes
            count = count if options.all_lanes else min(count, _FEWER[family].get(name, count))
            result = isolated(_measure, name, task, drawn["lanes"].first(count), options)
            if count < options.lanes and "seconds" in result:
                result["seconds"] *= options.lanes / count
                result["timed_lanes"] = count
            run.add(f"{family} {options.lanes} {task}", name, result)


def _measure(name: str, task: str, lanes: Lanes, options: argparse.Namespace) -> Result:
    for tol in check.TOLERANCES if task == "solve" else _GRADIENT_TOLERANCES:
        if name in LOOPS:
            result = _loop(name, lanes, tol, options)
        else:
            began = time.perf_counter()
            call = _call(name, task, lanes, tol, options)
            compiling = time.perf_counter() - began
            limit = options.limit * (10 if name in OURS else 1)
            answer, seconds = best_of(partial(timed, call, limit))
            result = lanes.judge(*map(np.asarray, answer))
            result |= {"seconds": seconds, "compile": compiling}
        if result["outcome"] == "ok":
            break
    return result | {"tol": tol}


def _loop(name: str, lanes: Lanes, tol: float, options: argparse.Namespace) -> Result:
    solve, count = PEERS[name].prepare(lanes.flats(), tol), len(lanes.c)

    def once() -> tuple[list[np.ndarray], float]:
        answers, times, began = [], [], time.perf_counter()
        with deadline(options.limit + _LOOP_SECONDS):
            for x in solve():
                answers.append(x)
                times.append(time.perf_counter() - began)
                if len(times) > 1 and times[-1] > _LOOP_SECONDS and not options.all_lanes:
                    break
        # The first lane pays for the set-up, so only the others are scaled.
        return answers, times[0] + (times[-1] - times[0]) * (count - 1) / max(len(times) - 1, 1)

    answers, seconds = best_of(once)
    scaled = {"timed_lanes": len(answers)} if len(answers) < count else {}
    return lanes.judge(np.array(answers)) | {"seconds": seconds, **scaled}


def _call(
    name: str, task: str, lanes: Lanes, tol: float, options: argparse.Namespace
) -> Callable[[], Any]:
    """A function, ready to time, that returns `(x,)` or `(x, gradients)`."""
    import jax

    if name == "mpax":
        run = PEERS[name].prepare(lanes.flats(), tol)
        return lambda: (list(run()),)
    if name in OURS:
        layer = layers.jaxblock(lanes, tol, options.chunk_size if name == "solve_batch" else None)
    else:
        layer = getattr(layers, name)(lanes, tol)

    def evaluate(c: Any, data: Any) -> tuple[Any, ...]:
        if task == "solve":
            return (layer.solve(c, data),)
        x, pull_back = jax.vjp(lambda c: layer.solve(c, data), c)
        return x, *pull_back(jax.numpy.broadcast_to(lanes.weights, x.shape))

    if layer.traced:
        return compiled(evaluate, lanes.c, layer.data)
    arguments = jax.device_put((lanes.c, layer.data))

    def eager() -> Any:
        return jax.block_until_ready(evaluate(*arguments))

    timed(eager, 2 * options.limit)  # compiles its small operations
    return eager


def _report(family: str, lanes: int, results: dict[str, dict[str, Result]]) -> str:
    rows, best = [], {}
    for task in TASKS:
        row = results.get(f"{family} {lanes} {task}", {})
        solved = [row[name] for name in OURS if name in row and row[name]["outcome"] == "ok"]
        best[task] = min(solved, key=lambda result: result["seconds"], default=None)
        for name, result in row.items():
            label = f"jaxblock, {name}" if name in OURS else name + " loop" * (name in LOOPS)
            keys = ("infeasibility", "error", "gradient_error", "worst_gradient")
            errors = [f"{result[key]:.0e}" if key in result else "-" for key in keys]
            seconds = f"{records.cell(result)} {result.get('note', '')}".strip()
            rows.append([task, label, seconds, ratio(best[task], {name: result}) or "-", *errors])
    header = [f"{family}, {lanes} lanes", "Solver", "Seconds", "Ratio", "Infeasibility"]
    text = records.markdown([*header, "Objective", "Gradient, median", "Gradient, worst"], rows)
    forward = results.get(f"{family} {lanes} solve", {}).get("vmap")
    if best["gradient"] and forward and forward["outcome"] == "ok":
        cost = records.number(best["gradient"]["seconds"] / forward["seconds"])
        text += f"\nValue and gradient cost {cost} forward solves by vmap.\n"
    return text
