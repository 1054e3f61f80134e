"""Compiling for an H100 or a TPU v5e that is not there."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

# Without these, the TPU library asks a cloud's metadata server where it runs.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost"
)
jax.config.update("jax_platforms", "cpu")

TARGETS = "H100", "v5e"
_H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
}


@functools.cache
def _devices(target: str) -> list[Any]:
    jax.devices()  # The compilers are plug-ins, which load with the first back end.
    if target == "v5e":
        return topologies.get_topology_desc(
            "v5e:2x2", "tpu", chips_per_host_bounds=(2, 2, 1)
        ).devices
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"gpu_device_info {{ {facts} }}"
    )
    options = {"platform": "cuda", "target_config": description, "topology": "1x1x1"}
    return topologies.get_topology_desc(**options).devices


def compile_for(
    target: str, function: Callable[..., Any], *arguments: Any, chips: int = 1
) -> jax.stages.Compiled:
    """With several `chips`, the arrays are sharded along their first axis."""
    mesh = jax.sharding.Mesh(np.array(_devices(target)[:chips]), ("rows",))

    def placed(array: Any) -> jax.ShapeDtypeStruct:
        sharding = jax.NamedSharding(mesh, jax.P("rows") if chips > 1 and array.ndim else jax.P())
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

    # Autotuning would have to run kernels.
    options = {"xla_gpu_autotune_level": 0} if target == "H100" else None
    # This process has one device, so only the mesh can tell fedjax that there are several.
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return jax.jit(function).lower(*jax.tree.map(placed, arguments)).compile(options)
