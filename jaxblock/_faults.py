"""Name the data that a solve found invalid or NaN. They were traced, so nothing could raise."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxblock._checks import check_convex
from jaxblock.problem import Problem
from jaxblock.prox.base import Term


def one_lane(problem: Any, batch: tuple[int, ...], lane: tuple[int, ...]) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, not {type(problem).__name__}")
    if any(np.shape(leaf)[: len(batch)] != batch for leaf in jax.tree.leaves(problem)):
        raise ValueError(f"each array of the problem must have the solution's batch axes {batch}")
    return jax.tree.map(lambda leaf: np.asarray(leaf)[lane], problem)


def _first(mask: np.ndarray) -> str:
    return f", first at {np.argwhere(mask)[0].tolist()}" if mask.ndim else ""


def _of_datum(name: str, datum: Any) -> Iterator[str]:
    """A set or a function may hold an infinity, as a bound that is lifted."""
    for path, leaf in jax.tree.leaves_with_path(datum):
        lost = np.isnan(leaf) if isinstance(datum, Term) else ~np.isfinite(leaf)
        if lost.any():
            what = "NaN" if np.isnan(leaf[lost]).all() else "NaN or infinity"
            yield f"{name}{jax.tree_util.keystr(path)} holds {what}{_first(lost)}"
    for text, test, arrays in datum.rules() if isinstance(datum, Term) else ():
        broken = ~np.asarray(test(*arrays)) & ~np.isnan(sum(abs(array) for array in arrays))
        if broken.any():
            yield f"{name}: {text}{_first(broken)}"


def faults(problem: Problem) -> Iterator[str]:
    """One line for each datum of a problem in NumPy arrays that no solve would take."""
    yield from _of_datum("b0", problem.b0)
    for k, (group, shape) in enumerate(zip(problem.blocks, problem.shapes, strict=True)):
        for name, datum in vars(group).items():
            yield from _of_datum(f"group {k}: {name}", datum)
        try:
            check_convex(group.Q, shape, k)
        except ValueError as error:
            yield str(error)
        if group.domain is not None and group.theta is not None:
            one, other = (term.in_columns().bounds() for term in (group.domain, group.theta))
            for lower, upper in (one[0], other[1]), (other[0], one[1]):
                if lower is not None and upper is not None and np.any(lower > upper):
                    place = _first(np.asarray(lower > upper).T)
                    yield f"group {k}: the domain lies outside theta's limits{place}"
