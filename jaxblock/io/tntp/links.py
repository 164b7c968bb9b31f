"""The table of links in a TNTP network, whose header says what each column is."""

from __future__ import annotations

import re
from collections import Counter

from jaxblock.io.columns import Columns, Parser
from jaxblock.io.text import FormatError, parse_float, parse_int, parse_limit
from jaxblock.io.tntp.files import TntpFile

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
_OPTIONAL = ("length", "speed", "toll")
_SPELLINGS = {
    "tail": r"(?:init|initial|tail|from|start|a) ?node(?: id)?|init|tail|from",
    "head": r"(?:term|terminal|head|to|end|b) ?node(?: id)?|term|head|to",
    "capacity": r"(?:link )?capacity|cap",
    "length": r"(?:link )?length|distance|len|dist",
    "free-flow time": r"free ?flow(?: travel)? ?time|ff ?time|fftt?|ftime|time|t0",
    "b": r"b|alpha",
    "power": r"power|beta|pow",
    "speed": r"speed(?: ?limit)?|free ?flow speed",
    "toll": r"tolls?",
    "": r"link type|critical speed|\S+",
}
_COLUMN_NAME = re.compile("|".join(rf"({words})(?!\S)" for words in _SPELLINGS.values()))
_UNIT = re.compile(r"\(.*?\)|\[.*?\]")


def read_links(net: TntpFile) -> tuple[Columns, set[str]]:
    """The links, and the fields that the file lacks, which are 0."""
    if net.count("NUMBER OF LINKS") != len(net.body) or not net.body:
        raise net.disagreement("NUMBER OF LINKS", f"{len(net.body)} links follow")
    width = Counter(len(content.split()) for _, content in net.body).most_common(1)[0][0]
    places = _places(net, width)
    rows = [(line, _fields(net, line, content, width, places)) for line, content in net.body]
    links = Columns(net.path, rows, _LINK)
    for name in "capacity", "free-flow time", "b", "power":
        links.require(name, links[name] >= 0, "must not be negative")
    return links, _LINK.keys() - places.keys()


def _column_names(comment: str, width: int) -> list[str]:
    """The field that each name in a header stands for, or "". Names may hold spaces."""
    fields, plain = list(_SPELLINGS), _UNIT.sub(" ", comment.lower())

    def found(text: str) -> list[str]:
        matches = _COLUMN_NAME.finditer(re.sub(r"[\s_-]+", " ", text))
        return [fields[(match.lastindex or 0) - 1] for match in matches]

    for cells in plain.split("\t"), re.split(r"\s\s+", plain), plain.split():
        if len(cells := [cell for cell in cells if cell.strip()]) == width:
            names = map(found, cells)
            return [name[0] if len(name) == 1 else "" for name in names]
    return found(plain)


def _places(net: TntpFile, width: int) -> dict[str, int]:
    """The column of each field: by the last header above the links, or else the usual one."""
    usual = dict(zip(_LINK, range(width), strict=False))
    headers = [(line, _column_names(comment, width)) for line, comment in net.comments]
    headers = [(line, names) for line, names in headers if len(set(names) - {""}) >= 4]
    if not headers:
        if width < len(_LINK):
            cause = f"expected {len(_LINK)} fields ({', '.join(_LINK)}), found {width}"
            raise FormatError(net.path, net.body[0][0], cause)
        return usual
    line, names = ([header for header in headers if len(header[1]) == width] or headers)[-1]
    places = {name: j for j, name in enumerate(names) if name}
    in_order = all(j == list(_LINK).index(name) for name, j in places.items())
    if len(places) < len(list(filter(None, names))):
        raise FormatError(net.path, line, "the header names a column twice")
    if (len(names) != width and not in_order) or max(places.values()) >= width:
        cause = f"the header names {len(names)} columns, but the links have {width} fields"
        raise FormatError(net.path, line, cause)
    if in_order:  # a field that must be there is in its usual place, whatever it is called
        places = {
            name: j for name, j in usual.items() if name not in _OPTIONAL or j >= len(names)
        } | places
    for name in (name for name in _LINK if name not in places and name not in _OPTIONAL):
        raise FormatError(net.path, line, f"the header names no column for the {name}")
    return places


def _fields(
    net: TntpFile, line: int, content: str, width: int, places: dict[str, int]
) -> list[str]:
    """The fields of `_LINK`, from a line that must have as many as most lines do."""
    words = content.split()
    if len(words) == width - 1 and len(cells := [c.strip() for c in content.split("\t")]) == width:
        for name in (name for name, j in places.items() if not cells[j]):
            # Without capacity a link is closed, so its missing time decides nothing.
            if name != "free-flow time" or parse_float(cells[places["capacity"]], net.path, line):
                raise FormatError(net.path, line, f"the field for the {name} is empty")
            words = [cell or "inf" for cell in cells]
    if len(words) != width:
        raise FormatError(net.path, line, f"{len(words)} fields, where most links have {width}")
    return [words[places[name]] if name in places else "0" for name in _LINK]
