"""The devices that a solve is planned and compiled for: those that hold its data.

Under `jit` a plan sees the data's mesh, if it has one, and else goes by JAX's default device. The
loops are traced later, when the caller's program is lowered, and by then the devices are known.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax


class Target(NamedTuple):
    platform: str
    devices: int
    kind: str


_CURRENT: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)
_FIXED = contextvars.ContextVar("fixed", default=False)


def _default() -> Target:
    chosen: Any = jax.config.values["jax_default_device"]
    if chosen is None:
        return Target(jax.default_backend(), 1, jax.local_devices()[0].device_kind)
    one = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
    return Target(one.platform, 1, one.device_kind)


def current() -> Target:
    return _CURRENT.get() or _default()


def on_cpu() -> bool:
    return current().platform == "cpu"


def on_one() -> bool:
    """Whether there is one device, so that nothing is sharded."""
    return current().devices == 1


def holding(tree: Any) -> Target:
    """Where these arrays are. Those that were placed, and on the most devices, decide."""
    found = []
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            mesh = jax.typeof(leaf).sharding.mesh
            if platform := getattr(mesh.abstract_device, "platform", None):
                count = 1 if mesh.manual_axes else mesh.size
                found.append(Target(platform, count, mesh.abstract_device.device_kind))
        elif isinstance(leaf, jax.Array) and leaf.committed:
            held: Any = leaf.sharding.device_set
            one = next(iter(held))
            found.append(Target(one.platform, len(held), one.device_kind))
    return max(found, key=lambda own: own.devices) if found else _default()


def lowering_for(context: Any) -> Target:
    """That of a module that JAX is lowering. A program for several platforms suits any."""
    platform = max(context.platforms, key=lambda name: name != "cpu")
    return Target(platform, getattr(context.axis_context, "num_devices", 1), "")


@contextlib.contextmanager
def using(target: Target, fixed: bool = False) -> Iterator[None]:
    """Plan and trace for this target. One that is `fixed` overrules those of the code inside."""
    if _FIXED.get():
        yield
        return
    tokens = _CURRENT.set(target), _FIXED.set(fixed)
    try:
        yield
    finally:
        _CURRENT.reset(tokens[0])
        _FIXED.reset(tokens[1])
