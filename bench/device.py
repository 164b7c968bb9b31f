"""JAX's default device against this machine's CPU. It needs no data and no other solver."""

import argparse
import json
import re
import time
from functools import partial
from pathlib import Path
from typing import Any

from bench import records
from bench.instances import Instance, random_qp, table
from bench.isolate import Result, best_of, isolated, timed
from bench.lanes import BATCHES

_SINGLE = {
    "Kleinrock flow, 30 x 30": Instance("random_grid", {"side": 30, "pairs": 2000}),
    "table, 200 x 200 x 50": table(200, 200, 50),
    "dense QP, 100 blocks": random_qp(100, 200, 100, 1),
}
_LIMIT = 600


def _work(name: str, lanes: int) -> tuple[Any, Any]:
    """A function that gives statuses, and its argument."""
    import jax

    import jaxblock as jb

    if name in _SINGLE:
        return lambda problem: jb.solve(problem).status, _SINGLE[name].build().problem
    build, costs, smoothing = BATCHES[name.removesuffix(", gradient")](lanes)

    def loss(costs: Any) -> tuple[Any, Any]:
        solution = jb.solve_batch(build, costs, smoothing=smoothing)
        return (solution.x[0] ** 2).sum(), solution.status

    def with_gradient(costs: Any) -> Any:
        gradient, status = jax.grad(loss, has_aux=True)(costs)
        return status + ~jax.numpy.isfinite(gradient).all()

    return with_gradient if name.endswith("gradient") else lambda costs: loss(costs)[1], costs


def _measure(name: str, on_cpu: bool, options: argparse.Namespace) -> Result:
    import jax

    jax.config.update("jax_enable_x64", not options.float32)
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    f, argument = _work(name, options.lanes)
    jitted, argument = jax.jit(f), jax.device_put(argument)

    def call() -> Any:
        return jax.block_until_ready(jitted(argument))

    began = time.perf_counter()
    solved = not call().any()
    first, seconds = time.perf_counter() - began, best_of(partial(timed, call, _LIMIT))[1]
    return {"outcome": "ok" if solved else "failed", "first": first, "seconds": seconds}


def _platform() -> Result:
    import jax

    return {"platform": jax.default_backend(), "kind": jax.devices()[0].device_kind}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench device", description=__doc__)
    names = [*_SINGLE, "charging", "charging, gradient", "control", "control, gradient"]
    parser.add_argument("--lanes", type=int, default=1024, help="in a batch (%(default)s)")
    parser.add_argument("--float32", action="store_true", help="instead of float64")
    parser.add_argument("--only", default="", help="run the rows that match this pattern")
    parser.add_argument("--json", type=Path, help="write each row's results by device there too")
    options, device, rows = parser.parse_args(argv), isolated(_platform), []
    found: dict[str, dict[str, Result]] = {}
    places = (
        {device["kind"]: False} | {"CPU": True} if device["platform"] != "cpu" else {"CPU": True}
    )
    for name in (name for name in names if re.search(options.only, name)):
        rows.append([name])
        for place, on_cpu in places.items():
            found.setdefault(name, {})[place] = result = isolated(_measure, name, on_cpu, options)
            first = (
                records.number(result["first"]) if "first" in result else result.get("note", "-")
            )
            rows[-1] += [first, records.cell(result)]
    header = [f"{place}, {what}" for place in places for what in ("first call, s", "later, s")]
    print(records.markdown(["Under jit, with default options", *header], rows))
    if options.json:
        options.json.write_text(json.dumps(found))
