"""Products of sets over consecutive slices of a block."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import assign, pytree, replace, static
from jaxblock.prox.base import Bounds, Claim, Set, clip


@pytree
class Product(Set):
    """`Product([(set, length), ...])`: each set holds the next `length` entries; None is free.

    Cones of one kind and length are stored and projected together, so their number costs no time
    in tracing or compiling.
    """

    # One set per class of alike slices. Those that `stack` have a leading axis of one per slice.
    classes: tuple[Set, ...]
    # Each slice's class (-1 if free) and length, as int32 pairs. Bytes hash and compare quickly.
    table: bytes = static()

    def __init__(self, slices: Sequence[tuple[Set | None, int]]) -> None:
        found: dict[Any, tuple[int, list[Set]]] = {}
        table: list[tuple[int, int]] = []
        for item in slices:
            pair = isinstance(item, tuple | list) and len(item) == 2
            if not (pair and isinstance(item[0], Set | None) and int(item[1]) >= 0):
                raise TypeError(f"Product takes pairs of a set (or None) and a length, not {item}")
            member, length = item[0], int(item[1])
            if length and member is None:
                table.append((-1, length))
            elif length and member is not None:
                leaves, kind = jax.tree.flatten(member)
                key = (kind, length) if member.stacks or not leaves else len(table)
                number, members = found.setdefault(key, (len(found), []))
                members.append(member)
                table.append((number, length))
        classes = tuple(m[0].stack(m) if m[0].stacks else m[0] for _, m in found.values())
        assign(self, classes=classes, table=np.array(table, np.int32).tobytes())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "sets" in state:  # pickled with an entry per slice
            state = vars(Product(list(zip(state["sets"], state["lengths"], strict=True))))
        assign(self, **state)

    def _columns(self) -> np.ndarray:
        return np.frombuffer(self.table, np.int32).reshape(-1, 2).T

    @property
    def lengths(self) -> tuple[int, ...]:
        """The length of each slice."""
        return tuple(self._columns()[1].tolist())

    @property
    def sets(self) -> tuple[Set | None, ...]:
        """The set of each slice."""
        members = [s.unstack() if s.stacks else itertools.repeat(s) for s in self.classes]
        return tuple(None if k < 0 else next(members[k]) for k in self._columns()[0].tolist())

    def _members(self) -> Iterator[tuple[Set, np.ndarray]]:
        """Each class, with the entries of its slices as a `(count, length)` array."""
        numbers, lengths = self._columns()
        starts = np.cumsum(lengths) - lengths
        for number, member in enumerate(self.classes):
            own = np.flatnonzero(numbers == number)
            yield member, (starts[own, None] + np.arange(lengths[own[0]])).astype(np.int32)

    @property
    def separable(self) -> bool:
        return all(member.separable for member in self.classes)

    def cones(self, size: int) -> list[tuple[Set, np.ndarray]]:
        found = []
        for member, index in self._members():
            if isinstance(member, Product):
                for cone, inner in member.cones(index.shape[1]):
                    found.append((cone, index[:, inner].reshape(-1, inner.shape[1])))
            elif not member.separable:
                found.append((member, index))
        return found

    def claims(self) -> Iterator[Claim]:
        total = int(self._columns()[1].sum())
        yield "lengths", (total,), None, total
        for member, index in self._members():
            length = index.shape[1]
            member.check_size(length)
            one = next(member.unstack()) if member.stacks else member
            for name, shape, count, size in one.claims():
                if size not in (None, length):
                    raise ValueError(
                        f"{name} has shape {shape}, but its slice from entry {index[0, 0]} has "
                        f"shape {(length,)}"
                    )
                yield name, shape, count, None

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        for member in self.classes:
            yield from member.rules()

    def in_columns(self) -> Self:
        return replace(self, classes=tuple(member.in_columns() for member in self.classes))

    @property
    def has_functions(self) -> bool:
        return any(member.has_functions for member in self.classes)

    def closed(self, size: int, dtype: np.dtype, strict: bool) -> Self:
        classes = (own.closed(index.shape[1], dtype, strict) for own, index in self._members())
        return replace(self, classes=tuple(classes))

    def bounds(self) -> Bounds:
        return self._joined(0, -np.inf), self._joined(1, np.inf)

    def _joined(self, side: int, absent: float) -> Array | None:
        pieces = [(member.bounds()[side], index) for member, index in self._members()]
        given = [(piece, index) for piece, index in pieces if piece is not None]
        if not given:
            return None
        count = max(jnp.atleast_2d(piece).shape[1] for piece, _ in given)
        dtype = jnp.result_type("float32", *(piece for piece, _ in given))
        out = jnp.full((self._columns()[1].sum(), count), absent, dtype)
        for piece, index in given:
            out = put_slices(out, index, jnp.broadcast_to(piece, (*index.shape, count)))
        return out

    def project(self, u: Array) -> Array:
        bounded = clip(u, self.bounds()).astype(u.dtype)
        return self._over_cones(lambda cone, part: cone.project(part), bounded)

    def pool(self, values: Array) -> Array:
        return self._over_cones(lambda cone, part: cone.pool(part), values)

    def _over_cones(self, apply: Callable[[Set, Array], Array], x: Array) -> Array:
        """Replace each slice whose entries are tied together by `apply(its set, the slice)`."""
        for cone, index in self.cones(len(x)):
            parts = take_slices(x, index)
            x = put_slices(x, index, jax.vmap(apply, (0 if cone.stacks else None, 0))(cone, parts))
        return x


def _run(index: np.ndarray) -> slice | None:
    """The entries as a slice, if they follow one another."""
    first, last = int(index[0, 0]), int(index[-1, -1])
    return slice(first, last + 1) if last - first + 1 == index.size else None


def take_slices(x: Array, index: np.ndarray) -> Array:
    """`x[index]`."""
    run = _run(index)
    return x[index] if run is None else x[run].reshape(*index.shape, *x.shape[1:])


def put_slices(x: Array, index: np.ndarray, parts: Array) -> Array:
    if (run := _run(index)) is None:
        return x.at[index].set(parts, unique_indices=True)
    parts = parts.reshape(index.size, *x.shape[1:]).astype(x.dtype)
    # XLA would fuse an update in place with the projection, which reads what it has overwritten.
    return jnp.concatenate([x[: run.start], parts, x[run.stop :]])
