"""Diffuse one volume across two processes, each of which holds half of it.

This script starts both on this machine. On a cluster, run `work` once on each host.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import fedjax


def smooth(volume: jax.Array) -> jax.Array:
    return fedjax.diffuse(volume, 5.0, diffusivity=fedjax.PeronaMalik(0.2))


def work(address: str, rank: int) -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    whole = np.random.default_rng(0).random((32, 24, 24), np.float32)
    slabs = NamedSharding(jax.make_mesh((jax.device_count(),), ("depth",)), PartitionSpec("depth"))
    volume = jax.make_array_from_callback(whole.shape, slabs, lambda index: whole[index])

    shard = jax.jit(smooth)(volume).addressable_shards[0]

    difference = np.abs(np.asarray(shard.data) - np.asarray(smooth(whole))[shard.index]).max()
    print(f"process {rank} holds {shard.data.shape}; difference from one device {difference:.1e}")
    jax.distributed.shutdown()


def launch() -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, address, rank]) for rank in "01"]
    codes = [worker.wait() for worker in workers]
    sys.exit(any(codes))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        work(sys.argv[1], int(sys.argv[2]))
    else:
        launch()
