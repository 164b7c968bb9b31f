"""The multifrontal `K = L S L'` of a sparse quasi-definite matrix, with `S` a diagonal of signs.

A front `[[s F, C'], [C, R]]` has a positive definite `F = G G'` and one sign `s`. With
`W = C G^-T` it keeps `T = [G^-1; -s W G^-1]`, and adds `R - s W W'` to its parent front. Only lower
triangles are read or passed on.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import pytree, static
from jaxblock.linalg.ell import take
from jaxblock.linalg.lapack import eye, inverse_cholesky
from jaxblock.linalg.operators import matmul


@pytree
class Tier:
    """Fronts with p pivots and q later rows. Most tables are `(rounds, width, p or q)`."""

    offset: int = static()  # of the first front in the storage
    first: int = static()  # the place of the first pivot in a vector
    lower: np.ndarray  # `(3, entries)`: the slot, i and j of each in a round's lower triangles
    signs: np.ndarray  # of the pivots; 0 for padding
    boundary: np.ndarray  # the later rows' places in a vector
    row_signs: np.ndarray
    rows: np.ndarray  # entry ij of the update goes to storage[rows[i] + cols[j]], or its mirror
    cols: np.ndarray


@pytree
class Schedule:
    tiers: tuple[Tier, ...]
    place: np.ndarray  # of each node in a vector
    storage: int = static()
    length: int = static()


def added(array: Array, index: Array | np.ndarray, values: Array) -> Array:
    at = array.at[index.ravel()]
    return at.add(values.ravel(), mode="drop", wrap_negative_indices=False)


def factorise(schedule: Schedule, storage: Array, guard: Array) -> tuple[Array, ...]:
    """Each tier's `T`, for the matrix whose entries were added to `storage`.

    A pivot is a difference of sums. It is moved away from zero by `guard` times those sums, which
    outweighs their rounding, so that dependent rows leave no pivot of the wrong sign.
    """

    def eliminate(tier: Tier, storage: Array) -> tuple[Array, Array]:
        (rounds, width, p), q = tier.signs.shape, tier.boundary.shape[-1]
        size = width * (p + q) ** 2

        def one(storage: Array, k: Array) -> tuple[Array, Array]:
            tables = tier.signs, tier.row_signs, tier.rows, tier.cols
            signs, row_signs, rows, cols = (take(table, k) for table in tables)
            front = jax.lax.dynamic_slice_in_dim(storage, tier.offset + k * size, size)
            front, s = front.reshape(width, p + q, p + q), signs[:, :1, None].astype(storage.dtype)
            padding = (signs == 0)[..., None] * eye(p, storage.dtype)
            inverse = inverse_cholesky(s * front[:, :p, :p] + padding)
            if not q:
                return storage, inverse
            W = matmul(front[:, p:, :p], inverse.mT)
            slot, i, j = tier.lower
            first, second = slot * q + i, slot * q + j
            moved = guard * (i == j) * take(row_signs.ravel(), first)
            update = take(front.ravel(), (slot * (p + q) + p + i) * (p + q) + p + j)
            update += (moved - take(s.ravel(), slot)) * take(matmul(W, W.mT).ravel(), first * q + j)
            places = (
                take(rows.ravel(), a) + take(cols.ravel(), b)
                for a, b in ((first, second), (second, first))
            )
            storage = added(storage, jnp.maximum(*places), update)
            return storage, jnp.concatenate([inverse, -s * matmul(W, inverse)], axis=1)

        return jax.lax.scan(one, storage, jnp.arange(rounds, dtype=jnp.int32))

    factors = []
    for tier in schedule.tiers:
        storage, T = eliminate(tier, storage)
        factors.append(T)
    return tuple(factors)


def solve(
    schedule: Schedule, factors: tuple[Array, ...], r: Array, definite: Array | bool
) -> Array:
    """`(L S L')^-1 r`, or if `definite`, `(L L')^-1 r`.

    The vector has two halves: the right side, which becomes the solution, and `L^-1` of it.
    """
    length = schedule.length

    def substitute(v: Array, tier: Tier, T: Array, forward: bool) -> Array:
        rounds, width, p = tier.signs.shape
        own = np.arange(width * p, dtype=np.int32).reshape(width, p)

        def one(k: Array, v: Array) -> Array:
            k = k if forward else rounds - 1 - k
            start = tier.first + k * width * p
            index = jnp.hstack([length + start + own, take(tier.boundary, k)])
            if forward:
                pivots = jax.lax.dynamic_slice_in_dim(v, start, width * p).reshape(width, p, 1)
                real = jnp.hstack([np.ones(own.shape, bool), take(tier.row_signs, k) != 0])
                return added(
                    v,
                    index if on_cpu() else jnp.where(real, index, len(v)),
                    matmul(take(T, k), pivots),
                )
            known = take(v, index)
            signed = (np.arange(index.shape[1]) < p) & jnp.logical_not(definite)
            known = jnp.where(signed, take(tier.signs, k)[:, :1] * known, known)
            pivots = matmul(known[:, None, :], take(T, k))
            return jax.lax.dynamic_update_slice_in_dim(v, pivots.ravel(), start, 0)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(rounds), one, v)

    v = added(jnp.zeros(2 * length, r.dtype), schedule.place, r)
    pairs = list(zip(schedule.tiers, factors, strict=True))
    for tier, T in pairs:
        v = substitute(v, tier, T, True)
    for tier, T in pairs[::-1]:
        v = substitute(v, tier, T, False)
    return take(v, schedule.place)
