"""Count gradients that are right, reported as unsure, and silently wrong.

Each problem is built around a path of solutions, so its derivative along that path is known
without solving anything. Curvature spans up to twelve orders of magnitude. Some rows are repeated,
and some entries stay on a bound with a zero multiplier all along the path.
"""

import argparse
import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxblock as jb

BLOCKS, SIZE, ROWS, LINKS = 3, 6, 2, 2
ALLOWED = 0.01


def _ball(u: jax.Array) -> jax.Array:
    return u / jnp.maximum(1, jnp.linalg.norm(u))


def _hinge(x: jax.Array) -> jax.Array:
    return jnp.maximum(x, 0).sum()


def _hinge_prox(u: jax.Array, step: jax.Array) -> jax.Array:
    return u - jnp.clip(u, 0, step)


def _terms(name: str) -> tuple[Any, Any]:
    """The domain and theta of a case."""
    return {
        "box": lambda: (jb.Box(0.0, 1.0), None),
        "general Q": lambda: (jb.NonNegative(), None),
        "L1 on a box": lambda: (jb.Box(-1.0, 1.0), jb.L1(0.4)),
        "Kleinrock": lambda: (jb.NonNegative(), jb.Kleinrock(2.0)),
        "BPR": lambda: (None, jb.BPR(0.3, 0.5)),
        "entropy on a simplex": lambda: (jb.Simplex(), jb.Entropy()),
        "L2 norm": lambda: (None, jb.L2Norm(1.5)),
        "softplus on a cone": lambda: (jb.SecondOrderCone(), jb.Separable(jax.nn.softplus)),
        "semidefinite": lambda: (jb.PSDCone(), None),
        "exponential and power": lambda: (
            jb.Product([(jb.ExponentialCone(), 3), (jb.PowerCone(0.3), 3)]),
            None,
        ),
        "own set and prox": lambda: (jb.Projection(_ball), jb.Prox(_hinge, _hinge_prox)),
    }[name]()


CASES = (
    *("box", "general Q", "L1 on a box", "Kleinrock", "BPR", "entropy on a simplex", "L2 norm"),
    *("softplus on a cone", "semidefinite", "exponential and power", "own set and prox"),
)


def _point(name: str, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An `x` for each `u`, as columns, and a subgradient there of the domain and theta."""
    domain, theta = (term and term.in_columns() for term in _terms(name))
    if name == "entropy on a simplex":
        log = jax.nn.log_softmax(5 * u, axis=0)
        return jnp.exp(log), log + 1
    if theta is not None and (domain is None or domain.separable):
        x = theta.prox(u, 1.0, (None, None) if domain is None else domain.bounds())
        return x, u - x
    x = domain.project(u)
    return x, u - x + (0 if theta is None else jax.grad(lambda x: theta.value(x).sum())(x))


@functools.partial(jax.jit, static_argnums=0)
def _path(name: str, Q: Any, A: Any, D: Any, at: Any, move: Any) -> Any:
    """`x`, `c`, `b` and `b0` for which a `u`, `y` and `y0` are optimal; and their derivatives."""

    def data(u: jax.Array, y: jax.Array, y0: jax.Array) -> tuple[jax.Array, ...]:
        x, subgradient = (a.T for a in _point(name, u.T))
        c = jnp.einsum("imn,m->in", A, y0) + jnp.einsum("imn,im->in", D, y) - subgradient
        c -= jnp.einsum("imn,in->im", Q, x)
        return x, c, jnp.einsum("imn,in->im", D, x), jnp.einsum("imn,in->m", A, x)

    return jax.jvp(data, at, move)


def trial(name: str, dtype: Any, seed: int) -> str:
    """Whether a gradient is "right", "reported" or "wrong"; or the problem went "unsolved"."""
    rng = np.random.default_rng([seed, CASES.index(name)])
    digits = rng.choice([0, 1, 2, 3] if dtype == np.float32 else [0, 2, 4, 6])
    q = 10 ** rng.uniform(-digits, digits, (BLOCKS, SIZE))
    Q = q[..., None] * np.eye(SIZE)
    if name == "general Q":
        root = rng.standard_normal((BLOCKS, SIZE, 2 * SIZE)) * np.sqrt(q / SIZE)[..., None]
        Q = root @ root.mT
    A, D = (rng.standard_normal((BLOCKS, m, SIZE)) for m in (LINKS, ROWS))
    if seed % 3 == 1:
        D[0, 1], A[:, 1] = 2 * D[0, 0], -A[:, 0] if seed % 2 else A[:, 1]
    shapes = (BLOCKS, SIZE), (BLOCKS, ROWS), (LINKS,)
    at, move = (tuple(rng.standard_normal(shape) for shape in shapes) for _ in range(2))
    if seed % 3 == 2 and name in CASES[:2]:
        weak = rng.random(shapes[0]) < 0.25
        at[0][weak] = move[0][weak] = 0
    (_, c, b, b0), (dx, *changes) = jax.device_get(_path(name, Q, A, D, at, move))

    domain, theta = _terms(name)
    blocks = jb.Blocks(c, Q if name == "general Q" else jb.Diagonal(q), A, D, b, theta, domain)
    problem = jax.tree.map(lambda a: jax.device_put(np.asarray(a, dtype)), jb.Problem(blocks, b0))
    solution, weights = jb.solve(problem), rng.standard_normal((BLOCKS, SIZE))
    if solution.status != jb.Status.SOLVED:
        return "unsolved"
    gradient, report = jb.vjp(problem, solution, jb.Start(x=(weights.astype(dtype),)))
    parts = gradient.blocks[0].c, gradient.blocks[0].b, gradient.b0
    terms = np.concatenate(
        [np.ravel(np.asarray(g) * d) for g, d in zip(parts, changes, strict=True)]
    )
    # The terms may cancel, and each is only as exact as the data that it came from.
    slack = ALLOWED * np.abs(weights * dx).sum() + np.finfo(dtype).eps ** 0.5 * np.abs(terms).sum()
    if abs(terms.sum() - (weights * dx).sum()) <= slack + 1e-9:
        return "right"
    return "wrong" if report.status == jb.DerivativeStatus.EXACT else "reported"


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench gradients", description=__doc__)
    parser.add_argument("--count", type=int, default=160, help="of each case and precision")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--single", nargs="*", choices=CASES, default=CASES[:6], help="in float32")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print("| Case | Right | Reported | Silently wrong | Not solved |\n|---|--:|--:|--:|--:|")
    runs = [(name, np.float64) for name in options.cases]
    wrong = []
    for name, dtype in runs + [(name, np.float32) for name in options.single]:
        outcomes = [trial(name, dtype, seed) for seed in range(options.count)]
        tally = collections.Counter(outcomes)
        counts = (f"{tally[kind]} |" for kind in ("right", "reported", "wrong", "unsolved"))
        print(f"| {name}, {dtype.__name__} |", *counts, flush=True)
        wrong += [(name, dtype.__name__, k) for k, kind in enumerate(outcomes) if kind == "wrong"]
        jax.clear_caches()
    if wrong:
        raise SystemExit(f"silently wrong: {wrong}")
