"""What XLA's CUDA compiler makes of a solve, under `jit` in float32 with default options.

No GPU is needed, but the `cuda` extra is. These are counts, not speeds. The host waits for the
device at each branch, and at each turn of a loop whose length depends on the data.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench import gpu, records
from bench.isolate import Result, isolated

_EVERY = 20  # the steps between tests
_LANES, _DEVICES, _SHARDED_BLOCKS = 128, 8, 64


class Case(NamedTuple):
    f: Callable[[Any], Any]
    argument: Any
    devices: int = 1


def _cones() -> Any:
    import jaxblock as jb

    rng = np.random.default_rng(0)
    sets = [(jb.SecondOrderCone(), 4), (jb.PSDCone(), 6), (jb.ExponentialCone(), 3)]
    A, D = rng.normal(size=(2, 3, 13))
    return jb.Problem(jb.Blocks(rng.normal(size=(50, 13)), 1.0, A, D, domain=jb.Product(sets)))


def _banded() -> Any:
    import scipy.sparse as sp

    import jaxblock as jb

    D = sp.eye_array(2000, 3000) + sp.eye_array(2000, 3000, k=1) - sp.eye_array(2000, 3000, k=40)
    return jb.Problem(jb.Blocks(c=np.ones(3000), D=D, b=1.0, domain=jb.NonNegative()))


def case(name: str) -> Case:
    import jax

    import jaxblock as jb
    from bench import families, written

    problems = {
        "linear flow": lambda: jb.models.random_grid(20, 400, objective="linear").problem,
        "Kleinrock flow": lambda: jb.models.random_grid(20, 400).problem,
        "table": lambda: jb.models.random_table(50, 50, 50).problem,
        "dense QP": lambda: jb.models.random_qp(10, 20, _SHARDED_BLOCKS, 2),
        "cones": _cones,
        "sparse factor": _banded,
    }
    if name in problems:
        return Case(lambda problem: jb.solve(problem).x, problems[name]())
    if name == "sharded QP":
        return case("dense QP")._replace(devices=_DEVICES)
    if name == "Layer":
        from jaxblock.cvxpy import Layer

        problem, w = written.MODELS["quantile"](np.random.default_rng(0))
        return Case(Layer(problem, problem.parameters(), [w]), problem.parameters()[0].value)
    family = families.charging(_LANES)
    family = family if name == "128 dense gradients" else family._replace(A=1.0)

    def solve(c: Any) -> Any:
        return jb.solve(family.in_arrays(c)).x[0]

    gradient = jax.grad(lambda c: (solve(c) ** 2).sum())
    if name == "gradient":
        return Case(gradient, family.c[0])
    return Case(jax.vmap(solve if name == "128 solves" else gradient), family.c)


CASES = (
    *("linear flow", "Kleinrock flow", "table", "dense QP", "cones", "sparse factor", "Layer"),
    *("gradient", "128 solves", "128 gradients", "128 dense gradients", "sharded QP"),
)


def _has_directions(region: gpu.Region) -> bool:
    """Whether it is the Newton step's fixed loop of directions, around that of refinements."""
    return region.turns in (2, 3) and any(inner.turns == 4 for inner in region.inner)


def counts(name: str, device: str) -> Result:
    """Call this in a process of its own."""
    gpu.prepare()
    import jax

    jax.config.update("jax_enable_x64", False)
    f, argument, devices = case(name)
    program = gpu.compiled(f, argument, gpu.mesh(device, devices), _SHARDED_BLOCKS * (devices > 1))
    whole = gpu.regions(text := program.as_text())
    inside = list(whole.all())[1:]
    test = next(r for r in inside if any(own.turns == _EVERY - 1 for own in r.inner))
    rounds = next(r for r in inside if any(own is test for own in r.inner))
    newton = next((r for r in rounds.inner if any(map(_has_directions, r.all()))), None)

    def waits(loop: gpu.Region) -> int:
        """A branch is two regions, and one wait."""
        return int(sum(0.5 if own.branch else not own.turns for own in loop.all()))

    return {name: test.per_turn(name) / _EVERY for name in ("launches", "collectives", "moved")} | {
        "test waits": waits(test),
        "Newton waits": newton and waits(newton),
        "waiting": sum(not region.turns for region in inside),
        "copies": sum(region.copies for region in inside),
        "factorises": any(region.factorises for region in test.all()),
        "products": gpu.autotuned(text),
        "memory": gpu.peak_bytes(program),
    }


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench launches", description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--gpus", nargs="*", default=list(gpu.GPUS), choices=gpu.GPUS)
    options, rows, failed = parser.parse_args(argv), [], False
    header = ["Launches a step", "MB a step", "Collectives a step", "Waits a test"]
    header += ["Waits a Newton step", "Regions that wait", "Copies in loops", "Products", "Peak MB"]
    for name in options.cases:
        for device in options.gpus:
            found = isolated(counts, name, device)
            failed |= "note" in found
            print(name, device, found, file=sys.stderr)
            if "note" in found:
                rows.append([f"{name}, {device}", f"failed: {found['note']}"])
                continue
            step = found["launches"], found["moved"] / 1e6, found["collectives"]
            names = "test waits", "Newton waits", "waiting", "copies", "products"
            rest = [found[name] or "-" for name in names]
            memory = f"{found['memory'] / 1e6:.3g}"
            rows.append([f"{name}, {device}", *(f"{a:.3g}" for a in step), *rest, memory])
    print(records.markdown(["Program", *header], rows))
    return int(failed)
