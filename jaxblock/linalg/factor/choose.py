"""Choose and build the factor of a Gram matrix `sum_p M_p W_p M_p'`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._target import on_cpu
from jaxblock._tree import cast, pytree, replace, static
from jaxblock.linalg import device
from jaxblock.linalg.consensus import Original, StarFactor
from jaxblock.linalg.factor import low_rank, ordering
from jaxblock.linalg.factor.dense import DiagonalFactor, Factor, IterativeFactor, dense_factor
from jaxblock.linalg.factor.elimination import column_pairs
from jaxblock.linalg.factor.sparse import Symbolic, partitioned_factor, symbolic
from jaxblock.linalg.lowering import Structure, size_class
from jaxblock.linalg.operators import Dense, Flattened, Operator, outer, sum_blocks

# A dense factor whose solve costs no more than starting this many products is not worth improving.
_SMALL = 5
# Bytes per stored entry while a factor is being computed, over those it keeps.
_WORKSPACE = 5


@dataclass(frozen=True, kw_only=True)
class Policy:
    """How linear systems are solved: the options that every method has."""

    linear_solver: str = "auto"
    factor_memory: float = 2**30
    mixed_precision: bool = True
    float64_inside: bool = True

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "cholesky", "cg"):
            raise ValueError(
                f"linear_solver must be 'auto', 'cholesky' or 'cg', not {self.linear_solver!r}"
            )

    def factorises(self, entries: float) -> bool:
        """Whether to factorise, rather than iterate, when the factor has this many entries."""
        if self.linear_solver != "cholesky":
            return self.linear_solver == "auto" and 8 * entries <= self.factor_memory
        if 8 * _WORKSPACE * entries > device.memory():
            raise ValueError(
                f"a Cholesky factor needs {8 * _WORKSPACE * entries / 2**30:.0f} GiB, more than "
                "this machine has; use linear_solver='auto' or 'cg'"
            )
        return True


@pytree
class Products:
    """The off-diagonal terms `values[first] * values[second] * w[column]` of a sparse Gram."""

    first: Any
    second: Any
    position: Any


@pytree
class GramPlan:
    """`kind` is "diagonal", "star", "dense", "partitioned" or "cg".

    If there are `long` columns, listed for each term, the rest is the plan of the other columns.
    """

    products: tuple[Products | None, ...]
    levels: Symbolic | None
    kind: str = static()
    single: bool = static(default=False)
    dense_terms: tuple[bool, ...] = static(default=())
    long: tuple[Any, ...] = ()

    @property
    def closed_form(self) -> bool:
        """Whether the factor can follow new weights at the cost of a few vector operations."""
        return self.kind in ("diagonal", "star") and not self.long


def plan_gram(
    terms: Sequence[Structure], size: int, columns: int, stacked: bool, policy: Policy
) -> GramPlan:
    """Plan a system with `size` rows and `columns` right sides, each its own matrix if stacked."""
    kinds = [term.kind for term in terms if term.kind != "diagonal"]
    if not kinds or size <= 1:
        return GramPlan((), None, "diagonal")
    if kinds == ["star"]:
        return GramPlan((), None, "star")
    cache: dict[Any, Any] = next((term.cache for term in terms if term.cache is not None), {})
    options = policy.linear_solver, policy.factor_memory, policy.mixed_precision, on_cpu()
    # The cached value keeps the other terms alive, so their ids stay theirs.
    key = (
        tuple((t.kind, id(t.rows), t.width, t.shared) for t in terms),
        size,
        columns,
        stacked,
        options,
    )
    if key not in cache:
        if len(cache) > 8:
            del cache[next(k for k in cache if isinstance(k, tuple) and len(k) == len(key))]
        cache[key] = _plan(terms, size, columns, stacked, policy), [t.rows for t in terms]
    return cache[key][0]


def _plan(
    terms: Sequence[Structure], size: int, columns: int, stacked: bool, policy: Policy
) -> GramPlan:
    long = low_rank.long_columns(list(terms), size)
    if long is None or not policy.factorises(size * sum(map(len, long))):
        return _whole(terms, size, columns, stacked, policy)
    rest, kept = zip(*map(_without, terms, long), strict=True)
    if all(term.kind == "diagonal" for term in rest):
        return GramPlan((), None, "diagonal", long=tuple(long))
    plan = _whole(rest, size, columns, stacked, policy)
    if plan.kind == "cg":
        return plan
    products = tuple(
        p and Products(entries[p.first], entries[p.second], p.position)
        for p, entries in zip(plan.products, kept, strict=True)
    )
    return replace(plan, products=products, single=False, long=tuple(long))


def _without(term: Structure, long: np.ndarray) -> tuple[Structure, Any]:
    """The term without these columns, and the numbers of the entries that it keeps."""
    if term.kind != "sparse":
        return Structure("diagonal") if len(long) else term, None
    kept = np.flatnonzero(~np.isin(term.cols, long)).astype(np.int32)
    if np.bincount(term.cols[kept]).max(initial=0) <= 1:
        return Structure("diagonal"), None
    return term._replace(rows=term.rows[kept], cols=term.cols[kept]), kept


def _whole(
    terms: Sequence[Structure], size: int, columns: int, stacked: bool, policy: Policy
) -> GramPlan:
    iterative = GramPlan((), None, "cg")
    sparse = [term for term in terms if term.kind == "sparse"]
    pairs = sum(float(np.square(np.bincount(term.cols)).sum()) for term in sparse)
    if any(term.kind == "star" for term in terms) or not policy.factorises(pairs):
        return iterative
    flattened = stacked and any(term.flattened for term in sparse)
    if flattened:
        size, columns, stacked = size * columns, 1, False
    matrices, columns = (columns, 1) if stacked else (1, columns)
    entries = [_pairs(term) if term.kind == "sparse" else None for term in terms]
    dense = tuple(term.kind == "dense" for term in terms)

    cost, stored, levels = ordering.step_cost(size**2, 0, columns, 1), size**2, None
    small = ordering.step_cost(0, 0, 0, _SMALL)
    other_work = 10 * columns * sum(len(term.rows) for term in sparse)
    if not any(dense) and (flattened or cost > max(4 * small, other_work)):
        ends = [(t.rows[e[0]], t.rows[e[1]]) for t, e in zip(terms, entries, strict=True) if e]
        rows, cols = map(np.concatenate, zip(*ends, strict=True))
        found, lower = ordering.partition(rows, cols, size, columns)
        if flattened or lower < cost:
            cost, levels = lower, found
            stored = sum(level.entries + level.updates for level in levels)
    if not policy.factorises(stored * matrices):
        return iterative

    plan, locate = (None, lambda i, j: i * size + j) if levels is None else symbolic(levels, size)
    products = tuple(
        e and _products(*e, locate(term.rows[e[0]], term.rows[e[1]]))
        for term, e in zip(terms, entries, strict=True)
    )
    single = policy.mixed_precision and size > 64 and cost * matrices > 2 * small
    return GramPlan(products, plan, "dense" if plan is None else "partitioned", single, dense)


def _pairs(term: Structure) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of different entries in one column."""
    first, second = column_pairs(term.cols)
    return np.r_[first, second], np.r_[second, first]


