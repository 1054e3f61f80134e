"""Hands explicitly sharded arrays to the compiler, which knows how to exchange halos."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec


def _explicit_mesh(types: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [kind.sharding.mesh for kind in jax.tree.leaves(types)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def automatic(function: Callable[..., Any], *arguments: Any, like: Any) -> Any:
    """Call `function` with explicit mesh axes left to the compiler.

    Results of the same rank as the array `like` are sharded as it is, others not at all.
    """
    mesh = _explicit_mesh(jax.tree.map(jax.typeof, arguments))
    if mesh is None:
        return function(*arguments)

    def sharding(result: Any) -> NamedSharding:
        same = result.ndim == like.ndim
        return NamedSharding(mesh, jax.typeof(like).sharding.spec if same else PartitionSpec())

    def call(shardings: Any) -> Callable[..., Any]:
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)

    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.eval_shape(call(NamedSharding(mesh, PartitionSpec())), *arguments)
        return call(jax.tree.map(sharding, results))(*arguments)


def as_traced(function: Callable[..., Any], types: Any) -> Callable[..., Any]:
    """Inside `automatic`, give `function` back the explicit `types` it was traced with."""
    mesh = _explicit_mesh(types)
    if mesh is None or jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    specs = jax.tree.map(lambda kind: kind.sharding.spec, types)
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=specs)


def varying_like(tree: Any, like: Any) -> Any:
    """Inside `shard_map`, let every leaf vary over the devices as `like` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda leaf: leaf + jnp.zeros_like(like, jnp.result_type(leaf), ()), tree)


def on_one_device(array: Any) -> bool:
    """Whether `array` certainly is not sharded. A trace cannot see automatic sharding."""
    meshes = jax.typeof(array).sharding.mesh, jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 and not any(m.size > 1 or m.manual_axes for m in meshes)
