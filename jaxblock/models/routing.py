"""The objectives of flow and traffic models."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxblock.models._support.arrays import check_choice, float_type, namespace, vector
from jaxblock.models.flows import Classes, FlowModel
from jaxblock.models.network import Network
from jaxblock.problem import Blocks
from jaxblock.prox import BPR, Box, Kleinrock

FLOW_OBJECTIVES = ("linear", "quadratic", "kleinrock")
TRAFFIC_OBJECTIVES = ("equilibrium", "bpr")


def multicommodity_flow(
    network: Network,
    demand: ArrayLike,
    *,
    cost: ArrayLike = 0.0,
    capacity: ArrayLike = float("inf"),
    objective: str = "linear",
    curvature: ArrayLike | None = None,
) -> FlowModel:
    """Route every pair's demand at least cost, with total flows `0 <= t <= capacity`.

        linear      <cost, t>
        quadratic   <cost, t> + curvature / 2 (|t|^2 + sum_k |x_k|^2),  x_k the flow of pair k
        kleinrock   <cost, t> + sum_j t_j / (capacity_j - t_j)

    `demand` is a scalar or has an entry per pair; `cost` and `capacity` likewise per link.
    A capacity of 0 closes a link. `curvature` is a scalar, 0.1 unless given. All may be traced.
    """
    check_choice(objective, FLOW_OBJECTIVES)
    if objective == "quadratic":
        curvature = 0.1 if curvature is None else curvature
    elif curvature is not None:
        raise ValueError(f"curvature belongs to the quadratic objective, not to {objective!r}")
    dtype = float_type(demand, cost, capacity, curvature)
    demand = vector("demand", demand, network.pairs, dtype)
    cost = vector("cost", cost, network.links, dtype, signed=True)
    capacity = vector("capacity", capacity, network.links, dtype, infinite=True)
    if curvature is not None:
        curvature = vector("curvature", curvature, 1, dtype)[0]

    theta, first_unit = None, cost
    if objective == "kleinrock":
        # The bound keeps a closed link empty; its delay only has to be finite there.
        usable = namespace(capacity).where(capacity == 0, 1, capacity)
        theta, first_unit = Kleinrock(usable), cost + 1 / usable
    total = Blocks(c=cost, Q=curvature, A=1.0, theta=theta, domain=Box(0.0, capacity))
    return FlowModel(
        network,
        demand,
        name=objective,
        cost=first_unit,
        capacity=capacity,
        total=total,
        curvature=curvature,
    )


def traffic_assignment(
    network: Network,
    demand: ArrayLike,
    *,
    free_flow_time: ArrayLike,
    capacity: ArrayLike,
    b: ArrayLike = 0.15,
    power: ArrayLike = 4.0,
    toll: ArrayLike = 0.0,
    objective: str = "equilibrium",
    classes: ArrayLike | None = None,
    class_toll: ArrayLike | None = None,
    class_weight: ArrayLike | None = None,
) -> FlowModel:
    """Assign traffic to links whose travel time grows with their flow `t`:

        time(t) = free_flow_time (1 + b (t / capacity)^power)

        equilibrium   sum_j toll_j t_j + the integral of time_j from 0 to t_j: nobody gains
                      by changing route
        bpr           sum_j toll_j t_j + t_j time_j(t_j): the least total time

    `demand` is a scalar or has an entry per pair; the other numbers likewise per link. All may be
    traced. Tolls are in units of time. Flow may exceed capacity. A link is closed when its time is
    infinite: by its free-flow time, or by a capacity of 0 with `b > 0`.

    `classes` gives each pair's vehicle class, from 0, and may not be traced. A vehicle of class `c`
    adds `class_weight[c]` to `t`, and on link `j` also pays `class_toll[c, j]`, which bars it if
    infinite. In the objective it counts by its weight.
    """
    check_choice(objective, TRAFFIC_OBJECTIVES)
    dtype = float_type(demand, free_flow_time, capacity, b, power, toll, class_toll, class_weight)
    links = network.links
    demand = vector("demand", demand, network.pairs, dtype)
    time = vector("free_flow_time", free_flow_time, links, dtype, infinite=True)
    capacity = vector("capacity", capacity, links, dtype, infinite=True)
    b, power = vector("b", b, links, dtype), vector("power", power, links, dtype)
    toll = vector("toll", toll, links, dtype, signed=True)

    xp = namespace(time, capacity, b, power)
    closed = xp.isinf(time) | ((capacity == 0) & (b > 0))
    unlimited = xp.full(links, xp.inf, dtype)
    time, capacity = xp.where(closed, 0, time), xp.where(capacity == 0, unlimited, capacity)
    if objective == "equilibrium":
        b = b / (power + 1)
    theta = BPR(time, capacity, b, power)
    total = Blocks(c=toll, A=1.0, theta=theta, domain=Box(0.0, xp.where(closed, 0, unlimited)))
    return FlowModel(
        network,
        demand,
        name=objective,
        cost=toll + time * (1 + xp.where(power == 0, b, 0)),
        capacity=xp.where(closed, 0, capacity),
        total=total,
        classes=_classes(network, classes, class_toll, class_weight, dtype),
    )


def _classes(
    network: Network, labels: Any, toll: Any, weight: Any, dtype: np.dtype
) -> Classes | None:
    if labels is None:
        if toll is not None or weight is not None:
            raise ValueError("class_toll and class_weight need classes: the class of each pair")
        return None
    if namespace(labels) is not np:
        raise TypeError("classes must not be traced")
    labels = np.array(labels)
    if labels.shape != (network.pairs,) or labels.dtype.kind not in "iu" or labels.min() < 0:
        raise ValueError(f"classes must be {network.pairs} whole numbers from 0, one for each pair")
    toll, weight = (
        namespace(value).asarray(default if value is None else value, dtype)
        for value, default in ((toll, 0), (weight, 1))
    )
    # A class may have no pair.
    count = max(int(labels.max()) + 1, *toll.shape[-2:-1], *weight.shape[:1], 1)
    if toll.shape not in ((), shape := (count, network.links)):
        raise ValueError(f"class_toll must be a scalar or have shape {shape}, not {toll.shape}")
    rows = enumerate(namespace(toll).broadcast_to(toll, shape))
    tolls = [
        vector(f"class_toll[{c}]", row, network.links, dtype, signed=True, infinite=True)
        for c, row in rows
    ]
    weight = vector("class_weight", weight, count, dtype)
    if (xp := namespace(weight)) is np and not weight.all():
        raise ValueError("class_weight must be positive")
    weight = xp.where(weight > 0, weight, np.nan)
    return Classes(labels.astype(np.int64), namespace(toll).stack(tolls), weight)