def _products(first: np.ndarray, second: np.ndarray, position: np.ndarray) -> Products:
    """Padded to a size class, with terms that fall off the end of the storage."""
    margin = (0, size_class(len(first), 1 if len(first) < 2**17 else 8) - len(first))
    last = np.pad(position.astype(np.int32), margin, constant_values=2**31 - 1)
    return Products(np.pad(first, margin), np.pad(second, margin), last)


def gram_diagonal(
    operators: Sequence[Operator], weights: Sequence[Array], counts: Sequence[int] | None
) -> Array:
    """The diagonal, as columns. `counts` gives each group's blocks when they are summed."""
    squares = [M.map(jnp.square) for M in operators]
    if counts is None:
        parts = [M.mv(w) for M, w in zip(squares, weights, strict=True)]
    else:
        parts = [
            M.total(jnp.broadcast_to(w, (len(w), count)))
            for M, w, count in zip(squares, weights, counts, strict=True)
        ]
    return sum(parts[1:], parts[0])


def gram_factor(
    plan: GramPlan,
    operators: Sequence[Operator],
    weights: Sequence[Array],
    counts: Sequence[int] | None = None,
    *,
    added: Array | None = None,
) -> Factor:
    """The planned factor: per block, or with `counts` for the sum over all blocks.

    At least `added` is added to its diagonal.
    """

    def factor(of_diagonal: Sequence[Array]) -> Factor:
        diagonal = gram_diagonal(operators, of_diagonal, counts)
        if added is not None:
            apart = diagonal.shape[1] > 1 or plan.kind == "diagonal"
            diagonal += added if apart else added.max(axis=1, keepdims=True)
        return _factor(plan, operators, weights, counts, diagonal)

    if plan.kind == "star":
        return _star_factor(operators, weights, counts)
    if not plan.long:
        return factor(weights)
    operators, weights = cast((operators, weights), low_rank.widest())
    U, short = [], []
    for k, (M, w, long) in enumerate(zip(operators, weights, plan.long, strict=True)):
        if len(long):
            U.append(low_rank.picked(M, _summed(w, counts and counts[k]), long))
        # The long columns leave a little of their diagonal, so that the rest is not singular.
        short.append(w.at[long].multiply(low_rank.floor(w.dtype)) if len(long) else w)
    return low_rank.low_rank_factor(factor(short), jnp.hstack(U))


