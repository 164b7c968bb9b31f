"""Pad a plain list of unequal blocks, and stack them into few groups."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse as jsparse

from jaxblock._tree import replace
from jaxblock.linalg import Diagonal, SparseStack
from jaxblock.linalg.matrices import to_scipy
from jaxblock.models._decompose.grouping import choose_groups, entry_hashes, shared, stack_entries
from jaxblock.models._support.arrays import Array, namespace
from jaxblock.models.base import Model, Table
from jaxblock.problem import Blocks, Problem
from jaxblock.prox import BPR, L1, Box, Hinge, Kleinrock, NonNegative, PowerCone, Product
from jaxblock.prox.base import UserTerm
from jaxblock.prox.norms import OfBlock
from jaxblock.solution import Solution

# These act on each entry alone and vanish at 0, so a variable fixed there changes nothing.
_PADDABLE = L1 | Hinge | Kleinrock | BPR | None
_BOUNDS = Box | NonNegative | None

Entries = tuple[np.ndarray, np.ndarray, Array]


class Stacked(Model):
    """The blocks given to `stack`. Each result is a list with one vector per block, unpadded."""

    def __init__(self, blocks: Sequence[Blocks], b0: Any) -> None:
        given = Problem(blocks, b0)
        blocks, (counts, self._sizes, self._rows) = given.blocks, np.array(given.shapes).T
        for i in np.flatnonzero(counts > 1):
            raise ValueError(f"stack takes single blocks, but item {i} is a group of {counts[i]}")
        if any(block.T is not None for block in blocks):
            raise ValueError("stack takes no block with a T; give such groups to Problem")
        seen: dict[Hashable, int] = {}
        kinds = [
            seen.setdefault(_kind(*pair), len(seen))
            for pair in zip(blocks, self._sizes, strict=True)
        ]
        shapes = zip(blocks, self._rows, self._sizes, strict=True)
        hashes = [_hash(block.D, m, n) for block, m, n in shapes]
        groups = choose_groups(self._sizes, self._rows, np.array(kinds), np.array(hashes))
        self._places = sorted(
            (i, g, k) for g, group in enumerate(groups) for k, i in enumerate(group)
        )
        links, dtype = given.links, jnp.result_type(float, *jax.tree.leaves(given))
        stacked = [
            _group([blocks[i] for i in g], self._sizes[g], self._rows[g], links) for g in groups
        ]
        # Zeros and infinities that stand for absent arguments must not raise the precision.
        self.problem = Problem(jax.tree.map(lambda leaf: leaf.astype(dtype), stacked), b0)

    def x(self, solution: Solution) -> list[Array]:
        """The variables."""
        return self._split(solution.x, self._sizes)

    def y(self, solution: Solution) -> list[Array]:
        """The multipliers of each block's own rows."""
        return self._split(solution.y, self._rows)

    def z(self, solution: Solution) -> list[Array]:
        """The multipliers of the domain."""
        return self._split(solution.z, self._sizes)

    def s(self, solution: Solution) -> list[Array]:
        """The multipliers of theta."""
        return self._split(solution.s, self._sizes)

    def _split(self, groups: Sequence[Array], lengths: np.ndarray) -> list[Array]:
        groups = [namespace(group).asarray(group) for group in groups]
        return [groups[g][..., k, : lengths[i]] for i, g, k in self._places]

    def table(self, solution: Solution) -> Table:
        rows = [(i, j, v) for i, x in enumerate(self.x(solution)) for j, v in enumerate(x.tolist())]
        return ("block", "variable", "value"), rows

    def describe(self) -> str:
        groups = ", ".join(f"{count:,} of {m:,} x {n:,}" for count, n, m in self.problem.shapes)
        return f"{len(self._sizes):,} blocks ({groups}) and {self.problem.links:,} linking rows"


def stack(blocks: Sequence[Blocks], b0: Any = None) -> Stacked:
    """The problem `Problem(blocks, b0)` for `Blocks` of one block each, with few groups.

    Padded variables are fixed at 0 and padded rows are empty, so the answer is the same. Equal
    matrices are stored once. A block whose domain is more than bounds, or whose theta is not `L1`,
    `Hinge`, `Kleinrock` or `BPR`, is not padded: it joins only blocks of its own size and kind.
    """
    return Stacked(blocks, b0)


def _is_paddable(block: Blocks) -> bool:
    return isinstance(block.theta, _PADDABLE) and isinstance(block.domain, _BOUNDS)


def _kind(block: Blocks, size: int) -> Hashable:
    """Equal for blocks that may share a group."""
    if _is_paddable(block):
        return type(block.theta).__name__
    terms = block.theta, None if isinstance(block.domain, _BOUNDS) else block.domain
    users = jax.tree.leaves(terms, is_leaf=lambda term: isinstance(term, UserTerm))
    shapes = [np.shape(p) for term in users if isinstance(term, UserTerm) for p in term.params]
    return size, jax.tree.structure(terms), tuple(shapes)


def _hash(matrix: Any, m: int, n: int) -> float:
    if namespace(matrix) is not np:
        return id(matrix)
    return float(entry_hashes(*_entries(matrix, m, n)).sum())


