"""Work out a problem's sizes from its arguments, and name whatever does not fit."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblock._tree import known
from jaxblock.linalg.consensus import Tie
from jaxblock.linalg.convexity import ROUNDING, allowance
from jaxblock.linalg.matrices import Diagonal, SparseStack, extent, to_scipy
from jaxblock.prox.base import Claim, Term, entry_claim

# Larger matrices are tested for convexity by the solve alone, which factorises them anyway.
_EAGER_FLOPS = 2e8


class Shape(NamedTuple):
    count: int  # type: ignore[assignment]
    size: int
    rows: int


class _Sizes:
    """Named sizes, each with the argument that first fixed it."""

    def __init__(self) -> None:
        self.found: dict[str, tuple[int, str]] = {}

    def claim(self, what: str, value: int | None, source: str) -> None:
        if value is None:
            return
        first, origin = self.found.setdefault(what, (value, source))
        if value != first:
            raise ValueError(f"{source}, which means {value} {what}, but {origin}, so {first}")

    def tie(self, first: str, second: str, reason: str) -> None:
        """Two sizes are equal, as those of a multiple of the identity are."""
        for a, b in ((first, second), (second, first)):
            if a in self.found:
                self.claim(b, self.found[a][0], f"{reason} and {self.found[a][1]}")

    def get(self, what: str, default: int) -> int:
        return self.found.get(what, (default,))[0]


def _claims(name: str, value: Any) -> Iterator[Claim]:
    if isinstance(value, Term):
        for inner, *rest in value.claims():
            yield (f"{name}'s {inner}", *rest)  # type: ignore[misc]
    elif value is not None:
        yield entry_claim(name, value)


def _group_sizes(group: Any, links: _Sizes, label: str) -> _Sizes:
    sizes = _Sizes()
    for name in ("c", "domain", "theta", "b"):
        for source, shape, count, size in _claims(name, getattr(group, name)):
            source = f"{source} has shape {shape}"
            if name == "b" and len(shape) == 1:
                source += " (one value per block would be (N, 1))"
            sizes.claim("blocks", count, source)
            sizes.claim("rows" if name == "b" else "variables", size, source)
    identities = []
    for name, rows in (("Q", "variables"), ("A", "linking rows"), ("D", "rows")):
        if (matrix := getattr(group, name)) is None:
            continue
        if isinstance(matrix, Tie) and name != "A":
            raise ValueError(f"{name} cannot be a consensus operator; those are for A")
        found = extent(matrix, name)
        source = f"{name} has shape {found}"
        sizes.claim("blocks", found.count, source)
        sizes.claim("variables", found.cols, source)
        sizes.claim(rows, found.rows, source)
        if found.rows is None and name != "Q":
            identities.append((rows, f"{name} is a multiple of the identity"))
    if group.T is not None:
        if group.D is None or isinstance(group.T, Tie):
            raise ValueError("T must be a matrix, and needs a D beside it")
        found = extent(group.T, "T")
        sizes.claim("blocks", found.count, f"T has shape {found}")
        sizes.claim("rows", found.rows, f"T has shape {found}")
    for rows, reason in identities * 2:
        sizes.tie(rows, "variables", reason)
    if group.A is not None and "linking rows" not in sizes.found:
        sizes.found.update(links.found)
        for rows, reason in identities:
            sizes.tie(rows, "variables", reason)
    if "linking rows" in sizes.found:
        count, source = sizes.found["linking rows"]
        links.claim("linking rows", count, f"in {label}, {source}")
    if group.b is not None and group.D is None and sizes.get("rows", 1):
        raise ValueError("b is given without D")
    return sizes


def _shape(sizes: _Sizes) -> Shape:
    return Shape(sizes.get("blocks", 1), sizes.get("variables", 0), sizes.get("rows", 0))


def group_shape(group: Any) -> Shape:
    """The sizes of a group on its own."""
    return _shape(_group_sizes(group, _Sizes(), "the group"))


def problem_shapes(problem: Any) -> tuple[tuple[Shape, ...], int]:
    """The shape of each group and the number of linking rows."""
    links = _Sizes()
    for source, shape, count, size in _claims("b0", problem.b0):
        if count is not None:
            raise ValueError(f"{source} has shape {shape}, but must be a scalar or a vector")
        links.claim("linking rows", size, f"{source} has shape {shape}")
    if links.get("linking rows", 0) and all(group.A is None for group in problem.blocks):
        raise ValueError(f"{links.found['linking rows'][1]}, but no group has an A")

    def sizes(index: int, final: bool) -> Shape:
        group = problem.blocks[index]
        try:
            shape = _shape(_group_sizes(group, links, f"group {index}"))
            if final and not (shape.size and shape.count):
                raise ValueError("it has no variables, or none of its arguments gives their number")
            for term in filter(None, (group.domain, group.theta) if final else ()):
                term.check_size(shape.size)
        except ValueError as error:
            label = f"group {index}"
            raise ValueError(f"{label}: {str(error).removeprefix(f'in {label}, ')}") from None
        return shape

    # A group may learn its size from the linking rows of a later one.
    for index in range(len(problem.blocks)):
        sizes(index, False)
    shapes = tuple(sizes(index, True) for index in range(len(problem.blocks)))
    _check_linking_columns(problem.blocks, shapes)
    return shapes, links.get("linking rows", 0)


def _check_linking_columns(groups: Any, shapes: tuple[Shape, ...]) -> None:
    for index, (group, shape) in enumerate(zip(groups, shapes, strict=True)):
        if group.T is None:
            continue
        if shapes[0].count > 1 or groups[0].D is not None:
            raise ValueError(
                f"group {index} has a T, so group 0 must be the linking columns: one block with no "
                "D. Give its own rows as linking rows"
            )
        columns = extent(group.T, "T").cols
        if (columns := shape.rows if columns is None else columns) != shapes[0].size:
            raise ValueError(
                f"group {index}: T has {columns} columns, but group 0 has {shapes[0].size}"
            )


def warn_if_unlinked(problem: Any) -> None:
    """A scalar `b0` fits any number of linking rows, so it would pass unseen when there is none."""
    if any(group.A is not None for group in problem.blocks):
        return
    sides = [known(leaf) for leaf in jax.tree.leaves(problem.b0)]
    if any(side is not None and np.any(side) for side in sides):
        warnings.warn("b0 has no effect, since no group has an A", stacklevel=3)


def check_convex(Q: Any, shape: Shape, index: int) -> None:
    """Raise if a `Q` that is not traced is found unsymmetric or indefinite."""
    values = [known(leaf) for leaf in jax.tree.leaves(Q)]
    if not values or any(v is None or not np.isfinite(v).all() for v in values):
        return
    if fault := _fault(Q, values[0], shape):
        raise ValueError(f"group {index}: Q is not {fault}")


def _fault(Q: Any, values: Any, shape: Shape) -> str | None:
    indefinite, size = "positive semidefinite", shape.size
    if isinstance(Q, Diagonal) or values.ndim == 0:
        return indefinite if (values < 0).any() else None
    count = extent(Q, "Q").count or 1
    cheap = count * size**3 <= _EAGER_FLOPS
    if isinstance(Q, SparseStack):
        if not cheap or count > 100:
            return _sparse_fault(to_scipy(Q, 0, (size, size)))
        values = np.array([to_scipy(Q, i, (size, size)).toarray() for i in range(count)])
    diagonal = np.diagonal(values, axis1=-2, axis2=-1).astype(float)
    if (diagonal < 0).any():
        return indefinite
    values, diagonal = (values, diagonal) if cheap or count == 1 else (values[0], diagonal[0])
    unit = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = unit[..., :, None] * values * unit[..., None, :]
    if np.abs(scaled - scaled.mT).max() > ROUNDING:
        return "symmetric"
    try:
        if size**3 <= _EAGER_FLOPS:
            np.linalg.cholesky(scaled + allowance(size) * np.eye(size))
    except np.linalg.LinAlgError:
        return indefinite
    return None


def _sparse_fault(Q: Any) -> str | None:
    if (Q.diagonal() < 0).any():
        return "positive semidefinite"
    return "symmetric" if abs(Q - Q.T).max() > ROUNDING * abs(Q).max() else None
