"""The rows of a consensus, eliminated before the rows of the blocks that hold the copies.

Let `w` be the diagonal `H^-1` of a block's copies, and `T` their columns in its own rows. Its part
of `S` is

    [ w + delta   w T'                      ]
    [ T w         T w T' + W w_y W' + delta ].

Eliminating the diagonal leaves a matrix `K` of the size of the block's rows, however many columns
are shared. This is the usual Schur complement of two-stage programs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._target import on_cpu, on_one
from jaxblock.linalg.consensus import Copies
from jaxblock.linalg.lapack import eye
from jaxblock.linalg.operators import Dense, matmul, sum_blocks

# A CPU sums over the blocks in turns, with arrays of about this many entries.
_CACHED = 2**18
# `K` is singular in a degenerate scenario. This many guards on the copies keep the sum of the
# inverses accurate in the other directions.
_GUARDS = 100


class Eliminated(NamedTuple):
    """`pivots` and `shares` have a column for each block, and `T` is `(1 or N, m, size)`."""

    pivots: Array  # w + delta
    shares: Array  # w / (w + delta)
    T: Array

    def summed_inverse(self, root: Array) -> Array:
        """The inverse's upper left block, summed over the blocks. `root` is `L^-1` for `K`."""
        (size, count), rows = self.pivots.shape, root.shape[-1]
        in_turns = on_cpu() and on_one()
        width = min(count, max(1, _CACHED // (rows * size))) if in_turns else count

        def added(G: Array, start: Array | int, width: int) -> Array:
            L, T, shares = (
                a if len(a) in (1, width) else jax.lax.dynamic_slice_in_dim(a, start, width)
                for a in (root, self.T, self.shares.T)
            )
            E = matmul(L, T) * shares[:, None, :]
            return G + jnp.einsum("imk,iml->kl", E, E, precision="highest")

        # The first turn takes the blocks that are left over.
        first = (count - 1) % width + 1
        G = added(sum_blocks(1 / self.pivots) * eye(size, root.dtype), 0, first)
        turns = (count - first) // width
        if turns:
            G = jax.lax.fori_loop(0, turns, lambda k, G: added(G, first + k * width, width), G)
        return G[None]

    def solve(self, K: Callable[[Array], Array], link: Array, own: Array) -> tuple[Array, Array]:
        """The multipliers of each block's linking rows and own rows, where `K` applies `K^-1`."""
        y = K(own - Dense(self.T).mv(self.shares * link))
        return link / self.pivots - self.shares * Dense(self.T).rmv(y), y


def eliminate(
    tie: Copies, T: Array, inverse: Array, delta: Array, guard: Array
) -> tuple[Eliminated, Array]:
    """Also gives the block's `H^-1` as `K` sees it, with `w delta / (w + delta)` for `w`."""
    w, square = inverse[: tie.size], jnp.square(tie.value)
    delta = delta.reshape(-1, tie.size).T + _GUARDS * guard * square * w
    pivots = square * w + delta
    rest = jnp.vstack([w * delta / pivots, inverse[tie.size :]])
    return Eliminated(pivots, tie.value * w / pivots, T), rest
