"""The TNTP files of Transportation Networks for Research: links, trips and node positions."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from jaxblock.io.columns import Columns, Parser
from jaxblock.io.text import (
    FormatError,
    PathLike,
    Record,
    blamed_on,
    companion,
    find_companion,
    parse_float,
    parse_int,
    parse_limit,
    plain_name,
    quote,
    read_text,
    records,
)
from jaxblock.models.flows import FlowModel
from jaxblock.models.network import Network
from jaxblock.models.routing import traffic_assignment

_LINK: dict[str, Parser] = {
    "tail": parse_int,
    "head": parse_int,
    "capacity": parse_limit,
    "length": parse_float,
    "free-flow time": parse_limit,
    "b": parse_float,
    "power": parse_float,
    "speed": parse_limit,
    "toll": parse_float,
}
_TRIP: dict[str, Parser] = {"origin": parse_int, "destination": parse_int, "demand": parse_float}
_NODE: dict[str, Parser] = {"node": parse_int, "x": parse_float, "y": parse_float}


def read_tntp(
    path: PathLike,
    *,
    objective: str = "equilibrium",
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> FlowModel:
    """Read `NAME_net.tntp`, `NAME_trips.tntp` and, if it is there, `NAME_node.tntp`.

    A link costs its travel time plus `toll_factor * toll + distance_factor * length`. The factors
    default to the network's own tags, or else to 0. Pairs without demand are left out.
    """
    named = re.fullmatch(r"(.*[_-])(?:net|trips|nodes?|flow)(\.\w+|)", plain_name(path), re.I)
    if not named:
        raise FormatError(path, None, "TNTP files must be named NAME_net.tntp and NAME_trips.tntp")

    def names(*parts: str) -> list[str]:
        return [f"{named[1]}{part}{named[2]}" for part in parts]

    net, demands = _File(companion(path, names("net"))), _File(companion(path, names("trips")))
    links, trips = _links(net), _trips(demands)
    _check_nodes(net, links, demands, trips)
    if toll_factor is None:
        toll_factor = net.number("TOLL FACTOR", 0.0)
    if distance_factor is None:
        distance_factor = net.number("DISTANCE FACTOR", 0.0)

    used = trips["demand"] > 0
    if not used.any():
        raise FormatError(demands.path, None, "there are no trips")
    ends = links["tail"], links["head"], trips["origin"][used], trips["destination"][used]
    nodes = np.unique(np.concatenate(ends))
    zones = nodes[nodes < net.number("FIRST THRU NODE", -np.inf)]
    coordinates = _coordinates(find_companion(path, names("node", "nodes")), nodes)
    with blamed_on(net.path):
        model = traffic_assignment(
            Network(*ends, zones=zones, coordinates=coordinates),
            trips["demand"][used],
            free_flow_time=links["free-flow time"],
            capacity=links["capacity"],
            b=links["b"],
            power=links["power"],
            toll=toll_factor * links["toll"] + distance_factor * links["length"],
            objective=objective,
        )
    if len(closed := np.flatnonzero(model.capacity == 0)):
        warnings.warn(
            f"{net.path}, line {links.lines[closed[0]]}: an infinite time or a capacity of 0 "
            f"closes this link ({len(closed)} in all)",
            stacklevel=2,
        )
    return model


class _File:
    """A TNTP file: its `<TAG> value` lines, and the other lines without comments."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tags: dict[str, tuple[int, str]] = {}
        self.body: list[tuple[int, str]] = []
        for line, content in enumerate(read_text(path).split("\n"), 1):
            content = content.partition("~")[0].replace(";", " ").strip()
            if content.startswith("<"):
                tag, _, value = content[1:].partition(">")
                self.tags[" ".join(tag.upper().split())] = line, value.strip()
            elif content:
                self.body.append((line, content))

    def number(self, tag: str, default: float) -> float:
        line, word = self.tags.get(tag, (None, None))
        return default if word is None else parse_float(word, self.path, line, f"<{tag}>")

    def count(self, tag: str) -> int:
        if tag not in self.tags:
            raise FormatError(self.path, None, f"the tag <{tag}> is missing")
        return parse_int(self.tags[tag][1], self.path, self.tags[tag][0], f"<{tag}>")

    def disagreement(self, tag: str, found: str) -> FormatError:
        line, value = self.tags[tag]
        return FormatError(self.path, line, f"<{tag}> is {value}, but {found}")


