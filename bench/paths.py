"""Path generation: against column generation, on public traffic, with gradients, and on a city."""

import argparse
import signal
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from bench import check, records
from bench.instances import INSTANCES, flatten_model
from bench.isolate import Result, best_of, deadline, isolated, peak_memory
from bench.ratios import geometric_mean, ratio
from bench.solvers import installed
from bench.solvers.paths import column_generation
from bench.solvers.traffic import Traffic

GAP = 1e-6
_NAMES = [name for name in INSTANCES if name.startswith(("linear-", "traffic-"))]
_GRADIENT, _CITY = "gradient-anaheim", "city"


def main(argv: list[str]) -> None:
    parser = records.parser("paths", __doc__)
    parser.add_argument("names", nargs="*", help="rows or families; the city runs only if named")
    parser.add_argument("--limit", type=float, default=30, help="the peer's seconds (%(default)s)")
    parser.add_argument("--cpu", action="store_true", help="count CPU seconds, on a busy machine")
    parser.add_argument("--city", type=int, nargs=3, default=[], help="its side, origins and pairs")
    options = parser.parse_args(argv)
    if not options.report:
        run = records.Run("paths", options)
        for name in records.choose(parser, options.names, [*_NAMES, _GRADIENT, _CITY]):
            if name != _CITY or options.names:
                for solver, job in _JOBS[name.partition("-")[0]].items():
                    run.add(name, solver, isolated(job, name, options))
    results, machine = records.latest(options.json, "paths")
    print(_report(results), machine)


def _timed(run: Callable[[], Any], options: argparse.Namespace) -> tuple[Any, float]:
    clock = time.process_time if options.cpu else time.perf_counter
    began = clock()
    return run(), clock() - began


def _solved(model: Any, options: argparse.Namespace, tol: float | None) -> tuple[Any, Result]:
    """A routing, and the seconds of its first and of a later call."""
    import jaxblock as jb

    def run() -> tuple[Any, float]:
        return _timed(lambda: jb.solve_paths(model, tol=tol), options)

    first = run()[1]
    routing, seconds = best_of(run)
    counts = {"rounds": routing.rounds, "steps": routing.iterations}
    return routing, counts | {"first": first, "seconds": seconds}


def _linear(name: str, options: argparse.Namespace) -> Result:
    model = INSTANCES[name].build()
    flat, origin = flatten_model(model), np.unique(model.network.origins, return_inverse=True)[1]
    default = _solved(model, options, None)[1]

    def attempt(tol: float) -> Result:
        routing, result = _solved(model, options, tol)
        paths = routing.paths
        where = origin[paths.pair], np.arange(len(paths))
        flows = (sp.csr_array((np.asarray(routing.path_flows), where)) @ paths.matrix).toarray()
        x = np.r_[routing.link_flows, flows.ravel()]
        return result | check.judge(check.measure(flat, x), INSTANCES[name].optimum())

    return check.loosest(attempt) | {"first": default["first"], "default": default["seconds"]}


def _column_generation(name: str, options: argparse.Namespace) -> Result:
    """It is stopped between two rounds, once it has used `limit` seconds."""
    flat = flatten_model(INSTANCES[name].build())
    timer, alarm = (
        (signal.ITIMER_PROF, signal.SIGPROF)
        if options.cpu
        else (signal.ITIMER_REAL, signal.SIGALRM)
    )

    def stop(*_: Any) -> None:
        raise TimeoutError

    def limited(solve: Any) -> np.ndarray | None:
        signal.setitimer(timer, options.limit)
        try:
            return next(solve())
        except TimeoutError:
            return None
        finally:
            signal.setitimer(timer, 0)

    def attempt(tol: float) -> Result:
        solve = column_generation([flat], tol)
        x, seconds = best_of(lambda: _timed(lambda: limited(solve), options))
        if x is None:
            return {"outcome": "limit", "seconds": seconds}
        return check.judge(check.measure(flat, x), INSTANCES[name].optimum()) | {"seconds": seconds}

    signal.signal(alarm, stop)
    return check.loosest(attempt)


def _equilibrium(name: str, traffic: Traffic, flows: np.ndarray) -> Result:
    """Flow must be conserved, and the objective be the published one, both to within `GAP`."""
    delay = traffic.b / (traffic.power + 1) * (flows / traffic.capacity) ** traffic.power
    objective = flows @ (traffic.toll + traffic.time * (1 + delay))
    error = abs(objective / INSTANCES[name].optimum() - 1)
    passed = error <= GAP and traffic.imbalance(flows) <= GAP
    errors = {"error": error, "flow_error": traffic.flow_error(flows)}
    return errors | {"outcome": "ok" if passed else "failed"}


def _traffic(name: str, options: argparse.Namespace) -> Result:
    model = INSTANCES[name].build()
    routing, result = _solved(model, options, GAP)
    traffic = Traffic.of(model, INSTANCES[name].path)
    return result | _equilibrium(name, traffic, np.asarray(routing.link_flows))


