"""One vector over all groups of blocks.

A `Space` lists the `(n, N)` pieces that make up its vectors. Where it is `flat`, a vector is one
array, so an update or a reduction is one kernel however many groups there are. A large or sharded
problem keeps an array for each piece, which stays `(n, 1)` or a scalar where the blocks share it.
The arithmetic reads the same for both.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import BATCHED, LANES_LAST, pytree, static


class Space(NamedTuple):
    shapes: tuple[tuple[int, int], ...]
    flat: bool
    dtype: np.dtype

    @property
    def layout(self) -> list[tuple[int, ...]]:
        """The full shape of each of a vector's arrays."""
        return [(sum(n * count for n, count in self.shapes),)] if self.flat else [*self.shapes]

    def join(self, pieces: Iterable[Any]) -> "Vector":
        """The vector with these pieces, each of which may broadcast. None stands for 0."""
        given = [0 if piece is None else piece for piece in pieces]
        if self.flat and all(np.isscalar(piece) and piece == given[0] for piece in given):
            return Vector((jnp.asarray(given[0], self.dtype),), self)
        arrays = [jnp.asarray(piece, self.dtype) for piece in given]
        pairs = zip(arrays, self.shapes, strict=True)
        if not self.flat:
            return Vector(tuple(a if n else a.reshape(-1, 1)[:0] for a, (n, _) in pairs), self)
        return Vector((joined([jnp.broadcast_to(*pair).ravel() for pair in pairs]),), self)

    def filled(self, value: float = 0.0) -> "Vector":
        return Vector(tuple(jnp.full(shape, value, self.dtype) for shape in self.layout), self)

    def followed_by(self, other: "Space") -> "Space":
        return self._replace(shapes=self.shapes + other.shapes)


def joined(arrays: Sequence[Array]) -> Array:
    """The concatenation of arrays with one axis."""
    arrays = [a for a in arrays if len(a)] or arrays[:1]
    # Behind an axis of lanes, XLA gives each operand of a long concatenation a kernel of its own,
    # which is the quickest to run. It fuses up to eight along an axis that is not the last.
    if LANES_LAST or not BATCHED or len(arrays) == 1 or sum(map(len, arrays)) < 128:
        return jnp.concatenate(arrays)
    if len(arrays) > 8:
        return jnp.concatenate([joined(arrays[k : k + 8]) for k in range(0, len(arrays), 8)])
    return jnp.concatenate([a[:, None] for a in arrays])[:, 0]


def elementwise(f: Callable[..., Any]) -> Callable[..., "Vector"]:
    """`f` for vectors of one space, and for scalars."""

    def apply(*arguments: Any) -> "Vector":
        like = next(a for a in arguments if isinstance(a, Vector))
        lists = (a.arrays if isinstance(a, Vector) else [a] * len(like.arrays) for a in arguments)
        return Vector(tuple(map(f, *lists)), like.space)

    return apply


def _reflected(f: Callable[[Any, Any], Any]) -> Callable[..., "Vector"]:
    return elementwise(lambda a, b: f(b, a))


@pytree
class Vector:
    """`stack` gives it a leading axis, which indexing takes away."""

    arrays: tuple[Array, ...]
    space: Space = static()

    __array_ufunc__ = None
    __add__ = __radd__ = elementwise(operator.add)
    __mul__ = __rmul__ = elementwise(operator.mul)
    __and__ = __rand__ = elementwise(operator.and_)
    __or__ = __ror__ = elementwise(operator.or_)
    __sub__, __rsub__ = elementwise(operator.sub), _reflected(operator.sub)
    __truediv__, __rtruediv__ = elementwise(operator.truediv), _reflected(operator.truediv)
    __neg__, __invert__ = elementwise(operator.neg), elementwise(operator.invert)
    __lt__, __le__ = elementwise(operator.lt), elementwise(operator.le)
    __gt__, __ge__ = elementwise(operator.gt), elementwise(operator.ge)
    __abs__ = elementwise(abs)

    def __getitem__(self, k: int) -> "Vector":
        return Vector(tuple(a[k] for a in self.arrays), self.space)

    def full(self) -> "Vector":
        """The same vector with nothing left to broadcast, as a loop must carry it."""
        pairs = zip(self.arrays, self.space.layout, strict=True)
        arrays = (jnp.broadcast_to(a, (*a.shape[: -len(shape)], *shape)) for a, shape in pairs)
        return Vector(tuple(arrays), self.space)

    def astype(self, dtype: Any) -> "Vector":
        space = self.space._replace(dtype=np.dtype(dtype))
        return Vector(tuple(a.astype(dtype) for a in self.arrays), space)

    def pieces(self, full: bool = True) -> tuple[Array, ...]:
        """The `(n, N)` arrays. Unless `full`, those that the blocks share may be `(n, 1)`."""
        if not self.space.flat:
            pairs = zip(map(jnp.atleast_2d, self.arrays), self.space.shapes, strict=True)
            return tuple(jnp.broadcast_to(a, (n, N if full else a.shape[1])) for a, (n, N) in pairs)
        whole, ends = self.full().arrays[0], np.cumsum([n * N for n, N in self.space.shapes])
        return tuple(
            jax.lax.slice_in_dim(whole, end - n * N, end).reshape(n, N)
            for end, (n, N) in zip(ends.tolist(), self.space.shapes, strict=True)
        )

    def replaced(self, pieces: dict[int, Any]) -> "Vector":
        """The vector with other values in some pieces."""
        if not pieces:
            return self
        return self.space.join(pieces.get(k, old) for k, old in enumerate(self.pieces(False)))

    def split(self, count: int) -> tuple["Vector", "Vector"]:
        """The first `count` pieces, and the others."""
        shapes = self.space.shapes
        head, tail = (self.space._replace(shapes=own) for own in (shapes[:count], shapes[count:]))
        if not self.space.flat:
            return Vector(self.arrays[:count], head), Vector(self.arrays[count:], tail)
        whole, end = self.full().arrays[0], head.layout[0][0]
        return Vector((whole[:end],), head), Vector((whole[end:],), tail)


def concatenate(first: Vector, second: Vector) -> Vector:
    space = first.space.followed_by(second.space)
    if not space.flat:
        return Vector(first.arrays + second.arrays, space)
    return Vector((joined([*first.full().arrays, *second.full().arrays]),), space)


def stack(vectors: Sequence[Vector]) -> Vector:
    """The vectors along a new leading axis."""
    rank = 1 if vectors[0].space.flat else 2

    def stacked(*arrays: Array) -> Array:
        shape = jnp.broadcast_shapes((1,) * rank, *map(jnp.shape, arrays))
        return jnp.stack([jnp.broadcast_to(a, shape) for a in arrays])

    return elementwise(stacked)(*vectors)


where, clip = elementwise(jnp.where), elementwise(jnp.clip)
square = elementwise(jnp.square)
maximum, minimum = elementwise(jnp.maximum), elementwise(jnp.minimum)
isfinite, isinf, equal = elementwise(jnp.isfinite), elementwise(jnp.isinf), elementwise(jnp.equal)


def finite(v: Vector) -> Vector:
    """`v`, with 0 for what is not finite."""
    return where(isfinite(v), v, 0)
