"""Rough times of a step and of a factorisation, from shapes alone, so known while tracing."""

import jax
import jax.numpy as jnp

from jaxblock.core.standard_form import Standard
from jaxblock.core.workspace import Work
from jaxblock.linalg.device import seconds
from jaxblock.linalg.operators import Coordinates, Dense

# A refit needs a move of at least this many steps to learn from.
_LEAST_GAP = 40
# The inverses that one eigendecomposition costs.
_EIGENVECTORS = 10


def _stored(tree: object) -> list[jax.Array]:
    """The stacks of dense matrices in a tree."""
    floats = (a for a in jax.tree.leaves(tree) if jnp.issubdtype(a.dtype, jnp.floating))
    return [a for a in floats if a.ndim > 2 and a.shape[-1] > 1]


def products(std: Standard) -> float:
    """The seconds of one product with `Q`, `A` and `D`, and of a few passes over `x`."""
    total = 0.0
    for part in std.parts:
        total += seconds(passed=1.5 * part.size * part.count, kernels=4)
        for M in (getattr(M, "matrix", M) for M in part.matrices):
            values = getattr(getattr(M, "whole", M), "values", None)
            if isinstance(M, Dense):
                total += seconds(part.count * M.values.size / len(M.values))
                total += seconds(passed=M.values.size, kernels=2)
            elif values is not None:
                # A shared entry moves a whole contiguous row, which is several times cheaper.
                each = 1 + part.count / 4 if M.shared else values.shape[1]
                scattered = type(getattr(M, "whole", M)) is Coordinates
                total += seconds(passed=len(values) * each * (5 if scattered else 1))
    return total


def step(work: Work) -> float:
    """The seconds of one step of sGS-ADMM."""
    factors, total = work.factors, 3 * products(work.std)
    counts = [1, *(shape.count for shape in work.std.shapes * 2)]
    solvers = (factors.link, *factors.blocks, *factors.quadratic)
    for solver, count in zip(solvers, counts, strict=True):
        for a in _stored(solver):
            total += seconds(a.size * count / len(a), a.size, 3)
    return total


def refit_gap(work: Work) -> int:
    """The fewest steps between refits, at which they take about a third of the time; or 0 for none.

    Conjugate gradients would lose more than the method gains. So would the eigenvectors of a dense
    `Q`, which cost hundreds of steps.
    """
    plan, own = work.plan, work.std.own
    kinds = [layout.kind for layout in (plan.link, *plan.blocks) if layout is not None]
    pairs = zip(own, plan.spectral, strict=True)
    if "cg" in kinds or any(p.Q and (isinstance(p.Q, Dense) or not s) for p, s in pairs):
        return 0
    matrices = [M.values for p in own for M in (p.A, p.D) if isinstance(M, Dense)]
    flops = sum(a.size * a.shape[1] for a in matrices)
    inverses = _stored((work.factors.link, work.factors.blocks))
    entries = inverses + _EIGENVECTORS * _stored(work.factors.quadratic)
    flops += sum(a.size * a.shape[-1] for a in entries)
    levels = [layout.levels for layout in (plan.link, *plan.blocks) if layout and layout.levels]
    scattered = sum(stage.updates.size for own in levels for stage in own.stages)
    refit = seconds(flops, 25 * sum(a.size for a in entries) + 5 * scattered)
    return max(_LEAST_GAP, int(3 * refit / step(work)))