def _pytraf(name: str, options: argparse.Namespace) -> Result:
    """Gradient projection on paths, in Rust. It takes one thread if CPU seconds are counted."""
    import pytraf

    path = INSTANCES[name].path
    traffic = Traffic.of(INSTANCES[name].build(), path)
    network = pytraf.Network.from_tntp(str(path))
    trips = pytraf.Demand.from_tntp(network, str(path).replace("_net.", "_trips."))
    cars = pytraf.TrafficClass(trips, extra_link_cost=traffic.toll)

    def assign() -> Any:
        return pytraf.assign(network, [cars], gap=GAP, threads=1 if options.cpu else None)

    result, seconds = best_of(lambda: _timed(assign, options))
    return _equilibrium(name, traffic, np.asarray(result.links.flow)) | {"seconds": seconds}


def _gradient(name: str, options: argparse.Namespace) -> Result:
    """The total travel time and its gradient in the tolls, with the model's building."""
    import jax

    import jaxblock as jb

    instance = INSTANCES[name.replace("gradient", "traffic")]
    model = instance.build()
    given, tolls = Traffic.of(model, instance.path), jax.numpy.zeros(model.network.links)
    links = {"free_flow_time": given.time, "capacity": given.capacity, "b": given.b}

    def travel_time(toll: Any, tol: float = GAP) -> Any:
        tolled = jb.models.traffic_assignment(
            model.network, given.demand, power=given.power, toll=toll, **links
        )
        routing = jb.solve_paths(tolled, tol=tol).check()
        return routing.link_flows @ (routing.link_prices - toll)

    def both() -> tuple[Any, float]:
        return _timed(lambda: jax.value_and_grad(travel_time)(tolls)[1], options)

    first = both()[1]
    gradient, seconds = best_of(both)
    travel_time(tolls)
    alone = best_of(lambda: _timed(lambda: travel_time(tolls), options))[1]
    # Many paths are nearly tied, so the step must be tiny to stay between kinks.
    moves = 1e-8 * np.random.default_rng(0).standard_normal((8, len(tolls)))
    slopes = [(travel_time(move, 1e-15) - travel_time(-move, 1e-15)) / 2 for move in moves]
    error = float(np.linalg.norm(moves @ gradient - np.array(slopes)) / np.linalg.norm(slopes))
    result = {"seconds": seconds, "first": first, "solve": alone, "error": error}
    return result | {"outcome": "ok" if error <= 0.01 else "failed"}


def _city(name: str, options: argparse.Namespace) -> Result:
    """One call, whose gap is checked with other shortest paths."""
    from scipy.sparse.csgraph import dijkstra

    import jaxblock as jb

    model = jb.models.random_city(*options.city)
    with deadline(3600):
        routing, seconds = _timed(lambda: jb.solve_paths(model), options)
    memory, network, bpr = peak_memory(), model.network, model.total.theta
    flows = np.asarray(routing.path_flows) @ routing.paths.matrix
    times = np.asarray(bpr.free_flow_time) * (1 + 0.15 * (flows / model.capacity) ** 4)
    origins, tree = np.unique(network.origins, return_inverse=True)
    graph = sp.csr_matrix((times, (network.tails, network.heads)))
    least = model.demand @ dijkstra(graph, indices=origins)[tree, network.destinations]
    sent = np.bincount(routing.paths.pair, routing.path_flows)
    error = float(1 - least / (flows @ times))
    passed = 0 <= error <= 1e-5 and np.allclose(sent, model.demand, rtol=1e-9, atol=0)
    counts = {"rounds": routing.rounds, "steps": routing.iterations, "memory": memory}
    result = {"seconds": seconds, "first": seconds, "error": error}
    return counts | result | {"outcome": "ok" if passed else "failed"}


_JOBS: dict[str, dict[str, Callable[..., Result]]] = {
    "linear": {"jaxblock": _linear, "column-generation": _column_generation},
    "traffic": {"jaxblock": _traffic} | ({"pytraf": _pytraf} if installed("pytraf") else {}),
    "gradient": {"jaxblock": _gradient},
    "city": {"jaxblock": _city},
}


def _report(results: dict[str, dict[str, Result]]) -> str:
    rows, linear = [], []
    for name, row in results.items():
        ours, peers = row["jaxblock"], {k: v for k, v in row.items() if k != "jaxblock"}
        if "first" not in ours:
            rows.append([name, *"-----", ours.get("note", "stopped")])
            continue
        found, remark = ratio(ours, peers), f"error {ours['error']:.0e}"
        linear += [found] * name.startswith("linear-")
        if "default" in ours:
            remark += f" at tol {ours['tol']:g}; {records.number(ours['default'])} s by default"
        if "flow_error" in ours:
            remark += f"; flows within {ours['flow_error']:.0e}"
        if "solve" in ours:
            remark += f"; {ours['seconds'] / ours['solve']:.1f} solves"
        if "memory" in ours:
            remark += f"; peak memory {ours['memory'] / 1e9:.1f} GB"
        times = records.number(ours["first"]), records.cell(ours)
        peer = ", ".join(f"{k} {records.cell(v)}" for k, v in peers.items())
        rows.append([name, *times, ours.get("rounds", "-"), peer or "-", found or "-", remark])
    header = ["Instance", "First call, s", "Later, s", "Rounds", "Peer, s", "Ratio", "Remarks"]
    return f"{records.markdown(header, rows)}\n{geometric_mean(linear)}"
