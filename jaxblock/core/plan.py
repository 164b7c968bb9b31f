"""Analysis on the host: index tables, and the kind of factor that each linear system gets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._checks import Shape, problem_shapes
from jaxblock._target import Target, current, holding, using
from jaxblock._tree import pytree, replace, static
from jaxblock.core.standard_form import Standard, standardize
from jaxblock.linalg import border, device
from jaxblock.linalg.consensus import Copies
from jaxblock.linalg.factor.choose import GramPlan, Policy, plan_gram
from jaxblock.linalg.lowering import LaidOut, Structure, lay_out, leading_columns
from jaxblock.linalg.matrices import Diagonal, extent
from jaxblock.problem import Blocks, Problem
from jaxblock.prox.sets import Box

# An eigendecomposition costs about as much as this many Cholesky factors of the same size.
_SPECTRAL_COST = 16
# Beyond this size, conjugate gradients on a sparse Q beat products with its dense eigenvectors.
_SPARSE_SPECTRAL = 600
# The most variables of a small problem: in general, and where dense products take most of the time.
_SMALL, _SMALL_IF_DENSE = 2**14, 2**17


@pytree
class Plan:
    """A problem with its index tables, and the kind of factor that each linear system gets."""

    problem: Problem
    link: GramPlan
    blocks: tuple[GramPlan | None, ...]
    copied: tuple[LaidOut | None, ...]  # the columns of each D that a consensus ties
    spectral: tuple[bool, ...] = static()  # whether each group's Q is diagonalised
    forms: tuple[bool, ...] = static()  # which right sides are ranges, and which groups have a T
    shapes: tuple[Shape, ...] = static()
    links: int = static()
    dtype: np.dtype = static()  # the caller's
    wide: np.dtype = static()  # that of the test and the Newton work
    small: bool = static()  # whether the steps are in `wide` too, and on one device vectors flat
    target: Target = static()

    @property
    def flat(self) -> bool:
        """Joining the groups' arrays would gather sharded blocks."""
        return self.small and self.target.devices == 1

    def standard(self, smoothing: Array | None = None, wide: bool = False) -> Standard:
        """The standard form in the type of the steps, or in the `wide` one."""
        types = self.dtype, self.wide if wide or self.small else self.dtype
        return standardize(self.problem, self.shapes, self.links, *types, self.flat, smoothing)

    @property
    def signature(self) -> tuple[Any, ...]:
        """What factors must have in common with a problem to be used for it."""
        types = str(self.dtype), str(self.wide)
        return self.shapes, self.links, *types, self.link.kind, self.spectral, self.forms


def check_is_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        hint = "; pass its .problem" if hasattr(problem, "problem") else "; wrap groups in Problem"
        raise TypeError(f"expected a Problem, not {type(problem).__name__}{hint}")


def plan(problem: Problem, policy: Policy, target: Target | None = None) -> Plan:
    """Check the shapes and analyse the sparsity patterns, by default for the data's devices."""
    with using(target or holding(problem)):
        return _plan(problem, policy)


def _plan(problem: Problem, policy: Policy) -> Plan:
    shapes, links = problem_shapes(problem)
    groups, linking, blocks, spectral = [], [], [], []
    for group, shape in zip(problem.blocks, shapes, strict=True):
        laid_out, block, single = {}, None, shape.count == 1
        if group.Q is not None:
            laid_out["Q"] = lay_out(group.Q, single=single)[0]
        if group.A is not None and links:
            laid_out["A"], structure = lay_out(group.A, linking=True, single=single)
            linking.append(structure)
        if group.D is not None and shape.rows:
            laid_out["D"], structure = lay_out(group.D, single=single)
            stacked = extent(group.D, "D").count is not None
            terms = [structure, *_slack(group.b)]
            block = plan_gram(terms, shape.rows, shape.count, stacked, policy)
            if group.T is not None:
                laid_out["T"] = border.laid_out(group.T, shape.count, shape.rows, shapes[0].size)
        elif group.T is not None:
            laid_out["T"] = None
        copies = 0 if group.Q is None else extent(group.Q, "Q").count or 1
        spectral.append(_diagonalised(laid_out.get("Q"), shape.size, copies, policy))
        groups.append(replace(group, **{"A": None, "D": None, **laid_out}))
        blocks.append(block)
    link = plan_gram(linking + _slack(problem.b0), links, 1, False, policy)
    dtype = precision_of(problem)
    wide = np.dtype(np.float64) if policy.float64_inside and device.has_float64() else dtype
    matrices = [M for g in groups for M in (g.Q, g.A, g.D, getattr(g.T, "matrix", None))]
    sparse = any(isinstance(M, LaidOut | Copies) for M in matrices)
    most = _SMALL if sparse or not device.quick_float64() else _SMALL_IF_DENSE
    small = sum(s.count * s.size for s in shapes) <= most
    laid = replace(problem, blocks=tuple(groups))
    ranges = tuple(isinstance(b, Box) for b in (problem.b0, *(g.b for g in groups)))
    forms = ranges + tuple(g.T is not None for g in groups)
    copied = tuple(
        leading_columns(g.D, g.A.size) if isinstance(g.A, Copies) and shape.rows else None
        for g, shape in zip(problem.blocks, shapes, strict=True)
    )
    fixed = tuple(spectral), forms, shapes, links, dtype, wide, small, current()
    return Plan(laid, link, tuple(blocks), copied, *fixed)


def _slack(b: Any) -> list[Structure]:
    """The term that the slack of a range adds to its rows' Gram matrix."""
    return [Structure("diagonal")] if isinstance(b, Box) else []


def precision_of(problem: Problem) -> np.dtype:
    leaves = jax.tree.leaves(problem)
    floats = [a for a in leaves if jnp.issubdtype(jnp.result_type(a), jnp.inexact)]
    return jnp.promote_types(jnp.result_type(float, *floats), jnp.float32)


def _diagonalised(Q: Any, size: int, copies: int, policy: Policy) -> bool:
    form = getattr(Q, "form", "dense" if getattr(Q, "ndim", 0) >= 2 else "diagonal")
    free = policy.linear_solver == "auto"
    if form == "diagonal" or (form == "gathered" and free and size > _SPARSE_SPECTRAL):
        return False
    return policy.factorises(size**2 * (copies + _SPECTRAL_COST * free))


def factored_data(problem: Problem) -> list[Any]:
    """The parts of a problem that its factors belong to."""

    def in_prox(group: Blocks) -> bool:
        terms = group.domain, group.theta
        return isinstance(group.Q, Diagonal) and all(t is None or t.separable for t in terms)

    Qs = [g.Q for g in problem.blocks if not in_prox(g)]
    general = [Q for Q in Qs if getattr(Q, "ndim", 2)]
    return [general, [(g.A, g.D, g.T) for g in problem.blocks]]
