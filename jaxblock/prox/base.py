"""What the solver asks of a set or a function.

Methods here take a group's vectors as the columns of an `(n, N)` array. They are called on the
result of `in_columns`, whose per-entry parameters have that layout too.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._tree import columns, known

Bounds = tuple[Any, Any]  # lower and upper, each None or broadcastable against the columns
# A parameter's name and shape, and the numbers of blocks and of entries that it implies.
Claim = tuple[str, tuple[int, ...], int | None, int | None]


def entry_claim(name: str, value: Any) -> Claim:
    """The sizes that per-entry data implies. It is a scalar, `(n,)` or `(N, n)`."""
    shape = jnp.shape(value)
    if len(shape) > 2:
        raise ValueError(f"{name} has shape {shape}, but must be a scalar, (n,) or (N, n)")
    return name, shape, shape[0] if len(shape) == 2 else None, shape[-1] if shape else None


class Term:
    """A set or a function. Unless a subclass says otherwise, its leaves are per-entry data."""

    @property
    def separable(self) -> bool:
        """Whether it acts on each entry alone."""
        return False

    def claims(self) -> Iterator[Claim]:
        for path, leaf in jax.tree.leaves_with_path(self):
            yield entry_claim(jax.tree_util.keystr(path).lstrip("."), leaf)

    def check_size(self, size: int) -> None:
        """Raise if vectors of this length make no sense."""

    def in_columns(self) -> Self:
        return jax.tree.map(columns, self)

    @property
    def has_functions(self) -> bool:
        """Whether a caller's functions define it."""
        return False

    def closed(self, size: int, dtype: np.dtype, strict: bool) -> Self:
        """The term with the traced values that those close over as its leaves. See `opened`."""
        return self

    def bounds(self) -> Bounds:
        """Entrywise lower and upper limits of the set, or of the function's domain."""
        return None, None

    def rules(self) -> Iterator[tuple[str, Any, Any]]:
        """What the parameters must satisfy: a text, a test, and the arrays to give the test."""
        yield from ()

    def pool(self, values: Array) -> Array:
        """Average over the entries that must have the same step size."""
        if self.separable:
            return values
        return jnp.broadcast_to(values.mean(axis=0, keepdims=True), values.shape)

    def validate(self) -> None:
        """Raise if known parameters break a rule. NaN is left for the solve to report."""
        for text, test, arrays in self.rules():
            values: list[Any] = [known(array) for array in arrays]
            if any(value is None for value in values):
                continue
            broken = ~test(*values)
            for value in values:
                broken = broken & ~np.isnan(value)
            if broken.any():
                index = tuple(np.argwhere(broken)[0].tolist())
                found = " and ".join(f"{np.broadcast_to(v, broken.shape)[index]:g}" for v in values)
                place = f" at index {index}" if index else ""
                raise ValueError(f"{type(self).__name__}: {text}, but found {found}{place}")


class Set(Term):
    """A closed convex set."""

    # Whether `stack` can join cones of this kind that differ in their parameters.
    stacks: ClassVar[bool] = False

    def project(self, u: Array) -> Array:
        raise NotImplementedError

    def cones(self, size: int) -> "list[tuple[Set, np.ndarray]]":
        """Each class of alike sets that tie entries together, and their `(count, length)` entries.

        The leaves of a class that `stacks` have a leading axis of one per cone.
        """
        if self.separable:
            return []
        return [(self.stack([self]) if self.stacks else self, np.arange(size)[None])]

    def stack(self, members: Sequence[Any]) -> Self:
        """The members as one, whose leaves have a leading axis of one per member."""
        raise NotImplementedError

    def unstack(self) -> Iterator[Self]:
        """The members that `stack` was given."""
        raise NotImplementedError


