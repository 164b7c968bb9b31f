"""The one-file format of the planar and grid networks."""

from __future__ import annotations

import numpy as np

from jaxblock.io.columns import Columns, Parser, counts
from jaxblock.io.text import (
    FormatError,
    PathLike,
    blamed_on,
    parse_float,
    parse_int,
    parse_limit,
    read_text,
    records,
    warn_if_cut,
)
from jaxblock.models.flows import FlowModel
from jaxblock.models.network import Network
from jaxblock.models.routing import multicommodity_flow

_ARC: dict[str, Parser] = {
    "tail": parse_int,
    "head": parse_int,
    "cost": parse_float,
    "capacity": parse_limit,
}
_PAIR: dict[str, Parser] = {"origin": parse_int, "destination": parse_int, "demand": parse_float}


def read_flow(path: PathLike, *, objective: str = "linear") -> FlowModel:
    """Read `nodes arcs pairs`, a line per arc and a line per pair.

    A negative capacity means none. The `kleinrock` objective is the delay alone, without costs.
    """
    text = read_text(path)
    least = {"nodes": 1, "arcs": 1, "pairs": 1}
    (nodes, n_arcs, n_pairs), rows = counts(path, list(records(text, "#")), least)
    if len(rows) != n_arcs + n_pairs:
        cause = (
            f"the header promises {n_arcs} arcs and {n_pairs} pairs, but {len(rows)} lines follow"
        )
        raise FormatError(path, rows[-1][0] if rows else None, cause)
    arcs, pairs = Columns(path, rows[:n_arcs], _ARC), Columns(path, rows[n_arcs:], _PAIR)
    for columns, name in (arcs, "tail"), (arcs, "head"), (pairs, "origin"), (pairs, "destination"):
        columns.require_between(name, 1, nodes)
    pairs.require("demand", pairs["demand"] >= 0, "must not be negative")
    warn_if_cut(path, text)

    with blamed_on(path):
        return multicommodity_flow(
            Network(arcs["tail"], arcs["head"], pairs["origin"], pairs["destination"]),
            pairs["demand"],
            cost=0.0 if objective == "kleinrock" else arcs["cost"],
            capacity=np.where(arcs["capacity"] < 0, np.inf, arcs["capacity"]),
            objective=objective,
        )
