"""The Newton system by block elimination, with dense Cholesky factors for each block.

The variables go first, which leaves `S = B H^-1 B' + delta`; then each block's rows; and then the
Schur complement on the linking rows. For a consensus that is block diagonal plus low rank, and is
solved on the shared columns. Where it can, `copies.py` takes a consensus's rows before the blocks'.
Linking columns wait until the blocks' rows are gone, and go before the linking rows.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock.core.cones import rows_into
from jaxblock.core.newton import copies
from jaxblock.core.newton.lifting import classes
from jaxblock.core.standard_form import Optionals, Part, Rows, Standard, Vectors
from jaxblock.linalg import device
from jaxblock.linalg.border import Border
from jaxblock.linalg.consensus import Copies, Original, Tie
from jaxblock.linalg.lapack import eye, inverse_cholesky
from jaxblock.linalg.operators import (
    Dense,
    Operator,
    Scale,
    matmul,
    outer,
    sum_blocks,
    times_shared,
)
from jaxblock.linalg.sums import as_dense
from jaxblock.linalg.vectors import Vector


class BlockFactor(NamedTuple):
    """Each matrix is the `L^-1` of a Cholesky factor, but for `cross`."""

    diagonal: Vector  # 1 / h
    general: Optionals  # (N, n, n), of H in each part that has a general Q
    blocks: Optionals  # of each group's rows of S
    cross: Optionals  # blocks times the entries of S between those rows and the linking rows
    link: Vectors  # of the Schur complement; for a consensus, of `G` and `G^-1 + P`
    copies: Array | copies.Eliminated | None  # of each `T_i` of a consensus, unless `Eliminated`
    border: "_Border | None" = None


class _Border(NamedTuple):
    """The linking columns' `L^-1`, and the entries of `L` that tie them to the rows."""

    root: Array
    blocks: Optionals
    link: Array | None


def _copies(std: Standard) -> int | None:
    """The part with the copies, if the linking rows are a consensus and nothing else."""
    kinds = {k: type(part.A) for k, part in enumerate(std.parts) if part.A is not None}
    consensus = len(kinds) == 2 and set(kinds.values()) == {Original, Copies}
    return next(k for k in kinds if kinds[k] is Copies) if consensus and not std.borders else None


def _tie(std: Standard, k: int) -> Copies:
    tie = std.parts[k].A
    assert isinstance(tie, Copies)
    return tie


def _plain(part: Part) -> bool:
    """Whether it has rows and a diagonal `H`, so that a consensus's rows can go before its own."""
    return part.D is not None and part.Q is None and not classes(part)


def _stack(M: Operator, part: Part, consensus: bool = False) -> Array:
    """The matrices `(1 or N, m, n)`. In a consensus, only each block's own linking rows."""
    if not isinstance(M, Tie):
        return as_dense(M, part.size)
    own = M.value * np.eye(M.size, M.width, dtype=M.value.dtype)[None]
    if consensus or isinstance(M, Original):
        return own if consensus else jnp.tile(own, (1, M.copies, 1))
    return (jnp.eye(M.copies, dtype=bool)[..., None, None] * own).reshape(M.copies, -1, M.width)


def _root(S: Array, terms: Array, guard: Array) -> Array:
    """`L^-1` for `L L' = S + guard diag(terms)`. The rounding in `S` is relative to `terms`."""
    return inverse_cholesky(S + guard * terms * eye(S.shape[-1], S.dtype))


def _times(root: Array, M: Array) -> Array:
    return root * M if root.shape[-1] == 1 else outer(root, M.mT)


def _paired(shared: bool, rows: int, count: int) -> bool:
    """Whether the products of all pairs of rows take less memory than a matrix for each block."""
    return shared and rows < count


