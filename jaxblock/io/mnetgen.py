"""The four-file format of the Mnetgen and PDS networks."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from jaxblock.io.columns import Columns, Parser, counts
from jaxblock.io.companions import Companions, Named
from jaxblock.io.text import (
    FormatError,
    PathLike,
    blamed_on,
    parse_float,
    parse_int,
    parse_limit,
    plain_name,
    read_text,
    records,
    warn_if_cut,
)
from jaxblock.models._imported.commodities import CommodityModel
from jaxblock.models._support.memory import check_memory, check_size

_ALL = -1
_ARC: dict[str, Parser] = {
    "arc": parse_int,
    "tail": parse_int,
    "head": parse_int,
    "commodity": parse_int,
    "cost": parse_float,
    "capacity": parse_limit,
    "pointer": parse_int,
}
_SUPPLY: dict[str, Parser] = {"node": parse_int, "commodity": parse_int, "supply": parse_float}
_SHARED: dict[str, Parser] = {"pointer": parse_int, "capacity": parse_limit}


def read_mnetgen(path: PathLike, *, companions: Named = None) -> CommodityModel:
    """Read `NAME.nod`, `NAME.arc`, `NAME.sup` and `NAME.mut`.

    Commodity -1 means all, a negative capacity none, and pointer 0 no shared capacity.
    """
    files, name = Companions(path, ("nod", "arc", "sup", "mut"), companions), Path(plain_name(path))
    files.claim(name.suffix[1:].lower())

    def beside(suffix: str) -> Path:
        return files.require(suffix[1:], [name.stem + suffix])

    nod = beside(".nod")
    least = {"commodities": 1, "nodes": 1, "arcs": 1, "shared capacities": 0}
    (commodities, n_nodes, n_arcs, n_shared), rest = counts(
        nod, list(records(read_text(nod), "#")), least
    )
    if rest:
        raise FormatError(nod, rest[0][0], "nothing may follow the four counts")

    arcs, supplies = _columns(beside(".arc"), _ARC), _columns(beside(".sup"), _SUPPLY)
    for columns, field in (arcs, "tail"), (arcs, "head"), (supplies, "node"):
        columns.require_between(field, 1, n_nodes)
    arcs.require_between("pointer", 0, n_shared)
    _require_count(arcs, "arc", n_arcs, nod)
    capacity = np.empty(0)
    if n_shared:
        shared = _columns(beside(".mut"), _SHARED)
        shared.require_between("pointer", 1, n_shared)
        shared.require_unique("pointer")
        _require_count(shared, "pointer", n_shared, nod)
        capacity = _bound(shared["capacity"])[np.argsort(shared["pointer"])]

    # An arc whose ends or pointer differ by commodity becomes a column for each variant.
    keys = np.stack([arcs[field] for field in ("arc", "tail", "head", "pointer")], axis=1)
    variants, column = np.unique(keys, axis=0, return_inverse=True)
    nodes = np.union1d(variants[:, 1:3], supplies["node"])
    with blamed_on(nod):
        check_size(commodities, max(len(variants), len(nodes)))
        check_memory(commodities * (len(variants) + len(nodes)))
    for columns, field in (arcs, "arc"), (supplies, "node"):
        _check_commodities(columns, field, commodities)
    _check_balance(supplies, commodities)

    def spread(columns: Columns, values: np.ndarray, where: np.ndarray, size: int) -> np.ndarray:
        array, every = np.zeros((commodities, size)), columns["commodity"] == _ALL
        array[:, where[every]] = values[every]
        array[columns["commodity"][~every] - 1, where[~every]] = values[~every]
        return array

    cost = spread(arcs, arcs["cost"], column.ravel(), len(variants))
    upper = spread(arcs, _bound(arcs["capacity"]), column.ravel(), len(variants))
    at = np.searchsorted(nodes, supplies["node"])
    supply = spread(supplies, supplies["supply"], at, len(nodes))
    with blamed_on(nod):
        return CommodityModel(variants, nodes, cost, upper, supply, capacity)


def _columns(path: Path, fields: dict[str, Parser]) -> Columns:
    text = read_text(path)
    columns = Columns(path, list(records(text, "#")), fields)
    warn_if_cut(path, text)
    return columns


def _bound(capacity: np.ndarray) -> np.ndarray:
    return np.where(capacity < 0, np.inf, capacity)


def _require_count(columns: Columns, name: str, promised: int, nod: Path) -> None:
    if (found := len(np.unique(columns[name]))) != promised:
        cause = f"it lists {found} {name}s, but {nod.name} promises {promised}"
        raise FormatError(columns.path, None, cause)


def _check_commodities(columns: Columns, name: str, commodities: int) -> None:
    """Every commodity is known, appears, and has at most one line per arc or node."""
    commodity = columns["commodity"]
    every = commodity == _ALL
    known = every | ((commodity >= 1) & (commodity <= commodities))
    columns.require("commodity", known, f"must be -1 or lie between 1 and {commodities}")
    columns.require_unique(name, "commodity")
    twice = ~every & np.isin(columns[name], columns[name][every])
    columns.require(name, ~twice, "is also listed for all commodities")
    if not every.any() and (found := len(np.unique(commodity))) < commodities:
        cause = f"it has lines for only {found} of the {commodities} commodities"
        raise FormatError(columns.path, None, cause)


def _check_balance(supplies: Columns, commodities: int) -> None:
    commodity = np.maximum(supplies["commodity"], 0)  # 0 gathers the lines for all
    net, gross = (
        np.bincount(commodity, amounts, commodities + 1)
        for amounts in (supplies["supply"], abs(supplies["supply"]))
    )
    net, gross = net[1:] + net[0], gross[1:] + gross[0]
    if len(off := np.flatnonzero(abs(net) > 1e-9 * gross)):
        cause = f"the supplies of commodity {off[0] + 1} add up to {net[off[0]]:g}, not to 0"
        raise FormatError(supplies.path, None, cause)
