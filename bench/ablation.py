"""The steps of sGS-ADMM without each of its tuned rules, on problems they were not tuned on."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxblock as jb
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


def steps(problem: jb.Problem, variants: list[dict[str, float]], limit: int) -> list[int]:
    """The rules are traced, so that one compiled program serves all variants."""

    @jax.jit
    def solve(rules: Any) -> jax.Array:
        # No stage may come from a trace with other rules, nor be kept with these.
        with (
            mock.patch.object(step_sizes, "RULES", rules),
            mock.patch.object(run, "_traced_stages", run._traced_stages.__wrapped__),
        ):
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
    options = parser.parse_args(argv)
    problems = dict(GENERATED)
    if folder := os.environ.get("JAXBLOCK_DATA"):
        problems |= {Path(f).name: lambda f=f: jb.read(Path(folder, f)).problem for f in FILES}
    table(problems, VARIANTS, options.limit)
