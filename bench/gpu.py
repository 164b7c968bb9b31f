"""XLA's CUDA compiler with no GPU, and what its program asks of one. Needs the `cuda` extra."""

import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np


class Gpu(NamedTuple):
    """From the makers' data sheets."""

    name: str
    capability: tuple[int, int]
    cores: int
    lanes: int  # of a core
    threads: int  # of a core
    shared: int  # a core's memory, in KiB
    cache: int  # MiB
    gigahertz: float
    bandwidth: float  # GB/s
    memory: int  # GB


GPUS = {
    "T4": Gpu("Tesla T4", (7, 5), 40, 64, 1024, 64, 4, 1.59, 320, 16),
    "A100": Gpu("NVIDIA A100", (8, 0), 108, 64, 2048, 164, 40, 1.41, 1555, 40),
    "H100": Gpu("NVIDIA H100", (9, 0), 132, 128, 2048, 228, 50, 1.98, 3350, 80),
}
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_NO_LAUNCH |= {"opt-barrier", "while", "conditional", "call"}
_COLLECTIVES = "all-reduce", "all-gather", "all-to-all", "collective-permute", "reduce-scatter"
_OPERATION = re.compile(r"\s*(?:ROOT )?%([\w.\-]+) = (.*?[\]})]) ([a-z][a-z\-]*)\(([^)]*)\)")
_CALLED = r"branch_computations=\{[^}]*|(?:body|to_apply|true_computation|false_computation)=%\S+"


def prepare() -> None:
    """Call this before JAX starts. Autotuning and CUB's sort would ask a real device."""
    flags = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags)


def mesh(name: str, count: int = 1) -> Any:
    import jax
    from jax.experimental import topologies

    gpu = GPUS[name]
    figures = {
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": gpu.threads,
        "core_count": gpu.cores,
        "fpus_per_core": gpu.lanes,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": (gpu.shared - (gpu.capability >= (8, 0))) * 1024,
        "shared_memory_per_core": gpu.shared * 1024,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "memory_bandwidth": int(gpu.bandwidth * 1e9),
        "l2_cache_size": gpu.cache * 2**20,
        "clock_rate_ghz": gpu.gigahertz,
        "device_memory_size": gpu.memory * 2**30,
        "driver_version": '"12.9.0"',
        "runtime_version": '"12.9.0"',
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*gpu.capability),
    }
    config = f"gpu_device_info {{ {' '.join(f'{k}: {v}' for k, v in figures.items())} }} "
    config += 'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } '
    config += "runtime_version { major: 12 minor: 9 } "
    config += f'device_description_str: "{gpu.name}"'
    found = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology=f"1x1x{count}"
    )
    return jax.sharding.Mesh(np.array(found.devices), ("blocks",))


def compiled(f: Callable[[Any], Any], argument: Any, devices: Any, blocks: int = 0) -> Any:
    """`f`, for an argument of these shapes. Arrays with a row for each of `blocks` are sharded."""
    import jax

    def placed(a: Any) -> Any:
        spec = jax.sharding.PartitionSpec(*["blocks"] * (a.ndim > 1 and a.shape[0] == blocks))
        sharding = jax.sharding.NamedSharding(devices, spec)
        return jax.ShapeDtypeStruct(
            a.shape, jax.dtypes.canonicalize_dtype(a.dtype), sharding=sharding
        )

    return jax.jit(f).lower(jax.tree.map(placed, argument)).compile()


def peak_bytes(program: Any) -> int:
    own = program.memory_analysis()
    return own.temp_size_in_bytes + own.argument_size_in_bytes + own.output_size_in_bytes


class Region(NamedTuple):
    """The program, a loop's body or a branch. `turns` is 0 where the host waits for the device."""

    turns: int
    branch: bool
    launches: int
    copies: int
    collectives: int
    moved: int  # the bytes that its launches read and write
    factorises: bool
    inner: tuple["Region", ...]

    def all(self) -> Iterator["Region"]:
        yield self
        for region in self.inner:
            yield from region.all()

    def per_turn(self, field: str) -> float:
        """With what is inside, where a loop or branch of unknown length counts once."""
        return getattr(self, field) + sum(max(r.turns, 1) * r.per_turn(field) for r in self.inner)


def _bytes(shape: str) -> int:
    found = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    sizes = ([int(bits or 8), *map(int, filter(None, dims.split(",")))] for bits, dims in found)
    return sum(int(np.prod(own)) // 8 for own in sizes)


def regions(text: str) -> Region:
    """From the text of a compiled program."""
    pattern = r"^(ENTRY )?%([\w.\-]+) \([^\n]*\{\n(.*?)^\}"
    bodies = {entry or name: body for entry, name, body in re.findall(pattern, text, re.S | re.M)}

    def region(name: str, turns: int, branch: bool = False) -> Region:
        sizes: dict[str, int] = {}
        kinds, inner, moved = [], [], 0
        for line in bodies[name].splitlines():
            if (found := _OPERATION.match(line)) is None:
                continue
            result, shape, kind, operands = found.groups()
            sizes[result] = _bytes(shape)
            if kind not in _NO_LAUNCH and not kind.endswith("-done"):
                kinds.append(kind)
                moved += sum(sizes[a] for a in {result, *re.findall(r"%([\w.\-]+)", operands)})
            elif kind in ("while", "conditional", "call"):
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                count = int(known[1]) if known else int(kind == "call")
                callees = re.findall(r"%([\w.\-]+)", " ".join(re.findall(_CALLED, line)))
                inner += [region(callee, count, kind == "conditional") for callee in callees]
        sums = len(kinds), kinds.count("copy"), sum(k.startswith(_COLLECTIVES) for k in kinds)
        return Region(turns, branch, *sums, moved, "cusolver_potrf" in bodies[name], tuple(inner))

    return region("ENTRY ", 1)


def autotuned(text: str) -> int:
    """The different products, each of which a real device would time in many variants."""
    lines = re.findall(r"^.*(?:__triton\w*_gemm|__cublas\$(?:gemm|lt\$matmul)).*$", text, re.M)
    shapes = dict(re.findall(r"%([\w.\-]+) = (\S+)", text))
    return len({tuple(shapes.get(a) for a in re.findall(r"%([\w.\-]+)", line)) for line in lines})