def _gram(left: Array, weights: Array | None, right: Array, summed: bool = False) -> Array:
    """`left_i diag(weights_i) right_i'`, or the sum over blocks. A 2-D side is diagonal."""
    if weights is not None:
        if summed and len(left) == len(right) == 1:
            weights, summed = sum_blocks(weights), False
        if left.ndim == right.ndim == 3 and _paired(
            len(left) == len(right) == 1, right.shape[1], weights.shape[1]
        ):
            return times_shared(weights, 0, left[0, :, None] * right[0])
        left = left * (weights.T if left.ndim == 2 else weights.T[:, None, :])
    if left.ndim == right.ndim == 3:
        return outer(left, right, summed)
    if left.ndim == right.ndim == 2:
        diagonal = (left * right).sum(axis=0, keepdims=True) if summed else left * right
        return diagonal[..., None] * eye(left.shape[-1], left.dtype)
    return left[..., None] * right.mT if left.ndim == 2 else left * right[:, None, :]


def factorise(
    std: Standard, frames: Sequence[Vectors], h: Vector, delta: Rows, guard: Array
) -> BlockFactor:
    """For `H = diag(h) + V'Q V` in each part's frame `V`. Where `h` is infinite, `H^-1` is 0."""
    diagonal = 1 / h
    parts = list(zip(std.parts, frames, h.pieces(), diagonal.pieces(), strict=True))
    general = tuple(
        _free_root(*_hessian(*own), guard) if own[0].Q and not own[0].T else None for own in parts
    )
    weights = [own if part.Q is None else None for part, *_, own in parts]
    copied, eliminated = _copies(std), None
    if copied is not None and _plain(std.parts[copied]):
        part, tie = std.parts[copied], _tie(std, copied)
        T = as_dense(part.D, part.size)[..., : tie.size]  # type: ignore[arg-type]
        eliminated, weights[copied] = copies.eliminate(tie, T, parts[copied][3], delta.link, guard)

    def side(k: int, M: Operator | None) -> Array | None:
        part, root = std.parts[k], general[k]
        if M is None or part.T:
            return None
        if isinstance(M, Scale) and not frames[k]:
            values = jnp.broadcast_to(M.values.T, (M.values.shape[1], part.size))
            return values if root is None else values[..., None] * root.mT
        rotated = rows_into(classes(part), frames[k], _stack(M, part, copied is not None))
        return rotated if root is None else outer(rotated, root)

    A, D = zip(*((side(k, p.A), side(k, p.D)) for k, p in enumerate(std.parts)), strict=True)

    def schur(left: Any, right: Any, group: int, summed: bool = False) -> Any:
        """A group's terms of `left H^-1 right'`, or None if it has none."""
        own = (k for k, part in enumerate(std.parts) if part.group == group)
        both = [k for k in own if left[k] is not None and right[k] is not None]
        grams = [_gram(left[k], weights[k], right[k], summed) for k in both]
        return functools.reduce(jnp.add, grams) if grams else None

    blocks, cross, complements = [], [], {}
    for group, shift in enumerate((*delta.blocks, None)):
        root, E = None, None
        if shift is not None:
            if (S := schur(D, D, group)) is None:
                S = jnp.zeros((1, len(shift), len(shift)), shift.dtype)
            root = _root(S + shift.T[..., None] * eye(len(shift), S.dtype), S, guard)
        whole = schur(A, A, group, copied is None)
        if whole is not None and not (eliminated is not None and group == copied):
            E = None if root is None else schur(D, A, group)
            E = None if E is None else _times(root, E)  # type: ignore[arg-type]
            rest = whole if E is None else whole - _gram(E.mT, None, E.mT, copied is None)
            complements[group] = rest, whole
        blocks.append(root)
        cross.append(E)
    factor = BlockFactor(diagonal, general, tuple(blocks[:-1]), tuple(cross[:-1]), (), eliminated)
    if std.borders:
        border = _border(factor, *parts[0], guard)
        factor = factor._replace(diagonal=diagonal.replaced({0: 0}), border=border)
        if border.link is not None:
            complements[-1] = (outer(border.link, border.link),) * 2
    if not complements:
        return factor
    if copied is None:
        S, whole = (
            functools.reduce(jnp.add, own) for own in zip(*complements.values(), strict=True)
        )
        shifted = S + delta.link * eye(len(delta.link), S.dtype)
        return factor._replace(link=(_root(shifted, whole, guard),))
    # The complement is diag(T_i) + (1 1') (x) P. With G = sum T_i^-1, Woodbury needs G^-1 + P.
    if eliminated is None:
        (T, terms), size = complements.pop(copied), _tie(std, copied).size
        roots = _root(T + delta.link.reshape(-1, size, 1) * eye(size, T.dtype), terms, guard)
        factor, G = factor._replace(copies=roots), _gram(roots.mT, None, roots.mT, True)
    else:
        G = eliminated.summed_inverse(blocks[copied])  # type: ignore[arg-type]
    ((P, terms),), inner = complements.values(), _root(G, G, guard)
    G_inverse = matmul(inner.mT, inner)
    return factor._replace(link=(inner, _root(G_inverse + P, G_inverse + terms, guard)))


