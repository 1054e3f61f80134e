"""Hands explicitly sharded arrays to the compiler, which knows how to exchange halos."""

import functools

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from fedjax._core.types import Function


def _explicit_mesh(types: PyTree) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [kind.sharding.mesh for kind in jax.tree.leaves(types)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_auto_sharding(function: Function, *arguments: PyTree, like: Array) -> PyTree:
    """Call `function` with explicit mesh axes left to the compiler.

    The last axes of each result are sharded as the array `like` is; smaller results not at all.
    """
    mesh = _explicit_mesh(jax.tree.map(jax.typeof, arguments))
    if mesh is None:
        return function(*arguments)

    def sharding(result: Array) -> NamedSharding:
        extra = result.ndim - like.ndim
        spec = (*[None] * extra, *jax.typeof(like).sharding.spec) if extra >= 0 else ()
        return NamedSharding(mesh, PartitionSpec(*spec))

    def call(shardings: PyTree) -> Function:
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)

    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.eval_shape(call(NamedSharding(mesh, PartitionSpec())), *arguments)
        return call(jax.tree.map(sharding, results))(*arguments)


def with_explicit_sharding(function: Function, types: PyTree) -> Function:
    """Inside `automatic`, give `function` back the explicit `types` it was traced with."""
    mesh = _explicit_mesh(types)
    if mesh is None or jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    specs = jax.tree.map(lambda kind: kind.sharding.spec, types)
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=specs)


def match_varying_axes(tree: PyTree) -> PyTree:
    """Inside `shard_map`, let every array vary over all devices that any of them varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    zeros = [jnp.zeros_like(leaf, bool, ()) for leaf in jax.tree.leaves(tree)]
    never = functools.reduce(jnp.logical_or, zeros)

    def is_traced_function(node: PyTree) -> bool:
        return hasattr(node, "captured")  # Its program holds the types that it was traced with.

    def varying(leaf: Array) -> Array:
        if is_traced_function(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return leaf + never.astype(jnp.result_type(leaf))

    return jax.tree.map(varying, tree, is_leaf=is_traced_function)


def on_one_device(array: Array) -> bool:
    """Whether `array` certainly is not sharded. A trace cannot see automatic sharding."""
    meshes = jax.typeof(array).sharding.mesh, jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 and not any(m.size > 1 or m.manual_axes for m in meshes)
