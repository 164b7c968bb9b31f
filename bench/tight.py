"""Ill-conditioned LPs and QPs to tolerance 1e-9, against Clarabel and PIQP."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench import check
from bench.flat import primal
from bench.instances import Instance
from bench.isolate import Result, isolated, timed
from bench.ours import Subject, proven_optimum
from bench.solvers import PEERS

FILES = ("QFORPLAN.qps", "QPILOTNO.qps", "QSCFXM1.qps", "MOSARQP2.qps", "bnl2.mps", "POWELL20.qps")
FILES += ("LISWET7.qps", "scorpion.mps")
TOL, _REPEATS, _PEERS = 1e-9, 3, ("clarabel", "piqp")
_TOLERANCES = TOL, TOL / 10, TOL / 100, TOL / 1000
# Where NumPy finds no duality gap that small, the objective is held to the published digits.
_PUBLISHED = 1e-7


def _timed(prepare: Callable[[float], Callable[[], np.ndarray]], passes: Any) -> float:
    """The least of three times, at the loosest tolerance whose answer passes."""
    for tol in _TOLERANCES:
        solve = prepare(tol)
        if passes(solve()):
            return min(timed(solve, 300)[1] for _ in range(_REPEATS))
    return np.inf


def _row(file: str) -> Result:
    """Each time includes presolve and the pattern's analysis."""
    subject = Subject(Instance(f"mps/{file}.gz", {}))
    solution, first = timed(lambda: subject.solve(60, tol=TOL), 300)
    flat, row = subject.flat, {"first": first}
    row["steps"] = " + ".join(str(int(count)) for count in solution.phases[:2])
    proofs = (proven_optimum(flat, subject.solve(60, tol=tol), TOL) for tol in _TOLERANCES)
    proven = next((value for value in proofs if value is not None), None)
    row["proven"] = proven is not None
    optimum, allowed = (subject.optimum, _PUBLISHED) if proven is None else (proven, TOL)

    def passes(x: np.ndarray) -> bool:
        answer = check.measure(flat, x)
        error = abs(answer["objective"] - optimum) / abs(optimum)
        return answer["infeasibility"] <= TOL and error <= allowed

    def peer(name: str, tol: float) -> Callable[[], np.ndarray]:
        solve = PEERS[name].prepare([flat], tol)
        return lambda: next(iter(solve()))

    row["ours"] = _timed(lambda tol: lambda: primal(subject.solve(60, tol=tol)), passes)
    return row | {name: _timed(partial(peer, name), passes) for name in _PEERS}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench tight", description=__doc__)
    parser.add_argument("files", nargs="*", default=FILES)
    files = parser.parse_args(argv).files
    print(
        "| File | Steps | First call, s | Ours, s | Clarabel, s | PIQP, s | Ours over the faster |"
    )
    print("|---|" + "--:|" * 6)
    ratios = []
    for file in files:
        row = isolated(_row, file)
        if "ours" not in row:
            raise SystemExit(f"{file}: {row}")
        ratio = row["ours"] / min(row[name] for name in _PEERS)
        ratios += [ratio] * bool(0 < ratio < np.inf)
        times = ("failed |" if row[k] == np.inf else f"{row[k]:.2g} |" for k in ("ours", *_PEERS))
        print(
            f"| {file}{'' if row['proven'] else ' *'} | {row['steps']} | {row['first']:.0f} |",
            *times,
            f"{ratio:.1f} |",
            flush=True,
        )
    print(f"Geometric mean, where we and a peer passed: {np.exp(np.log(ratios).mean()):.1f}")
