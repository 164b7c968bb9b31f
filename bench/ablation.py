"""The steps of sGS-ADMM without each of its tuned rules, on problems they were not tuned on."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxblock as jb
from bench import families
from jaxblock.api import run
from jaxblock.methods.sgs import step_sizes

VARIANTS: dict[str, dict[str, float]] = {
    "all rules": {},
    "one epoch length": {"late_epochs": 1e6},
    "no residual balancing": {"balancing": 0},
    "fixed sigma": {"sigma_gain": 0},
    "no block multipliers": {"block_gain": 0},
    "no refits": {"refit_gain": 0},
    "no decay": {"decay": 1},
    "no floor": {"floor": 1e-9},
    "Halpern's own weights": {"anchor": 1, "damping": 0},
}
GENERATED: dict[str, Callable[[], jb.Problem]] = {
    "grid, linear": lambda: jb.models.random_grid(11, 150, seed=41).problem,
    "grid, Kleinrock": lambda: jb.models.random_grid(9, 90, objective="kleinrock", seed=42).problem,
    "table, L1": lambda: jb.models.random_table(12, 10, 8, objective="l1", seed=43).problem,
}
FILES = (
    *("mps/scorpion.mps.gz", "mps/bnl2.mps.gz", "mps/MOSARQP2.qps.gz"),
    *("mps/QSCFXM1.qps.gz", "smps/lands3/lands-indep.sto"),
)
BLOCK_FILES = {
    "linear grid5": ("flow/grid5", {}),
    "linear planar100": ("flow/planar100", {}),
    "Kleinrock grid5": ("flow/grid5", {"objective": "kleinrock"}),
    "stormg2-27": ("smps/stormG2/stormg2-27.sto", {}),
    "Anaheim": ("tntp/Anaheim_net.tntp", {}),
}


def block_problems(folder: str) -> dict[str, Callable[[], jb.Problem]]:
    def read(file: str, options: dict[str, str]) -> jb.Problem:
        return jb.read(Path(folder, file), **options).problem

    charging = families.charging(1)
    files = {name: partial(read, *own) for name, own in BLOCK_FILES.items()}
    return files | {"charging": partial(charging.in_arrays, charging.c[0])}


def steps(problem: jb.Problem, variants: list[dict[str, float]], limit: int) -> list[int]:
    """The rules are traced, so that one compiled program serves all variants."""

    def inlined(program: Any, arrays: Any, like: Any, x64: bool) -> Any:
        """A solve is otherwise traced when it is lowered, after the rules are put back."""
        return jax.tree.unflatten(jax.tree.structure(like), program(*arrays))

    @jax.jit
    def solve(rules: Any) -> jax.Array:
        with mock.patch.object(step_sizes, "RULES", rules), mock.patch.object(run, "call", inlined):
            return jb.solve(problem, method="sgs-admm", max_iter=limit).iterations

    jax.clear_caches()
    rules = (step_sizes.RULES._replace(**changes) for changes in variants)
    return [int(solve(jax.tree.map(float, own))) for own in rules]


def table(
    problems: dict[str, Callable[[], jb.Problem]], variants: dict[str, Any], limit: int
) -> None:
    print("| Steps |", *(f"{name} |" for name in variants), "\n|---|" + "--:|" * len(variants))
    rows = []
    for name, build in problems.items():
        rows.append(steps(build(), list(variants.values()), limit))
        print(f"| {name} |", *(f"{count:,} |" for count in rows[-1]), flush=True)
    logs = np.log(rows)
    print("| geometric mean |", *(f"{a:.2f} |" for a in np.exp((logs - logs[:, :1]).mean(axis=0))))


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench ablation", description=__doc__)
    parser.add_argument("--limit", type=int, default=20_000, help="steps")
    parser.add_argument("--blocks", action="store_true", help="public block problems instead")
    options = parser.parse_args(argv)
    problems = dict(GENERATED)
    if folder := os.environ.get("JAXBLOCK_DATA"):
        problems |= {Path(f).name: lambda f=f: jb.read(Path(folder, f)).problem for f in FILES}
    if options.blocks and not folder:
        parser.error("--blocks needs JAXBLOCK_DATA")
    table(block_problems(folder) if options.blocks else problems, VARIANTS, options.limit)