def _links(net: _File) -> Columns:
    if net.count("NUMBER OF LINKS") != len(net.body) or not net.body:
        raise net.disagreement("NUMBER OF LINKS", f"{len(net.body)} links follow")
    width = Counter(len(content.split()) for _, content in net.body).most_common(1)[0][0]
    rows = [(line, _link_fields(net.path, line, content, width)) for line, content in net.body]
    links = Columns(net.path, rows, _LINK)
    for name in "capacity", "free-flow time", "b", "power":
        links.require(name, links[name] >= 0, "must not be negative")
    return links


def _link_fields(path: Path, line: int, content: str, width: int) -> list[str]:
    """The fields of `_LINK`, from a line that must have as many as most lines do."""
    words, cells = content.split(), [cell.strip() for cell in content.split("\t")]
    if len(words) == width - 1 and len(cells) == width > len(_LINK) and "" in cells[: len(_LINK)]:
        name = list(_LINK)[cells.index("")]
        # Without capacity a link is closed, so its missing time decides nothing.
        if name != "free-flow time" or parse_float(cells[2], path, line, "capacity") != 0:
            raise FormatError(path, line, f"the field for the {name} is empty")
        words = [cell or "inf" for cell in cells]
    if len(words) != width:
        raise FormatError(path, line, f"{len(words)} fields, where most links have {width}")
    return words[: len(_LINK)]


def _trips(file: _File) -> Columns:
    rows: list[Record] = []
    origin = None
    for line, content in file.body:
        words = content.replace(":", " : ").split()
        if words[0].lower() == "origin" and len(words) > 1:
            origin, words = str(parse_int(words[1], file.path, line, "origin")), words[2:]
        if origin is None or len(words) % 3 or set(words[1::3]) - {":"}:
            expected = "'Origin NODE'" if origin is None else "'DESTINATION : DEMAND;'"
            raise FormatError(file.path, line, f"expected {expected}, found {quote(content)}")
        rows += [(line, [origin, *entry]) for entry in zip(words[::3], words[2::3], strict=True)]
    trips = Columns(file.path, rows, _TRIP)
    trips.require("demand", trips["demand"] >= 0, "must not be negative")
    trips.require_unique("origin", "destination")

    total = float(trips["demand"].sum())
    mismatch = abs(file.number("TOTAL OD FLOW", total) - total)
    if mismatch > 1e-9 * total:
        fault = file.disagreement("TOTAL OD FLOW", f"the trips add up to {total:.10g}")
        if mismatch > 1e-4 * total:  # more than a rounded total explains
            raise fault
        warnings.warn(str(fault), stacklevel=2)
    return trips


def _check_nodes(net: _File, links: Columns, demands: _File, trips: Columns) -> None:
    """Nodes are 1, 2, ... with the zones first; or have any labels, and then all have links."""
    nodes, zones = net.count("NUMBER OF NODES"), demands.count("NUMBER OF ZONES")
    labels = np.union1d(links["tail"], links["head"])
    if len(labels) == nodes and (labels[0], labels[-1]) != (1, nodes):
        for name in "origin", "destination":
            trips.require(name, np.isin(trips[name], labels), "is no node of the network")
    else:
        for name in "tail", "head":
            links.require_between(name, 1, nodes)
        for name in "origin", "destination":
            trips.require_between(name, 1, min(nodes, zones))
    if net.number("NUMBER OF ZONES", zones) != zones:
        fault = net.disagreement("NUMBER OF ZONES", f"{demands.path.name} says {zones}")
        warnings.warn(str(fault), stacklevel=2)


def _coordinates(path: Path | None, nodes: np.ndarray) -> dict[int, tuple[float, float]] | None:
    """Node positions. They only serve plots, so a faulty file is a warning."""
    if path is None:
        return None
    try:
        rows = [
            (line, words[:3]) for line, words in records(read_text(path).replace(";", " "), "~")
        ]
        has_header = bool(rows) and not rows[0][1][0].isdigit()
        table = Columns(path, rows[has_header:], _NODE)
        if len(missing := np.setdiff1d(nodes, table["node"])):
            raise FormatError(path, None, f"node {missing[0]} has no position")
    except FormatError as error:
        warnings.warn(f"{error}; the positions are not used", stacklevel=2)
        return None
    return {int(n): (x, y) for n, x, y in zip(table["node"], table["x"], table["y"], strict=True)}
