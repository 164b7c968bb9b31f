"""The fastest peer's time over ours, as tables and as a plot."""

import statistics
from pathlib import Path
from typing import NamedTuple

from bench.check import CRITERION
from bench.isolate import Result
from bench.records import cell, markdown, number

Results = dict[str, dict[str, Result]]


class Ratio(NamedTuple):
    """`bound` is ">" if no peer finished, and "<" if jaxblock did not.

    `partial` says that another peer was stopped before this one's time, so it might have won.
    """

    peer: str
    value: float
    bound: str
    partial: bool

    def __str__(self) -> str:
        return f"{self.bound} {number(self.value)}{' *' * self.partial}".strip()


def ratio(ours: Result | None, peers: dict[str, Result]) -> Ratio | None:
    """None when there is nothing to compare. An answer that failed its check never counts."""
    done, stopped = (
        {name: peer["seconds"] for name, peer in peers.items() if peer["outcome"] == outcome}
        for outcome in ("ok", "limit")
    )
    if ours is None or ours["outcome"] not in ("ok", "limit"):
        return None
    if done:
        peer, bound = min(done, key=done.__getitem__), "<" * (ours["outcome"] == "limit")
    elif stopped and ours["outcome"] == "ok":
        peer, bound = max(stopped, key=stopped.__getitem__), ">"
    else:
        return None
    seconds = peers[peer]["seconds"]
    partial = any(other < seconds for other in stopped.values())
    return Ratio(peer, seconds / ours["seconds"], bound, partial)


def _ratios(results: Results) -> dict[str, Ratio | None]:
    return {
        name: ratio(row["jaxblock"], {k: v for k, v in row.items() if k != "jaxblock"})
        for name, row in results.items()
    }


def report(results: Results) -> str:
    found, summary, notes = _ratios(results), [], []
    for name, row in results.items():
        ours, best = row["jaxblock"], found[name]
        line = [name, *["-"] * 3]
        if "shape" in ours:
            line[1:] = "{:,} x {:,}".format(*ours["shape"]), ours["steps"], number(ours["compile"])
        peer = "-" if best is None else "none finished" if best.bound == ">" else best.peer
        summary.append([*line, cell(ours), peer, cell(best and row[best.peer]), best or "-"])
        if errors := [f"{k} {v['flow_error']:.1e}" for k, v in row.items() if "flow_error" in v]:
            notes.append(f"- {name}, error in link flows: {', '.join(errors)}")
        notes += [f"- {name}, {k}: {v['note']}" for k, v in row.items() if "note" in v]
    header = ["Instance", "Rows x columns", "Steps", "Compile (s)", "jaxblock (s)"]
    solvers = list(dict.fromkeys(solver for row in results.values() for solver in row))
    times = [[name, *(cell(row.get(s)) for s in solvers)] for name, row in results.items()]
    return "\n".join(
        [
            markdown([*header, "Fastest peer", "Its time (s)", "Ratio"], summary),
            _geometric_mean([r for name, r in found.items() if name.startswith("linear-")]),
            markdown(["Seconds", *solvers], times),
            *notes,
            "\nA ratio below 1 is a loss. `> t`: stopped after t seconds. `*`: some peers were "
            "stopped sooner than the one compared with. Times include set-up, but not compilation.",
            CRITERION,
        ]
    )


def _geometric_mean(family: list[Ratio | None]) -> str:
    known = [r for r in family if r is not None]
    bounds = {r.bound for r in known} - {""}
    if not family:
        return ""
    if len(known) < len(family) or len(bounds) > 1:
        return "The linear family has no geometric mean: a ratio is missing or unbounded.\n"
    value = statistics.geometric_mean(r.value for r in known)
    mean = Ratio("", value, "".join(bounds), any(r.partial for r in known))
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
