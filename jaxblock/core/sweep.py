"""The symmetric Gauss-Seidel sweep over the rows, and the penalty that it is taken with.

Each variable has its own penalty `sigma = weights * t`. The weights are inside the factors. `t` is
one number for each block, by which a solve with the block's factor is divided. `A sigma A'` mixes
the blocks, so `t` may differ between them only where that matrix has a closed-form inverse,
and no linking columns tie their rows together.
"""

import copy
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxblock._tree import cast, pytree, replace
from jaxblock.core.plan import Plan
from jaxblock.core.standard_form import Optionals, Part, Rows, Standard, Vectors
from jaxblock.core.workspace import Work, bordered, link_factor
from jaxblock.linalg.coupling import Composed, Formed
from jaxblock.linalg.ell import Gathered
from jaxblock.linalg.factor.dense import Factor
from jaxblock.linalg.operators import unfused
from jaxblock.solution import StepSizes


def relative_shapes(plan: Plan, std: Standard) -> list[tuple[int, int]]:
    """The shape of each group's `t`: one for each block, or each entry if nothing ties them."""

    def shape(part: Part) -> tuple[int, int]:
        alone = part.separable and all(term is None for term in (part.D, part.Q, part.split))
        return part.size if alone else 1, part.count

    leaders = [*std.own, *(slack for slack in std.slacks if slack.D is None)]
    return list(map(shape, leaders)) if plan.link.closed_form and not std.borders else []


def initial_steps(work: Work) -> StepSizes:
    """sigma from the ratio of a typical variable to a typical cost."""
    shapes = relative_shapes(work.plan, work.std)
    return StepSizes(work.sigma, tuple(jnp.ones(shape, work.std.dtype) for shape in shapes))


def fitting_steps(work: Work, steps: StepSizes | None) -> StepSizes | None:
    """The step sizes of an earlier solve, if they have this problem's shapes."""
    if steps is None or [a.shape for a in steps.relative] != relative_shapes(work.plan, work.std):
        return None
    return cast(StepSizes(*steps[:2]), work.std.dtype)


@pytree
class Metric:
    """Step sizes, with the linking factor that goes with them if that has a closed form."""

    steps: StepSizes
    link: Factor | None


def metric(work: Work, steps: StepSizes) -> Metric:
    if not work.plan.link.closed_form:
        return Metric(steps, None)
    weights = work.factors.scaling.weights
    if steps.relative:
        pairs = zip(work.std.parts, weights, strict=True)
        weights = tuple(w * steps.relative[part.group] for part, w in pairs)
    return Metric(steps, link_factor(work.plan.link, work.std, weights))


def inexactness(done: Array, dtype: DTypeLike) -> Array:
    """The relative error of iterative solves after `done` steps. Convergence needs it summable."""
    return 1e-2 * (1 + done.astype(dtype) / 20) ** -1.1


class Sweep:
    """The pieces of `M^-1`, for `M = (G + U) G^-1 (G + U')` and `B sigma B' = U' + G + U`.

    `G` is the block diagonal, `A sigma A'` and each `D sigma D'`. Linking columns join the latter.
    """

    def __init__(self, work: Work, metric: Metric, accuracy: Array | float = 0.0) -> None:
        self.std, self.factors, self.accuracy = work.std, work.factors, accuracy
        self.common, self.link = metric.steps.sigma, metric.link or work.factors.link
        self.t = tuple(self.common * relative for relative in metric.steps.relative)
        self.t = self.t or (self.common.reshape(1, 1),) * (len(self.std.own) + 1)
        self.centre: Vectors | None = None  # the `x` at which `std.b` is the residual, if not 0
        self.weights = work.factors.scaling.weights

    @property
    def sigma(self) -> Vectors:
        """Each part's penalty. Formed where it is used, so that it is never stored in full."""
        pairs = zip(self.std.parts, self.weights, strict=True)
        return tuple(w * self.t[part.group] for part, w in pairs)

    def at_step(self, varying: Array) -> "Sweep":
        """The same sweep, as if it depended on a finite number that changes within a loop.

        XLA would otherwise store `sigma` and `1 / (1 + sigma q)` in full, and read both each step.
        """
        same = copy.copy(self)
        curved = {part.group for part in self.std.parts if part.q is not None}
        same.t = tuple(
            t + 0 * varying if k in curved or t.shape[1] > 1 else t for k, t in enumerate(self.t)
        )
        return same

    def solve_link(self, r: Array) -> Array:
        """`(A sigma A')^-1 r`."""
        return r if self.link is None else self.link.solve(r, self.accuracy) / self.common

    def solve_blocks(self, r: Sequence[Array | None], d0: Array | None) -> Optionals:
        """`(D sigma D')^-1 (r - D sigma A' d0)` for each group that has an `r`."""

        def side(group: int, part: Part) -> Array | None:
            if self.factors.blocks[group] is None or (rhs := r[group]) is None:
                return None
            rhs = rhs / self.t[group]
            if d0 is not None and (cross := self._cross(group)):
                shift = cross.to_blocks(d0)
                # Fused with a broadcast to all blocks, each gather would get a kernel of its own.
                spread = isinstance(part.D, Gathered) and shift.shape[1] < part.count
                rhs -= unfused(shift) if spread else shift
            return jnp.broadcast_to(rhs, (len(rhs), part.count))

        sides = [side(group, part) for group, part in enumerate(self.std.own)]
        pairs = zip(self.factors.blocks, sides, strict=True)
        accuracy = 0.0 if self.std.borders else self.accuracy
        d = tuple(None if a is None else S.solve(a, accuracy) for S, a in pairs)  # type: ignore[union-attr]
        return self._past_border(d, d0) if self.std.borders else d

    def _past_border(self, d: tuple[Any, ...], d0: Array | None) -> Optionals:
        """The blocks' own solutions, less what the move of the linking columns takes up."""
        A, factors = self.std.parts[0].A, self.factors
        tied = bordered(self.std, factors.scaling, factors.blocks)
        pulls = [own.T.rmv(d[k]) for k, own in tied.items()]
        pulls += [] if A is None or d0 is None else [A.rmv(d0)]
        move = factors.complement.mv(sum(pulls[1:], pulls[0]))  # type: ignore[union-attr]
        return tuple(own - tied[k].response(move) if k in tied else own for k, own in enumerate(d))

    def _cross(self, group: int) -> Composed | Formed | None:
        """`D weights A'`, if the group has both matrices."""
        part = self.std.own[group]
        if part.A is None or part.D is None:
            return None
        return self.factors.cross[group] or Composed(part.D, self.weights[group], part.A)

    def forward(self, r: Rows) -> Rows:
        """The first half of the sweep: linking rows, then block rows."""
        d0 = self.solve_link(r.link)
        return Rows(d0, self.solve_blocks(r.blocks, d0))

    def backward(self, r0: Array, d: Optionals) -> Rows:
        """The linking rows again, `(A sigma A')^-1 (r0 - A sigma D' d)`."""
        for group, move in enumerate(d):
            if move is not None and (cross := self._cross(group)):
                r0 -= cross.to_link(move, self.t[group])
        if (first := self.std.parts[0]).T and first.A is not None:
            pull = self.std.adjoint(replace(first, A=None), Rows(None, d))
            r0 -= first.A.total(self.sigma[0] * pull)
        return Rows(self.solve_link(r0), d)

    def __call__(self, r: Rows) -> Rows:
        """`M^-1 r`."""
        return self.backward(r.link, self.forward(r).blocks)