def _group(blocks: list[Blocks], sizes: np.ndarray, rows: np.ndarray, links: int) -> Blocks:
    costs = [0.0 if block.c is None else block.c for block in blocks]
    return Blocks(
        c=_padded(costs, sizes),  # stacked even if all are equal, to give the number of blocks
        Q=_matrices([block.Q for block in blocks], sizes, sizes),
        A=_matrices([block.A for block in blocks], np.full(len(blocks), links), sizes),
        D=_matrices([block.D for block in blocks], rows, sizes),
        b=_right_sides([block.b for block in blocks], rows),
        theta=_terms([block.theta for block in blocks], sizes),
        domain=_domain([block.domain for block in blocks], sizes),
    )


def _padded(vectors: Sequence[Any], lengths: np.ndarray, fill: float = 0.0) -> Array:
    """Scalars, `(n,)` or `(1, n)` arrays as the rows of one array, in JAX's promoted type."""
    xp, dtype, width = namespace(vectors), jnp.result_type(float, *vectors), lengths.max()
    rows = []
    for vector, n in zip(vectors, lengths, strict=True):
        rows.append(xp.broadcast_to(xp.asarray(vector, dtype), (1, n))[0])
        rows.append(np.full(width - n, fill, dtype))
    return xp.concatenate(rows).reshape(len(vectors), width)


def _box(ends: list[tuple[Any, Any]], lengths: np.ndarray) -> Box:
    """A box from each block's two bounds, with None for no bound, that holds the padding at 0."""
    lower = _padded([-np.inf if low is None else low for low, _ in ends], lengths)
    upper = _padded([np.inf if high is None else high for _, high in ends], lengths)
    return Box(shared(lower), shared(upper))


def _right_sides(sides: list[Any], rows: np.ndarray) -> Array | Box | None:
    if not rows.any():
        return None
    sides = [0.0 if b is None else b for b in sides]
    if not any(isinstance(b, Box) for b in sides):
        return shared(_padded(sides, rows))
    return _box([b.bounds() if isinstance(b, Box) else (b, b) for b in sides], rows)


def _domain(domains: list[Any], sizes: np.ndarray) -> Any:
    if np.ptp(sizes) == 0 and len(set(map(jax.tree.structure, domains))) == 1:
        return _terms(domains, sizes)
    return _box([(None, None) if domain is None else domain.bounds() for domain in domains], sizes)


def _terms(terms: Sequence[Any], sizes: np.ndarray) -> Any:
    """Sets or functions of one structure as one, with their parameters stacked."""
    first, xp = terms[0], namespace(terms)
    if isinstance(first, Product):
        members = zip(zip(*(term.sets for term in terms), strict=True), first.lengths, strict=True)
        return Product([(_terms(sets, np.full(len(terms), n)), n) for sets, n in members])
    if isinstance(first, UserTerm):
        params = zip(zip(*(term.params for term in terms), strict=True), first.stacked, strict=True)
        joined = tuple((xp.concatenate if stacked else xp.stack)(p) for p, stacked in params)
        return replace(first, params=joined, stacked=(True,) * len(joined))
    if isinstance(first, PowerCone):
        return PowerCone(xp.hstack([term.alpha for term in terms]))
    if isinstance(first, OfBlock):
        return replace(first, weight=xp.hstack([term.weight for term in terms]))
    # 1 is a valid value of every parameter of the functions that get padded.
    return jax.tree.map(lambda *leaves: shared(_padded(leaves, sizes, fill=1.0)), *terms)


def _matrices(matrices: list[Any], rows: np.ndarray, sizes: np.ndarray) -> Any:
    first, shape = matrices[0], (len(matrices), int(rows.max()), int(sizes.max()))
    if shape[1] == 0 or all(matrix is None for matrix in matrices):
        return None
    if all(m is first for m in matrices) and np.ptp(sizes) == 0 and getattr(first, "ndim", 3) < 3:
        return first  # traced matrices are known to be equal only by being one object
    i, j, values = zip(*map(_entries, matrices, rows, sizes), strict=True)
    block = np.repeat(np.arange(len(matrices)), list(map(len, i)))
    return stack_entries(
        block, np.concatenate(i), np.concatenate(j), namespace(values).concatenate(values), shape
    )


def _entries(matrix: Any, m: int, n: int) -> Entries:
    """The rows, columns and values of one block's matrix, in any form that `Blocks` stores."""
    if matrix is None:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.float32)
    if isinstance(matrix, jsparse.BCOO):
        matrix = matrix.todense()
    if (xp := namespace(matrix)) is np:
        found = to_scipy(matrix, 0, (m, n)).tocoo()
        return found.row, found.col, found.data
    if isinstance(matrix, SparseStack):
        return matrix.pattern.rows, matrix.pattern.cols, matrix.values.ravel()
    if isinstance(matrix, Diagonal) or matrix.ndim == 0:
        d = matrix.d if isinstance(matrix, Diagonal) else matrix
        return np.arange(n), np.arange(n), xp.broadcast_to(d, (1, n))[0]
    return *np.divmod(np.arange(m * n), n), matrix.ravel()
