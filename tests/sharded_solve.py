"""Run by test_devices: solve on several CPU devices, in one process or in one of two."""

import json
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[1]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )

import jaxblock as jb  # noqa: E402

COUNT, SIZE = 64, 24
rng = np.random.default_rng(0)
D = sp.csr_array(np.eye(12, SIZE) + np.eye(12, SIZE, 1) + np.eye(12, SIZE, 12))
c, x = rng.random((2, COUNT, SIZE))


def build(c, b=x @ D.T):
    total = jb.Blocks(Q=0.1, A=1.0)
    return jb.Problem([total, jb.Blocks(c=c, Q=1.0, A=-1.0, D=D, b=b, domain=jb.NonNegative())])


def loss(problem, method="auto"):
    solution = jb.solve(problem, tol=1e-9, method=method)
    return jnp.square(solution.x[1]).sum(), solution


def largest_collective(text):
    """The most numbers that any one array in a collective holds."""
    lines = re.findall(r"= (.*?) (?:all-\w+|collective-permute|reduce-scatter)(?:-start)?\(", text)
    shapes = [shape for line in lines for shape in re.findall(r"\[([\d,]*)\]", line)]
    return max(int(np.prod([int(n) for n in shape.split(",") if n])) for shape in shapes)


problem = jb.shard(build(c))
compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(problem).compile()
gradient, solution = compiled(problem)
first_order = jax.jit(lambda problem: loss(problem, "sgs-admm"))
own = solution.x[1].addressable_shards[0]
report = {
    "status": int(solution.status),
    "objective": float(solution.objective),
    "slope": float(gradient.blocks[0].Q),
    "rows": own.data.shape[0],
    "gradient_rows": gradient.blocks[1].c.addressable_shards[0].data.shape[0],
    "collective": largest_collective(first_order.lower(problem).compile().as_text()),
    "gradient_collective": largest_collective(compiled.as_text()),
}
if not sys.argv[1:]:
    lanes = NamedSharding(Mesh(np.array(jax.devices()), ("lanes",)), PartitionSpec("lanes"))
    costs = jax.device_put(c * np.arange(1.0, 5)[:, None, None], lanes)
    batch = jax.jit(jax.vmap(lambda c: jb.solve(build(c), tol=1e-9)))(costs)
    report |= {"lanes": batch.x[1].addressable_shards[0].data.shape[0]}
    report |= {"halves": jb.shard(build(c), jax.devices()[:2]).blocks[1].c.sharding.num_devices}
    report |= {"first_lane": float(batch.objective[0])}
    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(build(c))
    report |= {"alone": [float(solution.objective), float(gradient.blocks[0].Q)]}
print(json.dumps(report))
