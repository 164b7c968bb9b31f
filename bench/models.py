"""Ordinary CVXPY models as float32 layers with default options, against Clarabel."""

import argparse
import time
import warnings
from typing import Any

import numpy as np

from bench.isolate import Result, best_of, isolated, peak_memory, timed
from bench.written import MODELS

_LIMIT = 120.0


def _clarabel(name: str) -> Result:
    """Its own time, without CVXPY's; the optimum; and that optimum's slope in the parameters."""
    problem, _ = MODELS[name](np.random.default_rng(0))

    def solve(**options: float) -> tuple[float, float]:
        problem.solve("CLARABEL", ignore_dpp=True, **options)
        return problem.solution.opt_val, problem.solver_stats.solve_time

    value, seconds = best_of(solve)
    given, ends = [(p, p.value) for p in problem.parameters()], []
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    for factor in (1.001, 0.999):
        for parameter, own in given:
            parameter.value = factor * own
        ends.append(solve(tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)[0])
    return {"value": value, "seconds": seconds, "slope": (ends[0] - ends[1]) / 0.002}


def _ours(name: str, scale: int) -> Result:
    import jax

    jax.config.update("jax_enable_x64", False)
    from jaxblock.cvxpy import Layer

    problem, x = MODELS[name](np.random.default_rng(0), scale)
    parameters, began = problem.parameters(), time.perf_counter()
    layer, values = Layer(problem, parameters, [x]), [np.float32(p.value) for p in parameters]

    def solve() -> float:
        return float(layer.solve(*values).check().objective)

    found = {"value": timed(solve, 5 * _LIMIT)[0], "first": time.perf_counter() - began}
    found["memory"] = peak_memory() / 1e9
    if scale > 1:
        return found

    def objective(factor: Any) -> Any:
        return layer.solve(*(factor * value for value in values)).objective

    def slope() -> float:
        return float(jax.grad(objective)(1.0))

    found |= {"slope": slope(), "seconds": best_of(lambda: timed(solve, _LIMIT))[1]}
    return found | {"gradient": best_of(lambda: timed(slope, _LIMIT))[1]}


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench models", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--scale", type=int, help="only the memory, at this multiple of each size")
    arguments, ratios = parser.parse_args(argv), []
    if arguments.scale:
        for name in arguments.names:
            found = isolated(_ours, name, arguments.scale)
            print(name, f"{found['memory']:.2f} GB" if "memory" in found else found, flush=True)
        return 0
    print("| Model | First call, s | Later, s | Clarabel, s | Ratio | Gradient, solves | GB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.names:
        ours, peer = isolated(_ours, name, 1), isolated(_clarabel, name)
        limits = {"value": 1e-3, "slope": 0.02}
        if not all(abs(ours.get(k, np.nan) / peer[k] - 1) < most for k, most in limits.items()):
            print(f"| {name} | wrong: {ours} against {peer} |", flush=True)
            continue
        ratios.append(peer["seconds"] / ours["seconds"])
        print(
            f"| {name} | {ours['first']:.1f} | {ours['seconds']:.3f} | {peer['seconds']:.2f} | "
            f"{ratios[-1]:.1f} | {ours['gradient'] / ours['seconds']:.1f} | {ours['memory']:.1f} |",
            flush=True,
        )
    print(f"\nGeometric mean: {np.exp(np.mean(np.log(ratios))):.1f}")
    return int(len(ratios) < len(arguments.names))
