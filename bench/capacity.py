"""The largest problems that fit a GPU, by the CUDA compiler's own figures for an A100 in float32.

Each size is compiled, and takes at most the three quarters of the memory that JAX claims.
"""

import argparse
from typing import Any

from bench import gpu, records
from bench.isolate import Result, isolated

_GIGABYTES, _CLAIMED = (16, 40, 80), 0.75
_PILOT = 20_000


def _resized(tree: Any, old: int, new: int) -> Any:
    import jax

    def one(a: Any) -> Any:
        shape = (new, *a.shape[1:]) if a.ndim > 1 and len(a) == old else a.shape
        return jax.ShapeDtypeStruct(shape, a.dtype)

    return jax.tree.map(one, tree)


def _work(name: str) -> tuple[Any, Any, int, int]:
    """A function, its argument, the blocks or lanes in that, and the variables in each."""
    import jax

    import jaxblock as jb
    from bench import families

    if name.startswith("batch"):
        family = families.charging(7)._replace(A=1.0)
        gradient = jax.grad(lambda c: (jb.solve(family.in_arrays(c)).x[0] ** 2).sum())
        return jax.vmap(gradient), family.c, 7, family.c[0].size
    grid, table = jb.models.random_grid, jb.models.random_table
    problem = (grid(30, 7, objective="linear") if name == "flow" else table(100, 100, 7)).problem
    count, size, _ = max(problem.shapes)
    return lambda problem: jb.solve(problem).x, problem, count, size


def _start() -> Any:
    gpu.prepare()
    import jax

    jax.config.update("jax_enable_x64", False)
    return gpu.mesh("A100")


def _largest(name: str) -> Result:
    devices, (f, argument, given, size) = _start(), _work(name)

    def peak(count: int) -> int:
        return gpu.peak_bytes(gpu.compiled(f, _resized(argument, given, count), devices))

    each, found = peak(_PILOT) / _PILOT, {}
    for gigabytes in _GIGABYTES:
        room = _CLAIMED * gigabytes * 2**30
        while (used := peak(count := int(0.98 * room / each))) > room:
            each = used / count
        found[str(gigabytes)] = f"{count:,} ({count * size / 1e6:.0f} million variables)"
    return found


def _chunk(name: str) -> Result:
    """What the gradient of one default chunk of `solve_batch` takes, over what it is allowed."""
    devices = _start()
    import jax

    import jaxblock as jb
    from bench import families
    from jaxblock import _target
    from jaxblock.api import batch
    from jaxblock.linalg import device

    family = families.FAMILIES[name](7)
    types = (jax.ShapeDtypeStruct(family.c.shape, "float32"),)
    with _target.using(target := _target.Target("gpu", 1, "A100")):
        lanes = batch._builder(family.in_arrays, jb.Auto(), jax.tree.structure(0), types, target)[1]
        allowed = device.working_memory()
    gradient = jax.grad(lambda c: (jb.solve_batch(family.in_arrays, c).x[0] ** 2).sum())
    program = gpu.compiled(gradient, _resized(family.c, 7, lanes), devices)
    return {"lanes": lanes, "share": gpu.peak_bytes(program) / allowed}


def main(argv: list[str]) -> None:
    argparse.ArgumentParser(prog="python -m bench capacity", description=__doc__).parse_args(argv)
    rows = [[name, *isolated(_largest, name).values()] for name in ("flow", "table", "batch")]
    print(records.markdown(["Blocks or lanes", *(f"{own} GB" for own in _GIGABYTES)], rows))
    for name in ("charging", "control", "portfolio"):
        print(f"A default chunk of {name}:", isolated(_chunk, name))
