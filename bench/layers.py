"""Value and gradient of a batch: `Layer` against its array form, and against cvxpylayers."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import records
from bench.families import FAMILIES, Family
from bench.isolate import Result, isolated

SOLVERS = ("Layer", "arrays", "cvxpylayers", "cvxpylayers, Moreau")
_CHECKED_LANES = 4
_WRONG = 0.1  # an answer this far off has failed, whatever the solver's default accuracy


def main(argv: list[str]) -> None:
    parser = records.parser("layers", __doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), help=", ".join(FAMILIES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--lanes", type=int, default=128, help="(%(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="timed calls (%(default)s)")
    options = parser.parse_args(argv)
    for name in set(options.families) - FAMILIES.keys():
        parser.error(f"no family {name}")
    if not options.report:
        run = records.Run("layers", options)
        for name in options.families:
            family = FAMILIES[name](options.lanes)
            for solver in options.solvers:
                run.add(name, solver, isolated(_measure, family, solver, options.repeats))
    results, machine = records.latest(options.json, "layers")
    header = ["Family", "Solver", "First call, s", "Seconds", "Over Layer", "Error in x"]
    rows = [
        [name, solver, *_cells(result, row.get("Layer", {}))]
        for name, row in results.items()
        for solver, result in row.items()
    ]
    print(records.markdown(header, rows))
    print(
        "Each solver has its default options and the same number of timed calls, of which the best "
        f"counts. The error is the worst of {_CHECKED_LANES} lanes against Clarabel.",
        machine,
    )


def _solver(family: Family, name: str) -> Callable[[Any], Any]:
    """A function from the lanes' costs to their solutions."""
    import jax

    import jaxblock as jb
    from jaxblock.cvxpy import Layer

    if name == "arrays":
        return jax.vmap(lambda c: jb.solve(family.in_arrays(c)).x[0])
    problem, c, x = family.in_cvxpy()
    if name == "Layer":
        layer: Any = Layer(problem, [c], [x])
    else:
        from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
        from cvxpylayers.jax import CvxpyLayer

        # CVXPY would hand Moreau `x >= 0` apart from the rows, where cvxpylayers 1.2 loses it.
        MOREAU.DIR_CONE_KINDS = frozenset()
        layer = CvxpyLayer(problem, [c], [x], solver="MOREAU" if "Moreau" in name else None)
    return lambda costs: layer(costs)[0]


def _measure(family: Family, name: str, repeats: int) -> Result:
    import jax

    solve, costs = _solver(family, name), jax.numpy.asarray(family.c)
    weights = np.random.default_rng(0).standard_normal(family.c.shape)

    def loss(costs: Any) -> tuple[Any, Any]:
        x = solve(costs)
        return (weights * x).sum(), x

    call = jax.value_and_grad(loss, has_aux=True)
    call = call if name == "cvxpylayers" else jax.jit(call)  # its default solver cannot be traced
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        (_, x), gradient = jax.block_until_ready(call(costs))
        times.append(time.perf_counter() - began)
    error = _error(family, np.asarray(x))
    return {
        "outcome": "ok" if np.isfinite(gradient).all() and error < _WRONG else "failed",
        "first": times[0],
        "seconds": min(times[1:]),
        "error": error,
    }


def _error(family: Family, found: np.ndarray) -> float:
    """The largest distance from Clarabel's solution, relative to that solution's norm."""
    (problem, c, x), errors = family.in_cvxpy(), []
    for c.value, lane in zip(family.c[:_CHECKED_LANES], found, strict=False):
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        errors.append(np.linalg.norm(lane - x.value) / np.linalg.norm(x.value))
    return float(np.max(errors))


def _cells(result: Result, ours: Result) -> list[str]:
    if "seconds" not in result or "error" not in result:
        return [result.get("note", result["outcome"]), *["-"] * 3]
    ratio = records.number(result["seconds"] / ours["seconds"]) if "error" in ours else "-"
    return [records.number(result["first"]), records.cell(result), ratio, f"{result['error']:.0e}"]
