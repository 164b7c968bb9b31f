"""Natural units for each variable, found from the matrices alone.

The data is never rescaled. The methods take steps `tau = t * weights` in the caller's units, which
is the same iteration as on equilibrated data; row scales cancel in the block solves.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import any_lane, pytree
from jaxblock.core.standard_form import Part, Rows, Standard, each_rows, map_rows
from jaxblock.linalg.operators import Dense, sum_blocks
from jaxblock.linalg.reductions import fold, largest, total

_GEOMETRIC_PASSES = 50

Columns = tuple[Array, ...]


@pytree
class Scaling:
    """`weights` is the square of each variable's unit, for every part.

    `rows` is the norm of each row in those units. Both have one column where the blocks share a
    matrix that is factorised.
    """

    weights: Columns
    rows: Rows


def equilibrate(std: Standard) -> Scaling:
    """Even out the logarithms of the entries, then the norms of the rows and columns.

    The first stage undoes any choice of units; the second keeps tiny entries from counting much.
    It is done once, because repeating it drives the weights apart without limit on most sparse
    patterns.
    """
    squares = std.map(lambda M: M.map(jnp.square))

    def row_squares(weights: Columns) -> Rows:
        return jax.tree.map(lambda r: jnp.where(r > 0, r, 1), squares.apply(weights))

    def even_norms(logs: Columns) -> Columns:
        inverse = jax.tree.map(jnp.reciprocal, row_squares(tuple(map(jnp.exp, logs))))
        return tuple(1 / jnp.where(s > 0, s, 1) for s in _column_sums(squares, inverse))

    logs = _geometric(std)
    own = tuple(map(_unconstrained, std.own, _levelled(std, even_norms(logs), logs)))
    rows = row_squares(own)
    slacks = tuple(_slack_weights(s, std.slack_rows(s, rows)) for s in std.slacks)
    return Scaling(own + slacks, jax.tree.map(jnp.sqrt, rows))


def _geometric(std: Standard) -> Columns:
    """Log weights from ridge regression on the logarithms of the nonzero entries.

    A very sparse matrix can be fitted exactly, by weights that mean nothing. The ridge keeps the
    caller's units when the entries of a row are alike, and fades as they spread.
    """
    present = std.map(lambda M: M.map(lambda a: (a != 0).astype(a.dtype)))
    logs = std.map(lambda M: M.map(lambda a: 2 * jnp.log(jnp.where(a != 0, jnp.abs(a), 1))))
    ones = tuple(jnp.ones((part.size, 1), std.dtype) for part in std.own)
    row_counts, row_logs = present.apply(ones), logs.apply(ones)
    row_ones = jax.tree.map(lambda r: jnp.ones_like(r[:, :1]), row_counts)
    counts, column_logs = _column_sums(present, row_ones), _column_sums(logs, row_ones)

    def mean(fixed: Array, moving: Any, count: Array) -> Array:
        return -(fixed + moving) / jnp.where(count > 0, count, 1)

    squares = logs.map(lambda M: M.map(jnp.square)).apply(ones)
    scatter = each_rows(lambda a, b, n: a + b * mean(b, 0, n), squares, row_logs, row_counts)
    spread, entries = fold(std.dtype, total(scatter), total(jax.tree.leaves(row_counts)))
    ridge = 0.08 / jnp.maximum(spread / jnp.maximum(entries, 1), 4)
    counts = tuple(count + ridge for count in counts)

    def alternate(columns: Columns) -> Columns:
        rows = map_rows(mean, row_logs, present.apply(columns), row_counts)
        return tuple(map(mean, column_logs, _column_sums(present, rows), counts))

    return _iterate(alternate, tuple(map(jnp.zeros_like, counts)), _GEOMETRIC_PASSES, 0.1)


def _column_sums(std: Standard, rows: Rows) -> Columns:
    """`B' rows`, averaged wherever the scaling must keep a cone or a shared factor."""

    def sums(part: Part) -> Array:
        values = part.pool(std.adjoint(part, rows))
        shared = any(M is not None and M.shared for M in (part.D, part.Q))
        return sum_blocks(values) / values.shape[1] if shared else values

    return tuple(map(sums, std.own))


def _iterate(step: Callable[[Columns], Columns], start: Columns, most: int, enough: float) -> Any:
    def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, old, change = carry
        new = step(old)
        (moved,) = fold(change.dtype, largest(map(jnp.subtract, new, old)))
        # A lane that has settled stays put, so that its scaling is that of a single solve.
        new = tuple(jnp.where(change > enough, a, b) for a, b in zip(new, old, strict=True))
        return count + 1, new, jnp.where(change > enough, moved, 0)

    return jax.lax.while_loop(
        lambda carry: any_lane(carry[2] > enough) & (carry[0] < most),
        body,
        (0, start, jnp.asarray(jnp.inf, start[0].dtype)),
    )[1]


def _levelled(std: Standard, weights: Columns, logs: Columns) -> Columns:
    """Take back the boost that a group with no rows of its own gets from its short columns.

    A diagonal `A` keeps it: such a group acts as the slack of the linking rows, and should weigh
    as much as all the blocks in them.
    """
    boosts = [jnp.log(w) - log for w, log in zip(weights, logs, strict=True)]
    usual = [b for part, b in zip(std.own, boosts, strict=True) if part.D is not None]
    if not usual:
        return weights
    level = sum(b.sum() for b in usual) / sum(b.size for b in usual)
    return tuple(
        w * jnp.exp(level - boost.mean()) if part.D is None and isinstance(part.A, Dense) else w
        for part, w, boost in zip(std.own, weights, boosts, strict=True)
    )


def _unconstrained(part: Part, weights: Array) -> Array:
    """Variables that appear in no row take their units from `Q`."""
    if part.Q is None or part.A is not None or part.D is not None:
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
    return row_squares * jnp.where(any_lane(loose), 1, 1e-6).astype(row_squares.dtype)
