"""Products of sets over consecutive slices of a block."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import assign, pytree, replace, static
from jaxblock.prox.base import Bounds, Claim, Set, clip
from jaxblock.prox.cones import BlockSet


@pytree
class Product(Set):
    """`Product([(set, length), ...])`: each set holds the next `length` entries; None is free.

    Cones of one kind and length are projected together, so many small cones cost no compile time.
    """

    sets: tuple[Set | None, ...]
    lengths: tuple[int, ...] = static()

    def __init__(self, slices: Sequence[tuple[Set | None, int]]) -> None:
        for item in slices:
            pair = isinstance(item, tuple | list) and len(item) == 2
            if not (pair and isinstance(item[0], Set | None) and int(item[1]) >= 0):
                raise TypeError(f"Product takes pairs of a set (or None) and a length, not {item}")
        kept = [(member, int(length)) for member, length in slices if length]
        assign(self, sets=tuple(s for s, _ in kept), lengths=tuple(n for _, n in kept))

    def _members(self) -> Iterator[tuple[Set, int, int]]:
        ends = np.cumsum(self.lengths).tolist()
        for member, end, length in zip(self.sets, ends, self.lengths, strict=True):
            if member is not None:
                yield member, end - length, length

    @property
    def separable(self) -> bool:
        return all(member.separable for member, _, _ in self._members())

    def claims(self) -> Iterator[Claim]:
        yield "lengths", (sum(self.lengths),), None, sum(self.lengths)
        for member, start, length in self._members():
            member.check_size(length)
            for name, shape, count, size in member.claims():
                if size not in (None, length):
                    raise ValueError(
                        f"{name} has shape {shape}, but its slice from entry {start} has "
                        f"shape {(length,)}"
                    )
                yield name, shape, count, None

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        for member, _, _ in self._members():
            yield from member.rules()

    def in_columns(self) -> Self:
        return replace(self, sets=tuple(s and s.in_columns() for s in self.sets))

    def bounds(self) -> Bounds:
        limits = [(None, None) if s is None else s.bounds() for s in self.sets]
        lower, upper = zip(*limits, strict=True)
        return self._joined(lower, -np.inf), self._joined(upper, np.inf)

    def _joined(self, pieces: Sequence[Any], absent: float) -> Array | None:
        given = [piece for piece in pieces if piece is not None]
        if not given:
            return None
        count = max(jnp.atleast_2d(piece).shape[1] for piece in given)
        out = jnp.full((sum(self.lengths), count), absent, jnp.result_type("float32", *given))
        for piece, end, length in zip(pieces, np.cumsum(self.lengths), self.lengths, strict=True):
            if piece is not None:
                out = out.at[end - length : end].set(piece)
        return out

    def project(self, u: Array) -> Array:
        bounded = clip(u, self.bounds()).astype(u.dtype)
        return self._over_cones(lambda member, part: member.project(part), bounded)

    def pool(self, values: Array) -> Array:
        return self._over_cones(lambda member, part: member.pool(part), values)

    def _over_cones(self, apply: Callable[[Set, Array], Array], x: Array) -> Array:
        """Replace each slice whose entries are tied together by `apply(its set, the slice)`."""
        alike: dict[Any, tuple[Set, list[np.ndarray]]] = {}
        for member, start, length in self._members():
            if not member.separable:
                key = (type(member), length) if isinstance(member, BlockSet) else start
                alike.setdefault(key, (member, []))[1].append(np.arange(start, start + length))
        for member, slices in alike.values():
            index = np.array(slices, np.int32)
            new = jax.vmap(lambda part, member=member: apply(member, part))(x[index])
            x = x.at[index].set(new, unique_indices=True)
        return x
