"""Time `jaxblock.solve` and other solvers on one formulation, each in a process of its own.

An instance's leading peers run to their end, or to the limit. Every other peer then gets as long as
the best of them took, which is all that it needs to win.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

from bench import check, ratios, records
from bench.flat import Flat, primal
from bench.instances import INSTANCES, SMALL, Instance
from bench.isolate import Result, attempt, isolated
from bench.ours import Subject
from bench.solvers import PEERS, installed, traffic


def main(argv: list[str]) -> None:
    parser = records.parser("peers", __doc__)
    add, everything = parser.add_argument, INSTANCES | SMALL
    add("names", nargs="*", help=f"instances, or families by prefix: {', '.join(everything)}")
    add("--peers", nargs="*", choices=[*PEERS, "aequilibrae"], help="only these; may be empty")
    add("--limit", type=float, default=60, help="seconds for one solve (%(default)s)")
    add("--plot", type=Path, help="draw the ratios into this PNG file")
    options = parser.parse_args(argv)
    names = records.choose(parser, options.names, everything if options.names else INSTANCES)
    if not options.report:
        run = records.Run("peers", options)
        for name in names:
            _contest(name, everything[name], options, run)
    stored, machine = records.latest(options.json, "peers")
    results = {name: stored[name] for name in names if name in stored}
    print(ratios.report(results), machine, sep="\n")
    if options.plot:
        ratios.plot(results, options.plot)


def _contest(name: str, instance: Instance, options: argparse.Namespace, run: records.Run) -> None:
    ours = isolated(_ours, instance, options.limit)
    flat, network = ours.pop("flat", None), ours.pop("traffic", None)
    run.add(name, "jaxblock", ours)
    if flat is None:
        return
    optimum, enough = ours["optimum"], options.limit
    general = [peer for peer, entry in PEERS.items() if flat.kind in entry.kinds]
    for peer in dict.fromkeys([*instance.leaders, *general]):
        if options.peers is not None and peer not in options.peers:
            continue
        if not installed(package := PEERS[peer].package if network is None else peer):
            print(f"{peer} is not installed: pip install {package}", file=sys.stderr)
            continue
        limit = options.limit if peer in instance.leaders else enough
        if network is None:
            result = isolated(_peer, peer, flat, optimum, limit)
        else:
            result = isolated(traffic.aequilibrae, network, limit)
        if result["outcome"] == "unverified":
            # With no optimum published or proven, the first peer to end feasible supplies it.
            optimum = result["objective"]
            # That took a tight solve, so it is timed again on the others' terms.
            result = isolated(_peer, peer, flat, optimum, limit)
            if ours["outcome"] == "unverified":
                default = ours["default"]
                default = check.judge(default, optimum) if "objective" in default else default
                judged = check.judge(ours, optimum) | {"optimum": optimum, "default": default}
                run.add(name, "jaxblock", judged)
        run.add(name, peer, result | {"leader": peer in instance.leaders})
        if result["outcome"] == "ok":
            enough = min(enough, result["seconds"])


def _ours(instance: Instance, limit: float) -> Result:
    subject, judge, tolerances = Subject(instance), None, check.TOLERANCES
    flat, result = subject.flat, {}
    if flat.kind == "bpr":
        result["traffic"] = network = traffic.Traffic.of(subject.model, instance.path)
        tolerances = traffic.TOLERANCES

        def judge(solution: Any) -> Result:
            return network.judge(primal(solution)[flat.curved])

    began = time.perf_counter()
    subject.solve(limit)
    result["first"] = time.perf_counter() - began
    result["default"] = subject.measure(limit, judge)
    result |= check.loosest(lambda tol: subject.measure(limit, judge, tol=tol), tolerances)
    return result | {"flat": flat, "optimum": subject.optimum, "shape": flat.A.shape}


def _peer(name: str, flat: Flat, optimum: float | None, limit: float) -> Result:
    def once(tol: float) -> Result:
        began = time.perf_counter()
        solve = PEERS[name].prepare([flat], tol)
        preparing = time.perf_counter() - began
        result = attempt(
            lambda: next(solve()), lambda x: check.judge(check.measure(flat, x), optimum), limit
        )
        return result | {"first": preparing + result["seconds"]}

    # Without an optimum to check against, only a tight solve can supply one.
    return check.loosest(once, check.TOLERANCES[4 * (optimum is None) :])
