"""The parts that models' descriptions and diagnoses are made of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxblock.solution import Solution, Status

_SHOWN = 8


def farkas_ray(solution: Solution) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights of the linking rows and of the first group's, if they prove infeasibility."""
    if int(solution.status) != Status.PRIMAL_INFEASIBLE:
        return None
    return np.asarray(solution.certificate.y0), np.asarray(solution.certificate.y[0])


def heaviest(weights: np.ndarray) -> np.ndarray:
    """Indices of the positive weights that are more than a certificate's noise, largest first."""
    found = np.flatnonzero(weights > 1e-3 * weights.max(initial=0.0))
    return found[np.argsort(-weights[found], kind="stable")]


def listing(names: Sequence[str]) -> str:
    """The first few names, and a count of the rest."""
    rest = f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
    return ", ".join(names[:_SHOWN]) + rest


def counted(**counts: int) -> str:
    """`counted(node=2, link=1)` is "2 nodes, 1 link"."""
    return ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items())


def described(origin: str, shapes: list[Any], links: int, bordered: bool) -> str:
    """The end of a line on a program, given each group's blocks, rows and columns."""
    columns, shapes = (shapes[0][2], shapes[1:]) if bordered else (0, shapes)
    if (count := sum(shape[0] for shape in shapes)) == 1 and not bordered:
        return ", as one block"
    groups = ", ".join("{:,} of {:,} x {:,}".format(*shape) for shape in shapes)
    border = f", {columns:,} linking columns" if bordered else ""
    return f"; {origin} {count:,} blocks ({groups}){border} and {links:,} linking rows"
