"""Many instances, a chunk at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxblock._stages import stage, under_jit
from jaxblock._target import Target, current, holding, using
from jaxblock.api.options import as_derivative, as_max_iter, as_method, as_smoothing, as_tol
from jaxblock.api.solve import factorize, prepared, solve
from jaxblock.core.newton.planning import Outline
from jaxblock.core.plan import factored_data
from jaxblock.derivative import Derivative
from jaxblock.linalg import device
from jaxblock.methods import Method
from jaxblock.problem import Problem
from jaxblock.solution import Solution

# A solve and its derivative hold about this many arrays of the size of `x`.
_COPIES = 50


def solve_batch(
    build: Callable[[Any], Problem],
    inputs: Any,
    *,
    chunk_size: int | None = None,
    method: Method | str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    warm_start: Any = None,
    smoothing: Any = 0.0,
    derivative: Derivative | None = None,
) -> Solution:
    """`vmap(lambda row: solve(build(row)))(inputs)`, with `chunk_size` lanes in flight at a time.

    Working memory is that of one chunk, which by default is as large as suits the device. With a
    `chunk_size` of your own, matrices that do not depend on `inputs` are factorised once for all
    chunks, and so never refitted. As with `jit`, the program is compiled once for each function
    `build`. `warm_start` has a leading axis like `inputs`.
    """
    sizes = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves((inputs, warm_start))}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(f"inputs and warm_start need one nonempty leading axis, not {sizes}")
    if chunk_size is not None and chunk_size < 1:
        raise ValueError(f"chunk_size must be at least 1, not {chunk_size}")
    # Checked here, because `solve` will see them only as tracers.
    options = {
        "tol": as_tol(tol),
        "max_iter": as_max_iter(max_iter),
        "smoothing": as_smoothing(smoothing),
    }
    method, derivative, lanes = as_method(method), as_derivative(derivative), (inputs, warm_start)
    leaves, structure = jax.tree.flatten(inputs)
    count, types = len(leaves[0]), tuple(map(jax.typeof, leaves))
    with using(holding(leaves)):
        built, fitting, shared = _builder(build, method, structure, types, current())
    chunks = -(-count // (chunk_size or fitting))
    width, factors = -(-count // chunks), None
    if chunk_size and chunks > 1 and shared:
        # All lanes have a say in which ranges count as equalities.
        factors = jax.vmap(lambda row: factorize(built(row), method=method), out_axes=None)(inputs)

    @jax.vmap
    def chunk(row: Any, warm_start: Any) -> Solution:
        given = {"warm_start": warm_start, "factors": factors, "derivative": derivative}
        return solve(built(row), method=method, **given, **options)

    if chunks == 1:
        return chunk(*lanes)
    # The last chunk is filled with copies of the last lane, so one program serves all chunks.
    index = np.minimum(np.arange(chunks * width, dtype=np.int32), count - 1).reshape(chunks, width)
    if under_jit(lanes, options):
        solved = jax.lax.map(lambda at: chunk(*_rows(lanes, at)), index)
        return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:])[:count], solved)
    return _joined(count, [chunk(*_rows(lanes, at)) for at in index])


@stage(once=True)
def _rows(lanes: Any, index: Array | np.ndarray) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a)[index], lanes)


@stage(static=1, once=True)
def _joined(count: int, chunks: list[Solution]) -> Solution:
    return jax.tree.map(lambda *a: jnp.concatenate(a)[:count], *chunks)


@functools.lru_cache(maxsize=16)
def _builder(
    build: Callable[[Any], Problem], method: Method, structure: Any, types: Any, target: Target
) -> tuple[Callable[[Any], Problem], int, bool]:
    """`build`, compiled; the lanes that fit the device; and whether they share their matrices."""
    built = jax.jit(lambda row: prepared(build(row), method)[0])
    inputs = structure.unflatten(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types)
    shared = _shares_matrices(built, inputs)
    with using(target, fixed=True):
        return built, _fitting(built, method, inputs, shared), shared


def _fitting(build: Callable[[Any], Problem], method: Method, inputs: Any, shared: bool) -> int:
    """The lanes whose iterates, matrices and factors fit in the device's working memory."""
    sizes = []

    def measure(row: Any) -> None:
        problem = build(row)
        plan = Outline.of(problem, method).newton()
        entries = sum(shape.count * (shape.size + shape.rows) for shape in problem.shapes)
        own = [] if shared else jax.tree.leaves(factored_data(problem))
        newton = 0 if plan is None else plan.numbers
        sizes.append(_COPIES * (entries + problem.links) + 10 * sum(map(jnp.size, own)) + newton)

    jax.eval_shape(jax.vmap(measure), inputs)
    return max(1, int(device.working_memory() / (8 * sizes[0])))


def _shares_matrices(build: Callable[[Any], Problem], inputs: Any) -> bool:
    try:
        jax.eval_shape(jax.vmap(lambda row: factored_data(build(row)), out_axes=None), inputs)
    except ValueError:
        return False
    return True
