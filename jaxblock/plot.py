"""Pictures of a solve, of a problem's structure and of a network's loads.

They need matplotlib: `pip install 'jaxblock[plot]'`. Each draws on `ax`, or on a new figure.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from jaxblock.models import FlowModel, Model, Network
from jaxblock.problem import Problem, to_scipy
from jaxblock.solution import Solution, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "loads", "overview", "structure"]

_LINKING, _BLOCK = "#d55e00", "#0072b2"
_PIXELS = 300
_LABELLED = 40


def require_matplotlib() -> None:
    """Raise an ImportError that says how to install matplotlib, if it is missing."""
    if find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib: pip install 'jaxblock[plot]'")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """Residuals by iteration, for a solve with `history=`. Those that stay 0 are left out."""
    history = solution.history
    if history is None or not np.size(history.iterations):
        raise ValueError("this solution has no history: pass history=500, say, to solve")
    ax, used = _axes(ax), slice(int(history.length))
    iterations = np.asarray(history.iterations)[used]
    for k, (name, values) in enumerate(history.residuals._asdict().items()):
        values = np.asarray(values)[used]
        # Below a few roundings a residual is noise, which would only stretch the axis.
        values = np.where(values > 10 * np.finfo(values.dtype).eps, values, np.nan)
        if np.isfinite(values).any():
            marker = "." if len(values) < 30 else None
            ax.semilogy(iterations, values, color=f"C{k}", marker=marker, label=name)
    ax.set(title="Convergence", xlabel="iteration", ylabel="relative residual")
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(frameon=False)
    return ax


def structure(problem: Problem, ax: Axes | None = None, *, blocks: int = 8) -> Axes:
    """The nonzeros of the rows, linking rows first, for at most `blocks` blocks of each group."""
    ax = _axes(ax)
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch, Rectangle

    groups = zip(problem.blocks, problem.shapes, strict=True)
    shown = [(group, shape, i) for group, shape in groups for i in range(min(shape.count, blocks))]
    height = max(problem.links + sum(shape.rows for _, shape, _ in shown), 1)
    width = sum(shape.size for _, shape, _ in shown)
    image = np.zeros((min(height, _PIXELS), min(width, _PIXELS), 4))
    below, left = problem.links, 0
    for group, shape, i in shown:
        parts = (
            (group.A, 0, left, problem.links, shape.size, _LINKING),
            (group.D, below, left, shape.rows, shape.size, _BLOCK),
            (group.T, below, 0, shape.rows, shown[0][1].size, _LINKING),
        )
        for operator, top, first, rows, size, color in parts:
            if operator is None or not rows:
                continue
            row, col = np.array(to_scipy(operator, i, (rows, size)).nonzero(), np.int64)
            pixels = (top + row) * image.shape[0] // height, (first + col) * image.shape[1] // width
            image[pixels] = to_rgba(color)
            shade = to_rgba(color, 0.1)
            ax.add_patch(Rectangle((first, top), size, rows, fc=shade, ec="w", zorder=-1))
        below, left = below + shape.rows, left + shape.size
    ax.imshow(image, extent=(0, width, height, 0), aspect="auto", interpolation="nearest")

    total = sum(shape.count for shape in problem.shapes)
    part = f" ({len(shown)} of {total:,} blocks)" if len(shown) < total else ""
    ax.set(title=f"Structure{part}", xlabel="variable", ylabel="row")
    keys = [Patch(color=_LINKING, label="linking rows"), Patch(color=_BLOCK, label="block rows")]
    ax.legend(handles=keys, loc="lower left")
    return ax


def loads(model: FlowModel, solution: Solution, ax: Axes | None = None) -> Axes:
    """A map of the links: width shows flow, and colour flow over capacity.

    Each direction is drawn on its right-hand side. Without coordinates, nodes are laid out by
    their distances in the graph. Those of a small network are labelled.
    """
    ax, network = _axes(ax), model.network
    from matplotlib.collections import LineCollection

    flows = np.maximum(np.asarray(model.link_flows(solution)), 0)
    capacity = np.asarray(model.capacity)
    limited = np.isfinite(capacity) & (capacity > 0)
    shade = flows / np.where(limited, capacity, np.inf) if limited.any() else flows
    xy = _layout(network) if network.coordinates is None else network.coordinates
    scale = min(1.0, (150 / network.links) ** 0.5)  # thinner lines for more links

    ends = np.stack([xy[network.tails], xy[network.heads]], axis=1)
    along = ends[:, 1] - ends[:, 0]
    right = along[:, ::-1] * [1, -1] / np.maximum(np.hypot(*along.T), 1e-300)[:, None]
    ends = ends + 0.01 * scale * np.ptp(xy, axis=0).max() * right[:, None]
    order = np.argsort(shade)  # the fullest links on top
    widths = 0.4 + 4.5 * scale * flows / (flows.max() or 1.0)
    lines = LineCollection(list(ends[order]), linewidths=widths[order], cmap="viridis_r")
    lines.set(array=shade[order], clim=(0, max(shade.max(), 1.0)))
    ax.add_collection(lines)
    ax.scatter(xy[:, 0], xy[:, 1], s=40 * scale**3, color="0.25", linewidths=0, zorder=3)
    if len(xy) <= _LABELLED:
        disc = {"boxstyle": "circle,pad=0.2", "facecolor": "0.25", "linewidth": 0}
        for label, (x, y) in zip(network.nodes, xy, strict=True):
            ax.text(x, y, label, color="w", size=7, ha="center", va="center", bbox=disc)
    ax.figure.colorbar(
        lines, ax=ax, shrink=0.8, label="flow / capacity" if limited.any() else "flow"
    )
    ax.set(title=f"Link loads (widest: {flows.max():,.5g})", aspect="equal")
    ax.set_axis_off()
    return ax


def _layout(network: Network) -> np.ndarray:
    """Node positions by classical scaling of the hop counts to a few pivot nodes."""
    n = len(network.nodes)
    graph = sp.csr_matrix((np.ones(network.links), (network.tails, network.heads)), (n, n))
    pivots = np.random.default_rng(0).permutation(n)[:200]
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes = np.linalg.svd(squares, full_matrices=False)[0][:, :2]
    return np.pad(axes, ((0, 0), (0, 2 - axes.shape[1])))


def overview(model: Model, solution: Solution) -> Figure:
    """Convergence, structure and, for a routed network, its loads: what `--plot` writes."""
    require_matplotlib()
    from matplotlib.figure import Figure

    routed = isinstance(model, FlowModel) and model.status(solution) != Status.PRIMAL_INFEASIBLE
    figure = Figure(figsize=(5.0 * (2 + routed), 4.6), layout="constrained")
    figure.suptitle(model.describe(), wrap=True, parse_math=False)
    axes = figure.subplots(1, 2 + routed)
    convergence(solution, axes[0])
    structure(model.problem, axes[1])
    if routed and isinstance(model, FlowModel):
        loads(model, solution, axes[2])
    return figure
