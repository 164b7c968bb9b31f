"""Time jaxblock and other solvers on one formulation, each in a process of its own.

The peers most likely to win run first, under the full limit, and the others get a short one. Every
peer is stopped soon after the best accepted time so far.
"""

import argparse
import math
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench import check, ratios, records
from bench.flat import Flat, primal
from bench.instances import INSTANCES, SMALL, Instance
from bench.isolate import Result, best_of, isolated, timed
from bench.ours import Subject
from bench.solvers import PEERS, installed
from bench.solvers.native import Run
from bench.solvers.traffic import Traffic, aequilibrae

# The tolerances that jaxblock tries in turn, to reach a given error in link flows.
_ROUGH = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6)


def main(argv: list[str]) -> None:
    parser = records.parser("peers", __doc__)
    add, everything = parser.add_argument, INSTANCES | SMALL
    add("names", nargs="*", help=f"instances, or families by prefix: {', '.join(everything)}")
    add("--peers", nargs="*", choices=[*PEERS, "aequilibrae"], help="only these; may be empty")
    add("--limit", type=float, default=60, help="seconds for one solve (%(default)s)")
    add("--short", type=float, default=3, help="seconds for an unlikely peer (%(default)s)")
    add("--no-cap", action="store_true", help="give every peer the full limit")
    add("--flow-error", type=float, help="traffic: stop at this error in link flows instead")
    add("--plot", type=Path, help="draw the ratios into this PNG file")
    options = parser.parse_args(argv)
    names = records.choose(parser, options.names, everything if options.names else INSTANCES)
    rough = f" to {options.flow_error:g}" if options.flow_error else ""
    chosen = {name + rough * ("traffic" in name): everything[name] for name in names}
    if not options.report:
        run = records.Run("peers", options)
        for name, instance in chosen.items():
            _contest(name, instance, options, run)
    stored, machine = records.latest(options.json, "peers")
    results = {name: _comparable(stored[name]) for name in chosen if name in stored}
    print(ratios.report(results), machine, sep="\n")
    if options.plot:
        ratios.plot(results, options.plot)


def _comparable(row: dict[str, Result]) -> dict[str, Result]:
    """Without a stored traffic result that aimed at another error than ours now has."""
    error: Any = row["jaxblock"].get("flow_error", 0.0)
    return {k: v for k, v in row.items() if math.isclose(v.get("goal", error), error, rel_tol=0.1)}


def _contest(name: str, instance: Instance, options: argparse.Namespace, run: records.Run) -> None:
    ours = isolated(_ours, instance, options.limit, options.flow_error)
    flat, traffic = ours.pop("flat", None), ours.pop("traffic", None)
    run.add(name, "jaxblock", ours)
    if flat is None:
        return
    packages = {peer: entry.package for peer, entry in PEERS.items() if flat.kind in entry.kinds}
    if traffic is not None:
        packages = {"aequilibrae": "aequilibrae"}
    optimum, cap = ours["optimum"], options.limit
    for peer in dict.fromkeys([*instance.leaders, *packages]):
        if options.peers is not None and peer not in options.peers:
            continue
        if not installed(packages[peer]):
            print(f"{peer} is not installed: pip install {packages[peer]}", file=sys.stderr)
            continue
        favoured = peer in instance.leaders or options.peers or options.no_cap
        limit = cap if favoured else min(cap, options.short)
        if traffic is not None:
            result = isolated(aequilibrae, traffic, ours["flow_error"], limit)
        else:
            result = isolated(_peer, peer, flat, optimum, limit)
        if result["outcome"] == "unverified":
            # With no optimum published or proven, the first peer to end feasible supplies it.
            optimum = result["objective"]
            result = check.judge(result, optimum)
            if ours["outcome"] == "unverified":
                run.add(name, "jaxblock", check.judge(ours, optimum) | {"optimum": optimum})
        run.add(name, peer, result)
        if result["outcome"] == "ok" and not options.no_cap:
            cap = min(cap, 1.1 * result["seconds"] + 0.1)


def _ours(instance: Instance, limit: float, goal: float | None) -> Result:
    subject = Subject(instance)
    flat = subject.flat
    if flat.kind != "bpr":
        result = subject.measure(limit)[0]
    else:
        traffic = Traffic.of(subject.model, instance.path)
        for tolerances in [check.TOLERANCES] if goal is None else [[tol] for tol in _ROUGH]:
            result, solution = subject.measure(limit, tolerances=tolerances)
            error = traffic.flow_error(primal(solution)[flat.curved])
            if goal is None or result["status"] != "solved":
                break
            # At a rough goal, the goal takes the place of the usual accuracy.
            met = max(error, result["infeasibility"], result["error"]) <= goal
            result["outcome"] = "ok" if met else "failed"
            if met:
                break
        result |= {"traffic": traffic, "flow_error": error}
    return result | {"flat": flat, "optimum": subject.optimum, "shape": flat.A.shape}


def _peer(name: str, flat: Flat, optimum: float | None, limit: float) -> Result:
    for tol in check.TOLERANCES:
        began = time.perf_counter()
        solve = PEERS[name].prepare([flat], tol)
        preparing = time.perf_counter() - began
        (x,), seconds = best_of(partial(timed, partial(_answers, solve), limit))
        result = check.judge(check.measure(flat, x), optimum)
        if result["outcome"] != "failed":
            break
    return result | {"seconds": seconds, "tol": tol, "compile": preparing}


def _answers(solve: Run) -> list[np.ndarray]:
    return list(solve())