def _hessian(part: Part, frames: Vectors, h: Array, inverse: Array) -> tuple[Array, Array]:
    """`H`, and a mask of the free variables, from `inverse = 1 / h`, which XLA stores."""
    free, into = (inverse != 0).T[..., None], functools.partial(rows_into, classes(part), frames)
    H = jnp.where(free, h.T[..., None], 1) * eye(part.size, h.dtype)
    if part.Q is not None:
        H += jnp.where(free & free.mT, into(into(_stack(part.Q, part)).mT), 0)
    return H, free


def _free_root(H: Array, free: Array, guard: Array) -> Array:
    return free * _root(H, H, guard)


def _border(
    factor: BlockFactor, part: Part, frames: Vectors, h: Array, inverse: Array, guard: Array
) -> _Border:
    """Eliminate the linking columns, whose pivot is `H + T'S^-1 T`."""
    (H, free), blocks = _hessian(part, frames, h, inverse), [None] * len(factor.blocks)

    def columns(M: Operator) -> Array:
        stack = _stack(M, part)
        tall = rows_into(classes(part), frames, stack.reshape(1, -1, part.size))
        return tall.reshape(stack.shape) * free.mT

    link: Any = None if part.A is None else columns(part.A)
    for group, T in part.in_blocks:
        blocks[group] = F = _times(factor.blocks[group], columns(T))  # type: ignore[arg-type,call-overload]
        H += outer(F.mT, F.mT, True)
        if (E := factor.cross[group]) is not None:
            link = (0 if link is None else link) - outer(E.mT, F.mT, True)
    root = _free_root(H, free, guard)
    return _Border(root, tuple(blocks), None if link is None else outer(link, root))


def _both(root: Array, r: Array) -> Array:
    """`(L L')^-1 r`, from `L^-1`."""
    return Dense(root).rmv(Dense(root).mv(r))


def divide(factor: BlockFactor, f: Vector) -> Vector:
    """`H^-1 f`."""
    pairs = enumerate(zip(factor.general, f.pieces(), strict=True))
    solved = {k: _both(root, own) for k, (root, own) in pairs if root is not None}
    return (f * factor.diagonal).replaced(solved)


def _tall(F: Array) -> Border:
    count, rows, size = F.shape
    return Border(Dense(F.reshape(1, -1, size)), count, rows, rows, size, True)


