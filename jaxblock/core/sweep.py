"""Step sizes, and the symmetric Gauss-Seidel sweep over the rows in their metric.

A part's step is `tau = weights * t`. The weights are inside the factors. `t` is
sigma times a factor per block, which a shared factor absorbs as a division. Only the linking Gram
matrix depends on those factors, so they adapt only where it is diagonal or a consensus.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxblock._tree import pytree
from jaxblock.core.standard_form import Part, Rows
from jaxblock.core.workspace import Work, link_factor
from jaxblock.linalg.coupling import Composed


class StepSizes(NamedTuple):
    """What a solve has learned about its step sizes.

    `relative` has an entry per group: `(1, 1)`, `(1, N)`, or `(n, N)` if nothing ties entries.
    `shifts` has one per part: what refits have added to the logarithms of the weights.
    """

    sigma: Array
    relative: tuple[Array, ...]
    shifts: tuple[Array, ...] = ()


def initial_steps(work: Work) -> StepSizes:
    """sigma from the ratio of a typical variable to a typical cost."""
    std = work.std

    def relative(part: Part) -> Array:
        alone = part.separable and all(term is None for term in (part.D, part.Q, part.split))
        shape = (part.size if alone else 1, part.count) if work.link_plan.cheap else (1, 1)
        return jnp.ones(shape, std.dtype)

    leaders = [*std.own, *(slack for slack in std.slacks if slack.D is None)]
    shifts = tuple(map(jnp.zeros_like, work.factors.scaling.weights))
    return StepSizes(work.stick.size / work.stick.cost, tuple(map(relative, leaders)), shifts)


@pytree
class Metric:
    """Step sizes, with the linking factor that goes with them if that is a cheap one."""

    steps: StepSizes
    link: Any


def metric(work: Work, steps: StepSizes) -> Metric:
    if not work.link_plan.cheap:
        return Metric(steps, None)
    weights = zip(work.std.parts, work.factors.scaling.weights, strict=True)
    relative = [w * steps.relative[part.group] for part, w in weights]
    return Metric(steps, link_factor(work.link_plan, work.std, relative))


def inexactness(done: Array, dtype: Any) -> Array:
    """The relative error of iterative solves after `done` steps. Convergence needs it summable."""
    return 1e-2 * (1 + done.astype(dtype) / 20) ** -1.1


class Sweep:
    """The pieces of `M^-1`, where `M = B tau B'` plus the sweep's semi-proximal term."""

    def __init__(self, work: Work, metric: Metric, accuracy: Array | float = 0.0) -> None:
        self.std, self.factors, self.accuracy = work.std, work.factors, accuracy
        self.sigma, self.link = metric.steps.sigma, metric.link or work.factors.link
        self.t = tuple(self.sigma * relative for relative in metric.steps.relative)
        self.centre: Any = None  # the `x` at which `std.b` is the residual, if not 0
        self.weights = work.factors.scaling.weights

    @property
    def tau(self) -> tuple[Array, ...]:
        """Each part's step. Formed where it is used, so that it is never stored in full."""
        pairs = zip(self.std.parts, self.weights, strict=True)
        return tuple(w * self.t[part.group] for part, w in pairs)

    def solve_link(self, r: Array) -> Array:
        """`(A tau A')^-1 r`."""
        return r if self.link is None else self.link.solve(r, self.accuracy) / self.sigma

    def solve_blocks(self, r: Sequence[Any], d0: Array | None) -> tuple[Any, ...]:
        """`(D tau D')^-1 (r - D tau A' d0)` for each group that has an `r`."""

        def solve(group: int, part: Part) -> Any:
            if part.D is None or r[group] is None:
                return None
            rhs = r[group] / self.t[group]
            if d0 is not None and part.A is not None:
                rhs -= self._cross(group).to_blocks(d0)
            rhs = jnp.broadcast_to(rhs, (len(rhs), part.count))
            return self.factors.blocks[group].solve(rhs, self.accuracy)

        return tuple(solve(group, part) for group, part in enumerate(self.std.own))

    def coupling(self, d: Sequence[Any]) -> Array:
        """`A tau D' d`: what a change of the block multipliers does to the linking rows."""
        total = jnp.zeros_like(self.std.b.link)
        for group, part in enumerate(self.std.own):
            if part.A is not None and part.D is not None:
                total += self._cross(group).to_link(d[group], self.t[group])
        return total

    def _cross(self, group: int) -> Any:
        part = self.std.own[group]
        return self.factors.cross[group] or Composed(part.D, self.weights[group], part.A)

    def forward(self, r: Rows) -> Rows:
        """The first half of the sweep: linking rows, then block rows."""
        d0 = self.solve_link(r.link)
        return Rows(d0, self.solve_blocks(r.blocks, d0))

    def backward(self, r0: Array, d: tuple[Any, ...]) -> Rows:
        """The linking rows again, after the block multipliers have moved by `d`."""
        return Rows(self.solve_link(r0 - self.coupling(d)), d)

    def __call__(self, r: Rows) -> Rows:
        """`M^-1 r`."""
        return self.backward(r.link, self.forward(r).blocks)
