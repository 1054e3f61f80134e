"""Makes our loops work under JAX's three kinds of mesh axes: automatic, explicit and manual."""

import functools
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from fedjax._core.jax_internals import ShapedArray, Tracer
from fedjax._core.types import AnyArray

T = TypeVar("T")
Args = TypeVarTuple("Args")


def _explicit_mesh(types: PyTree[ShapedArray]) -> AbstractMesh | None:
    """The current mesh, or that of one of `types`, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [array_type.sharding.mesh for array_type in jax.tree.leaves(types)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_auto_sharding(function: Callable[[*Args], T], *args: *Args, like: AnyArray) -> T:
    """`function(*args)`, with any explicit mesh axes turned into automatic ones.

    On an explicit axis, JAX refuses to pad or slice a sharded array, as a stencil must. On an
    automatic one, the compiler turns just that into an exchange of halos.

    The last axes of each result are sharded as `like` is, and a result with fewer axes not at all.
    """
    mesh = _explicit_mesh(jax.tree.map(jax.typeof, args))
    if mesh is None:
        return function(*args)

    def sharding_of(result: Array) -> NamedSharding:
        extra = result.ndim - like.ndim
        spec = (*[None] * extra, *jax.typeof(like).sharding.spec) if extra >= 0 else ()
        return NamedSharding(mesh, PartitionSpec(*spec))

    def call(shardings: PyTree[NamedSharding]) -> Callable[[*Args], T]:
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)

    with jax.sharding.use_abstract_mesh(mesh):
        result_types = jax.eval_shape(call(NamedSharding(mesh, PartitionSpec())), *args)
        return call(jax.tree.map(sharding_of, result_types))(*args)


def with_explicit_sharding(
    function: Callable[..., T], types: PyTree[ShapedArray]
) -> Callable[..., T]:
    """Undo `with_auto_sharding` for a user's `function`, which was traced for explicit `types`."""
    mesh = _explicit_mesh(types)
    if mesh is None or jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    specs = jax.tree.map(lambda array_type: array_type.sharding.spec, types)
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=specs)


def match_varying_axes(tree: T) -> T:
    """Inside `shard_map`, let every array vary over all mesh axes that any of them varies over.

    There, an array's type says over which axes it varies, and a loop's carry must keep its type.
    A state that is the same on all devices would lose it on meeting a diffusivity that is not.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    zeros = [jnp.zeros_like(leaf, bool, ()) for leaf in jax.tree.leaves(tree)]
    varying_zero = functools.reduce(jnp.logical_or, zeros)

    def is_closure(node: object) -> bool:
        return hasattr(node, "captured")  # A `Closure` must keep the types that it was traced with.

    def varying(leaf: Array) -> Array:
        if is_closure(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return leaf + varying_zero.astype(jnp.result_type(leaf))

    return jax.tree.map(varying, tree, is_leaf=is_closure)


def varying_like(array: Array, like: ShapedArray | jax.ShapeDtypeStruct) -> Array:
    """Inside `shard_map`, let `array` vary over all mesh axes that the type `like` varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return array
    missing = like.manual_axis_type.varying - jax.typeof(array).manual_axis_type.varying
    return jax.lax.pcast(array, tuple(missing), to="varying") if missing else array


def on_one_device(array: AnyArray) -> bool:
    """Whether `array` certainly is not sharded.

    A trace cannot see automatic sharding, so any second device in the process makes it uncertain.
    """
    meshes = jax.typeof(array).sharding.mesh, jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 and not any(m.size > 1 or m.manual_axes for m in meshes)


def may_be_sharded(array: AnyArray, axes: tuple[int, ...]) -> bool:
    """Whether one of these axes of `array` may be spread over several devices."""
    if not isinstance(array, Tracer):
        parts = array.sharding.shard_shape(array.shape) if isinstance(array, jax.Array) else None
        return parts is not None and any(parts[axis] != array.shape[axis] for axis in axes)
    sharding = jax.typeof(array).sharding
    mesh = jax.sharding.get_abstract_mesh() if sharding.mesh.empty else sharding.mesh
    if mesh.empty or mesh.auto_axes:  # A trace cannot see automatic sharding.
        return jax.device_count() > 1
    return any(part is not None for axis, part in enumerate(sharding.spec) if axis in axes)
