"""The lanes of a batch, mapped once around a solve's steps and inside its loops."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu, on_one
from jaxblock._tree import (
    BATCHED,
    LANES_LAST,
    REPEATED,
    any_lane,
    over_lanes,
    pytree,
    select,
    static,
    varying,
)
from jaxblock.core.lanes.layout import Value, lanes_last
from jaxblock.linalg.ell import take
from jaxblock.linalg.vectors import joined

T = TypeVar("T")

# From this many lanes a step is much cheaper for each, and a CPU gains by regrouping them.
MANY = 16
# A chunk is at most this wide, and its largest array has at most about this many entries.
_WIDTH, _ENTRIES = 32, 2**16
# XLA splits a step's kernels between threads from about this many entries, too few to gain by it.
_UNSPLIT = 2**14
# The fewest lanes that fill a vector register.
_VECTOR = 8


class Mapped(NamedTuple):
    """An array with a leading axis of lanes. All other arrays are the same in every lane."""

    array: Any


@pytree
class Packed:
    """A tree of arrays as one, which takes one kernel to write, gather or scatter."""

    array: Any
    structure: Any = static()
    types: tuple[jax.ShapeDtypeStruct, ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed | None":
        leaves, structure = jax.tree.flatten(tree)
        if not leaves:
            return None
        types = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
        dtype = max((a.dtype for a in leaves), key=lambda d: (d.kind == "f", d.itemsize))
        return cls(joined([a.ravel().astype(dtype) for a in leaves]), structure, types)

    def opened(self) -> Any:
        ends = np.cumsum([t.size for t in self.types]).tolist()
        return self.structure.unflatten(
            self.array[end - t.size : end].reshape(t.shape).astype(t.dtype)
            for t, end in zip(self.types, ends, strict=True)
        )


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)


def opened(tree: T) -> T:
    """One lane's tree, with nothing `Packed`."""
    return jax.tree.map(lambda a: a.opened() if _is_packed(a) else a, tree, is_leaf=_is_packed)


def packed_like(like: Any, tree: T) -> T:
    """One lane's tree, `Packed` wherever `like` is."""
    return jax.tree.map(
        lambda a, b: Packed.of(b) if _is_packed(a) else b, like, tree, is_leaf=_is_packed
    )


def _is_mapped(node: Any) -> bool:
    return isinstance(node, Mapped)


def unwrapped(tree: T) -> T:
    """The tree with the array of each `Mapped`."""
    return jax.tree.map(lambda a: a.array if _is_mapped(a) else a, tree, is_leaf=_is_mapped)


