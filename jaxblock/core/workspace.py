"""What comes before the steps: scaling, magnitudes, a check of the data, and factors."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._tree import cast, pytree, replace, static
from jaxblock.core.plan import Plan
from jaxblock.core.precision import rounding
from jaxblock.core.scaling import Scaling, equilibrate
from jaxblock.core.standard_form import Standard
from jaxblock.core.tolerances import Magnitudes, Sizes, magnitudes
from jaxblock.linalg import border, convexity
from jaxblock.linalg.coupling import Composed, Formed, shortcut
from jaxblock.linalg.factor.choose import GramPlan, gram_factor
from jaxblock.linalg.factor.dense import Factor
from jaxblock.linalg.factor.quadratic import QuadraticSolver, quadratic_solver
from jaxblock.linalg.operators import Dense
from jaxblock.linalg.reductions import fold, total
from jaxblock.solution import Status

RUNNING = -1


@pytree
class Factors:
    """The scaling and the factors of a problem's matrices, from `factorize`.

    They depend on `A`, `D`, `T`, a non-diagonal `Q`, and on which ranges have equal bounds. The
    fields are private.
    """

    scaling: Scaling
    link: Factor | None  # None when it has a closed form, which follows the step sizes
    blocks: tuple[Factor | None, ...]
    cross: tuple[Composed | Formed | None, ...]  # D W A', where it has a `shortcut`
    quadratic: tuple[QuadraticSolver | None, ...]
    shapes: tuple[object, ...] = static()
    complement: Dense | None = None  # the inverse Schur complement of any linking columns


@pytree
class Work:
    """What a method is given. `std`, `scaling` and `typical` come from the caller's data alone."""

    std: Standard
    plan: Plan
    scaling: Scaling
    typical: Magnitudes
    factors: Factors

    @property
    def wide(self) -> Standard:
        """The problem in the type of `typical`, for the test and the Newton work."""
        return cast(self.std, self.plan.wide)

    @property
    def sizes(self) -> Sizes:
        """The typical sizes, in the type of the steps."""
        return Sizes(*self.typical.scalars.astype(self.std.dtype))

    @property
    def sigma(self) -> Array:
        """The penalty at which a typical cost moves a variable by a typical size."""
        return self.sizes.size / self.sizes.cost


def prepare(plan: Plan, smoothing: Array | None, wide: bool = False) -> tuple[Work, Array]:
    """The work without its factors; and `RUNNING`, or the status of data that cannot be solved."""
    std = plan.standard(smoothing, wide)
    scaling = equilibrate(std)
    levels, widened = rounding(plan.dtype), plan.small and plan.wide != plan.dtype
    share = levels.share_if_widened if widened else levels.share
    typical = magnitudes(*cast((std, scaling), plan.wide), share)
    work = Work(std, replace(plan, problem=None), scaling, typical, None)  # type: ignore[arg-type]
    return work, _data_status(std, plan.spectral)


def _data_status(std: Standard, spectral: Sequence[bool]) -> Array:
    # Mapping leaves out the gather tables, which repeat the entries.
    matrices = [M.map(jnp.abs) for p in std.parts for M in p.matrices]
    numbers = jax.tree.leaves([std.b, [(p.c, p.q) for p in std.parts], matrices])
    terms = [t for p in std.parts for t in (p.domain, p.function) if t is not None]
    lost = [~jnp.isfinite(a) for a in numbers if a.dtype == std.dtype]
    lost += map(jnp.isnan, jax.tree.leaves(terms))
    broken = [~test(*arrays) for term in terms for _, test, arrays in term.rules()]
    for part, dense in zip(std.own, spectral, strict=True):
        lower, upper = part.bounds()
        broken.append(None if lower is None or upper is None else lower > upper)
        broken.append(None if part.q is None else part.q < 0)
        broken.append(None if part.Q is None else convexity.violations(part.Q, part.size, dense))
    any_lost, any_broken = fold(std.dtype, total(lost), total(broken))
    status = jnp.where(any_broken > 0, Status.INVALID_DATA, RUNNING)
    return jnp.where(any_lost > 0, Status.NUMERICAL_ERROR, status).astype(jnp.int32)


def link_factor(layout: GramPlan, std: Standard, weights: Sequence[Array]) -> Factor | None:
    """The factor of `sum_i A_i W_i A_i'`."""
    linked = [(p.A, w, p.count) for p, w in zip(std.parts, weights, strict=True) if p.A is not None]
    return gram_factor(layout, *zip(*linked, strict=True)) if linked else None


def bordered(std: Standard, scaling: Scaling, factors: Sequence[Any]) -> dict[int, border.Bordered]:
    """The groups that have a `T`."""
    groups = enumerate(zip(std.borders, factors, std.own, scaling.weights, strict=False))
    return {
        k: border.Bordered(T, S, T.shared and weights.shape[1] == 1 and part.D.shared)  # type: ignore[union-attr]
        for k, (T, S, part, weights) in groups
        if T is not None
    }


def factorise(plan: Plan, std: Standard, scaling: Scaling) -> Factors:
    """The factors of `A W A'`, of each `D W D'` and of each `Q`, for the weights `W`."""
    parts = list(zip(std.parts, scaling.weights, strict=True))

    def block_factor(group: int, layout: GramPlan) -> Factor:
        members = [(part.D, w) for part, w in parts if part.group == group]
        T = std.borders[group] if std.borders else None
        least = None if T is None else border.least_diagonal(T, scaling.weights[0], layout.single)
        return gram_factor(layout, *zip(*members, strict=True), added=least)

    blocks = tuple(
        None if own is None else block_factor(k, own) for k, own in enumerate(plan.blocks)
    )
    tied = bordered(std, scaling, blocks)
    return Factors(
        scaling,
        None if plan.link.closed_form else link_factor(plan.link, std, scaling.weights),
        blocks,
        tuple(shortcut(p.D, w, p.A, c) for (p, w), c in zip(parts, plan.copied, strict=False)),
        tuple(
            None if part.Q is None else quadratic_solver(part.Q, w, spectral)
            for (part, w), spectral in zip(parts, plan.spectral, strict=False)
        ),
        plan.signature,
        border.complement(tied.values(), scaling.weights[0]) if tied else None,
    )


def with_factors(work: Work, factors: Factors | None = None) -> Work:
    return replace(work, factors=factors or factorise(work.plan, work.std, work.scaling))
