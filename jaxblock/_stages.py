"""Compiled stages, and control flow that joins them with or without a trace.

Under `jit`, `loop` and `when` are `lax.while_loop` and `lax.cond`, and the stages become one
program. Otherwise they are Python's `while` and `if`, so a stage that a solve never reaches is
never compiled. The steps themselves are always a `lax.while_loop` inside one stage.
"""

import collections
import contextlib
import contextvars
import functools
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar

import jax
from jax import Array

from jaxblock._target import current, holding, on_cpu

T = TypeVar("T")
P = ParamSpec("P")
# The entries of the largest array that fits one core's cache.
_CACHED = 2**17
# A stage that runs once, on up to this many numbers, is not worth optimising. The second limit
# is for a process that solves only once: up to there, a step takes about a millisecond.
_SMALL, _SMALL_IF_SINGLE = 20_000, 1_000_000
# Above LLVM's levels 0 and 1: XLA's older code generator, which compiles in half the time, and its
# newer one, whose large loops run half again as fast.
_QUICKER, _BEST = 2, 3
# The most compiled stages that are kept; and the fewest, when memory mappings run short.
_MOST, _FEWEST = 160, 16
# Each kernel takes memory mappings, and Linux by default ends a process at 65,530 of them.
_MAPPINGS = 30_000


class Store(Protocol):
    def program(self, name: str, static: Any, leaves: list[Any], build: Callable[[], Any]) -> Any:
        """The compiled stage `name` for leaves like these, from an earlier run or `build`."""


@dataclass
class Compiler:
    """How stages are compiled outside a trace, and the `seconds` that this has taken.

    With `single_use` the process will not solve again.
    """

    single_use: bool = False
    store: Store | None = None
    seconds: float = 0.0


_COMPILER: contextvars.ContextVar[Compiler | None] = contextvars.ContextVar("c", default=None)
# Each stage has a `jit` of its own for each shape, which frees its program when it is dropped.
_KEPT: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_LOCK = threading.Lock()


@contextlib.contextmanager
def compiling(compiler: Compiler) -> Iterator[None]:
    token = _COMPILER.set(compiler)
    try:
        yield
    finally:
        _COMPILER.reset(token)


def current_compiler() -> Compiler:
    return _COMPILER.get() or Compiler()


@contextlib.contextmanager
def as_compilation() -> Iterator[None]:
    """Count the time spent inside as the compiler's."""
    began = time.perf_counter()
    yield
    current_compiler().seconds += time.perf_counter() - began


def traced(*trees: Any) -> bool:
    """Whether any of these values is being traced."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def under_jit(*trees: Any) -> bool:
    """Whether work on these values would be traced. Under `jit`, that on constants is too."""
    return traced(trees, jax.device_put(0))


def stage(
    static: int = 0, once: bool = False, brief: Callable[..., bool] = lambda *_: False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compile a function whose first `static` arguments are static.

    `once`: it has no hot loop. `brief` tells from its arguments that it will not run for long.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def staged(*arguments: Any) -> T:
            fixed, rest = arguments[:static], arguments[static:]
            leaves, structure = jax.tree.flatten(rest)
            if traced(leaves):
                return function(*arguments)
            compiler = current_compiler()

            def jitted() -> Any:
                """It takes the leaves, so that a call flattens its arguments only once."""

                def flat(*leaves: Any) -> T:
                    return function(*fixed, *jax.tree.unflatten(structure, leaves))

                flat.__name__ = function.__name__
                level = _level(leaves, once, brief(*arguments), compiler.single_use)
                return jax.jit(flat, compiler_options=_options(leaves, level))

            if compiler.store is not None:
                with as_compilation():
                    program = compiler.store.program(
                        function.__name__,
                        (fixed, structure),
                        leaves,
                        lambda: jitted().lower(*leaves).compile(),
                    )
                return program(*leaves)
            shapes = tuple([(getattr(a, "shape", ()), getattr(a, "dtype", 0)) for a in leaves])
            key = function, fixed, structure, shapes, current()
            with _LOCK:
                program = _KEPT.pop(key, None)
                new = program is None
                _KEPT[key] = program = jitted() if new else program
                if new:
                    _make_room()
            with as_compilation() if new else contextlib.nullcontext():
                return program(*leaves)

        return staged

    return decorate


def own_stage(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function with no hot loop, whose programs are freed with the result."""

    @functools.cache
    def jitted(**options: Any) -> Any:
        return jax.jit(functools.partial(function), compiler_options=options)

    def staged(*arguments: P.args, **named: P.kwargs) -> T:
        leaves = jax.tree.leaves((arguments, named))
        options = {} if under_jit(leaves) else _options(leaves, _level(leaves, once=True))
        return jitted(**options)(*arguments, **named)

    return staged


def _make_room() -> None:
    """Drop the stages that were used longest ago."""
    surplus, maps = len(_KEPT) - _MOST, Path("/proc/self/maps")
    if len(_KEPT) > _FEWEST and maps.exists() and maps.read_bytes().count(b"\n") > _MAPPINGS:
        surplus = max(surplus, (len(_KEPT) - _FEWEST + 3) // 4)
    for _ in range(surplus):
        _KEPT.popitem(last=False)[1].clear_cache()


def _level(leaves: list[Any], once: bool, brief: bool = False, single_use: bool = False) -> int:
    """How far a stage on these arrays is worth optimising."""
    numbers = sum(getattr(a, "size", 1) for a in leaves)
    small = numbers <= (_SMALL_IF_SINGLE if single_use else _SMALL)
    if once:
        return int(not small)
    return _QUICKER if brief or (small and single_use) else _BEST


def _options(leaves: list[Any], level: int) -> dict[str, Any]:
    """XLA's options on the CPU, for this level of optimisation and one thread on small arrays."""
    options: dict[str, Any] = {}
    if holding(leaves).platform != "cpu":
        return options
    if level < _BEST and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if level < _QUICKER:
        options["xla_backend_optimization_level"] = level
    if level and all(getattr(a, "size", 1) <= _CACHED for a in leaves):
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_prefer_vector_width"] = 512
    return options


def loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`while going(carry): carry = body(carry)`."""
    if traced(carry):
        return jax.lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def when(condition: Array, body: Callable[[T], T], carry: T) -> T:
    """`body(carry)` if the condition holds; else `carry`."""
    if not traced(condition):
        return body(carry) if condition else carry
    if on_cpu():
        return jax.lax.cond(condition, body, lambda carry: carry, carry)
    # A branch that is not taken would copy the carry. A loop of no turns does not.
    return jax.lax.while_loop(lambda c: c[0], lambda c: (~c[0], body(c[1])), (condition, carry))[1]