def solve_rows(
    std: Standard, factor: BlockFactor, r: Rows, f: Array, sign: Array
) -> tuple[Rows, Array | None]:
    """`S^-1 r`, where `r` has been multiplied by the `sign` of the rows' pivots.

    Also the linking columns, if there are any, for their right side `f`.
    """
    copied, early = _copies(std), isinstance(factor.copies, copies.Eliminated)
    halves = {
        group: Dense(root).mv(side)
        for group, (root, side) in enumerate(zip(factor.blocks, r.blocks, strict=True))
        if root is not None and not (early and group == copied)
    }
    y, y0, border, u = list(r.blocks), r.link, factor.border, None
    if border is not None:
        tied = {group: _tall(F) for group, F in enumerate(border.blocks) if F is not None}
        u = Dense(border.root).mv(f + sign * sum(F.rmv(halves[k]) for k, F in tied.items()))

    def with_copies(left: Array) -> Array:
        """`T_i^-1 left`. Where the copies went first, this solves their blocks' rows too."""
        assert factor.copies is not None and copied is not None
        if not isinstance(factor.copies, copies.Eliminated):
            return _both(factor.copies, left)
        K = functools.partial(_both, factor.blocks[copied])  # type: ignore[arg-type]
        solved, y[copied] = factor.copies.solve(K, left, r.blocks[copied])
        return solved

    if factor.link:
        # A consensus's rows are the columns of one array, with a column for each copy.
        left = r.link.reshape(-1, factor.link[0].shape[-1]).T
        if border is not None and border.link is not None:
            left -= sign * Dense(border.link).mv(u)  # type: ignore[arg-type]
        for group, half in halves.items():
            if (E := factor.cross[group]) is not None:
                left -= Dense(E).rmv(half) if group == copied else sum_blocks(Dense(E).rmv(half))
        if copied is None:
            solved = _both(factor.link[0], left)
        else:
            mean = _both(factor.link[0], sum_blocks(with_copies(left)))
            solved = with_copies(left - (mean - _both(factor.link[0], _both(factor.link[1], mean))))
        y0 = solved.T.reshape(-1, 1)
    if border is not None:
        u = Dense(border.root).rmv(u if border.link is None else u - Dense(border.link).rmv(y0))  # type: ignore[arg-type,operator]
        halves |= {group: halves[group] + F.mv(u) for group, F in tied.items()}
    for group, half in halves.items():
        if (E := factor.cross[group]) is not None:
            half -= Dense(E).mv(solved if group == copied else sum_blocks(solved))
        y[group] = Dense(factor.blocks[group]).rmv(half)  # type: ignore[arg-type]
    return Rows(y0, tuple(y)), u


def cost(std: Standard) -> tuple[float, float]:
    """The seconds that `factorise` may take, and the numbers that it stores."""
    copied = _copies(std)
    links = len(std.b.link) if copied is None else _tie(std, copied).size
    flops, numbers, calls = 1.0 * links**3, 3.0 * links**2, 0
    for T in filter(None, std.borders):
        flops += T.count * T.height * T.size * (T.height + T.size + links) + T.size**3
        numbers += 3 * T.size * (T.count * T.height + T.size)
    for group, (count, _, m) in enumerate(std.shapes):
        linked = links * (std.parts[group].A is not None)
        flops += count * m * (m * m + m * linked + linked**2)
        numbers += count * (3 * m * m + 2 * m * linked)
        if group == copied and _plain(std.parts[group]):
            linked = 0
        numbers += count * (copied is not None) * linked**2
        calls += count * (m > 1)
        for part in (part for part in std.parts if part.group == group):
            n, general = part.size, part.Q is not None
            plain = not general and not classes(part)
            terms = [(M, rows) for M, rows in ((part.A, linked), (part.D, m)) if M and rows]
            full = [(M, rows) for M, rows in terms if not (plain and isinstance(M, Scale))]
            height = sum(rows for _, rows in full)
            flops += count * n * (height**2 + general * n * (n + height))
            shared = plain and all(M.shared for M, _ in full)
            matrices = height if _paired(shared, height, count) else count
            numbers += n * (2 * matrices * height + 3 * count * n * general)
            calls += count * general
    return device.seconds(flops, numbers, 40 + 4 * calls * on_cpu()), numbers
