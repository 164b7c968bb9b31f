"""Equilibration: a natural unit for each variable, found from the matrices alone.

The data is never rescaled. The methods use the penalty `sigma * weights` in the caller's units,
which is the same iteration as on equilibrated data; row scales cancel in the block solves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import any_lane, packed, pytree
from jaxblock.core.standard_form import Part, Rows, Standard, Vectors, map_rows
from jaxblock.linalg.operators import Dense, Scale, sum_blocks
from jaxblock.linalg.reductions import fold, largest

_MAX_PASSES = 50
# A very sparse matrix can be fitted exactly, by weights that mean nothing. This much weight on the
# caller's own units prevents that.
_RIDGE = 0.01
# The caller's units are kept if the columns' squared lengths spread this many times less in them.
_MISLED = 10
# The weight of the slack of a range whose bounds are equal, beside that of its row.
_EQUALITY = 1e-6


@pytree
class Scaling:
    """`weights` is the square of each variable's unit, for every part.

    `rows` is the norm of each row in those units. Both have one column where the blocks share a
    matrix that is factorised.
    """

    weights: Vectors
    rows: Rows


def equilibrate(std: Standard) -> Scaling:
    """Curtis-Reid scaling, then one Sinkhorn-Knopp pass on the 2-norms.

    The first undoes any choice of units; the second keeps tiny entries from counting much. It is
    done once, because repeating it drives the weights apart without limit on most sparse patterns.

    Tiny entries can mislead the first: along a chain of dynamics `exp(A dt)` its units drift by
    many orders. The pass then starts from the caller's own, which leave the columns more alike.
    """
    squares = std.map(lambda M: M.map(jnp.square))

    def row_squares(weights: Vectors) -> Rows:
        return jax.tree.map(lambda r: jnp.where(r > 0, r, 1), squares.apply(weights))

    def balanced(logs: Vectors) -> tuple[Vectors, Array]:
        """The pass from these units, and the ratio of their longest column to their shortest."""
        start = tuple(map(jnp.exp, logs))
        sums = _column_sums(squares, jax.tree.map(jnp.reciprocal, row_squares(start)))
        lengths = [s * own for s, own in zip(sums, start, strict=True)]
        inverses = (jnp.where(s != 0, 1 / own, 0) for s, own in zip(sums, lengths, strict=True))
        longest, inverse = fold(std.dtype, largest(lengths), largest(inverses))
        return sums, longest * inverse

    fitted = _curtis_reid(std)
    factors = np.array([1, 0], std.dtype)
    sums, spread = jax.vmap(lambda k: balanced(tuple(k * own for own in fitted)))(factors)
    misled = _MISLED * spread[1] < jnp.where(jnp.isnan(spread[0]), jnp.inf, spread[0])
    logs = tuple(jnp.where(misled, 0, own) for own in fitted)
    sums = tuple(jnp.where(misled, both[1], both[0]) for both in sums)
    weights = tuple(1 / jnp.where(s > 0, s, 1) for s in sums)
    own = tuple(map(_unconstrained, std.own, _levelled(std, weights, logs)))
    rows = row_squares(own)
    slacks = tuple(_slack_weights(s, _alike(std, s, std.slack_rows(s, rows))) for s in std.slacks)
    return Scaling(own + slacks, jax.tree.map(jnp.sqrt, rows))


def _curtis_reid(std: Standard) -> Vectors:
    """The `v` of `min sum_ij (log B_ij^2 + r_i + v_j)^2 + ridge |v|^2`, over the nonzero entries.

    `r` and `v` are minimised in turn, until no entry of `v` moves by more than 0.1.
    """
    present = std.map(lambda M: M.map(lambda a: (a != 0).astype(a.dtype)))
    logs = std.map(lambda M: M.map(lambda a: 2 * jnp.log(jnp.where(a != 0, jnp.abs(a), 1))))
    ones = tuple(jnp.ones((part.size, 1), std.dtype) for part in std.own)
    row_counts, row_logs = present.apply(ones), logs.apply(ones)
    row_ones = jax.tree.map(lambda r: jnp.ones_like(r[:, :1]), row_counts)
    counts, column_logs = _column_sums(present, row_ones), _column_sums(logs, row_ones)

    def alternate(carry: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        old, (passes, change) = carry
        sums = row_logs, present.apply(old), row_counts
        r = map_rows(lambda fixed, moving, n: -(fixed + moving) / jnp.maximum(n, 1), *sums)
        # Under `vmap` a lane that has settled stays put, so its scaling is that of a single solve.
        new = tuple(
            jnp.where(change > 0.1, -(fixed + moving) / (n + _RIDGE), v)
            for fixed, moving, n, v in zip(
                column_logs, _column_sums(present, r), counts, old, strict=True
            )
        )
        (change,) = fold(std.dtype, largest(map(jnp.subtract, new, old)))
        return new, packed([passes + 1, change], std.dtype)

    return jax.lax.while_loop(
        lambda carry: any_lane((carry[1][0] < _MAX_PASSES) & (carry[1][1] > 0.1)),
        alternate,
        (tuple(map(jnp.zeros_like, counts)), jnp.array([0, jnp.inf], std.dtype)),
    )[0]


def _column_sums(std: Standard, rows: Rows) -> Vectors:
    """`B' rows`, averaged wherever the scaling must keep a cone or a shared factor."""

    return tuple(_alike(std, part, part.pool(std.adjoint(part, rows))) for part in std.own)


def _alike(std: Standard, part: Part, values: Array) -> Array:
    """The mean over the blocks, if they share a factor. A diagonal one beside a `T` need not."""
    if part.group == len(std.own):
        return values
    own = std.own[part.group]
    diagonal = isinstance(own.D, Scale) or std.shapes[part.group].rows == 1
    if diagonal and own.Q is None and std.borders and std.borders[part.group]:
        return part.full(values)
    shared = any(M is not None and M.shared for M in (own.D, part.Q))
    return sum_blocks(values) / values.shape[1] if shared else values


def _levelled(std: Standard, weights: Vectors, logs: Vectors) -> Vectors:
    """Give a group with no `D` the same mean `log(weights) - logs` as the groups that have one.

    Its columns look short only because the linking rows are long. Only a dense `A` is treated so:
    a group with a diagonal one is the slack of those rows, and should outweigh each block in them.
    """
    gains = [(jnp.log(w) - log).mean() for w, log in zip(weights, logs, strict=True)]
    usual = [gain for part, gain in zip(std.own, gains, strict=True) if part.D is not None]
    return tuple(
        w * jnp.exp(sum(usual) / len(usual) - gain)
        if usual and not part.in_blocks and isinstance(part.A, Dense)
        else w
        for part, w, gain in zip(std.own, weights, gains, strict=True)
    )


def _unconstrained(part: Part, weights: Array) -> Array:
    """Variables that appear in no row take their units from `Q`."""
    if part.Q is None or part.A is not None or part.in_blocks:
        return weights
    diagonal = part.pool(part.Q.diagonal())
    return 1 / jnp.where(diagonal > 0, diagonal, 1)


def _slack_weights(slack: Part, row_squares: Array) -> Array:
    """A slack weighs as much as its row, or next to nothing if the row is really an equality."""
    lower, upper = slack.bounds()
    if lower is None or upper is None:
        return row_squares
    loose = lower != upper
    if row_squares.shape[1] == 1:
        loose = loose.any(axis=1, keepdims=True)
    return row_squares * jnp.where(any_lane(loose), 1, _EQUALITY).astype(row_squares.dtype)
