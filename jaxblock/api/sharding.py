"""One problem across several devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxblock._tree import replace
from jaxblock.linalg.matrices import Diagonal, SparseStack
from jaxblock.problem import Blocks, Problem


def shard(problem: Problem, devices: Sequence[Any] | None = None) -> Problem:
    """The same problem, with the blocks of each group dealt evenly to `devices`.

    `solve` then keeps each block's iterates on its device. Shared data, and groups with fewer
    blocks than devices, are copied to all. The default is every device of every process; each
    process must then pass the same problem.
    """
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("blocks",))
    split = NamedSharding(mesh, PartitionSpec("blocks"))
    copied = NamedSharding(mesh, PartitionSpec())

    def place(index: int, group: Blocks, count: int) -> Blocks:
        if count > mesh.size and count % mesh.size:
            raise ValueError(
                f"group {index}: {count} blocks cannot be dealt evenly to {mesh.size} devices; "
                f"move {count % mesh.size} of them to a group of their own"
            )

        def put(name: str, value: Any) -> Any:
            dense = name in ("Q", "A", "D", "T") and not isinstance(value, Diagonal | SparseStack)

            def sharding(leaf: Any) -> NamedSharding:
                stacked = leaf.ndim >= 2 + dense and len(leaf) == count >= mesh.size
                return split if stacked else copied

            return jax.device_put(value, jax.tree.map(sharding, value))

        return replace(group, **{name: put(name, value) for name, value in vars(group).items()})

    groups = zip(problem.blocks, problem.shapes, strict=True)
    blocks = tuple(place(k, group, shape.count) for k, (group, shape) in enumerate(groups))
    return replace(problem, blocks=blocks, b0=jax.device_put(problem.b0, copied))