@dataclass(frozen=True)
class Lanes:
    """`size` is None for a single solve."""

    size: int | None = None

    @property
    def many(self) -> bool:
        return (self.size or 0) >= MANY

    @property
    def chunked(self) -> bool:
        """On an accelerator, and where lanes may be sharded, the widest program is the best."""
        return self.many and on_cpu() and on_one()

    def pack(self, tree: T, small: bool = False) -> T:
        """One lane's tree, as a loop is to carry it. One that is `small` is always packed."""
        return Packed.of(tree) if self.chunked or small else tree  # type: ignore[return-value]

    def map(self, f: Callable[..., T], *arguments: Any) -> T:
        """`f` in each lane. A result is `Mapped` only if it differs between lanes."""
        leaves, structure = jax.tree.flatten(arguments, is_leaf=_is_mapped)
        if not any(map(_is_mapped, leaves)):
            return f(*arguments)
        found: list[Any] = []

        def lane(arrays: list[Any]) -> tuple[list[Any], list[Any]]:
            results, shape = jax.tree.flatten(f(*jax.tree.unflatten(structure, arrays)))
            own = next(a for a, leaf in zip(arrays, leaves, strict=True) if _is_mapped(leaf))
            found[:] = shape, varying(own, results)
            pairs = list(zip(results, found[1], strict=True))
            return [a for a, m in pairs if m], [a for a, m in pairs if not m]

        axes = [0 if _is_mapped(leaf) else None for leaf in leaves]
        with BATCHED.entered():
            mapped, shared = map(iter, jax.vmap(lane, (axes,), (0, None))(unwrapped(leaves)))
        return found[0].unflatten(Mapped(next(mapped)) if m else next(shared) for m in found[1])

    def one(self, tree: T) -> T:
        """The tree with one lane's shape in place of each `Mapped`."""

        def lane(a: Any) -> Any:
            return jax.ShapeDtypeStruct(a.array.shape[1:], a.array.dtype) if _is_mapped(a) else a

        return jax.tree.map(lane, tree, is_leaf=_is_mapped) if self.size else tree

    def spread(self, tree: T) -> T:
        """The tree with every array `Mapped`, as a loop must carry it."""

        def one(a: Any) -> Any:
            return a if _is_mapped(a) else Mapped(jnp.broadcast_to(a, (self.size, *jnp.shape(a))))

        return tree if self.size is None else jax.tree.map(one, tree, is_leaf=_is_mapped)

    def loop(
        self,
        priority: Callable[[Any, T], Array],
        body: Callable[[Any, T], T],
        fixed: Any,
        carry: T,
        stepping: bool = False,
    ) -> T:
        """In each lane, `carry = body(fixed, carry)` while `priority(fixed, carry)` is positive.

        A CPU takes the lanes of the highest priority, a chunk at a time, so a slow lane holds up no
        others. A `stepping` body is elementwise work and products with matrices, which gain from
        the lane axis being last.
        """

        def priorities(carry: T) -> Array:
            return unwrapped(self.map(priority, fixed, carry))

        def masked(fixed: Any, old: T) -> T:
            return select(priority(fixed, old) > 0, body(fixed, old), old)

        def turn(carry: T) -> T:
            if self.size is None:
                return body(fixed, carry)
            if self.chunked:
                return self._chunk(priorities(carry), body, fixed, carry, stepping)
            return self.spread(self.map(masked, fixed, carry))

        def going(carry: T) -> Array:
            # Under a further `vmap`, JAX keeps a single solve's carry once it has ended.
            return (
                priorities(carry) > 0
                if self.size is None
                else any_lane(over_lanes(jnp.any, priorities(carry) > 0))
            )

        return jax.lax.while_loop(going, turn, carry)

    def _chunk(self, priorities: Array, body: Any, fixed: Any, carry: T, stepping: bool) -> T:
        leaves, structure = jax.tree.flatten((fixed, carry), is_leaf=_is_mapped)
        nodes = jax.tree.leaves((fixed, carry), is_leaf=lambda a: _is_mapped(a) or _is_packed(a))
        shapes = [a.array.shape[1:] for a in nodes if _is_mapped(a)]
        shapes += [t.shape for a in nodes if _is_packed(a) for t in a.types]
        own = max(map(math.prod, shapes))
        # A large shared matrix is read once for each chunk.
        room = max(_ENTRIES, *(0 if _is_mapped(a) else jnp.size(a) for a in leaves))
        widest = _WIDTH if stepping and own * _WIDTH <= _UNSPLIT else _WIDTH // 2
        most = max(1, min(len(priorities), widest, room // own))
        width = most - most % _VECTOR or most
        urgency, lanes = jax.lax.top_k(priorities.astype(jnp.float32), width)
        # A short chunk is filled with copies of its first lane, which are then dropped.
        source = jnp.where(urgency > 0, lanes, lanes[0])
        target = jnp.where(urgency > 0, lanes, len(priorities))
        chunk = [Mapped(take(a.array, source)) if _is_mapped(a) else a for a in leaves]
        matrices = any(len(shape) > 2 and min(shape[-2:]) > 1 for shape in shapes)
        if stepping and width >= _VECTOR and not matrices:
            values = [
                Value(jnp.moveaxis(a.array, 0, -1), True) if _is_mapped(a) else Value(a, False)
                for a in chunk
            ]
            with BATCHED.entered(), LANES_LAST.entered(), REPEATED.entered():
                results = lanes_last(
                    lambda *a: body(*jax.tree.unflatten(structure, a)), values, width
                )
            new = [jnp.moveaxis(v.array, -1, 0) if v.mapped else v.array for v in results]
        else:
            new = jax.tree.leaves(self.map(body, *jax.tree.unflatten(structure, chunk)))
        old, shape = jax.tree.flatten(carry)
        return jax.tree.unflatten(
            shape,
            [
                a.at[target].set(b, mode="drop", wrap_negative_indices=False)
                for a, b in zip(old, new, strict=True)
            ],
        )
