"""The fastest peer's time over ours, as tables and as a plot."""

import statistics
from pathlib import Path
from typing import NamedTuple

from bench.check import CRITERION
from bench.isolate import Result
from bench.records import cell, markdown, number

Results = dict[str, dict[str, Result]]


class Ratio(NamedTuple):
    """`bound` is ">" if that peer was stopped, and "<" if jaxblock was."""

    peer: str
    value: float
    bound: str

    def __str__(self) -> str:
        return f"{self.bound} {number(self.value)}".strip()


def ratio(ours: Result | None, peers: dict[str, Result]) -> Ratio | None:
    """The fastest peer's time over ours, or a bound on it. A failed answer never counts."""
    timed = {name: peer for name, peer in peers.items() if peer["outcome"] in ("ok", "limit")}
    if ours is None or ours["outcome"] not in ("ok", "limit") or not timed:
        return None
    name = min(timed, key=lambda name: (timed[name]["seconds"], timed[name]["outcome"] != "ok"))
    bound = ">" * (timed[name]["outcome"] == "limit") + "<" * (ours["outcome"] == "limit")
    return None if bound == "><" else Ratio(name, timed[name]["seconds"] / ours["seconds"], bound)


def _ratios(results: Results) -> dict[str, Ratio | None]:
    return {
        name: ratio(row["jaxblock"], {k: v for k, v in row.items() if k != "jaxblock"})
        for name, row in results.items()
    }


def report(results: Results) -> str:
    found, summary, notes = _ratios(results), [], []
    for name, row in results.items():
        ours, best = row["jaxblock"], found[name]
        line = [name, *["-"] * 4]
        if "shape" in ours:
            line[1:3] = f"{ours['shape'][1]:,}", number(ours["first"])
            line[3:] = cell(ours["default"]), f"{ours['steps']:,}"
        peer = "-" if best is None else f"{best.peer} {cell(row[best.peer])}"
        others = [
            f"{k} {ratio(ours, {k: v}) or v['outcome']}"
            for k, v in row.items()
            if v.get("leader") and (best is None or k != best.peer)
        ]
        summary.append([*line, cell(ours), peer, best or "-", ", ".join(others)])
        notes += [f"- {name}, {k}: {v['note']}" for k, v in row.items() if "note" in v]
        notes += [
            f"- {name}, {k}: flows within {v['flow_error']:.1e} at {v['tol']:g}; with defaults, "
            f"within {v['default']['flow_error']:.1e} in {cell(v['default'])} s"
            for k, v in row.items()
            if "flow_error" in v and "flow_error" in v["default"]
        ]
    header = ["Instance", "Columns", "First call, s", "Default `tol`, s", "Steps", "Ours, s"]
    solvers = list(dict.fromkeys(solver for row in results.values() for solver in row))
    times = [[name, *(cell(row.get(s)) for s in solvers)] for name, row in results.items()]
    return "\n".join(
        [
            markdown([*header, "Fastest peer, s", "Ratio", "Other ratios"], summary),
            geometric_mean([r for name, r in found.items() if name.startswith("linear-")]),
            markdown(["Seconds", *solvers], times),
            *notes,
            "\nA ratio below 1 is a loss. `> t`: stopped after t seconds. Times include presolve "
            "and set-up. The first call is at the default `tol`, and includes compilation.",
            CRITERION,
        ]
    )


def geometric_mean(family: list[Ratio | None]) -> str:
    known = [r for r in family if r is not None]
    bounds = {r.bound for r in known} - {""}
    if not family:
        return ""
    if len(known) < len(family) or len(bounds) > 1:
        return "The linear family has no geometric mean: a ratio is missing or unbounded.\n"
    mean = Ratio("", statistics.geometric_mean(r.value for r in known), "".join(bounds))
    return f"Geometric mean over {len(known)} linear instances: {mean}\n"


def plot(results: Results, path: Path) -> None:
    """A bar per instance, from 1 to its ratio. Bounds are hatched."""
    from matplotlib.figure import Figure

    found = _ratios(results)
    figure = Figure(figsize=(8, 1.2 + 0.3 * len(found)), layout="constrained")
    axes = figure.subplots()
    for y, best in enumerate(found.values()):
        value, text = (1.0, "no ratio") if best is None else (best.value, f"{best}  {best.peer}")
        style: Result = {"hatch": "//" if best and best.bound else "", "edgecolor": "white"}
        axes.barh(y, value - 1, left=1, color="tab:blue" if value >= 1 else "tab:red", **style)
        axes.annotate(text, (max(value, 1), y), (4, 0), textcoords="offset points", va="center")
    values = [1.0, *(best.value for best in found.values() if best)]
    axes.set_xscale("log")
    axes.set(xlim=(min(values) / 2, max(values) * 20), ylim=(len(found) - 0.4, -0.6))
    axes.set_xlabel("fastest peer's time / jaxblock's time (right of 1: jaxblock is faster)")
    axes.set_yticks(range(len(found)), list(found))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
