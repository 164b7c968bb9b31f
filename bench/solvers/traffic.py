"""AequilibraE's biconjugate Frank-Wolfe method, run until its link flows are close enough."""

from __future__ import annotations

import logging
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.check import ACCURACY
from bench.isolate import Result, best_of, timed
from bench.solvers.native import NO_LIMIT


class Traffic(NamedTuple):
    """A user equilibrium in arrays. Nodes count from 0, and `published` has a flow per link."""

    tails: np.ndarray
    heads: np.ndarray
    origins: np.ndarray
    destinations: np.ndarray
    is_zone: np.ndarray
    demand: np.ndarray
    toll: np.ndarray
    time: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    published: np.ndarray

    @classmethod
    def of(cls, model: Any, net_file: Path) -> Traffic:
        net, total = model.network, model.problem.blocks[0]
        flow_file = net_file.with_name(net_file.name.replace("_net", "_flow"))
        listed = np.loadtxt(flow_file, skiprows=1, usecols=(0, 1, 2))
        if not np.array_equal(listed[:, :2].T, net.nodes[[net.tails, net.heads]]):
            raise ValueError(f"{flow_file} does not list the network's links in their order")
        bpr = total.theta
        b = bpr.b * (bpr.power + 1)  # the problem holds the integral of the travel time
        arrays = (net.tails, net.heads, net.origins, net.destinations, net.is_zone, model.demand)
        links = (total.c, bpr.free_flow_time, bpr.capacity, b, bpr.power, listed[:, 2])
        return cls(*map(np.array, arrays + links))

    def flow_error(self, flows: np.ndarray) -> float:
        """The relative 2-norm error on links whose time grows: only their flows are unique."""
        unique = (self.time > 0) & (self.b > 0) & (self.power > 0)
        error = (flows - self.published)[unique]
        return float(np.linalg.norm(error) / np.linalg.norm(self.published[unique]))

    def imbalance(self, flows: np.ndarray) -> float:
        """The worst violation of flow conservation, relative to the largest flow."""
        ends = np.r_[self.tails, self.heads, self.origins, self.destinations]
        excess = np.bincount(ends, np.r_[flows, -flows, -self.demand, self.demand])
        return float(abs(excess).max() / flows.max())


def aequilibrae(traffic: Traffic, goal: float, limit: float) -> Result:
    """The time to reach the flow error `goal`. Watching the error is not counted."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    logging.disable()
    t, count = traffic, len(traffic.tails)
    centroids = np.unique(np.r_[t.origins, t.destinations, np.flatnonzero(t.is_zone)])
    if t.is_zone.any() and not t.is_zone[centroids].all():
        raise ValueError("AequilibraE blocks paths through all of the centroids, or none")
    # It refuses a time of 0 and a power below 1, even on a link whose time is constant.
    constant = t.power == 0
    links = {
        "link_id": np.arange(count) + 1,
        "a_node": t.tails + 1,
        "b_node": t.heads + 1,
        "direction": 1,
        "time": np.maximum(t.time * (1 + constant * t.b), 1e-9),
        "capacity": t.capacity,
        "toll": t.toll,
        "alpha": np.where(constant, 0.0, t.b),
        "beta": np.where(constant, 1.0, t.power),
    }
    trips = AequilibraeMatrix()
    trips.create_empty(zones=len(centroids), matrix_names=["trips"], memory_only=True)
    trips.index[:] = centroids + 1
    table = np.zeros((len(centroids),) * 2)
    np.add.at(table, tuple(np.searchsorted(centroids, [t.origins, t.destinations])), t.demand)
    np.fill_diagonal(table, 0)
    trips.matrices[:, :, 0] = table
    trips.computational_view(["trips"])

    def assign(goal: float) -> tuple[Result, float]:
        began, watching = time.perf_counter(), 0.0
        graph = Graph()
        graph.network = pd.DataFrame(links)
        graph.prepare_graph(centroids + 1)
        graph.set_graph("time")
        graph.set_blocked_centroid_flows(bool(t.is_zone.any()))
        cars = TrafficClass("cars", graph, trips)
        if t.toll.any():
            cars.set_fixed_cost("toll")
        job = TrafficAssignment()
        job.set_classes([cars])
        job.set_vdf("BPR")
        job.set_vdf_parameters({"alpha": "alpha", "beta": "beta"})
        job.set_capacity_field("capacity")
        job.set_time_field("time")
        job.set_algorithm("bfw")
        job.max_iter, job.rgap_target = NO_LIMIT, 0.0
        method, own_test = job.assignment, job.assignment.check_convergence

        def close_enough() -> bool:
            nonlocal watching
            own_test()
            before = time.perf_counter()
            done = t.flow_error(method.fw_total_flow) <= goal or before - began - watching > limit
            watching += time.perf_counter() - before
            return done

        method.check_convergence = close_enough
        job.execute(log_specification=False)
        seconds, flows = time.perf_counter() - began - watching, method.fw_total_flow
        answer = {"flow_error": t.flow_error(flows), "infeasibility": t.imbalance(flows)}
        return answer | {"steps": method.iter}, seconds

    assign(np.inf)  # two steps, which pay for its late imports
    answer, seconds = best_of(lambda: timed(lambda: assign(goal), 2 * limit + 5)[0])
    outcome = "ok" if answer["flow_error"] <= goal else "limit"
    feasible = answer["infeasibility"] <= ACCURACY
    answer["goal"] = goal
    return answer | {"outcome": outcome if feasible else "failed", "seconds": seconds}
