"""Everything that is done once before the iteration: planning on the host, then factorising."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxblock._checks import Shape, problem_shapes
from jaxblock._tree import pytree, replace, static
from jaxblock.core.scaling import Scaling, equilibrate
from jaxblock.core.standard_form import Standard, standardize
from jaxblock.core.tolerances import Yardstick, yardstick
from jaxblock.linalg.consensus import Copies
from jaxblock.linalg.coupling import shortcut
from jaxblock.linalg.factor.choose import GramPlan, Policy, gram_factor, plan_gram
from jaxblock.linalg.factor.quadratic import Spectral, quadratic_solver
from jaxblock.linalg.lowering import LaidOut, Structure, lay_out, leading_columns
from jaxblock.linalg.matrices import Diagonal, extent
from jaxblock.linalg.operators import Dense
from jaxblock.problem import Problem
from jaxblock.prox.sets import Box

# An eigendecomposition costs about as much as this many Cholesky factors of the same size.
_SPECTRAL_COST = 16


@pytree
class Plan:
    """A problem with its index tables, and the kind of factor that each linear system gets."""

    problem: Problem
    link: GramPlan
    blocks: tuple[GramPlan | None, ...]
    copied: tuple[LaidOut | None, ...]  # the columns of each D that a consensus ties
    spectral: tuple[bool, ...] = static()
    ranges: tuple[bool, ...] = static()
    shapes: tuple[Shape, ...] = static()
    links: int = static()
    dtype: Any = static()

    def standard(self, smoothing: Any = None) -> Standard:
        # Under an outer jit the tables are constants, which XLA would fold, slowly.
        problem = jax.lax.optimization_barrier(self.problem)
        return standardize(problem, self.shapes, self.links, self.dtype, smoothing)


def plan(problem: Problem, policy: Policy) -> Plan:
    """Check the shapes and analyse the sparsity patterns."""
    if not isinstance(problem, Problem):
        hint = "; pass its .problem" if hasattr(problem, "problem") else "; wrap groups in Problem"
        raise TypeError(f"expected a Problem, not {type(problem).__name__}{hint}")
    shapes, links = problem_shapes(problem)
    groups, linking, blocks, spectral = [], [], [], []
    slack = [Structure("diagonal")]
    for group, shape in zip(problem.blocks, shapes, strict=True):
        laid_out, block = {}, None
        if group.Q is not None:
            laid_out["Q"] = lay_out(group.Q)[0]
        if group.A is not None and links:
            laid_out["A"], structure = lay_out(group.A, linking=True)
            linking.append(structure)
        if group.D is not None and shape.rows:
            laid_out["D"], structure = lay_out(group.D)
            stacked = extent(group.D, "D").count is not None
            terms = [structure, *slack * isinstance(group.b, Box)]
            block = plan_gram(terms, shape.rows, shape.count, stacked, policy)
        copies = 0 if group.Q is None else extent(group.Q, "Q").count or 1
        entries = shape.size**2 * (copies + _SPECTRAL_COST * (policy.linear_solver == "auto"))
        spectral.append(_general(laid_out.get("Q")) and policy.factorises(entries))
        groups.append(replace(group, **{"A": None, "D": None, **laid_out}))
        blocks.append(block)
    link = plan_gram(linking + slack * isinstance(problem.b0, Box), links, 1, False, policy)
    floats = [
        a for a in jax.tree.leaves(problem) if jnp.issubdtype(jnp.result_type(a), jnp.inexact)
    ]
    dtype = jnp.promote_types(jnp.result_type(float, *floats), jnp.float32)
    laid = replace(problem, blocks=tuple(groups))
    ranges = tuple(isinstance(b, Box) for b in (problem.b0, *(g.b for g in groups)))
    copied = tuple(
        leading_columns(g.D, g.A.size) if isinstance(g.A, Copies) and shape.rows else None
        for g, shape in zip(problem.blocks, shapes, strict=True)
    )
    return Plan(laid, link, tuple(blocks), copied, tuple(spectral), ranges, shapes, links, dtype)


def factored_data(problem: Problem) -> list[Any]:
    """The parts of a problem that its factors belong to."""
    Qs = [g.Q for g in problem.blocks if not isinstance(g.Q, Diagonal)]
    general = [Q for Q in Qs if getattr(Q, "ndim", 2)]
    return [general, [(g.A, g.D) for g in problem.blocks]]


def _general(Q: Any) -> bool:
    return getattr(Q, "ndim", 0) >= 2 or getattr(Q, "form", "diagonal") != "diagonal"


@pytree
class Factors:
    """The scaling and the factors of a problem's matrices, from `factorize`.

    They depend on `A`, `D` and a non-diagonal `Q`, and on no vector. The fields are private.
    """

    scaling: Scaling
    link: Any  # None when it is cheap enough to follow the step sizes
    blocks: tuple[Any, ...]
    cross: tuple[Any, ...]  # D W A', where it has a `shortcut`
    quadratic: tuple[Any, ...]
    convex: Array
    shapes: tuple[Any, ...] = static()


def link_factor(layout: GramPlan, std: Standard, weights: Sequence[Array]) -> Any:
    """The factor of `sum_i A_i W_i A_i'`."""
    linked = [(p.A, w, p.count) for p, w in zip(std.parts, weights, strict=True) if p.A is not None]
    return gram_factor(layout, *zip(*linked, strict=True)) if linked else None


def factorise(plan: Plan, std: Standard, scaling: Scaling) -> Factors:
    parts = list(zip(std.parts, scaling.weights, strict=True))

    def block_factor(group: int, layout: GramPlan) -> Any:
        members = [(part.D, w) for part, w in parts if part.group == group]
        return gram_factor(layout, *zip(*members, strict=True))

    quadratic = [
        (None, True) if part.Q is None else quadratic_solver(part.Q, w, spectral)
        for (part, w), spectral in zip(parts, plan.spectral, strict=False)
    ]
    return Factors(
        scaling,
        None if plan.link.cheap else link_factor(plan.link, std, scaling.weights),
        tuple(layout and block_factor(group, layout) for group, layout in enumerate(plan.blocks)),
        tuple(shortcut(p.D, w, p.A, c) for (p, w), c in zip(parts, plan.copied, strict=False)),
        tuple(solver for solver, _ in quadratic),
        jnp.array([convex for _, convex in quadratic]).all(),
        signature(plan),
    )


def signature(plan: Plan) -> tuple[Any, ...]:
    """What factors must have in common with a problem to be used for it."""
    return plan.shapes, plan.links, str(plan.dtype), plan.link.kind, plan.spectral, plan.ranges


@pytree
class Work:
    """What a method is given: the problem and all that was prepared for it. Never in a carry."""

    std: Standard
    factors: Factors
    stick: Yardstick
    plan: Plan
    scaling: Scaling  # before any refit
    first_refit: int = static()
    refit_gap: int = static()  # the fewest steps between refits, or 0 if there are none

    @property
    def link_plan(self) -> GramPlan:
        return self.plan.link


def prepare(plan: Plan, std: Standard, factors: Factors | None = None, refit: bool = False) -> Work:
    """With `refit`, the factors may be placeholders, and the driver computes them."""
    scaling = equilibrate(std) if factors is None else factors.scaling
    first, gap = 0, 0
    if factors is None and refit:
        shapes = jax.eval_shape(factorise, plan, std, scaling)
        first, gap = _refit_schedule(plan, std, shapes)
        if gap:
            blank = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), shapes)
            factors = replace(blank, scaling=scaling)
    factors = factorise(plan, std, scaling) if factors is None else factors
    stick = yardstick(std, scaling)
    return Work(std, factors, stick, replace(plan, problem=None), scaling, first, gap)


def refactorised(work: Work, shifts: Sequence[Array]) -> Work:
    """The same work with factors for the weights times `exp(shifts)`."""
    weights = tuple(w * jnp.exp(s) for w, s in zip(work.scaling.weights, shifts, strict=True))
    scaling = replace(work.scaling, weights=weights)
    return replace(work, factors=factorise(work.plan, work.std, scaling))


def _refit_schedule(plan: Plan, std: Standard, factors: Factors) -> tuple[int, int]:
    """The step of the first refit and the fewest steps between two, from rough operation counts.

    Refits take at most about a third of the work, and start later the cheaper a step is.
    Conjugate gradients would lose more than the method gains.
    """
    kinds = [layout.kind for layout in (plan.link, *plan.blocks) if layout is not None]
    iterative = (p.Q is not None and not s for p, s in zip(std.own, plan.spectral, strict=True))
    if "cg" in kinds or any(iterative):
        return 0, 0
    matrices = [M.values for p in std.parts for M in (p.A, p.D) if isinstance(M, Dense)]
    step = 2e6 + 150 * sum(p.size * p.count for p in std.parts) + 24 * sum(a.size for a in matrices)
    setup = 10 * step + sum(a.size * a.shape[1] for a in matrices)
    counts = [1, *(shape.count for shape in std.shapes * 2)]
    for factor, count in zip(
        (factors.link, *factors.blocks, *factors.quadratic), counts, strict=True
    ):
        for a in jax.tree.leaves(factor):
            if a.ndim > 2 and jnp.issubdtype(a.dtype, jnp.floating) and a.shape[-1] > 1:
                step += a.size * (12 + count / a.shape[0])
                setup += a.size * (
                    1000 + a.shape[-1] * (50 if isinstance(factor, Spectral) else 10)
                )
    return int(max(1.2 * setup, 4.5e8) / step), int(2 * setup / step)
