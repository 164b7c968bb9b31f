"""Read a stochastic program from its three files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxblock.io.companions import Named
from jaxblock.io.mps.parser import parse_mps
from jaxblock.io.mps.program import ProgramFile
from jaxblock.io.smps.files import find_files
from jaxblock.io.smps.inheritance import inherited
from jaxblock.io.smps.periods import Stages, check_staircase, read_time
from jaxblock.io.smps.programs import SmpsMultistage, SmpsProgram
from jaxblock.io.smps.scenarios import Key, build_scenarios, sample_note
from jaxblock.io.smps.stoch import read_stoch
from jaxblock.io.smps.tree import Tree, build_tree
from jaxblock.io.text import FormatError, PathLike, blamed_on, quote


def read_smps(
    path: PathLike,
    *,
    relax: bool = False,
    scenarios: int | None = None,
    seed: int = 0,
    inherit: str | None = None,
    companions: Named = None,
) -> SmpsProgram | SmpsMultistage:
    """Read a stochastic program from any of its three files.

    Args:
        relax: drop integrality instead of refusing it.
        scenarios: if there are more than this many, draw this many at most. By default up to
            10,000 are enumerated, or as many as the file lists, and 200 are drawn from more.
        seed: for the draws.
        inherit: where a listed scenario gets the entries that it leaves out: "parent" or "core".
            By default from its parent, with a warning if the two differ.
        companions: the "core", "time" or "stoch" file, where the names do not tell.
    """
    for name, value, least in ("scenarios", scenarios, 1), ("seed", seed, 0):
        if value is not None and not (isinstance(value, int | np.integer) and value >= least):
            raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}")
    if inherit not in (None, "parent", "core"):
        raise ValueError(f"inherit must be 'parent' or 'core', not {inherit!r}")
    core_path, time, stoch = find_files(path, companions)
    core = parse_mps(core_path)
    flat = core.flat(relax)
    if flat.Q.nnz:
        raise FormatError(core.path, None, "a stochastic program must have a linear objective")
    stages, vectors = read_time(time, core, flat.matrix), read_stoch(stoch, core, flat)
    vectors = [inherited(stoch, vector, stages, inherit) for vector in vectors]
    keys = [key for vector in vectors for key in vector.keys]
    _check_keys(stoch, core, stages, keys)

    width = sum(flat.matrix.shape) + flat.matrix.nnz * any(key.kind == "entry" for key in keys)
    rng = np.random.default_rng(seed)
    with blamed_on(stoch):
        if len(stages.names) == 2:
            drawn = build_scenarios(vectors, scenarios, rng, width)
            note = drawn.draws and sample_note(vectors, drawn.draws, seed)
            return SmpsProgram(core, flat, stages, drawn, note)
        drawn, nodes = tree = build_tree(stoch, vectors, stages, scenarios, rng, width)
        _check_known_in_time(core, stages, tree)
        note = drawn.draws and sample_note(vectors, drawn.draws, seed)
        return SmpsMultistage(core, flat, stages, drawn, nodes, note)


def _name(core: ProgramFile, key: Key) -> str:
    return quote(list(core.rows)[key.row] if key.row >= 0 else list(core.columns)[key.column])


def _check_keys(path: Path, core: ProgramFile, stages: Stages, keys: Sequence[Key]) -> None:
    for key in keys if len(stages.names) == 2 else ():
        if stages.needs(key) == 0:
            cause = f"{_name(core, key)} is in the first stage, so it cannot be random"
            raise FormatError(path, None, cause)
    places = np.array([key[1:] for key in keys if key.kind == "entry"], int).reshape(-1, 2)
    check_staircase(path, core, stages, *places.T)


def _check_known_in_time(core: ProgramFile, stages: Stages, tree: Tree) -> None:
    """Refuse a right side, entry or bound that differs between scenarios at a node of its stage."""
    drawn, nodes = tree
    first = [np.unique(node, return_index=True)[1][node] for node in nodes.T]
    for key, values in zip(drawn.keys, drawn.values.T, strict=True):
        if (values != values[first[stage := stages.needs(key)]]).any():
            raise ValueError(
                f"{_name(core, key)} is in stage {stage + 1}, but differs between scenarios "
                "that branch only later"
            )
