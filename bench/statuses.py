"""Count wrong statuses on random problems whose true outcome is known, in wild units."""

import argparse
import collections
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxblock as jb

BLOCKS, SIZE, ROWS, LINKS = 3, 7, 3, 3
FAMILIES = ("lp", "qp", "cone", "kleinrock")
SOLVED, INFEASIBLE, UNBOUNDED = (
    jb.Status.SOLVED,
    jb.Status.PRIMAL_INFEASIBLE,
    jb.Status.DUAL_INFEASIBLE,
)
# A solved answer counts as wrong beyond this error, in the units it was drawn in.
ALLOWED = 1e-3


class Draw(NamedTuple):
    """`D x = b` and `lower <= sum A x <= upper`, with data of order 1."""

    c: np.ndarray
    Q: np.ndarray
    A: np.ndarray
    D: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    capacity: np.ndarray
    optimum: float


def _complementary(rng: np.random.Generator, family: str) -> tuple[np.ndarray, np.ndarray]:
    """A point of the domain, and an orthogonal point of the dual cone."""
    if family == "cone":
        v = rng.standard_normal((BLOCKS, SIZE - 1))
        height = np.linalg.norm(v, axis=1, keepdims=True)
        return np.hstack([height, v]), np.hstack([height, -v]) * rng.random((BLOCKS, 1))
    values, used = rng.uniform(0.1, 1, (2, BLOCKS, SIZE)), rng.random((BLOCKS, SIZE)) < 0.6
    # A ray along one axis would leave columns of pure rounding error, and so no true ray.
    used[:, :2] = True
    return values[0] * used, values[1] * ~used


def draw(rng: np.random.Generator, family: str, truth: jb.Status) -> Draw:
    """A problem built around an optimum, a Farkas ray or a ray of descent."""
    A, D = (rng.standard_normal((BLOCKS, m, SIZE)) for m in (LINKS, ROWS))
    A, D = A * (rng.random(A.shape) < 0.7), D * (rng.random(D.shape) < 0.7)
    root = rng.standard_normal((BLOCKS, 3, SIZE)) * (family == "qp")
    (x, z), (ray, normal) = _complementary(rng, family), _complementary(rng, family)
    y, y0 = rng.standard_normal((BLOCKS, ROWS)), np.array([rng.normal(), rng.random(), 0])
    capacity = x + rng.uniform(0.05, 1, x.shape)
    farkas, margin = rng.standard_normal((BLOCKS, ROWS)), 10 ** rng.uniform(-2, 0)
    if truth == UNBOUNDED:
        unit = (ray / np.square(ray).sum(axis=1, keepdims=True))[:, None, :]
        A, D, root = (M - (M @ ray[..., None]) * unit for M in (A, D, root))
    if truth == INFEASIBLE and family != "kleinrock":
        A[:, 0] = -normal - np.einsum("imn,im->in", D, farkas)

    Q, b, rows = root.mT @ root, np.einsum("imn,in->im", D, x), np.einsum("imn,in->m", A, x)
    delay = capacity / (capacity - x) ** 2 * (family == "kleinrock")
    Qx = np.einsum("imn,in->im", Q, x)
    c = np.einsum("imn,m->in", A, y0) + np.einsum("imn,im->in", D, y) + z - Qx - delay
    if truth == INFEASIBLE and family == "kleinrock":
        rows[0] = (np.maximum(A[:, 0], 0) * capacity).sum() + margin
    elif truth == INFEASIBLE:
        rows[0] = margin - (b * farkas).sum()
    elif truth == UNBOUNDED:
        c -= ((c * ray).sum() + margin) * ray / np.square(ray).sum()
    optimum = (x * (c + Qx / 2) + delay * x * (capacity - x) / capacity).sum()
    lower, upper = rows - [0, 0, 1], rows + np.array([0, np.inf, 1])
    return Draw(c, Q, A, D, b, lower, upper, capacity, optimum)


def in_units(rng: np.random.Generator, data: Draw, family: str) -> tuple[Any, np.ndarray, float]:
    """The problem with each row and column, and the cost, scaled by 1e-6 to 1e6."""

    def scales(*shape: int) -> np.ndarray:
        return 10 ** rng.uniform(-6, 6, shape)

    unit = scales(BLOCKS, 1 if family == "cone" else SIZE) * np.ones(SIZE)
    rows, links = scales(BLOCKS, ROWS), scales(LINKS)
    cost = 1.0 if family == "kleinrock" else float(scales())
    group = jb.Blocks(
        c=cost * data.c * unit,
        Q=cost * unit[:, :, None] * data.Q * unit[:, None, :] if family == "qp" else None,
        A=links[:, None] * data.A * unit[:, None, :],
        D=rows[:, :, None] * data.D * unit[:, None, :],
        b=rows * data.b,
        theta=jb.Kleinrock(data.capacity / unit) if family == "kleinrock" else None,
        domain=jb.SecondOrderCone() if family == "cone" else jb.NonNegative(),
    )
    return jb.Problem(group, jb.Box(links * data.lower, links * data.upper)), unit, cost


def trial(family: str, seed: int, max_iter: int) -> tuple[jb.Status, str]:
    """The true status of a problem, and whether the answer was "right", "limit" or "wrong"."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    truth = (SOLVED, INFEASIBLE, UNBOUNDED)[seed % (2 if family == "kleinrock" else 3)]
    data = draw(rng, family, truth)
    problem, unit, cost = in_units(rng, data, family)
    solution = jb.solve(problem, max_iter=max_iter)
    status = jb.Status(int(solution.status))
    if status in (jb.Status.ITERATION_LIMIT, jb.Status.STALLED):
        return truth, "limit"
    if status != truth or truth != SOLVED:
        return truth, "right" if status == truth else "wrong"
    x = np.asarray(solution.x[0]) * unit
    rows = np.einsum("imn,in->m", data.A, x)
    errors = [
        np.abs(np.einsum("imn,in->im", data.D, x) - data.b).max(),
        np.abs(rows - np.clip(rows, data.lower, data.upper)).max(),
        abs(float(solution.objective) / cost - data.optimum) / (1 + abs(data.optimum)),
    ]
    return truth, "right" if max(errors) <= ALLOWED else "wrong"


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench statuses", description=__doc__)
    parser.add_argument("--count", type=int, default=2400, help="problems in all")
    parser.add_argument("--max-iter", type=int, default=20_000)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print("| Family | Truth | Right | Limit | Wrong |\n|---|---|--:|--:|--:|")
    wrong = []
    for family in FAMILIES:
        results = [
            trial(family, k, options.max_iter) for k in range(options.count // len(FAMILIES))
        ]
        wrong += [(family, k) for k, (_, outcome) in enumerate(results) if outcome == "wrong"]
        tally = collections.Counter(results)
        for truth in sorted({truth for truth, _ in results}):
            counts = " | ".join(str(tally[truth, name]) for name in ("right", "limit", "wrong"))
            print(f"| {family} | {truth.name.lower()} | {counts} |", flush=True)
    if wrong:
        raise SystemExit(f"wrong, as (family, seed): {wrong}")
