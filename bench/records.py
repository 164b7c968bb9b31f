"""The results file, a JSON list of runs, and the tables that are printed from it."""

import argparse
import datetime
import json
import os
import platform
import re
import sys
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from bench.isolate import Result, isolated

_PACKAGES = (
    *("jaxblock", "jax", "jaxlib", "numpy", "scipy", "highspy", "clarabel", "piqp", "osqp", "scs"),
    *(
        "mpax",
        "casadi",
        "aequilibrae",
        "qpax",
        "cvxpylayers",
        "diffcp",
        "moreau",
        "pytraf",
        "pyepo",
    ),
)


def parser(command: str, description: str | None) -> argparse.ArgumentParser:
    """A command's parser, with the options that all of them share."""
    made = argparse.ArgumentParser(prog=f"python -m bench {command}", description=description)
    default = Path.home() / ".cache" / "jaxblock" / "bench.json"
    made.add_argument("--json", type=Path, default=default, help="append here (%(default)s)")
    made.add_argument("--report", action="store_true", help="run nothing; print what is stored")
    return made


def choose(parser: argparse.ArgumentParser, names: list[str], known: Iterable[str]) -> list[str]:
    """The known names that are given, or that start with a given one and a hyphen; or else all."""
    known = list(known)
    found = {name: [k for k in known if f"{k}-".startswith(f"{name}-")] for name in names}
    for name, matches in found.items():
        if not matches:
            parser.error(f"unknown name {name!r}; choose from {', '.join(known)}")
    return list(dict.fromkeys(k for matches in found.values() for k in matches)) or known


class Run:
    """One command's results. Each is written at once, so an interrupted run keeps what it has."""

    def __init__(self, command: str, options: argparse.Namespace) -> None:
        self._path, self._earlier = options.json, _read(options.json)
        self._run: dict[str, Any] = {
            "command": command,
            "options": vars(options),
            "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "machine": isolated(_machine),  # this process must not claim a GPU
            "versions": _versions(),
            "results": [],
        }

    def add(self, instance: str, solver: str, result: Result) -> None:
        self._run["results"].append({"instance": instance, "solver": solver, **result})
        print(
            f"{instance:22} {solver:18} {cell(result)}  {result.get('note', '')}", file=sys.stderr
        )
        self._path.parent.mkdir(parents=True, exist_ok=True)
        partial = self._path.with_suffix(".partial")
        partial.write_text(json.dumps([*self._earlier, self._run], indent=1, default=str))
        partial.replace(self._path)


def latest(path: Path, command: str) -> tuple[dict[str, dict[str, Result]], str]:
    """The newest result of each instance and solver on the last run's machine, and that machine."""
    runs = [run for run in _read(path) if run["command"] == command]
    if not runs:
        raise SystemExit(f"{path} holds no results of `{command}`")
    machine, versions = runs[-1]["machine"], runs[-1]["versions"]
    results: dict[str, dict[str, Result]] = {}
    for run in runs:
        for result in run["results"] if run["machine"] == machine else ():
            results.setdefault(result["instance"], {})[result["solver"]] = result
    return results, f"Measured on {', '.join(machine.values())}; JAX {versions['jax']}, float64."


def number(value: float) -> str:
    """Three digits, with no exponent for large values."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def cell(result: Result | None) -> str:
    """A result's seconds, and whatever a reader must know about them."""
    if result is None:
        return "-"
    outcome = result["outcome"]
    if outcome == "error":
        return "error"
    text = "> " * (outcome == "limit") + number(result["seconds"])
    notes = [outcome] * (outcome in ("failed", "unverified"))
    if "timed_lanes" in result:
        notes.append(f"scaled from {result['timed_lanes']}")
    return f"{text} ({', '.join(notes)})" if notes else text


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _read(path: Path) -> list[dict[str, Any]]:
    return json.loads(path.read_text()) if path.exists() else []


def _machine() -> Result:
    import jax

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return {
        "processor": named[1] if named else platform.machine(),
        "cores": f"{cores} cores",
        "memory": f"{memory / 2**30:.0f} GiB",
        "device": f"JAX device {jax.devices()[0].device_kind}",
    }


def _versions() -> dict[str, str]:
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    found = {name: installed[name] for name in _PACKAGES if name in installed}
    return {"python": platform.python_version(), **found}
