"""Derivatives of a solution, from the optimality conditions and whatever the method.

The solve runs on data with no derivative. These two identities then attach one to its results.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxblock.core.linearization import Conditions, Unknowns, lagrangian
from jaxblock.core.residuals import multipliers, reduced_cost
from jaxblock.core.standard_form import Point, Standard
from jaxblock.core.sweep import Metric
from jaxblock.core.workspace import Work


class Context(NamedTuple):
    """What the forward solve leaves for its derivative. Unless `usable`, the derivative is 0."""

    work: Work
    metric: Metric
    point: Point
    error: Array
    usable: Array
    tol: Array
    max_steps: Array

    def conditions(self) -> Conditions:
        return Conditions(self.work, self.metric, self.point, self.error)

    def masked(self, tangents: Any) -> Any:
        """Selecting, on the way in and out, keeps a failed lane's NaN from all other lanes."""
        return jax.tree.map(lambda t: jnp.where(self.usable, t, 0), tangents)

    def per_lane(self, values: Any) -> Any:
        """The values, batched under `vmap` whenever their masked tangents are, as JAX requires."""
        return jax.tree.map(lambda a: jnp.where(self.usable, a, a), values)

    def perturbed(self, std: Standard, change: Standard) -> tuple[Callable[..., Any], Any, Any]:
        """The data that is being differentiated, its tangents, and a way to put it back."""
        leaves = jax.tree.leaves(std)
        structure: Any = jax.tree.structure(std)
        tangents = structure.flatten_up_to(change)
        moving = [
            k
            for k, t in enumerate(tangents)
            if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
        ]

        def rebuild(values: list[Array]) -> Standard:
            new = dict(zip(moving, values, strict=True))
            return structure.unflatten([new.get(k, leaf) for k, leaf in enumerate(leaves)])

        return rebuild, [leaves[k] for k in moving], self.masked([tangents[k] for k in moving])


@jax.custom_jvp
def solution_point(std: Standard, context: Context) -> Point:
    """`context.point`, as a function of the data."""
    return context.per_lane(context.point)


def _point_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    std, context = primals
    point, conditions = solution_point(std, context), context.conditions()
    at = conditions.unknowns(std, point)
    rebuild, data, change = context.perturbed(std, tangents[0])
    _, drift = jax.jvp(lambda data: conditions.residual(rebuild(data), at), (data,), (change,))
    # JAX transposes a linear solve only if every leaf of its right side depends on the tangents.
    nothing = 0 * sum(leaf[:1, :1].sum() for leaf in jax.tree.leaves(drift))
    rhs = context.masked(jax.tree.map(lambda leaf: nothing - leaf, drift))
    move = conditions.solve(std, at, rhs, context.tol, context.max_steps)
    _, tangent = jax.jvp(lambda data, at: _as_point(rebuild(data), at), (data, at), (change, move))
    estimated = zip(point.Qw, tangent.Qw, strict=True)
    Qw = tuple(None if given is None else t for given, t in estimated)
    return point, context.masked(tangent._replace(Qw=Qw))


solution_point.defjvp(_point_jvp, symbolic_zeros=True)


def _as_point(std: Standard, at: Unknowns) -> Point:
    primal, dual = at
    own = list(zip(std.own, primal.x, dual.s, strict=False))
    pairs = [multipliers(p, x, reduced_cost(std, p, x, dual.y), None, s) for p, x, s in own]
    z, s = zip(*pairs, strict=True)
    return Point(primal.x[: len(own)], dual.y, z, s, tuple(p.Q and p.Q.mv(x) for p, x, _ in own))


@jax.custom_jvp
def optimal_value(std: Standard, point: Point, context: Context, objective: Array) -> Array:
    """`objective`, as a function of the data. `point` matters only to second derivatives."""
    return context.per_lane(objective)


def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: the Lagrangian's own change, with `x` carried along by its domain."""
    std, point, context, _ = primals
    conditions = context.conditions()
    primal, dual = at = conditions.unknowns(std, point)
    u = conditions.prox_input(std, at)
    rebuild, data, change = context.perturbed(std, tangents[0])
    _, carried = jax.jvp(lambda d: conditions.prox(rebuild(d), u, primal), (data,), (change,))
    _, tangent = jax.jvp(
        lambda data, x: lagrangian(rebuild(data), x, dual), (data, primal), (change, carried)
    )
    return optimal_value(*primals), context.masked(tangent)


optimal_value.defjvp(_value_jvp, symbolic_zeros=True)
