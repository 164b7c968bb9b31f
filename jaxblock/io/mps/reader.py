"""Read a program, with its blocks from a `.dec` file if there is one."""

from __future__ import annotations

from pathlib import Path

from jaxblock.io.companions import Companions, Named
from jaxblock.io.mps.dec import read_dec
from jaxblock.io.mps.lp import parse_lp
from jaxblock.io.mps.parser import parse_mps
from jaxblock.io.mps.program import ProgramFile
from jaxblock.io.text import PathLike, blamed_on, plain_name
from jaxblock.models.programs import FlatProgram

_ROLES = ("model", "dec")


def read_mps(path: PathLike, *, relax: bool = False, companions: Named = None) -> FlatProgram:
    """Read a linear or quadratic program. Integer variables are refused unless `relax`."""
    files, name = Companions(path, _ROLES, companions), Path(plain_name(path))
    files.claim("dec" if name.suffix.lower() == ".dec" else "model")
    path = files.require("model", [name.stem + suffix for suffix in (".mps", ".qps", ".lp")])
    parse = parse_lp if plain_name(path).lower().endswith(".lp") else parse_mps
    return _program(parse(path), files, relax)


def read_lp(path: PathLike, *, relax: bool = False, companions: Named = None) -> FlatProgram:
    """Like `read_mps`, for CPLEX's LP format."""
    files = Companions(path, _ROLES, companions)
    files.claim("model")
    return _program(parse_lp(path), files, relax)


def _program(file: ProgramFile, files: Companions, relax: bool) -> FlatProgram:
    if not relax:
        file.fix_idle_integers()
    flat = file.flat(relax)
    dec = files.find("dec", [Path(plain_name(file.path)).stem + ".dec"])
    blocks = read_dec(dec, file.rows) if dec else None
    with blamed_on(file.path):
        return FlatProgram(
            flat,
            maximize=file.maximize,
            blocks=blocks,
            row_names=list(file.rows),
            column_names=list(file.columns),
            size_classes=True,
        )