def _summed(values: Array, count: Any) -> Array:
    """The sum over `count` blocks, if that is not None."""
    return values if count is None else sum_blocks(values) * (count // values.shape[1])


def _factor(
    plan: GramPlan,
    operators: Sequence[Operator],
    weights: Sequence[Array],
    counts: Sequence[int] | None,
    diagonal: Array,
) -> Factor:
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    if plan.kind == "diagonal":
        return DiagonalFactor(diagonal)
    if plan.kind == "cg":
        summed = None if counts is None else tuple(counts)
        return IterativeFactor(tuple(operators), tuple(weights), diagonal, summed)

    if counts is None and isinstance(operators[0], Flattened):
        diagonal = diagonal.reshape(-1, 1)
    size, scale = len(diagonal), jax.lax.rsqrt(diagonal)
    stored = jnp.float32 if plan.single else diagonal.dtype
    entries = size**2 if plan.levels is None else plan.levels.storage
    storage = jnp.zeros((entries, diagonal.shape[1]), diagonal.dtype)
    for k, (M, w) in enumerate(zip(operators, weights, strict=True)):
        count = None if counts is None else counts[k]
        if (products := plan.products[k]) is not None:
            terms = _sparse_terms(M, w, products, None if plan.levels is None else scale, count)
            storage = storage.at[products.position].add(terms, mode="drop")
        elif plan.dense_terms[k]:
            storage += _dense_gram(M, w, size, count).reshape(-1, entries).T
    if plan.levels is None:
        return dense_factor(storage.T.reshape(-1, size, size), diagonal, stored)
    return partitioned_factor(plan.levels, storage, scale, stored)


def _sparse_terms(M: Any, w: Array, at: Products, scale: Array | None, count: int | None) -> Array:
    if isinstance(M, Flattened):
        M, w, count = M.whole, M.flat(w), None
    values = M.values if scale is None else M.values * scale[M.rows]
    return _summed((values * w[M.cols])[at.first] * values[at.second], count)


def _dense_gram(M: Operator, w: Array, size: int, count: int | None) -> Array:
    w = _summed(w, count) if M.shared else w
    if not isinstance(M, Dense):
        return M.mv(w * M.rmv(jnp.eye(size, dtype=w.dtype)))[None]
    return outer(M.values * w.T[:, None, :], M.values, count is not None)


def _star_factor(operators: Sequence[Operator], weights: Sequence[Array], counts: Any) -> Factor:
    terms = list(zip(operators, weights, counts, strict=True))
    hub, w = next((M, w) for M, w, _ in terms if isinstance(M, Original))
    others = [term for term in terms if term[0] is not hub]
    common = jnp.square(hub.value) * w[:, 0]
    diagonal = jnp.zeros((hub.copies, hub.size), w.dtype)
    if others:
        diagonal = gram_diagonal(*zip(*others, strict=True)).reshape(diagonal.shape)
    return StarFactor(jnp.where(diagonal > 0, diagonal, common), common)
