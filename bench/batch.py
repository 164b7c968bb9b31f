"""Many instances that share their matrices: all solutions, and a loss's gradient in the costs."""

import argparse
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from bench import check, records
from bench.isolate import Result, attempt, isolated, timed
from bench.lanes import BATCHES, GRADIENT_ACCURACY, Lanes, draw
from bench.ratios import ratio
from bench.solvers import PEERS, installed, layers
from bench.solvers.cores import on_all_cores
from bench.solvers.jitted import compiled

OURS, _MULTISTAGE = "jaxblock", "piqp-multistage"
TASKS = {
    "solve": (OURS, "piqp", _MULTISTAGE, "osqp", "moreau", "scs", "clarabel", "mpax", "qpax"),
    "gradient": (OURS, "moreau", "qpax"),
}
_COMPILING = 300
_USUAL = (OURS, "piqp", _MULTISTAGE, "osqp", "moreau")
# These solve one problem at a time, on one core.
_SERIAL = ("piqp", _MULTISTAGE, "osqp", "scs", "clarabel")
# A gradient needs the right active set, which can take an interior-point method a tight solve.
_TOLERANCES = {"solve": check.TOLERANCES, "gradient": (*check.TOLERANCES, 1e-12)}


def main(argv: list[str]) -> None:
    parser = records.parser("batch", __doc__)
    add = parser.add_argument
    add("families", nargs="*", help=", ".join(BATCHES))
    add("--solvers", nargs="+", choices=TASKS["solve"], default=_USUAL, help="(%(default)s)")
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--lanes", type=int, default=128, help="(%(default)s)")
    add("--limit", type=float, default=30, help="seconds for one call (%(default)s)")
    options = parser.parse_args(argv)
    families = records.choose(parser, options.families, BATCHES)
    if not options.report:
        run = records.Run("batch", options)
        for family in families:
            _contest(family, options, run)
    results, machine = records.latest(options.json, "batch")
    for task in options.tasks:
        print(_report(task, {f: results.get(f"{f} {options.lanes} {task}", {}) for f in families}))
    print(
        "In brackets is the time over that of solve_batch. Only a first call includes compilation.",
        check.CRITERION,
        f"Every lane must pass, and so must its gradient, to {GRADIENT_ACCURACY:g}.",
        machine,
        sep="\n",
    )


def _draw(family: str, count: int) -> Result:
    return {"lanes": draw(family, count)}


def _contest(family: str, options: argparse.Namespace, run: records.Run) -> None:
    drawn = isolated(_draw, family, options.lanes)
    if "lanes" not in drawn:
        raise SystemExit(f"{family}: {drawn['note']}")
    for task in options.tasks:
        for name in (name for name in TASKS[task] if name in options.solvers):
            package = PEERS[name].package if name in PEERS else name
            if name == _MULTISTAGE and family != "control":
                continue
            if name != OURS and not installed(package):
                print(f"{name} is not installed: pip install {package}", file=sys.stderr)
                continue
            result = isolated(_measure, name, task, drawn["lanes"], options.limit)
            run.add(f"{family} {options.lanes} {task}", name, result)


def _measure(name: str, task: str, lanes: Lanes, limit: float) -> Result:
    weights = lanes.weights if task == "gradient" else None

    def judged(call: Callable[[], Any]) -> Result:
        return attempt(call, lambda answer: lanes.judge(*answer), limit)

    def peer(tol: float) -> Result:
        if name in PEERS:
            prepare = PEERS[name].prepare
            run = (partial(on_all_cores, prepare) if name in _SERIAL else prepare)(
                lanes.flats(), tol
            )
            return judged(lambda: (list(run()),))
        layer = getattr(layers, name)(lanes, tol)
        return judged(compiled(partial(layers.answers, layer, weights), lanes.c, layer.data))

    if name != OURS:
        tried = cache(peer)
        result = check.loosest(tried, _TOLERANCES[task])
        if not result.get("wrong_gradients"):
            return result
        # No tolerance gives right gradients, so it is timed at the loosest that gives a right x.
        loose = next((t for t in map(tried, _TOLERANCES[task]) if t["solved"]), result)
        return result | {"seconds": loose["seconds"]}

    import jax

    from jaxblock.core.precision import rounding

    program = jax.jit(partial(layers.answers, layers.jaxblock(lanes, None), weights))
    costs, usual = jax.device_put(lanes.c), rounding(lanes.c.dtype).tol

    def call(tol: float) -> Any:
        return jax.block_until_ready(program(costs, tol))

    first = timed(partial(call, usual), _COMPILING + limit)[1]
    result = check.loosest(lambda tol: judged(partial(call, tol)), _TOLERANCES[task])
    return result | {"first": first, "default": judged(partial(call, usual))}


def _report(task: str, results: dict[str, dict[str, Result]]) -> str:
    names = [name for name in TASKS[task] if any(name in row for row in results.values())]

    def cells(row: dict[str, Result]) -> list[str]:
        ours = row.get(OURS, {})
        first = records.number(ours["first"]) if "first" in ours else "-"
        return [
            first,
            records.cell(ours.get("default")),
            *(_cell(ours, name, row.get(name)) for name in names),
        ]

    header = [f"{task}, seconds", "First call", "Default `tol`", *names]
    return records.markdown(header, [[family, *cells(row)] for family, row in results.items()])


def _cell(ours: Result, name: str, result: Result | None) -> str:
    if result is None or "seconds" not in result:
        return "-" if result is None else result["note"]
    text = records.cell(result)
    if result.get("wrong_gradients"):
        text += f", {result['wrong_gradients']} off by up to {result['gradient_error']:.0%}"
        result = result | {"outcome": "limit"}
    found = ratio(ours or None, {name: result})
    return f"{text} ({found})" if found and name != OURS else text
