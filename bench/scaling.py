"""How a step, the memory and the compiled program grow with the number of blocks.

The instance is a quadratic flow on a 10 x 10 grid: a block of 360 variables and 100 rows per pair.
"""

import time
from functools import partial
from typing import Any

import numpy as np

from bench import records
from bench.isolate import Result, best_of, isolated, peak_memory, timed
from bench.solvers.jitted import compiled

_COLUMNS = {
    "variables": ("Variables", 1),
    "seconds": ("Step (ms)", 1e3),
    "per_block": ("Step per block (us)", 1e6),
    "passes": ("Step / pass", 1),
    "memory": ("Peak resident (MB)", 1e-6),
    "buffers": ("Solver's buffers (MB)", 1e-6),
    "compile": ("Compile (s)", 1),
    "lines": ("Program (lines)", 1),
}
_FEW, _MANY = 40, 240
_LIMIT = 300


def main(argv: list[str]) -> None:
    parser = records.parser("scaling", __doc__)
    parser.add_argument("blocks", type=int, nargs="*", default=[100, 300, 1000, 3000, 10_000])
    options = parser.parse_args(argv)
    if not options.report:
        run = records.Run("scaling", options)
        for count in options.blocks:
            run.add(str(count), "jaxblock", isolated(_measure, count))
    results, machine = records.latest(options.json, "scaling")
    rows = [[f"{int(n):,}", *_cells(results[n]["jaxblock"])] for n in sorted(results, key=int)]
    print(records.markdown(["Blocks", *(title for title, _ in _COLUMNS.values())], rows))
    print(
        "A step includes its share of the optimality tests. A pass reads and writes one array of "
        "the size of x, in place. The program is StableHLO.",
        machine,
    )


def _measure(count: int) -> Result:
    import jax

    import jaxblock as jb

    problem = jb.models.random_grid(10, count, objective="quadratic").problem
    began = time.perf_counter()
    solve = jax.jit(lambda problem, steps: jb.solve(problem, tol=0.0, max_iter=steps))
    lowered = solve.lower(problem, _FEW)
    program = lowered.compile()
    compiling = time.perf_counter() - began

    def steps(limit: int) -> int:
        return int(jax.block_until_ready(program(problem, limit)).iterations)

    # The difference of two runs leaves out the set-up.
    steps(1)
    (few, short), (many, long) = (
        best_of(partial(timed, partial(steps, limit), _LIMIT)) for limit in (_FEW, _MANY)
    )
    step, memory = (long - short) / (many - few), peak_memory()
    usage: Any = program.memory_analysis()
    variables = sum(shape.count * shape.size for shape in problem.shapes)
    return {
        "outcome": "ok",
        "variables": variables,
        "seconds": step,
        "per_block": step / count,
        "passes": step / _one_pass(variables),
        "memory": memory,
        "buffers": sum(
            getattr(usage, f"{p}_size_in_bytes") for p in ("argument", "output", "temp")
        ),
        "compile": compiling,
        "lines": lowered.as_text().count("\n"),
    }


def _one_pass(size: int) -> float:
    import jax

    def sweeps(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, _MANY, lambda _, x: 0.999 * x + 1, x)

    return best_of(partial(timed, compiled(sweeps, np.ones(size)), _LIMIT))[1] / _MANY


def _cells(result: Result) -> list[str]:
    if result["outcome"] != "ok":
        return [result.get("note", records.cell(result)), *["-"] * (len(_COLUMNS) - 1)]
    return [records.number(result[key] * unit) for key, (_, unit) in _COLUMNS.items()]