class Function(Term):
    """A closed convex function. A separable one is the sum of a `kink` and a `smooth` part."""

    @property
    def kink(self) -> tuple[Array, Array] | None:
        """The weights of `max(x, 0)` and of `max(-x, 0)`."""
        return None

    @property
    def smooth(self) -> "Function | None":
        return None

    def moderate(self, x: Array) -> Array:
        """Where to read a typical slope, given a guess at a typical `x`."""
        return x

    def value(self, x: Array) -> Array:
        """The values as an array whose sum is the total over all blocks."""
        raise NotImplementedError

    def prox(
        self,
        u: Array,
        sigma: Array,
        within: Bounds = (None, None),
        guess: Array | None = None,
        steps: int | None = None,
    ) -> Array:
        """`argmin f(x) + |x - u|^2 / (2 sigma)`.

        A separable function also keeps `x` within bounds. An iterative one starts from `guess`,
        and takes a fixed number of `steps` if that is given.
        """
        raise NotImplementedError

    def slope(self, x: Array, target: Array) -> Array:
        """For a separable function, its subgradient at `x` nearest to `target`."""
        raise NotImplementedError


class UserTerm(Term):
    """A term with a caller's parameters, of any shape. `stacked` marks those given per block."""

    params: tuple[Array, ...]
    stacked: tuple[bool, ...]

    def claims(self) -> Iterator[Claim]:
        for k, (param, stacked) in enumerate(zip(self.params, self.stacked, strict=True)):
            if stacked:
                yield f"params[{k}]", jnp.shape(param), (*jnp.shape(param), 0)[0], None

    def in_columns(self) -> Self:
        return self

    @property
    def has_functions(self) -> bool:
        return True

    def param_shapes(self) -> list[tuple[int, ...]]:
        """Those that one block's call gets."""
        return [p.shape[own:] for p, own in zip(self.params, self.stacked, strict=True)]

    def over_blocks(self, fn: Callable[..., Array], *arguments: Array) -> Array:
        """`fn(*arguments, *params)` for each block. Blocks are the last axis, in and out."""
        axes = [-1] * len(arguments) + [0 if stacked else None for stacked in self.stacked]
        out = jax.vmap(fn, in_axes=axes, out_axes=-1)(*arguments, *self.params)
        return out.astype(arguments[0].dtype)


def stacked_flags(stacked: bool | tuple[bool, ...], count: int) -> tuple[bool, ...]:
    flags = (stacked,) * count if isinstance(stacked, bool) else tuple(map(bool, stacked))
    if len(flags) != count:
        raise ValueError(f"stacked has {len(flags)} entries for {count} parameters")
    return flags


def clip(u: Any, bounds: Bounds) -> Array:
    """`u` within the bounds. On a bound, the derivative goes wholly to the bound."""
    lower, upper = bounds
    x = u if upper is None else jnp.where(u >= upper, upper, u)
    return x if lower is None else jnp.where(u <= lower, lower, x)


def with_infinities(bounds: Bounds) -> Bounds:
    """The bounds, with an infinity in place of each None."""
    lower, upper = bounds
    return -jnp.inf if lower is None else lower, jnp.inf if upper is None else upper


def intersect(first: Bounds, second: Bounds) -> Bounds:
    def tighter(a: Any, b: Any, wins: Any) -> Any:
        return a if b is None else b if a is None else jnp.where(wins(a, b), a, b)

    return (
        tighter(first[0], second[0], jnp.greater_equal),
        tighter(first[1], second[1], jnp.less_equal),
    )


def normal_part(g: Array, x: Array, bounds: Bounds) -> Array:
    """`g` where `x` is on a lower bound and `g > 0`, or on an upper one and `g < 0`; else 0."""
    lower, upper = bounds
    active = jnp.zeros((), bool)
    if lower is not None:
        active |= (x <= lower) & (g > 0)
    if upper is not None:
        active |= (x >= upper) & (g < 0)
    return jnp.where(active, g, 0)


def safe_norm(x: Array) -> Array:
    """The norm of each column, with derivative 0 rather than NaN at the origin."""
    square = jnp.square(x).sum(axis=0)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), square)
