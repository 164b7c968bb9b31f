"""The gradient of a routing in the numbers of its model."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxblock._stages import stage, traced
from jaxblock.generation.loop import Generation, Outcome, Tested, in_float64
from jaxblock.generation.master import link_terms
from jaxblock.generation.pricing import Numbers
from jaxblock.generation.routing import Routing
from jaxblock.generation.sensitivity import FACE_GAPS, Change, Face, tie
from jaxblock.methods.records import Monitor
from jaxblock.solution import Status


class Adjoint:
    """Pulls a cotangent of one solve back. It finds the exact face when that is first needed."""

    def __init__(self, generation: Generation, outcome: Outcome, max_iter: int) -> None:
        self._generation, self._outcome, self._max_iter = generation, outcome, max_iter

    @functools.cached_property
    def _exact(self) -> tuple[Tested, Face] | None:
        generation, best = self._generation, self._outcome.best
        with in_float64():
            for gap in FACE_GAPS:
                outcome = generation.run(best.state, gap, self._max_iter, Monitor())
                best = outcome.best
                if outcome.status != Status.SOLVED:
                    break
                if (level := tie(generation, best)) is not None:
                    return best, Face(generation, best, level)
        warnings.warn(
            f"the gradient of solve_paths is NaN: an error of {best.error:.1e} is too large to "
            "tell which paths are tied. Raise max_iter",
            stacklevel=2,
        )
        return None

    def __call__(self, numbers: Numbers, cotangent: Routing) -> Numbers | None:
        if not isinstance(cotangent.path_flows, SymbolicZero):
            raise TypeError("path_flows are not unique, and have no derivative")
        if self._outcome.status in (Status.PRIMAL_INFEASIBLE, Status.NUMERICAL_ERROR):
            return None
        names = "objective", "link_flows", "link_prices", "pair_costs", "class_flows"
        given = [getattr(cotangent, name) for name in names]
        needs_face = not all(isinstance(part, SymbolicZero) for part in given[1:])
        given = [np.zeros(a.shape, a.dtype) if isinstance(a, SymbolicZero) else a for a in given]
        exact = self._exact if needs_face else (self._outcome.best, None)
        if exact is None or not self._outcome.has_answer:
            return jax.tree.map(lambda a: np.full(a.shape, np.nan, a.dtype), numbers)

        dtype = given[0].dtype
        on_host = functools.partial(self._on_host, *exact, dtype)
        if traced(given):  # as under `jacrev`
            like = numbers.cost, numbers.upper, numbers.demand, numbers.class_toll
            shapes = Change(*(jax.ShapeDtypeStruct(a.shape, dtype) for a in like))
            found, slope = jax.pure_callback(
                on_host, (shapes, shapes.cost), *given, vmap_method="sequential"
            )
        else:
            found, slope = on_host(*given)
        theta = numbers.theta
        if theta is not None:
            theta = _in_theta(theta, exact[0].flows.astype(dtype), given[0], slope)
        gradient = Numbers(found.demand, found.cost, found.upper, theta, found.class_toll)
        return jax.tree.map(lambda a, like: a.astype(like.dtype), gradient, numbers)

    def _on_host(self, at: Tested, face: Face | None, dtype: Any, *given: Any) -> Any:
        """The gradient in all data but theta; and that in theta's slopes, for `_in_theta`."""
        objective, flows, prices, distances, class_flows = (np.asarray(a, float) for a in given)
        generation = self._generation
        premium = 0 * at.prices if generation.curved else at.prices - generation.numbers.cost
        reached = np.where(np.isfinite(at.distance), at.distance, 0)
        first = at.flows, -premium, reached, generation.class_flows(at.state.paths)
        gradient, slope = Change(*(objective * part for part in first)), np.zeros_like(flows)
        if face is not None:
            flows = flows + face.curvature * prices
            second = face(Change(flows, -prices * face.full, distances, class_flows))
            slope = second.cost + prices
            gradient = Change(*map(np.add, gradient, second._replace(cost=slope)))
        return jax.tree.map(lambda a: a.astype(dtype), (gradient, slope))


@stage(once=True)
def _in_theta(theta: Any, flows: Any, value: Array, slope: Array) -> Any:
    """The gradient in theta's parameters, from those in its total value and in its slopes."""

    def loss(theta: Any) -> Array:
        values, slopes, _ = link_terms(theta, flows)
        return jnp.sum(value * values + slope * slopes)

    return jax.grad(loss)(theta)
