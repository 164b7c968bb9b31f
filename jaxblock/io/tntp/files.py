"""Which files make up a TNTP model, and the lines that all of them have."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

from jaxblock.io.companions import Companions, Named, folded
from jaxblock.io.text import FormatError, PathLike, parse_float, parse_int, plain_name, read_text

_ROLES = {"net": "net|network", "trips": "trips?", "node": "nodes?", "flow": "flows?"}
# A name is NAME_, a role, a tag such as _am or _2016 if any, and a suffix.
_NAME = r"(?i)({prefix})({role})((?:[_-][^.]*)?)((?:\.\w+)*)"
_READ_TAGS = {"NUMBER OF ZONES", "NUMBER OF NODES", "NUMBER OF LINKS", "FIRST THRU NODE"}
_READ_TAGS |= {"TOTAL OD FLOW", "TOLL FACTOR", "DISTANCE FACTOR"}


def find_files(path: PathLike, named: Named) -> tuple[Path, Path, Path | None]:
    """The files of the links, the trips and, if there is one, the node positions."""
    files = Companions(path, ("net", "trips", "node"), named)
    pattern = _NAME.format(prefix=".*[_.-]|", role="|".join(_ROLES.values()))
    if not (parts := re.fullmatch(pattern, plain_name(path))):
        for role in {"net", "trips"} - files.named.keys() if files.named else ():
            files.claim(role)
        if len({files.named.get(role) for role in ("net", "trips")} - {None}) < 2:
            cause = "TNTP files must be named NAME_net.tntp and NAME_trips.tntp"
            raise FormatError(path, None, f"{cause}; or pass --companion trips=FILE")
        return files.named["net"], files.named["trips"], files.named.get("node")
    prefix, own, tag, suffix = parts.groups()
    files.claim(next(role for role, words in _ROLES.items() if re.fullmatch(words, own.lower())))

    def names(role: str) -> list[str]:
        """Those with the same tag, or else any if one of the two has no tag."""
        pattern = _NAME.format(prefix=re.escape(folded(prefix)), role=_ROLES[role])
        found = [m for name in files.names if (m := re.fullmatch(pattern, name))]
        found = [m for m in found if m[4] == suffix.lower()]
        same = [prefix + m[2] + tag + suffix for m in found if m[3] == folded(tag)]
        other = [m[0] for m in found if not (m[3] and tag)]
        return same or other or [prefix + role + tag + suffix]

    net, trips = files.require("net", names("net")), files.require("trips", names("trips"))
    try:
        return net, trips, files.find("node", names("node"))
    except FormatError as error:  # positions only serve plots
        warnings.warn(f"{error}; the positions are not used", stacklevel=2)
        return net, trips, None


class TntpFile:
    """A TNTP file: its `<TAG> value` lines, the `comments` above its data, and the data."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tags: dict[str, tuple[int, str]] = {}
        self.body: list[tuple[int, str]] = []
        self.comments: list[tuple[int, str]] = []
        for line, content in enumerate(read_text(path).split("\n"), 1):
            content, _, comment = content.replace(";", " ").partition("~")
            content = content.strip()
            if content.startswith("<"):
                tag, _, value = content[1:].partition(">")
                tag, value = " ".join(tag.upper().split()), value.strip()
                if self.tags.setdefault(tag, (line, value))[1] != value and tag in _READ_TAGS:
                    raise FormatError(path, line, f"<{tag}> is given two different values")
            elif content:
                self.body.append((line, content))
            if comment and not self.body:
                self.comments.append((line, comment))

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
