"""Batches of problems that share their matrices, and the test of their answers and gradients."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bench import check
from bench.flat import Flat, flatten
from bench.instances import flow, random_qp
from bench.isolate import Result
from bench.solvers.native import piqp

FAMILIES = {"qp": random_qp(10, 20, 10, 1), "grid1": flow("grid1", "quadratic")}
# Every lane is tested for feasibility, and this many against an optimum and a gradient.
REFERENCE_LANES = 16
GRADIENT_ACCURACY = 1e-2
_TIGHT, _STEP = 1e-11, 1e-5


class Lanes(NamedTuple):
    """The costs `c` and right sides `b` of each lane, as flat rows. The loss is `weights @ x`.

    `optima` and `gradients` are for the first few lanes.
    """

    family: str
    flat: Flat
    c: np.ndarray
    b: np.ndarray
    weights: np.ndarray
    optima: np.ndarray = np.zeros(0)
    gradients: np.ndarray = np.zeros(0)

    def flats(self) -> list[Flat]:
        return [self.flat._replace(c=c, low=b, high=b) for c, b in zip(self.c, self.b, strict=True)]

    def first(self, count: int) -> Lanes:
        return self._replace(c=self.c[:count], b=self.b[:count])

    def judge(self, x: np.ndarray, gradients: np.ndarray | None = None) -> Result:
        """The worst lane's errors, and the outcome.

        A gradient jumps where the active set changes, so the median lane decides on those.
        """
        answers = [check.measure(flat, row) for flat, row in zip(self.flats(), x, strict=False)]
        judged = [check.judge(a, optimum) for a, optimum in zip(answers, self.optima, strict=False)]
        worst = [max(a["infeasibility"] for a in answers), max(a["error"] for a in judged)]
        result: Result = {"infeasibility": worst[0], "error": worst[1]}
        passed = max(worst) <= check.ACCURACY
        if gradients is not None:
            pairs = zip(gradients, self.gradients, strict=False)
            errors = [np.linalg.norm(found - true) / np.linalg.norm(true) for found, true in pairs]
            result |= {"gradient_error": np.median(errors), "worst_gradient": np.max(errors)}
            passed &= np.isfinite(gradients).all() and np.median(errors) <= GRADIENT_ACCURACY
        return result | {"outcome": "ok" if passed else "failed"}

    def problems(self) -> tuple[Any, Any]:
        """One `Problem` whose vectors have a leading axis of lanes, and its `in_axes`."""
        import jax

        import jaxblock as jb

        template = FAMILIES[self.family].build().problem
        stacked: dict[int, Any] = {}

        def take(rows: np.ndarray, start: int, *shape: int) -> Any:
            every = jax.numpy.asarray(rows[:, start : start + np.prod(shape)].reshape(-1, *shape))
            stacked[id(leaf := every[0])] = every
            return leaf

        groups, column, row = [], 0, template.links
        for group, (count, size, rows) in zip(template.blocks, template.shapes, strict=True):
            b = take(self.b, row, count, rows) if rows else None
            groups.append(
                jb.Blocks(**vars(group) | {"c": take(self.c, column, count, size), "b": b})
            )
            column, row = column + count * size, row + count * rows
        one = jb.Problem(groups, take(self.b, 0, template.links))
        axes = jax.tree.map(lambda leaf: 0 if id(leaf) in stacked else None, one)
        return jax.tree.map(lambda leaf: stacked.get(id(leaf), leaf), one), axes


def draw(family: str, count: int) -> Result:
    """Seeded feasible "lanes", with references from PIQP at a tight tolerance."""
    problem, rng = FAMILIES[family].build().problem, np.random.default_rng(0)
    flat = flatten(problem)
    n = len(flat.c)
    if family == "qp":  # as the generator draws them
        c, b = rng.random((count, n)), rng.random((count, n)) @ flat.A.T
    else:  # lower demands still fit the capacities
        pairs, _, nodes = problem.shapes[1]
        shares = np.repeat(rng.uniform(0.7, 1, (count, pairs)), nodes, axis=1)
        c = flat.c * rng.uniform(0.8, 1.2, (count, n))
        b = flat.low * np.hstack([np.ones((count, problem.links)), shares])
    lanes = Lanes(family, flat, c, np.ascontiguousarray(b), rng.standard_normal(n))

    # dx/dc is symmetric, so the loss's gradient is the derivative of x along the weights.
    some, step = lanes.first(REFERENCE_LANES), _STEP * abs(c).max()
    at, ahead, behind = (
        np.array(list(piqp(some._replace(c=some.c + h * lanes.weights).flats(), _TIGHT)()))
        for h in (0, step, -step)
    )
    optima = np.array([check.objective(f, x) for f, x in zip(some.flats(), at, strict=True)])
    lanes = lanes._replace(optima=optima, gradients=(ahead - behind) / (2 * step))
    return {"outcome": "ok", "lanes": lanes}
