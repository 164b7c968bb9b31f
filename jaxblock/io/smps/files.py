"""Which core, time and stochastic file belong together."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from jaxblock.io.companions import Companions, Named, folded
from jaxblock.io.text import PathLike, plain_name

_SUFFIXES = {"core": (".cor", ".core"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch")}


def find_files(path: PathLike, named: Named) -> tuple[Path, Path, Path]:
    """The core, time and stochastic file, from any one of them."""
    files, name = Companions(path, list(_SUFFIXES), named), Path(plain_name(path))
    own = next(role for role, suffixes in _SUFFIXES.items() if name.suffix.lower() in suffixes)
    files.claim(own)
    names = _names(name.stem, "stoch")
    if own != "stoch" and not files.matching(names):
        others = (Path(other) for other in files.names if other.endswith(_SUFFIXES["stoch"]))
        mine = [o.name for o in others if folded(name.name) in _nearest(files, o.stem, own)]
        names = mine or names
    stoch = files.require("stoch", names)
    stem = name.stem if named and "stoch" in named else Path(plain_name(stoch)).stem
    core, time = (files.require(role, _nearest(files, stem, role)) for role in ("core", "time"))
    return core, time, stoch


def _names(stem: str, role: str) -> list[str]:
    return [stem + suffix for suffix in _SUFFIXES[role]]


def _stems(stem: str) -> list[str]:
    """`a.cor` also serves `a-16.sto`, `a16.sto` and `a_big.sto`, but `a1.cor` not `a16.sto`."""
    inside = (str.isalpha, str.isdigit)
    cuts = (
        k for k in range(len(stem) - 1, 0, -1) if not any(f(stem[k - 1 : k + 1]) for f in inside)
    )
    return [stem, *(stem[:k] for k in cuts)]


def _nearest(files: Companions, stem: str, role: str) -> Sequence[str]:
    """The names for the core or time file with the longest stem that there is a file for.

    An `.mps` file may be the deterministic equivalent, so it is the core only where it has a
    time file of the same stem, or where there is no other.
    """
    stems, choices = _stems(stem), []
    for short in stems:
        choices.append(_names(short, role))
        if role == "core" and files.matching(_names(short, "time")):
            choices.append([short + ".mps"])
    if role == "core":
        choices += [[short + ".mps"] for short in stems]
    return next(filter(files.matching, choices), choices[0])
