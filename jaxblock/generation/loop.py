"""Price, test, and give the master the new paths, until the shortest-path bound is reached."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._stages import stage
from jaxblock.generation.master import Goal, Point, link_terms
from jaxblock.generation.pricing import Numbers, Priced, Pricing
from jaxblock.generation.rounds import Scales, State, advanced
from jaxblock.generation.working_set import WorkingSet
from jaxblock.linalg import device
from jaxblock.methods.records import Monitor
from jaxblock.solution import Residuals, Status

# The master's first weight; with linear costs, over a typical price.
_WEIGHT = 0.1
# The master brings its own gap down to this share of what the new paths promise.
_SHARE = 0.2
# An empty path stays while its relative excess over the shortest is at most 10 gaps, and this.
_MARGIN = 0.02
# A path joins if it saves this share of the tolerance.
_WORTH = 0.1
# A solve has stalled if its error is below `_NOISE` and has not fallen for `_PATIENCE` rounds.
_NOISE, _PATIENCE = 1e-12, 10
# Beyond this, the square of a price would soon overflow.
_HUGE = 1e100


class Tested(NamedTuple):
    """A state, with its link flows and prices, and how far from optimal it is on the network."""

    state: State
    flows: np.ndarray
    prices: np.ndarray
    distance: np.ndarray
    objective: float
    gap: float
    overload: float

    @property
    def error(self) -> float:
        return float(np.max([self.gap, self.overload]))

    def residuals(self) -> Residuals:
        zero: Any = np.float64(0)
        return Residuals(zero + self.overload, zero, zero, zero, zero, zero + self.gap)


class Findings(NamedTuple):
    """The paths that are `useful`, the `new` ones, and the part of the gap that those promise."""

    useful: np.ndarray
    new: WorkingSet
    promise: float


class Outcome(NamedTuple):
    """The best point, the steps and residuals at each round, and any proof of infeasibility."""

    status: Status
    best: Tested
    history: list[tuple[int, Residuals]]
    ray: np.ndarray

    @property
    def has_answer(self) -> bool:
        return self.status != Status.PRIMAL_INFEASIBLE and bool(np.isfinite(self.best.error))


def in_float64() -> Any:
    """The context that a `Generation` works in."""
    return jax.enable_x64(device.has_float64())


@stage(once=True)
def _terms(theta: Any, t: Any) -> Array:
    return jnp.stack(link_terms(theta, t))


class Generation:
    """Path generation on one model's numbers."""

    def __init__(self, pricing: Pricing, numbers: Numbers) -> None:
        self.pricing, self.numbers = pricing, numbers
        self.curved, self.wanted = numbers.theta is not None, numbers.demand > 0
        self.upper = np.where(numbers.upper > 0, numbers.upper, np.inf)
        self.first_slope = self.terms(np.zeros_like(self.upper))[1]
        # What each class pays for the first unit of flow on each link.
        self.first_prices = numbers.cost + self.first_slope + pricing.tolls
        if (self.first_prices < 0).any():
            label, link = np.argwhere(self.first_prices < 0)[0]
            raise ValueError(
                f"shortest paths need costs of at least 0, but link {link} has "
                f"{self.first_prices[label, link]:g}: solve model.problem"
            )
        price = _typical(self.first_prices)
        weights = (1e-3, 1.0) if self.curved else (1e-6 * price, 1e9 * price)
        self.scales = Scales(_typical(numbers.demand), price, weights)

    def terms(self, flows: np.ndarray) -> np.ndarray:
        """theta's values, slopes and curvatures."""
        if not self.curved:
            return np.zeros((3, len(flows)))
        return np.asarray(_terms(self.numbers.theta, flows), float)

    def class_flows(self, paths: WorkingSet) -> np.ndarray:
        """`(classes, links)`, in the units of link flow."""
        own = self.pricing.labels[paths.pair, None] == np.arange(len(self.pricing.tolls))
        return (paths.matrix.T @ (paths.flow[:, None] * own)).T

    def start(self, earlier: State | None) -> State:
        """An earlier solve's open paths, with the same shares. Other pairs take their shortest."""
        demand, links = self.numbers.demand, len(self.upper)
        if earlier is None:
            empty = WorkingSet.empty(links)
            weight = _WEIGHT * (1 if self.curved else self.scales.price)
            point = Point(None, self.first_slope, None, None, np.float64(weight))
            earlier = State(empty, point, np.full(links, self.curved))
        paths = earlier.paths
        paths = paths._replace(toll=self.pricing.path_tolls(paths.pair, paths.matrix))
        usable = np.isfinite(paths.toll) & self.wanted[paths.pair]
        sent = np.bincount(paths.pair, paths.flow * usable, len(demand))
        paths = paths.take(np.flatnonzero(usable & (sent[paths.pair] > 0)))
        paths = paths._replace(flow=paths.flow / sent[paths.pair] * demand[paths.pair])
        y = np.maximum(earlier.point.y, self.first_slope)
        if not self.curved:
            y = np.where(np.isfinite(self.upper), y, 0)
        if (lacking := self.wanted & (sent == 0)).any():
            found = self.pricing(self.numbers.cost + y, np.where(lacking, np.inf, -np.inf))
            paths = paths.joined(self._paths(found)._replace(flow=demand[found.pairs]))
        t = paths.link_flows()
        if self.curved:
            t = np.where(t < self.upper, t, 0.8 * self.upper)
            y = self.terms(t)[1]
        point = earlier.point._replace(y=y, t=t, secant=np.zeros(links))
        return earlier._replace(paths=paths, point=point)

    def _paths(self, found: Priced) -> WorkingSet:
        tolls = self.pricing.path_tolls(found.pairs, found.matrix)
        return WorkingSet(found.matrix, found.pairs, tolls, np.zeros(len(tolls)))

    def tested(self, state: State, tol: float) -> tuple[Tested, Findings]:
        """The test, and what it finds out about paths.

        At link prices `cost + y`, the optimum is at least the demands times their distances, less
        the conjugate of the link costs at `y`. The gap is the objective's distance from that bound.
        """
        paths, numbers, wanted = state.paths, self.numbers, self.wanted
        flows, y = paths.link_flows(), state.point.y
        inside = not self.curved or bool((flows < self.upper).all())
        values, slopes, _ = self.terms(flows if inside else state.point.t)
        objective = numbers.cost @ flows + values.sum() + paths.toll @ paths.flow
        overload = max((flows / self.upper).max() - 1, 0)
        if self.curved:
            y = slopes if inside else np.maximum(y, self.first_slope)
        elif objective <= 0 and overload <= tol:
            y = np.zeros_like(y)  # no flow costs less than nothing
        prices = numbers.cost + y
        own = paths.prices(prices)
        least = paths.least(own, len(wanted))
        found = self.pricing(prices, np.where(wanted, least * (1 - _WORTH * tol - 1e-15), -np.inf))

        excess = np.maximum(own - found.distance[paths.pair], 0)
        gap = paths.flow @ excess
        if not self.curved:
            # An overload lowers the objective, which must not offset the paths' excess.
            gap += abs(y[y > 0] @ (self.upper - flows)[y > 0])
        gap = np.inf if not inside else gap and gap / max(objective, np.finfo(float).tiny ** 0.5)
        objective = objective if inside else np.inf
        near = excess <= min(_MARGIN, 10 * gap) * found.distance[paths.pair]
        promise = numbers.demand[found.pairs] @ (least[found.pairs] - found.distance[found.pairs])
        return (
            Tested(state, flows, prices, found.distance, objective, gap, overload),
            Findings(np.flatnonzero((paths.flow > 0) | near), self._paths(found), promise),
        )

    def ray(self, candidates: list[np.ndarray], paths: WorkingSet) -> np.ndarray | None:
        """Link lengths at which the demands times their distances exceed all capacity, if any."""
        wanted, limited = self.wanted, np.isfinite(self.upper)
        demand = self.numbers.demand[wanted]
        for candidate in candidates:
            lengths = np.where(limited, np.maximum(candidate, 0), 0)
            room = (1 + 1e-9) * lengths[limited] @ self.upper[limited]
            # No distance is above that on the working set, which is quicker to find.
            if (
                demand @ paths.least(paths.matrix @ lengths, len(wanted))[wanted] > room
                and demand @ self.pricing.distances(lengths)[wanted] > room
            ):
                return lengths / lengths.max()
        return None

    def run(self, earlier: State | None, tol: float, max_iter: int, monitor: Monitor) -> Outcome:
        """Rounds from an earlier state or from none, until a status is known."""
        if any(np.isnan(a).any() for a in jax.tree.leaves(self.numbers)):
            return self._invalid()
        test, found = self.tested(self.start(earlier), tol)
        best, history, ray = test, [(0, test.residuals())], None
        steps, idle, before = 0, 0, test.state.point.y
        status = Status.PRIMAL_INFEASIBLE if np.isinf(test.distance[self.wanted]).any() else None
        while status is None and best.error > tol:
            # Paths leave only after a gain. Otherwise the same few could come and go for ever.
            state, y = test.state, test.state.point.y
            paths = (state.paths if idle else state.paths.take(found.useful)).joined(found.new)
            if test.overload > 0 and len(history) > 2:
                # Prices that rise without end do so along a ray.
                ray = self.ray([y - before, y] if idle > 2 else [y - before], paths)
            if ray is not None:
                status = Status.PRIMAL_INFEASIBLE
            elif best.error < _NOISE and idle >= _PATIENCE:
                status = Status.STALLED
            elif steps >= max_iter:
                status = Status.ITERATION_LIMIT
            elif (status := _stop(monitor, steps, best)) is None:
                goal, effort = _goal(test, found, tol, max_iter - steps), self._effort(paths)
                state = state._replace(paths=paths)
                state, more = advanced(state, self.numbers, self.scales, goal, effort, steps)
                if not (np.abs(state.point.y).max() < _HUGE and state.paths.flow.sum() < np.inf):
                    status = Status.NUMERICAL_ERROR
                    break
                test, found = self.tested(state, tol)
                steps, idle, before = steps + more, idle + 1, y
                history.append((steps, test.residuals()))
                if (test.error, test.overload) < (best.error, best.overload):
                    best, idle = test, 0
        if status is None:
            status = Status.SOLVED if best.error <= tol else Status.NUMERICAL_ERROR
        return Outcome(status, best, history, 0 * best.flows if ray is None else ray)

    def _invalid(self) -> Outcome:
        unknown = np.full_like(self.upper, np.nan)
        state = State(WorkingSet.empty(len(unknown)), Point(*[None] * 5), unknown)
        test = Tested(state, unknown, unknown, self.numbers.demand * np.nan, *[np.nan] * 3)
        return Outcome(
            Status.NUMERICAL_ERROR, test, [(0, test.residuals())], np.zeros_like(unknown)
        )

    def _effort(self, paths: WorkingSet) -> float:
        """What the master may spend: twice the operations of the rest of a round."""
        trees = sum(len(chunk.sources) for chunk in self.pricing.chunks)
        return 2 * (40 * trees * len(self.upper) + 10 * paths.matrix.nnz + 1e6)


def _goal(test: Tested, found: Findings, tol: float, steps: int) -> Goal:
    """There is no use in solving the master far beyond what its new paths promise."""
    size = test.objective if np.isfinite(test.objective) else test.prices @ test.flows
    overload = max(0.9 * tol, found.promise / size if size > 0 else 0)
    return Goal(max(_SHARE * found.promise, tol * size / 2), overload, steps)


def _typical(values: np.ndarray) -> float:
    """The geometric mean of the positive finite values; or 1."""
    values = values[(values > 0) & np.isfinite(values)]
    return float(np.exp(np.log(values).mean())) if len(values) else 1.0


def _stop(monitor: Monitor, steps: int, best: Tested) -> Status | None:
    """Report progress, and give the status with which the caller wants the solve to end."""
    if monitor.callback is not None:
        monitor.callback(steps, best.residuals(), float(best.objective))
    if monitor.interrupted():
        return Status.INTERRUPTED
    late = monitor.time_limit is not None and monitor.elapsed() >= monitor.time_limit
    return Status.TIME_LIMIT if late else None
